//! Wire formats: bytes to values and back.

pub(crate) mod dtmf;
pub(crate) mod framing;
pub(crate) mod ogg;
pub(crate) mod payload;
pub(crate) mod red;
pub(crate) mod rtcp;
pub(crate) mod rtp;
pub(crate) mod rtx;
pub(crate) mod sdp;
pub(crate) mod secure;
#[cfg(feature = "sip")]
pub(crate) mod sip;
pub(crate) mod srtp;
pub(crate) mod wav;
