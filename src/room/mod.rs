//! Conferences: a room with a mixer and its guests, and groups that have no server.

mod group;
mod guest;
mod host;
mod member;
mod mixer;
mod notice;
mod protocol;
mod roster;
mod server;
#[cfg(test)]
mod tests;

pub(crate) use group::Group;
pub(crate) use guest::{Guest, Ways};
pub(crate) use host::Host;
pub(crate) use notice::Notice;
pub(crate) use protocol::{check_name, is_control};
pub(crate) use server::Settings;
