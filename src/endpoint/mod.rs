//! The protocols that the event loop drives: a call, a group, a room and its guests, and the
//! encryption that can wrap any of them. None does I/O or reads a clock.

pub(crate) mod audio;
pub(crate) mod call;
pub(crate) mod channel;
mod config;
pub(crate) mod group;
mod interface;
mod notice;
mod outbox;
pub(crate) mod private;
pub(crate) mod room;
pub(crate) mod sound_check;
mod statistics;

pub(crate) use config::{Config, Role};
pub(crate) use interface::{AudioPath, Command, Controls, Endpoint, Participant};
pub(crate) use notice::Notice;
pub(crate) use outbox::{Event, Outbox};
pub(crate) use statistics::{Statistics, Xruns};
