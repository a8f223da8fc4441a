//! The handshake, and what is not the peer's audio.

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;

const OTHER: &str = "192.0.2.3:6000";

#[test]
fn second_sends_from_zero_without_waiting() {
    let mut end = End::new(config(calling(FIRST), 100));
    end.run_until(at(1000));
    assert_eq!(end.sent.len() - 1, 62);
    for ((time, route, datagram), n) in end.sent_on(Port::Media).zip(0..) {
        assert_eq!(
            (*time, *route, datagram),
            (at((n + 1) * BLOCK), media(FIRST), &Rtp::block(n).bytes())
        );
    }
}

#[test]
fn first_answers_in_kind_to_where_the_packet_came_from() {
    let mut end = End::first(100);
    assert_eq!(end.deadline(), None);
    end.receive(at(500), media(OTHER), &Rtp::block(7).carrying(11, &[0; 882]).bytes());
    end.run_until(at(535));
    assert!(end.sent.iter().all(|(_, route, _)| *route == media(OTHER)));
    let sent: Vec<_> =
        end.sent_packets().iter().map(|packet| (packet.header, packet.payload.len())).collect();
    let expected = |n| (Rtp::block(n).numbered(n, n * 441).by(0).carrying(11, &[]).header, 882);
    assert_eq!(sent, [expected(0), expected(1), expected(2)]);
}

fn not_audio() -> Vec<Vec<u8>> {
    let stun = [&[0, 1, 0, 0, 0x21, 0x12, 0xa4, 0x42][..], &[7; 12]].concat();
    let rtp =
        |payload_type, payload: &[u8]| Rtp::block(9000).carrying(payload_type, payload).bytes();
    vec![
        vec![],
        b"hello, is this thing on?".to_vec(),
        stun,
        rtp(100, &[]),
        rtp(11, &[1, 2, 3]),
        rtp(42, &[0; 160]),
    ]
}

#[test]
fn what_is_not_audio_starts_nothing_and_an_unknown_type_is_told_once() {
    let mut end = End::first(100);
    for datagram in [not_audio(), not_audio(), vec![report(1, "a"), bye(1)]].concat() {
        end.receive(at(0), media(SECOND), &datagram);
        end.receive(at(0), control(SECOND), &datagram);
    }
    end.receive(at(0), control(SECOND), &Rtp::block(0).bytes());
    assert_eq!(
        (end.sent.len(), &end.marks[..], end.deadline(), end.call.ignored()),
        (0, "", None, 29)
    );
    let from = SECOND.parse().unwrap();
    assert_eq!(
        end.events,
        [Event::Unplayable { from, why: PayloadMap::default().why_unplayable(PayloadType(42)) }]
    );
}

#[test]
fn what_is_not_audio_leaves_a_call_alone() {
    let mut end = End::first(100);
    for n in 0..30 {
        end.hear(stream([n], 0));
        not_audio().iter().for_each(|datagram| end.receive(end.now, media(SECOND), datagram));
    }
    assert_eq!((end.hear_bye().trace(), end.heard()), ("+".repeat(30), labels(0..30)));
}

#[test]
fn other_sources_are_ignored_while_the_peer_is_live() {
    for (address, ssrc) in [(OTHER, 9), (OTHER, 1), (SECOND, 9), ("192.0.2.2:6000", 1)] {
        let mut end = End::first(100);
        for n in 0..300 {
            end.hear(stream([n], 0));
            end.receive(
                end.now,
                media(address),
                &Rtp::block(n + 1).by(ssrc).carrying(100, &[1; 128]).bytes(),
            );
            end.receive(end.now, control(address), &[report(ssrc, "other"), bye(ssrc)].concat());
        }
        assert!(!end.marks.contains('<') && end.events.len() == 1);
        assert!(
            end.sent.iter().all(|(_, route, _)| [media(SECOND), control(SECOND)].contains(route))
        );
        assert_eq!(end.hear_bye().heard(), labels(0..300));
    }
}

#[test]
fn a_new_source_takes_over_after_two_seconds_of_silence() {
    let mut end = End::first(100);
    end.hear(stream(0..51, 0));
    for n in 0..400 {
        let packet = Rtp::block(n).by(9).numbered(n, n * 441).carrying(11, &[64; 882]);
        end.receive(at(1000 + 10 * n), media(OTHER), &packet.bytes());
    }
    let (switched, _, answer) =
        end.sent.iter().find(|(_, route, _)| *route == media(OTHER)).unwrap();
    assert!((at(2800)..at(2830)).contains(switched));
    assert_eq!((answer[1], answer.len()), (11, 12 + 882));
    let (audible, ..) = end.played.iter().find(|&&(_, label, _)| label == 64).unwrap();
    assert!((at(2880)..at(2910)).contains(audible), "{audible:?}");
    assert!(end.sent.iter().any(|(time, route, _)| *route == control(OTHER) && *time < at(3800)));
}

