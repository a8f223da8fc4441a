//! The protocols: a call, a group, a room and its guests, the link under them, and the driver that
//! gives them their turns. None does I/O or reads a clock.

pub(crate) mod audio;
pub(crate) mod call;
pub(crate) mod channel;
mod config;
mod controls;
pub(crate) mod diagnosis;
pub(crate) mod driver;
mod frame_length;
pub(crate) mod group;
mod interface;
mod invitation;
mod key;
pub(crate) mod link;
mod name;
mod notice;
mod outbox;
mod phone_notice;
mod presence;
pub(crate) mod room;
mod setup;
#[cfg(feature = "sip")]
pub(crate) mod sip;
pub(crate) mod sound_check;
mod statistics;

pub(crate) use config::{Config, Role};
pub(crate) use controls::{
    Command, CommandError, Controls, InvitationStatus, MemberRole, Moderation, Participant, RoomId,
    RoomStatus, Standing,
};
pub(crate) use frame_length::FrameLength;
pub(crate) use interface::{AudioPath, Ending, Endpoint};
pub(crate) use invitation::Invitation;
pub(crate) use key::{Key, random_bytes};
pub(crate) use name::{check_name, fold_name};
pub(crate) use notice::Notice;
pub(crate) use outbox::{Event, Outbox, Patch, RecordingEvent};
pub(crate) use phone_notice::PhoneNotice;
pub(crate) use presence::Presence;
pub(crate) use setup::{Kind, Setup};
pub(crate) use statistics::{Statistics, Xruns};
