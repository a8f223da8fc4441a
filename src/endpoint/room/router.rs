//! The rooms that share a port, and which of them gets each datagram.
//!
//! A hello goes to the room that it names. Everything else goes to the room that its sender's
//! address has last asked for.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use super::directory::{Directory, Rules};
use super::door::for_another_room;
use super::placement::Placement;
use super::protocol::{
    Hello, Message, ModeratorCommand, Unreadable, VERSION, check_room_name, is_control,
};
use super::room_set::Input;
use super::server::{Refusal, RoomConfig, Secret, Server};
use super::shard::Shard;
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::{Config, Event, Notice, Outbox, RoomId};
use crate::wire::secure::{self, SecurePacket};

const TOKEN_LENGTHS: RangeInclusive<usize> = 16..=64;
/// An unknown version is answered only if its message is this long, so that a forged sender address
/// never draws more bytes than it took.
const MIN_ANSWERED: usize = 96;
/// An address that has been silent for this long belongs to no member.
const ADDRESS_TIME_OUT: Duration = Duration::from_secs(30);
const MAX_SPARE_ADDRESSES: usize = 64;

pub(super) struct OpenRoom {
    /// Its name in lower case, as in the directory.
    pub key: String,
    secret: Secret,
}

/// A command that has come from the network, and is yet to be checked.
pub(super) struct RemoteCommand {
    pub route: Route,
    pub token: String,
    pub invitation: String,
    pub id: u32,
    pub command: ModeratorCommand,
}

pub(super) struct Router {
    pub directory: Directory,
    pub placement: Placement,
    pub rooms: BTreeMap<RoomId, OpenRoom>,
    /// By [`OpenRoom::key`].
    ids: HashMap<String, RoomId>,
    next_id: RoomId,
    /// The room of each address, and when that was last heard. An address that is not here is
    /// in the first room, so with one room a look-up hashes nothing.
    addresses: HashMap<Route, (RoomId, Time)>,
    /// At so many addresses, the silent ones are forgotten. That costs each join a constant time
    /// on average.
    max_addresses: usize,
    /// For the cookies of those who ask for no open room.
    pub secret: Secret,
    config: Config,
    pub commands: Vec<RemoteCommand>,
    pub outbox: Outbox,
}

impl Router {
    pub fn new(
        directory: Directory,
        shards: Vec<Arc<Shard>>,
        secret: u128,
        config: Config,
    ) -> Self {
        Self {
            directory,
            placement: Placement::new(shards),
            rooms: BTreeMap::new(),
            ids: HashMap::new(),
            next_id: RoomId::FIRST,
            addresses: HashMap::new(),
            max_addresses: MAX_SPARE_ADDRESSES,
            secret: Secret::new(secret),
            config,
            commands: Vec::new(),
            outbox: Outbox::default(),
        }
    }

    /// Opens a room, under the rules that the directory has for its name.
    pub fn open(&mut self, now: Time, mut settings: RoomConfig) -> RoomId {
        let name = settings.name.clone().unwrap_or_default();
        let key = name.to_ascii_lowercase();
        let rules = self.directory.rooms.entry(key.clone()).or_default();
        rules.name = name;
        if !rules.opened {
            rules.max = settings.max_members;
        }
        settings.max_members = rules.max;
        settings.group.take_if(|_| rules.private);
        let id = self.next_id;
        self.next_id.0 += 1;
        self.ids.insert(key.clone(), id);
        self.rooms.insert(id, OpenRoom { key, secret: Secret::new(settings.secret) });
        let mut room = Server::new(id, settings, &self.config, now);
        room.is_locked = rules.locked;
        self.placement.add(room);
        id
    }

    /// Forgets a room that has been closed, with its rules and its invitations.
    pub fn forget(&mut self, id: RoomId) {
        let Some(OpenRoom { key, .. }) = self.rooms.remove(&id) else { return };
        self.ids.remove(&key);
        self.directory.forget_room(&key);
        self.placement.forget(id);
    }

    pub fn room_named(&self, name: &str) -> Option<RoomId> {
        self.ids.get(&name.to_ascii_lowercase()).copied()
    }

