//! RTP inside tunnels, TCP, gzip and other programs' pcapng.

use super::*;

pub(super) fn ip(protocol: IpNumber, payload: &[u8]) -> Vec<u8> {
    let header =
        Ipv4Header::new(payload.len() as u16, 64, protocol, [198, 51, 100, 1], [198, 51, 100, 2])
            .unwrap();
    [&header.to_bytes(), payload].concat()
}

pub(super) fn udp(port: u16, payload: &[u8]) -> Vec<u8> {
    let fields = [50000, port, 8 + payload.len() as u16, 0].map(u16::to_be_bytes);
    ip(IpNumber::UDP, &[fields.as_flattened(), payload].concat())
}

pub(super) fn ethernet(kind: u16, payload: &[u8]) -> Vec<u8> {
    [&[2; 12][..], &kind.to_be_bytes(), payload].concat()
}

pub(super) fn tcp(sequence: usize, payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    let builder = PacketBuilder::ipv4([192, 0, 2, 2], [192, 0, 2, 1], 64);
    builder
        .tcp(554, 40000, (sequence as u32).wrapping_sub(50), 9999)
        .write(&mut packet, payload)
        .unwrap();
    packet
}

fn payloads(link: DataLink, frames: &[Vec<u8>]) -> (Vec<Vec<u8>>, Option<String>) {
    let (records, warning) = contents(&pcap(link, frames)).unwrap();
    (records.into_iter().map(|(_, data, _)| data).collect(), warning)
}

#[test]
fn rtp_is_found_in_every_tunnel() {
    let packet = &ipv4(RTP)[..];
    let frame = &ethernet(0x0800, packet)[..];
    let gre = |header: &[u8], inner: &[u8]| ip(IpNumber::GRE, &[header, inner].concat());
    let over_udp = |port, header: &[u8], inner: &[u8]| udp(port, &[header, inner].concat());
    let indication =
        [&b"\0\x17\0\x24\x21\x12\xa4\x42"[..], &[7; 12], b"\0\x12\0\x08", &[1; 8], b"\0\x13\0\x14"]
            .concat();
    let over_ip = [
        ("IP in IP", ip(IpNumber::IPV4, packet)),
        ("GRE", gre(b"\0\0\x08\0", packet)),
        (
            "GRE with a checksum, key and number",
            gre(&[&b"\xb0\0\x08\0"[..], &[1; 12]].concat(), packet),
        ),
        ("GRE with Ethernet", gre(b"\0\0\x65\x58", frame)),
        ("ERSPAN I", gre(b"\0\0\x88\xbe", frame)),
        ("ERSPAN II", gre(&[&b"\x10\0\x88\xbe"[..], &[0x10; 12]].concat(), frame)),
        ("ERSPAN III", gre(&[&b"\x10\0\x22\xeb"[..], &[0x20; 16]].concat(), frame)),
        (
            "ERSPAN III with a subheader",
            gre(&[&b"\x10\0\x22\xeb"[..], &[0x21; 24]].concat(), frame),
        ),
        ("VXLAN", over_udp(4789, b"\x08\0\0\0\0\0\x07\0", frame)),
        ("GTP", over_udp(2152, b"\x30\xff\0\x30\0\0\0\x01", packet)),
        (
            "GTP with an extension",
            over_udp(2152, b"\x34\xff\0\x38\0\0\0\x01\0\0\0\x85\x01\x10\x01\0", packet),
        ),
        ("TZSP", over_udp(37008, b"\x01\0\0\x01\0\x0a\x01\x50\x01", frame)),
        ("TURN's channel data", over_udp(3478, b"\x40\0\0\x14", RTP)),
        ("TURN's indication", over_udp(3478, &indication, RTP)),
        (
            "GTP in VXLAN",
            over_udp(
                4789,
                b"\x08\0\0\0\0\0\x07\0",
                &ethernet(0x0800, &over_udp(2152, b"\x30\xff\0\x30\0\0\0\x01", packet)),
            ),
        ),
    ];
    let over_ethernet = [
        ("MPLS", ethernet(0x8847, &[b"\0\x06\x40\x40\0\x06\x41\x40", packet].concat())),
        ("MPLS with Ethernet", ethernet(0x8847, &[b"\0\x06\x41\x40\0\0\0\0", frame].concat())),
        (
            "PPPoE in a VLAN",
            ethernet(0x8100, &[b"\0\x07\x88\x64\x11\0\0\x01\0\x32\0\x21", packet].concat()),
        ),
    ];
    for (name, frame) in over_ip
        .map(|(name, packet)| (name, ethernet(0x0800, &packet)))
        .into_iter()
        .chain(over_ethernet)
    {
        assert_eq!(
            payloads(DataLink::ETHERNET, std::slice::from_ref(&frame)),
            (vec![RTP.to_vec()], None),
            "{name}"
        );
        for cut in 0..frame.len() {
            payloads(DataLink::ETHERNET, &[frame[..cut].to_vec()]);
        }
    }
}

