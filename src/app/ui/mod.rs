//! What the user sees.

pub(crate) mod class;
mod console;
mod draft;
mod live;
mod log;
pub(crate) mod plots;
pub(crate) mod report;
mod screen;
mod spool;
mod terminal;
mod wrap;

pub(crate) use console::Console;
pub(crate) use live::{Live, ViewSettings};
pub(crate) use spool::Urgency;
pub(crate) use terminal::restore_terminal;

pub(crate) use crate::base::escape::{json_text, printable};
