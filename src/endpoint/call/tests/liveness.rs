//! A peer that falls silent, and one call after another.

use super::*;

fn watching(role: Role, stays: bool) -> End {
    let mut end = End::first(100);
    end.call = Call::new(Config { stays, ..config(role, 100) }, Time::ZERO)
        .watching_peer(Time::ZERO, false);
    end.turn();
    end
}

fn notices(end: &End) -> Vec<&Notice> {
    end.events
        .iter()
        .filter_map(|event| if let Event::Notice(it) = event { Some(it) } else { None })
        .collect()
}

fn byes(end: &End) -> usize {
    let is_bye = |packet| matches!(packet, rtcp::Packet::Bye(_));
    end.sent_on(Port::Control)
        .filter(|(.., sent)| Compound::parse(sent).unwrap().packets().any(is_bye))
        .count()
}

fn restart(end: &mut End) {
    end.host.driver.restart(end.now, &mut end.call);
    end.host.microphone = None;
    end.host.speaker = Default::default();
    end.sent.clear();
}

#[test]
fn a_silent_peer_is_named_once_and_the_call_goes_on() {
    let mut first = watching(Role::First, false);
    first.hear(stream(0..10, 0)).run_until(at(10_100));
    assert_eq!(notices(&first), [] as [&Notice; 0]);
    first.run_until(at(600_000));
    let silent = Notice::PeerSilent(SECOND.parse().unwrap(), Duration::from_secs(10));
    assert_eq!((notices(&first), first.call.is_over()), (vec![&silent], false));
    first.hear(stream(37_500..37_510, 0));
    assert_eq!(notices(&first), [&silent, &Notice::PeerBack]);
}

#[test]
fn with_stay_30_seconds_of_nothing_at_all_end_the_call() {
    let mut first = watching(Role::First, true);
    first.run_until(at(3_600_000));
    assert_eq!(first.deadline(), None);
    first.hear(stream(0..10, 3_600_000));
    // Reports alone keep a call open.
    for seconds in (3610..=3700).step_by(10) {
        first.receive(at(1000 * seconds), control(SECOND), &report(1, "peer"));
    }
    first.run_until(at(3_730_000));
    assert!(!first.call.is_over());
    first.run_until(at(3_730_001));
    let why = "192.0.2.2:5004 has gone silent: nothing has come from it for 30 s";
    assert_eq!((first.failure.as_deref(), byes(&first), notices(&first).len()), (Some(why), 1, 0));
}

#[test]
fn our_own_stall_is_no_silence_of_the_peers() {
    let mut first = watching(Role::First, true);
    first.hear(stream(0..10, 0));
    first.now = at(100_000);
    first.turn();
    first.run_until(at(129_000));
    assert!(!first.call.is_over());
    first.run_until(at(131_000));
    assert!(first.call.is_over());
}

#[test]
fn with_stay_an_unanswered_call_fails_with_no_bye_even_if_its_input_has_ended() {
    for hangs_up in [false, true] {
        let mut second = watching(calling(FIRST), true);
        second.run_until(at(4999));
        assert!(!second.call.is_over());
        if hangs_up {
            second.call.hang_up(second.now);
        }
        second.run_until(at(5100));
        assert_eq!(
            (second.failure.as_deref(), byes(&second)),
            (Some("no answer from 192.0.2.1:5004"), 0)
        );
    }
}

#[test]
fn the_next_call_begins_as_the_first_did_and_stragglers_open_none() {
    let mut first = watching(Role::First, true);
    first.hear(stream(0..20, 0));
    first.call.hang_up(first.now);
    first.run_until(at(20 * BLOCK));
    restart(&mut first);
    first.hear(stream(20..30, 0));
    assert!(first.sent.is_empty() && first.deadline().is_none());

    first.played.clear();
    first.hear(stream(0..20, 500)).hear_bye();
    assert_eq!(first.heard(), labels(0..20));
    let Header { sequence, timestamp, .. } = first.sent_packets()[0].header;
    assert_eq!(
        (sequence, timestamp, first.call.ending()),
        (Sequence(0), Timestamp(0), Some(&Ending::PeerLeft))
    );
}

#[test]
fn a_call_whose_bye_is_read_with_its_first_packets_is_played_and_ends() {
    let mut first = End::first(100);
    let [one, two] = [0, 1].map(|n| Rtp::block(n).bytes());
    first.turn_with(&[(media(SECOND), &one), (media(SECOND), &two), (control(SECOND), &bye(1))]);
    first.run_until(at(1000));
    assert_eq!((first.heard(), first.call.is_over()), (labels(0..2), true));
}

#[test]
fn a_peer_who_calls_again_while_its_last_call_plays_out_is_answered() {
    let mut first = watching(Role::First, true);
    first.hear(stream(0..20, 0));
    first.receive(first.now, control(SECOND), &bye(1));
    first.hear(stream(0..10, 20 * BLOCK));
    assert_eq!((first.heard(), first.call.is_over()), (labels(0..20), true));
    restart(&mut first);
    first.played.clear();
    first.hear(stream(10..30, 20 * BLOCK)).hear_bye();
    assert_eq!(first.heard(), labels(10..30));
}
