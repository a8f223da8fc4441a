//! The `conf` command: its options, the terminal, the web page and `conf inspect`.

pub(crate) mod cli;
pub(crate) mod control;
pub(crate) mod inspect;
pub(crate) mod public_address;
pub(crate) mod room_names;
pub(crate) mod ui;
#[cfg(feature = "web")]
pub(crate) mod web;
