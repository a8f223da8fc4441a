//! The page in Chromium on a slow path, and with a picture on a narrow link. It needs root.
//!
//!     scripts/setup bench && cargo bench --bench page [-- slow|picture|busy]

#[path = "../tests/e2e/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "shared with the end-to-end tests")]
mod support;

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use support::*;

const SERVE: &str = "conf serve --web 0.0.0.0:8443";
const LINK: &str = "https://192.0.2.1:8443/";
/// How long a call runs before it is measured.
const SETTLING: Duration = Duration::from_secs(12);

fn main() {
    let parts = Vec::from_iter(std::env::args().skip(1).filter(|word| !word.starts_with('-')));
    let is_asked = |part: &str| parts.is_empty() || parts.iter().any(|asked| asked == part);
    if is_asked("busy") {
        println!("A picture over loopback, from one page to another");
        [0, 1, 2].into_iter().for_each(busy_host);
    }
    if is_asked("slow") {
        println!("A round trip of 2 s: seconds to load the page, then from Join on");
        ["UDP", "TCP"].into_iter().for_each(slow_path);
    }
    if is_asked("picture") {
        println!("A picture beside sound: its time, and the jitter buffer before and at most");
        for way in ["UDP", "TCP"] {
            picture(way, "400kbit", "400x280");
            picture(way, "2mbit", "1000x750");
        }
    }
}

fn slow_path(way: &str) {
    let lab = Lab::new();
    let [near, far] = &lab.hosts;
    let _line = lab.delay(1, Duration::from_secs(1));
    prepare_visitor(far, way);
    let folder = folder_with_microphone();
    let server = folder.ready(&near.runs(&format!("{SERVE} {}", voice(0))));
    let browser = Browser::start(far, &folder);
    let start = Instant::now();
    let page = browser.open(LINK, true);
    let loaded = start.elapsed();
    let start = Instant::now();
    page.enter("#name", "ana");
    page.shows("#state", "Connected");
    let joined = start.elapsed();
    page.hears(0);
    folder.hears(0, &[1]);
    let talks = start.elapsed();
    sleep(SETTLING);
    page.shows("#way", way);
    page.enter("#text", "hello");
    page.shows("#lines", "hello");
    let gaps = Gaps::start(&page, &folder);
    sleep(Duration::from_secs(30));
    let gaps = gaps.stop();
    let joins = server.stdout().matches("ana joined").count();
    println!(
        "{way}: loaded {loaded:.1?}, joined {joined:.1?}, sound both ways {talks:.1?}; {joins} join; \
         in 30 s, {gaps}; {}",
        page.text("#way")
    );
}

/// The page sends a GIF as it is. Returns its size in kilobytes.
fn make_picture(folder: &Folder, size: &str) -> u64 {
    folder.run(&format!(
        "ffmpeg -v error -f rawvideo -pix_fmt rgb8 -s {size} -i /dev/urandom -frames:v 1 noise.gif"
    ));
    folder.path("noise.gif").metadata().unwrap().len() / 1000
}

fn busy_host(spinners: usize) {
    let Lab { hosts: [host], .. } = &Lab::new();
    let folder = folder_with_microphone();
    let kilobytes = make_picture(&folder, "1500x1000");
    let _server = folder.ready(&host.runs(&format!("conf serve --web {}", voice(0))));
    let browser = Browser::start(host, &folder);
    let [sender, receiver] = ["ana", "bob"].map(|name| {
        let page = browser.open("http://127.0.0.1:8080/", true);
        page.join(name);
        page.hears(0);
        page
    });
    let is_done = AtomicBool::new(false);
    let start = Instant::now();
    std::thread::scope(|scope| {
        for _ in 0..spinners {
            scope.spawn(|| {
                while !is_done.load(Ordering::Relaxed) && start.elapsed() < PATIENCE {
                    std::hint::spin_loop()
                }
            });
        }
        sender.drop_file(&folder.path("noise.gif"));
        let when = |condition: &str| {
            while receiver.evaluate(condition) != true && start.elapsed() < PATIENCE {
                sleep(Duration::from_millis(100));
            }
            start.elapsed()
        };
        let uploaded = when("document.querySelector('#lines').innerText.includes('shared')");
        let shown = when("document.querySelector('#picture').naturalWidth > 0");
        is_done.store(true, Ordering::Relaxed);
        println!(
            "{spinners} busy threads, {kilobytes} kB: up in {uploaded:.1?}, shown after {shown:.1?}"
        );
    });
}