    pub fn rules(&self, id: RoomId) -> Option<&Rules> {
        self.directory.rooms.get(&self.rooms.get(&id)?.key)
    }

    /// The time in seconds since 1970.
    pub fn wall_clock(&self, now: Time) -> u64 {
        self.config.identity.since_1970(now).as_secs()
    }

    /// How many members there are, or for other threads' rooms have lately been.
    pub fn population(&self) -> usize {
        self.placement.local.population().max(self.addresses.len())
    }

    /// Returns whether it was a member's, and so of some use.
    pub fn handle_datagram(&mut self, now: Time, route: Route, datagram: &[u8]) -> bool {
        if is_control(datagram) {
            return self.handle_control(now, route, datagram);
        } else if SecurePacket::is_initiation(datagram) {
            self.outbox
                .send(route, |out| SecurePacket::Refusal(secure::Refusal::KeyUnwanted).write(out));
            return false;
        }
        let room = self.addresses.get_mut(&route).map_or(RoomId::FIRST, |(room, heard)| {
            *heard = now;
            *room
        });
        self.placement.deliver(now, room, route, Input::Datagram(datagram))
    }

    pub fn handle_disconnect(&mut self, now: Time, route: Route) {
        let room = self.addresses.remove(&route).map_or(RoomId::FIRST, |(room, _)| room);
        self.placement.deliver(now, room, route, Input::Disconnect);
    }

    pub fn poll_transmit(&mut self) -> Option<(Route, &[u8])> {
        // After a stall, a member's welcome over UDP so comes before their challenge over TCP.
        if self.placement.local.has_transmit() {
            return self.placement.local.poll_transmit();
        }
        self.placement.take_output(&mut self.outbox);
        self.outbox.next_datagram()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.outbox.events.pop_front().or_else(|| self.placement.local.poll_event())
    }

    fn handle_control(&mut self, now: Time, route: Route, datagram: &[u8]) -> bool {
        match Message::parse(datagram) {
            Ok(Message::Hello(hello)) if TOKEN_LENGTHS.contains(&hello.token.len()) => {
                self.handle_hello(now, route, hello)
            }
            Ok(Message::Leave { token }) if TOKEN_LENGTHS.contains(&token.len()) => match self
                .addresses
                .get(&route)
            {
                Some(&(room, _)) => self.placement.deliver(now, room, route, Input::Leave(token)),
                None => self.placement.deliver_goodbye(now, route, &token),
            },
            Ok(Message::Command { token, invitation, id, command }) => {
                self.commands.push(RemoteCommand { route, token, invitation, id, command });
                false
            }
            Err(Unreadable::Version(_)) if datagram.len() >= MIN_ANSWERED => {
                let refusal =
                    Refusal::new("version", format!("the server speaks version {VERSION}"));
                self.outbox.send(route, |out| refusal.write(out));
                false
            }
            _ => false,
        }
    }

    fn handle_hello(&mut self, now: Time, route: Route, hello: Hello) -> bool {
        let invited_to = || Some(&self.directory.find(hello.invitation.as_ref()?)?.1.room);
        let id = match hello.room.as_ref().or_else(invited_to) {
            Some(name) if hello.room.is_none() || !name.is_empty() => self.room_named(name),
            Some(_) => None,
            None => Some(RoomId::FIRST),
        };
        // A refusal may be longer than the hello, so the address is proved first. TCP is challenged
        // too, so that a guest can try it without being moved there.
        let secret =
            id.and_then(|id| self.rooms.get(&id)).map_or(&self.secret, |room| &room.secret);
        let (cookie, is_proved) = secret.cookie(now, route, &hello.cookie);
        if !is_proved {
            self.outbox.send(route, |out| Message::Challenge { cookie }.write(out));
            return false;
        }
        let name = hello.name.chars().take(64).collect();
        let is_knock = hello.knock;
        let found = id.and_then(|id| Some((id, self.rules(id)?)));
        let verdict = match found {
            Some((id, rules)) => self
                .directory
                .judge(self.wall_clock(now), route, rules, hello, cookie)
                .map(|ticket| (id, ticket)),
            None => Err(self.refuse_room(route, &hello)),
        };
        match verdict {
            Ok((id, ticket)) => {
                self.note_address(now, route, id);
                self.placement.deliver(now, id, route, Input::Hello(Box::new(ticket)))
            }
            Err(refusal) => {
                let room = found.map(|(_, rules)| &rules.name[..]).filter(|name| !name.is_empty());
                let notice =
                    Notice::Refused { name, route, reason: refusal.text.clone() }.in_room(room);
                if !is_knock {
                    self.outbox.notify(notice);
                }
                self.outbox.send(route, |out| refusal.write(out));
                false
            }
        }
    }

