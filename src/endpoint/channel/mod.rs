//! One RTP session that carries any payload: the library's channels, and a room's chat, pointers
//! and picture.

mod events;
mod reliable;
mod settings;
mod stream;

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

pub use events::{Event, Participant, Payload};
use reliable::{ACK_NAME, MAX_QUEUED, Retransmitter, SelectiveAck};
pub use settings::Settings;
pub(crate) use stream::Latency;
use stream::Peer;

use super::Outbox;
use crate::base::route::{Port, Route};
use crate::base::time::{MediaTime, Time};
use crate::session::rate::Advice;
use crate::session::{Component, Identity, Numbering, RtpSession, Source, Timing};
use crate::wire::rtcp::{self, Compound, Item};
use crate::wire::rtp::{Packet, PayloadType, Ssrc};

const MAX_HELD: usize = 32;

/// A packet from a source on probation (RFC 3550 A.1), kept until the source is validated.
struct Held {
    ssrc: Ssrc,
    arrival: Time,
    from: SocketAddr,
    datagram: Vec<u8>,
}

pub(crate) struct Channel {
    settings: Settings,
    session: RtpSession<Peer>,
    retransmitter: Retransmitter,
    random: fastrand::Rng,
    /// Newest first.
    held: VecDeque<Held>,
    /// Whether the first report is to go at once, as it may by unicast (RFC 3550 §6.2).
    reports_at_once: bool,
    outbox: Outbox,
    events: VecDeque<Event>,
    datagram: Vec<u8>,
}

impl Channel {
    /// The caller must have validated `settings` with [`Settings::check`].
    pub fn new(now: Time, settings: Settings, identity: Identity, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let timing =
            Timing::Scaled { bitrate: settings.bitrate, minimum: settings.report_interval };
        Self {
            session: RtpSession::new(
                now,
                identity,
                Numbering::random(&mut random),
                timing,
                random.u64(..),
            ),
            retransmitter: Retransmitter::default(),
            random,
            held: VecDeque::new(),
            reports_at_once: settings.remote.is_some_and(|remote| !remote.ip().is_multicast()),
            outbox: Outbox::default(),
            events: VecDeque::new(),
            datagram: Vec::new(),
            settings,
        }
    }

    /// Restarts the session with another SSRC. Unacknowledged reliable payloads are sent again.
    pub fn restart(&mut self, now: Time, ssrc: Ssrc) {
        self.session
            .sources
            .take_all()
            .into_iter()
            .for_each(|peer| self.handle_departure(now, peer));
        let identity = Identity { ssrc, ..self.session.identity.clone() };
        let fresh = Self::new(now, self.settings.clone(), identity, self.random.u64(..));
        let old = std::mem::replace(self, fresh);
        self.events = old.events;
        self.retransmitter = old.retransmitter;
        self.retransmitter.restart();
    }

    pub fn set_min_delay(&mut self, delay: Duration) {
        self.settings.min_delay = delay.min(self.settings.max_delay);
    }

    /// Takes the round trip of another stream on the same path.
    pub fn set_round_trip(&mut self, round_trip: Duration) {
        self.retransmitter.set_round_trip(round_trip);
    }

    pub fn set_continuation(&mut self, continuation: Option<u8>) {
        self.settings.continuation = continuation;
    }

    pub fn send(&mut self, sampled: Time, marker: bool, payload: &[u8]) -> io::Result<()> {
        let max_size = self.settings.max_payload();
        if payload.len() > max_size {
            let why = format!(
                "a payload of {} bytes is too long; this channel takes at most {max_size}",
                payload.len()
            );
            return Err(io::Error::new(ErrorKind::InvalidInput, why));
        }
        if self.backlog() >= MAX_QUEUED {
            let why = format!("{MAX_QUEUED} payloads have yet to be acknowledged");
            return Err(io::Error::new(ErrorKind::WouldBlock, why));
        }
        if self.settings.reliable {
            self.retransmitter.push(marker, payload);
        } else {
            self.datagram.extend(payload);
            self.send_rtp(sampled, marker);
        }
        Ok(())
    }

    pub fn backlog(&self) -> usize {
        self.retransmitter.backlog()
    }

    pub fn unacknowledged(&self) -> impl Iterator<Item = &[u8]> {
        self.retransmitter.unacknowledged()
    }

