//! Rooms: their protocol, their server, which mixes, and their client.

mod budget;
mod chat;
mod client;
mod guest;
mod host;
mod picture;
mod protocol;
mod roster;
mod router;
mod server;
#[cfg(test)]
pub(crate) mod tests;
mod topic;

pub(crate) use chat::MAX_TEXT;
pub(crate) use client::{Applicant, FromRoom, JoinRequest, RoomClient};
pub(crate) use guest::Guest;
pub(crate) use host::Host;
#[cfg(feature = "web")]
pub(crate) use picture::{LATER_PIECE, MAX_FILE, PIECE_SIZE, read_piece};
pub(crate) use protocol::{check_name, check_room_name, is_control};
pub(crate) use server::RoomConfig;
pub(crate) use topic::{Topic, nowhere};
