use proptest::collection::vec;
use proptest::prelude::*;
use rtcp_types::prelude::*;

use super::*;

fn blocks() -> impl Strategy<Value = ReportBlock> {
    (any::<[u32; 5]>(), any::<u8>(), -0x80_0000..0x80_0000).prop_map(|(words, fraction, lost)| {
        ReportBlock {
            ssrc: Ssrc(words[0]),
            fraction_lost: fraction,
            cumulative_lost: lost,
            highest_sequence: words[1],
            jitter: words[2],
            last_report: words[3],
            delay_since_last_report: words[4],
        }
    })
}

fn items_of(compound: Compound<'_>) -> Vec<(Ssrc, Item, Vec<u8>)> {
    let items = compound.packets().filter_map(|packet| match packet {
        Packet::Description(description) => Some(description.items()),
        _ => None,
    });
    items.flatten().map(|(ssrc, item, text)| (ssrc, item, text.to_vec())).collect()
}

#[test]
fn ntp_time_counts_from_1900() {
    assert_eq!(NtpTime::from_unix(Duration::from_millis(500)).0, 0x83aa_7e80_8000_0000);
    assert_eq!(NtpTime(0x1111_2222_3333_4444).compact(), 0x2222_3333);
}

#[test]
fn long_text_is_cut_between_characters() {
    let mut datagram = Vec::new();
    write_description(&mut datagram, Ssrc(1), &[(Item::Name, "é".repeat(200))]);
    let items = items_of(Compound::parse(&datagram).unwrap());
    assert_eq!(items, [(Ssrc(1), Item::Name, "é".repeat(127).into_bytes())]);
}

#[test]
fn we_read_what_another_writer_makes() {
    use rtcp_types::{App, Bye, ReceiverReport, Sdes, SdesChunk, SdesItem};
    let chunk = |ssrc, cname| {
        SdesChunk::builder(ssrc)
            .add_item(SdesItem::builder(SdesItem::EMAIL, "skipped"))
            .add_item(SdesItem::builder(SdesItem::CNAME, cname))
    };
    let builder = rtcp_types::Compound::builder()
        .add_packet(ReceiverReport::builder(7))
        .add_packet(Sdes::builder().add_chunk(chunk(7, "a")).add_chunk(chunk(8, "bcde")))
        .add_packet(Bye::builder().add_source(9).reason("done"))
        .add_packet(App::builder(7, "name").padding(8));
    let mut datagram = vec![0; builder.calculate_size().unwrap()];
    builder.write_into(&mut datagram).unwrap();

    let compound = Compound::parse(&datagram).unwrap();
    assert_eq!(compound.sender(), Some(Ssrc(7)));
    assert!(compound.is_from(Ssrc(9)) && !compound.is_from(Ssrc(10)));
    assert_eq!(
        items_of(compound),
        [(Ssrc(7), Item::Cname, b"a".to_vec()), (Ssrc(8), Item::Cname, b"bcde".to_vec())]
    );
}

#[test]
fn what_is_not_rtcp_is_refused() {
    let short_report = [0x81, 201, 0, 1, 0, 0, 0, 1];
    let rtp = [0x80, 100, 0, 1, 0, 0, 0, 1];
    let trailing_byte = [0x81, 203, 0, 1, 0, 0, 0, 1, 0];
    for datagram in [&[][..], &short_report, &rtp, &trailing_byte] {
        assert!(Compound::parse(datagram).is_err(), "{datagram:?}");
    }
}

proptest! {
    #[test]
    fn both_parsers_read_what_we_write(
        (ssrc, ntp, timestamp, packets, octets) in any::<(u32, u64, u32, u32, u32)>(),
        blocks in vec(blocks(), 0..4),
        cname in "\\PC{0,60}",
    ) {
        let sender = SenderInfo { ntp_time: NtpTime(ntp), timestamp: Timestamp(timestamp), packets, octets };
        let mut datagram = Vec::new();
        write_report(&mut datagram, Ssrc(ssrc), Some(&sender), &blocks);
        write_description(&mut datagram, Ssrc(ssrc), &[(Item::Cname, cname.clone())]);
        write_bye(&mut datagram, Ssrc(ssrc));

        let ours = Compound::parse(&datagram).unwrap();
        let Some(Packet::Report(report)) = ours.packets().next() else { panic!("no report") };
        prop_assert_eq!((report.sender, report.blocks().collect::<Vec<_>>()), (Some(sender), blocks.clone()));
        prop_assert_eq!(items_of(ours), [(Ssrc(ssrc), Item::Cname, cname.clone().into_bytes())]);

        use rtcp_types::Packet::{Bye, Sdes, Sr};
        let theirs: Vec<_> = rtcp_types::Compound::parse(&datagram).unwrap().map(Result::unwrap).collect();
        let [Sr(report), Sdes(description), Bye(bye)] = &theirs[..] else { panic!("{theirs:?}") };
        prop_assert_eq!(
            (report.ssrc(), report.ntp_timestamp(), report.rtp_timestamp(), report.packet_count(), report.octet_count()),
            (ssrc, ntp, timestamp, packets, octets)
        );
        prop_assert!(report.report_blocks().map(|block| block.cumulative_lost())
            .eq(blocks.iter().map(|block| block.cumulative_lost as u32 & 0xff_ffff)));
        let item = description.chunks().next().unwrap().items().next().unwrap();
        prop_assert_eq!(item.value(), cname.as_bytes());
        prop_assert_eq!(bye.ssrcs().collect::<Vec<_>>(), [ssrc]);
    }

    #[test]
    fn arbitrary_bodies_yield_no_more_than_they_hold(
        first in 0x80..0xc0u8,
        kind in 200..205u8,
        words in vec([0..8u8, 0..8u8, 0..8u8, 0..8u8], 0..20),
    ) {
        let datagram = [&[first, kind, 0, words.len() as u8][..], &words.concat()].concat();
        if let Ok(compound) = Compound::parse(&datagram) {
            prop_assert_eq!(compound.packets().count(), 1);
            let text: usize = items_of(compound).iter().map(|(.., text)| text.len() + 2).sum();
            prop_assert!(text < datagram.len());
        }
    }
}

#[test]
fn a_last_packet_may_lack_its_padding() {
    let description = b"\x80\xc9\0\x01\0\0\0\x01\x81\xca\0\x03\0\0\0\x01\x01\x03cam\0\0\0\0";
    for size in [21, 22, 24, 25] {
        let Some(Packet::Description(sdes)) =
            Compound::parse(&description[..size]).unwrap().packets().nth(1)
        else {
            panic!()
        };
        assert_eq!(Vec::from_iter(sdes.items()), [(Ssrc(1), Item::Cname, &b"cam"[..])]);
    }
    assert!(Compound::parse(&description[..20]).is_err());
}
