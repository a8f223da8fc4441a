//! One RTP session that carries any payload: the library's channels, and a room's chat, pointers
//! and picture.

mod events;
mod outgoing;
mod reliable;
mod settings;
mod source;

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

pub use events::{Event, Participant, Payload};
use outgoing::Outgoing;
use reliable::{ACK_NAME, MAX_QUEUED, PREFIX_SIZE, Retransmitter, SelectiveAck};
pub use settings::Settings;
pub(crate) use source::Latency;
use source::Source;

use crate::base::time::{MediaTime, Time};
use crate::endpoint::call::{Identity, Outbox, Port, Route};
use crate::session::members::{Members, Peer};
use crate::session::rate::{Advice, Rule};
use crate::wire::rtcp::{self, Compound, Item};
use crate::wire::rtp::{HEADER_SIZE, Packet, Ssrc};

const MAX_ON_PROBATION: usize = 32;

pub(crate) struct Channel {
    settings: Settings,
    members: Members<Source>,
    outgoing: Outgoing,
    retransmitter: Retransmitter,
    rule: Rule,
    random: fastrand::Rng,
    /// The first packets of strangers, kept in case they prove to be streams.
    on_probation: VecDeque<(Ssrc, Time, SocketAddr, Vec<u8>)>,
    /// Whether the first report is to go at once, as it may by unicast (RFC 3550 §6.2).
    greets: bool,
    outbox: Outbox,
    events: VecDeque<Event>,
    datagram: Vec<u8>,
}

impl Channel {
    /// The settings have been checked.
    pub fn new(now: Time, settings: Settings, identity: Identity, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        Self {
            outgoing: Outgoing::new(
                identity.ssrc,
                settings.payload_type,
                settings.clock_rate,
                &mut random,
            ),
            members: Members::new(
                now,
                identity,
                settings.bitrate,
                settings.report_interval,
                random.u64(..),
            ),
            retransmitter: Retransmitter::default(),
            rule: Rule::new(settings.thresholds),
            random,
            on_probation: VecDeque::new(),
            greets: settings.remote.is_some_and(|remote| !remote.ip().is_multicast()),
            outbox: Outbox::default(),
            events: VecDeque::new(),
            datagram: Vec::new(),
            settings,
        }
    }

    /// Begins anew under another SSRC, with all that has yet to arrive.
    pub fn restart(&mut self, now: Time, ssrc: Ssrc) {
        std::mem::take(&mut self.members.peers)
            .into_iter()
            .for_each(|peer| self.part_with(now, peer));
        let identity = Identity { ssrc, ..self.members.own.clone() };
        let fresh = Self::new(now, self.settings.clone(), identity, self.random.u64(..));
        let old = std::mem::replace(self, fresh);
        (self.retransmitter, self.events) = (old.retransmitter, old.events);
        self.retransmitter.restart();
    }

    pub fn set_min_delay(&mut self, delay: Duration) {
        self.settings.min_delay = delay.min(self.settings.max_delay);
    }

    pub fn send(&mut self, sampled: Time, marker: bool, payload: &[u8]) -> io::Result<()> {
        let most = self.settings.largest_packet - HEADER_SIZE - PREFIX_SIZE;
        if payload.len() > most {
            let why = format!(
                "a payload of {} bytes is too long; this channel takes {most}",
                payload.len()
            );
            return Err(io::Error::new(ErrorKind::InvalidInput, why));
        }
        if self.backlog() == MAX_QUEUED {
            let why = format!("{MAX_QUEUED} payloads have yet to be acknowledged");
            return Err(io::Error::new(ErrorKind::WouldBlock, why));
        }
        if self.settings.reliable {
            self.retransmitter.push(marker, payload);
        } else {
            self.outgoing.stamp(sampled, marker, payload.len()).write(&mut self.datagram);
            self.datagram.extend(payload);
            self.send_to_all(false);
        }
        Ok(())
    }

    pub fn backlog(&self) -> usize {
        self.retransmitter.backlog()
    }

    pub fn unacknowledged(&self) -> impl Iterator<Item = &[u8]> {
        self.retransmitter.unacknowledged()
    }

    /// How far the one sender of a reliable channel has got.
    pub fn next_index(&self) -> Option<u32> {
        let of_sender =
            self.members.peers.iter().find_map(|peer| peer.stream.as_ref()?.next_index());
        of_sender.or(self.settings.first_index)
    }

