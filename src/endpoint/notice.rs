//! Log messages for the user about a conference, a call, a file or a sound device.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::controls::{MemberRole, Moderation};
use super::phone_notice::PhoneNotice;
use crate::base::route::{Outsider, Port, Route};
use crate::wire::payload::Format;
use crate::wire::rtp::Ssrc;
use crate::wire::secure::Refusal;

/// Names come from the network, so they are untrusted text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Notice {
    /// Something that has happened in the room with this name.
    InRoom(String, Box<Notice>),
    Joined {
        name: String,
        route: Route,
        ssrc: Ssrc,
        format: Format,
    },
    Refused {
        name: String,
        route: Route,
        reason: String,
    },
    Moved {
        name: String,
        route: Route,
    },
    Left(String),
    TimedOut(String),
    Removed(String),
    /// Everybody's name, our own included.
    Present(Vec<String>),
    Welcomed {
        route: Route,
        ssrc: Ssrc,
        again: bool,
    },
    Muted {
        silenced: bool,
        deafened: bool,
    },
    Said {
        name: String,
        text: String,
    },
    /// A line of chat from before we joined.
    SaidEarlier {
        name: String,
        text: String,
    },
    /// The name of the member who has shared a new picture.
    Shared(String),
    HandRaised(String),
    /// Our own message, which the room has refused.
    NotPassedOn {
        why: String,
        text: String,
    },
    /// Our own message, which the room had not acknowledged when we left.
    Unconfirmed(String),
    /// `by` is a moderator's name, or `None` for the operator.
    Moderated {
        what: Moderation,
        by: Option<String>,
    },
    /// Why the server has not done what a moderator asked for.
    NotDone(String),
    Opened,
    Closed,
    Invited {
        id: String,
        role: MemberRole,
    },
    Revoked(String),
    /// The role that our invitation or a moderator gives us.
    GivenRole(MemberRole),
    Recording(bool),
    /// We have hung up, and send what the recording lacks.
    CompletingTrack,
    TrackIncomplete,
    RecordingIn(String),
    /// The server gives up quality in order to keep up.
    Overloaded,
    FellBackToTcp,
    MulticastUnheard(SocketAddr),
    ServerLost,
    ServerBack,
    /// The callee has refused our key in the middle of a private call.
    KeyRefused {
        by: SocketAddr,
        refusal: Refusal,
    },
    /// A caller has tried to make a private call, but this end has no key.
    KeyOffered(SocketAddr),
    Collision {
        old: Ssrc,
        new: Ssrc,
    },
    NoAnswer(SocketAddr),
    /// Nothing at all has come from the peer for this long.
    PeerSilent(SocketAddr, Duration),
    PeerBack,
    /// What is wrong with the input file.
    DamagedInput(String),
    /// Why the input file cannot be read any further.
    UnreadableInput(String),
    FileMovedAside {
        file: String,
        to: String,
    },
    CannotWrite {
        file: String,
        cause: String,
    },
    /// `lost` and `left_out` are amounts, such as "12 packets".
    FileRemoved {
        file: String,
        lost: String,
    },
    WritingAgain {
        file: String,
        left_out: String,
    },
    /// The network has come up, or has changed.
    GroupJoined {
        group: IpAddr,
        interface: String,
    },
    /// This and the next three name a device, as in `the microphone "default"`.
    DeviceAway {
        device: String,
        cause: String,
        patience: Duration,
    },
    DeviceBack(String),
    LastingXruns(String),
    DigitalSilence(String),
    Phone(PhoneNotice),
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let way = |route: &Route| match route.on_the_wire().0.port {
            Port::Stream => format!("{} over TCP", route.remote),
            Port::Gateway(Outsider::Browser) => format!("{} in a browser", route.remote),
            Port::Gateway(Outsider::Phone) => format!("{} by phone", route.remote.ip()),
            _ => format!("{} over UDP", route.remote),
        };
        match self {
            Self::InRoom(room, notice) => write!(f, "[{room}] {notice}"),
            Self::Joined { name, route, ssrc, format } => {
                write!(f, "{name} joined from {}, with {format} and SSRC {}", way(route), ssrc.0)
            }
            Self::Refused { name, route, reason } => {
                write!(f, "{name} was refused from {}: {reason}", way(route))
            }
            Self::Moved { name, route } => write!(f, "{name} moved to {}", way(route)),
            Self::Left(name) => write!(f, "{name} left"),
            Self::TimedOut(name) => write!(f, "{name} timed out and was dropped"),
            Self::Removed(name) => write!(f, "{name} was removed"),
            Self::Present(names) => {
                write!(f, "Participants ({}): {}", names.len(), names.join(", "))
            }
            Self::Welcomed { route, ssrc, again } => {
                write!(
                    f,
                    "{} {} with SSRC {}",
                    if *again { "Rejoined" } else { "Joined" },
                    way(route),
                    ssrc.0
                )
            }
            Self::Muted { silenced, deafened } => f.write_str(match (silenced, deafened) {
                (true, true) => {
                    "The operator has muted you both ways: nobody hears you, and you hear nobody"
                }
                (true, false) => "The operator has muted you: nobody hears you",
                (false, true) => "The operator has muted the room for you: you hear nobody",
                (false, false) => "You are no longer muted",
            }),
            Self::Said { name, text } => write!(f, "<{name}> {text}"),
            Self::SaidEarlier { name, text } => write!(f, "(earlier) <{name}> {text}"),
            Self::Shared(name) => write!(f, "{name} shared a picture"),
            Self::HandRaised(name) => write!(f, "{name} raised a hand"),
            Self::NotPassedOn { why, text } => write!(f, "not sent, since {why}: {text}"),
            Self::Unconfirmed(text) => write!(f, "perhaps not sent: {text}"),
            Self::Moderated { what, by } => {
                write!(f, "{} ", by.as_deref().unwrap_or("The operator"))?;
                match what {
                    Moderation::Mute(name) => write!(f, "muted {name}"),
                    Moderation::Unmute(name) => write!(f, "unmuted {name}"),
                    Moderation::Deafen(name) => write!(f, "muted the room for {name}"),
                    Moderation::Undeafen(name) => write!(f, "unmuted the room for {name}"),
                    Moderation::Remove(name) => write!(f, "had {name} leave"),
                    Moderation::Ban(name) => write!(f, "banned {name}"),
                    Moderation::Unban(name) => write!(f, "lifted the ban on {name}"),
                    Moderation::Promote(name) => write!(f, "let {name} speak"),
                    Moderation::Demote(name) => write!(f, "made {name} a listener again"),
                    Moderation::Lock => f.write_str("locked the room"),
                    Moderation::Unlock => f.write_str("unlocked the room"),
                    Moderation::StartRecording => f.write_str("started a recording"),
                    Moderation::StopRecording => f.write_str("stopped the recording"),
                }
            }
            Self::NotDone(why) => write!(f, "not done: {why}"),
            Self::Opened => f.write_str("The room is open"),
            Self::Closed => f.write_str("The room is closed"),
            Self::Invited { id, role } => write!(f, "The invitation {id} is for a {}", role.name()),
            Self::Revoked(id) => write!(f, "The invitation {id} is revoked"),
            Self::GivenRole(MemberRole::Listener) => {
                f.write_str("You are a listener: nobody hears you")
            }
            Self::GivenRole(MemberRole::Guest) => f.write_str("You may speak now"),
            Self::GivenRole(role) => write!(f, "You are a {}", role.name()),
            Self::Recording(true) => f.write_str("This room is being recorded"),
            Self::Recording(false) => f.write_str("The recording has stopped"),
            Self::CompletingTrack => {
                f.write_str("Sending what the recording lacks of your sound; Ctrl-C leaves at once")
            }
            Self::TrackIncomplete => {
                f.write_str("the server has not confirmed that the recording has all of your sound")
            }
            Self::RecordingIn(folder) => write!(f, "Recording to {folder}"),
            Self::Overloaded => f.write_str(
                "the server is overloaded, and gives up as much as it must, in this order: \
                 unusual sample rates' treble, codec effort, exact volumes, simultaneous talkers",
            ),
            Self::FellBackToTcp => f.write_str("no answer over UDP, so falling back to TCP"),
            Self::MulticastUnheard(group) => {
                write!(
                    f,
                    "nothing comes from {group} by multicast, so the server will send by unicast"
                )
            }
            Self::ServerLost => f.write_str("the server has gone; trying to rejoin"),
            Self::ServerBack => f.write_str("The server is back"),
            Self::KeyRefused { by, refusal } => {
                write!(f, "{by} now refuses: {}; still trying", refusal.text())
            }
            Self::KeyOffered(from) => {
                write!(f, "ignoring {from}, which calls with a key; --key-file gives this end one")
            }
            Self::Collision { old, new } => {
                write!(f, "SSRC {} is in use by another member; changed to {}", old.0, new.0)
            }
            Self::NoAnswer(to) => {
                let option =
                    if to.ip().is_multicast() { format!(" -m{}", to.ip()) } else { String::new() };
                write!(
                    f,
                    "no answer from {to} yet; still calling. Check that `conf first{option}` runs there, with \
                     the same -p, and that no firewall blocks UDP port {}",
                    to.port()
                )
            }
            Self::PeerSilent(peer, length) => write!(
                f,
                "{peer} has gone silent: nothing has come from it for {} s. The call stays open \
                 until you hang up; with --stay it would end by itself",
                length.as_secs()
            ),
            Self::Phone(notice) => notice.fmt(f),
            Self::PeerBack => f.write_str("The peer is back"),
            Self::DamagedInput(what) => f.write_str(what),
            Self::UnreadableInput(why) => write!(f, "{why}. Silence is sent in its place"),
            Self::FileMovedAside { file, to } => write!(f, "The earlier {file} is now {to}"),
            Self::CannotWrite { file, cause } => write!(
                f,
                "cannot write {file}: {cause}. The sound goes on, and writing resumes when it can"
            ),
            Self::FileRemoved { file, lost } => {
                write!(f, "{file} was removed, and {lost} with it. A new file takes its place")
            }
            Self::WritingAgain { file, left_out } => {
                write!(f, "Writing {file} again; left out so far: {left_out}")
            }
            Self::GroupJoined { group, interface } => {
                write!(f, "Now in the group {group}, on {interface}")
            }
            Self::DeviceAway { device, cause, patience } => {
                write!(
                    f,
                    "{device} is away: {cause}. The call goes on, and waits {} s for it",
                    patience.as_secs()
                )
            }
            Self::DeviceBack(device) => write!(f, "Sound is back on {device}"),
            Self::LastingXruns(device) => write!(
                f,
                "{device} keeps losing sound (xruns), since conf does not get the CPU in time. Close busy \
                 programs, install rtkit for real-time priority, or give PipeWire a longer quantum"
            ),
            Self::DigitalSilence(device) => write!(
                f,
                "{device} gives only digital silence. Is it muted, or the wrong one? `conf devices --test` \
                 shows its level"
            ),
        }
    }
}

