//! The outside world: sockets, sound devices, files, the clock and the event loop.

pub(crate) mod audio;
pub(crate) mod capture;
pub(crate) mod clock;
pub(crate) mod defaults;
pub(crate) mod event_loop;
pub(crate) mod impair;
pub(crate) mod net;
pub(crate) mod platform;
mod priority;
pub(crate) mod state_folder;
pub(crate) mod stats_log;
pub(crate) mod writer;
