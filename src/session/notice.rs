//! What happens in a conference or to a private call, each as a line of its log.

use std::fmt;
use std::net::SocketAddr;

use super::{Port, Route};
use crate::codec::Format;
use crate::envelope::Refusal;
use crate::rtp::Ssrc;

/// Names are other people's text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Notice {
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
    /// Who has put up a new picture.
    Shared(String),
    /// Our own message, which the room has refused.
    NotPassedOn {
        why: String,
        text: String,
    },
    /// Our own message, which the room had not acknowledged when we left.
    Unconfirmed(String),
    FellBackToTcp,
    MulticastUnheard(SocketAddr),
    ServerLost,
    ServerBack,
    /// In the middle of a private call.
    KeyRefused {
        by: SocketAddr,
        refusal: Refusal,
    },
    /// A private call has come to an end without a key.
    KeyOffered(SocketAddr),
    Collision {
        old: Ssrc,
        new: Ssrc,
    },
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let way = |route: &Route| match route.port {
            Port::Stream => format!("{} over TCP", route.remote),
            Port::Web => format!("{} in a browser", route.remote),
            _ => format!("{} over UDP", route.remote),
        };
        match self {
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
                (true, true) => "The operator has muted you both ways",
                (true, false) => "The operator has muted you: nobody hears you",
                (false, true) => "The operator has muted the room for you",
                (false, false) => "You are no longer muted",
            }),
            Self::Said { name, text } => write!(f, "<{name}> {text}"),
            Self::Shared(name) => write!(f, "{name} shared a picture"),
            Self::NotPassedOn { why, text } => write!(f, "not sent, since {why}: {text}"),
            Self::Unconfirmed(text) => write!(f, "perhaps not sent: {text}"),
            Self::FellBackToTcp => f.write_str("no answer over UDP, so falling back to TCP"),
            Self::MulticastUnheard(group) => {
                write!(f, "nothing comes from {group}, so the server will send by unicast")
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
        }
    }
}

impl Notice {
    pub fn is_warning(&self) -> bool {
        matches!(
            self,
            Self::FellBackToTcp
                | Self::MulticastUnheard(_)
                | Self::ServerLost
                | Self::Unconfirmed(_)
                | Self::NotPassedOn { .. }
                | Self::KeyRefused { .. }
                | Self::KeyOffered(_)
        )
    }
}
