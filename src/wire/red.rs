//! Redundant audio (RFC 2198): a payload that carries earlier blocks before its own.

use crate::wire::rtp::{Header, Packet, PayloadType};

/// The type that conf uses where nothing else is agreed. Browsers use the same.
pub(crate) const PAYLOAD_TYPE: PayloadType = PayloadType(63);
pub(crate) const BLOCK_HEADER_SIZE: usize = 4;
/// What the fields of a block's header can hold.
const MAX_OFFSET: i64 = (1 << 14) - 1;
const MAX_LENGTH: usize = (1 << 10) - 1;

/// A packet's blocks, each as the packet that would have carried it alone.
#[derive(Clone, Copy)]
pub(crate) struct Blocks<'a> {
    pub primary: Packet<'a>,
    headers: &'a [[u8; BLOCK_HEADER_SIZE]],
    data: &'a [u8],
}

impl<'a> Blocks<'a> {
    /// For a packet without redundancy.
    pub fn plain(primary: Packet<'a>) -> Self {
        Self { primary, headers: &[], data: &[] }
    }

    pub fn parse(packet: Packet<'a>) -> Option<Self> {
        let words = packet.payload.as_chunks().0;
        let headers = &words[..words.iter().take_while(|header| header[0] & 0x80 != 0).count()];
        let (&last_header, rest) = packet.payload[size_of_val(headers)..].split_first()?;
        let (data, payload) = rest.split_at_checked(headers.iter().map(length_in).sum())?;
        let mut primary = packet;
        primary.header.payload_type = PayloadType(last_header);
        primary.payload = payload;
        (last_header & 0x80 == 0).then_some(Self { primary, headers, data })
    }

    /// The earlier blocks. They have the primary's sequence number, since their own is not sent.
    pub fn redundant(self) -> impl Iterator<Item = Packet<'a>> {
        let mut rest = self.data;
        self.headers.iter().map(move |header| {
            let mut block = self.primary;
            (block.payload, rest) = rest.split_at(length_in(header));
            block.header.payload_type = PayloadType(header[0] & 0x7f);
            block.header.timestamp =
                block.header.timestamp.before((u32::from_be_bytes(*header) >> 10 & 0x3fff).into());
            block
        })
    }
}

fn length_in(header: &[u8; BLOCK_HEADER_SIZE]) -> usize {
    u32::from_be_bytes(*header) as usize & MAX_LENGTH
}

/// Appends the payload for the block with this `header`, after those of the `earlier` blocks that
/// a block header can describe.
pub(crate) fn write<'a>(
    header: Header,
    payload: &[u8],
    earlier: impl Iterator<Item = (Header, &'a [u8])> + Clone,
    out: &mut Vec<u8>,
) {
    let offset = |block: Header| header.timestamp.since(block.timestamp);
    let earlier = earlier.filter(|&(block, data)| {
        (1..=MAX_OFFSET).contains(&offset(block)) && data.len() <= MAX_LENGTH
    });
    for (block, data) in earlier.clone() {
        let word = u32::from(0x80 | block.payload_type.0) << 24
            | (offset(block) as u32) << 10
            | data.len() as u32;
        out.extend(word.to_be_bytes());
    }
    out.push(header.payload_type.0);
    earlier.for_each(|(_, data)| out.extend(data));
    out.extend(payload);
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEADER: &[u8] = b"\x80\x79\0\x07\0\0\x03\x20\0\0\0\x01";

    #[test]
    fn blocks_have_their_own_type_time_and_bytes() {
        let datagram = [HEADER, b"\x88\x05\x00\x01", b"\x80\x02\x80\x02", b"\0abbccc"].concat();
        let blocks = Blocks::parse(Packet::parse(&datagram).unwrap()).unwrap();
        let all = blocks.redundant().chain([blocks.primary]);
        let all =
            all.map(|block| (block.header.payload_type.0, block.header.timestamp.0, block.payload));
        assert_eq!(Vec::from_iter(all), [(8, 480, &b"a"[..]), (0, 640, b"bb"), (0, 800, b"ccc")]);
        for cut in HEADER.len()..datagram.len() - 3 {
            assert!(Blocks::parse(Packet::parse(&datagram[..cut]).unwrap()).is_none(), "{cut}");
        }
    }

    #[test]
    fn the_encoder_repeats_the_last_block_where_its_header_can_name_it() {
        let mut header = Packet::parse(HEADER).unwrap().header;
        header.payload_type = PayloadType(0);
        let mut earlier = None;
        let payloads = [(0, b"aa"), (160, b"bb"), (20_000, b"cc")].map(|(step, block)| {
            let mut out = Vec::new();
            header.timestamp = header.timestamp.after(step);
            write(header, block, earlier.replace((header, &block[..])).into_iter(), &mut out);
            out
        });
        assert_eq!(payloads, [&b"\0aa"[..], b"\x80\x02\x80\x02\0aabb", b"\0cc"]);
    }
}
