//! Calls on loopback.

use std::io::Write;
use std::process::Stdio;

use nix::sys::signal::Signal;

use crate::support::*;

/// Each end says half a second of noise, and hears the other's bit for bit.
/// The buffer is longer than the speech, so a busy machine changes nothing.
pub fn exchange(
    rate: u32,
    start_first: impl FnOnce(&Folder, &str) -> Process,
    second: &str,
) -> [Process; 2] {
    let folder = Folder::new();
    let voices = [1, 2].map(|seed| noise(rate as usize / 2, seed));
    // A stall skips input, as a microphone would, so the speech comes several times.
    folder.write_wav("first.wav", rate, &voices[0].repeat(4));
    folder.write_wav("second.wav", rate, &voices[1].repeat(4));
    let mut first = start_first(&folder, "-c -k3000 --input first.wav --output at_first.wav");
    let mut second = folder.start(&format!(
        "{second} -c -k1000 --input second.wav --output at_second.wav --duration 2.5"
    ));
    second.ends_with(0);
    first.ends_with(0);
    for (recording, voice) in [("at_second.wav", &voices[0]), ("at_first.wav", &voices[1])] {
        let (heard_rate, heard) = folder.read_wav(recording);
        assert!(heard_rate == rate && contains(&heard, voice), "{recording}: {}", first.stdout());
    }
    [first, second]
}

fn on_one_host(rate: u32, second: &str) -> [Process; 2] {
    let port = free_port();
    exchange(
        rate,
        |folder, options| folder.first(port, options),
        &format!("conf second {second} -p{port}"),
    )
}

#[test]
fn both_ends_share_a_host_and_a_port() {
    let [first, second] = on_one_host(8000, "localhost --cname ana@lab --name Ana");
    assert_eq!((first.stderr(), second.stderr()), (String::new(), String::new()));
    for shown in ["Peer CNAME: ana@lab\n", "Peer NAME: Ana\n", "Peer TOOL: conf "] {
        assert_eq!(first.stdout().matches(shown).count(), 1, "{}", first.stdout());
    }
    assert_eq!(first.marks("+").len(), second.marks(".").len());
    assert!(first.figure("Actual playout time:") >= first.figure("Theoretical playout time:"));
}

#[test]
fn over_ipv6_second_takes_another_port_and_says_so() {
    let [_, second] = on_one_host(44100, "::1 -y11");
    assert!(second.stderr().contains("second takes port"));
}

#[test]
fn a_signal_hangs_up_with_a_bye() {
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let folder = Folder::new();
        let peer = Peer::new();
        let mut second = folder.start(&peer.second(QUIET));
        peer.receive();
        assert_eq!(second.signal(signal).ends_with(0).stdout(), "");
        peer.reports_until_bye();
    }
}

#[test]
fn a_repeated_signal_keeps_the_playout_times_and_nohup_holds() {
    let folder = Folder::new();
    let peer = Peer::new();
    let mut first = folder.start(&format!("nohup conf first -p{} -c -k0 {QUIET}", peer.far_port));
    first.wait_until_ready();
    first.signal(Signal::SIGHUP);
    peer.send(&rtp(100, 0, 0, &[128; 4096]));
    peer.receive();
    first.signal(Signal::SIGTERM).signal(Signal::SIGINT).ends_with(0);
    assert!(first.figure("Actual playout time:") > 0.5);
}

#[test]
fn a_waiting_first_sleeps_and_ends_on_a_signal() {
    let mut first = Folder::new().first(free_port(), QUIET);
    wait_until("first takes no CPU for half a second", || {
        let before = first.cpu_time();
        std::thread::sleep(std::time::Duration::from_millis(500));
        first.cpu_time() == before
    });
    // How much of the binary is mapped depends on the build and on the kernel's read-ahead.
    let own_kilobytes: u32 = first.status("RssAnon:").trim_end_matches(" kB").parse().unwrap();
    assert!(own_kilobytes < 8000, "{own_kilobytes}");
    first.interrupt();
}

#[test]
fn foreign_packets_play_and_foreign_text_is_escaped() {
    let folder = Folder::new();
    let peer = Peer::new();
    let voice = noise(480, 1);
    let mut first = folder.first(peer.far_port, "-c -k1000 --input none --output heard.wav");
    for junk in [&b""[..], b"\x80junk", &rtp(42, 0, 0, &[0; 160]), &rtp(42, 1, 160, &[0; 160])] {
        peer.send(junk);
    }
    wait_until("first names the payload type", || first.stderr().contains("payload type 42"));
    assert_eq!(peer.received().len(), 0);
    for (n, block) in voice.chunks(160).enumerate() {
        let payload = l8(block);
        let packet = rtp_types::RtpPacketBuilder::<&[u8], &[u8]>::new()
            .payload_type(100)
            .ssrc(Peer::SSRC)
            .sequence_number(65535u16.wrapping_add(n as u16))
            .timestamp(u32::MAX.wrapping_add(160 * n as u32))
            .add_csrc(5)
            .extension(0xbede, &[1, 2, 3, 4])
            .padding(4)
            .payload(&payload);
        peer.send(&packet.write_vec().unwrap());
    }
    peer.receive();
    peer.send_rtcp(b"\x81\xca\0\x03\0\0\0\x4d\x01\x05\x1b[2J\n\0");
    peer.send_bye();
    first.ends_with(0);
    assert_eq!((first.marks("+sxtd"), folder.read_wav("heard.wav")), ("+++".into(), (8000, voice)));
    assert!(first.stdout().contains("Peer CNAME: \\u{1b}[2J\\n\n"), "{}", first.stdout());
    assert!(
        first.stdout().ends_with(" 4  datagrams ignored\n") && first.stderr().lines().count() == 1
    );
}