fn picture(way: &str, rate: &str, size: &str) {
    let lab = Lab::new();
    let [near, far] = &lab.hosts;
    let _line = lab.delay(1, Duration::from_millis(15));
    let folder = folder_with_microphone();
    for host in [near, far] {
        let limit = format!("tc qdisc add dev lab root tbf rate {rate} burst 1600 latency 1s");
        folder.run(&host.runs(&limit));
    }
    prepare_visitor(far, way);
    let kilobytes = make_picture(&folder, size);
    let _server = folder.ready(&near.runs(&format!("{SERVE} {}", voice(0))));
    let browser = Browser::start(far, &folder);
    let page = browser.open(LINK, true);
    page.enter("#name", "ana");
    page.shows("#way", way);
    sleep(SETTLING);
    let before = buffers(&page);
    let mut most = before;
    let gaps = Gaps::start(&page, &folder);
    let start = Instant::now();
    // The picture goes up, and then comes back as it does to everyone.
    page.drop_file(&folder.path("noise.gif"));
    while page.evaluate("document.querySelector('#picture').naturalWidth") == 0 {
        assert!(start.elapsed() < 2 * PATIENCE, "the picture does not come");
        sleep(Duration::from_millis(250));
        let now = buffers(&page);
        most = [0, 1].map(|n| most[n].max(now[n]));
    }
    println!(
        "{way}, {rate}/s, {kilobytes} kB: {:.0?}; at the page {} to {} ms, at the server {} to {} ms; {}",
        start.elapsed(),
        before[0],
        most[0],
        before[1],
        most[1],
        gaps.stop()
    );
}

fn prepare_visitor(host: &Host, way: &str) {
    // Servers may use BBR, but visitors seldom do. Every namespace may choose Reno.
    host.inside(|| fs::write("/proc/sys/net/ipv4/tcp_congestion_control", "reno").unwrap());
    if way == "TCP" {
        host.drop_incoming("udp");
    }
}

/// Counts the silent blocks in the tones that the page and the server play.
struct Gaps<'a> {
    page: &'a Page<'a>,
    folder: &'a Folder,
    first_sample: usize,
}

impl<'a> Gaps<'a> {
    /// In samples at 48 kHz.
    const BLOCK: usize = 512;

    fn start(page: &'a Page<'a>, folder: &'a Folder) -> Self {
        page.evaluate(&format!(
            "{{
                const context = new AudioContext({{ sampleRate: 48000 }});
                window.meter = context.createScriptProcessor({}, 1, 1);
                window.source = context.createMediaStreamSource(document.querySelector('audio').srcObject);
                source.connect(meter).connect(context.destination);
                window.silent = [];
                meter.onaudioprocess = (event) => silent.push(event.inputBuffer.getChannelData(0).every((sample) => sample < 0.03));
            }}",
            Self::BLOCK
        ));
        Self { page, folder, first_sample: folder.read_raw("0.wav").len() }
    }

    fn stop(self) -> String {
        let at_page =
            self.page.evaluate("silent.slice(silent.indexOf(false)).filter(Boolean).length");
        let recorded = self.folder.read_raw("0.wav");
        let blocks = recorded[self.first_sample..].chunks_exact(Self::BLOCK);
        let at_server = blocks.filter(|block| block.iter().all(|&sample| sample < 1000)).count();
        let [at_page, at_server] =
            [at_page.as_u64().unwrap() as usize, at_server].map(|count| count * Self::BLOCK / 48);
        format!("silence for {at_page} ms at the page and {at_server} ms at the server")
    }
}

/// The jitter buffers of the sound in and the sound out, in milliseconds, as the page shows them.
fn buffers(page: &Page<'_>) -> [u32; 2] {
    [1, 2].map(|row| {
        let cell = page.text(&format!("#figures tr:nth-child({row}) td:nth-of-type(3)"));
        cell.trim_end_matches(" ms").parse().unwrap_or(0)
    })
}
