//! RTP over TCP (RFC 4571).

use std::net::TcpStream;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::call::exchange;
use crate::conferences::Room;
use crate::support::*;

#[test]
fn first_and_second_call_over_tcp() {
    let port = free_port();
    let start_first =
        |folder: &Folder, options: &str| folder.first(port, &format!("--tcp {options}"));
    let ends = exchange(8000, start_first, &format!("conf second 127.0.0.1 -p{port} --tcp"));
    assert!(ends.iter().all(|end| end.stdout().contains("Peer CNAME") && end.stderr().is_empty()));
    Folder::new()
        .start(&format!("conf second 127.0.0.1 -p{port} --tcp {QUIET}"))
        .fails_with(1, &["refused", "first --tcp"]);
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn a_guest_joins_over_tcp_with_a_round_trip_of_two_seconds() {
    let lab = Lab::new();
    let [near, far] = &lab.hosts;
    let _line = lab.delay(1, Duration::from_secs(1));
    let folder = Folder::new();
    let _server = folder.ready(&near.runs(&format!("conf serve {}", voice(0))));
    let _guest = folder.start(&far.runs(&format!("conf join 192.0.2.1 --tcp {}", voice(1))));
    folder.each_hears_the_others(&[0, 1]);
    for host in [near, far] {
        let connections = folder.run(&host.runs("ss --tcp --info"));
        assert!(connections.contains("cwnd") && !connections.contains("bbr"), "{connections}");
    }
}

#[test]
fn gstreamer_calls_first() {
    let folder = Folder::new();
    let port = free_port();
    let mut first = folder.first(port, &format!("--tcp {}", voice(0)));
    let mut gstreamer = folder.start(&format!(
        "gst-launch-1.0 audiotestsrc is-live=true freq={} volume=0.5 ! alawenc ! rtppcmapay ! rtpstreampay ! tcpclientsink host=127.0.0.1 port={port}",
        TONES[1]
    ));
    folder.hears(0, &[1]);
    gstreamer.kill();
    first.ends_with(0);
}

#[test]
fn second_calls_gstreamer() {
    let folder = Folder::new();
    let port = free_port();
    let _gstreamer = folder.start(&format!(
        "gst-launch-1.0 tcpserversrc host=127.0.0.1 port={port} ! application/x-rtp-stream,media=audio,clock-rate=8000,encoding-name=PCMA,payload=8 \
         ! rtpstreamdepay ! rtppcmadepay ! alawdec ! wavenc ! filesink location=1.wav buffer-mode=unbuffered"
    ));
    let listening = format!("0100007F:{port:04X} 00000000:0000 0A");
    wait_until("GStreamer listens", || {
        std::fs::read_to_string("/proc/net/tcp").unwrap().contains(&listening)
    });
    let _second = folder.start(&format!("conf second 127.0.0.1 -p{port} --tcp -y8 {}", voice(0)));
    folder.hears(1, &[0]);
}

#[test]
fn a_stalled_or_idle_connection_holds_up_nobody() {
    let room = Room::new("");
    let _idle = TcpStream::connect(("127.0.0.1", room.port)).unwrap();
    let [_udp, _tcp, mut stalled] = room.choir(["-y8", "-y8 --tcp", "-y11 --tcp"]);
    stalled.signal(Signal::SIGSTOP);
    room.folder.each_hears_the_others(&[0, 1]);
    stalled.signal(Signal::SIGCONT);
    room.folder.each_hears_the_others(&[0, 1, 2]);
}
