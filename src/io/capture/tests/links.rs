//! What routers, firewalls and Wi-Fi monitors write, and what is said of frames that are left out.

use super::wrapped::{ethernet, ip, tcp, udp};
use super::*;

const LLC: &[u8] = b"\xaa\xaa\x03\0\0\0\x08\0";
const DATA: u8 = 0x08;
const QOS_DATA: u8 = 0x88;

/// `rest` is what follows the sequence control field.
fn wifi(kind: u8, flags: u8, sequence_control: u16, rest: &[&[u8]]) -> Vec<u8> {
    [&[kind, flags, 0, 0][..], &[2; 18], &sequence_control.to_le_bytes(), &rest.concat()].concat()
}

fn radiotap(flags: u8, frame: &[u8]) -> Vec<u8> {
    [&[0, 0, 9, 0, 2, 0, 0, 0, flags], frame].concat()
}

/// The numbers of the frames that gave `RTP`, and the warnings.
fn found(file: &[u8]) -> (Vec<u64>, Vec<String>) {
    let mut numbers = Vec::new();
    let reading =
        read(file, |record| numbers.extend((record.data == RTP).then_some(record.number)));
    (numbers, reading.unwrap().warnings)
}

#[track_caller]
fn expect_rtp(name: &str, link: DataLink, frame: &[u8]) {
    assert_eq!(found(&pcap(link, &[frame.to_vec()])), (vec![1], vec![]), "{name}");
    // No cut and no wrong byte may cause a panic.
    let damaged = (0..frame.len()).flat_map(|at| {
        let with = |byte| [&frame[..at], &[byte], &frame[at + 1..]].concat();
        [frame[..at].to_vec(), with(0), with(0xff)]
    });
    let _ = contents(&pcap(link, &Vec::from_iter(damaged)));
}

