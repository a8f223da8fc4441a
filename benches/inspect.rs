//! How fast `conf inspect` lists the streams of a large capture, beside tshark, and in how much memory.
//!
//!     scripts/setup test && cargo bench --bench inspect [-- MEGABYTES]

#[path = "../tests/e2e/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "shared with the end-to-end tests")]
mod support;

use std::fs::File;
use std::io::BufWriter;
use std::time::{Duration, Instant};

use etherparse::PacketBuilder;
use nix::sys::resource::{UsageWho, getrusage};
use pcap_file::pcap::{PcapPacket, PcapWriter};
use support::*;

const STREAMS: u32 = 200;
/// A packet of 20 ms of PCMU, with all its headers and the file's.
const RECORD_SIZE: u32 = 230;

fn main() {
    let megabytes = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(1000);
    let folder = Folder::new();
    // The small file shows whether memory grows with the size.
    let [_, ours] = [megabytes / 10, megabytes].map(|megabytes| {
        write_capture(&folder, megabytes);
        run(&folder, megabytes, "conf inspect calls.pcap", "PCMU/8000")
    });
    let theirs = run(
        &folder,
        megabytes,
        "tshark -q -r calls.pcap -o rtp.heuristic_rtp:TRUE -z rtp,streams",
        "g711U",
    );
    println!("conf is {:.0} times as fast", theirs.div_duration_f64(ours));
}

fn write_capture(folder: &Folder, megabytes: u32) {
    let mut file =
        PcapWriter::new(BufWriter::new(File::create(folder.path("calls.pcap")).unwrap())).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let mut frame = Vec::new();
    for index in 0..megabytes * (1_000_000 / RECORD_SIZE) {
        let n = index / STREAMS;
        let stream = index % STREAMS;
        let port = 20_000 + 2 * stream as u16;
        let sound: [u8; 160] = std::array::from_fn(|_| random.u8(0xc0..));
        let headers = PacketBuilder::ethernet2([2; 6], [4; 6])
            .ipv4([192, 0, 2, 1], [192, 0, 2, 2], 64)
            .udp(port, port);
        frame.clear();
        headers.write(&mut frame, &rtp(0, n as u16, 160 * n, &sound)).unwrap();
        let time = Duration::from_millis(20) * index / STREAMS;
        file.write_packet(&PcapPacket::new(time, frame.len() as u32, &frame[..]).unwrap()).unwrap();
    }
}

/// The command must name the `codec` of every stream.
fn run(folder: &Folder, megabytes: u32, line: &str, codec: &str) -> Duration {
    let start = Instant::now();
    let mut process = folder.start(line);
    assert!(process.child.wait().unwrap().success(), "{}", process.stderr());
    let time = start.elapsed();
    assert_eq!(process.stdout().matches(codec).count(), STREAMS as usize);
    let peak = getrusage(UsageWho::RUSAGE_CHILDREN).unwrap().max_rss() as f64 * 1024.0 / 1e6;
    let name = line.split(' ').next().unwrap();
    println!(
        "{name:6} {megabytes:5} MB in {:6.2} s, with at most {peak:.1} MB of memory",
        time.as_secs_f64()
    );
    time
}