    pub fn resume_at(&mut self, index: u32) {
        self.settings.first_index = Some(index);
    }

    /// Returns the participant who sent it.
    pub fn handle_datagram(
        &mut self,
        now: Time,
        from: SocketAddr,
        datagram: &[u8],
    ) -> Option<Ssrc> {
        let Ok(packet) = Packet::parse(datagram) else {
            return self.handle_rtcp(now, from, Compound::parse(datagram).ok()?);
        };
        let ssrc = packet.header.ssrc;
        // A group returns our packets. Whether another has our SSRC, its CNAME will tell.
        if ssrc == self.members.own.ssrc {
            return None;
        }
        let is_expected = self.members.find(ssrc).is_some() || self.settings.remote == Some(from);
        if !is_expected && !self.members.has_passed_probation(packet.header) {
            self.on_probation.truncate(MAX_ON_PROBATION - 1);
            self.on_probation.push_front((ssrc, now, from, datagram.into()));
            return None;
        }
        let is_new = self.members.find(ssrc).is_none();
        let index = self.members.identify(now, ssrc, from, false)?;
        if is_new {
            self.welcome(index);
        }
        self.handle_rtp(now, index, &packet);
        Some(ssrc)
    }

    pub fn handle_timeout(&mut self, now: Time) {
        let sources = self.members.peers.iter_mut().filter_map(|peer| peer.stream.as_mut());
        sources.for_each(|source| source.play(now, &mut self.events));
        self.members.forget_the_absent(now).into_iter().for_each(|peer| self.part_with(now, peer));
        while let Some((marker, prefix, data)) = self.retransmitter.next(now) {
            self.outgoing.stamp(now, marker, prefix.len() + data.len()).write(&mut self.datagram);
            self.datagram.extend(prefix.iter().chain(data));
            self.send_to_all(false);
        }
        let is_report_due = self.members.is_report_due(now, self.outgoing.is_sending());
        if std::mem::take(&mut self.greets) || is_report_due {
            self.report(now, false);
        }
    }

    pub fn poll_timeout(&self) -> Time {
        let playouts = self.members.peers.iter().filter_map(|peer| peer.stream.as_ref()?.due());
        let others = [self.retransmitter.due(), self.greets.then_some(Time::ZERO)];
        playouts.chain(others.into_iter().flatten()).fold(self.members.due(), Time::min)
    }

    pub fn poll_transmit(&mut self) -> Option<(Route, &[u8])> {
        self.outbox.next_datagram()
    }