#[test]
fn rtp_is_found_under_every_link_header() {
    let packet = &ipv4(RTP)[..];
    let frame = &ethernet(0x0800, packet)[..];
    let radio = &wifi(DATA, 1, 0, &[LLC, packet])[..];
    let macs = &[2; 12][..];
    let exported = b"\0\x0c\0\x04rtp\0\0\x14\0\x04\xc0\0\x02\x02\0\x15\0\x04\xc0\0\x02\x01\0\0\0\0";
    let cases: &[(&str, u32, &[&[u8]])] = &[
        ("Ethernet with an FCS", 0x2400_0001, &[frame, &[9; 4]]),
        ("LLC", 1, &[macs, b"\0\x38", LLC, packet]),
        ("old QinQ", 1, &[macs, b"\x92\0\0\x01\x81\0\0\x02\x08\0", packet]),
        ("four VLANs", 1, &[macs, &b"\x81\0\0\x01".repeat(4), b"\x08\0", packet]),
        ("Cisco metadata", 1, &[macs, b"\x89\x09\x01\x01\0\x01\0\x05\x08\0", packet]),
        ("VN-Tag", 1, &[macs, b"\x89\x26\0\0\0\x01\x08\0", packet]),
        ("E-Tag", 1, &[macs, b"\x89\x3f\0\0\0\x01\0\0\x08\0", packet]),
        ("backbone bridge", 1, &[macs, b"\x88\xe7\0\0\0\x01", frame]),
        ("PPP", 9, &[b"\xff\x03\0\x21", packet]),
        ("short PPP", 9, &[b"\x21", packet]),
        ("multilink PPP", 9, &[b"\0\x3d\xc0\0\0\x01\0\x21", packet]),
        ("bridged PPP", 9, &[b"\0\x31\0\x01", frame]),
        ("PPP in HDLC", 50, &[b"\xff\x03\0\x21", packet]),
        ("Cisco HDLC as PPP", 50, &[b"\x0f\0\x08\0", packet]),
        ("PPP with a direction", 204, &[b"\x01\xff\x03\0\x21", packet]),
        ("PPPoE", 51, &[b"\x11\0\0\x01\0\x32\0\x21", packet]),
        ("Cisco HDLC", 104, &[b"\x0f\0\x08\0", packet]),
        ("Frame Relay", 107, &[b"\x18\x41\x03\xcc", packet]),
        ("Cisco Frame Relay", 107, &[b"\x18\x41\x08\0", packet]),
        ("bridged ATM", 100, &[b"\xaa\xaa\x03\0\x80\xc2\0\x07\0\0", frame]),
        ("FDDI", 10, &[b"\x50", macs, LLC, packet]),
        ("enc", 109, &[b"\x02\0\0\0", &[0; 8], packet]),
        ("pflog", 117, &[b"\x3d\x02", &[0; 62], packet]),
        ("OpenBSD's pflog", 117, &[b"\x64\x02", &[0; 98], packet]),
        ("NFLOG", 239, &[b"\x02\0\0\0\x05\0\x0a\0\0\0\0\0\x34\0\x09\0", packet]),
        ("big-endian NFLOG", 239, &[b"\x02\0\0\0\0\x05\0\x0a\0\0\0\0\0\x34\0\x09", packet]),
        ("Juniper", 178, &[b"MGC\x80\0\x03\x03\x01\x01", frame]),
        ("Juniper without Ethernet", 178, &[b"MGC\x03\x02\0\0\0", packet]),
        ("Broadcom's tag", 281, &[macs, b"\0\0\x20\x01\x08\0", packet]),
        ("Broadcom's tag in front", 282, &[b"\0\0\x20\x01", frame]),
        ("DSA", 284, &[macs, b"\xc0\x08\0\0\x08\0", packet]),
        ("EDSA", 285, &[macs, b"\xda\xda\0\0\xc0\x08\0\0\x08\0", packet]),
        ("MPLS", 219, &[b"\0\x06\x41\x40", packet]),
        ("PKTAP", 258, &[b"\x6c\0\0\0\x01\0\0\0\x01\0\0\0", &[0; 96], frame]),
        ("an exported packet", 252, &[b"\0\x0c\0\x04ip\0\0\0\0\0\0", packet]),
        ("an exported message", 252, &[exported, RTP]),
        ("Wi-Fi", 105, &[radio]),
        ("radiotap", 127, &[b"\0\0\x08\0\0\0\0\0", radio]),
        ("cooked radiotap", 113, &[b"\0\0\x03\x23", &[0; 11], b"\x04", &radiotap(0, radio)]),
        ("Prism", 119, &[b"\x44\0\0\0\x90\0\0\0", &[0; 136], radio]),
        ("AVS", 163, &[b"\x80\x21\x10\x01\0\0\0\x40", &[0; 56], radio]),
        ("PPI", 192, &[b"\0\0\x20\0\x69\0\0\0\x02\0\x14\0", &[0; 20], radio]),
        ("PPI with Ethernet", 192, &[b"\0\0\x08\0\x01\0\0\0", frame]),
    ];
    for (name, link, parts) in cases {
        expect_rtp(name, DataLink::Unknown(*link), &parts.concat());
    }
}

#[test]
fn rtp_is_found_in_the_tunnels_of_providers_and_access_points() {
    let packet = &ipv4(RTP)[..];
    let frame = &ethernet(0x0800, packet)[..];
    let radio = &wifi(DATA, 1, 0, &[LLC, packet])[..];
    let swapped = &wifi(1, DATA, 0, &[LLC, packet])[..];
    let over_udp = |port, header: &[u8], inner: &[u8]| udp(port, &[header, inner].concat());
    let over_ip =
        |number, header: &[u8], inner: &[u8]| ip(IpNumber(number), &[header, inner].concat());
    for (name, packet) in [
        ("L2TP", over_udp(1701, b"\0\x02\0\x01\0\x01\xff\x03\0\x21", packet)),
        (
            "L2TP in full",
            over_udp(1701, b"\x4a\x02\0\x42\0\x01\0\x01\0\0\0\0\0\x02\0\0\0\x21", packet),
        ),
        ("L2TPv3", over_udp(1701, b"\0\x03\0\0\0\0\0\x01\0\0\0\0", frame)),
        ("L2TPv3 in IP", over_ip(115, b"\0\0\0\x01", frame)),
        ("CAPWAP", over_udp(5247, b"\0\x10\x02\0\0\0\0\0", frame)),
        ("CAPWAP with Wi-Fi", over_udp(5247, b"\0\x10\x03\0\0\0\0\0", radio)),
        ("Cisco's CAPWAP", over_udp(5247, b"\0\x10\x03\0\0\0\0\0", swapped)),
        ("Geneve", over_udp(6081, b"\x01\0\x65\x58\0\0\x01\0\x01\x08\x01\0", frame)),
        ("MPLS in UDP", over_udp(6635, b"\0\x06\x41\x40", packet)),
        ("TZSP with Wi-Fi", over_udp(37008, b"\x01\0\0\x12\x01", radio)),
        ("EtherIP", over_ip(97, b"\x30\0", frame)),
        ("EoIP", over_ip(47, b"\x20\x01\x64\0\0\x3e\x01\0", frame)),
    ] {
        expect_rtp(name, DataLink::RAW, &packet);
    }
}

