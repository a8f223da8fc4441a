//! Conferences: a room with a mixer and its guests, and groups that have no server.

mod attendance;
mod board;
mod chat;
mod door;
mod group;
mod guest;
mod host;
mod member;
mod mixer;
mod picture;
mod protocol;
mod roster;
mod server;
#[cfg(test)]
pub(crate) mod tests;
mod topic;

pub(crate) use attendance::{Arrival, Attendance, Wishes};
pub(crate) use chat::LONGEST_TEXT;
pub(crate) use group::Group;
pub(crate) use guest::{Guest, Ways};
pub(crate) use host::Host;
pub(crate) use protocol::{check_name, is_control};
pub(crate) use server::Settings;
pub(crate) use topic::{Topic, nowhere};
#[cfg(feature = "web")]
pub(crate) use {
    picture::{LARGEST_FILE, PIECE_SIZE, read_piece},
    topic::Topics,
};
