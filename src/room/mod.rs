//! Conferences: a room with a mixer and its guests, and groups that have no server.

mod door;
mod group;
mod guest;
mod host;
mod member;
mod mixer;
mod protocol;
mod roster;
mod server;
#[cfg(test)]
pub(crate) mod tests;

pub(crate) use group::Group;
pub(crate) use guest::{Guest, Ways};
pub(crate) use host::Host;
pub(crate) use protocol::{check_name, is_control};
pub(crate) use server::Settings;
