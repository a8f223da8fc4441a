//! Tests with a correct call, and with each mistake that can be made in it.

use std::net::SocketAddr;
use std::time::Duration;

mod blame;
mod calls;
mod export;
mod optional;
mod sound;
mod streams;

use super::check::Rubric;
use super::stream::RtpStream;
use super::*;
use crate::base::time::{Time, duration_of};
use crate::base::trace::Mark;
use crate::endpoint::Role;
use crate::io::capture::{Capture, Dump};
use crate::io::writer::{Existing, Urgency, Writers};
use crate::media::codec::{Encoder, Quality};
use crate::media::dsp::Tone;
use crate::media::frames::{Frames, Sound};
use crate::wire::payload::Format;
use crate::wire::rtcp::{self, Item, NtpTime, ReportBlock, SenderInfo};
use crate::wire::rtp::{Header, Sequence, Ssrc, Timestamp, is_rtcp};

const DATE: Duration = Duration::from_secs(1_700_000_000);

#[derive(Clone)]
struct Datagram {
    time: Duration,
    from: SocketAddr,
    to: SocketAddr,
    bytes: Vec<u8>,
}

impl Datagram {
    fn word(&self, at: usize) -> u32 {
        u32::from_be_bytes(self.bytes[at..at + 4].try_into().unwrap())
    }

    fn change_word(&mut self, at: usize, change: impl Fn(u32) -> u32) {
        let word = change(self.word(at));
        self.bytes[at..at + 4].copy_from_slice(&word.to_be_bytes());
    }
}

type Call = Vec<Datagram>;

/// Twelve seconds in both directions. second is 192.0.2.2.
fn call(format: Format, frames: usize) -> Call {
    let block = duration_of(frames as u64, format.rate);
    let mut call = Call::new();
    let count = (12.0 / block.as_secs_f64()) as u32;
    for (ssrc, hosts) in [(1, [2, 1]), (0, [1, 2])] {
        let mut add = |time, port, bytes| {
            let [from, to] = hosts.map(|host| SocketAddr::from(([192, 0, 2, host], port)));
            call.push(Datagram { time, from, to, bytes });
        };
        let mut tone = Tone::new(440.0, format.rate);
        let mut encoder = Encoder::new(format, Quality::default());
        for n in 0..count {
            let time = block * (n + 2 - ssrc);
            let mut bytes = Vec::new();
            let sequence = Sequence(n as u16);
            let timestamp = Timestamp(n * frames as u32);
            Header {
                marker: false,
                payload_type: format.payload_type,
                sequence,
                timestamp,
                ssrc: Ssrc(ssrc),
            }
            .write(&mut bytes);
            encoder.encode(
                Frames::mono(format.rate, &Vec::from_iter(tone.by_ref().take(frames))),
                &mut bytes,
            );
            let octets = (n + 1) * (bytes.len() as u32 - 12);
            add(time, 5004, bytes);
            if n % (count * 5 / 12) == count / 24 || n == count - 1 {
                let sender = SenderInfo {
                    ntp_time: NtpTime::from_unix(DATE + time),
                    timestamp,
                    packets: n + 1,
                    octets,
                };
                let on_peer = ReportBlock {
                    ssrc: Ssrc(1 - ssrc),
                    fraction_lost: 0,
                    cumulative_lost: 0,
                    highest_sequence: n,
                    jitter: 0,
                    last_report: 0,
                    delay_since_last_report: 0,
                };
                let mut bytes = Vec::new();
                rtcp::write_report(&mut bytes, Ssrc(ssrc), Some(&sender), &[on_peer]);
                rtcp::write_description(
                    &mut bytes,
                    Ssrc(ssrc),
                    &[(Item::Cname, "a@b".into()), (Item::Tool, "t".into())],
                );
                if n == count - 1 {
                    rtcp::write_bye(&mut bytes, Ssrc(ssrc));
                }
                add(time, 5005, bytes);
            }
        }
    }
    call
}

fn capture(name: &str, mut call: Call) -> Capture {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(name);
    let mut files = Writers::new(Existing::Replace, Urgency::Patient);
    let mut dump = Dump::create(&path, DATE, call[0].to, &mut files).unwrap();
    call.sort_by_key(|datagram| datagram.time);
    call.iter()
        .for_each(|each| dump.write(Time::ZERO + each.time, each.from, each.to, &each.bytes));
    assert!(files.close().is_empty());
    Capture::open(&path).unwrap()
}

fn grade(capture: &Capture, required: &[OptionalFeature]) -> Grade {
    grade_by(capture, &Rubric { required: required.into(), ..Rubric::default() })
}

