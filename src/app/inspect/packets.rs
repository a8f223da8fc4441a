//! Reads the packets of some streams again, decrypted and at their full size.

use std::collections::HashMap;
use std::time::Duration;

use super::decrypt::Decryptor;
use super::restored;
use super::stream::{RtpStream, StreamId};
use crate::base::error::Result;
use crate::io::capture::Capture;
use crate::wire::rtp::Packet;

/// A recording is sparse if it is longer than this, and its packets fill less than this share of it.
const MIN_SPARSE_SPAN: Duration = Duration::from_secs(3600);
const MAX_SPARSE_SHARE: f64 = 0.05;
/// Pauses in a sparse recording are cut to this.
pub(crate) const SHORT_PAUSE: Duration = Duration::from_millis(250);

pub(super) struct Arrival<'a> {
    /// Where its stream is in the list that was asked for.
    pub index: usize,
    pub time: Duration,
    pub datagram: &'a [u8],
    pub packet: Packet<'a>,
}

/// Visits the packets in the order of the file.
pub(super) fn read(
    capture: &Capture,
    streams: &[&RtpStream],
    mut visit: impl FnMut(&Arrival<'_>) -> Result<()>,
) -> Result<()> {
    let indexed = streams.iter().enumerate();
    let mut wanted: HashMap<StreamId, (usize, Decryptor)> =
        indexed.map(|(index, stream)| (stream.id, (index, stream.decryptor.rewound()))).collect();
    let mut pass_on = |index, time, datagram: &[u8]| match Packet::parse(datagram) {
        Ok(packet) => visit(&Arrival { index, time, datagram, packet }),
        Err(_) => Ok(()),
    };
    let mut spare = Vec::new();
    // One packet is held back, so that a single capture time that is too late can be corrected.
    let mut held = None::<(usize, Duration)>;
    let mut held_bytes = Vec::new();
    capture.try_read(|record| {
        let Some((index, decryptor)) = StreamId::of(record).and_then(|id| wanted.get_mut(&id))
        else {
            return Ok(());
        };
        let datagram = match decryptor.has_opened() {
            true if decryptor.open(record.data, &mut spare) => &spare[..],
            true => return Ok(()),
            false => restored(record, &streams[*index].payloads, &mut spare),
        };
        if Packet::parse(datagram).is_err() {
            return Ok(());
        }
        if let Some((index, time)) = held.replace((*index, record.time)) {
            pass_on(index, time.min(record.time), &held_bytes)?;
        }
        datagram.clone_into(&mut held_bytes);
        Ok(())
    })?;
    held.map_or(Ok(()), |(index, time)| pass_on(index, time, &held_bytes))
}

/// The time that some streams span, and how much of it their packets fill at most.
#[derive(Clone, Copy)]
pub(crate) struct Extent {
    pub span: Duration,
    pub sound: Duration,
}

impl Extent {
    pub fn of(streams: &[&RtpStream]) -> Self {
        let start = streams.iter().map(|stream| stream.start).min().unwrap_or_default();
        let end = streams.iter().map(|stream| stream.end).max().unwrap_or_default();
        let sounds = streams.iter().map(|stream| stream.continuity.arrivals().sound);
        Self {
            span: end.saturating_sub(start),
            sound: sounds.fold(Duration::ZERO, Duration::saturating_add),
        }
    }

    /// Whether nearly all of a long file would be silence.
    pub fn is_sparse(self) -> bool {
        self.span > MIN_SPARSE_SPAN && self.sound < self.span.mul_f64(MAX_SPARSE_SHARE)
    }
}
