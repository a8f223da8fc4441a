//! `conf serve`: the rooms of one port, with the operator as a member inside the same process.

use std::net::Ipv4Addr;

use super::budget::Budget;
use super::router::Router;
use super::server::{RoomConfig, Server};
use crate::base::route::{Port, Route};
use crate::base::time::Time;
use crate::endpoint::audio::Sending;
use crate::endpoint::call::Call;
use crate::endpoint::{
    AudioPath, Command, CommandError, Config, Controls, Ending, Endpoint, Event, NamedRoom, Notice,
    Participant, Role, RoomId,
};
use crate::session::Identity;
use crate::wire::payload::{Format, Mapping, PayloadMap};
use crate::wire::rtcp::Item;

/// From this many members on, reads are batched, since waking for each datagram would take most of
/// the CPU time.
const MIN_MEMBERS_TO_BATCH: usize = 32;

pub(crate) struct Host {
    router: Router,
    budget: Budget,
    /// The operator speaks and listens in the first room.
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
    pub fn new(
        rooms: Vec<RoomConfig>,
        config: Config,
        operator_rate: Option<u32>,
        now: Time,
    ) -> Self {
        let mut router = Router::new(rooms, &config, now);
        let until = config.duration.map(|duration| now + duration);
        let name = config.identity.item(Item::Name).map(String::from);
        let operator = operator_rate.map(|rate| {
            let to = Route { port: Port::Local, remote: (Ipv4Addr::LOCALHOST, 0).into() };
            let format = Format::L16.at_rate(rate);
            let ssrc = router.first_room().admit_operator(now, name.as_deref(), to, format);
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
        Self {
            router,
            budget: Budget::default(),
            operator,

            name,
            until,
            over: false,
            ignored: 0,
            datagram: Vec::new(),
        }
    }

    /// Carries datagrams between the operator and their room.
    fn exchange_with_operator(&mut self, now: Time) {
        let Some(operator) = &mut self.operator else { return };
        let room = self.router.first_room();
        while let Some((route, datagram)) = operator.poll_transmit() {
            room.handle_datagram(now, route, datagram);
        }
        while let Some(route) = room.outbox.take_local(&mut self.datagram) {
            operator.handle_datagram(now, route, &self.datagram);
        }
    }
}

impl Endpoint for Host {
    fn handle_datagram(&mut self, now: Time, route: Route, datagram: &[u8]) -> bool {
        let used = !self.over && self.router.handle_datagram(now, route, datagram);
        self.ignored += u64::from(!used);
        if std::mem::take(&mut self.router.has_new_busy_room) {
            self.budget.share(&mut self.router.rooms, |_| {});
        }
        used
    }

    fn handle_disconnect(&mut self, now: Time, route: Route) {
        self.router.handle_disconnect(now, route);
    }

    fn handle_stall(&mut self, now: Time) {
        self.router.rooms.iter_mut().for_each(|room| room.handle_stall(now));
    }

    fn handle_timeout(&mut self, now: Time) {
        if self.until.is_some_and(|until| until <= now) {
            self.hang_up(now);
        }
        if !self.over {
            self.exchange_with_operator(now);
            if self.budget.run(now, &mut self.router.rooms) {
                self.router.notices.push_back(Notice::Overloaded);
            }
            self.exchange_with_operator(now);
        }
    }

    fn audio(&mut self) -> Option<&mut dyn AudioPath> {
        self.operator.as_mut()?.audio()
    }

    fn wants_batched_reads(&self) -> bool {
        self.router.population() >= MIN_MEMBERS_TO_BATCH
    }

    fn poll_timeout(&self) -> Option<Time> {
        let of_rooms = self.router.rooms.iter().filter_map(Server::poll_timeout).min();
        Time::soonest(self.until, of_rooms).filter(|_| !self.over)
    }

    fn poll_transmit(&mut self) -> Option<(Route, &[u8])> {
        self.router.poll_transmit()
    }

    fn poll_event(&mut self) -> Option<Event> {
        // The operator's call is inside this process, so its events interest nobody.
        while self.operator.as_mut().and_then(Call::poll_event).is_some() {}
        self.router.poll_event()
    }

    fn ending(&self) -> Option<&Ending> {
        self.over.then_some(&Ending::HungUp)
    }

    fn ignored(&self) -> u64 {
        self.ignored
    }
}

impl Controls for Host {
    fn handle_command(&mut self, now: Time, command: Command) -> Result<(), CommandError> {
        let id = match command {
            Command::SetVolume(..) => RoomId::FIRST,
            Command::Say(room, _) => room,
            Command::Silence(who, _) | Command::Deafen(who, _) | Command::Remove(who) => who.room,
        };
        let room = self.router.room(id).ok_or(CommandError::NoSuchRoom)?;
        match command {
            Command::SetVolume(ssrc, percent) => room.set_operator_volume(ssrc, percent),
            Command::Say(_, text) => {
                room.say(now, self.name.as_deref().unwrap_or("operator"), text)
            }
            Command::Silence(who, silenced) => room.silence(who.ssrc, silenced),
            Command::Deafen(who, deafened) => room.deafen(who.ssrc, deafened),
            Command::Remove(who) => room.remove(now, who.ssrc),
        }
    }

    fn hang_up(&mut self, now: Time) {
        if !std::mem::replace(&mut self.over, true) {
            self.router.rooms.iter_mut().for_each(Server::close);
            self.operator.iter_mut().for_each(|operator| operator.hang_up(now));
        }
    }

    fn participants(&self) -> Vec<Participant> {
        self.router.rooms.iter().flat_map(Server::participants).collect()
    }

    fn rooms(&self) -> Vec<NamedRoom> {
        let named = |room: &Server| Some(NamedRoom { id: room.id, name: room.name()?.into() });
        self.router.rooms.iter().filter_map(named).collect()
    }
}