fn grade_by(capture: &Capture, rubric: &Rubric) -> Grade {
    check(capture, &survey(capture), Scope::All, rubric).unwrap().unwrap()
}

/// The findings that have this outcome, as "rule: detail".
fn findings(capture: &Capture, wanted: fn(&Outcome) -> bool) -> Vec<String> {
    let findings = grade(capture, &[]).findings;
    findings
        .iter()
        .filter(|each| wanted(&each.outcome))
        .map(|each| format!("{}: {}", each.rule, each.detail))
        .collect()
}

fn broken(capture: &Capture) -> Vec<String> {
    findings(capture, |outcome| matches!(outcome, Outcome::Broken(_)))
}

fn not_shown(capture: &Capture) -> Vec<String> {
    let findings = findings(capture, |outcome| *outcome == Outcome::NotShown);
    findings.iter().map(|finding| finding.split(':').next().unwrap().into()).collect()
}

fn is_seconds(datagram: &Datagram) -> bool {
    datagram.from.ip() == std::net::IpAddr::from([192, 0, 2, 2])
}

/// The L16 call, with a change to each of second's RTP or RTCP datagrams.
fn spoiled(rtcp: bool, change: impl FnMut(&mut Datagram)) -> Call {
    let mut call = call(Format::L16, 512);
    call.iter_mut()
        .filter(|each| is_seconds(each) && is_rtcp(&each.bytes) == rtcp)
        .for_each(change);
    call
}

/// Updates first's report blocks to match what second has sent.
fn with_true_blocks(mut call: Call) -> Call {
    call.sort_by_key(|each| each.time);
    let mut highest = 0;
    for each in &mut call {
        match (is_seconds(each), is_rtcp(&each.bytes)) {
            (true, false) => highest = each.word(0) & 0xffff,
            (false, true) => each.change_word(36, |_| highest),
            _ => {}
        }
    }
    call
}

#[track_caller]
fn expect_broken(call: Call, rule: &str, cause: &str) {
    let broken = broken(&capture("call.pcap", call));
    assert!(
        broken.len() == 1 && broken[0].starts_with(rule) && broken[0].contains(cause),
        "{broken:#?}"
    );
}

#[test]
fn a_correct_call_keeps_every_rule_that_its_file_can_show() {
    for (format, frames) in [(Format::L8, 128), (Format::L16, 512)] {
        let pcap = capture("a.pcap", call(format, frames));
        let rtpdump = capture("a.rtp", call(format, frames));
        assert_eq!([broken(&pcap), not_shown(&pcap), broken(&rtpdump)].concat(), ["reference"]);
        assert_eq!(grade(&pcap, &[]).remarks().count(), 0);
        assert_eq!(not_shown(&rtpdump), ["ports", "reference"]);
    }
}

#[test]
fn the_networks_faults_and_a_partial_capture_break_no_rule() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut call = call(Format::L8, 128);
    call.retain(|each| (2..9).contains(&each.time.as_secs()) && random.f32() > 0.05);
    call.extend(call[100..110].to_vec());
    call.iter_mut().for_each(|each| each.time += Duration::from_millis(random.u64(..20)));
    let capture = capture("a.pcap", call);
    assert_eq!(broken(&capture), [""; 0]);
    assert_eq!(not_shown(&capture), ["first numbers", "RTCP timing", "BYE", "reference"]);
}

#[test]
fn each_mistake_in_rtp_breaks_its_rule_alone() {
    let rtp = |change: fn(&mut Datagram)| spoiled(false, change);
    expect_broken(rtp(|each| each.from.set_port(40000)), "ports", "40000");
    expect_broken(
        rtp(|each| each.bytes[2..4].reverse()),
        "header byte order",
        "sequence number in host byte order",
    );
    expect_broken(
        rtp(|each| each.bytes[4..8].reverse()),
        "header byte order",
        "timestamp in host byte order",
    );
    expect_broken(
        rtp(|each| each.bytes[8..12].reverse()),
        "header byte order",
        "SSRC in host byte order",
    );
    expect_broken(rtp(|each| each.bytes[..2].reverse()), "header byte order", "first two bytes");
    expect_broken(
        rtp(|each| each.bytes[..2].copy_from_slice(&[2, 22])),
        "header byte order",
        "bit-fields",
    );
    expect_broken(rtp(|each| each.bytes[1] |= 0x80), "header fields", "marker");
    expect_broken(rtp(|each| each.bytes[0] = 0x40), "header fields", "version is 1");
    expect_broken(rtp(|each| each.bytes[11] += each.bytes[2]), "SSRC", "changes from 1 to 2");
    expect_broken(
        with_true_blocks(rtp(|each| each.change_word(0, |word| word + 1000))),
        "first numbers",
        "1000",
    );
    expect_broken(
        rtp(|each| each.change_word(4, |word| word + 512)),
        "first numbers",
        "the block's end",
    );
    expect_broken(
        rtp(|each| each.change_word(4, |word| word * 2)),
        "timestamp step",
        "counts bytes",
    );
    expect_broken(
        rtp(|each| each.change_word(4, |word| word / 512)),
        "timestamp step",
        "counts packets",
    );
}