#[test]
fn tunnels_are_unwrapped_eight_deep() {
    let nested = |depth| {
        payloads(
            DataLink::RAW,
            &[(0..depth).fold(ipv4(RTP), |packet, _| ip(IpNumber::IPV4, &packet))],
        )
    };
    assert_eq!(nested(8), (vec![RTP.to_vec()], None));
    assert!(
        matches!(nested(9), (found, Some(warning)) if found.is_empty() && warning.contains("more than 8 tunnels"))
    );
}

fn numbered(n: u8) -> Vec<u8> {
    [RTP, &[n]].concat()
}

proptest! {
    #[test]
    fn tcp_gives_its_packets_however_it_is_cut_repeated_and_reordered(framing in 0..3usize, size in 30..200usize, seed in any::<u64>()) {
        let reply = b"RTSP/1.0 200 OK\r\ncontent-length: 4\r\n\r\n$$$$";
        let mut expected = Vec::from_iter((0..40).map(numbered));
        let frame = |packet: &Vec<u8>| [[&[0, 21][..], b"$\0\0\x15", b"\x40\0\0\x15"][framing], packet, &[0; 3][..3 * (framing / 2)]].concat();
        let mut stream: Vec<u8> = expected.iter().flat_map(frame).collect();
        if framing == 1 {
            stream.splice(..0, *reply);
            expected.insert(0, reply.to_vec());
        }
        let mut segments = Vec::from_iter(stream.chunks(size).enumerate().map(|(index, piece)| tcp(index * size, piece)));
        segments.extend_from_within(1..);
        fastrand::Rng::with_seed(seed).shuffle(&mut segments[1..]);
        prop_assert_eq!(payloads(DataLink::RAW, &segments), (expected, None));
    }
}

#[test]
fn tcp_goes_on_after_a_segment_that_was_not_captured() {
    for count in [10, 200] {
        let kept = || (0..count).filter(|&n| n != 3);
        let segments = Vec::from_iter(
            kept().map(|n| tcp(usize::from(n) * 23, &[&[0, 21], &numbered(n)[..]].concat())),
        );
        let (found, warning) = payloads(DataLink::RAW, &segments);
        assert_eq!(found, Vec::from_iter(kept().map(numbered)));
        assert!(warning.unwrap().contains("1 gaps in TCP"));
    }
}

#[test]
fn a_file_without_rtp_says_what_it_has() {
    let frames = [
        udp(53, b"question"),
        tcp(0, b"GET / HTTP/1.1\r\n\r\n"),
        tcp(18, b""),
        ip(IpNumber::ENCAPSULATING_SECURITY_PAYLOAD, &[0; 20]),
    ];
    let reading = read(&pcap(DataLink::RAW, &frames)[..], |_| {}).unwrap();
    assert_eq!(reading.census.unwrap().to_string(), "4 packets: 2 TCP, 1 IPsec (encrypted), 1 DNS");
}

