//! The optional parts of a call, the answer, and who is blamed.

use super::*;

fn blamed(grade: &Grade) -> Vec<(&str, Vec<End>)> {
    grade.broken().map(|finding| (finding.rule, finding.ends.iter().copied().collect())).collect()
}

fn parts(grade: &Grade, end: End) -> Vec<OptionalFeature> {
    grade.optional[&end].iter().copied().collect()
}

/// The L8 call, with each RTCP datagram changed, or dropped if that leaves it empty.
fn with_rtcp(change: fn(&mut Vec<u8>)) -> Capture {
    let mut call = call(Format::L8, 128);
    call.iter_mut().filter(|each| is_rtcp(&each.bytes)).for_each(|each| change(&mut each.bytes));
    call.retain(|each| !each.bytes.is_empty());
    capture("a.pcap", call)
}

#[test]
fn a_call_passes_without_any_optional_part_and_names_those_it_has() {
    use OptionalFeature::*;
    let without_block = |bytes: &mut Vec<u8>| {
        bytes.drain(28..52);
        bytes[..4].copy_from_slice(&[0x80, 200, 0, 6]);
    };
    for (capture, shown) in [
        (with_rtcp(|_| {}), &[Rtcp, Bye, ReportBlocks, NtpTime][..]),
        (with_rtcp(Vec::clear), &[]),
        (with_rtcp(|bytes| drop(bytes.drain(..72))), &[Bye]),
        (with_rtcp(|bytes| bytes.truncate(72)), &[Rtcp, ReportBlocks, NtpTime]),
        (with_rtcp(|bytes| bytes[8..16].fill(0)), &[Rtcp, Bye, ReportBlocks]),
        (with_rtcp(without_block), &[Rtcp, Bye, NtpTime]),
    ] {
        let free = grade(&capture, &[]);
        assert_eq!(blamed(&free), []);
        assert_eq!(End::BOTH.map(|end| parts(&free, end)), [shown; 2]);
        for part in [Rtcp, Bye] {
            assert_eq!(
                blamed(&grade(&capture, &[part])).is_empty(),
                shown.contains(&part),
                "{part} of {shown:?}"
            );
        }
    }
}

#[test]
fn a_required_bye_is_owed_by_the_end_that_hangs_up() {
    let mut call = call(Format::L8, 128);
    call.retain(|each| !is_rtcp(&each.bytes) && (is_seconds(each) || each.time.as_secs() < 8));
    assert_eq!(
        blamed(&grade(&capture("a.pcap", call), &[OptionalFeature::Bye])),
        [("BYE", vec![End::First])]
    );
}

#[test]
fn a_sender_that_pauses_in_silence_passes() {
    for (marks, first_block) in [(false, 0), (true, 0), (true, 30)] {
        let mut call = call(Format::L8, 128);
        call.retain(|each| !is_rtcp(&each.bytes));
        let mut sent = 0u16;
        call.retain_mut(|each| {
            let block = each.word(4) / 128;
            if !is_seconds(each) {
                return block >= first_block;
            }
            each.bytes[2..4].copy_from_slice(&sent.to_be_bytes());
            each.bytes[1] |= u8::from(marks && block % 100 == first_block) << 7;
            let talks = (first_block..first_block + 60).contains(&(block % 100));
            sent += u16::from(talks);
            talks
        });
        let grade = grade(&capture("a.pcap", call), &[]);
        assert_eq!(blamed(&grade), [], "{:#?}", grade.findings);
        assert_eq!(
            End::BOTH.map(|end| parts(&grade, end)),
            [vec![], vec![OptionalFeature::Pauses]]
        );
    }
}

#[test]
fn a_jump_of_the_timestamp_with_no_pause_is_still_wrong() {
    let jumped = spoiled(false, |each| {
        each.change_word(4, |ticks| if ticks > 100 * 512 { ticks + 44100 } else { ticks })
    });
    expect_broken(jumped, "timestamp step", "grows by 44612");
}

#[test]
fn a_call_without_an_answer_fails_where_the_file_would_show_one() {
    let mut call = call(Format::L8, 128);
    call.retain(is_seconds);
    assert_eq!(
        blamed(&grade(&capture("a.pcap", call.clone()), &[])),
        [("answer", vec![End::First])]
    );
    let rtpdump = capture("a.rtp", call);
    assert!(broken(&rtpdump).is_empty() && not_shown(&rtpdump).contains(&"answer".into()));
}

#[test]
fn each_broken_rule_names_who_broke_it() {
    use End::*;
    let wrong_step = |each: &mut Datagram| each.change_word(4, |ticks| ticks / 128 * 160);
    let other_ssrc = |each: &mut Datagram| each.bytes[11] ^= 1;
    let random_ssrc = |each: &mut Datagram| each.bytes[9] = 7 + each.bytes[11];
    for (rule, spoil) in [
        ("timestamp step", wrong_step as fn(&mut Datagram)),
        ("SSRC", other_ssrc),
        ("SSRC", random_ssrc),
    ] {
        for guilty in [&[First][..], &[Second], &[First, Second]] {
            let mut call = call(Format::L8, 128);
            call.retain(|each| !is_rtcp(&each.bytes));
            call.iter_mut()
                .filter(|each| guilty.contains(if is_seconds(each) { &Second } else { &First }))
                .for_each(spoil);
            assert_eq!(blamed(&grade(&capture("a.pcap", call), &[])), [(rule, guilty.to_vec())]);
        }
    }
}

fn text_capture(text: &str) -> Capture {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    Capture::open(file.path()).unwrap()
}

