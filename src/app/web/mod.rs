//! `conf serve --web`: the page, and its visitors. `docs/web.md` is the manual.
//!
//! To the room, a visitor is a client like any other, whose datagrams never leave the process.

mod connection;
mod flow;
mod gate;
mod http;
mod site;
#[cfg(test)]
mod tests;
mod tls;
mod visitor;
mod voice;

pub(crate) use site::{Settings, Site};
