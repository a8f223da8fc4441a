use std::io::Write;

use etherparse::{IpFragOffset, IpNumber, Ipv4Header, PacketBuilder, VlanId};
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use proptest::prelude::*;

mod links;
mod wrapped;

use super::*;
use crate::base::time::Time;
use crate::io::writer::{Existing, Urgency, Writers};

const RTP: &[u8] = b"\x80\x64\0\x07\0\0\x03\x80\0\0\0\x01payload!";
const BYE: &[u8] = b"\x81\xcb\0\x01\0\0\0\x01";

/// Each record's number, kept bytes and size, and the damage if there is any.
type Contents = (Vec<(u64, Vec<u8>, usize)>, Option<String>);

fn contents(file: &[u8]) -> io::Result<Contents> {
    let mut records = Vec::new();
    let reading =
        read(file, |record| records.push((record.number, record.data.to_vec(), record.size)))?;
    Ok((
        records,
        reading.warnings.first().map(|warning| warning.replace("; what came before is shown", "")),
    ))
}

fn dumped(name: &str, from: &str, to: &str) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(name);
    let from = from.parse().unwrap();
    let to = to.parse().unwrap();
    let mut files = Writers::new(Existing::Replace, Urgency::Patient);
    let mut dump = Dump::create(&path, Duration::from_secs(1_700_000_000), to, &mut files).unwrap();
    dump.write(Time::ZERO + Duration::from_millis(16), from, to, RTP);
    dump.write(Time::ZERO + Duration::from_millis(32), from, to, BYE);
    // Still open, as after `kill -9`.
    crate::testing::wait_until(|| fs::read(&path).unwrap().ends_with(BYE));
    fs::read(path).unwrap()
}

fn pcap(datalink: DataLink, frames: &[Vec<u8>]) -> Vec<u8> {
    let mut file =
        PcapWriter::with_header(Vec::new(), PcapHeader { datalink, ..PcapHeader::default() })
            .unwrap();
    for frame in frames {
        file.write_packet(&PcapPacket::new(Duration::ZERO, 2000, &frame[..]).unwrap()).unwrap();
    }
    file.into_inner()
}

fn ipv4(payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    PacketBuilder::ipv4([192, 0, 2, 2], [192, 0, 2, 1], 64)
        .udp(5004, 5004)
        .write(&mut packet, payload)
        .unwrap();
    packet
}

#[test]
fn we_read_what_we_dump() {
    for (name, from, to) in [
        ("call.rtp", "192.0.2.2:5004", "226.0.0.100:5004"),
        ("call.pcap", "192.0.2.2:6000", "192.0.2.1:5004"),
        ("call.PCAP", "[2001:db8::2]:6000", "[2001:db8::1]:5004"),
    ] {
        let file = dumped(name, from, to);
        assert_eq!(
            contents(&file).unwrap(),
            (vec![(1, RTP.to_vec(), 20), (2, BYE.to_vec(), 8)], None)
        );
        read(&file[..], |record| {
            assert_eq!(record.time, Duration::from_millis(1_700_000_000_000 + 16 * record.number));
            match record.port {
                Some(port) => assert_eq!(port == Port::Control, record.data == BYE),
                None => assert_eq!((record.from, record.to), (from.parse().ok(), to.parse().ok())),
            }
        })
        .unwrap();
    }
}

#[test]
fn a_file_cut_short_gives_what_it_has() {
    for name in ["call.rtp", "call.pcap"] {
        let file = dumped(name, "192.0.2.2:5004", "192.0.2.1:5004");
        for cut in 1..BYE.len() + 8 {
            let expected = (vec![(1, RTP.to_vec(), 20)], Some("is cut short".into()));
            assert_eq!(contents(&file[..file.len() - cut]).unwrap(), expected);
        }
        assert!(contents(&file[..20]).unwrap_err().to_string().contains("within its header"));
    }
}

#[test]
fn rtpdump_may_have_no_address_empty_records_and_cut_payloads() {
    let record =
        |kept: &[u8], size: u8| [&[0, 8 + kept.len() as u8, 0, size, 0, 0, 0, 0], kept].concat();
    let records = [record(&[], 0), record(&RTP[..12], 172), record(RTP, 16)].concat();
    let file = [b"#!rtpplay1.0 \n", &[0; 16][..], &records].concat();
    assert_eq!(
        contents(&file).unwrap(),
        (vec![(2, RTP[..12].to_vec(), 172), (3, RTP[..16].to_vec(), 16)], None)
    );
}

