//! The rooms that share a port, and which of them gets each datagram.
//!
//! A hello goes to the room that it names. Everything else goes to the room where its sender's
//! address was last admitted.

use std::collections::{HashMap, VecDeque};
use std::ops::RangeInclusive;

use super::protocol::{Hello, Message, Unreadable, is_control};
use super::server::{RoomConfig, Server};
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::{Config, Event, Notice, RoomId};

const TOKEN_LENGTHS: RangeInclusive<usize> = 16..=64;
/// An unknown version is answered only if its message is this long, so that a forged sender address
/// never draws more bytes than it took.
const MIN_ANSWERED: usize = 96;
/// How many more addresses than twice the members may be remembered.
const MAX_SPARE_ADDRESSES: usize = 64;

pub(super) struct Router {
    /// In the order of their ids.
    pub rooms: Vec<Server>,
    /// Each named room, by its name in lower case.
    names: HashMap<String, RoomId>,
    /// The room of each member's address. It stays empty with one room, and a look-up then hashes
    /// nothing.
    addresses: HashMap<Route, RoomId>,
    /// The room whose outbox was last read, so that emptying it does not search the others.
    cursor: usize,
    /// Set when a room gets its first talker, which leaves less for the others.
    pub has_new_busy_room: bool,
    /// Log lines that belong to no room.
    pub notices: VecDeque<Notice>,
}

impl Router {
    pub fn new(rooms: Vec<RoomConfig>, config: &Config, now: Time) -> Self {
        assert!(!rooms.is_empty(), "a server has a room");
        let open = |(room, id)| Server::new(RoomId(id), room, config, now);
        let rooms = Vec::from_iter(rooms.into_iter().zip(RoomId::FIRST.0..).map(open));
        let named = |room: &Server| Some((room.name()?.to_ascii_lowercase(), room.id));
        Self {
            names: rooms.iter().filter_map(named).collect(),
            rooms,
            addresses: HashMap::new(),
            cursor: 0,
            has_new_busy_room: false,
            notices: VecDeque::new(),
        }
    }

    pub fn room(&mut self, id: RoomId) -> Option<&mut Server> {
        let index = self.rooms.binary_search_by_key(&id, |room| room.id).ok()?;
        Some(&mut self.rooms[index])
    }

    /// The room that also answers whoever belongs to no room.
    pub fn first_room(&mut self) -> &mut Server {
        &mut self.rooms[0]
    }

    pub fn population(&self) -> usize {
        self.rooms.iter().map(Server::population).sum()
    }

    /// Returns whether it was a member's, and so of some use.
    pub fn handle_datagram(&mut self, now: Time, route: Route, datagram: &[u8]) -> bool {
        if is_control(datagram) {
            return self.handle_control(now, route, datagram);
        }
        let Some(room) = self.room(self.room_at(route)) else { return false };
        let had_talkers = room.has_talkers();
        let is_used = room.handle_datagram(now, route, datagram);
        self.has_new_busy_room |= room.has_talkers() && !had_talkers;
        is_used
    }

    pub fn handle_disconnect(&mut self, now: Time, route: Route) {
        let id = self.addresses.remove(&route).unwrap_or(RoomId::FIRST);
        self.room(id).into_iter().for_each(|room| room.handle_disconnect(now, route));
    }

    pub fn poll_transmit(&mut self) -> Option<(Route, &[u8])> {
        self.next_room(|room| room.outbox.has_datagram())?.outbox.next_datagram()
    }

    /// Notices and statistics are labelled with their room.
    pub fn poll_event(&mut self) -> Option<Event> {
        if let Some(notice) = self.notices.pop_front() {
            return Some(Event::Notice(notice));
        }
        let room = self.next_room(|room| !room.outbox.events.is_empty())?;
        Some(match room.outbox.events.pop_front()? {
            Event::Notice(notice) => Event::Notice(notice.in_room(room.name())),
            Event::Statistics(mut statistics) => {
                statistics.name = room.name_of(statistics.ssrc).map(String::from);
                statistics.room = room.name().map(String::from);
                Event::Statistics(statistics)
            }
            other => other,
        })
    }

