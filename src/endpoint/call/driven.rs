//! A session as its driver sees it.

use std::net::SocketAddr;
use std::time::Duration;

use super::{Call, Event, Notice, Port, Route, Sound, State};
use crate::base::time::Time;
use crate::endpoint::{Command, Endpoint, Participant, ReceptionStats};
use crate::media::codec::noise_level;
use crate::media::dsp::{apply_gain, power};
use crate::media::playout::Request;
use crate::wire::payload::Mapping;
use crate::wire::rtcp::{Compound, Item};
use crate::wire::rtp::Packet;

impl Endpoint for Call {
    fn set_own_address(&mut self, address: SocketAddr) {
        self.own_address = Some(address);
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
        self.answer_due.take_if(|_| from_peer);
        self.ignored += u64::from(!from_peer);
        from_peer
    }

    /// The end of the peer's connection is its goodbye.
    fn handle_disconnect(&mut self, now: Time, route: Route) {
        if matches!(&self.state, State::Talking { sender, .. } if sender.route == route) {
            self.handle_departure(now);
        }
    }

    fn capture_block(&self) -> Option<(u32, usize)> {
        let State::Talking { sender, .. } = &self.state else { return None };
        let (format, frames) = sender.block();
        Some((format.rate, frames))
    }

    fn handle_capture(&mut self, now: Time, block: &mut [f32]) {
        let State::Talking { sender, .. } = &mut self.state else { return };
        // Some receivers play a payload type that they were not told of as audio, or stop at it.
        let (payloads, clock_rate) = (&self.config.payloads, sender.block().0.clock_rate());
        let number = Mapping::STATIC_NOISE.payload_type();
        let understood =
            self.reports.peer_item(Item::Tool).is_some_and(|tool| tool.starts_with(b"conf "))
                && payloads.get(number) == Some(Mapping::Noise(number, clock_rate));
        sender.noise_type = payloads.defined_noise(clock_rate).or(understood.then_some(number));
        sender.send(now, block, self.config.gain, &mut self.outbox);
    }

    fn handle_capture_gap(&mut self, now: Time, frames: u64) {
        if let State::Talking { sender, .. } = &mut self.state {
            sender.pass(now, frames);
        }
    }

    fn handle_output_stall(&mut self) {
        if let Some(receiver) = &mut self.receiver {
            receiver.playout.note_stall();
        }
    }

    fn handle_timeout(&mut self, now: Time) {
        if self.meter.as_ref().is_some_and(|meter| meter.due <= now) {
            self.measure(now);
        }
        let State::Talking { until, ref sender } = self.state else { return };
        if self.answer_due.take_if(|due| *due <= now).is_some() {
            self.outbox.events.push_back(Event::Notice(Notice::NoAnswer(sender.route.remote)));
        }
        if until.is_some_and(|until| until <= now) {
            self.hang_up(now);
        } else if self.reports.due().is_some_and(|due| due <= now) {
            self.report(now, false);
        }
    }

    fn handle_command(&mut self, _now: Time, command: Command) {
        if let Command::SetVolume(_, percent) = command {
            self.peer_volume = percent;
        }
    }

    fn hang_up(&mut self, now: Time) {
        self.report(now, true);
        if !matches!(std::mem::replace(&mut self.state, State::Over), State::Over) {
            self.measure(now);
            self.meter = None;
        }
    }

    fn play(&mut self, request: Request) -> Option<Sound<'_>> {
        let receiver = self.receiver.as_mut().filter(|_| !matches!(self.state, State::Over))?;
        let rate = receiver
            .playout
            .pull(request, &mut self.samples, &mut |mark| self.outbox.mark(mark))?;
        apply_gain(&mut self.samples, self.config.gain * (f32::from(self.peer_volume) / 100.0));
        if let State::Talking { sender, .. } = &mut self.state {
            sender.hear(rate, &self.samples);
        }
        Some(Sound { rate, samples: &self.samples })
    }

    fn buffered(&self) -> Duration {
        let receiver = self.receiver.as_ref().filter(|_| !self.is_over());
        receiver.map_or(Duration::ZERO, |receiver| receiver.playout.buffered().duration())
    }

    fn poll_timeout(&self) -> Option<Time> {
        let State::Talking { until, .. } = self.state else { return None };
        [until, self.answer_due, self.reports.due(), self.meter.as_ref().map(|meter| meter.due)]
            .into_iter()
            .flatten()
            .min()
    }

    fn poll_transmit(&mut self) -> Option<(Route, &[u8])> {
        self.outbox.next_datagram()
    }

    fn poll_event(&mut self) -> Option<Event> {
        self.outbox.events.pop_front()
    }

    fn is_over(&self) -> bool {
        match self.state {
            State::Waiting | State::Talking { .. } => false,
            State::Draining { .. } => {
                self.receiver.as_ref().is_none_or(|receiver| receiver.playout.is_empty())
            }
            State::Over => true,
        }
    }

    fn ignored(&self) -> u64 {
        self.ignored
    }

    fn participants(&self) -> Vec<Participant> {
        let Some((receiver, peer)) = self.receiver.as_ref().zip(self.handshake.peer()) else {
            return Vec::new();
        };
        let name = self.reports.peer_item(Item::Name).or(self.reports.peer_item(Item::Cname));
        let level = Some(noise_level(power(receiver.playout.just_played())));
        vec![Participant {
            ssrc: peer.ssrc,
            name: name.map_or_else(
                || peer.address.to_string(),
                |name| String::from_utf8_lossy(name).into(),
            ),
            stats: Some(ReceptionStats { level, ..receiver.stats(self.reports.round_trip()) }),
            silenced: false,
            deafened: false,
        }]
    }
}
