//! Pairing streams into calls, and the diagnosis of each.

use super::streams::{datagram, rtp};
use super::*;
use crate::app::inspect::Call as FoundCall;
use crate::wire::srtp::{Context, MasterKey, Suite};

pub(super) const ANA: &str = "192.0.2.1:20000";
pub(super) const BOB: &str = "192.0.2.2:30000";
const BLOCKS: u32 = 1000;

fn above(address: &str) -> String {
    let (host, port) = address.split_once(':').unwrap();
    format!("{host}:{}", port.parse::<u16>().unwrap() + 1)
}

/// 20 s of PCMU. `change` gives each block's time of arrival, or `None` if it is lost.
pub(super) fn voice(
    from: &str,
    to: &str,
    ssrc: u32,
    mut change: impl FnMut(u32) -> Option<u32>,
) -> Call {
    let packet = |n| {
        Some(datagram(
            change(n)?.into(),
            from,
            to,
            rtp(0, ssrc, n, 160 * n, &[0x30, 0xb0].repeat(80)),
        ))
    };
    (0..BLOCKS).filter_map(packet).collect()
}

pub(super) fn punctual(n: u32) -> Option<u32> {
    Some(20 * n)
}

/// Sender reports every 4 s, on a stream of the other end with this loss and jitter. `hop` is the
/// round trip from the capture point to the reporter.
pub(super) fn reports(
    from: &str,
    to: &str,
    ssrc: u32,
    loss: f64,
    jitter_millis: u32,
    hop: u32,
) -> Call {
    let report = |n: u32| {
        let packets = 200 * n;
        let ntp_time = |n: u32| NtpTime::from_unix(DATE + Duration::from_secs(4) * n);
        let sender =
            SenderInfo { ntp_time: ntp_time(n), timestamp: Timestamp(0), packets, octets: 0 };
        let block = ReportBlock {
            ssrc: Ssrc(3 - ssrc),
            fraction_lost: (256.0 * loss) as u8,
            cumulative_lost: (loss * f64::from(packets)) as i32,
            highest_sequence: packets,
            jitter: 8 * jitter_millis,
            last_report: ntp_time(n - 1).compact(),
            delay_since_last_report: (4000 - hop) * 65_536 / 1000,
        };
        let mut bytes = Vec::new();
        rtcp::write_report(&mut bytes, Ssrc(ssrc), Some(&sender), &[block]);
        datagram((4000 * n).into(), &above(from), &above(to), bytes)
    };
    (1..=5).map(report).collect()
}

pub(super) fn diagnoses(call: Call) -> Vec<String> {
    let survey = survey(&capture("a.pcap", call));
    let named = |call: &FoundCall<'_>| call.diagnosis().replace(ANA, "ana").replace(BOB, "bob");
    FoundCall::all(&survey).iter().map(named).collect()
}

/// A call in which bob's direction is clean, and he reports this of ana's.
pub(super) fn with_ana(ana: Call, loss: f64, jitter_millis: u32) -> Call {
    let control = [reports(ANA, BOB, 1, 0.0, 0, 10), reports(BOB, ANA, 2, loss, jitter_millis, 30)];
    [ana, voice(BOB, ANA, 2, punctual), control.concat()].concat()
}

#[test]
fn each_fault_is_named_with_its_direction_and_its_place() {
    let ana = |change: fn(u32) -> Option<u32>| voice(ANA, BOB, 1, change);
    let lossy = || ana(|n| (n % 10 != 5).then_some(20 * n));
    let with = |change: fn(usize, &mut Datagram)| {
        let mut call = ana(punctual);
        call.iter_mut().enumerate().for_each(|(n, each)| change(n, each));
        call
    };
    let mut random = fastrand::Rng::with_seed(1);
    let skipping = with(|n, each| each.change_word(4, |stamp| stamp + 2400 * (n as u32 / 300)));
    let skipping = skipping.into_iter().zip(0..).map(|(each, n)| Datagram {
        time: each.time + Duration::from_millis(n / 300 * 300),
        ..each
    });
    for (call, loss, jitter, words) in [
        (
            ana(punctual),
            0.18,
            60,
            "lost 18% of its packets and had 60 ms of jitter after the capture point",
        ),
        (lossy(), 0.1, 0, "lost 10% of its packets before the capture point"),
        (
            lossy(),
            0.28,
            0,
            "lost 10% of its packets before the capture point, and lost 20% of its packets after the capture point",
        ),
        (
            lossy(),
            0.0,
            0,
            "lacks 10% of its packets in the capture, but its receiver reports far fewer lost, so the capture may have missed them",
        ),
        (
            ana(|n| Some(20 * if n % 300 > 286 { n.next_multiple_of(300) } else { n })),
            0.0,
            5,
            "stalled 3 times for up to 260 ms before the capture point",
        ),
        (
            voice(ANA, BOB, 1, |n| Some(20 * n + random.u32(..70))),
            0.0,
            25,
            "ms of jitter before the capture point",
        ),
        (skipping.collect(), 0.0, 0, "had 900 ms left out at the sender"),
        (with(|_, each| each.bytes[12..].fill(0xff)), 0.0, 0, "was only silence at the sender"),
        (
            with(|n, each| each.bytes[12..12 + n % 2 * 9].fill(0x80)),
            0.0,
            0,
            "was clipped 50% of the time at the sender",
        ),
        (
            with(|_, each| each.time = each.time.div_f64(1.002)),
            0.0,
            0,
            "ppm too fast at the sender",
        ),
        (
            ana(|n| (n < 300).then_some(20 * n)),
            0.0,
            0,
            "stopped 14.0 s early before the capture point",
        ),
    ] {
        let [found] = &diagnoses(with_ana(call, loss, jitter))[..] else { panic!("{words}") };
        let fault = found.strip_prefix("The sound from ana to bob ");
        let fault = fault.and_then(|it| it.strip_suffix("; the other direction was fine."));
        assert!(
            fault.is_some_and(|it| it.ends_with(words) && it.len() < words.len() + 20),
            "{found}"
        );
    }
}

