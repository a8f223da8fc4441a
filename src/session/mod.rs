//! RFC 3550.

pub(crate) mod members;
pub(crate) mod rate;
