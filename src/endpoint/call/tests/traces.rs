//! The three phases, loss and lateness. With `-k80`, block n is due at (4 + n) × 16 ms.

use super::*;

/// Blocks 0 to 5 on time, and then each (block, millisecond).
fn call(reorder: bool, then: &[(u64, u64)]) -> End {
    let mut config = config(Role::First, 80);
    config.playout.reorder = reorder;
    let mut end = End::new(config);
    let then = then.iter().map(|&(n, millis)| (millis, Rtp::block(n)));
    end.hear(stream(0..6, 0).chain(then)).hear_bye();
    end
}

#[track_caller]
fn expect(end: &End, trace: &str, blocks: &[u64]) {
    assert_eq!((&end.trace()[5..], &end.heard()[5..]), (trace, &labels(blocks.to_vec())[..]));
}

#[test]
fn the_timer_fills_a_lost_block() {
    expect(&call(false, &[(7, 168)]), "+t+", &[5, 5, 7]);
}

#[test]
fn a_gap_is_filled_when_it_is_found() {
    expect(&call(false, &[(8, 128)]), "+sxx+", &[5, 5, 5, 8]);
}

#[test]
fn a_gap_counts_only_what_the_timer_has_left() {
    expect(&call(false, &[(8, 168)]), "+tsx+", &[5, 5, 5, 8]);
}

#[test]
fn a_packet_after_its_timer_is_discarded() {
    for reorder in [false, true] {
        expect(&call(reorder, &[(6, 166), (7, 168)]), "+td+", &[5, 5, 7]);
    }
}

#[test]
fn the_timer_waits_as_long_as_the_output_can() {
    expect(&call(false, &[(6, 162), (7, 168)]), "+++", &[5, 6, 7]);
}

#[test]
fn an_overtaken_packet_plays_only_with_reorder() {
    let arrivals = [(7, 112), (6, 120), (8, 128)];
    expect(&call(false, &arrivals), "+sx+d+", &[5, 5, 7, 8]);
    expect(&call(true, &arrivals), "+sx+++", &[5, 6, 7, 8]);
    expect(&call(true, &[(7, 112), (6, 170)]), "+sx+d", &[5, 5, 7]);
}

#[test]
fn a_duplicate_is_discarded() {
    for reorder in [false, true] {
        expect(&call(reorder, &[(5, 81), (3, 82), (6, 96)]), "+dd+", &[5, 6]);
    }
}

#[test]
fn five_substitutes_are_exact_and_the_rest_fade() {
    for (arrival, trace) in [(90, "sxxxxxxxxx+"), (300, "ttttttttt+")] {
        let end = call(false, &[(15, arrival)]);
        assert_eq!(&end.trace()[6..], trace);
        let ends: Vec<_> = end.played[5..].iter().map(|&(.., last)| last).collect();
        assert_eq!(ends, [6, 6, 6, 6, 6, 6, 4, 2, 0, 0, 16]);
    }
}

#[test]
fn playout_begins_with_whole_blocks_and_no_timer_runs_before() {
    for (delay, blocks) in [(90, 5), (96, 6), (0, 1), (15, 1)] {
        let mut end = End::first(delay);
        end.hear(stream(0..blocks - 1, 0)).run_until(at(5000));
        assert_eq!((end.trace().len() as u64, end.played.len()), (blocks - 1, 0));
        end.hear([(5000, Rtp::block(blocks - 1))]);
        assert_eq!(end.played, [(at(5000), 1, 1)]);
    }
}

#[test]
fn an_overflow_drops_the_oldest() {
    let mut end = End::first(50);
    for n in 0..20 {
        end.call.handle_datagram(at(0), media(SECOND), &Rtp::block(n).bytes());
    }
    assert_eq!(end.hear_bye().heard(), labels(5..20));
}

#[test]
fn a_bye_plays_out_even_an_unfilled_buffer() {
    let mut end = End::first(1000);
    end.hear(stream(0..3, 0)).hear_bye();
    assert_eq!((end.trace(), end.heard()), ("+++".into(), labels(0..3)));
}

#[test]
fn audio_that_the_bye_overtook_still_plays() {
    let mut end = End::first(80);
    end.hear(stream(0..6, 0)).receive(at(90), control(SECOND), &bye(1));
    assert_eq!(end.hear(stream([6], 0)).hear_bye().heard(), labels(0..7));
}

