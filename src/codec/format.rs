//! What a payload type stands for, and how much audio goes in a packet.

use std::fmt;
use std::time::Duration;

use crate::rtp::{HEADER_SIZE, PayloadType};
use crate::time::frames_in;

/// What UDP over IPv4 leaves for a payload.
const MAX_PAYLOAD: usize = 65507 - HEADER_SIZE;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Encoding {
    L8,
    L16,
}

impl Encoding {
    pub fn name(self) -> &'static str {
        match self {
            Self::L8 => "L8",
            Self::L16 => "L16",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Format {
    pub payload_type: PayloadType,
    pub encoding: Encoding,
    /// Samples a second.
    pub rate: u32,
}

impl Format {
    pub const L8: Self = Self::new(100, Encoding::L8, 8000);
    pub const L16: Self = Self::new(11, Encoding::L16, 44100);

    const fn new(payload_type: u8, encoding: Encoding, rate: u32) -> Self {
        Self { payload_type: PayloadType(payload_type), encoding, rate }
    }

    /// Timestamp ticks a second.
    pub fn clock_rate(self) -> u32 {
        self.rate
    }

    /// The size of a payload that holds `frames`.
    pub fn payload_size(self, frames: usize) -> usize {
        match self.encoding {
            Encoding::L8 => frames,
            Encoding::L16 => 2 * frames,
        }
    }

    /// The frames in `payload`, or `None` if it is not audio of this format.
    pub fn frames_in(self, payload: &[u8]) -> Option<usize> {
        let frames = payload.len() / self.payload_size(1);
        (frames > 0 && self.payload_size(frames) == payload.len()).then_some(frames)
    }

    /// The frames in a block for a `wanted` packet duration: a power of two of bytes.
    /// The error says what is allowed.
    pub fn block_frames(self, wanted: Duration) -> Result<usize, String> {
        let too_many = (MAX_PAYLOAD / self.payload_size(1)).next_power_of_two() as u64;
        match frames_in(wanted, self.rate) {
            frames if (1..too_many).contains(&frames) => Ok(1 << frames.ilog2()),
            _ => {
                let longest = (too_many * 1000 - 1) / u64::from(self.rate);
                Err(format!("1 to {longest} ms of {self} fit a datagram"))
            }
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.encoding.name(), self.clock_rate())
    }
}

/// The payload types that a session knows.
#[derive(Clone, Debug)]
pub(crate) struct PayloadMap(Vec<Format>);

impl Default for PayloadMap {
    fn default() -> Self {
        Self(vec![Format::L8, Format::L16])
    }
}

impl PayloadMap {
    pub fn get(&self, payload_type: PayloadType) -> Option<Format> {
        self.0.iter().copied().find(|format| format.payload_type == payload_type)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_is_a_power_of_two_of_bytes() {
        let (l8, l16) = (Format::L8, Format::L16);
        for (format, millis, bytes) in [
            (l8, 1, 8),
            (l8, 15, 64),
            (l8, 16, 128),
            (l8, 20, 128),
            (l8, 8191, 32768),
            (l16, 1, 64),
            (l16, 20, 1024),
            (l16, 743, 32768),
        ] {
            let frames = format.block_frames(Duration::from_millis(millis)).unwrap();
            assert_eq!(format.payload_size(frames), bytes, "{format} at {millis} ms");
        }
    }

    #[test]
    fn a_block_too_large_names_the_limit() {
        let error =
            |format: Format, ms| format.block_frames(Duration::from_millis(ms)).unwrap_err();
        assert_eq!(error(Format::L8, 8192), "1 to 8191 ms of L8/8000 fit a datagram");
        assert_eq!(error(Format::L16, 744), "1 to 743 ms of L16/44100 fit a datagram");
    }

    #[test]
    fn empty_payloads_and_half_samples_are_not_audio() {
        assert_eq!(Format::L8.frames_in(&[]), None);
        assert_eq!(Format::L16.frames_in(&[0; 3]), None);
        assert_eq!(Format::L16.frames_in(&[0; 4]), Some(2));
    }
}
