//! What the user sees.

mod console;
pub(crate) mod plots;
pub(crate) mod report;
mod spool;
mod text;

pub(crate) use console::Console;
pub(crate) use spool::Urgency;
pub(crate) use text::{json_text, printable};
