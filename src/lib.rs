//! Audio calls and conferences over RTP.
//!
//! This crate is the inside of the `conf` command, and offers no interface of its own.
//! `docs/architecture.md` has the map. Each group of modules below uses only those above it.

mod error;
mod text;
mod time;
mod trace;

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

#[cfg(test)]
mod simulation;
#[cfg(test)]
mod testing;

#[doc(hidden)]
pub use cli::main;