impl Notice {
    /// Labels the notice with its room, if that has a name.
    pub fn in_room(self, room: Option<&str>) -> Self {
        match room {
            Some(room) => Self::InRoom(room.into(), Box::new(self)),
            None => self,
        }
    }

    pub fn without_room(&self) -> &Self {
        match self {
            Self::InRoom(_, notice) => notice,
            other => other,
        }
    }

    pub fn is_warning(&self) -> bool {
        if let Self::Phone(notice) = self.without_room() {
            return notice.is_warning();
        }
        matches!(
            self.without_room(),
            Self::FellBackToTcp
                | Self::NotDone(_)
                | Self::TrackIncomplete
                | Self::MulticastUnheard(_)
                | Self::ServerLost
                | Self::Overloaded
                | Self::Unconfirmed(_)
                | Self::NotPassedOn { .. }
                | Self::KeyRefused { .. }
                | Self::KeyOffered(_)
                | Self::NoAnswer(_)
                | Self::PeerSilent(..)
                | Self::DamagedInput(_)
                | Self::UnreadableInput(_)
                | Self::CannotWrite { .. }
                | Self::FileRemoved { .. }
                | Self::DeviceAway { .. }
                | Self::LastingXruns(_)
                | Self::DigitalSilence(_)
        )
    }
}
