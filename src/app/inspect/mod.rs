//! `conf inspect`: lists a capture's streams, checks them against the call's rules, and replays
//! them.

mod check;
mod fit;
mod history;
mod numbering;
mod replay;
mod resequence;
mod signalling;
mod stream;
mod survey;
#[cfg(test)]
mod tests;

pub(crate) use check::{End, Finding, Grade, OptionalFeature, Outcome, Scope, check, rule_names};
pub(crate) use history::{Histories, History, MEASURES};
pub(crate) use replay::{Listener, Timing, replay};
pub(crate) use stream::RtpStream;
pub(crate) use survey::Survey;

use crate::io::capture::Record;
use crate::wire::payload::{Mapping, PayloadMap};
use crate::wire::rtp::{HEADER_SIZE, PayloadType};

/// Returns the datagram at its original size, filling what the capture truncated with silence.
fn restored<'a>(record: &Record<'a>, payloads: &PayloadMap, spare: &'a mut Vec<u8>) -> &'a [u8] {
    if !(HEADER_SIZE..record.size).contains(&record.data.len()) {
        return record.data;
    }
    let format = payloads.get(PayloadType(record.data[1] & 0x7f)).and_then(Mapping::format);
    spare.clear();
    spare.extend(record.data);
    spare.resize(record.size, format.map_or(0, |format| format.encoding.silent_byte()));
    // The padding count was in the truncated last byte, so clear the padding bit (RFC 3550 §5.1).
    spare[0] &= !0x20;
    spare
}
