//! `conf join`: a two-party call with the room's mix, and its chat.

use std::net::SocketAddr;
use std::time::Duration;

use super::chat::Line;
use super::client::{Applicant, FromRoom, JoinRequest, RoomClient};
use super::topic::Topic;
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::audio::Sending;
use crate::endpoint::call::Call;
use crate::endpoint::config::MAX_SILENCE;
use crate::endpoint::{
    AudioPath, Command, CommandError, Config, Controls, Ending, Endpoint, Event, Notice,
    Participant, Role, Statistics,
};
use crate::session::{Identity, ReceptionStats};
use crate::wire::rtp::Ssrc;

pub(crate) struct Guest {
    config: Config,
    applicant: Applicant,
    client: RoomClient,
    /// Each time that the room admits us, we get a new SSRC and so begin a new call.
    call: Option<Call>,
    until: Option<Time>,
    ignored: u64,
}

impl Guest {
    /// `config.role` is a second that calls the server.
    pub fn new(applicant: Applicant, config: Config, now: Time) -> Self {
        let Role::Second { to, format, .. } = config.role else { unreachable!("a guest calls") };
        let request = JoinRequest {
            applicant: applicant.clone(),
            history: true,
            format,
            multicast: true,
            topics: &[Topic::Chat],
            identity: config.identity.clone(),
        };
        let client = RoomClient::new(now, to, request);
        Self { config, applicant, client, call: None, until: None, ignored: 0 }
    }

    /// Ends the call with the mix, and says which lines of chat may not have arrived.
    fn end_call(&mut self, now: Time) {
        self.call.iter_mut().for_each(|call| call.hang_up(now));
        let chat = self.client.topics.get(Topic::Chat);
        let unconfirmed = chat
            .iter()
            .flat_map(|chat| chat.unacknowledged())
            .map(|text| Notice::Unconfirmed(String::from_utf8_lossy(text).into()));
        Vec::from_iter(unconfirmed).into_iter().for_each(|notice| self.client.notify(notice));
    }

    fn begin_call(&mut self, now: Time, ssrc: Ssrc) {
        self.until = self.until.or(self.config.duration.map(|duration| now + duration));
        let mut config = Config {
            identity: Identity { ssrc, ..self.config.identity.clone() },
            duration: None,
            multiplex: true,
            sending: Sending { tell_level: true, ..self.config.sending },
            ..self.config.clone()
        };
        if let Role::Second { to, .. } = &mut config.role {
            *to = self.client.server;
        }
        let is_output_running = self.call.as_ref().is_some_and(|call| call.is_output_running);
        self.call.insert(Call::new(config, now)).is_output_running = is_output_running;
    }
}

impl Endpoint for Guest {
    fn restart(&mut self, now: Time) {
        *self = Self::new(self.applicant.clone(), self.config.clone(), now);
    }

    fn handle_datagram(&mut self, now: Time, route: Route, datagram: &[u8]) -> bool {
        let used = match self.client.handle_datagram(now, route, datagram) {
            Some(FromRoom::Admission(ssrc)) => {
                self.begin_call(now, ssrc);
                true
            }
            Some(FromRoom::Audio) => self
                .call
                .as_mut()
                .is_some_and(|call| call.handle_datagram(now, self.client.server, datagram)),
            other => other.is_some(),
        };
        self.ignored += u64::from(!used);
        used
    }

    fn handle_disconnect(&mut self, _now: Time, route: Route) {
        self.client.handle_disconnect(route);
    }

    fn handle_stall(&mut self, now: Time) {
        self.client.handle_stall(now);
    }

    fn handle_timeout(&mut self, now: Time) {
        if self.until.is_some_and(|until| until <= now) {
            self.hang_up(now);
        }
        if self.config.stays && !self.is_over() && self.client.silence() >= MAX_SILENCE {
            self.end_call(now);
            self.client.end(Ending::after_silence(self.client.server.remote, MAX_SILENCE));
        }
        if let Some(round_trip) = self.call.as_ref().and_then(Call::round_trip) {
            self.client.set_round_trip(round_trip);
        }
        self.client.handle_timeout(now);
        if let Some(call) = self.call.as_mut().filter(|_| !self.client.is_over()) {
            call.handle_timeout(now);
        }
    }

    fn poll_timeout(&self) -> Option<Time> {
        let others = [self.call.as_ref().and_then(Call::poll_timeout), self.until];
        Some(others.into_iter().flatten().fold(self.client.poll_timeout()?, Time::min))
    }

    fn poll_transmit(&mut self) -> Option<(Route, &[u8])> {
        // The call's BYE ends our membership, so chat goes before it.
        let is_next = |call: &&mut Call| call.has_transmit() && !self.client.topics.has_transmit();
        match self.call.as_mut().filter(is_next) {
            // The client may have changed from UDP to TCP since the call began.
            Some(call) => Some((self.client.server, call.poll_transmit()?.1)),
            None => self.client.poll_transmit(),
        }
    }

    fn poll_event(&mut self) -> Option<Event> {
        while let Some((_, payload)) = self.client.poll_payload() {
            Line::parse(&payload.data).into_iter().for_each(|line| self.client.notify(line.into()));
        }
        let of_call = || {
            std::iter::from_fn(|| self.call.as_mut()?.poll_event())
                .find(|event| !matches!(event, Event::Described(..)))
        };
        Some(match self.client.poll_event().or_else(of_call)? {
            Event::Notice(notice @ Notice::Welcomed { .. }) => {
                Event::Notice(notice.in_room(self.client.room.as_deref()))
            }
            Event::Statistics(statistics) => Event::Statistics(Statistics {
                name: Some(self.applicant.name.clone()),
                room: self.client.room.clone(),
                ..statistics
            }),
            other => other,
        })
    }

    fn audio(&mut self) -> Option<&mut dyn AudioPath> {
        self.call.as_mut().filter(|_| !self.client.is_over())?.audio()
    }

    fn round_trip(&self) -> Option<Duration> {
        self.client.round_trip()
    }

    fn multicast_group(&self) -> Option<SocketAddr> {
        self.client.multicast_group()
    }

    fn ending(&self) -> Option<&Ending> {
        self.client.ending()
    }

    fn ignored(&self) -> u64 {
        self.ignored
    }
}

impl Controls for Guest {
    fn handle_command(&mut self, now: Time, command: Command) -> Result<(), CommandError> {
        match command {
            Command::SetVolume(ssrc, percent) => {
                self.client.set_volume(now, ssrc, percent);
                Ok(())
            }
            Command::Say(_, text) => {
                let sent = self.client.topics.send(now, Topic::Chat, false, text.as_bytes());
                sent.map_err(|why| CommandError::NotSent { why: why.to_string(), text })
            }
            _ => Err(CommandError::Unsupported),
        }
    }

    fn hang_up(&mut self, now: Time) {
        if !self.is_over() {
            self.end_call(now);
            self.client.leave();
        }
    }

    fn own_stats(&self) -> Option<ReceptionStats> {
        self.call.as_ref()?.participants().pop()?.stats
    }

    fn participants(&self) -> Vec<Participant> {
        self.client.everybody().filter(|other| Some(other.ssrc) != self.client.ssrc()).collect()
    }
}
