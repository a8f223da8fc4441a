//! Sound, with no network: codecs, signal processing, the jitter buffer and mixing.

pub(crate) mod buffer;
pub(crate) mod codec;
pub(crate) mod dsp;
pub(crate) mod frames;
pub(crate) mod mix;
pub(crate) mod pace;
pub(crate) mod playout;
