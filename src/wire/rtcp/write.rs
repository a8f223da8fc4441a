//! Each function appends one packet, so a compound packet is a few calls in a row.

use byteorder::{BigEndian, ByteOrder};

use super::{
    APPLICATION, BYE, DESCRIPTION, Item, MAX_TEXT, RECEIVER_REPORT, ReportBlock, SENDER_REPORT,
    SenderInfo,
};
use crate::wire::rtp::{Ssrc, VERSION};

/// A sender report, or without `sender` a receiver report.
pub(crate) fn write_report(
    out: &mut Vec<u8>,
    ssrc: Ssrc,
    sender: Option<&SenderInfo>,
    blocks: &[ReportBlock],
) {
    let kind = if sender.is_some() { SENDER_REPORT } else { RECEIVER_REPORT };
    write_packet(out, kind, blocks.len(), ssrc, |out| {
        if let Some(sender) = sender {
            out.extend(sender.ntp_time.0.to_be_bytes());
            write_words(out, [sender.timestamp.0, sender.packets, sender.octets]);
        }
        for block in blocks {
            let lost = block.cumulative_lost.clamp(-0x80_0000, 0x7f_ffff) as u32 & 0xff_ffff;
            write_words(out, [block.ssrc.0, u32::from(block.fraction_lost) << 24 | lost]);
            write_words(out, [block.highest_sequence, block.jitter]);
            write_words(out, [block.last_report, block.delay_since_last_report]);
        }
    });
}

/// Text that is too long for an item is cut between characters.
pub(crate) fn write_description(out: &mut Vec<u8>, ssrc: Ssrc, items: &[(Item, String)]) {
    write_packet(out, DESCRIPTION, 1, ssrc, |out| {
        for (item, text) in items {
            let text = &text[..text.floor_char_boundary(MAX_TEXT)];
            out.extend([*item as u8, text.len() as u8]);
            out.extend(text.as_bytes());
        }
        out.push(0);
    });
}

pub(crate) fn write_bye(out: &mut Vec<u8>, ssrc: Ssrc) {
    write_packet(out, BYE, 1, ssrc, |_| {});
}

pub(crate) fn write_application(out: &mut Vec<u8>, ssrc: Ssrc, name: [u8; 4], data: &[u8]) {
    write_packet(out, APPLICATION, 0, ssrc, |out| out.extend(name.iter().chain(data)));
}

pub(super) fn write_packet(
    out: &mut Vec<u8>,
    kind: u8,
    count: usize,
    ssrc: Ssrc,
    body: impl FnOnce(&mut Vec<u8>),
) {
    debug_assert!(count < 32);
    let start = out.len();
    out.extend([VERSION << 6 | count as u8, kind, 0, 0]);
    write_words(out, [ssrc.0]);
    body(out);
    let words = (out.len() - start).div_ceil(4);
    out.resize(start + 4 * words, 0);
    BigEndian::write_u16(&mut out[start + 2..], words as u16 - 1);
}

fn write_words<const N: usize>(out: &mut Vec<u8>, words: [u32; N]) {
    out.extend(words.into_iter().flat_map(u32::to_be_bytes));
}
