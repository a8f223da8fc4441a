//! Sorts a stream's packets by sequence number, and gives each the arrival time it would have on a
//! perfect network.

use std::collections::BTreeMap;
use std::time::Duration;

use super::numbering::DUPLICATE_MEMORY;
use crate::base::time::{Time, duration_of};
use crate::wire::payload::{Content, PayloadMap};
use crate::wire::rtp::{Header, Packet, PayloadType};

/// A larger jump in sequence numbers means that the sender restarted (`MAX_DROPOUT` in RFC 3550
/// A.1).
const MAX_STEP: i64 = 3000;
/// Longer gaps between talkspurts are shortened to this.
pub(super) const MAX_PAUSE: Duration = Duration::from_secs(50);

struct Played {
    header: Header,
    number: i64,
    captured: Duration,
    length: Duration,
}

#[derive(Default)]
pub(super) struct Resequencer {
    /// Capture times and datagrams, by extended sequence number.
    waiting: BTreeMap<i64, (Duration, Vec<u8>)>,
    newest: Option<(i64, Header)>,
    last_audio: Option<Played>,
    audio_type: Option<PayloadType>,
    now: Time,
}

impl Resequencer {
    pub fn push(&mut self, captured: Duration, header: Header, datagram: &[u8]) {
        let (highest, previous) = self.newest.unwrap_or((0, header));
        let step = header.sequence.since(previous.sequence);
        // An old sequence number with a newer timestamp is a restart, not a duplicate.
        let restarts =
            step.abs() > MAX_STEP || (step < 0 && header.timestamp.since(previous.timestamp) > 0);
        let number = highest + if restarts { 1 } else { step };
        if number >= highest {
            self.newest = Some((number, header));
        }
        self.waiting.entry(number).or_insert_with(|| (captured, datagram.to_vec()));
    }

    /// Returns the next packet and its arrival time. Until the capture `has_ended`, a window of
    /// packets is held back so that late ones can be sorted in.
    pub fn pop(&mut self, has_ended: bool, payloads: &PayloadMap) -> Option<(Time, Vec<u8>)> {
        if !has_ended && self.waiting.len() <= DUPLICATE_MEMORY as usize {
            return None;
        }
        let (number, (captured, datagram)) = self.waiting.pop_first()?;
        let packet = payloads.blocks(&Packet::parse(&datagram).ok()?).primary;
        if let Content::Audio(format, frames) = payloads.content(&packet, self.audio_type) {
            let header = packet.header;
            if let Some(last) = &self.last_audio {
                let timestamp_gap = duration_of(
                    header.timestamp.since(last.header.timestamp).max(0) as u64,
                    format.clock_rate(),
                );
                let continuous_length =
                    last.length * (number - last.number).clamp(1, MAX_STEP) as u32;
                // A gap counts only as far as both the RTP timestamps and the capture times show
                // it.
                self.now += timestamp_gap
                    .min(continuous_length.max(captured.saturating_sub(last.captured)))
                    .clamp(last.length, MAX_PAUSE.max(last.length));
            }
            self.audio_type = Some(header.payload_type);
            self.last_audio = Some(Played {
                header,
                number,
                captured,
                length: duration_of(frames as u64, format.rate),
            });
        }
        Some((self.now, datagram))
    }
}