    fn next_room(&mut self, has_output: impl Fn(&Server) -> bool) -> Option<&mut Server> {
        let mut order = (self.cursor..self.rooms.len()).chain(0..self.cursor);
        self.cursor = order.find(|&index| has_output(&self.rooms[index]))?;
        Some(&mut self.rooms[self.cursor])
    }

    fn room_at(&self, route: Route) -> RoomId {
        self.addresses.get(&route).copied().unwrap_or(RoomId::FIRST)
    }

    fn room_named(&self, name: &str) -> Option<RoomId> {
        self.names.get(&name.to_ascii_lowercase()).copied()
    }

    fn handle_control(&mut self, now: Time, route: Route, datagram: &[u8]) -> bool {
        match Message::parse(datagram) {
            Ok(Message::Hello(hello)) if TOKEN_LENGTHS.contains(&hello.token.len()) => {
                self.handle_hello(now, route, hello)
            }
            Ok(Message::Leave { token }) if TOKEN_LENGTHS.contains(&token.len()) => {
                match self.addresses.get(&route) {
                    Some(&id) => self.room(id).is_some_and(|room| room.handle_leave(now, &token)),
                    // A member whose address has just changed may be in any room.
                    None => self.rooms.iter_mut().any(|room| room.handle_leave(now, &token)),
                }
            }
            Err(Unreadable::Version(_)) if datagram.len() >= MIN_ANSWERED => {
                self.first_room().refuse_version(route);
                false
            }
            _ => false,
        }
    }

    fn handle_hello(&mut self, now: Time, route: Route, hello: Hello) -> bool {
        let Some(id) =
            hello.room.as_ref().map_or(Some(RoomId::FIRST), |name| self.room_named(name))
        else {
            let refusal = self.first_room().refuse_room(now, route, &hello);
            self.notices.extend(refusal);
            return false;
        };
        let is_member =
            self.room(id).and_then(|room| room.handle_hello(now, route, hello)).is_some();
        if is_member && self.rooms.len() > 1 {
            match self.addresses.insert(route, id) {
                None => self.forget_old_addresses(),
                // An address is in one room at a time, so that it gets one stream.
                Some(earlier) if earlier != id => self
                    .room(earlier)
                    .into_iter()
                    .for_each(|room| room.handle_disconnect(now, route)),
                Some(_) => {}
            }
        }
        is_member
    }

    /// The addresses of those who have gone are forgotten in batches, which costs each join a
    /// constant time on average.
    fn forget_old_addresses(&mut self) {
        if self.addresses.len() >= 2 * self.population() + MAX_SPARE_ADDRESSES {
            self.addresses.clear();
            for room in &self.rooms {
                self.addresses.extend(room.routes().map(|route| (route, room.id)));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;
    use std::time::Duration;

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
        let mut router = Router::new(named(&["red", "blue"]), &config, Time::ZERO);
        let route = |port: u16| Route::media(SocketAddr::from(([192, 0, 2, 9], port)));
        for port in 0..1000 {
            let now = Time::ZERO + Duration::from_millis(100) * port.into();
            let hello = hello(&format!("g{port}"), "blue");
            let before = router.addresses.len();
            let challenge = send(&mut router, now, route(port), Message::Hello(hello.clone()));
            let Some(Message::Challenge { cookie }) = challenge else { panic!("{challenge:?}") };
            assert_eq!(router.addresses.len(), before);

            let token = hello.token.clone();
            send(&mut router, now, route(port), Message::Hello(Hello { cookie, ..hello }));
            assert_eq!([route(0), route(port)].map(|route| router.room_at(route)), [RoomId(1); 2]);
            // The first stays. The others leave from an address that the server has never seen.
            if port > 0 {
                send(&mut router, now, route(9999), Message::Leave { token });
            }
            assert_eq!(router.population(), 1);
            assert!(router.addresses.len() <= 4 + MAX_SPARE_ADDRESSES);
        }
    }
}
