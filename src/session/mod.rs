//! One end of a two-party call, with no I/O and no clock.
//!
//! The driver feeds the `handle_*` methods, asks [`Session::play`] for sound when its output
//! wants some, and then empties the `poll_*` methods.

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

use outbox::Outbox;
pub(crate) use outbox::{Event, Port, Route};
use receiver::Receiver;
pub(crate) use reception::Reception;
pub(crate) use reports::Identity;
use reports::Reports;
use sender::Sender;
pub(crate) use sender::Settings as Sending;
use statistics::Meter;
pub(crate) use statistics::Statistics;

use crate::codec::{Content, Format, Mapping, PayloadMap};
use crate::dsp::apply_gain;
use crate::handshake::{Admission, Handshake, Source};
use crate::playout::{self, Audio, Delay, Request, Verdict};
use crate::rtcp::Compound;
use crate::rtp::{Packet, Ssrc};
use crate::time::{Time, duration_of};

/// How long audio that was overtaken by its sender's BYE is still taken in.
const STRAGGLERS: Duration = Duration::from_millis(200);
/// Payloads up to this size are signalling, such as key presses, and not a codec that we lack.
const LONGEST_SIGNAL: usize = 16;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Role {
    /// Waits, and answers in the caller's format.
    First,
    Second {
        to: SocketAddr,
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

pub(crate) struct Session {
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
    ignored: u64,
    samples: Vec<f32>,
}

impl Session {
    pub fn new(config: Config, now: Time) -> Self {
        let dialled = match config.role {
            Role::First => None,
            Role::Second { to, .. } => Some(to.ip()),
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
            ignored: 0,
            samples: Vec::new(),
            config,
        };
        if let Role::Second { to, format, frames } = session.config.role {
            session.reports.start(now, Route::control_beside(to));
            session.send_to(now, to, format, frames);
        }
        session
    }

    /// Where our RTP comes from, so that packets which come back are known as ours.
    pub fn set_own_address(&mut self, address: SocketAddr) {
        self.own_address = Some(address);
    }

    /// The rate and the length of the blocks that [`Self::handle_capture`] takes, while it does.
    pub fn capture_block(&self) -> Option<(u32, usize)> {
        let State::Talking { sender, .. } = &self.state else { return None };
        let (format, frames) = sender.block();
        Some((format.rate, frames))
    }

    /// Sends a block that has just been recorded.
    pub fn handle_capture(&mut self, now: Time, block: &mut [f32]) {
        let State::Talking { sender, .. } = &mut self.state else { return };
        // Some receivers play a payload type that they were not told of as audio, or stop at it.
        let (payloads, clock_rate) = (&self.config.payloads, sender.block().0.clock_rate());
        let number = Mapping::STATIC_NOISE.payload_type();
        let understood = self.reports.peer_is_conf()
            && payloads.get(number) == Some(Mapping::Noise(number, clock_rate));
        sender.noise_type = payloads.defined_noise(clock_rate).or(understood.then_some(number));
        if let Some(cleaner) = &mut sender.cleaner {
            cleaner.clean(block);
        }
        apply_gain(block, self.config.gain);
        sender.send(now, block, &mut self.outbox);
    }

    /// The input has lost `frames`. The peer sees a pause, and so keeps its delay.
    pub fn handle_capture_gap(&mut self, now: Time, frames: u64) {
        if let State::Talking { sender, .. } = &mut self.state {
            sender.pass(now, frames);
        }
    }

    /// The output has lost time.
    pub fn handle_output_stall(&mut self) {
        if let Some(receiver) = &mut self.receiver {
            receiver.playout.note_stall();
        }
    }

    /// Returns whether the datagram was the peer's RTP or RTCP.
    pub fn handle_datagram(&mut self, now: Time, route: Route, datagram: &[u8]) -> bool {
        let from_peer = match Packet::parse(datagram) {
            Ok(packet) => route.port == Port::Media && self.handle_rtp(now, route.remote, &packet),
            // RTCP may share the RTP port (RFC 5761).
            Err(_) => {
                Compound::parse(datagram).is_ok_and(|rtcp| self.handle_rtcp(now, route, rtcp))
            }
        };
        self.ignored += u64::from(!from_peer);
        from_peer
    }

    /// The peer has left: says goodbye in return, and plays out what it sent.
    pub fn handle_departure(&mut self, now: Time) {
        if matches!(self.state, State::Talking { .. }) {
            self.report(now, true);
            self.state = State::Draining { since: now };
            if let Some(receiver) = &mut self.receiver {
                receiver.playout.drain(now, &mut |mark| self.outbox.mark(mark));
            }
        }
    }

    pub fn handle_timeout(&mut self, now: Time) {
        if self.meter.as_ref().is_some_and(|meter| meter.due <= now) {
            self.measure(now);
        }
        let State::Talking { until, .. } = self.state else { return };
        if until.is_some_and(|until| until <= now) {
            self.hang_up(now);
        } else if self.reports.due().is_some_and(|due| due <= now) {
            self.report(now, false);
        }
    }

    /// Gives the statistics since they were last given.
    pub fn measure(&mut self, now: Time) {
        if let (Some(meter), Some(receiver), Some(peer)) =
            (&mut self.meter, &mut self.receiver, self.handshake.peer())
        {
            let statistics = meter.read(now, peer.ssrc, receiver, self.reports.round_trip());
            self.outbox.events.push_back(Event::Statistics(statistics));
        }
    }

    /// Says goodbye, if there is anyone to say it to, and ends the call at once.
    pub fn hang_up(&mut self, now: Time) {
        self.report(now, true);
        self.state = State::Over;
    }

    /// The next block for the output, if there is one to play yet.
    pub fn play(&mut self, request: Request) -> Option<Sound<'_>> {
        let receiver = self.receiver.as_mut().filter(|_| !matches!(self.state, State::Over))?;
        let rate = receiver
            .playout
            .pull(request, &mut self.samples, &mut |mark| self.outbox.mark(mark))?;
        apply_gain(&mut self.samples, self.config.gain);
        if let State::Talking { sender, .. } = &mut self.state
            && let Some(cleaner) = &mut sender.cleaner
        {
            cleaner.hear(rate, &self.samples);
        }
        Some(Sound { rate, samples: &self.samples })
    }

    /// The length of the next block to play if that has come, and else zero.
    pub fn at_hand(&self) -> Duration {
        let receiver = self.receiver.as_ref().filter(|_| !self.is_over());
        receiver.map_or(Duration::ZERO, |receiver| receiver.playout.at_hand().duration())
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let State::Talking { until, .. } = self.state else { return None };
        [until, self.reports.due(), self.meter.as_ref().map(|meter| meter.due)]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn poll_transmit(&mut self) -> Option<(Route, &[u8])> {
        self.outbox.next_datagram()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.outbox.events.pop_front()
    }

    /// Whether there is nothing more to send or to play.
    pub fn is_over(&self) -> bool {
        match self.state {
            State::Waiting | State::Talking { .. } => false,
            State::Draining { .. } => self.receiver.as_ref().is_none_or(|r| r.playout.is_empty()),
            State::Over => true,
        }
    }

    /// Datagrams that were neither the peer's audio nor its RTCP.
    pub fn ignored(&self) -> u64 {
        self.ignored
    }

    fn is_own(&self, from: SocketAddr, ssrc: Option<Ssrc>, port: Port) -> bool {
        let port_offset = u16::from(port == Port::Control);
        ssrc == Some(self.reports.ssrc())
            && self.own_address.is_some_and(|own| {
                own.ip() == from.ip() && from.port().checked_sub(own.port()) == Some(port_offset)
            })
    }

    /// Returns whether the packet was the peer's.
    fn handle_rtp(&mut self, now: Time, from: SocketAddr, packet: &Packet<'_>) -> bool {
        let Packet { header, payload, .. } = *packet;
        let source = Source { address: from, ssrc: header.ssrc };
        let listening = match self.state {
            State::Waiting | State::Talking { .. } => true,
            State::Draining { since } => {
                now - since <= STRAGGLERS && self.handshake.peer() == Some(source)
            }
            State::Over => false,
        };
        if !listening || self.is_own(from, Some(header.ssrc), Port::Media) {
            return false;
        }
        let current = self.receiver.as_ref().map(|receiver| receiver.format.payload_type);
        match self.config.payloads.content(packet, current) {
            Content::Audio(format, frames) => {
                self.handle_audio(now, source, &Audio { header, format, frames, payload })
            }
            content => self.handle_filler(now, source, packet, content),
        }
    }

    fn handle_audio(&mut self, now: Time, source: Source, audio: &Audio<'_>) -> bool {
        let mark = &mut |mark| self.outbox.mark(mark);
        match (self.handshake.admit(now, source, audio), &mut self.receiver) {
            (Admission::Stranger, _) => return false,
            (Admission::Opens, _) | (_, None) => {
                self.receiver = Some(Receiver::new(self.config.playout, now, audio, mark));
                self.meter = self.config.statistics.then(|| Meter::new(now));
                self.answer(now, source, audio);
            }
            (Admission::TakesOver(held), Some(receiver)) => {
                receiver.take_over(now, &held.audio(), audio, mark);
                self.outbox.events.push_back(Event::TakenOver(source));
                self.answer(now, source, audio);
            }
            (Admission::Peer, Some(receiver)) => {
                let verdict = receiver.handle_audio(now, audio, mark);
                self.follow(now, verdict, audio);
            }
        }
        true
    }

    fn handle_filler(
        &mut self,
        now: Time,
        source: Source,
        packet: &Packet<'_>,
        content: Content,
    ) -> bool {
        let Packet { header, payload, .. } = *packet;
        let from_peer = self.handshake.hear(now, source);
        if let Some(receiver) = self.receiver.as_mut().filter(|_| from_peer) {
            receiver.handle_filler(packet, content);
            self.ignored += u64::from(content != Content::Noise);
        }
        let is_call = match self.receiver {
            // Random bytes often pass for RTP, but seldom for plain RTP.
            None => packet.plain,
            Some(_) => from_peer && payload.len() > LONGEST_SIGNAL,
        };
        let (payload_type, bit) = (header.payload_type, 1 << header.payload_type.0);
        if is_call && content == Content::Unknown && self.unknown_reported & bit == 0 {
            self.unknown_reported |= bit;
            let from = source.address;
            self.outbox.events.push_back(Event::UnknownPayload { from, payload_type });
        }
        from_peer
    }

    /// Returns whether the packet was the peer's.
    fn handle_rtcp(&mut self, now: Time, route: Route, compound: Compound<'_>) -> bool {
        if self.is_own(route.remote, compound.sender(), route.port) {
            return false;
        }
        let Some(peer) = self.handshake.vouch_for(route.remote, compound) else { return false };
        let news = self.reports.receive(now, route, peer, compound, &mut self.outbox);
        if let (Some((block, round_trip)), State::Talking { sender, .. }) =
            (news.reception, &mut self.state)
        {
            sender.handle_report(now, peer, &block, round_trip);
        }
        if news.leaves {
            self.handle_departure(now);
        }
        true
    }

    /// first answers a new peer in kind. second keeps to the address and format it was given.
    fn answer(&mut self, now: Time, peer: Source, audio: &Audio<'_>) {
        if let Role::First = self.config.role {
            self.reports.start(now, Route::control_beside(peer.address));
            self.send_to(now, peer.address, audio.format, audio.format.answer_frames(audio.frames));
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
            self.send_to(now, sender.route.remote, audio.format, frames);
        }
    }

    fn send_to(&mut self, now: Time, to: SocketAddr, format: Format, frames: usize) {
        let (route, block) = (Route::media(to), (format, frames));
        match &mut self.state {
            State::Waiting => {
                let sender =
                    Sender::new(now, self.reports.ssrc(), route, self.config.sending, block);
                let until = self.config.duration.map(|duration| now + duration);
                self.state = State::Talking { sender: Box::new(sender), until };
            }
            State::Talking { sender, .. } => sender.redirect(route, block),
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
