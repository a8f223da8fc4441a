//! Floods, and faults of the network. `benches/stress.rs` has the figures.

use std::io::Read;
use std::net::TcpStream;
use std::time::Duration;

use crate::conferences::Room;
use crate::support::*;

#[test]
fn a_room_under_floods_keeps_its_sound_its_memory_and_a_short_log() {
    let room = Room::new("--max 10");
    let guests = room.choir(["-y8", "-y8 --tcp"]);
    let before = room.server.peak_megabytes();
    let start = std::time::Instant::now();
    Flood::ALL.into_iter().for_each(|flood| flood.run(room.port, Duration::from_millis(1500)));
    let _newcomer = room.join(&format!("{} -y8 --tcp", voice(2)));
    room.folder.each_hears_the_others(&[0, 1, 2]);
    assert!(room.server.peak_megabytes() < before + 3.0);
    assert!(
        room.server.stderr().contains("left out")
            && guests.iter().all(|guest| !guest.stdout().contains("Rejoined"))
    );
    let lines = (room.server.stdout() + &room.server.stderr()).lines().count() as u64;
    assert!(lines < 90 + 4 * start.elapsed().as_secs(), "{lines}");
}

#[test]
fn a_call_over_tcp_outlasts_many_strangers_who_are_then_shown_out() {
    let folder = Folder::new();
    let port = free_port();
    let _first = folder.first(port, &format!("--tcp {}", voice(0)));
    let _second = folder.start(&format!("conf second 127.0.0.1 -p{port} --tcp {}", voice(1)));
    folder.each_hears_the_others(&[0, 1]);
    Flood::Connections.run(port, Duration::from_secs(1));
    let mut idle = TcpStream::connect(("127.0.0.1", port)).unwrap();
    idle.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(idle.read(&mut [0]).unwrap(), 0);
    folder.each_hears_the_others(&[0, 1]);
}

#[test]
#[ignore = "needs root"]
fn calls_come_back_after_a_partition_an_interface_down_and_a_new_address() {
    let lab = Lab::<2>::new();
    let folders = [(); 3].map(|()| Folder::new());
    let [near, far] = &lab.hosts;
    let calls = folders.iter().zip(["-p6000", "-p6010 --tcp", "-p6020 --key-file key"]).map(
        |(folder, options)| {
            folder.make_key("key");
            let first = near.first(folder, &format!("{options} {}", voice(0)));
            [
                first,
                folder.start(&far.runs(&format!(
                    "conf second {} {options} {}",
                    near.address,
                    voice(1)
                ))),
            ]
        },
    );
    let _calls = Vec::from_iter(calls);
    let group = Folder::new();
    let _members = [(near, 0), (far, 1)]
        .map(|(host, n)| group.start(&host.runs(&format!("conf group {GROUP} -y8 {}", voice(n)))));
    let outage = Duration::from_secs(3);
    let faults: [&dyn Fn(); 4] =
        [&|| {}, &|| lab.partition(1, outage), &|| far.go_down(outage), &|| {
            far.move_to("192.0.2.77")
        }];
    for fault in faults {
        fault();
        folders.iter().chain([&group]).for_each(|folder| folder.each_hears_the_others(&[0, 1]));
    }
}
