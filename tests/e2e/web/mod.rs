//! The page, in headless browsers and over plain sockets.

mod door;
mod figures;
mod firefox;
mod layout;
mod meeting;
mod moderation;
mod music;
mod muting;
mod sharing;

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};
use tungstenite::client::IntoClientRequest;
use tungstenite::{Message, WebSocket};

use crate::conferences::Room;
use crate::support::*;

const MARKUP: &str = "<img src=x onerror=alert(1)>";

pub fn link_of(server: &Process) -> String {
    server.says("The page is at ", 1);
    server.stdout().lines().find_map(|line| line.strip_prefix("The page is at ")).unwrap().into()
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn two_pages_and_a_terminal_share_a_room() {
    let lab = Lab::<1>::new();
    let folder = folder_with_microphone();
    let host = &lab.hosts[0];
    folder.run("ffmpeg -v error -f lavfi -i mandelbrot=s=960x540:start_scale=0.004,hue=s=0.6,gblur=sigma=0.7 -frames:v 1 still.png");
    folder.run("ffmpeg -v error -f lavfi -i testsrc=s=160x120:d=1:r=5 moving.gif");
    let server = folder.ready(&host.runs("conf serve --web"));
    let terminal = folder.start(&host.runs(&format!(
        "conf join 127.0.0.1 {} --name carla",
        voice(0).replace("--name voice0", "")
    )));
    assert_eq!(link_of(&server), "http://127.0.0.1:8080/");
    let browser = Browser::start(host, &folder);
    let ana = browser.open(&link_of(&server), true);
    ana.screenshot("door");
    ana.enter("#name", "ana");
    ana.shows("#state", "Connected");

    // Sound, both ways.
    folder.hears(0, &[1]);
    ana.hears(0);
    ana.shows("#people .talking", "carla");
    ana.press("m", 77);
    ana.shows("#mute", "Unmute");
    folder.hears(0, &[]);
    ana.click("#mute", "Unmute");
    folder.hears(0, &[1]);

    // A latecomer, who is refused at first and has no microphone.
    ana.enter("#text", "Bob will be late.");
    ana.drop_file(&folder.path("still.png"));
    terminal.says("ana shared a picture", 1);
    let bob = browser.open(&link_of(&server), false);
    bob.enter("#name", "Ana");
    bob.shows("#name-fault", "Somebody in the room has that name");
    bob.screenshot("refused");
    bob.enter("#name", "bob");
    bob.shows("#mute", "Unmute");
    bob.click("#microphone-notice button", "Just listen");
    bob.shows("#lines .earlier", "earlier\nana Bob will be late.");
    bob.hears(1);
    bob.until("document.querySelector('#picture').naturalWidth == 960");

    ana.enter("#text", "Zoom in on the spiral in the middle.");
    bob.shows("#lines", "ana Zoom in on the spiral in the middle.");
    assert_eq!(bob.evaluate("document.querySelectorAll('.earlier').length"), 1);
    bob.enter("#text", "Here? Or where you are pointing?");
    terminal.says("<bob> Here? Or where you are pointing?", 1);
    ana.shows("#board", "Picture");
    ana.point("#frame", [0.56, 0.72]);
    bob.evaluate("document.querySelector('#frame').focus()");
    (0..5).for_each(|_| bob.press("ArrowLeft", 37));
    let pointer = |name: &str, [left, top]: [u8; 2]| {
        format!(
            "[...document.querySelectorAll('.pointer')].some(p => p.innerText == '{name}' && Math.hypot(parseFloat(p.style.left) - {left}, parseFloat(p.style.top) - {top}) < 1)"
        )
    };
    bob.until(&pointer("ana", [56, 72]));
    ana.until(&pointer("bob", [40, 50]));
    ana.until("[...document.querySelectorAll('#figures td')].slice(0, 8).every(cell => /\\d/.test(cell.textContent))");
    ana.screenshot("desktop");
    bob.resize(360, 740, 2);
    bob.call(
        "Emulation.setEmulatedMedia",
        json!({ "features": [{ "name": "prefers-color-scheme", "value": "dark" }] }),
    );
    bob.until("innerWidth == 360 && document.documentElement.scrollWidth == 360");
    bob.screenshot("phone");

    bob.drop_file(&folder.path("microphone.wav"));
    bob.shows("#notices", "“microphone.wav” cannot be read as a picture");
    bob.drop_file(&folder.path("moving.gif"));
    ana.until("document.querySelector('#picture').naturalWidth == 160");

    let mallory = browser.open(&link_of(&server), false);
    mallory.enter("#name", MARKUP);
    mallory.shows("#board", "Picture");
    mallory.enter("#text", "<b>bold</b>");
    mallory.point("#frame", [0.5, 0.5]);
    ["#people", "#lines", ".pointer bdi"].iter().for_each(|part| ana.shows(part, MARKUP));
    ana.shows("#lines", "<b>bold</b>");
    assert_eq!(ana.evaluate("document.querySelectorAll('main b, main img').length"), 1);

    mallory.close();
    bob.close();
    ana.until("document.querySelectorAll('#people li').length == 2");
    server.says("bob left", 1);
    assert_eq!((&*browser.errors.borrow(), server.stderr()), (&Vec::new(), String::new()));
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn a_private_room_on_another_host_needs_its_link_and_the_page_outlasts_a_restart() {
    let Lab { hosts: [near, far], .. } = &Lab::new();
    let folder = folder_with_microphone();
    folder.make_key("key");
    let serve = near.runs(&format!("conf serve --web 0.0.0.0:8443 --key-file key {}", voice(0)));
    let mut server = folder.ready(&serve);
    let link = link_of(&server);
    let browser = Browser::start(far, &folder);
    assert!(link.starts_with("https://192.0.2.1:8443/#invite="), "{link}");

    let stranger = browser.open("http://192.0.2.1:8443/#invite=guess", true);
    stranger.shows("#refusal", "cut short");
    stranger.evaluate("document.querySelector('#entry').hidden = false");
    stranger.enter("#name", "eve");
    server.says("eve was refused", 1);
    stranger.close();

    let guest = browser.open(&link, true);
    guest.enter("#name", "ana");
    folder.hears(0, &[1]);
    guest.hears(0);
    let log = server.interrupt().stdout();
    assert!(log.contains("eve was refused") && !log.contains("eve joined"), "{log}");
    guest.shows("#state", "Disconnected");
    guest.screenshot("disconnected");
    fs::remove_file(folder.path("0.wav")).unwrap();
    let server = folder.ready(&serve);
    guest.shows("#state", "Connected");
    folder.hears(0, &[1]);
    guest.hears(0);
    assert_eq!((&*browser.errors.borrow(), link_of(&server)), (&Vec::new(), link));
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn a_page_s_path_names_its_room_and_a_rejoin_repeats_no_line() {
    let lab = Lab::<1>::new();
    let host = &lab.hosts[0];
    let folder = folder_with_microphone();
    let server = folder.ready(&host.runs("conf serve --web --room red --room blue"));
    server.says("The page is at http://127.0.0.1:8080/blue\n", 1);
    let _terminals = [(0, "blue"), (2, "red")].map(|(n, room)| {
        folder.start(&host.runs(&format!("conf join 127.0.0.1/{room} {}", voice(n))))
    });
    let browser = Browser::start(host, &folder);
    let page = browser.open("http://127.0.0.1:8080/green", true);
    page.shows("#refusal", "There is no room at this address.");

    let page = browser.open("http://127.0.0.1:8080/Blue/", true);
    page.enter("#name", "ana");
    page.shows("#people", "voice0");
    page.hears(0);
    folder.hears(0, &[1]);
    folder.hears(2, &[]);
    assert_eq!((&*page.text("#room"), &*page.text("#count")), ("blue", "2"));

    page.enter("#text", "once");
    page.shows("#lines", "once");
    let reset = "{ type filter hook input priority 0; tcp dport 8080 reject with tcp reset; }";
    host.nft(&format!("add table ip wall; add chain ip wall in {reset}"));
    page.shows("#state", "Disconnected");
    host.nft("delete table ip wall");
    page.shows("#lines", "The connection is back.");
    page.enter("#text", "after");
    page.shows("#lines", "after");
    assert_eq!(page.text("#lines").matches("once").count(), 1);
    assert_eq!(*browser.errors.borrow(), Vec::<String>::new());
}

#[test]
fn the_page_s_audio_thread_plays_evenly_at_any_rate() {
    let tests = ["playout", "resampler"]
        .map(|name| format!("{}/scripts/page/{name}.test.js", env!("CARGO_MANIFEST_DIR")));
    let folder = Folder::new();
    let mut node = Process::start(folder.command("node --test").args(tests));
    let has_passed = node.child.wait().unwrap().success();
    assert!(has_passed, "{}", node.stdout());
}

fn room_with_page(options: &str) -> (Room, u16) {
    let port = free_port();
    (Room::new(&format!("--web {port} {options}")), port)
}

fn visit(port: u16, name: &str, tab: &str) -> WebSocket<TcpStream> {
    let mut request = format!("ws://127.0.0.1:{port}/room").into_client_request().unwrap();
    request.headers_mut().insert("Origin", format!("http://127.0.0.1:{port}").parse().unwrap());
    let tcp = TcpStream::connect(("127.0.0.1", port)).unwrap();
    tcp.set_read_timeout(Some(PATIENCE)).unwrap();
    let (mut socket, _) = tungstenite::client(request, tcp).unwrap();
    socket
        .send(
            json!({ "type": "join", "name": name, "tab": tab, "invitation": "" })
                .to_string()
                .into(),
        )
        .unwrap();
    socket
}

/// The next message of this type, or `None` at the connection's end.
fn next(socket: &mut WebSocket<TcpStream>, kind: &str) -> Option<Value> {
    let messages = std::iter::from_fn(|| socket.read().ok()).take(1000);
    messages
        .filter_map(|message| serde_json::from_slice::<Value>(&message.into_data()).ok())
        .find(|message| message["type"] == kind)
}

#[test]
fn a_page_gets_its_name_back_and_one_that_misbehaves_or_falls_silent_is_dropped() {
    let (room, port) = room_with_page("--max 2");
    let mut old = visit(port, "ana", "1");
    next(&mut old, "welcome").unwrap();
    let mut new = visit(port, "ana", "1");
    assert!(next(&mut new, "welcome").is_some() && next(&mut old, "refused").is_some());
    new.send(Message::text(json!({ "type": "offer", "sdp": "v=0" }).to_string())).unwrap();
    room.server.says("ana left", 2);

    let _silent = ["bob", "cy"].map(|name| {
        let mut socket = visit(port, name, name);
        next(&mut socket, "welcome").map(|_| socket)
    });
    assert!(
        next(&mut visit(port, "dan", "2"), "refused").unwrap()["text"]
            .as_str()
            .unwrap()
            .contains("full")
    );
    room.server.says("bob left", 1);
}

#[test]
fn idle_connections_keep_nobody_out() {
    let (_room, port) = room_with_page("");
    let mut idle =
        Vec::from_iter((0..300).map(|_| TcpStream::connect(("127.0.0.1", port)).unwrap()));
    idle.iter_mut().for_each(|tcp| drop(tcp.write(b"GET / HT")));
    assert!(next(&mut visit(port, "ana", "1"), "welcome").is_some());
    let last = idle.last_mut().unwrap();
    last.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(last.read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_given_certificate_is_served_and_a_wrong_one_is_named() {
    let folder = Folder::new();
    let [port, page] = [free_port(), free_port()];
    for name in ["a", "b"] {
        folder.run(&format!("openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=x -addext subjectAltName=DNS:room.example -keyout {name}.key -out {name}.pem"));
    }
    let windows = format!(
        "\u{feff}{}",
        fs::read_to_string(folder.path("a.pem")).unwrap().replace('\n', "\r\n")
    );
    fs::write(folder.path("windows.pem"), windows).unwrap();
    let serve = |options: &str| format!("conf serve -p{port} --web 127.0.0.1:{page} {options}");
    for (options, status, words) in [
        ("--cert a.pem", 2, "--cert-key"),
        ("--cert a.key --cert-key a.key", 1, "a.key: it holds no certificate"),
        ("--cert a.pem --cert-key a.pem", 1, "a.pem: it holds no private key"),
        ("--cert a.pem --cert-key b.key", 1, "b.key: it is not the key of a.pem"),
        ("--cert a.pem --cert-key a.key --stats a.key", 2, "would overwrite"),
    ] {
        folder.start(&serve(options)).fails_with(status, &[words]);
    }
    let _server = folder.ready(&serve("--cert windows.pem --cert-key a.key"));
    let fetched = folder.run(&format!("curl -q -sSf --noproxy * --cacert a.pem --resolve room.example:{page}:127.0.0.1 https://room.example:{page}/"));
    assert!(fetched.contains("Join the room"));
    folder
        .start(&format!("conf serve -p{} --web 127.0.0.1:{page}", free_port()))
        .fails_with(1, &["in use", "--web"]);
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn the_printed_fingerprint_is_that_of_the_certificate() {
    let lab = Lab::<1>::new();
    let folder = Folder::new();
    let server = folder.ready(&lab.hosts[0].runs("conf serve --web [::]:8443"));
    assert_eq!(link_of(&server), "https://[2001:db8::1]:8443/");
    fs::write(
        folder.path("seen.pem"),
        folder.run(&lab.hosts[0].runs("openssl s_client -connect 192.0.2.1:8443")),
    )
    .unwrap();
    let fingerprint = folder.run("openssl x509 -in seen.pem -noout -fingerprint -sha256");
    server.says(&format!("fingerprint {}", fingerprint.split_once('=').unwrap().1), 1);
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn a_page_gets_copies_on_a_lossy_link_and_longer_packets_on_a_narrow_one() {
    let Lab { hosts: [near, far], .. } = &Lab::new();
    let folder = folder_with_microphone();
    folder.write_wav("noise.wav", 16_000, &noise(16_000 * 200, 1));
    let browser = Browser::start(far, &folder);
    let server = folder.ready(&near.runs("conf serve --web 0.0.0.0:8443 --input noise.wav"));
    let page = browser.open(&link_of(&server), false);
    page.enter("#name", "ana");
    wait_until("the mix comes", || page.growth("packetsReceived") > 90);
    wait_until("the packets are plain", || page.growth("bytesReceived") < 9000);

    let rules = "table ip loss { chain in { type filter hook input priority 0; udp sport 8443 numgen random mod 100 < 15 drop; }; }";
    fs::write(folder.path("rules"), rules).unwrap();
    folder.run(&far.runs("nft -f rules"));
    wait_until("the packets hold copies", || page.growth("bytesReceived") > 10_000);
    // Without the copies, 14,400 samples would be concealed.
    wait_until("the page plays the copies", || page.growth("concealedSamples") < 3000);
    folder.run(&far.runs("nft delete table ip loss"));

    folder.run(&near.runs("tc qdisc add dev lab root tbf rate 64kbit burst 1600 latency 300ms"));
    wait_until("the packets are longer, and none is lost", || {
        (45..60).contains(&page.growth("packetsReceived")) && page.growth("packetsLost") == 0
    });
}
