//! `conf serve`: the rooms of one port, with the operator as a member inside the same process.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use super::SoundTerms;
use super::administration::{self, Administration, Terms};
use super::directory::Directory;
use super::router::Router;
use super::server::RoomConfig;
use super::shard::Shard;
use crate::base::route::{KeyId, Port, Route};
use crate::base::time::{Time, frames_in};
use crate::endpoint::audio::Sending;
use crate::endpoint::call::Call;
use crate::endpoint::{
    AudioPath, Command, CommandError, Config, Controls, Ending, Endpoint, Event, Key, Participant,
    Role, RoomId, RoomStatus,
};
use crate::session::Identity;
use crate::wire::payload::{Format, Mapping, PayloadMap};
use crate::wire::rtcp::Item;

/// From this many members on, reads are batched, since waking for each datagram would take most of
/// the CPU time.
const MIN_MEMBERS_TO_BATCH: usize = 32;

const OPERATOR_PACKET: Duration = Duration::from_millis(10);

/// The places that are kept for rooms which may yet be opened.
const MIN_PLACES_OF_SERVICE: usize = 2000;

/// What a server has besides the rooms of its command line.
#[derive(Clone, Default)]
pub(crate) struct Service {
    /// What it has stored, if it has a folder for that and for recordings.
    pub state: Option<Directory>,
    /// Whether commands may open rooms.
    pub is_controlled: bool,
    /// One for each further thread.
    pub shards: Vec<Arc<Shard>>,
}

impl Service {
    /// How many members the server must be ready for.
    pub fn places(&self, rooms: &[RoomConfig]) -> usize {
        let stored =
            self.state.iter().flat_map(|state| state.rooms.values()).filter(|rules| rules.opened);
        let known =
            rooms.iter().map(|room| room.max_members).chain(stored.map(|rules| rules.max)).sum();
        if self.is_controlled { MIN_PLACES_OF_SERVICE.max(known) } else { known }
    }
}

pub(crate) struct Host {
    router: Router,
    administration: Administration,
    /// The operator speaks and listens in the first room.
    operator: Option<Call>,
    is_operator_muted: bool,
    name: Option<String>,
    until: Option<Time>,
    over: bool,
    ignored: u64,
    datagram: Vec<u8>,
}

impl Host {
    #[cfg(any(test, fuzzing))]
    pub fn new(
        rooms: Vec<RoomConfig>,
        config: Config,
        operator_rate: Option<u32>,
        now: Time,
    ) -> Self {
        Self::serving(rooms, Service::default(), config, operator_rate, now)
    }

