//! `conf join`: a two-party call with the room's mix, and its chat.

use std::time::Duration;

use super::chat::Line;
use super::client::{Arrival, JoinRequest, RoomClient};
use super::topic::{Topic, Topics};
use crate::base::time::Time;
use crate::endpoint::call::{
    Call, Config, Event, Identity, Notice, Port, Role, Route, Sending, Sound,
};
use crate::endpoint::{Command, Endpoint, Participant, ReceptionStats};
use crate::media::playout::{Need, Request};
use crate::wire::payload::Format;
use crate::wire::rtp::Ssrc;

const TOPICS: &[Topic] = &[Topic::Chat];

/// How the server may be reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Transports {
    UdpOrTcp,
    Tcp,
}

pub(crate) struct Guest {
    config: Config,
    block: (Format, usize),
    client: RoomClient,
    /// Of the current stay.
    session: Option<Call>,
    topics: Topics,
    until: Option<Time>,
    has_played: bool,
    silence: Vec<f32>,
    ignored: u64,
}

impl Guest {
    /// `config.role` is a second that calls the server. `token` must not be guessed.
    pub fn new(
        config: Config,
        name: String,
        token: u128,
        transports: Transports,
        watch: bool,
        now: Time,
    ) -> Self {
        let Role::Second { to, format, frames } = config.role else {
            unreachable!("a guest calls")
        };
        let server = Route {
            port: if transports == Transports::Tcp { Port::Stream } else { Port::Media },
            ..to
        };
        let request = JoinRequest { name, token, format, multicast: true, watch, topics: TOPICS };
        Self {
            block: (format, frames),
            client: RoomClient::new(now, server, request),
            session: None,
            topics: Topics::new(now, TOPICS, &config.identity, |_| Ssrc(0), config.seed),
            until: None,
            has_played: false,
            silence: vec![0.0; format.rate as usize / 100],
            ignored: 0,
            config,
        }
    }

    fn begin_stay(&mut self, now: Time, ssrc: Ssrc) {
        self.until = self.until.or(self.config.duration.map(|duration| now + duration));
        let config = Config {
            role: Role::Second {
                to: self.client.server,
                format: self.block.0,
                frames: self.block.1,
            },
            identity: Identity { ssrc, ..self.config.identity.clone() },
            duration: None,
            multiplex: true,
            sending: Sending { tell_level: true, ..self.config.sending },
            ..self.config.clone()
        };
        self.session = Some(Call::new(config, now));
        self.topics.restart(now, ssrc);
    }
}

impl Endpoint for Guest {
    fn handle_datagram(&mut self, now: Time, route: Route, datagram: &[u8]) -> bool {
        let used = match self.client.handle_datagram(now, route, datagram) {
            Some(Arrival::Admission(ssrc)) => {
                self.begin_stay(now, ssrc);
                true
            }
            Some(Arrival::Audio) => {
                let server = self.client.server;
                self.session
                    .as_mut()
                    .is_some_and(|session| session.handle_datagram(now, server, datagram))
            }
            Some(Arrival::Topic(topic)) => self.topics.handle_datagram(now, topic, datagram),
            Some(Arrival::Other) => true,
            None => false,
        };
        self.ignored += u64::from(!used);
        used
    }

    fn handle_disconnect(&mut self, _now: Time, route: Route) {
        self.client.handle_disconnect(route);
    }

    fn capture_block(&self) -> Option<(u32, usize)> {
        self.session.as_ref().filter(|_| !self.is_over())?.capture_block()
    }

    fn handle_capture(&mut self, now: Time, block: &mut [f32]) {
        self.session.iter_mut().for_each(|session| session.handle_capture(now, block));
    }

    fn handle_capture_gap(&mut self, now: Time, frames: u64) {
        self.session.iter_mut().for_each(|session| session.handle_capture_gap(now, frames));
    }

    fn handle_output_stall(&mut self) {
        self.session.iter_mut().for_each(Call::handle_output_stall);
    }

    fn handle_timeout(&mut self, now: Time) {
        if self.until.is_some_and(|until| until <= now) {
            self.hang_up(now);
        }
        self.client.handle_timeout(now);
        if let Some(session) = self.session.as_mut().filter(|_| !self.client.is_over()) {
            session.handle_timeout(now);
            self.topics.handle_timeout(now);
        }
    }

    fn handle_command(&mut self, now: Time, command: Command) {
        if let Command::SetVolume(ssrc, percent) = command {
            self.client.set_volume(now, ssrc, percent);
        }
    }

    fn say(&mut self, now: Time, text: &str) {
        if let Err(why) = self.topics.send(now, Topic::Chat, false, text.as_bytes()) {
            self.client.notify(Notice::NotPassedOn { why: why.to_string(), text: text.into() });
        }
    }

    fn hang_up(&mut self, now: Time) {
        if !self.is_over() {
            self.session.iter_mut().for_each(|session| session.hang_up(now));
            for text in self.topics.get(Topic::Chat).iter().flat_map(|chat| chat.unacknowledged()) {
                self.client.notify(Notice::Unconfirmed(String::from_utf8_lossy(text).into()));
            }
            self.client.leave();
        }
    }

    fn play(&mut self, request: Request) -> Option<Sound<'_>> {
        // Between two stays, the output still wants its sound.
        let between = (self.has_played && request.need == Need::Now)
            .then_some(Sound { rate: self.block.0.rate, samples: &self.silence });
        let sound = self.session.as_mut()?.play(request);
        self.has_played |= sound.is_some();
        sound.or(between)
    }

    fn buffered(&self) -> Duration {
        self.session.as_ref().map_or(Duration::ZERO, Call::buffered)
    }

    fn poll_timeout(&self) -> Option<Time> {
        let of_stay = self
            .session
            .iter()
            .flat_map(|session| [session.poll_timeout(), self.topics.poll_timeout(), self.until]);
        Some(of_stay.flatten().fold(self.client.poll_timeout()?, Time::min))
    }

    fn poll_transmit(&mut self) -> Option<(Route, &[u8])> {
        // A stay outlasts a change from UDP to TCP. Chat goes before a goodbye.
        let server = self.client.server;
        let media =
            self.topics.poll_transmit().or_else(|| Some(self.session.as_mut()?.poll_transmit()?.1));
        media.map(|datagram| (server, datagram)).or_else(|| self.client.outbox.next_datagram())
    }

    fn poll_event(&mut self) -> Option<Event> {
        while let Some((_, payload)) = self.topics.poll_payload() {
            Line::parse(&payload.data).into_iter().for_each(|line| self.client.notify(line.into()));
        }
        let of_session = || {
            std::iter::from_fn(|| self.session.as_mut()?.poll_event())
                .find(|event| !matches!(event, Event::Described(..)))
        };
        self.client.outbox.events.pop_front().or_else(of_session)
    }

    fn is_over(&self) -> bool {
        self.client.is_over()
    }

    fn ignored(&self) -> u64 {
        self.ignored
    }

    fn own_stats(&self) -> Option<ReceptionStats> {
        self.session.as_ref()?.participants().pop()?.stats
    }

    fn participants(&self) -> Vec<Participant> {
        self.client.everybody().filter(|other| Some(other.ssrc) != self.client.ssrc()).collect()
    }
}
