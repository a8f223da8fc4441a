//! What a room sends while nobody talks.

use super::access::Club;
use super::*;
use crate::io::impair::{Emulator, Impairment};

#[test]
fn silence_costs_under_6_kbit_each_way_and_the_first_sound_after_it_is_whole() {
    let mut club = Club::new();
    club.watches = true;
    let [ana, bob] =
        [("ana", 0), ("bob", 1)].map(|(who, host)| club.join_in(Format::OPUS, who, host, None));
    [ana, bob].into_iter().for_each(|node| club.world[node].tone.1 = 0.0);
    club.world.run(3.0);
    let sent = Vec::from_iter((0..10).flat_map(|_| traffic(&mut club.world)));
    let at = club.world[ana].address;
    for is_uplink in [true, false] {
        let way =
            sent.iter().filter(|it| if is_uplink { it.from == at } else { it.to.remote == at });
        let bits: usize = way.map(|it| 8 * (it.bytes.len() + 28) / 10).sum();
        assert!((1000..6000).contains(&bits), "{bits} bit/s, uplink: {is_uplink}");
    }
    for _ in 0..5 {
        club.world[ana].tone = (1000.0, 0.3);
        club.world.run(0.2);
        club.world[ana].tone.1 = 0.0;
        club.world.run(1.7);
        let heard = club.world[bob].recent(Duration::from_millis(1900));
        let loud = heard
            .chunks(48)
            .filter(|millisecond| millisecond.iter().any(|sample| sample.abs() > 0.15));
        let millis = loud.count();
        assert!((185..=225).contains(&millis), "{millis} ms of 200");
        club.world.run(1.013);
    }
    assert!([ana, bob].iter().all(|&node| club.world[node].logged("server") == 0));
}

#[test]
fn a_talkers_silent_mix_leaves_a_narrow_link_to_the_listener() {
    let mut club = Club::new();
    club.world[club.server].link =
        Emulator::new(Impairment { rate: Some(36_000), ..Impairment::default() });
    let [_, bob] =
        [("ana", 0), ("bob", 1)].map(|(who, host)| club.join_in(Format::OPUS, who, host, None));
    club.world[bob].tone.1 = 0.0;
    club.world.run(15.0);
    let dropped = club.world[club.server].link.dropped;
    club.world.run(30.0);
    assert_eq!(club.world[club.server].link.dropped, dropped);
    assert_eq!(tones_at(&club.world, bob), [0]);
}