    /// Returns the next payload index expected on a reliable channel that has a single sender.
    pub fn next_index(&self) -> Option<u32> {
        let of_sender = self.session.sources.iter().find_map(|peer| peer.state.next_index());
        of_sender.or(self.settings.first_index)
    }

    pub fn resume_at(&mut self, index: u32) {
        self.settings.first_index = Some(index);
    }

    /// Returns the sender's SSRC, or `None` if the datagram was not accepted.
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
        // Multicast loops our own packets back. A real SSRC collision is detected from the CNAME in
        // RTCP (RFC 3550 §8.2).
        if ssrc == self.session.ssrc() {
            return None;
        }
        let is_new = self.session.sources.get(ssrc).is_none();
        if is_new
            && self.settings.remote != Some(from)
            && !self.session.has_passed_probation(packet.header)
        {
            self.held.truncate(MAX_HELD - 1);
            self.held.push_front(Held { ssrc, arrival: now, from, datagram: datagram.into() });
            return None;
        }
        self.session.identify(now, ssrc, from, Component::Rtp)?;
        if is_new {
            self.handle_arrival(ssrc);
        }
        self.handle_rtp(now, &packet);
        Some(ssrc)
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.session.sources.iter_mut().for_each(|peer| peer.state.play(now, &mut self.events));
        while let Some(peer) = self.session.poll_departed(now) {
            self.handle_departure(now, peer);
        }
        while let Some((marker, prefix, data)) =
            self.retransmitter.next(now, self.settings.continuation)
        {
            self.datagram.extend(prefix.iter().chain(data));
            self.send_rtp(now, marker);
        }
        let is_report_due = self.session.is_report_due(now);
        if std::mem::take(&mut self.reports_at_once) || is_report_due {
            self.report(now, false);
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let playouts = self.session.sources.iter().map(|peer| peer.state.due());
        let others = [
            self.session.poll_timeout(),
            self.retransmitter.due(),
            self.reports_at_once.then_some(Time::ZERO),
        ];
        playouts.chain(others).flatten().min()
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
        self.session.sources.present().map(Source::describe).collect()
    }

    pub fn advice(&self) -> Advice {
        self.settings
            .thresholds
            .advice(self.session.sources.iter().filter_map(|peer| peer.reported_loss))
    }

    pub fn cname_of(&self, ssrc: Ssrc) -> Option<String> {
        self.session.sources.get(ssrc)?.text(Item::Cname)
    }

    pub fn latency(&self, cname: &str) -> Option<Latency> {
        self.session
            .sources
            .present()
            .filter(|peer| peer.has_cname(cname))
            .find_map(Source::latency)
    }

    /// Delays this participant's payloads to the given `latency`, to synchronise them with another
    /// stream.
    pub fn hold_back(&mut self, cname: &str, latency: MediaTime) {
        let theirs = self.session.sources.iter_mut().filter(|peer| peer.has_cname(cname));
        theirs.for_each(|peer| peer.hold_back(latency));
    }

    fn handle_rtp(&mut self, now: Time, packet: &Packet<'_>) {
        let peer = self.session.sources.get_mut(packet.header.ssrc);
        if let Some(ack) =
            peer.and_then(|peer| peer.insert(now, packet, &self.settings, &mut self.events))
        {
            let data = ack.to_bytes(packet.header.ssrc);
            rtcp::write_application(&mut self.datagram, self.session.ssrc(), ACK_NAME, &data);
            self.send_to_all(Component::Rtcp);
        }
    }

    fn handle_rtcp(&mut self, now: Time, from: SocketAddr, compound: Compound<'_>) -> Option<Ssrc> {
        let ssrc = compound.sender()?;
        if ssrc == self.session.ssrc() {
            self.session.has_other_cname(compound).then(|| self.change_ssrc(now))?;
        }
        let is_new = self.session.sources.get(ssrc).is_none();
        self.session.identify(now, ssrc, from, Component::Rtcp)?;
        if let Some(feedback) = self.session.handle_rtcp(now, ssrc, compound).feedback {
            self.settings
                .thresholds
                .smooth(&mut self.session.sources.get_mut(ssrc)?.reported_loss, feedback.loss);
            if feedback.round_trip.is_some() {
                let slowest =
                    self.session.sources.present().filter_map(|peer| peer.round_trip).max();
                self.retransmitter.set_round_trip(slowest.unwrap_or_default());
            }
        }
        if is_new {
            self.handle_arrival(ssrc);
        }
        for (about, ack) in compound.application_data(ACK_NAME).filter_map(SelectiveAck::parse) {
            if about == self.session.ssrc() {
                ack.merge_into(&mut self.session.sources.get_mut(ssrc)?.state.ack);
                self.release_acknowledged(now);
            }
        }
        Some(ssrc)
    }

