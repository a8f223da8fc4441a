//! Judging a capture: what is in it, whether it keeps the call's rules, and how it would sound.

mod check;
mod history;
mod replay;
mod survey;
#[cfg(test)]
mod tests;

pub(crate) use check::{Finding, Outcome, check};
pub(crate) use history::{Histories, History, MEASURES};
pub(crate) use replay::{Listener, replay};
pub(crate) use survey::{Stream, Survey};

use crate::capture::Record;
use crate::codec::{Mapping, PayloadMap};
use crate::rtp::{HEADER_SIZE, PayloadType};

/// The datagram at its size on the wire, with silence for what the capture did not keep.
fn restored<'a>(record: &Record<'a>, payloads: &PayloadMap, spare: &'a mut Vec<u8>) -> &'a [u8] {
    if !(HEADER_SIZE..record.size).contains(&record.data.len()) {
        return record.data;
    }
    let format = payloads.get(PayloadType(record.data[1] & 0x7f)).and_then(Mapping::format);
    spare.clear();
    spare.extend(record.data);
    spare.resize(record.size, format.map_or(0, |format| format.encoding.silent_byte()));
    // The count of padding bytes went with the end.
    spare[0] &= !0x20;
    spare
}
