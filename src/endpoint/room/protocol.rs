//! A room's control messages: one JSON object in a datagram. `docs/room-protocol.md` is their manual.

use std::net::SocketAddr;
use std::time::Duration;

use byteorder::{BigEndian, ByteOrder};
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

use super::SoundTerms;
use crate::endpoint::{FrameLength, MemberRole, Moderation, Presence};
use crate::session::ReceptionStats;
use crate::wire::rtp::{Ssrc, Timestamp};

pub(super) const VERSION: u32 = 1;
/// The size limit of a message, low enough to avoid IP fragmentation.
pub(super) const MAX_MESSAGE: usize = 1200;
/// The most volumes that a hello may set.
pub(super) const MAX_VOLUMES: usize = 32;
/// The reason in the refusal of a member whom the operator has removed.
pub(super) const REMOVED: &str = "removed";
/// While the mix pauses, a packet with no sound comes this often. A private link takes 400 ms of
/// silence for trouble.
pub(super) const PAUSE_INTERVAL: Duration = Duration::from_millis(360);
/// How long both ends keep a talker's packets while a room records.
pub(super) const MAX_KEPT: Duration = Duration::from_secs(300);
const MAX_ROOM_NAME: usize = 32;

/// `{` cannot begin RTP or RTCP, whose first byte is 128 or more.
pub(crate) fn is_control(datagram: &[u8]) -> bool {
    datagram.first() == Some(&b'{')
}

/// Stands for a name, in any case, where the name would be too long.
pub(super) fn name_tag(name: &str) -> u32 {
    tag(name.to_lowercase().as_bytes())
}

/// The start of the SHA-256.
pub(super) fn tag(bytes: &[u8]) -> u32 {
    BigEndian::read_u32(digest(&SHA256, bytes).as_ref())
}

/// A packet that a client has kept, and sends again for a recording. Its payload is empty if it
/// is of a muted stretch, or is kept no longer.
pub(super) struct KeptPacket<'a> {
    pub ssrc: Ssrc,
    pub number: u32,
    pub timestamp: Timestamp,
    pub level: u8,
    pub payload: &'a [u8],
}

impl<'a> KeptPacket<'a> {
    const MARK: u8 = b'R';

    pub fn parse(datagram: &'a [u8]) -> Option<Self> {
        let (header, payload) = datagram.strip_prefix(&[Self::MARK])?.split_first_chunk::<13>()?;
        let [ssrc, number, timestamp] = [0, 4, 8].map(|at| BigEndian::read_u32(&header[at..]));
        Some(Self {
            ssrc: Ssrc(ssrc),
            number,
            timestamp: Timestamp(timestamp),
            level: header[12],
            payload,
        })
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.push(Self::MARK);
        out.extend(
            [self.ssrc.0, self.number, self.timestamp.0].map(u32::to_be_bytes).as_flattened(),
        );
        out.push(self.level);
        out.extend(self.payload);
    }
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
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub watch: bool,
    /// The volume at which to mix each listed SSRC, in percent.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub invitation: Option<String>,
    /// Takes the place of `volumes`, with each member's [`name_tag`] for their SSRC. So a volume holds
    /// from the first packet of a rejoin.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub by_name: Vec<(u32, u8)>,
    /// By name tag too, from -100 for the left to 100 for the right.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pans: Vec<(u32, i8)>,
    #[serde(default, skip_serializing_if = "SoundTerms::is_default")]
    pub sound: SoundTerms,
    /// The [`tag`] of the last welcome. The answer is `Unchanged` if it would be the same.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub has: Option<u32>,
    /// Whether the mix may pause while nobody talks.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub pauses: bool,
    /// The numbers of the packets that the client can send again for a recording: the first, and the
    /// one after the last. Their low 16 bits are the sequence numbers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kept: Option<[u32; 2]>,
    /// Whether the client has hung up, and stays only to complete its track.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub leaving: bool,
    /// The client's own flags. It then gets everybody's in the roster.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub presence: Option<Presence>,
    /// Whether the client only asks if it would be let in.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub knock: bool,
    /// Only a gateway's counts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outsider: Option<OutsiderIds>,
}

/// What a gateway knows of its outsider, whose token and address may say nothing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct OutsiderIds {
    /// The same when they connect again.
    pub client: String,
    /// Takes the place of their address in a ban, if that is a proxy's.
    pub device: Option<String>,
    /// Whether the operator has called them, or they are in the room already. Then only a ban or a
    /// revoked invitation keeps them out.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_vouched_for: bool,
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
    /// A server that gives it also knows `by_name`, and takes pauses in a member's stream.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub role: Option<MemberRole>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub recording: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub locked: bool,
    /// Only if the room's frames are short.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub frame_ms: Option<FrameLength>,
}

/// The answer to a knock, if a hello would get in.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Admissible {
    pub room: Option<String>,
    pub role: MemberRole,
    pub recording: bool,
}

/// A member has joined, has a new presence, or with neither field has left.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Change {
    pub ssrc: u32,
    pub name: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub presence: Option<Presence>,
}

/// What a moderator asks of the server.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "verb", rename_all = "lowercase")]
pub(super) enum ModeratorCommand {
    /// Has only the invitation's key, which is all that a server keeps.
    Invite { key: String, role: MemberRole, expires: Option<u64> },
    #[serde(untagged)]
    Moderate(Moderation),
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
#[allow(clippy::large_enum_variant, reason = "a message is never stored")]
pub(super) enum Message {
    Hello(Hello),
    Leave {
        token: String,
    },
    Challenge {
        cookie: String,
    },
    Welcome(Welcome),
    Unchanged,
    Admissible(Admissible),
    Refused {
        reason: String,
        /// Tells apart the cases of one reason.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        detail: Option<String>,
        text: String,
    },
    Roster(Changes),
    Status {
        members: Vec<Status>,
    },
    Closed,
    /// From a moderator, repeated until its `Outcome` comes. `id` counts up from 1.
    Command {
        token: String,
        invitation: String,
        id: u32,
        command: ModeratorCommand,
    },
    Outcome {
        id: u32,
        error: Option<String>,
    },
    /// The recorder asks for these kept packets, each range as its first number and its length. It
    /// lacks none before `complete`.
    Missing {
        ranges: Vec<(u32, u16)>,
        complete: u32,
    },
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
