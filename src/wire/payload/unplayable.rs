//! Payload types that conf can name and time, but not play.

use std::fmt;

use super::RawFile;
use crate::wire::rtp::PayloadType;

/// Longer names are cut.
const NAME_SIZE: usize = 24;

/// The static types of RFC 3551 §6 that conf has no codec for: number, name and clock rate.
const STATIC: [(u8, &str, u32); 19] = [
    // RFC 1890 assigned this one, and phones still use it.
    (2, "G726-32", 8000),
    (3, "GSM", 8000),
    (4, "G723", 8000),
    (5, "DVI4", 8000),
    (6, "DVI4", 16000),
    (7, "LPC", 8000),
    (12, "QCELP", 8000),
    (14, "MPA", 90000),
    (15, "G728", 8000),
    (16, "DVI4", 11025),
    (17, "DVI4", 22050),
    (18, "G729", 8000),
    (25, "CelB", 90000),
    (26, "JPEG", 90000),
    (28, "nv", 90000),
    (31, "H261", 90000),
    (32, "MPV", 90000),
    (33, "MP2T", 90000),
    (34, "H263", 90000),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Unplayable {
    pub payload_type: PayloadType,
    pub clock_rate: u32,
    channels: u8,
    /// Printable ASCII, and then zeros.
    name: [u8; NAME_SIZE],
    /// Whether SRTP is the reason. Otherwise it is the codec.
    pub is_encrypted: bool,
}

impl Unplayable {
    pub fn new(payload_type: PayloadType, name: &str, clock_rate: u32, channels: u8) -> Self {
        let mut kept = [0; NAME_SIZE];
        for (kept, byte) in kept.iter_mut().zip(name.bytes()) {
            *kept = if byte.is_ascii_graphic() { byte } else { b'?' };
        }
        Self { payload_type, clock_rate, channels, name: kept, is_encrypted: false }
    }

    pub fn of_static(payload_type: PayloadType) -> Option<Self> {
        let &(_, name, clock_rate) =
            STATIC.iter().find(|(number, ..)| *number == payload_type.0)?;
        Some(Self::new(payload_type, name, clock_rate, 1))
    }

    /// Whether it is an encrypted type that carries no sound.
    pub fn is_signal(&self) -> bool {
        matches!(self.name(), "telephone-event" | "CN")
    }

    /// How ffmpeg reads a file of its payloads, if it can. `payload_size` is that of any one of them.
    pub fn raw_file(&self, payload_size: usize) -> Option<RawFile> {
        let is_usual = !self.is_encrypted && self.clock_rate == 8000 && self.channels == 1;
        RawFile::of(self.name(), payload_size).filter(|_| is_usual)
    }

    fn name(&self) -> &str {
        str::from_utf8(&self.name).unwrap_or_default().trim_end_matches('\0')
    }

    /// Why it is not played, as a sentence without its full stop.
    pub fn reason(&self) -> String {
        let number = self.payload_type;
        match self.is_encrypted {
            true => format!(
                "payload type {number} is {self} encrypted with SRTP, for which conf has no key"
            ),
            false => format!("payload type {number} is {self}, which conf cannot play"),
        }
    }
}

/// As in SDP's `rtpmap`.
impl fmt::Display for Unplayable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.name(), self.clock_rate)?;
        if self.channels > 1 { write!(f, "/{}", self.channels) } else { Ok(()) }
    }
}
