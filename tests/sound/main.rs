//! The real binary with microphones and speakers: PipeWire, PulseAudio, JACK and a mock ALSA card.
//!
//! These are apart from the other end-to-end tests, so that those do not take the CPU from them.

mod cards;
mod clean;
#[cfg(feature = "jack")]
mod jack;
mod judge;
mod servers;
#[path = "../e2e/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "shared with the other end-to-end tests")]
mod support;
