//! A call as the event loop, the sound devices and the user see it.

use std::net::SocketAddr;
use std::time::Duration;

use super::liveness::{Liveness, Silence};
use super::{Call, State};
use crate::base::route::{Port, Route};
use crate::base::time::Time;
use crate::endpoint::audio::Receiver;
use crate::endpoint::{
    AudioPath, Command, CommandError, Controls, Ending, Endpoint, Event, Notice, Participant,
};
use crate::media::codec::noise_level;
use crate::media::dsp::apply_gain;
use crate::media::frames::{Frames, SampleSpec, Sound};
use crate::media::mix::{self, Fader};
use crate::media::playout::{Need, Request};
use crate::session::ReceptionStats;
use crate::wire::payload::Mapping;
use crate::wire::rtcp::{Compound, Item};
use crate::wire::rtp::Packet;

impl Endpoint for Call {
    fn restart(&mut self, now: Time) {
        // A second restarts only when its link has been answered.
        let mut next = Self::new(self.config.clone(), now).watching_peer(now, true);
        next.fader = self.fader;
        next.handshake.follow(now, &self.handshake);
        *self = next;
    }

    fn set_own_address(&mut self, address: SocketAddr) {
        self.session.own_address = Some(address);
    }

    fn handle_datagram(&mut self, now: Time, route: Route, datagram: &[u8]) -> bool {
        let from_peer = match Packet::parse(datagram) {
            Ok(packet) => route.port != Port::Control && self.handle_rtp(now, route, &packet),
            // RTCP may share the RTP port (RFC 5761).
            Err(_) => {
                Compound::parse(datagram).is_ok_and(|rtcp| self.handle_rtcp(now, route, rtcp))
            }
        };
        if !from_peer && self.receiver.is_none() {
            self.handle_secure_packet(route, datagram);
        }
        if from_peer && self.liveness.as_mut().is_some_and(|liveness| liveness.note_heard(now)) {
            self.outbox.notify(Notice::PeerBack);
        }
        self.ignored += u64::from(!from_peer);
        from_peer
    }

    /// The end of the peer's connection is its goodbye.
    fn handle_disconnect(&mut self, now: Time, route: Route) {
        if matches!(&self.state, State::Talking { sender, .. } if sender.route == route) {
            self.handle_departure(now);
        }
    }

    fn handle_stall(&mut self, now: Time) {
        self.liveness.iter_mut().for_each(|liveness| liveness.handle_stall(now));
        self.excuse_break();
    }

    fn handle_timeout(&mut self, now: Time) {
        if let Some((receiver, peer)) = self.receiver.as_mut().zip(self.session.sources.first_mut())
        {
            receiver.handle_timeout(now, peer, &mut self.outbox);
        }
        self.send_feedback(now);
        let State::Talking { until, ref sender } = self.state else { return };
        if let Some(silence) = self.liveness.as_mut().and_then(|peer| peer.handle_timeout(now)) {
            self.handle_silence(now, sender.route.remote, silence);
        }
        if until.is_some_and(|until| until <= now) {
            self.hang_up(now);
        } else if self.session.is_report_due(now) {
            self.report(now, false);
        }
    }

    fn poll_timeout(&self) -> Option<Time> {
        let State::Talking { until, .. } = self.state else { return None };
        let statistics = self.receiver.as_ref().and_then(Receiver::poll_timeout);
        let peer = self
            .receiver
            .as_ref()
            .zip(self.session.sources.first())
            .filter(|_| self.rtcp_route.is_some());
        let requests = peer.and_then(|(receiver, peer)| receiver.request_time(peer));
        let silence = self.liveness.as_ref().and_then(Liveness::poll_timeout);
        [until, silence, self.session.timer.due, statistics, requests].into_iter().flatten().min()
    }

    fn audio(&mut self) -> Option<&mut dyn AudioPath> {
        Some(self)
    }

    fn poll_transmit(&mut self) -> Option<(Route, &[u8])> {
        self.outbox.next_datagram()
    }

    fn poll_event(&mut self) -> Option<Event> {
        self.outbox.events.pop_front()
    }

    fn is_live(&self) -> bool {
        matches!(&self.state, State::Talking { sender, .. } if sender.is_live())
    }

    fn round_trip(&self) -> Option<Duration> {
        self.session.sources.first()?.round_trip
    }

    fn ending(&self) -> Option<&Ending> {
        match &self.state {
            State::Waiting | State::Talking { .. } => None,
            State::Draining { .. } => {
                let is_empty = |receiver: &Receiver| receiver.playout.is_empty();
                self.receiver.as_ref().is_none_or(is_empty).then_some(&Ending::PeerLeft)
            }
            State::Over(ending) => Some(ending),
        }
    }

