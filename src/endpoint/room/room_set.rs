//! The rooms that one thread owns.

use super::budget::Budget;
use super::server::{Server, Ticket};
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::{Event, Notice, RoomId};

/// What reaches a room from one address. `D` holds a datagram.
pub(super) enum Input<D> {
    Datagram(D),
    Hello(Box<Ticket>),
    /// Has the member's token.
    Leave(String),
    Disconnect,
}

impl<D> Input<D> {
    pub fn map<E>(self, convert: impl FnOnce(D) -> E) -> Input<E> {
        match self {
            Self::Datagram(datagram) => Input::Datagram(convert(datagram)),
            Self::Hello(ticket) => Input::Hello(ticket),
            Self::Leave(token) => Input::Leave(token),
            Self::Disconnect => Input::Disconnect,
        }
    }
}

#[derive(Default)]
pub(super) struct RoomSet {
    /// In the order of their ids.
    pub rooms: Vec<Server>,
    budget: Budget,
    /// The room whose outbox was last read, so that emptying it does not search the others.
    cursor: usize,
    has_overload_begun: bool,
    /// Whether a room has been closed, and is to go once its outbox is empty.
    pub has_closed_room: bool,
}

impl RoomSet {
    pub fn add(&mut self, room: Server) {
        self.rooms.push(room);
    }

    pub fn room(&mut self, id: RoomId) -> Option<&mut Server> {
        let index = self.rooms.binary_search_by_key(&id, |room| room.id).ok()?;
        Some(&mut self.rooms[index])
    }

    pub fn population(&self) -> usize {
        self.rooms.iter().map(Server::population).sum()
    }

    pub fn is_live(&self) -> bool {
        self.rooms.iter().any(|room| room.frame().is_short() && room.population() > 0)
    }

    /// Returns whether it was a member's. Only a goodbye comes without its room.
    pub fn handle(
        &mut self,
        now: Time,
        id: Option<RoomId>,
        route: Route,
        input: Input<&[u8]>,
    ) -> bool {
        let is_saturated = self.budget.is_saturated(now);
        let Some(room) = id.and_then(|id| self.room(id)) else {
            let (None, Input::Leave(token)) = (id, input) else { return false };
            return self.rooms.iter_mut().any(|room| room.handle_leave(now, &token));
        };
        let had_talkers = room.has_talkers();
        let is_used = match input {
            Input::Datagram(datagram) => room.handle_datagram(now, route, datagram),
            Input::Hello(ticket) => room.handle_hello(now, route, *ticket, is_saturated).is_some(),
            Input::Leave(token) => room.handle_leave(now, &token),
            Input::Disconnect => room.handle_disconnect(now, route),
        };
        // A room's first talker leaves less for the others.
        if room.has_talkers() && !had_talkers {
            self.budget.share(&mut self.rooms, |_| {});
        }
        is_used
    }

    pub fn handle_stall(&mut self, now: Time) {
        self.rooms.iter_mut().for_each(|room| room.handle_stall(now));
    }

    pub fn handle_timeout(&mut self, now: Time) {
        if self.has_closed_room {
            self.rooms.retain(|room| !room.is_done());
            self.has_closed_room = self.rooms.iter().any(|room| room.is_closed);
            self.cursor = 0;
        }
        self.has_overload_begun |= self.budget.run(now, &mut self.rooms);
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.rooms.iter().filter_map(Server::poll_timeout).min()
    }

    pub fn has_transmit(&mut self) -> bool {
        self.next_room(|room| room.outbox.has_datagram()).is_some()
    }

    pub fn poll_transmit(&mut self) -> Option<(Route, &[u8])> {
        self.next_room(|room| room.outbox.has_datagram())?.outbox.next_datagram()
    }

    /// Notices and statistics are labelled with their room.
    pub fn poll_event(&mut self) -> Option<Event> {
        if std::mem::take(&mut self.has_overload_begun) {
            return Some(Event::Notice(Notice::Overloaded));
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
}
