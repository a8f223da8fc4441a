//! Payload types and audio formats (RFC 3551): what a packet holds, without decoding it.

mod format;
mod map;
pub(crate) mod opus;
mod raw_file;
mod srtp_detector;
mod unplayable;

pub(crate) use format::{Encoding, Format};
pub(crate) use map::{CHANNELS, Content, Mapping, PCM_RATES, PayloadMap};
pub(crate) use raw_file::RawFile;
pub(crate) use srtp_detector::SrtpDetector;
pub(crate) use unplayable::Unplayable;