    /// `rooms` is not empty. `operator_rate` is the sample rate of the operator's audio, or `None` if
    /// they do not take part.
    pub fn serving(
        rooms: Vec<RoomConfig>,
        service: Service,
        config: Config,
        operator_rate: Option<u32>,
        now: Time,
    ) -> Self {
        let administration = Administration::new(rooms[0].clone(), service.state.is_some());
        let directory = service.state.unwrap_or_default();
        let stored = Vec::from_iter(directory.opened_rooms().map(String::from));
        let mut router = Router::new(directory, service.shards, rooms[0].secret, config.clone());
        rooms.into_iter().for_each(|room| _ = router.open(now, room));
        for name in stored {
            if router.room_named(&name).is_none() {
                administration.reopen(now, &mut router, name);
            }
        }
        let until = config.duration.map(|duration| now + duration);
        let name = config.identity.item(Item::Name).map(String::from);
        let operator = operator_rate.map(|rate| {
            let to = Route { port: Port::Local, remote: (Ipv4Addr::LOCALHOST, 0).into() };
            let format = if config.sending.channels > 1 { Format::L16_STEREO } else { Format::L16 };
            let format = format.at_rate(rate);
            let room = &mut router.placement.local.rooms[0];
            let packet = room.frame().duration().min(OPERATOR_PACKET);
            let terms = SoundTerms::of(&config, packet);
            let ssrc = room.admit_operator(now, name.as_deref(), to, (format, terms));
            let config = Config {
                role: Role::Second { to, format, frames: frames_in(packet, rate) as usize },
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
            administration,
            operator,
            is_operator_muted: false,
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
        let Some(room) = self.router.placement.local.room(RoomId::FIRST) else { return };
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
        let mut used = !self.over && self.router.handle_datagram(now, route, datagram);
        while let Some(command) = self.router.commands.pop() {
            used |= self.administration.handle_remote(now, &mut self.router, command);
        }
        self.ignored += u64::from(!used);
        used
    }

    fn invitation_key(&self, id: KeyId) -> Option<Key> {
        self.router.directory.key(id)
    }

    fn handle_disconnect(&mut self, now: Time, route: Route) {
        self.router.handle_disconnect(now, route);
    }

    fn handle_stall(&mut self, now: Time) {
        self.router.placement.local.handle_stall(now);
    }

    fn handle_timeout(&mut self, now: Time) {
        if self.until.is_some_and(|until| until <= now) {
            self.hang_up(now);
        }
        if !self.over {
            self.exchange_with_operator(now);
            self.router.placement.wake_for_news();
            self.router.placement.local.handle_timeout(now);
            self.exchange_with_operator(now);
        }
    }

    fn audio(&mut self) -> Option<&mut dyn AudioPath> {
        self.operator.as_mut()?.audio()
    }

    fn wants_batched_reads(&self) -> bool {
        // Short frames wake the loop so often that no datagram has to.
        let placement = &self.router.placement;
        (self.router.population() >= MIN_MEMBERS_TO_BATCH || placement.local.is_live())
            && !placement.has_remote_live_room()
    }

    fn is_live(&self) -> bool {
        self.router.placement.local.is_live() || self.router.placement.has_remote_live_room()
    }

    fn poll_timeout(&self) -> Option<Time> {
        let of_rooms = self.router.placement.local.poll_timeout();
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
        let Self { router, administration, .. } = self;
        let in_room = match command {
            Command::SetFader(ssrc, fader) => {
                router.placement.change(RoomId::FIRST, |room| room.set_operator_fader(ssrc, fader))
            }
            Command::Say(room, text) => {
                let name = self.name.as_deref().unwrap_or("operator");
                router.placement.change(room, |room| room.say(now, name, text))
            }
            Command::Moderate(room, what) => {
                return administration.moderate(now, router, room, what, None);
            }
            Command::Open { name, is_private, max_members, frame } => {
                return administration.open(now, router, name, is_private, max_members, frame);
            }
            Command::Close(RoomId::FIRST) if self.operator.is_some() => {
                return Err(CommandError::Refused(
                    "the server's --input and --output are in that room".into(),
                ));
            }
            Command::Close(room) => return administration.close(now, router, room),
            Command::Invite { room, invitation, role, expires } => {
                let terms = Terms { key: invitation.key(), role, expires, maker: None };
                return administration.invite(now, router, room, terms);
            }
            Command::RaiseHand(_) => {
                return Err(CommandError::Refused("the operator may always speak".into()));
            }
            Command::PressKeys(_) => return Err(CommandError::Unsupported),
            Command::Revoke(id) => return administration.revoke(now, router, id),
        };
        in_room.unwrap_or(Err(CommandError::NoSuchRoom))
    }

    fn set_microphone_muted(&mut self, _now: Time, is_muted: bool) {
        if std::mem::replace(&mut self.is_operator_muted, is_muted) != is_muted {
            self.router.placement.change(RoomId::FIRST, |room| room.set_operator_muted(is_muted));
        }
    }

    fn hang_up(&mut self, now: Time) {
        if !std::mem::replace(&mut self.over, true) {
            for &id in self.router.rooms.keys() {
                self.router.placement.change(id, |room| room.close(now));
            }
            self.operator.iter_mut().for_each(|operator| operator.hang_up(now));
        }
    }

    fn participants(&self) -> Vec<Participant> {
        let mut all = Vec::new();
        self.router.placement.inspect(|room| all.extend(room.participants()));
        all.sort_by_key(|participant| participant.room);
        all
    }

    fn rooms(&self) -> Vec<RoomStatus> {
        administration::status(&self.router)
    }

    fn take_changed_state(&mut self) -> Option<String> {
        std::mem::take(&mut self.administration.has_changed)
            .then(|| self.router.directory.to_text())
    }
}
