//! What a stream is, and what a replay of it plays.

use super::*;
use crate::wire::rtp::PayloadType;

pub(super) fn datagram(millis: u64, from: &str, to: &str, bytes: impl Into<Vec<u8>>) -> Datagram {
    Datagram {
        time: Duration::from_millis(millis),
        from: from.parse().unwrap(),
        to: to.parse().unwrap(),
        bytes: bytes.into(),
    }
}

pub(super) fn rtp(payload_type: u8, ssrc: u32, n: u32, timestamp: u32, payload: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let header = Header {
        marker: false,
        payload_type: PayloadType(payload_type),
        sequence: Sequence(n as u16),
        timestamp: Timestamp(timestamp),
        ssrc: Ssrc(ssrc),
    };
    header.write(&mut bytes);
    [&bytes, payload].concat()
}

/// A second of packets from 192.0.2.1 to port `port` of 192.0.2.2.
fn stream(start: u64, port: u16, payload_type: u8, ssrc: u32) -> Call {
    let packet = |n: u32| {
        datagram(
            start + 20 * u64::from(n),
            "192.0.2.1:20000",
            &format!("192.0.2.2:{port}"),
            rtp(payload_type, ssrc, n, 160 * n, &[0x55; 160]),
        )
    };
    (0..50).map(packet).collect()
}

fn sip(millis: u64, media: &str) -> Call {
    let message = format!(
        "SIP/2.0 200 OK\r\nCall-ID: {millis}\r\n\r\nv=0\r\nc=IN IP4 192.0.2.2\r\n{media}\r\n"
    );
    vec![datagram(millis, "192.0.2.2:5060", "192.0.2.1:5060", message)]
}

fn codecs(call: Call, payloads: &PayloadMap) -> Vec<String> {
    let survey = Survey::of(&capture("a.pcap", call), payloads, &[]).unwrap();
    let name = |stream: &RtpStream| {
        stream.codec().map_or("?".into(), |codec| codec.to_string())
            + if stream.encrypted().is_some() { " SRTP" } else { "" }
    };
    survey.streams().into_iter().map(name).collect()
}

#[test]
fn the_captures_sdp_names_each_calls_types_and_the_users_overrule_it() {
    let calls = [
        sip(0, "m=audio 30000 RTP/AVP 100\r\na=rtpmap:100 L16/8000"),
        stream(10, 30000, 100, 1),
        stream(20, 30002, 100, 2),
        sip(
            2000,
            "m=audio 30000 RTP/AVP 100\r\na=rtpmap:100 AMR/8000\r\nm=video 30004 RTP/AVP 100\r\na=rtpmap:100 VP8/90000",
        ),
        stream(2010, 30000, 100, 3),
        stream(2020, 30004, 100, 4),
        stream(4000, 30006, 0, 5),
        sip(4100, "m=audio 30006 RTP/SAVP 0"),
    ];
    assert_eq!(
        codecs(calls.concat(), &PayloadMap::default()),
        ["L16/8000", "L8/8000", "AMR/8000", "VP8/90000", "PCMU/8000 SRTP"]
    );
    let own = PayloadMap::new(vec![Mapping::parse("100", "PCMA/8000").unwrap()]);
    assert_eq!(codecs(calls.concat(), &own)[..4], ["PCMA/8000"; 4]);
}

#[test]
fn rtsp_and_sap_name_types_too() {
    let rtsp = |millis, from, to, text: &str| vec![datagram(millis, from, to, text)];
    let described = "RTSP/1.0 200 OK\r\n\r\nv=0\r\nm=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=control:track1\r\n\
                     m=audio 0 RTP/AVP 96\r\na=rtpmap:96 L16/8000\r\na=control:track2\r\n";
    let setup = "SETUP rtsp://camera/track2 RTSP/1.0\r\nTransport: RTP/AVP;unicast;client_port=30000-30001\r\n\r\n";
    let announced = b"\x20\0\0\x01\xc0\0\x02\x01application/sdp\0v=0\r\nc=IN IP4 192.0.2.2\r\nm=audio 30004 RTP/AVP 96\r\na=rtpmap:96 L24/48000/2\r\n";
    let call = [
        rtsp(0, "192.0.2.1:554", "192.0.2.2:40000", described),
        rtsp(1, "192.0.2.2:40000", "192.0.2.1:554", setup),
        vec![datagram(2, "192.0.2.1:9875", "192.0.2.2:9875", announced)],
        stream(10, 30000, 96, 1),
        stream(11, 30002, 96, 2),
        stream(12, 30004, 96, 3),
    ];
    assert_eq!(
        codecs(call.concat(), &PayloadMap::default()),
        ["L16/8000", "H264/90000", "L24/48000/2"]
    );
}

#[test]
fn srtp_is_known_without_sdp_and_is_not_replayed() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut call = stream(0, 30000, 0, 1);
    for each in &mut call {
        each.bytes.resize(12 + 170, 0);
        random.fill(&mut each.bytes[12..]);
    }
    assert!(survey(&capture("a.pcap", call)).streams()[0].refusal().unwrap().contains("SRTP"));
}

