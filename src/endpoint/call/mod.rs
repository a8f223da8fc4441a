//! One end of a two-party call, with no I/O and no clock.

mod driven;
pub(crate) mod handshake;
mod notice;
mod outbox;
mod receiver;
mod reception;
mod reports;
mod sender;
mod statistics;
#[cfg(test)]
pub(crate) mod tests;

use std::net::SocketAddr;
use std::time::Duration;

pub(crate) use notice::Notice;
pub(crate) use outbox::{Event, Outbox, Port, Route};
pub(crate) use receiver::Receiver;
pub(crate) use reception::Reception;
pub(crate) use reports::Identity;
use reports::Reports;
pub(crate) use sender::{Sender, Settings as Sending};
pub(crate) use statistics::{Meter, Statistics, Xruns};

use crate::base::time::{Time, duration_of};
use crate::endpoint::call::handshake::{Admission, Handshake, Source};
use crate::media::playout::{self, Audio, Delay, Verdict};
use crate::wire::payload::{Content, Format, Mapping, PayloadMap, SrtpDetector};
use crate::wire::rtcp::Compound;
use crate::wire::rtp::{Packet, PayloadType, Ssrc};
use crate::wire::secure::SecurePacket;

/// How long audio that was overtaken by its sender's BYE is still taken in.
const STRAGGLERS: Duration = Duration::from_millis(200);
/// For so long after an outage, the loss in the peer's reports is no sign of a narrow link.
const AFTERMATH: Duration = Duration::from_secs(3);
/// A caller that has heard nothing for so long says so.
const ANSWER_TIME: Duration = Duration::from_secs(3);
/// Payloads up to this size are signalling, such as key presses, and not a codec that we lack.
const MAX_SIGNAL: usize = 16;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Role {
    /// Waits, and answers in the caller's format.
    First,
    Second {
        to: Route,
        format: Format,
        frames: usize,
    },
}

impl Role {
    pub fn ssrc(self) -> Ssrc {
        Ssrc(matches!(self, Self::Second { .. }).into())
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Config {
    pub role: Role,
    pub identity: Identity,
    pub payloads: PayloadMap,
    pub sending: Sending,
    pub playout: playout::Settings,
    /// Of both recording and playout.
    pub gain: f32,
    /// Hang up after so much of a call.
    pub duration: Option<Duration>,
    /// Whether to give [`Event::Statistics`] each second.
    pub statistics: bool,
    /// Whether RTCP shares the RTP port from the start.
    pub multiplex: bool,
    pub seed: u64,
}

/// Sound for the output.
pub(crate) struct Sound<'a> {
    pub rate: u32,
    pub samples: &'a [f32],
}

impl Sound<'_> {
    pub fn duration(&self) -> Duration {
        duration_of(self.samples.len() as u64, self.rate)
    }
}

enum State {
    Waiting,
    Talking {
        sender: Box<Sender>,
        until: Option<Time>,
    },
    /// The peer has left, and what it sent is being played out.
    Draining {
        since: Time,
    },
    Over,
}

pub(crate) struct Call {
    config: Config,
    state: State,
    handshake: Handshake,
    receiver: Option<Receiver>,
    meter: Option<Meter>,
    reports: Reports,
    outbox: Outbox,
    own_address: Option<SocketAddr>,
    /// A bit for each unknown payload type that has been reported.
    unknown_reported: u128,
    srtp: SrtpDetector,
    key_offer_reported: bool,
    /// When to say that nobody has answered.
    answer_due: Option<Time>,
    ignored: u64,
    /// In percent.
    peer_volume: u8,
    samples: Vec<f32>,
}

impl Call {
    pub fn new(config: Config, now: Time) -> Self {
        let dialled = match config.role {
            Role::First => None,
            Role::Second { to, .. } => Some(to.remote.ip()),
        };
        let adapts = config.sending.adaptation.is_some() || config.playout.delay == Delay::Adaptive;
        let mut session = Self {
            state: State::Waiting,
            handshake: Handshake::new(dialled),
            receiver: None,
            meter: None,
            reports: Reports::new(config.identity.clone(), config.seed, adapts),
            outbox: Outbox::default(),
            own_address: None,
            unknown_reported: 0,
            srtp: SrtpDetector::default(),
            key_offer_reported: false,
            answer_due: None,
            ignored: 0,
            peer_volume: 100,
            samples: Vec::new(),
            config,
        };
        if let Role::Second { to, format, frames } = session.config.role {
            session.reports.start(now, session.control_route(to));
            session.send_to(now, to, format, frames);
        }
        session
    }

    /// Has second say so if nobody answers. A room's guest knows that from its own handshake.
    pub fn expect_answer(mut self, now: Time) -> Self {
        self.answer_due =
            matches!(self.config.role, Role::Second { .. }).then_some(now + ANSWER_TIME);
        self
    }