#[test]
fn every_form_of_wifi_header_is_read() {
    let body = &[LLC, &ipv4(RTP)].concat()[..];
    for (name, flags, frame) in [
        ("QoS", 0, wifi(QOS_DATA, 2, 0, &[&[6, 0], body])),
        ("four addresses", 0, wifi(QOS_DATA, 3, 0, &[&[2; 6], &[6, 0], body])),
        ("HT control", 0, wifi(QOS_DATA, 0x81, 0, &[&[6, 0], &[0; 4], body])),
        ("padding and an FCS", 0x30, wifi(QOS_DATA, 1, 0, &[&[6, 0, 0, 0], body, &[9; 4]])),
        ("a mesh", 0, wifi(QOS_DATA, 3, 0, &[&[2; 6], &[6, 1], &[0, 31, 1, 0, 0, 0], body])),
        ("decrypted by the driver", 0, wifi(DATA, 0x41, 0, &[&[1, 0, 0, 0x20, 0, 0, 0, 0], body])),
    ] {
        expect_rtp(name, DataLink::IEEE802_11_RADIOTAP, &radiotap(flags, &frame));
    }
    let subframe = &ethernet(body.len() as u16, body)[..];
    let aggregate = wifi(QOS_DATA, 2, 0, &[&[0x86, 0], subframe, &[0; 2], subframe, &[9; 4]]);
    assert_eq!(found(&pcap(DataLink::IEEE802_11, &[aggregate])), (vec![1, 1], vec![]));
}

#[test]
fn wifi_gives_what_a_receiver_would_pass_on() {
    let body = &[LLC, &ipv4(RTP)].concat()[..];
    let data = |flags, numbers, body: &[u8]| {
        radiotap(0x10, &wifi(DATA, flags, numbers, &[body, &[flags; 4]]))
    };
    // Two words of presence bits and a timestamp come before these flags.
    let bad = [&b"\0\0\x19\0\x03\0\0\x80"[..], &[0; 16], &[0x40]].concat();
    let frames = [
        data(1, 0x10, body),
        data(1, 0x20, body),
        // A retry of the first frame, and one whose original was damaged.
        data(9, 0x10, body),
        [bad, wifi(DATA, 1, 0x30, &[body])].concat(),
        data(9, 0x30, body),
        data(0x41, 0x40, &[7; 60]),
        data(0x41, 0x50, &[7; 60]),
        radiotap(0, &wifi(0x80, 0, 0x60, &[b"a beacon"])),
        data(5, 0x70, &body[..30]),
        data(1, 0x71, &body[30..]),
        data(1, 0x81, &body[30..]),
    ];
    let (numbers, warnings) = found(&pcap(DataLink::IEEE802_11_RADIOTAP, &frames));
    assert_eq!(numbers, [1, 2, 5, 10]);
    expect_starts(
        &warnings,
        &[
            "has 1 Wi-Fi frame with a bad checksum, which is left out",
            "has 2 Wi-Fi frames with encrypted data, which are left out. If the call is there, decrypt",
            "has 1 Wi-Fi frame that the radio repeated",
            "has 1 fragment of",
        ],
    );
}

#[track_caller]
fn expect_starts(warnings: &[String], starts: &[&str]) {
    let is_same = warnings.iter().zip(starts).all(|(warning, start)| warning.starts_with(start));
    assert!(is_same && warnings.len() == starts.len(), "{warnings:#?}");
}

