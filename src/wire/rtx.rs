//! Retransmissions (RFC 4588). They are a stream of their own, so that the loss and the jitter of
//! the original stream stay true, and SRTP never sees a sequence number twice.

use super::rtp::{Header, Packet, PayloadType, Sequence, Ssrc};

pub(crate) const PAYLOAD_TYPE: PayloadType = PayloadType(62);
/// No SDP pairs the two streams, so their SSRCs differ in this bit.
const SSRC_BIT: u32 = 4;

/// From a stream's SSRC to that of its retransmissions, and back.
pub(crate) fn paired_ssrc(ssrc: Ssrc) -> Ssrc {
    Ssrc(ssrc.0 ^ SSRC_BIT)
}

/// Appends the retransmission of a block, which is number `sequence` of its own stream.
pub(crate) fn write(original: Header, payload: &[u8], sequence: Sequence, out: &mut Vec<u8>) {
    Header { payload_type: PAYLOAD_TYPE, sequence, ssrc: paired_ssrc(original.ssrc), ..original }
        .write(out);
    out.extend(original.sequence.0.to_be_bytes());
    out.extend(payload);
}

/// The original packet, but for its payload type, which is that of its stream.
pub(crate) fn original<'a>(packet: &Packet<'a>) -> Option<Packet<'a>> {
    let (&sequence, payload) = packet
        .payload
        .split_first_chunk()
        .filter(|_| packet.header.payload_type == PAYLOAD_TYPE)?;
    let mut original = *packet;
    original.header.sequence = Sequence(u16::from_be_bytes(sequence));
    original.header.ssrc = paired_ssrc(packet.header.ssrc);
    original.payload = payload;
    Some(original)
}