#[test]
fn a_clean_call_is_called_clean_only_as_far_as_the_capture_shows() {
    let call = with_ana(voice(ANA, BOB, 1, punctual), 0.0, 2);
    let survey = survey(&capture("a.pcap", call.clone()));
    let found = &FoundCall::all(&survey)[0];
    assert_eq!(found.diagnosis(), "Nothing was wrong with the sound.");
    assert_eq!(found.round_trip().unwrap().as_millis(), 40);
    assert!(found.estimated_mos(&found.directions[0]).unwrap() > 4.35);

    let media = call.into_iter().filter(|each| !is_rtcp(&each.bytes)).collect();
    assert!(
        diagnoses(media)[0]
            .contains("cannot tell how it arrived, since it has no reports from bob or ana")
    );
}

#[test]
fn reported_trouble_lowers_the_estimate_and_an_extended_report_counts_too() {
    let mut call = with_ana(voice(ANA, BOB, 1, punctual), 0.18, 60);
    let mut xr =
        [[0x80, 207, 0, 10], 1u32.to_be_bytes(), [7, 0, 0, 8], 2u32.to_be_bytes()].concat();
    xr.extend([0, 32, 0, 0, 0, 0, 0, 0, 0, 45]);
    xr.resize(44, 0);
    xr[8 + 26] = 33;
    call.push(datagram(19_000, &above(ANA), &above(BOB), xr));
    let survey = survey(&capture("a.pcap", call));
    let found = &FoundCall::all(&survey)[0];
    assert!(found.estimated_mos(&found.directions[0]).unwrap() < 2.3);
    assert!(
        found.diagnosis().ends_with("had 12% of its packets discarded as late at the receiver.")
    );
    let extended = found.directions[1].reported.as_ref().unwrap().extended.unwrap();
    assert_eq!((extended.mos, extended.round_trip), (Some(3.3), Some(Duration::from_millis(45))));
}

pub(super) fn sip(
    millis: u64,
    call_id: u32,
    is_from_ana: bool,
    first_line: &str,
    method: &str,
    sdp: &str,
) -> Datagram {
    let [from, to] = if is_from_ana {
        ["192.0.2.1:5060", "192.0.2.2:5060"]
    } else {
        ["192.0.2.2:5060", "192.0.2.1:5060"]
    };
    let message = format!(
        "{first_line}\r\nv: SIP/2.0/UDP 192.0.2.1;branch=z9hG4bK{millis}\r\nf: \"Ana\" <sip:ana@a.example;user=phone>;tag=1\r\nt: sip:bob@b.example\r\n\
         i: {call_id}\r\nCSeq: 1 {method}\r\nl: {}\r\n\r\n{sdp}",
        sdp.len()
    );
    datagram(millis, from, to, message)
}

/// An answered call. Each SDP ends in its line of `media`.
pub(super) fn dialog(media: [&str; 2]) -> Call {
    let sdp = |address: &str, media| {
        let (host, port) = address.split_once(':').unwrap();
        format!("v=0\r\nc=IN IP4 {host}\r\nm=audio {port} {media}\r\n")
    };
    vec![
        sip(0, 1, true, "INVITE sip:bob@b.example SIP/2.0", "INVITE", &sdp(ANA, media[0])),
        sip(0, 1, false, "SIP/2.0 200 OK", "INVITE", &sdp(BOB, media[1])),
    ]
}

