//! Which thread has each room, and the one way to reach a room on any of them.

use std::collections::HashMap;
use std::sync::Arc;

use super::room_set::{Input, RoomSet};
use super::server::Server;
use super::shard::Shard;
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::{Outbox, RoomId};

/// The sockets are about this part of the work, so with so many threads they fill the front loop.
const THREADS_FOR_SOCKETS_ALONE: usize = 6;

pub(super) struct Placement {
    /// The front loop's own rooms.
    pub local: RoomSet,
    shards: Vec<Arc<Shard>>,
    /// The index of the shard, for each room that is in one.
    remote: HashMap<RoomId, usize>,
    /// Those of them that have short frames.
    remote_live: Vec<RoomId>,
}

impl Placement {
    pub fn new(shards: Vec<Arc<Shard>>) -> Self {
        Self { local: RoomSet::default(), shards, remote: HashMap::new(), remote_live: Vec::new() }
    }

    /// Gives the room to the thread with the fewest. The first stays here, with the operator.
    pub fn add(&mut self, room: Server) {
        let rooms_in = |shard| self.remote.values().filter(|&&other| other == shard).count();
        let own_weight = THREADS_FOR_SOCKETS_ALONE.saturating_sub(self.shards.len() + 1);
        let has_fewer = |&shard: &usize| {
            own_weight * (rooms_in(shard) + 1)
                < THREADS_FOR_SOCKETS_ALONE * (self.local.rooms.len() + 1)
        };
        let emptiest = (0..self.shards.len()).min_by_key(|&shard| rooms_in(shard));
        match emptiest.filter(|shard| room.id != RoomId::FIRST && has_fewer(shard)) {
            Some(shard) => {
                self.remote.insert(room.id, shard);
                self.remote_live.extend(room.frame().is_short().then_some(room.id));
                self.shards[shard].change(|rooms| rooms.add(room));
            }
            None => self.local.add(room),
        }
    }

    /// Whether another thread needs each datagram at once.
    pub fn has_remote_live_room(&self) -> bool {
        !self.remote_live.is_empty()
    }

    /// Returns whether it was of use, which is taken for granted on another thread.
    pub fn deliver(&mut self, now: Time, room: RoomId, route: Route, input: Input<&[u8]>) -> bool {
        let Some(&shard) = self.remote.get(&room) else {
            return self.local.handle(now, Some(room), route, input);
        };
        self.shards[shard].push(now, Some(room), route, input);
        true
    }

    /// For a member whose address has just changed, and who may so be in any room.
    pub fn deliver_goodbye(&mut self, now: Time, route: Route, token: &str) -> bool {
        self.shards
            .iter()
            .for_each(|shard| shard.push(now, None, route, Input::Leave(token.into())));
        self.local.handle(now, None, route, Input::Leave(token.into()))
    }

    pub fn change<T>(&mut self, id: RoomId, act: impl FnOnce(&mut Server) -> T) -> Option<T> {
        let act = |rooms: &mut RoomSet| {
            let room = rooms.room(id)?;
            let outcome = act(room);
            let is_closed = room.is_closed;
            rooms.has_closed_room |= is_closed;
            Some(outcome)
        };
        match self.remote.get(&id) {
            Some(&shard) => self.shards[shard].change(act),
            None => act(&mut self.local),
        }
    }

    pub fn forget(&mut self, id: RoomId) {
        self.remote.remove(&id);
        self.remote_live.retain(|&other| other != id);
    }

    /// Looks at each open room.
    pub fn inspect(&self, mut look: impl FnMut(&Server)) {
        let mut look =
            |set: &RoomSet| set.rooms.iter().filter(|room| !room.is_closed).for_each(&mut look);
        look(&self.local);
        self.shards.iter().for_each(|shard| shard.inspect(&mut look));
    }

    pub fn wake_for_news(&self) {
        self.shards.iter().for_each(|shard| shard.wake_for_news());
    }

    /// Fills an outbox that has no datagram from the next shard that has one, and takes the events
    /// of all before it.
    pub fn take_output(&self, outbox: &mut Outbox) {
        for shard in &self.shards {
            if !outbox.has_datagram() {
                shard.take_output(outbox);
            }
        }
    }
}
