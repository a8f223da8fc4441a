//! A room's control messages: one JSON object in a datagram. `docs/room-protocol.md` is their manual.

use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::session::ReceptionStats;
use crate::wire::rtp::Ssrc;

pub(super) const VERSION: u32 = 1;
/// The size limit of a message, low enough to avoid IP fragmentation.
pub(super) const MAX_MESSAGE: usize = 1200;
/// The most volumes that a hello may set.
pub(super) const MAX_VOLUMES: usize = 32;
/// The reason in the refusal of a member whom the operator has removed.
pub(super) const REMOVED: &str = "removed";
const MAX_NAME: usize = 64;
const MAX_ROOM_NAME: usize = 32;

/// `{` cannot begin RTP or RTCP, whose first byte is 128 or more.
pub(crate) fn is_control(datagram: &[u8]) -> bool {
    datagram.first() == Some(&b'{')
}

pub(crate) fn check_name(name: &str) -> Result<(), String> {
    let fits = (1..=MAX_NAME).contains(&name.len())
        && name.trim() == name
        && !name.contains(char::is_control);
    fits.then_some(()).ok_or_else(|| {
        format!(
            "a name is 1 to {MAX_NAME} bytes, with no control character and no space at either end"
        )
    })
}

/// A room's name needs no escaping in a URL, a shell or a log. Names are compared ignoring case.
pub(crate) fn check_room_name(name: &str) -> Result<(), String> {
    let fits = (1..=MAX_ROOM_NAME).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_'));
    fits.then_some(()).ok_or_else(|| {
        format!("a room's name is 1 to {MAX_ROOM_NAME} ASCII letters, digits, - and _")
    })
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Hello {
    pub name: String,
    /// The client's secret, which identifies it when its address changes.
    pub token: String,
    pub payload_type: u8,
    /// As in SDP's `rtpmap`.
    pub format: String,
    #[serde(default)]
    pub cookie: String,
    /// The client's SSRC when it received roster version `roster`.
    #[serde(default)]
    pub ssrc: Option<u32>,
    #[serde(default)]
    pub roster: u64,
    #[serde(default)]
    pub multicast: bool,
    #[serde(default)]
    pub watch: bool,
    /// The volume at which to mix each listed SSRC, in percent.
    #[serde(default)]
    pub volumes: Vec<(u32, u8)>,
    /// The names of the topics that the client subscribes to.
    #[serde(default)]
    pub channels: Vec<String>,
    /// Which of the server's rooms to enter. Without it, the client enters the first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub room: Option<String>,
    /// Whether to get the lines of chat from before the join.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub history: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Welcome {
    pub ssrc: u32,
    pub mix_ssrc: u32,
    /// The server's port for RTP and RTCP in both directions (RFC 5761).
    pub port: u16,
    pub group: Option<SocketAddr>,
    pub cookie: String,
    /// Whether the operator has muted this member's microphone. `deafened` mutes what they hear.
    #[serde(default)]
    pub silenced: bool,
    #[serde(default)]
    pub deafened: bool,
    /// The room's name, if it has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub room: Option<String>,
}

/// A member has joined or, if `name` is `None`, has left.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Change {
    pub ssrc: u32,
    pub name: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Changes {
    /// The SSRC of the member to whom this page of changes is sent.
    pub ssrc: u32,
    pub from: u64,
    pub to: u64,
    pub more: bool,
    pub changes: Vec<Change>,
}

/// SSRC, level, buffer, target, loss in thousandths, jitter and round trip. Times are milliseconds.
pub(super) type Status = (u32, Option<u8>, Option<u16>, Option<u16>, u16, u16, Option<u16>);

pub(super) fn to_status(ssrc: Ssrc, stats: &ReceptionStats) -> Status {
    let millis = |duration: Duration| duration.as_millis().min(u16::MAX.into()) as u16;
    let (buffer, target) =
        stats.buffer.map(|(buffer, target)| (millis(buffer), millis(target))).unzip();
    (
        ssrc.0,
        stats.level,
        buffer,
        target,
        (stats.loss * 1e3) as u16,
        millis(stats.jitter),
        stats.round_trip.map(millis),
    )
}

pub(super) fn from_status(
    (ssrc, level, buffer, target, loss, jitter, round_trip): Status,
) -> (Ssrc, ReceptionStats) {
    let time = |millis: u16| Duration::from_millis(millis.into());
    let buffer = buffer.map(time).zip(target.map(time));
    (
        Ssrc(ssrc),
        ReceptionStats {
            level,
            buffer,
            loss: f32::from(loss) / 1e3,
            jitter: time(jitter),
            round_trip: round_trip.map(time),
        },
    )
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub(super) enum Message {
    Hello(Hello),
    Leave { token: String },
    Challenge { cookie: String },
    Welcome(Welcome),
    Refused { reason: String, text: String },
    Roster(Changes),
    Status { members: Vec<Status> },
    Closed,
}

#[derive(Serialize, Deserialize)]
struct Versioned<M> {
    conf: u32,
    #[serde(flatten)]
    message: M,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Unreadable {
    Malformed,
    Version(u32),
}

impl Message {
    pub fn parse(datagram: &[u8]) -> Result<Self, Unreadable> {
        #[derive(Deserialize)]
        struct Anything {}

        if datagram.len() > MAX_MESSAGE {
            return Err(Unreadable::Malformed);
        }
        match serde_json::from_slice(datagram) {
            // A refusal has the same form in every protocol version, so that a mismatch can be
            // explained.
            Ok(
                Versioned { conf: VERSION, message }
                | Versioned { message: message @ Self::Refused { .. }, .. },
            ) => Ok(message),
            _ => match serde_json::from_slice::<Versioned<Anything>>(datagram) {
                Ok(Versioned { conf, .. }) if conf != VERSION => Err(Unreadable::Version(conf)),
                _ => Err(Unreadable::Malformed),
            },
        }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        serde_json::to_writer(out, &Versioned { conf: VERSION, message: self })
            .expect("these types always serialise");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manuals_examples_are_messages() {
        let manual = include_str!("../../../docs/room-protocol.md");
        let examples: Vec<_> =
            manual.lines().map(str::trim).filter(|line| line.starts_with("{\"conf\"")).collect();
        assert!(examples.len() >= 8);
        for example in examples {
            let message = Message::parse(example.as_bytes()).unwrap();
            let mut written = Vec::new();
            message.write(&mut written);
            assert_eq!(Message::parse(&written), Ok(message));
        }
    }

    #[test]
    fn another_version_is_distinguished_from_a_malformed_message() {
        assert_eq!(Message::parse(br#"{"conf":2,"type":"knock"}"#), Err(Unreadable::Version(2)));
        assert_eq!(Message::parse(br#"{"conf":1,"type":"knock"}"#), Err(Unreadable::Malformed));
        assert_eq!(Message::parse(br#"{"conf":1,"type":"closed","new":[]}"#), Ok(Message::Closed));
    }
}
