//! What the event loop drives.

pub(crate) mod call;
pub(crate) mod channel;
mod interface;
pub(crate) mod mix;
pub(crate) mod private;
pub(crate) mod room;
pub(crate) mod sound_check;

pub(crate) use interface::{Command, Endpoint, Participant, ReceptionStats};