    /// Only those who may enter the server learn which rooms it lacks.
    fn refuse_room(&self, route: Route, hello: &Hello) -> Refusal {
        match self.directory.check_invitation(route, hello.invitation.as_deref()) {
            Err(refusal) => return refusal,
            Ok(Some(_)) if hello.room.is_some() => return for_another_room(),
            Ok(_) => {}
        }
        let Some(wanted) = &hello.room else {
            return Refusal::new("room", "that room is closed; name another, as in HOST/ROOM");
        };
        let has_names = self.ids.keys().any(|name| !name.is_empty());
        Refusal::new(
            "room",
            match check_room_name(wanted) {
                Err(allowed) => allowed,
                Ok(()) if has_names => format!("there is no room named {wanted}"),
                Ok(()) => {
                    format!("there is no room named {wanted}; this server has no named rooms")
                }
            },
        )
    }

    /// An address is in one room at a time, so that it gets one stream.
    fn note_address(&mut self, now: Time, route: Route, room: RoomId) {
        if self.next_id.0 == 1 {
            return;
        }
        let earlier =
            self.addresses.insert(route, (room, now)).map_or(RoomId::FIRST, |(room, _)| room);
        if earlier != room {
            self.placement.deliver(now, earlier, route, Input::Disconnect);
        }
        if self.addresses.len() >= self.max_addresses {
            self.addresses.retain(|_, (_, heard)| now - *heard < ADDRESS_TIME_OUT);
            self.max_addresses = 2 * self.addresses.len() + MAX_SPARE_ADDRESSES;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use super::*;
    use crate::endpoint::room::tests::{
        SERVER, config,
        rooms::{hello, named},
    };
    use crate::wire::payload::Format;

    /// Returns the first answer.
    fn send(router: &mut Router, now: Time, from: Route, message: Message) -> Option<Message> {
        let mut datagram = Vec::new();
        message.write(&mut datagram);
        router.handle_datagram(now, from, &datagram);
        let answers = std::iter::from_fn(|| Message::parse(router.poll_transmit()?.1).ok());
        Vec::from_iter(answers).into_iter().next()
    }

    #[test]
    fn strangers_are_not_remembered_and_those_who_left_are_forgotten() {
        let config = config("op", SERVER, Format::PCMA);
        let mut router = Router::new(Directory::default(), Vec::new(), 1, config);
        named(&["red", "blue"]).into_iter().for_each(|room| _ = router.open(Time::ZERO, room));
        let route = |port: u16| Route::media(SocketAddr::from(([192, 0, 2, 9], port)));
        for port in 0..1000 {
            let now = Time::ZERO + ADDRESS_TIME_OUT * port.into();
            let hello = hello(&format!("g{port}"), "blue");
            router.handle_datagram(now, route(0), &[0]);
            let before = router.addresses.len();
            let challenge = send(&mut router, now, route(port), Message::Hello(hello.clone()));
            let Some(Message::Challenge { cookie }) = challenge else { panic!("{challenge:?}") };
            assert_eq!(router.addresses.len(), before);

            let token = hello.token.clone();
            send(&mut router, now, route(port), Message::Hello(Hello { cookie, ..hello }));

            assert_eq!([0, port].map(|port| router.addresses[&route(port)].0), [RoomId(1); 2]);
            // The first stays. The others leave from an address that the server has never seen.
            if port > 0 {
                send(&mut router, now, route(9999), Message::Leave { token });
            }
            assert_eq!(router.placement.local.population(), 1);
            assert!(router.addresses.len() <= 4 + MAX_SPARE_ADDRESSES);
        }
    }
}
