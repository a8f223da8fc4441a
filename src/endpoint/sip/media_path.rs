//! Lies between a SIP call's sound and the network: it decides whose packets count and where ours go
//! (symmetric RTP, RFC 4961), does SRTP, and hears the keys.

use std::net::SocketAddr;
use std::time::Duration;

use super::negotiation::Media;
use super::settings::is_private;
use crate::base::time::Time;
use crate::session::Component;
use crate::wire::dtmf::KeyDetector;
use crate::wire::payload::{Mapping, PayloadMap};
use crate::wire::rtp::{Packet, is_media, is_rtcp};
use crate::wire::srtp::{Context, MasterKey};

/// A source gives way to one that is no more likely after this much silence, as when a NAT rebinds.
const MIN_SILENCE: Duration = Duration::from_millis(500);

/// How likely an address is to be the peer's.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Likeness {
    Unknown,
    /// It is on a host that the signalling has named, or its packets have the key.
    Likely,
    Described,
}

#[derive(Clone, Copy)]
struct Source {
    address: SocketAddr,
    likeness: Likeness,
    heard: Time,
}

/// Where RTP or RTCP comes from.
#[derive(Clone, Copy, Default)]
struct Latch {
    source: Option<Source>,
    /// The source before the peer moved. Its last packets are played, but not followed.
    former: Option<SocketAddr>,
}

impl Latch {
    fn admit(&mut self, new: Source) -> bool {
        let takes_place = |old: Source| {
            let has_stopped = new.heard - old.heard >= MIN_SILENCE;
            new.address == old.address
                || new.likeness > old.likeness
                || (has_stopped && new.likeness > Likeness::Unknown)
        };
        if self.former == Some(new.address) && new.likeness < Likeness::Described {
            return self.source.is_none();
        }
        let is_admitted = self.source.is_none_or(takes_place);
        if is_admitted {
            self.source = Some(new);
        }
        is_admitted
    }

    /// A stranger gets our sound only if the described address is behind a NAT, and so of no use.
    fn destination(&self, described: SocketAddr) -> SocketAddr {
        let is_followed =
            |source: &Source| source.likeness > Likeness::Unknown || is_private(described.ip());
        self.source.filter(is_followed).map_or(described, |source| source.address)
    }
}

pub(super) struct Received<'a> {
    pub datagram: &'a [u8],
    /// A key that the peer has just pressed.
    pub key: Option<char>,
}

pub(super) struct MediaPath {
    pub media: Media,
    pub payloads: PayloadMap,
    /// When RTP last came, and when anything did.
    pub heard_sound: Option<Time>,
    pub heard: Option<Time>,
    /// By [`Component`].
    latches: [Latch; 2],
    /// One for each key that we have used, since a key must never start its numbers afresh.
    sending: Vec<(MasterKey, Context)>,
    receiving: Option<Context>,
    keys: KeyDetector,
    buffer: Vec<u8>,
}

impl MediaPath {
    pub fn new(media: Media) -> Self {
        let mut path = Self {
            media: Media { keys: None, ..media.clone() },
            payloads: PayloadMap::default(),
            heard_sound: None,
            heard: None,
            latches: Default::default(),
            sending: Vec::new(),
            receiving: None,
            keys: KeyDetector::default(),
            buffer: Vec::new(),
        };
        path.update(media);
        path
    }

    /// Takes the result of a new offer and answer.
    pub fn update(&mut self, media: Media) {
        if media.remote != self.media.remote {
            let forget =
                |latch: Latch| Latch { source: None, former: latch.source.map(|it| it.address) };
            // Behind a NAT, a new private address may come out at the same public one.
            self.latches = if is_private(media.remote.ip()) && !is_private(media.signalling) {
                Default::default()
            } else {
                self.latches.map(forget)
            };
        }
        let peers_key = |media: &Media| media.keys.as_ref().map(|keys| keys.peers.clone());
        if peers_key(&media) != peers_key(&self.media) {
            self.receiving = peers_key(&media).as_ref().and_then(Context::with_key);
        }
        if let Some(keys) =
            media.keys.as_ref().filter(|keys| self.sending.iter().all(|(key, _)| *key != keys.own))
        {
            self.sending
                .extend(Context::with_key(&keys.own).map(|context| (keys.own.clone(), context)));
        }
        self.payloads = PayloadMap::new(media.incoming.clone());
        self.media = media;
    }

    /// `None` unless the datagram is the peer's.
    pub fn receive(
        &mut self,
        now: Time,
        from: SocketAddr,
        datagram: &[u8],
    ) -> Option<Received<'_>> {
        datagram.clone_into(&mut self.buffer);
        match (&self.media.keys, &mut self.receiving) {
            _ if !is_media(datagram) => return None,
            (None, _) => {}
            (Some(_), context) => context.as_mut()?.unprotect(&mut self.buffer)?,
        }
        let component = self.component_of(datagram);
        let described = self.described(component);
        let is_likely = [described.ip(), self.media.signalling].contains(&from.ip())
            || self.media.keys.is_some();
        let likeness = match () {
            () if from == described => Likeness::Described,
            () if is_likely => Likeness::Likely,
            () => Likeness::Unknown,
        };
        let packet = Packet::parse(&self.buffer).ok();
        let mapping = packet.and_then(|packet| self.payloads.get(packet.header.payload_type));
        // Anybody can send a datagram, so only one that fits the call may claim it.
        let may_latch = likeness > Likeness::Unknown || mapping.is_some() || is_rtcp(datagram);
        if !may_latch
            || !self.latches[component as usize].admit(Source {
                address: from,
                likeness,
                heard: now,
            })
        {
            return None;
        }
        self.heard = Some(now);
        self.heard_sound = packet.map(|_| now).or(self.heard_sound);
        let event = packet.filter(|_| matches!(mapping, Some(Mapping::Events(..))));
        Some(Received {
            key: event.and_then(|packet| self.keys.add(&packet, true)),
            datagram: &self.buffer,
        })
    }

    /// Returns from which of our ports a datagram leaves, where to, and as what.
    pub fn send(&mut self, datagram: &[u8]) -> Option<(Component, SocketAddr, &[u8])> {
        datagram.clone_into(&mut self.buffer);
        if let Some(keys) = &self.media.keys {
            self.sending
                .iter_mut()
                .find(|(key, _)| *key == keys.own)?
                .1
                .protect(&mut self.buffer)?;
        }
        let component = self.component_of(datagram);
        Some((
            component,
            self.latches[component as usize].destination(self.described(component)),
            &self.buffer,
        ))
    }

    fn component_of(&self, datagram: &[u8]) -> Component {
        let is_apart = self.media.remote != self.media.remote_rtcp;
        if is_rtcp(datagram) && is_apart { Component::Rtcp } else { Component::Rtp }
    }

    fn described(&self, component: Component) -> SocketAddr {
        if component == Component::Rtp { self.media.remote } else { self.media.remote_rtcp }
    }
}