#[test]
fn a_closed_or_stalled_standard_output_holds_nothing_up() {
    for stalled in [false, true] {
        let (reader, mut writer) = std::io::pipe().unwrap();
        let room = nix::fcntl::fcntl(&writer, nix::fcntl::F_GETPIPE_SZ).unwrap();
        writer.write_all(&vec![b'.'; room as usize]).unwrap();
        let _never_read = stalled.then_some(reader);
        let folder = Folder::new();
        let peer = Peer::new();
        let mut command = folder.command(&peer.second(&format!("-c {QUIET}")));
        let mut second = Process::start_with_stdout(&mut command, Some(Stdio::from(writer)));
        (0..30).for_each(|_| drop(peer.receive()));
        assert_eq!(second.interrupt().stderr(), "");
    }
}

#[test]
fn nobody_listening_ends_nothing() {
    let line = format!("conf second 127.0.0.1:{} -p{} -c {QUIET}", free_port(), free_port());
    let mut second = Folder::new().start(&line);
    wait_until("second has kept sending", || {
        second.marks(".").len() > 30 && !second.marks(">").is_empty()
    });
    assert_eq!(second.interrupt().stderr(), "");
}

#[test]
fn first_never_hears_itself_once_second_has_died() {
    let folder = Folder::new();
    let port = free_port();
    let mut first = folder.first(port, "-c --input tone --output heard.wav");
    let mut second = folder.start(&format!("conf second 127.0.0.1 -p{port} {QUIET}"));
    folder.wait_for_samples("heard.wav", 1);
    second.kill();
    folder.wait_for_samples("heard.wav", folder.read_wav("heard.wav").1.len() as u32 + 3 * 8000);
    assert!(!first.interrupt().stdout().contains("takes over"));
    assert!(folder.read_wav("heard.wav").1.iter().all(|&sample| sample == 0));
}

#[test]
fn a_stopped_process_comes_back_to_the_call() {
    for stopped in [0, 1] {
        let folder = Folder::new();
        let port = free_port();
        let first = folder.first(port, "-c --input tone:1000 --output 0.wav");
        let mut ends = [
            first,
            folder.start(&format!(
                "conf second 127.0.0.1 -p{port} -c --input tone:1000 --output 1.wav"
            )),
        ];
        folder.wait_for_samples("1.wav", 1);
        ends[stopped].signal(Signal::SIGSTOP);
        wait_until("the other end misses it", || ends[1 - stopped].marks("t").len() > 60);
        ends[stopped].signal(Signal::SIGCONT);
        for recording in ["0.wav", "1.wav"] {
            let before = folder.read_wav(recording).1.len();
            wait_until("the tone is back", || {
                let after = floats(&folder.read_wav(recording).1[before..]);
                after.last_chunk::<4000>().is_some_and(|last| purity(last, 1000.0, 8000) > 0.99)
            });
        }
    }
}

#[test]
fn a_shared_port_draws_a_warning_and_a_taken_one_an_error() {
    let folder = Folder::new();
    let port = free_port();
    let taken = Peer::new();
    let mut earlier = folder.first(port, QUIET);
    assert!(folder.first(port, QUIET).interrupt().stderr().contains("shared with another program"));
    assert_eq!(earlier.interrupt().stderr(), "");
    folder.start(&format!("conf first -p{} {QUIET}", taken.port)).fails_with(1, &["in use", "-p"]);
}

#[test]
fn a_block_that_ip_fragments_works_and_draws_one_warning() {
    let folder = Folder::new();
    let peer = Peer::new();
    let mut second = folder.start(&peer.second(&format!("-y11 -l50 {QUIET}")));
    assert_eq!([peer.receive().len(), peer.receive().len()], [12 + 4096; 2]);
    assert_eq!(second.interrupt().stderr().matches("fragment").count(), 1);
}

#[test]
fn the_demo_shows_losses_and_leaves_a_recording() {
    let folder = Folder::new();
    let mut demo = folder.start("conf demo");
    let stdout = demo.ends_with(0).stdout();
    assert!(["+", "t", "d"].iter().all(|mark| !demo.marks(mark).is_empty()), "{stdout}");
    let (rate, heard) = folder.read_wav(stdout.trim_end().rsplit(' ').next().unwrap());
    assert!(rate == 8000 && heard.len() > 8000 && rms(&floats(&heard)) > 0.05);
}
