//! Audio calls and conferences over RTP.
//!
//! This crate is the inside of the `conf` command, and offers no interface of its own.
//! `docs/architecture.md` has the map. Each group of modules below uses only those above it.

mod allowance;
mod error;
mod text;
mod time;
mod trace;

mod envelope;
mod framing;
mod rtcp;
mod rtp;

mod codec;
mod dsp;
mod sdp;

mod buffer;
mod playout;

mod endpoint;
mod handshake;
mod impair;
mod mix;
mod pace;
mod private;
mod rate;
mod room;
mod session;

mod audio;
mod capture;
mod clock;
mod net;
mod stats_log;

mod event_loop;
mod inspect;

mod cli;
mod ui;

#[cfg(any(test, fuzzing))]
pub mod fuzzing;
#[cfg(any(test, fuzzing))]
#[cfg_attr(fuzzing, allow(dead_code))]
mod simulation;
#[cfg(any(test, fuzzing))]
#[cfg_attr(fuzzing, allow(dead_code))]
mod testing;

#[doc(hidden)]
pub use cli::main;
