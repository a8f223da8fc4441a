//! What an endpoint offers to its user: the live view, or a program that uses the library.

use crate::base::time::Time;
use crate::session::ReceptionStats;
use crate::wire::rtp::Ssrc;

pub(crate) trait Controls {
    /// Everybody else, in the order of their rooms.
    fn participants(&self) -> Vec<Participant> {
        Vec::new()
    }

    /// A server's rooms, if they have names.
    fn rooms(&self) -> Vec<NamedRoom> {
        Vec::new()
    }

    /// How a room's mix arrives here.
    fn own_stats(&self) -> Option<ReceptionStats> {
        None
    }

    fn handle_command(&mut self, _now: Time, _command: Command) -> Result<(), CommandError> {
        Err(CommandError::Unsupported)
    }

    /// Says goodbye, if there is anyone to say it to, and ends at once.
    fn hang_up(&mut self, now: Time);
}

/// One of a server's rooms. It stays the same when other rooms come and go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RoomId(pub u32);

impl RoomId {
    /// The room of the operator's sound, and of a client that names no room. An endpoint that is no
    /// server has only this one.
    pub const FIRST: Self = Self(0);
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct NamedRoom {
    pub id: RoomId,
    pub name: String,
}

/// Two rooms may use the same SSRC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct MemberId {
    pub room: RoomId,
    pub ssrc: Ssrc,
}

/// All but the first two are for a server's operator.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Command {
    /// In percent, for our own ears.
    SetVolume(Ssrc, u8),
    /// Sends a line of chat.
    Say(RoomId, String),
    /// Whether nobody hears them.
    Silence(MemberId, bool),
    /// Whether they hear nobody.
    Deafen(MemberId, bool),
    Remove(MemberId),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum CommandError {
    #[error("that cannot be done here")]
    Unsupported,
    #[error("there is no such room")]
    NoSuchRoom,
    #[error("that participant has left")]
    NoSuchMember,
    #[error("not sent, since {why}: {text}")]
    NotSent { why: String, text: String },
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Participant {
    pub room: RoomId,
    pub ssrc: Ssrc,
    /// Their own text, unchecked.
    pub name: String,
    pub stats: Option<ReceptionStats>,
    pub silenced: bool,
    pub deafened: bool,
}

impl Participant {
    pub fn new(ssrc: Ssrc, name: String, stats: Option<ReceptionStats>) -> Self {
        Self { room: RoomId::FIRST, ssrc, name, stats, silenced: false, deafened: false }
    }

    pub fn id(&self) -> MemberId {
        MemberId { room: self.room, ssrc: self.ssrc }
    }
}
