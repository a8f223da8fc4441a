//! What a room carries besides sound. Each topic is a channel between one member and the server.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use super::picture::LATER_PIECE;
use super::protocol::MAX_MESSAGE;
use crate::base::time::Time;
use crate::endpoint::channel::{Channel, Event, Payload, Settings};
use crate::session::Identity;
use crate::wire::rtcp::Compound;
use crate::wire::rtp::{Packet, Ssrc};

/// These bits are 0 in a member's audio SSRC. In the SSRCs of their channels, they give the topic
/// and the direction.
pub(super) const TOPIC_BITS: u32 = 7;
const DOWNWARD: u32 = 4;

/// Whether a stream carries a topic. A member's audio and its retransmissions do not.
pub(super) fn is_of_topic(ssrc: Ssrc) -> bool {
    ssrc.0 & TOPIC_BITS & !DOWNWARD != 0
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Topic {
    Chat = 1,
    Pointer = 2,
    Picture = 3,
}

impl Topic {
    pub const ALL: [Self; 3] = [Self::Chat, Self::Pointer, Self::Picture];

    pub fn name(self) -> &'static str {
        match self {
            Self::Chat => "chat",
            Self::Pointer => "pointer",
            Self::Picture => "picture",
        }
    }

    /// Returns the SSRC of the stream from a member to the server.
    pub fn upward(self, member: Ssrc) -> Ssrc {
        Ssrc(member.0 | self as u32)
    }

    /// Returns the SSRC of the stream from the server to a member. It changes with each membership,
    /// so that SRTP never sees sequence numbers restart under one SSRC.
    pub fn downward(self, member: Ssrc) -> Ssrc {
        Ssrc(self.upward(member).0 | DOWNWARD)
    }

    pub fn settings(self) -> Settings {
        Settings {
            multiplex: true,
            payload_type: 119 + self as u8,
            reliable: self != Self::Pointer,
            report_interval: Duration::from_secs(5),
            min_delay: Duration::ZERO,
            max_delay: Duration::from_secs(1),
            largest_packet: MAX_MESSAGE,
            continuation: (self == Self::Picture).then_some(LATER_PIECE),
            ..Settings::to(nowhere(), 1000)
        }
    }
}

/// A placeholder for the remote address of a room's channel. The real address may change, so the
/// channel's owner keeps it.
pub(crate) fn nowhere() -> SocketAddr {
    (Ipv4Addr::UNSPECIFIED, 9).into()
}

/// Returns the sender's SSRC of an RTP or RTCP packet.
pub(super) fn sender_of(datagram: &[u8]) -> Option<Ssrc> {
    let of_rtcp = || Compound::parse(datagram).ok()?.sender();
    Packet::parse(datagram).ok().map(|packet| packet.header.ssrc).or_else(of_rtcp)
}

/// One end of a member's channels.
pub(crate) struct Topics(pub Vec<(Topic, Channel)>);

impl Topics {
    /// `ssrc_of` gives the SSRC with which this end sends on each topic.
    pub fn new(
        now: Time,
        topics: &[Topic],
        identity: &Identity,
        ssrc_of: impl Fn(Topic) -> Ssrc,
        seed: u64,
    ) -> Self {
        let open = |&topic: &Topic| {
            let identity = Identity { ssrc: ssrc_of(topic), ..identity.clone() };
            (topic, Channel::new(now, topic.settings(), identity, seed ^ topic as u64))
        };
        Self(topics.iter().map(open).collect())
    }

    /// Restarts the channels for a new membership. Unacknowledged payloads are sent again.
    pub fn restart(&mut self, now: Time, member: Ssrc) {
        self.0.iter_mut().for_each(|(topic, channel)| channel.restart(now, topic.upward(member)));
    }

    pub fn set_round_trip(&mut self, round_trip: Duration) {
        self.0.iter_mut().for_each(|(_, channel)| channel.set_round_trip(round_trip));
    }

    pub fn get(&mut self, wanted: Topic) -> Option<&mut Channel> {
        self.0.iter_mut().find(|(topic, _)| *topic == wanted).map(|(_, channel)| channel)
    }

    /// Does nothing if the member has not subscribed to `topic`.
    pub fn send(
        &mut self,
        now: Time,
        topic: Topic,
        marker: bool,
        payload: &[u8],
    ) -> io::Result<()> {
        self.get(topic).map_or(Ok(()), |channel| channel.send(now, marker, payload))
    }

    pub fn handle_datagram(&mut self, now: Time, topic: Topic, datagram: &[u8]) -> bool {
        self.get(topic)
            .and_then(|channel| channel.handle_datagram(now, nowhere(), datagram))
            .is_some()
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.0.iter_mut().for_each(|(_, channel)| channel.handle_timeout(now));
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.0.iter().filter_map(|(_, channel)| channel.poll_timeout()).min()
    }

    pub fn has_transmit(&self) -> bool {
        self.0.iter().any(|(_, channel)| channel.has_transmit())
    }

    pub fn poll_transmit(&mut self) -> Option<&[u8]> {
        self.0.iter_mut().find_map(|(_, channel)| Some(channel.poll_transmit()?.1))
    }

    pub(super) fn next_payload(&mut self) -> Option<(Topic, Payload)> {
        self.0.iter_mut().find_map(|(topic, channel)| {
            std::iter::from_fn(|| channel.poll_event()).find_map(|event| match event {
                Event::Payload(payload) => Some((*topic, payload)),
                Event::Joined(_) | Event::Left(_) => None,
            })
        })
    }
}
