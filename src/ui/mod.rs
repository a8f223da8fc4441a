//! What the user sees.

mod console;
mod spool;
mod text;

pub(crate) use console::Console;
pub(crate) use text::printable;