#[test]
fn numbers_that_start_at_one_are_told_from_a_late_capture_by_the_reports() {
    let advanced = spoiled(false, |each| {
        [(0, 1), (4, 512)].iter().for_each(|&(at, by)| each.change_word(at, |word| word + by))
    });
    expect_broken(advanced, "first numbers", "advanced before sending");
}

#[test]
fn mistakes_in_the_payload_and_the_pace() {
    let swapped = spoiled(false, |each| each.bytes[12..].chunks_mut(2).for_each(<[u8]>::reverse));
    expect_broken(swapped, "sample byte order", "host byte order");
    let mut signed = call(Format::L8, 128);
    signed
        .iter_mut()
        .filter(|each| !is_rtcp(&each.bytes))
        .for_each(|each| each.bytes[12..].iter_mut().for_each(|byte| *byte ^= 128));
    expect_broken(signed, "sample byte order", "offset of 128");
    expect_broken(call(Format::L8, 160), "block size", "not rounded down");

    let retimed = |change: fn(Duration) -> Duration| {
        call(Format::L8, 128)
            .into_iter()
            .map(|each| Datagram { time: change(each.time), ..each })
            .collect()
    };
    expect_broken(retimed(|time| time * 5 / 4), "pacing", "a sleep sets the pace");
    expect_broken(
        retimed(|time| Duration::from_millis(time.as_millis() as u64 / 80 * 80)),
        "pacing",
        "bursts",
    );
}

#[test]
fn each_mistake_in_rtcp_breaks_its_rule_alone() {
    let rtcp = |change: fn(&mut Datagram)| spoiled(true, change);
    expect_broken(rtcp(|each| each.from.set_port(5004)), "ports", "RTCP goes from port 5004");
    expect_broken(rtcp(|each| each.bytes[2..4].reverse()), "header byte order", "length");
    expect_broken(rtcp(|each| each.bytes[3] *= 4), "RTCP composition", "not valid RTCP");
    expect_broken(rtcp(|each| drop(each.bytes.drain(52..72))), "RTCP composition", "no SDES");
    expect_broken(rtcp(|each| each.bytes[65] = 7), "RTCP composition", "no TOOL");
    expect_broken(
        rtcp(|each| each.bytes[31] = 9),
        "RTCP report block",
        "no report block on SSRC 0",
    );
    expect_broken(rtcp(|each| each.change_word(20, |_| 0)), "RTCP counts", "0 packets");
    expect_broken(
        rtcp(|each| each.change_word(24, |octets| octets / 1024 * 1036)),
        "RTCP counts",
        "headers are counted",
    );
    expect_broken(
        rtcp(|each| each.bytes[20..28].chunks_mut(4).for_each(<[u8]>::reverse)),
        "header byte order",
        "counts",
    );
    expect_broken(
        rtcp(|each| each.change_word(8, |seconds| seconds - 2_208_988_800)),
        "RTCP clocks",
        "1970",
    );
    expect_broken(
        rtcp(|each| each.bytes[36..40].reverse()),
        "RTCP report block",
        "host byte order",
    );
    expect_broken(
        rtcp(|each| each.change_word(16, |_| 0)),
        "RTCP clocks",
        "RTP timestamp does not advance",
    );

    let goodbye = |change: fn(&mut Vec<u8>)| {
        spoiled(true, |each| {
            if each.bytes.len() > 72 {
                change(&mut each.bytes)
            }
        })
    };
    expect_broken(
        goodbye(|bytes| drop(bytes.splice(75.., *b"\x02\0\0\0\x01\x03bye"))),
        "BYE",
        "reason",
    );

    let without = |unwanted: fn(&Datagram) -> bool| {
        call(Format::L8, 128).into_iter().filter(|each| !unwanted(each)).collect()
    };
    expect_broken(
        without(|each| is_rtcp(&each.bytes) && each.time.as_secs() < 1),
        "RTCP timing",
        "5.5 s into the call",
    );
}

