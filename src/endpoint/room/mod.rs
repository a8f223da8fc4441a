//! Rooms: their protocol, their server, which mixes, and their client.

mod administration;
mod backlog;
mod budget;
mod chat;
mod client;
mod directory;
mod door;
mod guest;
mod host;
mod picture;
mod placement;
mod poor_links;
mod protocol;
mod recorder;
mod room_set;
mod roster;
mod router;
mod server;
mod shard;
mod sound_terms;
#[cfg(test)]
pub(crate) mod tests;
mod topic;

pub(crate) use chat::MAX_TEXT;
pub(crate) use client::{Applicant, FromRoom, JoinRequest, RoomClient};
pub(crate) use directory::{Directory, MAX_MEMBERS, MAX_ROOMS, invitation_id};
pub(crate) use guest::Guest;
pub(crate) use host::{Host, Service};
#[cfg(feature = "web")]
pub(crate) use picture::{FIRST_PIECE, LATER_PIECE, MAX_FILE, PIECE_SIZE, read_piece};
pub(crate) use protocol::{Admissible, OutsiderIds, check_room_name, is_control};
#[cfg(feature = "web")]
pub(crate) use roster::RosterEntry;
pub(crate) use server::RoomConfig;
pub(crate) use shard::{Shard, ShardEndpoint, Wake};
pub(crate) use sound_terms::SoundTerms;
pub(crate) use topic::{Topic, nowhere};