    fn diagnosis(&self) -> Option<String> {
        self.diagnosis_with(&self.participants().pop().map_or("the peer".into(), |peer| peer.name))
    }

    fn ignored(&self) -> u64 {
        self.ignored
    }
}

impl AudioPath for Call {
    fn capture_block(&self) -> Option<(SampleSpec, usize)> {
        let State::Talking { sender, .. } = &self.state else { return None };
        Some(sender.capture_block())
    }

    fn received_block(&self) -> Option<(SampleSpec, usize)> {
        Some(self.receiver.as_ref()?.playout.block())
    }

    fn handle_capture(&mut self, now: Time, block: &mut Frames) {
        let State::Talking { sender, .. } = &mut self.state else { return };
        if self.is_held {
            return sender.hold(now, block.len() as u64, &mut self.session.outgoing);
        }
        self.condition.captured += block.duration();
        // Some receivers play comfort noise that they were not told of as audio, or stop at it.
        let payloads = &self.config.payloads;
        let clock_rate = sender.format().clock_rate();
        let number = Mapping::STATIC_NOISE.payload_type();
        let tool = self.session.sources.first().and_then(|peer| peer.item(Item::Tool));
        let understood = tool.is_some_and(|tool| tool.starts_with(b"conf "))
            && payloads.get(number) == Some(Mapping::Noise(number, clock_rate));
        sender.noise_type = payloads.defined_noise(clock_rate).or(understood.then_some(number));
        sender.send(now, block, self.config.gain, &mut self.session.outgoing, &mut self.outbox);
    }

    fn handle_capture_gap(&mut self, now: Time, frames: u64) {
        if let State::Talking { sender, .. } = &mut self.state {
            self.condition.uncaptured += sender.capture_block().0.duration(frames as usize);
            sender.skip(now, frames, &mut self.session.outgoing);
        }
    }

    fn handle_output_stall(&mut self) {
        if let Some(receiver) = &mut self.receiver {
            receiver.playout.note_stall();
        }
    }

    fn play(&mut self, request: Request) -> Option<Sound<'_>> {
        let receiver = self.receiver.as_mut().filter(|_| !matches!(self.state, State::Over(_)));
        let has_pulled = receiver.is_some_and(|receiver| {
            receiver.playout.pull(request, &mut self.pulled, &mut |mark| self.outbox.mark(mark))
        });
        match &self.state {
            _ if has_pulled => {}
            State::Talking { sender, .. }
                if self.is_output_running && request.need == Need::Now =>
            {
                let (spec, _) = sender.capture_block();
                self.pulled.reset(spec, spec.rate as usize / 100);
            }
            _ => return None,
        }
        self.is_output_running = true;
        let mut sound = &mut self.pulled;
        if self.fader != Fader::UNCHANGED {
            let channels = if self.fader.pan == 0 { sound.spec.channels } else { 2 };
            self.faded.reset(SampleSpec { channels, ..sound.spec }, sound.len());
            mix::add(&mut self.faded, sound.view(), self.fader);
            sound = &mut self.faded;
        }
        apply_gain(&mut sound.samples, self.config.gain);
        if let State::Talking { sender, .. } = &mut self.state {
            sender.note_played(sound.view());
        }
        Some(sound.view())
    }

    fn buffered(&self) -> Duration {
        let receiver = self.receiver.as_ref().filter(|_| !self.is_over());
        receiver.map_or(Duration::ZERO, |receiver| receiver.playout.buffered().duration())
    }
}

impl Controls for Call {
    fn participants(&self) -> Vec<Participant> {
        let (Some(receiver), Some(origin), Some(peer)) =
            (&self.receiver, self.handshake.peer(), self.session.sources.first())
        else {
            return Vec::new();
        };
        let name = peer.name().unwrap_or_else(|| origin.address.to_string());
        let level = Some(noise_level(receiver.playout.just_played().power()));
        vec![Participant::new(
            peer.ssrc,
            name,
            Some(ReceptionStats { level, ..receiver.stats(peer) }),
        )]
    }

    fn handle_command(&mut self, _now: Time, command: Command) -> Result<(), CommandError> {
        let Command::SetFader(_, fader) = command else { return Err(CommandError::Unsupported) };
        self.fader = fader;
        Ok(())
    }

    fn hang_up(&mut self, now: Time) {
        let is_unanswered = self.liveness.is_some_and(|liveness| liveness.is_calling());
        match &self.state {
            // The call that was asked for is still to be made.
            State::Talking { sender, .. } if is_unanswered && self.config.stays => {
                self.handle_silence(now, sender.route.remote, Silence::NoAnswer)
            }
            State::Waiting | State::Talking { .. } => {
                self.report(now, true);
                self.end(now, Ending::HungUp);
            }
            State::Draining { .. } => self.end(now, Ending::PeerLeft),
            State::Over(_) => {}
        }
    }
}