/// Ten blocks, a pause of `blocks`, and ten more that take `transit` milliseconds.
fn pause(blocks: u64, transit: u64) -> End {
    let resumed = (10..20).map(|n| {
        ((n + blocks) * BLOCK + transit, Rtp::block(n).numbered(n, (n + blocks) * FRAMES as u64))
    });
    let mut end = End::first(80);
    end.hear(stream(0..10, 0).chain(resumed)).hear_bye();
    end
}

#[test]
fn a_short_pause_is_quiet_and_leaves_no_mark() {
    let end = pause(3, 0);
    assert_eq!(end.trace(), "+".repeat(20));
    assert_eq!(end.heard(), [labels(0..10), vec![0; 3], labels(10..20)].concat());
}

#[test]
fn a_long_pause_keeps_its_length() {
    let end = pause(1000, 0);
    assert_eq!(end.trace().replace('t', ""), "+".repeat(20));
    assert_eq!(end.heard()[1010..], labels(10..20));
}

#[test]
fn the_end_of_a_pause_is_never_late() {
    let end = pause(100, 300);
    assert_eq!(end.trace().replace('t', ""), "+".repeat(20));
    assert!(end.heard().ends_with(&labels(10..20)));
}

#[test]
fn a_long_pause_during_accumulation_loses_nothing_and_adds_no_delay() {
    let resumed = (2..12).map(|n| (3000 + n * BLOCK, Rtp::block(n).numbered(n, 24000 + n * 128)));
    let mut end = End::first(80);
    end.hear(stream(0..2, 0).chain(resumed)).hear_bye();
    assert_eq!(end.heard(), [labels(0..2), vec![0; 2], labels(2..12)].concat());
    assert_eq!(end.played[4].0, at(3032 + 4 * BLOCK));
}

#[test]
fn numbers_may_start_anywhere_and_wrap() {
    let blocks = (0..40).filter(|&n| n != 20).map(|n| {
        (n * BLOCK, Rtp::block(n).numbered(65516 + n, (1 << 32) - 2600 + n * 128).by(0xdead_beef))
    });
    let mut end = End::first(80);
    end.hear(blocks).run_until(at(44 * BLOCK));
    assert_eq!(end.trace(), format!("{}sx{}", "+".repeat(20), "+".repeat(19)));
    assert_eq!(end.heard(), labels((0..20).chain([19]).chain(21..40)));
}

#[test]
fn the_packet_length_may_change() {
    let lengths = [160, 160, 1460, 1176, 8, 160, 80, 1460, 1460, 1, 320].repeat(5);
    let mut sent = 0;
    let packets = lengths.iter().zip(0..).map(|(&frames, n)| {
        let packet = Rtp::block(n).numbered(n, sent).carrying(100, &vec![129 + n as u8; frames]);
        sent += frames as u64;
        ((sent - frames as u64) / 8, packet)
    });
    let mut end = End::first(100);
    end.hear(packets).hear_bye();
    assert_eq!((end.trace(), end.heard()), ("+".repeat(55), labels(0..55)));
    assert_eq!(end.played_frames, lengths.iter().sum::<usize>());
}

#[test]
fn timestamps_that_are_a_tick_off_leave_no_hole() {
    let blocks = (0..30).map(|n| (n * BLOCK, Rtp::block(n).numbered(n, n * 128 + n % 3)));
    let mut end = End::first(80);
    assert_eq!(end.hear(blocks).hear_bye().heard(), labels(0..30));
    assert_eq!(end.played_frames, 30 * FRAMES);
}

#[test]
fn volume_scales_both_directions() {
    let mut end = End::new(Config { gain: 0.5, ..config(Role::First, 80) });
    end.hear(stream(0..20, 0)).hear_bye();
    assert_eq!((end.heard()[9], end.sent_packets()[9].payload[0]), (5, 128 + 5));
}

#[test]
fn a_pause_during_accumulation_keeps_its_length_if_the_buffer_holds_it() {
    let resumed = (2..9).map(|n| ((n + 20) * BLOCK, Rtp::block(n).numbered(n, (n + 20) * 128)));
    let mut end = End::first(300);
    end.hear(stream(0..2, 0).chain(resumed)).hear_bye();
    assert_eq!(end.heard(), [labels(0..2), vec![0; 20], labels(2..9)].concat());
}

#[test]
fn a_scrap_of_a_last_packet_does_not_set_the_timers_pace() {
    let mut end = End::first(80);
    end.hear(stream(0..6, 0).chain([(96, Rtp::block(6).carrying(100, &[130]))]))
        .run_until(at(1760));
    assert_eq!(end.marks.matches('t').count(), 100);
}
