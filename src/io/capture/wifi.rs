//! IEEE 802.11 data frames.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};

use byteorder::{BigEndian, ByteOrder, LittleEndian};

use super::omissions::{Cause, Omissions};

/// The largest window of a block acknowledgement. A retry comes within so many frames.
const MAX_RECENT: usize = 1024;
const MAX_INCOMPLETE: usize = 16;
const FCS_SIZE: usize = 4;

// The second byte of the frame control field.
const FOUR_ADDRESSES: u8 = 0x03;
const MORE_FRAGMENTS: u8 = 0x04;
const RETRY: u8 = 0x08;
const PROTECTED: u8 = 0x40;
const HT_CONTROL: u8 = 0x80;

#[derive(Clone, Copy)]
pub(super) struct Frame<'a> {
    pub bytes: &'a [u8],
    /// Whether the body was moved to a multiple of four bytes.
    pub is_padded: bool,
    /// False if the radio header does not say.
    pub has_fcs: bool,
}

impl<'a> Frame<'a> {
    pub fn plain(bytes: &'a [u8]) -> Self {
        Self { bytes, is_padded: false, has_fcs: false }
    }

    fn without_fcs(self) -> Self {
        let Some((bytes, fcs)) = self.bytes.split_last_chunk::<FCS_SIZE>() else { return self };
        let mut crc = flate2::Crc::new();
        crc.update(bytes);
        match self.has_fcs || crc.sum().to_le_bytes() == *fcs {
            true => Self { bytes, has_fcs: false, ..self },
            false => self,
        }
    }
}

/// A frame that carries data (IEEE 802.11-2020 §9.3.2).
pub(super) struct Data<'a> {
    flags: u8,
    /// The receiver's and the transmitter's.
    addresses: [u8; 12],
    sequence: u16,
    fragment: u16,
    is_aggregate: bool,
    pub body: &'a [u8],
}

impl<'a> Data<'a> {
    /// `None` for management, control and null frames.
    pub fn parse(frame: Frame<'a>) -> Option<Self> {
        const DATA: u8 = 0x08;
        const QOS: u8 = 0x80;
        let header = frame.bytes.first_chunk::<24>()?;
        // Cisco's access points swap these bytes in CAPWAP. The version is zero, which tells.
        let [kind, flags] = match header[0] & 0x03 {
            0 => [header[0], header[1]],
            _ => [header[1], header[0]],
        };
        if kind & 0x4f != DATA {
            return None;
        }
        let mut size = if flags & FOUR_ADDRESSES == FOUR_ADDRESSES { 30 } else { 24 };
        let mut is_aggregate = false;
        if kind & QOS != 0 {
            is_aggregate = frame.bytes.get(size)? & 0x80 != 0;
            size += if flags & HT_CONTROL == 0 { 2 } else { 6 };
        }
        if frame.is_padded {
            size = size.next_multiple_of(4);
        }
        let numbers = LittleEndian::read_u16(&header[22..]);
        let fragment = numbers & 0x0f;
        // In a whole frame, the lengths inside tell where the FCS begins.
        let is_whole = fragment == 0 && flags & MORE_FRAGMENTS == 0;
        Some(Self {
            flags,
            addresses: *header[4..].first_chunk()?,
            sequence: numbers >> 4,
            fragment,
            is_aggregate,
            body: if is_whole { frame } else { frame.without_fcs() }.bytes.get(size..)?,
        })
    }

    /// Some drivers decrypt a frame, and leave its flag set.
    pub fn is_encrypted(&self) -> bool {
        self.flags & PROTECTED != 0 && find_llc(self.body).is_none()
    }

    /// The LLC packets in `body`, which is this frame's, or that of all its fragments.
    pub fn packets<'b>(&self, mut body: &'b [u8]) -> impl Iterator<Item = &'b [u8]> + use<'b> {
        const SUBFRAME_HEADER: usize = 14;
        let is_aggregate = self.is_aggregate;
        std::iter::from_fn(move || {
            let rest = std::mem::take(&mut body);
            if !is_aggregate {
                return find_llc(rest);
            }
            let end =
                SUBFRAME_HEADER + usize::from(BigEndian::read_u16(rest.get(12..SUBFRAME_HEADER)?));
            body = rest.get(end.next_multiple_of(4)..).unwrap_or_default();
            Some(&rest[SUBFRAME_HEADER..end.min(rest.len())])
        })
    }

    /// The same for a frame and its retries, whose flags and FCS differ.
    fn fingerprint(&self) -> u64 {
        let start = &self.body[..self.body.len().saturating_sub(FCS_SIZE).min(96)];
        let mut hasher = DefaultHasher::new();
        (self.addresses, self.sequence, self.fragment, start).hash(&mut hasher);
        hasher.finish()
    }
}

/// Padding, a mesh's control field or a cipher's header may come first, and no flag surely says so.
fn find_llc(body: &[u8]) -> Option<&[u8]> {
    const MAX_BEFORE: usize = 20;
    let mut starts = (0..=MAX_BEFORE).step_by(2).map_while(|at| body.get(at..));
    starts.find(|rest| rest.starts_with(&[0xaa, 0xaa, 0x03, 0, 0]))
}

struct Incomplete {
    addresses: [u8; 12],
    sequence: u16,
    fragments: u16,
    body: Vec<u8>,
}

/// Does what a station does before it passes a packet on: drops retries, and joins fragments.
#[derive(Default)]
pub(super) struct Station {
    recent: VecDeque<u64>,
    incomplete: VecDeque<Incomplete>,
}

pub(super) enum Reception {
    Whole,
    /// The frame was the last fragment of this body.
    Joined(Vec<u8>),
    Nothing,
}

impl Station {
    pub fn receive(&mut self, data: &Data<'_>, omissions: &mut Omissions) -> Reception {
        let fingerprint = data.fingerprint();
        if data.flags & RETRY != 0 && self.recent.contains(&fingerprint) {
            omissions.add(Cause::WifiRetry, 1);
            return Reception::Nothing;
        }
        self.recent.truncate(MAX_RECENT - 1);
        self.recent.push_front(fingerprint);
        let is_last = data.flags & MORE_FRAGMENTS == 0;
        if data.fragment == 0 && is_last {
            return Reception::Whole;
        }
        let Data { addresses, sequence, fragment, .. } = *data;
        let before = self.incomplete.iter().position(|other| {
            (other.addresses, other.sequence, other.fragments) == (addresses, sequence, fragment)
        });
        let mut joined = match before.and_then(|index| self.incomplete.remove(index)) {
            Some(joined) => joined,
            None if fragment == 0 => {
                Incomplete { addresses, sequence, fragments: 0, body: Vec::new() }
            }
            None => {
                omissions.add(Cause::Fragment, 1);
                return Reception::Nothing;
            }
        };
        joined.fragments += 1;
        joined.body.extend(data.body);
        if is_last {
            return Reception::Joined(joined.body);
        }
        self.incomplete.push_front(joined);
        self.give_up(MAX_INCOMPLETE, omissions);
        Reception::Nothing
    }

    /// Drops all but the newest `kept` incomplete frames.
    pub fn give_up(&mut self, kept: usize, omissions: &mut Omissions) {
        for dropped in self.incomplete.drain(kept.min(self.incomplete.len())..) {
            omissions.add(Cause::Fragment, dropped.fragments.into());
        }
    }
}
