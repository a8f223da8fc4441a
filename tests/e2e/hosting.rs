//! A server behind NAT or a reverse proxy, with visitors behind NATs of their own.

use std::fs;

use crate::support::*;
use crate::web::link_of;

const MANUAL: &str = include_str!("../../docs/hosting.md");

pub fn manual_block(language: &str) -> &'static str {
    let (_, rest) = MANUAL.split_once(&format!("```{language}\n")).unwrap();
    rest.split_once("```").unwrap().0
}

/// The page and voice 0 hear each other that `way`.
#[track_caller]
pub fn talks(page: &impl Tab, folder: &Folder, way: &str) {
    page.shows("#way", way);
    page.hears(0);
    folder.hears(0, &[1]);
    page.shows("#way", way);
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn behind_nat_all_talk_and_a_restart_needs_no_new_warning() {
    let Lab { hosts: [cloud, home, office], .. } = &Lab::new();
    let rented = cloud.behind(Nat::OneToOne { mapped_ports: "443 : 8443" });
    let [laptop, desktop] = [home, office].map(|router| router.behind(Nat::Masquerade));
    let folder = folder_with_microphone();
    let serve = rented.runs("conf serve --web 0.0.0.0:8443 --public-address 192.0.2.1:443");
    let mut server = folder.ready(&serve);
    server.says("From a terminal: conf join 192.0.2.1\n", 1);
    assert_eq!(link_of(&server), "https://192.0.2.1/");

    let _terminal = folder.start(&desktop.runs(&format!("conf join 192.0.2.1 {}", voice(0))));
    let browser = Browser::start_checking_certificates(&laptop, &folder);
    let page = browser.open(&link_of(&server), true);
    assert!(page.was_warned);
    page.enter("#name", "ana");
    talks(&page, &folder, "Sound over UDP");
    server.says("192.0.2.2", 1);

    assert_eq!(server.interrupt().stderr(), "");
    page.shows("#state", "Disconnected");
    let server = folder.ready(&serve);
    talks(&page, &folder, "Sound over UDP");
    assert_eq!((&*browser.errors.borrow(), server.stderr()), (&Vec::new(), String::new()));
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn behind_the_manual_s_nginx_sound_goes_over_tcp_while_udp_is_blocked() {
    let Lab { hosts: [cloud, home, office], .. } = &Lab::new();
    let rented = cloud.behind(Nat::OneToOne { mapped_ports: "443 : 443" });
    let [laptop, desktop] = [home, office].map(|router| router.behind(Nat::Masquerade));
    let folder = folder_with_microphone();
    folder.make_key("key");
    let _nginx = start_nginx(&rented, &folder, manual_block("nginx"));
    let unit = include_str!("../../packaging/conf-serve.service");
    let command =
        unit.lines().find_map(|line| line.strip_prefix("ExecStart=/usr/bin/conf")).unwrap();
    let command = command.replace("/run/conf/", "");
    let settings = manual_block("ini");
    fs::write(folder.path("hosts"), "192.0.2.1 example.org\n").unwrap();
    let script = format!(
        "{settings}export CONF_KEY=$(cat key)\nmount --bind hosts /etc/hosts && exec {CONF} {command}"
    );
    fs::write(folder.path("serve"), script).unwrap();
    let server = folder.ready(&rented.runs("unshare --mount sh serve"));
    let link = link_of(&server);
    assert!(link.starts_with("https://example.org/talk/#invite="), "{link}");

    let only_https = "add table ip wall; add chain ip wall through { type filter hook forward priority 0; }; \
        add rule ip wall through tcp dport 443 accept; add rule ip wall through tcp sport 443 accept; \
        add rule ip wall through drop";
    home.nft(only_https);
    let join = format!("conf join 192.0.2.1 --key-file key {}", voice(0));
    let _terminal = folder.start(&desktop.runs(&join));
    let browser = Browser::start(&laptop, &folder);
    let page = browser.open(&link.replace("/#", "#"), true);
    page.enter("#name", "ana");
    talks(&page, &folder, "Sound over TCP");
    page.screenshot("tcp");
    page.press("m", 77);
    folder.hears(0, &[]);
    page.press("m", 77);

    home.nft("delete table ip wall");
    talks(&page, &folder, "Sound over UDP");
    home.nft(only_https);
    talks(&page, &folder, "Sound over TCP");

    let older = browser.open(&link, false);
    older.evaluate("delete window.AudioEncoder");
    older.enter("#name", "bob");
    older.shows("#notices", "UDP does not reach the server");
    older.shows("#notices", "needs WebCodecs");
    older.screenshot("no-sound");
    assert_eq!(server.stdout().matches("ana joined").count(), 1);
    assert_eq!((&*browser.errors.borrow(), server.stderr()), (&Vec::new(), String::new()));
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn behind_the_manual_s_nginx_rooms_are_spread_over_two_servers() {
    const ROOMS: [&str; 6] = ["a", "b", "c", "d", "e", "f"];
    let Lab { hosts: [one, two, home], .. } = &Lab::new();
    let folder = folder_with_microphone();
    let (_, rest) = include_str!("../../docs/scaling.md").split_once("```nginx\n").unwrap();
    let site = rest.split_once("```").unwrap().0.replace("10.0.0.", "192.0.2.");
    let _nginx = start_nginx(one, &folder, &site);
    let rooms = String::from_iter(ROOMS.map(|room| format!(" --room {room}")));
    let servers = [(one, 1), (two, 2)].map(|(host, n)| {
        let addresses =
            format!("--public-address https://example.org/ --public-address 192.0.2.{n}");
        folder.ready(&host.runs(&format!(
            "conf serve --web 0.0.0.0:8080 {addresses} --control {n} --state state{n}{rooms}"
        )))
    });
    let owner = |room: &str| {
        let head = folder.run(&home.runs(&format!(
            "curl -skI --resolve example.org:443:192.0.2.1 https://example.org/{room}"
        )));
        [1, 2].into_iter().find(|n| head.contains(&format!("X-Conf-Server: 192.0.2.{n}:"))).unwrap()
    };
    let browser = Browser::start(home, &folder);
    for n in [1, 2] {
        let room = ROOMS.into_iter().find(|room| owner(room) == n).expect("each server has a room");
        let invitation = folder.run(&format!("conf control {n} invite {room}"));
        let link = invitation.split_whitespace().find(|word| word.starts_with("https://")).unwrap();
        let mut terminal =
            folder.start(&home.runs(&format!("conf join 192.0.2.{n}/{room} {}", voice(0))));
        let page = browser.open(link, true);
        page.enter("#name", "ana");
        talks(&page, &folder, "Sound over UDP");
        servers[n - 1].says(&format!("[{room}] ana joined"), 1);

        folder.run(&format!("conf control {n} record {room} start"));
        page.until("!document.querySelector('#recording').hidden");
        folder.run(&format!("conf control {n} ban {room} ana"));
        page.shows("#refusal", "banned");
        // As in a new tab, and without the invitation.
        page.evaluate("history.replaceState(null, '', location.pathname); sessionStorage.clear()");
        page.reload();
        page.shows("#refusal", "banned");
        page.close();
        terminal.interrupt();
    }
}

pub fn start_nginx(host: &Host, folder: &Folder, site: &str) -> Process {
    folder.run("openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=example.org -keyout privkey.pem -out fullchain.pem");
    let site = site.replace("/etc/letsencrypt/live/example.org/", "");
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|module| format!("{module}_temp_path nginx-temp;"))
        .concat();
    let configuration = format!(
        "daemon off; master_process off; pid nginx.pid; events {{}} http {{ access_log off; {folders} {site} }}"
    );
    fs::write(folder.path("nginx.conf"), configuration).unwrap();
    let nginx = format!("nginx -p {} -c nginx.conf", folder.path("").display());
    folder.run(&host.runs(&format!("{nginx} -t")));
    let nginx = folder.start(&host.runs(&nginx));
    wait_until("nginx listens", || folder.run(&host.runs("ss -ltn")).contains(":443"));
    nginx
}

#[test]
fn the_public_address_is_in_the_lines_to_pass_on() {
    let folder = Folder::new();
    folder.make_key("key");
    let serve = |options: &str| format!("conf serve -p{} --public-address {options}", free_port());
    let server = folder.ready(&serve("[2001:db8::1]:6000 --room red --room blue --key-file key"));
    for room in ["red", "blue"] {
        server.says(&format!("conf join [2001:db8::1]:6000/{room} --key-file FILE\n"), 1);
    }
    folder.start(&serve("https://example.org/")).fails_with(2, &["needs --web"]);
    folder.start(&serve("a --public-address b")).fails_with(2, &["only the first"]);
    let [page, port] = [free_port(), free_port()];
    let both = "--public-address https://example.org/ --public-address 192.0.2.7:443";
    let server = folder.ready(&format!("conf serve -p{port} --web {page} {both}"));
    server.says("Browsers send sound over UDP to 192.0.2.7:443\n", 1);
    server.says(&format!("conf join 192.0.2.7:{port}\n"), 1);
    folder.start(&serve("192.0.2")).fails_with(2, &["--public-address", "four numbers"]);
}
