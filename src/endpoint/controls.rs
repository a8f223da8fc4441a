//! What an endpoint offers to its user: the live view, or a program that uses the library.

use serde::{Deserialize, Serialize};

use super::invitation::Invitation;
use super::name::fold_name;
use super::presence::Presence;
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::FrameLength;
use crate::media::mix::Fader;
use crate::session::ReceptionStats;
use crate::wire::rtp::Ssrc;

pub(crate) trait Controls {
    /// Everybody else, in the order of their rooms.
    fn participants(&self) -> Vec<Participant> {
        Vec::new()
    }

    /// A server's rooms, or the one room that a client is in.
    fn rooms(&self) -> Vec<RoomStatus> {
        Vec::new()
    }

    /// What a server keeps across a restart, if that has changed since the last call.
    fn take_changed_state(&mut self) -> Option<String> {
        None
    }

    /// How a room's mix arrives here.
    fn own_stats(&self) -> Option<ReceptionStats> {
        None
    }

    fn handle_command(&mut self, _now: Time, _command: Command) -> Result<(), CommandError> {
        Err(CommandError::Unsupported)
    }

    /// Whether it takes [`Command::PressKeys`].
    fn has_key_pad(&self) -> bool {
        false
    }

    /// Says whether the user has muted the microphone, so that a room can show it.
    fn set_microphone_muted(&mut self, _now: Time, _is_muted: bool) {}

    /// Says goodbye, if there is anyone to say it to, and ends at once.
    fn hang_up(&mut self, now: Time);
}

/// One of a server's rooms. It stays the same when other rooms come and go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct RoomId(pub u32);

impl RoomId {
    /// The room of the operator's sound, and of a client that names no room. An endpoint that is no
    /// server has only this one.
    pub const FIRST: Self = Self(0);
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct RoomStatus {
    pub id: RoomId,
    pub name: Option<String>,
    pub is_locked: bool,
    pub is_recording: bool,
    pub is_hand_raised: bool,
    /// The role of a client. A server has `None`, and alone knows the fields after this one.
    pub own_role: Option<MemberRole>,
    pub is_private: bool,
    pub max_members: usize,
    pub is_degraded: bool,
    pub banned: Vec<String>,
    pub invitations: Vec<InvitationStatus>,
}

impl RoomStatus {
    /// How a command names a room that has no name.
    pub const UNNAMED: &str = "-";

    pub fn label(&self) -> &str {
        self.name.as_deref().unwrap_or(Self::UNNAMED)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub(crate) struct InvitationStatus {
    pub id: String,
    pub role: MemberRole,
    /// In seconds since 1970.
    pub expires: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum MemberRole {
    /// May listen and chat.
    Listener,
    #[default]
    Guest,
    /// May also ask for any [`Moderation`], and invite guests and listeners.
    Moderator,
}

impl MemberRole {
    pub const ALL: [Self; 3] = [Self::Listener, Self::Guest, Self::Moderator];

    pub fn name(self) -> &'static str {
        match self {
            Self::Listener => "listener",
            Self::Guest => "guest",
            Self::Moderator => "moderator",
        }
    }
}

/// What an operator or a moderator may do in a room. Names are compared ignoring case.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "verb", content = "name", rename_all = "lowercase")]
pub(crate) enum Moderation {
    /// Nobody hears them.
    Mute(String),
    Unmute(String),
    /// They hear nobody.
    Deafen(String),
    Undeafen(String),
    Remove(String),
    Ban(String),
    Unban(String),
    /// Lets a listener speak, once they have raised their hand.
    Promote(String),
    Demote(String),
    Lock,
    Unlock,
    #[serde(rename = "start_recording")]
    StartRecording,
    #[serde(rename = "stop_recording")]
    StopRecording,
}

#[derive(Clone)]
pub(crate) enum Command {
    /// For our own ears.
    SetFader(Ssrc, Fader),
    /// Sends a line of chat.
    Say(RoomId, String),
    /// Raises our hand, or lowers it.
    RaiseHand(bool),
    /// Sends telephone keys.
    PressKeys(String),
    Moderate(RoomId, Moderation),
    /// `expires` is in seconds since 1970.
    Invite {
        room: RoomId,
        invitation: Invitation,
        role: MemberRole,
        expires: Option<u64>,
    },
    /// This and the rest are for a server's operator alone.
    Open {
        name: String,
        is_private: bool,
        max_members: Option<usize>,
        frame: Option<FrameLength>,
    },
    Close(RoomId),
    /// Takes an invitation's id.
    Revoke(String),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum CommandError {
    #[error("that cannot be done here")]
    Unsupported,
    #[error("there is no such room")]
    NoSuchRoom,
    #[error("that participant has left")]
    NoSuchMember,
    #[error("nobody named {0} is in the room")]
    NoSuchName(String),
    #[error("{0}")]
    Refused(String),
    #[error("not sent, since {why}: {text}")]
    NotSent { why: String, text: String },
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Participant {
    pub room: RoomId,
    pub ssrc: Ssrc,
    /// Their own text, unchecked.
    pub name: String,
    /// How their sound arrives here, or at the server.
    pub stats: Option<ReceptionStats>,
    pub presence: Presence,
    /// Only a server has it.
    pub standing: Option<Standing>,
}

/// What a server knows of a member besides their sound.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Standing {
    pub route: Route,
    pub role: MemberRole,
    /// The id of the invitation that they came with.
    pub invitation: Option<String>,
    /// How the mix arrives there, by their last report.
    pub downlink: Option<ReceptionStats>,
}

impl Participant {
    pub fn new(ssrc: Ssrc, name: String, stats: Option<ReceptionStats>) -> Self {
        Self {
            room: RoomId::FIRST,
            ssrc,
            name,
            stats,
            presence: Presence::default(),
            standing: None,
        }
    }

    pub fn is_named(&self, name: &str) -> bool {
        fold_name(&self.name) == fold_name(name)
    }

    pub fn is_talking(&self) -> bool {
        self.stats.is_some_and(|stats| stats.is_talking()) && !self.presence.is_unheard()
    }
}
