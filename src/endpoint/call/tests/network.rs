//! Two sessions, joined by the emulator.

use super::*;
use crate::io::impair::{Emulator, Impairment};

/// Runs until both are over, and returns first and second.
fn call(first: Config, second: Config, impairment: Impairment) -> [End; 2] {
    let mut ends = [End::new(first), End::new(second)];
    let mut links =
        [1, 2].map(|n| Emulator::new(Impairment { seed: impairment.seed + n, ..impairment }));
    let mut forwarded = [0; 2];
    loop {
        let deadlines =
            ends.iter().map(End::deadline).chain(links.iter().map(Emulator::next_arrival));
        let Some(now) = deadlines.flatten().min() else { return ends };
        for (this, other, peer) in [(0, 1, SECOND), (1, 0, FIRST)] {
            let end = &mut ends[this];
            end.now = now;
            let arrivals = Vec::from_iter(std::iter::from_fn(|| links[other].receive(now)));
            let route = |port| if port == Port::Media { media(peer) } else { control(peer) };
            end.turn_with(&Vec::from_iter(
                arrivals.iter().map(|(port, datagram)| (route(*port), Vec::as_slice(datagram))),
            ));
            for (_, route, datagram) in &end.sent[forwarded[this]..] {
                match route.port {
                    Port::Media => {
                        links[this].send(now, datagram.len(), (route.port, datagram.clone()))
                    }
                    _ => links[this].send_without_loss(
                        now,
                        datagram.len(),
                        (route.port, datagram.clone()),
                    ),
                }
            }
            forwarded[this] = end.sent.len();
        }
    }
}

fn lasting(seconds: u64, delay: u64) -> Config {
    Config { duration: Some(Duration::from_secs(seconds)), ..config(calling(FIRST), delay) }
}

#[test]
fn an_hours_call_over_a_bad_network_keeps_every_block_in_its_place() {
    let delay = Duration::from_millis(40);
    let jitter = Duration::from_millis(30);
    let network = Impairment {
        loss: 0.03,
        burst: Some(2.0),
        duplicate: 0.01,
        delay,
        jitter,
        rate: None,
        seed: 7,
    };
    let mut first = config(Role::First, 100);
    first.playout.reorder = true;
    let [first, second] = call(first, lasting(3600, 100), network);

    assert_eq!(second.sent_packets().len(), 225_000);
    let heard = first.heard();
    assert!(heard.len().abs_diff(225_000) <= 5, "{}", heard.len());
    let offset = heard[0] as u64 - 1;
    let in_place = heard.iter().zip(offset..).filter(|&(&heard, n)| heard == label(n)).count();
    assert_eq!(in_place, first.marks.matches('+').count());
    assert!((0.965..0.975).contains(&(in_place as f64 / 225_000.0)), "{in_place}");
    let playing = first.played.last().unwrap().0 - first.played[0].0;
    assert!((playing.as_millis() as u64).abs_diff((heard.len() as u64 - 1) * BLOCK) < BLOCK);
    assert!(second.marks.matches('+').count() > 180_000);
}

#[test]
fn jitter_within_the_buffer_is_unheard() {
    let network = Impairment { jitter: Duration::from_millis(15), ..Impairment::default() };
    let [first, second] = call(config(Role::First, 50), lasting(60, 200), network);
    assert_eq!((first.trace(), first.heard()), ("+".repeat(3750), labels(0..3750)));
    assert!(second.trace().bytes().all(|mark| mark == b'+'));
}
