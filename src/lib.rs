//! Calls, rooms and real-time streams over RTP: the core of the `conf` command.
//!
//! For sound, use a [`Call`]. It places or answers a call, or joins a room, with or without a
//! [`Key`]. The program gives and takes samples in a [`CallHandler`].
//!
//! For any other payload, use channels.
//! A *channel* is one RTP session, unicast or multicast, with its own [`Settings`]. On it a program
//! sends payloads, and gets the others' in order at their playout time. It can list the
//! [`Participant`]s, ask for [`Advice`] on its sending rate, and keep two channels in step.
//!
//! A [`Runner`] is a ready event loop, and can [join the room](Runner::join) of a `conf serve`. A
//! [`Session`] is the same without sockets or a clock, for a loop of your own or for a test.
//!
//! ```no_run
//! use std::time::{Duration, Instant};
//! use conf::{Event, Runner, Settings};
//!
//! let mut runner = Runner::new("ana@192.0.2.1", "Ana")?;
//! let ticks = runner.add_channel(Settings::to("226.0.0.100:5004".parse().unwrap(), 1000))?;
//! let start = Instant::now();
//! for tick in 0..100u32 {
//!     let due = start + tick * Duration::from_millis(100);
//!     while let Some((_, event)) = runner.next_event(due)? {
//!         if let Event::Payload(payload) = event {
//!             println!("{} says {:?}", payload.ssrc, payload.data);
//!         }
//!     }
//!     runner.send(ticks, due, false, &tick.to_be_bytes())?;
//! }
//! # Ok::<(), std::io::Error>(())
//! ```

// The default build, which has both, is the one that shows dead code.
#![cfg_attr(not(all(feature = "sip", feature = "web")), allow(dead_code, unused_imports))]
#![warn(missing_docs, missing_debug_implementations)]

// The layers, from the bottom up. Each uses only those before it, which `tests/layers.rs` checks.
mod base;

mod wire;

mod media;

mod session;

mod endpoint;

mod io;

mod api;

mod app;

#[cfg(any(test, fuzzing))]
#[cfg_attr(fuzzing, allow(dead_code))]
mod testing;

pub use api::{
    Call, CallError, CallEvent, CallHandle, CallHandler, CallOptions, ChannelId, Key, Room, Runner,
    RunnerHandle, SampleRate, Session, Transmit,
};
#[doc(hidden)]
pub use app::cli::main;
pub use endpoint::channel::{Event, Participant, Payload, Settings};
pub use session::rate::{Advice, Thresholds};
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub use testing::fuzzing;
