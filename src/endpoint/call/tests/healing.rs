//! After each upset, sound is back within a second at the delay that `-k` asks for.

use super::*;

const DELAY: u64 = 100;
/// How long a block that is on time waits in the buffer: one block less than is accumulated.
const WAIT: u64 = 5 * BLOCK;

/// From a second after `upset` on, blocks that took `transit` play unbroken and at the right delay.
#[track_caller]
fn expect_healed(end: &End, upset: u64, transit: u64) {
    let healed: Vec<_> =
        end.played.iter().filter(|&&(time, ..)| time >= at(upset + 1000)).collect();
    assert!(healed.len() > 20);
    for pair in healed.windows(2) {
        assert_eq!(pair[1].1, pair[0].1 % 100 + 1, "a break at {:?}", pair[1].0);
    }
    let &(time, label, _) = healed[0];
    let since_arrival = (time - at(transit)).as_millis() as u64 - (label as u64 - 1) * BLOCK;
    let waited = since_arrival % (100 * BLOCK);
    assert!(waited.abs_diff(WAIT) <= BLOCK, "blocks wait {waited} ms");
}

#[test]
fn a_lasting_rise_in_delay() {
    for rise in [90, 150, 400, 700, 5000] {
        let mut end = End::first(DELAY);
        end.hear(stream(0..100, 0).chain(stream(100..300, rise)));
        expect_healed(&end, 100 * BLOCK + rise.saturating_sub(700), rise);
    }
}

#[test]
fn a_rise_that_leaves_only_some_packets_late() {
    let wobbly = (100..300).map(|n| (n * BLOCK + 78 + 10 * (n % 2), Rtp::block(n)));
    let mut end = End::first(DELAY);
    end.hear(stream(0..100, 0).chain(wobbly));
    expect_healed(&end, 100 * BLOCK, 78);
}

#[test]
fn a_rise_and_then_a_fall() {
    for rise in [120, 500] {
        let mut end = End::first(DELAY);
        end.hear(stream(0..100, 0).chain(stream(100..200, rise)).chain(stream(200..400, 0)));
        expect_healed(&end, 200 * BLOCK, 0);
    }
}

#[test]
fn a_hiccup_changes_nothing_afterwards() {
    let burst = (100..160).map(|n| (160 * BLOCK, Rtp::block(n)));
    let mut end = End::first(DELAY);
    end.hear(stream(0..100, 0).chain(burst).chain(stream(160..300, 0)));
    assert_eq!(end.heard()[160..290], labels(160..290));
}

#[test]
fn a_stall_of_the_receiver() {
    // The socket keeps only so many packets.
    for (stall, kept) in [(5, 5), (20, 20), (100, 100), (400, 50), (5000, 50)] {
        let mut end = End::first(DELAY);
        end.hear(stream(0..100, 0)).now = at((100 + stall) * BLOCK - 7);
        for n in 100..100 + kept {
            end.call.handle_datagram(end.now, media(SECOND), &Rtp::block(n).bytes());
        }
        end.turn();
        end.hear(stream(100 + stall..300 + stall, 0));
        expect_healed(&end, (100 + stall) * BLOCK, 0);
    }
}

#[test]
fn a_stall_of_the_sender_reads_as_a_pause() {
    let mut second = End::new(config(calling(FIRST), DELAY));
    second.run_until(at(1000));
    second.now = at(4000);
    second.turn();
    second.run_until(at(7000));

    let mut first = End::first(DELAY);
    for (time, _, datagram) in second.sent_on(Port::Media) {
        first.receive(*time, media(SECOND), datagram);
    }
    assert!(!first.trace().contains(['s', 'x', 'd']));
    expect_healed(&first, 4000, BLOCK);
}

#[test]
fn a_restart_of_the_numbering() {
    for (sequence, timestamp) in
        [(0, 0), (190, 190 * 128), (40000, 7), (5, 1 << 31), (200, 1 << 30)]
    {
        for silence in [0, 500, 3000] {
            let anew = (0..200).map(|n| {
                let packet = Rtp::block(200 + n).numbered(sequence + n, timestamp + n * 128);
                ((200 + n) * BLOCK + silence, packet)
            });
            let mut end = End::first(DELAY);
            end.hear(stream(0..200, 0).chain(anew));
            expect_healed(&end, 200 * BLOCK + silence, silence);
        }
    }
}

#[test]
fn a_restart_of_sequence_numbers_alone_is_unheard() {
    let anew = (200..300).map(|n| (n * BLOCK, Rtp::block(n).numbered(n - 200, n * 128)));
    let mut end = End::first(DELAY);
    end.hear(stream(0..200, 0).chain(anew)).hear_bye();
    assert_eq!((end.trace(), end.heard()), ("+".repeat(300), labels(0..300)));
}

#[test]
fn stray_packets_move_nothing() {
    for (sequence, timestamp) in [
        (1050, 1050 * 128),
        (80, 80 * 128),
        (30000, 51 * 128),
        (60, 51 * 128),
        (51, 1 << 30),
        (3, 384),
        (60000, 1 << 31),
    ] {
        for count in [1, 2] {
            let strays = (0..count).map(|n| {
                (50 * BLOCK + 5, Rtp::block(77).numbered(sequence + n, timestamp + n * 128))
            });
            let mut end = End::first(DELAY);
            end.hear(stream(0..100, 0).chain(strays)).hear_bye();
            assert_eq!(end.heard(), labels(0..100), "{sequence} at {timestamp}");
            assert_eq!(
                end.trace(),
                ["+".repeat(51), "d".repeat(count as usize), "+".repeat(49)].concat()
            );
        }
    }
}

#[test]
fn a_long_outage_keeps_the_delay() {
    for lost in [100, 40_000] {
        let mut end = End::first(DELAY);
        end.hear(stream((0..100).chain(100 + lost..300 + lost), 0));
        assert!(!end.trace().contains('d'));
        expect_healed(&end, (100 + lost) * BLOCK, 0);
    }
}

#[test]
fn clocks_that_drift_apart_keep_the_call_alive() {
    for parts_per_million in [-500, 500] {
        let mut end = End::first(DELAY);
        for n in 0..100_000 {
            let micros = n as i64 * 16_000 * (1_000_000 + parts_per_million) / 1_000_000;
            let arrival = Time::ZERO + Duration::from_micros(micros as u64);
            end.receive(arrival, media(SECOND), &Rtp::block(n).bytes());
        }
        assert!(end.trace().matches('t').count() < 300);
    }
}

#[test]
fn a_stray_that_would_fit_the_buffer_moves_nothing_either() {
    for (delay, sequence, block) in [(100, 51, 54), (100, 61, 61), (2000, 110, 110)] {
        let stray = (50 * BLOCK + 5, Rtp::block(77).numbered(sequence, block * 128));
        let mut end = End::first(delay);
        end.hear(stream(0..200, 0).chain([stray])).hear_bye();
        assert_eq!((end.trace().replace('+', ""), end.heard()), ("d".into(), labels(0..200)));
    }
}

#[test]
fn an_early_packet_counts_once_the_next_one_or_a_bye_follows() {
    for last in [20, 21] {
        let mut end = End::first(1000);
        end.hear((0..3).chain(20..=last).map(|n| (0, Rtp::block(n)))).hear_bye();
        assert!(end.trace().starts_with(&format!("+++s{}+", "x".repeat(17))));
        assert_eq!(end.heard()[20..], labels(20..=last));
    }
}
