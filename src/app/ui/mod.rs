//! What the user sees.

mod calls;
pub(crate) mod class;
mod console;
mod draft;
pub(crate) mod grade;
mod live;
mod log;
pub(crate) mod plots;
mod push_to_talk;
pub(crate) mod report;
mod screen;

mod terminal;
pub(crate) mod timeline;
mod wrap;

pub(crate) use console::Console;
pub(crate) use live::{Live, ViewSettings};

pub(crate) use terminal::restore_terminal;

pub(crate) use crate::base::escape::{json_text, printable};

fn list(items: impl IntoIterator<Item = impl std::fmt::Display>) -> String {
    Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(", ")
}
