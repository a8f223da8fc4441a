//! The verbs of `conf control`. Each is a command line, and a line of JSON on the socket.

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Subcommand, ValueEnum};
use serde::{Deserialize, Serialize};

use crate::endpoint::{FrameLength, MemberRole};

#[derive(Debug, Subcommand, Serialize, Deserialize)]
#[serde(tag = "verb", rename_all = "kebab-case", deny_unknown_fields)]
pub(crate) enum Verb {
    /// Show the rooms and their members, and how well each one's sound arrives
    Status,
    /// Print a line for each change, until the call ends
    Events,
    /// Open a room
    Open {
        /// Its name, of up to 32 letters, digits, - and _
        room: String,
        /// Let in only those with an invitation, and encrypt their sound
        #[arg(long)]
        #[serde(default)]
        private: bool,
        /// The maximum number of participants [default: the server's --max]
        #[arg(long, value_name = "N")]
        max: Option<usize>,
        /// Mix in frames of 2.5, 5, 10 or 20 ms. Short frames are for playing music together [default: the server's -l]
        #[arg(short, long, value_name = "MS", value_parser = frame_length)]
        length: Option<FrameLength>,
    },
    /// Close a room, and forget its invitations, bans and mutes
    Close(InRoom),
    /// Let nobody new into a room, except moderators
    Lock(InRoom),
    /// Let people into a room again
    Unlock(InRoom),
    /// Make an invitation to one room, for a browser, a telephone or `conf join --invite-file`
    Invite {
        /// The room's name, or - for a room that has none
        room: String,
        /// What its bearers may do
        #[arg(long, default_value = "guest", value_parser = role())]
        #[serde(default)]
        role: MemberRole,
        /// For how long it lets people in, as in 90s, 15m, 2h or 7d [default: until it is revoked]
        #[arg(long, value_name = "TIME", value_parser = lifetime)]
        expires: Option<u64>,
    },
    /// Withdraw an invitation, and remove whoever came in with it
    Revoke {
        /// The id that `invite` printed, and that `status` lists
        id: String,
    },
    /// Mute ROOM NAME for everybody, or NAME for your own ears, or else your microphone
    Mute(Whom),
    /// Undo `mute`
    Unmute(Whom),
    /// Remove somebody from a room. They can join again
    Remove(Member),
    /// Remove somebody from a room, and keep them out under any name
    Ban(Member),
    /// Lift a ban
    Unban(Member),
    /// Let a listener speak, once they have raised a hand
    Promote(Member),
    /// Undo `promote`
    Demote(Member),
    /// Ask the room for a turn to speak
    RaiseHand,
    /// Undo `raise-hand`
    LowerHand,
    /// Send a line of chat
    #[command(allow_missing_positional = true)]
    Say {
        /// At a server with several rooms, which of them
        room: Option<String>,
        /// The message, in quotes
        text: String,
    },
    /// Record a room's mix, and a track for each person, under the server's --state
    Record {
        /// The room's name, or - for a room that has none
        room: String,
        /// Whether to start or to stop
        action: Action,
    },
    /// Set how loud you hear one participant, or everything
    #[command(allow_missing_positional = true)]
    Volume {
        /// The participant [default: everything]
        name: Option<String>,
        /// From 0 to 200
        percent: u8,
    },
    /// Set from which side you hear a participant
    #[command(allow_negative_numbers = true)]
    Pan {
        /// The participant's name, in any case
        name: String,
        /// From -100 for the left to 100 for the right
        position: i8,
    },
    /// Call a telephone into a room. It needs no PIN, and `events` says how the call goes
    Dial {
        /// The room's name, or - for a room that has none
        room: String,
        /// As in sip:100@pbx.example
        uri: String,
    },
    /// Press keys in a call with a telephone
    Dtmf {
        /// 0 to 9, *, # and A to D. A comma waits for a second
        keys: String,
    },
    /// End the call, or stop the server
    HangUp,
}

#[derive(Debug, Args, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct InRoom {
    /// The room's name, or - for a room that has none
    pub room: String,
}

#[derive(Debug, Args, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Member {
    /// The room's name, or - for a room that has none
    pub room: String,
    /// The participant's name, in any case
    pub name: String,
}

#[derive(Debug, Args, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Whom {
    /// The room's name, or - for a room that has none
    pub room: Option<String>,
    /// The participant's name, in any case
    pub name: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Action {
    Start,
    Stop,
}

impl Verb {
    /// On a command line, the only word after `mute` is a name.
    pub fn with_lone_name(mut self) -> Self {
        if let Self::Mute(whom) | Self::Unmute(whom) = &mut self
            && whom.name.is_none()
        {
            whom.name = whom.room.take();
        }
        self
    }
}

fn role() -> impl TypedValueParser<Value = MemberRole> {
    let named = |name: String| {
        MemberRole::ALL.into_iter().find(|role| role.name() == name).unwrap_or_default()
    };
    PossibleValuesParser::new(MemberRole::ALL.map(MemberRole::name)).map(named)
}

fn frame_length(text: &str) -> Result<FrameLength, &'static str> {
    text.parse().unwrap_or(0.0).try_into()
}

/// Returns seconds.
fn lifetime(text: &str) -> Result<u64, &'static str> {
    const UNITS: [(char, f64); 4] = [('s', 1.0), ('m', 60.0), ('h', 3600.0), ('d', 86_400.0)];
    let in_unit = |&(unit, seconds): &(char, f64)| {
        Some(text.strip_suffix(unit)?.parse::<f64>().ok()? * seconds)
    };
    let seconds = UNITS.iter().find_map(in_unit).filter(|seconds| (1.0..1e10).contains(seconds));
    seconds
        .map(|seconds| seconds.round() as u64)
        .ok_or("give a second or more with its unit, as in 90s, 15m, 2h or 7d")
}