#[test]
fn rtpdumps_short_form_is_judged_by_what_it_has() {
    let short = |interval: f64, step: u32| {
        let line = |n: u32| format!("{:.6} {} {n}\n", 1.7e9 + f64::from(n) * interval, n * step);
        text_capture(&String::from_iter((0..300).map(line)))
    };
    for good in [short(0.016, 128), short(512.0 / 44100.0, 512)] {
        let held = findings(&good, |outcome| *outcome == Outcome::Holds);
        let rules: Vec<_> = held.iter().map(|finding| finding.split(':').next().unwrap()).collect();
        assert_eq!(
            rules,
            [
                "header byte order",
                "first numbers",
                "sequence step",
                "timestamp step",
                "pacing",
                "call length"
            ]
        );
    }
    assert_eq!(blamed(&grade(&short(0.016, 160), &[])), [("timestamp step", vec![End::Second])]);
    assert_eq!(blamed(&grade(&short(0.02, 128), &[])), [("pacing", vec![End::Second])]);
}

#[test]
fn rtpdumps_rtcp_form_is_judged_without_any_rtp() {
    let report = |tool: &str| {
        text_capture(&format!(
            "1700000000.5 RTCP len=48 from=192.0.2.2:5005\n (SR ssrc=0x1 p=0 count=0 len=6\n  ntp=3908988800.1 ts=4000 psent=31 \
             osent=3968\n )\n (SDES p=0 count=1 len=4\n  (src=0x1 CNAME=\"a@b\" {tool}=\"t\" )\n )\n"
        ))
    };
    assert_eq!(
        parts(&grade(&report("TOOL"), &[]), End::Second),
        [OptionalFeature::Rtcp, OptionalFeature::NtpTime]
    );
    assert_eq!(broken(&report("TOOL")), [""; 0]);
    assert_eq!(broken(&report("NOTE")), ["RTCP composition: SDES has no TOOL for its sender"]);
}

#[track_caller]
fn why_not_shown<'a>(grade: &'a Grade, rule: &str) -> &'a str {
    let finding = grade.findings.iter().find(|finding| finding.rule == rule).unwrap();
    assert_eq!(finding.outcome, Outcome::NotShown, "{finding:?}");
    &finding.detail
}

#[test]
fn required_rtcp_is_not_shown_by_a_file_that_cannot_hold_it() {
    let lines = (0..300).map(|n| format!("{:.3} {} {n}\n", f64::from(n) * 0.016, n * 128));
    let short = text_capture(&String::from_iter(lines));

    // This is raw IP in pcap, with a snap length of 48 bytes.
    let mut pcap = [0xa1b2_c3d4, 0x2_0004, 0, 0, 48, 101].map(u32::to_be_bytes).concat();
    let mut call = call(Format::L8, 128);
    call.sort_by_key(|each| each.time);
    for each in call {
        let hosts = if is_seconds(&each) { [2, 1] } else { [1, 2] };
        let mut frame = Vec::new();
        etherparse::PacketBuilder::ipv4([192, 0, 2, hosts[0]], [192, 0, 2, hosts[1]], 64)
            .udp(each.from.port(), each.to.port())
            .write(&mut frame, &each.bytes)
            .unwrap();
        let header =
            [each.time.as_secs() as u32, each.time.subsec_micros(), 48, frame.len() as u32];
        pcap.extend(header.map(u32::to_be_bytes).concat());
        pcap.extend(&frame[..48]);
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, pcap).unwrap();

    for (capture, why) in [
        (short, "`rtpdump -F short` does not record RTCP"),
        (Capture::open(file.path()).unwrap(), "RTCP was captured only in part"),
    ] {
        let grade = grade(&capture, &[OptionalFeature::Rtcp, OptionalFeature::Bye]);
        assert_eq!(blamed(&grade), []);
        assert_eq!(["RTCP composition", "BYE"].map(|rule| why_not_shown(&grade, rule)), [why; 2]);
    }
}

#[test]
fn the_reason_why_a_rule_is_not_shown_is_true() {
    let only_bye = with_rtcp(|bytes| drop(bytes.drain(..72)));
    let only_last = with_rtcp(|bytes| bytes.truncate(if bytes.len() > 72 { 80 } else { 0 }));
    let swapped = with_rtcp(|bytes| bytes[2..4].reverse());
    let short = text_capture("1.000 0 0\n1.016 128 1\n");
    let no_reports = "the file has a BYE but no sender reports, which are optional";
    for (capture, rule, why) in [
        (&only_bye, "RTCP composition", no_reports),
        (&only_bye, "RTCP timing", no_reports),
        (&with_rtcp(Vec::clear), "RTCP timing", "the file has no RTCP, which is optional"),
        (&only_last, "RTCP timing", "the file has too few reports before the BYE"),
        (&swapped, "BYE", "the file has RTCP that cannot be read"),
        (&short, "SSRC", "`rtpdump -F short` does not record the SSRC"),
    ] {
        assert_eq!(why_not_shown(&grade(capture, &[]), rule), why);
    }

    let mut call = call(Format::L8, 128);
    call.retain(|each| is_seconds(each) || !is_rtcp(&each.bytes));
    let capture = capture("a.pcap", call);
    let first = check(&capture, &survey(&capture), Scope::Ssrc(Ssrc(0)), &Rubric::default())
        .unwrap()
        .unwrap();
    assert_eq!(why_not_shown(&first, "answer"), "only the chosen stream is judged");
    assert_eq!(
        why_not_shown(&first, "BYE"),
        "the sender that is judged has no BYE, which is optional"
    );
}