    /// The peer has left: says goodbye in return, and plays out what it sent.
    pub fn handle_departure(&mut self, now: Time) {
        if matches!(self.state, State::Talking { .. }) {
            self.report(now, true);
            self.state = State::Draining { since: now };
            if let Some(receiver) = &mut self.receiver {
                receiver.playout.drain(&mut |mark| self.outbox.mark(mark));
            }
        }
    }

    /// Gives the statistics since they were last given.
    fn measure(&mut self, now: Time) {
        if let (Some(meter), Some(receiver), Some(peer)) =
            (&mut self.meter, &mut self.receiver, self.handshake.peer())
        {
            let statistics = meter.read(now, peer.ssrc, receiver, self.reports.round_trip());
            self.outbox.events.push_back(Event::Statistics(statistics));
        }
    }

    fn control_route(&self, media: Route) -> Option<Route> {
        if self.config.multiplex { Some(media) } else { media.beside() }
    }

    fn is_own(&self, from: SocketAddr, ssrc: Option<Ssrc>, port: Port) -> bool {
        let port_offset = u16::from(port == Port::Control);
        ssrc == Some(self.reports.ssrc())
            && self.own_address.is_some_and(|own| {
                own.ip() == from.ip() && from.port().checked_sub(own.port()) == Some(port_offset)
            })
    }

    /// Returns whether the packet was the peer's.
    fn handle_rtp(&mut self, now: Time, route: Route, packet: &Packet<'_>) -> bool {
        let from = route.remote;
        let source = Source { address: from, ssrc: packet.header.ssrc };
        let listening = match self.state {
            State::Waiting | State::Talking { .. } => true,
            State::Draining { since } => {
                now - since <= STRAGGLERS && self.handshake.peer() == Some(source)
            }
            State::Over => false,
        };
        if !listening || self.is_own(from, Some(source.ssrc), Port::Media) {
            return false;
        }
        let current = self.receiver.as_ref().map(|receiver| receiver.format.payload_type);
        let blocks = self.config.payloads.blocks(packet);
        let packet = &blocks.primary;
        let Packet { header, payload, .. } = *packet;
        let content = self.config.payloads.content(packet, current);
        let format = self.config.payloads.get(header.payload_type).and_then(Mapping::format);
        if let Some(format) = format.filter(|_| content != Content::Event)
            && self.handshake.peer().is_none_or(|peer| peer == source)
            && self.srtp.is_encrypted(packet, format)
        {
            self.report_unplayable(from, header.payload_type, |_| {
                Mapping::Audio(format).encrypted().reason()
            });
            return false;
        }
        let Content::Audio(format, frames) = content else {
            return self.handle_non_audio(now, source, packet, content);
        };
        let from_peer =
            self.handle_audio(now, route, source, &Audio { header, format, frames, payload });
        if let Some(receiver) = self.receiver.as_mut().filter(|_| from_peer) {
            receiver.handle_redundancy(blocks, &self.config.payloads, &mut |mark| {
                self.outbox.mark(mark)
            });
        }
        from_peer
    }

    /// Says once for each type why it is not played.
    fn report_unplayable(
        &mut self,
        from: SocketAddr,
        payload_type: PayloadType,
        why: impl FnOnce(&PayloadMap) -> String,
    ) {
        let bit = 1 << payload_type.0;
        if self.unknown_reported & bit == 0 {
            self.unknown_reported |= bit;
            self.outbox
                .events
                .push_back(Event::Unplayable { from, why: why(&self.config.payloads) });
        }
    }

    fn handle_audio(&mut self, now: Time, route: Route, source: Source, audio: &Audio<'_>) -> bool {
        let mark = &mut |mark| self.outbox.mark(mark);
        match (self.handshake.admit(now, source, audio), &mut self.receiver) {
            (Admission::Stranger, _) => return false,
            (Admission::Opens, _) | (_, None) => {
                self.receiver = Some(Receiver::new(self.config.playout, now, audio, mark));
                self.meter = self.config.statistics.then(|| Meter::new(now));
                self.answer(now, route, audio);
            }
            (Admission::TakesOver(held), Some(receiver)) => {
                receiver.take_over(now, &held.audio(), audio, mark);
                self.outbox.events.push_back(Event::TakenOver(source));
                self.answer(now, route, audio);
            }
            (admission @ (Admission::Peer | Admission::Moved), Some(receiver)) => {
                let verdict = receiver.handle_audio(now, audio, mark);
                if matches!(admission, Admission::Moved) {
                    self.follow_to(now, route);
                }
                self.follow(now, verdict, audio);
            }
        }
        true
    }