#[test]
fn keys_are_listed_and_neither_they_nor_a_marked_jump_add_jitter() {
    let mut call = stream(0, 30000, 18, 1);
    for (start, key) in [(5, 1), (12, 1), (20, 11)] {
        for n in start..start + 4 {
            call[n as usize].bytes = rtp(100, 1, n, 160 * start, &[key, 10, 0, 160]);
        }
    }
    call[30..].iter_mut().for_each(|each| each.change_word(4, |timestamp| timestamp + 800));
    call[30].bytes[1] |= 0x80;
    let survey = survey(&capture("a.pcap", call));
    let stream = survey.streams()[0];
    assert_eq!(
        (&stream.keys[..], stream.codec().unwrap().to_string()),
        ("11#", "G729/8000".into())
    );
    assert!(stream.jitter_millis().unwrap().1 < 1e-3);
}

#[test]
fn too_many_streams_are_refused() {
    let packet = |n: u32| datagram(0, "192.0.2.1:2", "192.0.2.2:2", rtp(0, n / 2, n, 0, &[0]));
    let error = Survey::of(
        &capture("a.pcap", (0..130_000).map(packet).collect()),
        &PayloadMap::default(),
        &[],
    )
    .err()
    .unwrap();
    assert!(error.to_string().contains("more than 50000 streams"), "{error}");
}

/// Two seconds of type 100, with a packet of `size` bytes every `millis`.
fn paced(size: usize, ticks: u32, millis: u32) -> Call {
    let packet = |n: u32| {
        let bytes = rtp(100, 1, n, ticks * n, &vec![0x55; size]);
        datagram((n * millis).into(), "192.0.2.1:20000", "192.0.2.2:30000", bytes)
    };
    (0..2000 / millis).map(packet).collect()
}

#[test]
fn packets_before_the_sdp_are_timed_by_it() {
    let sdp = sip(1000, "m=audio 30000 RTP/AVP 100\r\na=rtpmap:100 L24/48000/2");
    let survey = survey(&capture("a.pcap", [paced(288, 48, 1), sdp].concat()));
    let stream = survey.streams()[0];
    assert_eq!((stream.numbering.packets(), stream.duration()), (2000, Duration::from_secs(2)));
    assert!(stream.jitter_millis().unwrap().1 < 1e-6);
}

#[test]
fn a_built_in_type_that_the_packets_do_not_fit_is_unknown() {
    for (size, ticks, millis, fitting) in [
        (320, 160, 20, "L16/8000"),
        (480, 160, 20, "L24/8000"),
        (640, 160, 20, "L16/8000/2"),
        (640, 320, 20, "L16/16000"),
        (288, 48, 1, "L24/48000/2"),
    ] {
        let mut call = paced(size, ticks, millis);
        call.drain(10..13);
        call[30].time += Duration::from_millis(50);
        let survey = survey(&capture("a.pcap", call));
        let stream = survey.streams()[0];
        assert_eq!((stream.codec(), stream.jitter_millis()), (None, None));
        let why = stream.refusal().unwrap();
        assert!(why.ends_with(&format!("--rtpmap 100={fitting} would fit")), "{why}");
    }
    let own = PayloadMap::new(vec![Mapping::Audio(Format::L8)]);
    assert_eq!(codecs(paced(320, 160, 20), &own), ["L8/8000"]);
    let broken = broken(&capture("a.rtp", paced(256, 128, 16)));
    assert!(broken.iter().any(|finding| finding.contains("grows by 128, not 256")), "{broken:?}");
}

#[test]
fn wrong_timestamps_or_a_wrong_pace_alone_do_not_make_a_type_unknown() {
    for (ticks, millis) in [(80, 20), (40, 20), (320, 20), (1, 20), (0, 20), (160, 10)] {
        assert_eq!(codecs(paced(160, ticks, millis), &PayloadMap::default()), ["L8/8000"]);
    }
}

#[test]
fn retransmissions_are_named_and_are_not_graded() {
    for (name, count) in [("a.pcap", 1), ("a.pcap", 20), ("a.rtp", 20)] {
        let mut call = call(Format::L8, 128);
        for n in 0..count {
            let bytes = rtp(62, 1 ^ 4, n, 1280 * n, &[0x55; 130]);
            call.push(datagram((100 + 160 * n).into(), "192.0.2.2:5004", "192.0.2.1:5004", bytes));
        }
        let capture = capture(name, call);
        let names =
            Vec::from_iter(survey(&capture).streams().iter().filter_map(|each| each.codec_name()));
        assert_eq!(names, ["L8/8000", "L8/8000", "rtx"]);
        assert_eq!(broken(&capture), [""; 0]);
        assert!(not_shown(&capture).iter().all(|rule| rule == "ports" || rule == "reference"));
    }
    let unrelated = [stream(0, 30000, 0, 1), stream(0, 30002, 62, 5), stream(0, 30000, 62, 7)];
    let survey = survey(&capture("a.pcap", unrelated.concat()));
    assert!(survey.streams().iter().all(|stream| !stream.is_rtx));
}
