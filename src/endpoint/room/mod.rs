//! Conferences: a room with a mixer and its guests, and groups that have no server.

mod admission;
mod chat;
mod client;
mod group;
mod guest;
mod host;
mod member;
mod mixer;
mod picture;
mod protocol;
mod relay;
mod roster;
mod server;
#[cfg(test)]
pub(crate) mod tests;
mod topic;

pub(crate) use chat::MAX_TEXT;
pub(crate) use client::{Arrival, JoinRequest, RoomClient};
pub(crate) use group::Group;
pub(crate) use guest::{Guest, Transports};
pub(crate) use host::Host;
pub(crate) use protocol::{check_name, is_control};
pub(crate) use server::Settings;
pub(crate) use topic::{Topic, nowhere};
#[cfg(feature = "web")]
pub(crate) use {
    picture::{MAX_FILE, PIECE_SIZE, read_piece},
    topic::Topics,
};