#[test]
fn an_end_is_judged_however_wrong_it_is_and_on_any_port() {
    let mut stuck = spoiled(false, |each| each.bytes[2..4].fill(0));
    stuck
        .iter_mut()
        .flat_map(|each| [&mut each.from, &mut each.to])
        .for_each(|address| address.set_port(address.port() + 996));
    assert!(
        broken(&capture("a.pcap", stuck))
            .iter()
            .any(|finding| finding.starts_with("sequence step"))
    );

    let mut twins = call(Format::L8, 128);
    twins.retain(|each| !is_rtcp(&each.bytes));
    twins.iter_mut().for_each(|each| each.bytes[11] = 1);
    assert!(broken(&capture("a.rtp", twins))[0].contains("both ends have SSRC 1"));
}

#[test]
fn a_longer_route_and_a_lost_last_packet_break_no_rule() {
    let mut call = call(Format::L8, 128);
    call.iter_mut()
        .filter(|each| each.time.as_secs() >= 3)
        .for_each(|each| each.time += Duration::from_millis(300));
    call.remove(call.len() - 2);
    assert_eq!(broken(&capture("a.pcap", call)), [""; 0]);
}

#[test]
fn a_stray_or_a_restart_is_not_counted_as_loss() {
    for changed in [100..101, 100..750] {
        let mut call = call(Format::L8, 128);
        call.retain(|each| is_seconds(each) && !is_rtcp(&each.bytes));
        call[changed].iter_mut().for_each(|each| each.change_word(0, |word| word + 20000));
        let survey = survey(&capture("a.rtp", call));
        assert_eq!(
            (survey.streams()[0].numbering.packets(), survey.streams()[0].numbering.lost()),
            (750, 0)
        );
    }
}

#[test]
fn the_first_packet_that_breaks_a_rule_is_named() {
    let mut call = call(Format::L8, 128);
    call.retain(is_seconds);
    call[20..23].iter_mut().for_each(|each| each.change_word(4, |timestamp| timestamp + 1));
    let findings = grade(&capture("a.rtp", call), &[]).findings;
    assert!(
        findings
            .iter()
            .any(|each| (each.rule, &each.outcome) == ("timestamp step", &Outcome::Broken(21)))
    );
}

fn survey(capture: &Capture) -> Survey {
    Survey::of(capture, &PayloadMap::default(), &[]).unwrap()
}

#[test]
fn a_survey_finds_the_streams_among_other_traffic_and_counts_their_faults() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut call = call(Format::L8, 128);
    let noise: Call = (call.iter().take(500))
        .map(|each| Datagram {
            bytes: [0x80].into_iter().chain((0..40).map(|_| random.u8(..))).collect(),
            ..each.clone()
        })
        .collect();
    call.drain(10..13);
    call[40].time += Duration::from_millis(40);
    call.extend([call[50].clone()].into_iter().chain(noise));
    let survey = survey(&capture("a.pcap", call));
    let [second, first] = survey.streams()[..] else {
        panic!("{} streams", survey.streams().len())
    };
    let counts = |RtpStream { numbering, .. }: &RtpStream| {
        (
            numbering.packets(),
            numbering.lost(),
            numbering.missing(),
            numbering.reordered,
            numbering.duplicates,
        )
    };
    assert_eq!((counts(second), counts(first)), ((748, 2, 3, 1, 1), (750, 0, 0, 0, 0)));
    assert_eq!(
        (first.duration(), first.jitter_millis()),
        (Duration::from_secs(12), Some((0.0, 0.0)))
    );
    assert_eq!(survey.description(first).unwrap().items[0], (Item::Cname, b"a@b".to_vec()));
}

#[derive(Default)]
struct Audience(String, usize);

impl Listener for Audience {
    fn mark(&mut self, mark: Mark) {
        self.0.push(mark.symbol());
    }

    fn hear(&mut self, sound: &Sound<'_>) -> crate::base::error::Result<()> {
        self.1 += sound.samples.len();
        Ok(())
    }
}

#[test]
fn a_replay_keeps_its_length_whatever_strays_it_holds() {
    const YEAR: Duration = Duration::from_secs(365 * 86400);
    let strays: [fn(&mut [Datagram]); 3] = [
        |_| {},
        |call| call[100].change_word(4, |timestamp| timestamp + (1 << 30)),
        |call| call[100..].iter_mut().for_each(|each| each.time += YEAR),
    ];
    for (stray, marks) in strays.into_iter().zip(["", "dsx", ""]) {
        let mut call = call(Format::L8, 128);
        call.retain(|each| is_seconds(each) && !is_rtcp(&each.bytes));
        stray(&mut call);
        let capture = capture("a.pcap", call);
        let mut audience = Audience::default();
        let config = crate::endpoint::call::tests::config(Role::First, 100);
        replay(&capture, &survey(&capture).streams(), config, Duration::MAX, &mut audience)
            .unwrap();
        assert_eq!((&audience.0.replace('+', "")[..], audience.1), (marks, 750 * 128));
    }
}