#[test]
fn every_link_type_yields_its_datagram() {
    let mut tagged = Vec::new();
    let vlan = PacketBuilder::ethernet2([0; 6], [0; 6]).double_vlan(VlanId::ZERO, VlanId::ZERO);
    vlan.ipv6([1; 16], [2; 16], 64).udp(1, 2).write(&mut tagged, RTP).unwrap();
    let behind = |header: &[u8]| [header, &ipv4(RTP)].concat();
    for (link, frame) in [
        (DataLink::ETHERNET, [behind(&[&[0; 12][..], &[8, 0]].concat()), vec![0; 4]].concat()),
        (DataLink::ETHERNET, tagged),
        (DataLink::LINUX_SLL, behind(&[&[0; 14][..], &[8, 0]].concat())),
        (DataLink::LINUX_SLL2, behind(&[&[8, 0][..], &[0; 18]].concat())),
        (DataLink::NULL, behind(&[2, 0, 0, 0])),
        (DataLink::RAW, behind(&[])),
    ] {
        assert_eq!(
            contents(&pcap(link, &[vec![0; 3], frame])).unwrap().0,
            [(2, RTP.to_vec(), 20)],
            "{link:?}"
        );
    }
    let error = contents(&pcap(DataLink::USB_LINUX, &[vec![0; 40]])).unwrap_err();
    assert!(error.to_string().contains("only 1 frame of link type 189 (USB_LINUX)"));
}

#[test]
fn fragments_are_joined_in_any_order_and_a_snapshot_keeps_the_size() {
    let payload: Vec<u8> = (0..4108).map(|n| n as u8).collect();
    let whole = ipv4(&payload);
    let fragments: Vec<Vec<u8>> = (whole[20..].chunks(1480).zip(0..))
        .map(|(piece, n)| {
            let mut header =
                Ipv4Header::new(piece.len() as u16, 64, IpNumber::UDP, [1; 4], [2; 4]).unwrap();
            header.more_fragments = n < 2;
            header.fragment_offset = IpFragOffset::try_new(185 * n).unwrap();
            [&header.to_bytes()[..], piece].concat()
        })
        .collect();
    let records = |frames: &[Vec<u8>]| contents(&pcap(DataLink::RAW, frames)).unwrap().0;
    assert_eq!(records(&[2, 0, 1].map(|n| fragments[n].clone())), [(3, payload.clone(), 4108)]);
    assert_eq!(records(&fragments[..2]).len(), 0);
    assert_eq!(
        records(&[0, 1, 2].map(|n| fragments[n][..68].to_vec())),
        [(1, payload[..40].to_vec(), 4108)]
    );
}

