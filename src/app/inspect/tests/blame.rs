//! Calls that look better or worse than they were, or look like somebody else's fault.

use std::ops::Range;

use super::calls::{ANA, BOB, diagnoses, dialog, punctual, reports, sip, voice, with_ana};
use super::*;
use crate::app::inspect::Call as FoundCall;

const INVITE: &str = "INVITE sip:bob@b.example SIP/2.0";
const FINE: &str = "Nothing was wrong";

fn part(from: &str, to: &str, ssrc: u32, blocks: Range<u32>) -> Call {
    voice(from, to, ssrc, |n| blocks.contains(&n).then_some(20 * n))
}

fn answered(parts: &[Call]) -> Call {
    [dialog(["RTP/AVP 0"; 2]), parts.concat()].concat()
}

fn request(millis: u64, method: &str, sdp: &str) -> Call {
    vec![sip(millis, 1, true, &format!("{method} sip:bob@b.example SIP/2.0"), method, sdp)]
}

fn rewritten(message: Datagram, old: &str, new: &str) -> Datagram {
    let bytes = String::from_utf8_lossy(&message.bytes).replace(old, new).into();
    Datagram { bytes, ..message }
}

/// Ana's voice, with a change to each packet.
fn ana(change: impl Fn(u32, &mut Datagram)) -> Call {
    let mut call = voice(ANA, BOB, 1, punctual);
    call.iter_mut().zip(0..).for_each(|(each, n)| change(n, each));
    call
}

/// Expects one call with these words in its sentence. Returns its worst MOS.
#[track_caller]
fn expect(call: Call, words: &str) -> f64 {
    let survey = survey(&capture("a.pcap", call));
    let [call] = &FoundCall::all(&survey)[..] else { panic!("not one call") };
    assert!(call.diagnosis().contains(words), "{words}? {}", call.diagnosis());
    call.directions.iter().filter_map(|it| call.estimated_mos(it)).fold(5.0, f64::min)
}

#[test]
fn sound_is_due_from_the_answer_to_the_bye() {
    let bob = || voice(BOB, ANA, 2, punctual);
    let both_stop =
        [part(ANA, BOB, 1, 0..250), part(BOB, ANA, 2, 0..250), request(40_000, "BYE", "")];
    let late = [part(ANA, BOB, 1, 750..1000), bob()];
    let restarted = [part(ANA, BOB, 1, 0..250), part(ANA, BOB, 7, 750..1000), bob()];
    for (parts, words, change) in [
        (&both_stop[..], "stopped 35.0 s early", 5000),
        (&late, "is missing for 15.0 s after the answer", 15_000),
        (&restarted, "had 10.0 s left out at the sender", 5000),
    ] {
        assert!(expect(answered(parts), words) < 2.0);
        expect([answered(parts), request(change, "INVITE", "")].concat(), FINE);
    }
    expect(answered(&[part(ANA, BOB, 1, 0..500), bob(), request(10_000, "BYE", "")]), FINE);
}

#[test]
fn reports_whose_highest_number_stands_still_show_a_cut() {
    let mut frozen = reports(BOB, ANA, 2, 0.0, 0, 30);
    frozen.iter_mut().for_each(|each| each.change_word(36, |highest| highest.min(400)));
    let call = [ana(|_, _| ()), voice(BOB, ANA, 2, punctual), frozen];
    assert!(expect(call.concat(), "was cut off after the capture point") < 2.0);
}

#[test]
fn numbers_that_another_ssrc_or_a_hold_has_used_are_no_loss() {
    let bob = || voice(BOB, ANA, 2, punctual);
    for turn in [25, 200, 400] {
        let flipping = ana(|n, each| each.change_word(8, |_| 5 + n / turn % 2));
        assert!(expect([flipping, bob()].concat(), FINE) > 4.3, "{turn}");
    }
    let with_hold_at = |millis| {
        let hold = "v=0\r\nc=IN IP4 192.0.2.1\r\nm=audio 20000 RTP/AVP 0\r\na=inactive\r\n";
        let ana = [part(ANA, BOB, 1, 0..300), part(ANA, BOB, 1, 700..1000)].concat();
        answered(&[ana, bob(), request(millis, "INVITE", hold)])
    };
    assert!(expect(with_hold_at(6000), FINE) > 4.3);
    expect(with_hold_at(19_000), "lost 40% of its packets");
}

#[test]
fn the_senders_timestamps_and_pacing_are_not_the_networks_fault() {
    let stamped = |stamp: fn(u32) -> u32| ana(|n, each| each.change_word(4, |_| stamp(n)));
    for jump in [3200, 480_000, 10_000_000, 123_456_789u32.wrapping_neg()] {
        let jumping = ana(|n, each| each.change_word(4, |it| it.wrapping_add(n / 500 * jump)));
        assert!(expect(with_ana(jumping, 0.0, 0), FINE) > 4.3);
    }
    expect(stamped(|n| n / 2 * 320), "30000 had 50% of its timestamps repeated at the sender.");
    expect(stamped(|_| 7), "30000 had 100% of its timestamps repeated at the sender.");
    expect(stamped(|n| 320 * n), "too fast at the sender.");
    for burst in [3, 7] {
        let bursts = voice(ANA, BOB, 1, |n| Some(20 * n.next_multiple_of(burst)));
        expect(bursts, "30000 came in regular bursts, which its sender may have made.");
    }
    expect(voice(ANA, BOB, 1, |n| Some(20 * n + n / 30 * 200)), FINE);
}

#[test]
fn duplicates_do_not_hide_loss() {
    let lossy = voice(ANA, BOB, 1, |n| (n % 10 != 5).then_some(20 * n));
    let call = with_ana([&lossy[..], &lossy[..200]].concat(), 0.0, 0);
    expect(call, "lost 10% of its packets before the capture point");
}

#[test]
fn only_the_newest_attempt_to_set_a_call_up_gives_its_outcome() {
    let invite = |millis| sip(millis, 1, true, INVITE, "INVITE", "");
    let response =
        |millis, status: &str| sip(millis, 1, false, &format!("SIP/2.0 {status}"), "INVITE", "");
    let retry = rewritten(invite(2), "CSeq: 1", "CSeq: 2");
    let challenged = vec![invite(0), response(1, "407 Who"), retry, response(3, "407 Who")];
    assert_eq!(diagnoses(challenged), ["The call got no response."]);

    for status in ["491 Request Pending", "200 OK"] {
        let again = rewritten(invite(0), "t: sip:bob@b.example", "t: <sip:bob@b.example>;tag=2");
        let survey = survey(&capture("a.pcap", vec![again, response(1, status)]));
        assert_eq!(survey.dialogs()[0].outcome, SipOutcome::InProgress);
    }
}

#[test]
fn loss_between_a_relays_two_legs_is_the_relays() {
    const NEAR: &str = "192.0.2.9:40000";
    const FAR: &str = "192.0.2.9:40002";
    let lossy = |n| (n % 10 != 5).then_some(20 * n + 1);
    let call = |inbound| {
        answered(&[
            inbound,
            voice(FAR, BOB, 1, lossy),
            voice(BOB, FAR, 2, punctual),
            voice(NEAR, ANA, 2, punctual),
        ])
    };
    expect(call(voice(ANA, NEAR, 1, punctual)), "30000 lost 10% of its packets at the relay");
    expect(call(voice(ANA, NEAR, 1, lossy)), "30000 lost 10% of its packets before the capture");
}