#[test]
fn what_a_pcapng_loses_is_counted_by_its_cause() {
    let words = |words: &[u32]| Vec::from_iter(words.iter().flat_map(|word| word.to_le_bytes()));
    let block = |kind, fields: &[u32], bytes: &[u8]| {
        let padding = vec![0; bytes.len().next_multiple_of(4) - bytes.len()];
        let body = [&words(fields), bytes, &padding].concat();
        let size = 12 + body.len() as u32;
        [words(&[kind, size]), body, words(&[size])].concat()
    };
    let section = block(0x0a0d_0d0a, &[0x1a2b_3c4d, 1, 0, 0], &[]);
    let interface = |link| block(1, &[link, 0], &[]);
    let packet = |kind, interface, bytes: &[u8]| {
        block(kind, &[interface, 0, 0, bytes.len() as u32, bytes.len() as u32], bytes)
    };
    let rtp = ipv4(RTP);
    let mut fragment = rtp.clone();
    fragment[6] = 0x20;
    fragment[3] -= 4;
    let file = [
        section.clone(),
        interface(101),
        interface(187),
        packet(6, 0, &rtp),
        packet(6, 1, &rtp),
        packet(6, 1, &rtp),
        packet(6, 2, &rtp),
        packet(6, 0, &vec![0; MAX_BLOCK]),
        packet(6, 0, &rtp[..24]),
        packet(6, 0, &fragment),
        packet(6, 0, &tcp(0, &[&[0, 20], RTP].concat())[..56]),
        section,
        interface(228),
        packet(2, 0, &rtp),
        block(3, &[rtp.len() as u32], &rtp),
    ];
    let (numbers, warnings) = found(&file.concat());
    assert_eq!(numbers, [1, 9, 10]);
    expect_starts(
        &warnings,
        &[
            "has 2 frames of link type 187 (BLUETOOTH_HCI_H4), which are left out",
            "has 1 frame from an interface that it does not describe",
            "has 1 frame of over 1 MiB",
            "has 1 frame with a header that is cut short",
            "has 1 fragment of",
            "has 1 TCP segment",
            "has no arrival time for 1 of its frames",
        ],
    );
}

#[test]
fn every_variant_of_pcap_is_read_in_either_byte_order() {
    let packet = ipv4(RTP);
    let size = packet.len() as u32;
    for word in [u32::to_le_bytes, u32::to_be_bytes] {
        for (magic, extra, ticks) in [
            (0xa1b2_c3d4, 0, 250_000),
            (0xa1b2_c3d4, 4, 250_000),
            (0xa1b2_c3d4, 8, 250_000),
            (0xa1b2_3c4d, 0, 250_000_000),
            (0xa1b2_cd34, 8, 250_000),
            (0xa1b2_cd34, 12, 250_000),
        ] {
            let header = [magic, 0, 0, 0, 65535, 101].map(word).concat();
            let record =
                [[7, ticks, size, size].map(word).concat(), vec![0; extra], packet.clone()];
            let mut times = Vec::new();
            let file = [header, record.concat().repeat(3)].concat();
            let reading = read(&file[..], |record| times.push(record.time.as_millis())).unwrap();
            assert_eq!((times, reading.warnings), (vec![7250; 3], vec![]), "{magic:x} + {extra}");
        }
    }
}

#[test]
fn the_formats_of_tsharks_editcap_give_the_same_records() {
    let folder = tempfile::tempdir().unwrap();
    let source = folder.path().join("source");
    let converted = folder.path().join("converted");
    let file = dumped("call.pcap", "192.0.2.2:5004", "192.0.2.1:5004");
    fs::write(&source, &file).unwrap();
    let records = |file: &[u8]| {
        let mut records = Vec::new();
        let reading = read(file, |record| records.push((record.time, record.data.to_vec())));
        (records, reading.unwrap().warnings)
    };
    for format in
        ["modpcap", "nokiapcap", "rh6_1pcap", "suse6_3pcap", "snoop", "netmon1", "netmon2"]
    {
        let mut editcap = process::Command::new("editcap");
        editcap.env("TZ", "UTC").args(["-F", format]).args([&source, &converted]);
        assert!(editcap.status().unwrap().success());
        let bytes = fs::read(&converted).unwrap();
        assert_eq!(records(&bytes), records(&file), "{format}");
        for at in 0..bytes.len() {
            let _ = contents(&[&bytes[..at], &[0xff], &bytes[at + 1..]].concat());
        }
    }
}
