//! Judging a capture: what is in it, whether it keeps the call's rules, and how it would sound.

mod check;
mod history;
mod numbering;
mod replay;
mod resequence;
mod signalling;
mod stream;
mod survey;
#[cfg(test)]
mod tests;

pub(crate) use check::{End, Finding, Grade, Outcome, Part, Scope, check, rule_names};
pub(crate) use history::{Histories, History, MEASURES};
pub(crate) use replay::{Listener, Timing, replay};
pub(crate) use stream::Stream;
pub(crate) use survey::Survey;

use crate::io::capture::Record;
use crate::wire::payload::{Mapping, PayloadMap};
use crate::wire::rtp::{HEADER_SIZE, PayloadType};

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