#[test]
fn of_two_waiting_callers_one_takes_over() {
    let mut end = End::first(100);
    end.hear(stream(0..10, 0));
    for n in 0..200 {
        for address in [OTHER, "192.0.2.4:5004"] {
            end.receive(at(200 + n * BLOCK), media(address), &Rtp::block(n).bytes());
        }
    }
    assert_eq!(end.sent_on(Port::Media).last().unwrap().1, media(OTHER));
}

#[test]
fn once_the_peers_rtcp_is_known_another_port_cannot_end_the_call() {
    let mut end = End::first(100);
    end.hear(stream(0..10, 0)).receive(at(200), control(SECOND), &report(1, "peer"));
    end.receive(at(210), control("192.0.2.2:6000"), &bye(1));
    end.run_until(at(2000));
    assert!(!end.call.is_over());
}

#[test]
fn one_packet_takes_nothing_over() {
    let mut end = End::first(100);
    end.hear(stream(0..10, 0)).receive(at(9000), media(OTHER), &Rtp::block(0).by(9).bytes());
    end.run_until(at(10_000));
    assert!(end.sent_on(Port::Media).all(|(_, route, _)| *route == media(SECOND)));
}

#[test]
fn second_prefers_the_host_it_dialled() {
    let mut end = End::new(config(calling(FIRST), 100));
    for n in 0..50 {
        end.receive(at(n * BLOCK), media(OTHER), &Rtp::block(n).carrying(100, &[1; 128]).bytes());
        end.receive(at(n * BLOCK), media(FIRST), &Rtp::block(n).by(0).bytes());
    }
    assert_eq!(end.heard()[..40], labels(0..40));
}

#[test]
fn first_follows_a_change_of_format() {
    let wide = (20..60)
        .map(|n| (120 + 10 * n, Rtp::block(n).numbered(n, n * 441).carrying(11, &[64; 882])));
    let mut end = End::first(100);
    end.hear(stream(0..20, 0).chain(wide)).hear_bye();
    assert_eq!(
        (end.trace(), end.heard()),
        ("+".repeat(60), [labels(0..20), vec![64; 40]].concat())
    );
    let last = *end.sent_packets().last().unwrap();
    assert_eq!((last.header.payload_type.0, last.payload.len()), (11, 882));
}

#[test]
fn its_own_packets_are_never_played() {
    let mut end = End::first(100);
    end.call.set_own_address(FIRST.parse().unwrap());
    end.hear(stream(0..10, 0));
    for step in 1..1000 {
        end.run_until(at(200 + 10 * step));
        for (_, route, datagram) in std::mem::take(&mut end.sent) {
            let back = if route.port == Port::Media { media(FIRST) } else { control(FIRST) };
            end.receive(end.now, back, &datagram);
        }
    }
    assert!(end.marks.matches('+').count() == 10 && !end.marks.contains('<'));
}

#[test]
fn a_peer_may_share_our_ssrc() {
    let mut end = End::first(100);
    end.call.set_own_address(FIRST.parse().unwrap());
    assert_eq!(
        end.hear(stream(0..9, 0).map(|(time, packet)| (time, packet.by(0)))).trace(),
        "+".repeat(9)
    );
}

proptest! {
    #[test]
    fn a_good_stream_is_heard_after_any_packets(
        reorder in any::<bool>(),
        packets in vec((0..40u64, prop_oneof![0..40u64, any::<u64>()], prop_oneof![0..9000u64, any::<u64>()],
                        prop_oneof![Just(100u8), Just(11), Just(42)], 0..600usize), 1..60),
    ) {
        let mut config = config(Role::First, 100);
        config.playout.reorder = reorder;
let mut end = End::new(config);
let mut millis = 0;
        for (wait, sequence, timestamp, payload_type, size) in packets {
            millis += wait;
            end.hear([(millis, Rtp::block(0).numbered(sequence, timestamp).carrying(payload_type, &vec![9; size]))]);
        }
        end.hear(stream(0..150, millis)).hear_bye();
        prop_assert!(end.heard().ends_with(&labels(63..150)), "{:?}", end.heard());
    }
}