    pub fn has_transmit(&self) -> bool {
        self.outbox.has_datagram()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn leave(&mut self, now: Time) {
        self.report(now, true);
    }

    pub fn participants(&self) -> Vec<Participant> {
        self.members.present().map(Peer::describe).collect()
    }

    pub fn advice(&self) -> Advice {
        self.rule.advice()
    }

    pub fn cname_of(&self, ssrc: Ssrc) -> Option<&str> {
        self.members.find(ssrc)?.cname.as_deref()
    }

    pub fn latency(&self, cname: &str) -> Option<Latency> {
        self.members
            .present()
            .filter(|peer| peer.cname.as_deref() == Some(cname))
            .find_map(Peer::latency)
    }

    /// Holds this participant's payloads back until they have this `latency`.
    pub fn hold_back(&mut self, cname: &str, latency: MediaTime) {
        for peer in
            self.members.peers.iter_mut().filter(|peer| peer.cname.as_deref() == Some(cname))
        {
            let extra = peer
                .latency()
                .map_or(MediaTime::ZERO, |own| (latency - own.needed).max(MediaTime::ZERO));
            peer.stream
                .as_mut()
                .and_then(Source::queue_mut)
                .into_iter()
                .for_each(|queue| queue.extra = extra);
        }
    }

    fn handle_rtp(&mut self, now: Time, index: usize, packet: &Packet<'_>) {
        let source = self.members.peers[index]
            .stream
            .get_or_insert_with(|| Source::new(packet.header, &self.settings));
        if let Some(ack) = source.insert(now, packet, &self.settings, &mut self.events) {
            let data = ack.to_bytes(packet.header.ssrc);
            rtcp::write_application(&mut self.datagram, self.members.own.ssrc, ACK_NAME, &data);
            self.send_to_all(true);
        }
    }

    fn handle_rtcp(&mut self, now: Time, from: SocketAddr, compound: Compound<'_>) -> Option<Ssrc> {
        let ssrc = compound.sender()?;
        if ssrc == self.members.own.ssrc {
            self.is_of_another(compound).then(|| self.change_ssrc(now))?;
        }
        let is_new = self.members.find(ssrc).is_none();
        let index = self.members.identify(now, ssrc, from, true)?;
        if let Some(block) = self.members.read(now, index, compound) {
            self.rule.report(ssrc, f32::from(block.fraction_lost) / 256.0);
        }
        if is_new {
            self.welcome(index);
        }
        let acks = compound.application_data(ACK_NAME).filter_map(SelectiveAck::parse);
        let own = self.members.own.ssrc;
        for (_, ack) in acks.filter(|&(about, _)| about == own) {
            self.retransmitter.handle_ack(ssrc, ack);
            self.settle(now);
        }
        Some(ssrc)
    }

    /// RTCP under our SSRC is a collision if it has another CNAME, and else our own (RFC 3550 §8.2).
    fn is_of_another(&self, compound: Compound<'_>) -> bool {
        let is_ours = |text: &[u8]| {
            self.members
                .own
                .items
                .iter()
                .any(|(item, own)| *item == Item::Cname && own.as_bytes() == text)
        };
        compound.packets().any(|packet| match packet {
            rtcp::Packet::Description(description) => {
                description.items().any(|(_, item, text)| item == Item::Cname && !is_ours(text))
            }
            _ => false,
        })
    }

    fn change_ssrc(&mut self, now: Time) {
        self.leave(now);
        self.members.own.ssrc = Ssrc(self.random.u32(..));
        let Settings { payload_type, clock_rate, .. } = self.settings;
        self.outgoing =
            Outgoing::new(self.members.own.ssrc, payload_type, clock_rate, &mut self.random);
        self.retransmitter.restart();
    }

    fn welcome(&mut self, index: usize) {
        self.retransmitter.reopen();
        let peer = &self.members.peers[index];
        self.events.push_back(Event::Joined(peer.describe()));
        let (own, others): (VecDeque<_>, _) =
            self.on_probation.drain(..).partition(|held| held.0 == peer.ssrc);
        self.on_probation = others;
        for (ssrc, arrival, from, datagram) in own.into_iter().rev() {
            if let (Some(index), Ok(packet)) =
                (self.members.identify(arrival, ssrc, from, false), Packet::parse(&datagram))
            {
                self.handle_rtp(arrival, index, &packet);
            }
        }
    }

    fn part_with(&mut self, now: Time, mut peer: Peer<Source>) {
        peer.stream.iter_mut().for_each(|source| source.flush(&mut self.events));
        self.events.push_back(Event::Left(peer.describe()));
        self.rule.forget(peer.ssrc);
        self.retransmitter.forget(peer.ssrc);
        self.settle(now);
    }

    /// Only those to whom we send have a say.
    fn settle(&mut self, now: Time) {
        let host = self.settings.remote.map(|remote| remote.ip()).filter(|ip| !ip.is_multicast());
        let is_receiver = |peer: &&Peer<Source>| {
            host.is_none() || peer.address(true).map(|address| address.ip()) == host
        };
        self.retransmitter
            .settle(now, self.members.present().filter(is_receiver).map(|peer| peer.ssrc));
    }

    fn report(&mut self, now: Time, leaving: bool) {
        let sent = self.outgoing.report(now, self.members.own.ntp_time(now));
        self.members.write_report(now, sent, leaving, &mut self.datagram);
        self.send_to_all(true);
    }

    /// Sends `self.datagram`, and leaves that empty.
    fn send_to_all(&mut self, is_rtcp: bool) {
        let Settings { remote, multiplex, .. } = self.settings;
        let port = if is_rtcp && !multiplex { Port::Control } else { Port::Media };
        // RTCP is one port above RTP (RFC 3550 §11).
        let step = if multiplex {
            0
        } else if is_rtcp {
            1
        } else {
            -1
        };
        let beside = |mut address: SocketAddr| {
            address.set_port(address.port().checked_add_signed(step)?);
            Some(address)
        };
        let given = if is_rtcp { remote.and_then(beside) } else { remote };
        let heard = self.members.present().filter(|_| remote.is_none());
        let heard = heard
            .filter_map(|peer| peer.address(is_rtcp).or_else(|| beside(peer.address(!is_rtcp)?)));
        for remote in given.into_iter().chain(heard) {
            self.outbox.send(Route { port, remote }, |out| out.extend(&self.datagram));
        }
        self.datagram.clear();
    }
}