#[test]
fn pcapng_opens_in_either_byte_order_whatever_its_text() {
    for word in [u32::to_le_bytes, u32::to_be_bytes] {
        let pair = |first: u16, second: u16| {
            if word(1)[0] == 1 {
                word(u32::from(second) << 16 | u32::from(first))
            } else {
                word(u32::from(first) << 16 | u32::from(second))
            }
        };
        let block = |kind, body: &[&[u8]]| {
            let size = word(12 + body.concat().len() as u32);
            [&word(kind)[..], &size, &body.concat(), &size].concat()
        };
        let packet = ipv4(RTP);
        let size = word(packet.len() as u32);
        let file = [
            block(0x0a0d_0d0a, &[&word(0x1a2b_3c4d), &pair(1, 0), &[0xff; 8]]),
            block(
                1,
                &[&pair(101, 0), &word(0), &pair(3, 4), b"R\xe9s\xff", &pair(9, 1), &[3, 0, 0, 0]],
            ),
            block(
                6,
                &[
                    &word(0),
                    &word(0),
                    &word(1500),
                    &size,
                    &size,
                    &packet,
                    &pair(1, 2),
                    b"\xff\xfe\0\0",
                ],
            ),
        ];
        let mut found = Vec::new();
        let reading = read(&file.concat()[..], |record| {
            found.push((record.time.as_millis(), record.data.to_vec()))
        })
        .unwrap();
        assert_eq!((found, reading.warnings), (vec![(1500, RTP.to_vec())], vec![]));
    }
}

#[test]
fn gzip_is_unpacked_within_a_limit() {
    let count = |bytes: &[u8]| {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut packer = flate2::write::GzEncoder::new(&file, flate2::Compression::default());
        packer.write_all(bytes).and_then(|()| packer.try_finish()).unwrap();
        let mut count = 0;
        Capture::open(file.path()).unwrap().read(|_| count += 1).map(|_| count)
    };
    let file = pcap(DataLink::RAW, &[ipv4(RTP), ipv4(RTP)]);
    assert_eq!(count(&file).unwrap(), 2);
    let error = count(&[file, vec![0; 17 << 20]].concat()).unwrap_err();
    assert!(error.to_string().contains("200 times its size"), "{error}");
}

#[test]
fn the_work_before_a_gzip_is_refused_does_not_grow_with_its_size() {
    let pack = |bytes: &[u8]| {
        let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
        packer.write_all(bytes).unwrap();
        packer.finish().unwrap()
    };
    let records = |frames: &[Vec<u8>]| pack(&pcap(DataLink::RAW, frames)[24..]);
    let noise = |_| ipv4(&Vec::from_iter(std::iter::repeat_with(|| fastrand::u8(..)).take(1000)));
    let header = pack(&pcap(DataLink::RAW, &[]));
    let ordinary = records(&Vec::from_iter((0..1000).map(noise)));
    let mebibyte = records(&vec![ipv4(&[0; 1900]); 540]);
    let count = |parts: &[&[u8]]| {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, parts.concat()).unwrap();
        let mut count = 0;
        let is_read = Capture::open(file.path()).unwrap().read(|_| count += 1).is_ok();
        (is_read, count)
    };
    let bomb = mebibyte.repeat(10_000);
    assert_eq!(count(&[&header, &bomb]), (false, 0));
    assert!(matches!(count(&[&header, &ordinary, &bomb]), (false, ..200_000)));
    // A download of zeros beside a call is no reason to refuse.
    assert_eq!(count(&[&header, &mebibyte.repeat(30), &ordinary]), (true, 30 * 540 + 1000));
}

#[test]
fn an_rtpdump_of_memory_in_place_of_headers_is_named_as_that() {
    let record = b"\x10\x32\x54\x76\xfd\x7f\0\0\x20\x43\x65\x87\xfd\x7f\0\0\0\0\0\0";
    let file = [&b"#!rtpplay1.0 226.0.0.100/5004\n"[..], &[0; 16], &record.repeat(9)].concat();
    assert!(contents(&file).unwrap_err().to_string().contains("-F dump -x 0"));
}
