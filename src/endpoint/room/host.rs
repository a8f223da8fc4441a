//! `conf serve`: a room's server, with the operator as a member inside the same process.

use std::net::Ipv4Addr;

use super::server::{Server, Settings};
use crate::base::route::{Port, Route};
use crate::base::time::Time;
use crate::endpoint::audio::Sending;
use crate::endpoint::call::Call;
use crate::endpoint::{AudioPath, Command, Config, Controls, Endpoint, Event, Participant, Role};
use crate::session::Identity;
use crate::wire::payload::{Format, Mapping, PayloadMap};
use crate::wire::rtcp::Item;

/// From this many members on, reads are batched, since waking for each datagram would take most of
/// the CPU time.
const MIN_MEMBERS_TO_BATCH: usize = 32;

pub(crate) struct Host {
    server: Server,
    operator: Option<Call>,
    name: Option<String>,
    until: Option<Time>,
    over: bool,
    ignored: u64,
    datagram: Vec<u8>,
}

impl Host {
    /// `operator_rate` is the sample rate of the operator's audio, or `None` if they do not take
    /// part.
    pub fn new(settings: Settings, config: Config, operator_rate: Option<u32>, now: Time) -> Self {
        let mut server = Server::new(settings, &config, now);
        let until = config.duration.map(|duration| now + duration);
        let name = config.identity.item(Item::Name).map(String::from);
        let operator = operator_rate.map(|rate| {
            let to = Route { port: Port::Local, remote: (Ipv4Addr::LOCALHOST, 0).into() };
            let format = Format::L16.at_rate(rate);
            let ssrc = server.admit_operator(now, name.as_deref(), to, format);
            let config = Config {
                role: Role::Second { to, format, frames: rate as usize / 100 },
                identity: Identity { ssrc, ..config.identity },
                payloads: PayloadMap::new(vec![Mapping::Audio(format)]),
                sending: Sending { tell_level: true, ..config.sending },
                duration: None,
                statistics: false,
                ..config
            };
            Call::new(config, now)
        });
        Self { server, operator, name, until, over: false, ignored: 0, datagram: Vec::new() }
    }

    /// Carries datagrams between the operator and the room.
    fn exchange_with_operator(&mut self, now: Time) {
        let Some(operator) = &mut self.operator else { return };
        while let Some((route, datagram)) = operator.poll_transmit() {
            self.server.handle_datagram(now, route, datagram);
        }
        while let Some(route) = self.server.outbox.take_local(&mut self.datagram) {
            operator.handle_datagram(now, route, &self.datagram);
        }
    }
}

impl Endpoint for Host {
    fn handle_datagram(&mut self, now: Time, route: Route, datagram: &[u8]) -> bool {
        let used = !self.over && self.server.handle_datagram(now, route, datagram);
        self.ignored += u64::from(!used);
        used
    }

    fn handle_disconnect(&mut self, now: Time, route: Route) {
        self.server.handle_disconnect(now, route);
    }

    fn handle_timeout(&mut self, now: Time) {
        if self.until.is_some_and(|until| until <= now) {
            self.hang_up(now);
        }
        if !self.over {
            self.exchange_with_operator(now);
            self.server.handle_timeout(now);
            self.exchange_with_operator(now);
        }
    }

    fn audio(&mut self) -> Option<&mut dyn AudioPath> {
        self.operator.as_mut()?.audio()
    }

    fn wants_batched_reads(&self) -> bool {
        self.server.population() >= MIN_MEMBERS_TO_BATCH
    }

    fn poll_timeout(&self) -> Option<Time> {
        Time::soonest(self.until, self.server.poll_timeout()).filter(|_| !self.over)
    }

    fn poll_transmit(&mut self) -> Option<(Route, &[u8])> {
        self.server.outbox.next_datagram()
    }

    fn poll_event(&mut self) -> Option<Event> {
        // The driver needs only `Sending` from the operator's call, to start the audio. Other
        // events are dropped.
        let of_operator = std::iter::from_fn(|| self.operator.as_mut()?.poll_event())
            .find(|event| matches!(event, Event::Sending { .. }));
        of_operator.or_else(|| self.server.outbox.events.pop_front())
    }

    fn is_over(&self) -> bool {
        self.over
    }

    fn ignored(&self) -> u64 {
        self.ignored
    }
}

impl Controls for Host {
    fn handle_command(&mut self, now: Time, command: Command) {
        self.server.handle_command(now, command);
    }

    fn say(&mut self, now: Time, text: &str) {
        self.server.say(now, self.name.as_deref().unwrap_or("operator"), text);
    }

    fn hang_up(&mut self, now: Time) {
        if !std::mem::replace(&mut self.over, true) {
            self.server.close();
            self.operator.iter_mut().for_each(|operator| operator.hang_up(now));
        }
    }

    fn participants(&self) -> Vec<Participant> {
        self.server.participants()
    }
}