    fn handle_non_audio(
        &mut self,
        now: Time,
        source: Source,
        packet: &Packet<'_>,
        content: Content,
    ) -> bool {
        let Packet { header, payload, .. } = *packet;
        let from_peer = self.handshake.hear(now, source);
        if let Some(receiver) = self.receiver.as_mut().filter(|_| from_peer) {
            receiver.handle_non_audio(packet, content);
            self.ignored += u64::from(content != Content::Noise);
        }
        let is_call = match self.receiver {
            // Random bytes often pass for RTP, but seldom for plain RTP.
            None => packet.plain,
            Some(_) => from_peer && payload.len() > MAX_SIGNAL,
        };
        if is_call && content == Content::Unknown {
            self.report_unplayable(source.address, header.payload_type, |payloads| {
                payloads.why_unplayable(header.payload_type)
            });
        }
        from_peer
    }

    /// Returns whether the packet was the peer's.
    fn handle_rtcp(&mut self, now: Time, route: Route, compound: Compound<'_>) -> bool {
        if self.is_own(route.remote, compound.sender(), route.port) {
            return false;
        }
        let Some(peer) = self.handshake.authenticate_rtcp(route.remote, compound) else {
            return false;
        };
        let news = self.reports.receive(now, route, peer, compound, &mut self.outbox);
        let resumed = self.receiver.as_ref().and_then(|receiver| receiver.resumed);
        let is_telling = resumed.is_none_or(|resumed| now - resumed > AFTERMATH);
        if let (Some((block, round_trip)), State::Talking { sender, .. }) =
            (news.reception.filter(|_| is_telling), &mut self.state)
        {
            sender.handle_report(now, peer, &block, round_trip);
        }
        if news.leaves {
            self.handle_departure(now);
        }
        true
    }

    /// Before any audio has come, the other end may turn out to have a key.
    fn handle_secure_packet(&mut self, route: Route, datagram: &[u8]) {
        match (self.config.role, SecurePacket::parse(datagram)) {
            (Role::Second { to, .. }, Some(SecurePacket::Refusal(refusal))) if route == to => {
                self.state = State::Over;
                self.outbox.events.push_back(Event::Failed(format!(
                    "{} refuses: {}",
                    to.remote,
                    refusal.text()
                )));
            }
            (Role::First, _)
                if SecurePacket::is_initiation(datagram)
                    && !std::mem::replace(&mut self.key_offer_reported, true) =>
            {
                self.outbox.events.push_back(Event::Notice(Notice::KeyOffered(route.remote)));
            }
            _ => {}
        }
    }

    /// first answers a new peer in kind. second keeps to the address and format it was given.
    fn answer(&mut self, now: Time, route: Route, audio: &Audio<'_>) {
        if let Role::First = self.config.role {
            self.reports.start(now, self.control_route(route));
            self.send_to(now, route, audio.format, audio.format.answer_frames(audio.frames));
        }
    }

    /// Either end follows its peer to a new address, unless it sends to a group.
    fn follow_to(&mut self, now: Time, route: Route) {
        self.outbox
            .events
            .push_back(Event::Notice(Notice::Moved { name: "The peer".into(), route }));
        if let State::Talking { sender, .. } = &mut self.state
            && !sender.route.remote.ip().is_multicast()
        {
            sender.route = route;
            self.reports.redirect(now, self.control_route(route));
        }
    }

    /// first follows its peer to a new format, and learns the block size anew after a restart.
    fn follow(&mut self, now: Time, verdict: Verdict, audio: &Audio<'_>) {
        let (Role::First, State::Talking { sender, .. }) = (self.config.role, &self.state) else {
            return;
        };
        let frames = audio.format.answer_frames(audio.frames);
        let changed = match verdict {
            Verdict::Newest => sender.block().0 != audio.format,
            Verdict::Restarted(_) => sender.asked_block() != (audio.format, frames),
            Verdict::Older | Verdict::Stray => false,
        };
        if changed {
            self.send_to(now, sender.route, audio.format, frames);
        }
    }

    fn send_to(&mut self, now: Time, to: Route, format: Format, frames: usize) {
        let block = (format, frames);
        match &mut self.state {
            State::Waiting => {
                let sender = Sender::new(now, self.reports.ssrc(), to, self.config.sending, block);
                let until = self.config.duration.map(|duration| now + duration);
                self.state = State::Talking { sender: Box::new(sender), until };
            }
            State::Talking { sender, .. } => sender.redirect(to, block),
            State::Draining { .. } | State::Over => return,
        }
        self.outbox.events.push_back(Event::Sending { to, format, frames });
    }

    fn report(&mut self, now: Time, leaving: bool) {
        if let State::Talking { sender, .. } = &self.state {
            let peer = self.receiver.as_mut().zip(self.handshake.peer());
            let block = peer.and_then(|(receiver, peer)| receiver.reception.report(peer.ssrc));
            self.reports.send(now, sender, block, leaving, &mut self.outbox);
        }
    }
}