const TEXT: &str = "\
12.500000 RTP len=20 from=192.0.2.2:5004 v=2 p=0 x=0 cc=0 m=0 pt=100 ((null),0,0) seq=7 ts=896 ssrc=0x1 data=7061796c6f616421
12.516000 RTP len=172 from=0.0.0.0:0 v=2 p=0 x=1 cc=1 m=1 pt=0 (PCMU,1,8000) seq=8 ts=4294967295 ssrc=0xff csrc[0]=0x5 ext_type=0xbede ext_len=1 ext_data=01020304 
12.520000 RTCP len=88 from=192.0.2.2:5005 
 (SR ssrc=0x1 p=0 count=1 len=12
  ntp=3.4 ts=5 psent=6 osent=7
  (ssrc=0x0 fraction=0.25 lost=-1 last_seq=9 jit=10 lsr=11 dlsr=12 )
 )
 (SDES p=0 count=1 len=6
  (src=0x1 CNAME=\"a \"b\" c\" TOOL=\"conf (x)\" )
 )
 (BYE p=0 count=1 len=1
  (ssrc[0]=0x1 )
 )
";

#[test]
fn text_becomes_the_datagrams_that_it_describes() {
    use crate::wire::rtcp::{self, Item, NtpTime, ReportBlock, SenderInfo};
    use crate::wire::rtp::{Ssrc, Timestamp};
    let sender = SenderInfo {
        ntp_time: NtpTime(3 << 32 | 4),
        timestamp: Timestamp(5),
        packets: 6,
        octets: 7,
    };
    let block = ReportBlock {
        ssrc: Ssrc(0),
        fraction_lost: 64,
        cumulative_lost: -1,
        highest_sequence: 9,
        jitter: 10,
        last_report: 11,
        delay_since_last_report: 12,
    };
    let mut control = Vec::new();
    rtcp::write_report(&mut control, Ssrc(1), Some(&sender), &[block]);
    rtcp::write_description(
        &mut control,
        Ssrc(1),
        &[(Item::Cname, "a \"b\" c".into()), (Item::Tool, "conf (x)".into())],
    );
    rtcp::write_bye(&mut control, Ssrc(1));
    let extended =
        b"\x91\x80\0\x08\xff\xff\xff\xff\0\0\0\xff\0\0\0\x05\xbe\xde\0\x01\x01\x02\x03\x04";
    let expected =
        (vec![(1, RTP.to_vec(), 20), (2, extended.to_vec(), 172), (3, control, 88)], None);
    assert_eq!(contents(TEXT.as_bytes()).unwrap(), expected);
    assert_eq!(
        contents(format!("$ rtpdump\r\n{}", TEXT.replace('\n', "\r\n")).as_bytes()).unwrap(),
        expected
    );
    for (cut, whole) in [(30, 2), (330, 2), (400, 1)] {
        let (records, damage) = contents(&TEXT.as_bytes()[..TEXT.len() - cut]).unwrap();
        assert_eq!(
            (&records[..], damage.as_deref()),
            (&expected.0[..whole.min(records.len())], Some("is cut short"))
        );
        assert!(!records.is_empty());
    }
}

#[test]
fn a_last_line_without_a_newline_counts_if_it_is_whole() {
    for (previous, last, is_whole) in [
        (435, "436", true),
        (435, "440", true),
        (435, "434", true),
        (0, "1", true),
        (99, "100", true),
        (65535, "0", true),
        (435, "43", false),
        (435, "4", false),
        (99, "10", false),
        (65534, "6553", false),
        (435, "", false),
    ] {
        let text = format!("1.000 0 {previous}\n1.016 128 {last}");
        let (records, damage) = contents(text.as_bytes()).unwrap();
        let expected = if is_whole { (2, None) } else { (1, Some("is cut short")) };
        assert_eq!((records.len(), damage.as_deref()), expected, "{text}");
    }
    let line =
        |ssrc| format!("1.0 RTP len=13 v=2 p=0 x=0 cc=0 m=0 pt=0 seq=0 ts=0 ssrc={ssrc} data=55");
    let (records, damage) = contents([line(1), line(0)].join("\n").as_bytes()).unwrap();
    assert_eq!((records.len(), damage), (2, None));
}

#[test]
fn other_files_are_named_as_such() {
    for (file, cause) in
        [(&b""[..], "empty"), (b"\x1f\x8b\x08", "gunzip"), (b"RIFF....WAVE", "not rtpdump")]
    {
        assert!(contents(file).unwrap_err().to_string().contains(cause));
    }
}

#[test]
fn a_pipe_can_be_read_twice() {
    let (reader, mut writer) = io::pipe().unwrap();
    writer.write_all(TEXT.as_bytes()).unwrap();
    drop(writer);
    let capture =
        Capture::open(Path::new(&format!("/dev/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&reader))))
            .unwrap();
    let mut count = 0;
    (0..2).for_each(|_| assert!(capture.read(|_| count += 1).unwrap().warnings.is_empty()));
    assert_eq!(count, 6);
}

proptest! {
    #[test]
    fn a_damaged_file_yields_no_more_than_a_datagram_a_record(
        kind in 0..3usize,
        damage in proptest::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..6),
    ) {
        let mut file = match kind {
            0 => TEXT.as_bytes().to_vec(),
            _ => dumped(["call.rtp", "call.pcap"][kind - 1], "192.0.2.2:5004", "192.0.2.1:5004"),
        };
        damage.into_iter().for_each(|(at, byte)| *at.get_mut(&mut file) = byte);
        for (_, data, size) in contents(&file).map_or(Vec::new(), |(records, _)| records) {
            prop_assert!(data.len() <= size && size <= 1 << 16);
        }
    }
}