    fn change_ssrc(&mut self, now: Time) {
        self.leave(now);
        self.session.change_ssrc();
        self.session.sources.iter_mut().for_each(|peer| peer.state.ack = None);
        self.retransmitter.restart();
    }

    /// Announces a new participant, and takes in the packets that were held during their probation.
    fn handle_arrival(&mut self, ssrc: Ssrc) {
        self.retransmitter.reopen();
        self.events.extend(self.session.sources.get(ssrc).map(Source::describe).map(Event::Joined));
        let (theirs, others): (VecDeque<_>, _) =
            self.held.drain(..).partition(|held| held.ssrc == ssrc);
        self.held = others;
        for Held { arrival, from, datagram, .. } in theirs.into_iter().rev() {
            if self.session.identify(arrival, ssrc, from, Component::Rtp).is_some()
                && let Ok(packet) = Packet::parse(&datagram)
            {
                self.handle_rtp(arrival, &packet);
            }
        }
    }

    fn handle_departure(&mut self, now: Time, mut peer: Source<Peer>) {
        peer.state.flush(&mut self.events);
        self.events.push_back(Event::Left(peer.describe()));
        self.release_acknowledged(now);
    }

    /// Only the participants to whom we send have to acknowledge a payload.
    fn release_acknowledged(&mut self, now: Time) {
        let host = self.settings.remote.map(|remote| remote.ip()).filter(|ip| !ip.is_multicast());
        let receivers = self.session.sources.present().filter(|peer| {
            host.is_none() || peer.address(Component::Rtcp).map(|address| address.ip()) == host
        });
        self.retransmitter.release(now, receivers.map(|peer| peer.state.ack));
    }

    fn report(&mut self, now: Time, leaving: bool) {
        let mut report = self.session.usual_report(self.settings.clock_rate, leaving);
        report.sent.take_if(|_| !self.session.outgoing.is_sending());
        self.session.write_report(now, report, &mut self.datagram);
        self.send_to_all(Component::Rtcp);
    }

    /// Puts a header before the payload in `self.datagram`, and sends that.
    fn send_rtp(&mut self, sampled: Time, marker: bool) {
        let outgoing = &mut self.session.outgoing;
        outgoing.sampled.get_or_insert(sampled);
        let timestamp = outgoing.timestamp_at(sampled, self.settings.clock_rate);
        let size = self.datagram.len();
        outgoing
            .header(PayloadType(self.settings.payload_type), timestamp, marker)
            .write(&mut self.datagram);
        self.datagram.rotate_left(size);
        outgoing.note_sent(size);
        self.send_to_all(Component::Rtp);
    }

    /// Sends `self.datagram`, and leaves that empty.
    fn send_to_all(&mut self, component: Component) {
        let Settings { remote, multiplex, .. } = self.settings;
        // RTCP is one port above RTP (RFC 3550 §11).
        let (port, other, step) = match (component, multiplex) {
            (Component::Rtp, _) => (Port::Media, Component::Rtcp, -i16::from(!multiplex)),
            (Component::Rtcp, true) => (Port::Media, Component::Rtp, 0),
            (Component::Rtcp, false) => (Port::Control, Component::Rtp, 1),
        };
        let paired_address = |mut address: SocketAddr| {
            address.set_port(address.port().checked_add_signed(step)?);
            Some(address)
        };
        let given =
            if component == Component::Rtcp { remote.and_then(paired_address) } else { remote };
        let heard = self.session.sources.present().filter(|_| remote.is_none());
        let heard = heard.filter_map(|peer| {
            peer.address(component).or_else(|| paired_address(peer.address(other)?))
        });
        for remote in given.into_iter().chain(heard) {
            self.outbox.send(Route { port, remote }, |out| out.extend(&self.datagram));
        }
        self.datagram.clear();
    }
}