#[test]
fn sip_gives_the_parties_and_the_outcome() {
    let attempt = |call_id, responses: &[&str]| {
        let responses = responses
            .iter()
            .map(|it| sip(9, call_id, false, &format!("SIP/2.0 {it}"), "INVITE", ""));
        let invite = sip(5, call_id, true, "INVITE sip:bob@b.example SIP/2.0", "INVITE", "");
        [invite].into_iter().chain(responses).collect::<Call>()
    };
    let call = [
        dialog(["RTP/AVP 0"; 2]),
        voice(BOB, ANA, 2, punctual),
        attempt(2, &["407 Who", "180 Ringing", "486 Busy Here"]),
        attempt(3, &["180 Ringing", "487 Request Terminated"]),
        attempt(4, &[]),
    ];
    assert_eq!(
        diagnoses(call.concat()),
        [
            "The sound from sip:ana@a.example at 192.0.2.1 to sip:bob@b.example at 192.0.2.2 is missing, and the capture cannot tell whether it was ever sent.",
            "The call failed with 486 Busy Here.",
            "The caller gave up before an answer.",
            "The call got no response."
        ]
    );
    let sent_in_vain = [call[0].clone(), call[1].clone(), reports(ANA, BOB, 1, 0.0, 0, 1)].concat();
    assert!(diagnoses(sent_in_vain)[0].ends_with("was all lost before the capture point."));
}

#[test]
fn streams_pair_by_address_and_one_source_goes_on_under_a_new_ssrc() {
    let part = |from, to, ssrc, blocks: std::ops::Range<u32>| {
        voice(from, to, ssrc, |n| blocks.contains(&n).then_some(20 * n))
    };
    let call = [
        part(ANA, BOB, 1, 0..400),
        part(BOB, ANA, 2, 1..1000),
        part("192.0.2.1:20002", "192.0.2.2:30002", 1, 2..1000),
        part("192.0.2.2:40000", "192.0.2.1:20002", 2, 3..1000),
        part("192.0.2.3:5004", "226.0.0.100:5004", 1, 4..1000),
        part("192.0.2.4:5004", "192.0.2.3:5004", 0, 5..1000),
        part("192.0.2.5:5004", "192.0.2.4:5004", 0, 6..1000),
        part(ANA, BOB, 7, 400..1000),
    ];
    let survey = survey(&capture("a.pcap", call.concat()));
    let numbers = |call: &FoundCall<'_>| {
        Vec::from_iter(
            call.directions.iter().map(|it| Vec::from_iter(it.streams.iter().map(|it| it.0))),
        )
    };
    assert_eq!(
        format!("{:?}", Vec::from_iter(FoundCall::all(&survey).iter().map(numbers))),
        "[[[1, 8], [2]], [[3], [4]], [[5], [6]], [[7]]]"
    );
}

#[test]
fn srtp_and_its_reports_are_opened_with_the_keys_in_the_sdp_even_if_those_come_late() {
    let keys = [1, 2].map(|byte| {
        MasterKey::new(Suite::ALL[0], &vec![byte; Suite::ALL[0].master_size()]).unwrap()
    });
    let mut contexts = keys.each_ref().map(|key| Context::with_key(key).unwrap());
    let mut call = with_ana(voice(ANA, BOB, 1, punctual), 0.18, 0);
    for each in &mut call {
        contexts[usize::from(each.from.port() >= 30_000)].protect(&mut each.bytes).unwrap();
    }
    let [ana, bob] = keys
        .map(|key| format!("RTP/SAVP 0\r\na=crypto:{}", crate::wire::sdp::Crypto { tag: 1, key }));
    let mut signalling = dialog([&ana, &bob]);
    signalling[1].time = Duration::from_secs(9);
    let survey = survey(&capture("a.pcap", [signalling, call].concat()));
    for stream in survey.streams() {
        assert_eq!(
            (stream.refusal(), stream.undecrypted, stream.levels.heard),
            (None, 0, BLOCKS.into())
        );
    }
    assert!(FoundCall::all(&survey)[0].diagnosis().contains("lost 18% of its packets after"));
}

#[test]
fn twelve_thousand_streams_at_once_are_all_found_whole() {
    let packet = |n: u32| {
        datagram(
            (n / 12_000 * 20).into(),
            ANA,
            BOB,
            rtp(0, n % 12_000, n / 12_000, n / 12_000 * 8, &[0; 8]),
        )
    };
    let survey = survey(&capture("a.pcap", (0..36_000).map(packet).collect()));
    let whole = survey.streams().into_iter().filter(|stream| stream.numbering.packets() == 3);
    assert_eq!(whole.count(), 12_000);
}
