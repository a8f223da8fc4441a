//! What the user sees.

mod console;
mod report;
mod spool;
mod text;

pub(crate) use console::Console;
pub(crate) use report::Report;
pub(crate) use spool::Urgency;
pub(crate) use text::{json_text, printable};
