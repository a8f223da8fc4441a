//! `conf inspect`: finds a capture's streams and calls, says what was wrong with them, checks them
//! against the lab call's rules, and turns them into sound.

mod calls;
pub(crate) mod check;
mod decrypt;
mod dialogs;
mod direction;
mod e_model;
mod export;
mod fit;
mod history;
mod levels;
mod numbering;
mod packets;
mod replay;
mod reports;
mod series;
mod signalling;
mod stream;
mod survey;
mod table;
#[cfg(test)]
mod tests;
mod verdict;

pub(crate) use calls::Call;
pub(crate) use check::{End, Finding, Grade, OptionalFeature, Outcome, Scope, check, rule_names};
pub(crate) use dialogs::{Outcome as SipOutcome, Party};
pub(crate) use direction::Direction;
pub(crate) use export::{Export, Recording};
pub(crate) use history::{Histories, History, MEASURES};
pub(crate) use packets::{Extent, SHORT_PAUSE};
pub(crate) use replay::{Listener, replay};
pub(crate) use series::{Series, measure};
pub(crate) use stream::Numbered;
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
