//! The framing of a G.729 payload (RFC 3551 §4.5.6): frames of speech, and then at most one
//! silence descriptor (SID) of Annex B.

pub(crate) const FRAME_SIZE: usize = 10;
/// A frame of either kind lasts 10 ms.
pub(crate) const FRAME_SAMPLES: usize = 80;
pub(crate) const SID_SIZE: usize = 2;

/// Whether the sender pauses after a payload of this size.
pub(crate) fn ends_with_sid(size: usize) -> bool {
    size % FRAME_SIZE == SID_SIZE
}
