//! Rooms on another thread. The front loop has the sockets, and hands each thread the datagrams of
//! its rooms.
//!
//! Sound passes through two queues, so neither thread waits for the other's work. Only commands and
//! questions lock the rooms themselves.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

use super::room_set::{Input, RoomSet};
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::{AudioPath, Controls, Ending, Endpoint, Event, Outbox, RoomId};

/// Beyond these, datagrams are dropped, as a socket's buffer would drop them.
const MAX_QUEUED_BYTES: usize = 4 << 20;
const MAX_QUEUED_INPUTS: usize = 1 << 15;

pub(crate) type Wake = Box<dyn Fn() + Send + Sync>;

struct Queued {
    arrival: Time,
    room: Option<RoomId>,
    route: Route,
    input: Input<Range<usize>>,
}

#[derive(Default)]
struct Inbox {
    bytes: Vec<u8>,
    inputs: Vec<Queued>,
}

/// What the front loop and one other thread share.
pub(crate) struct Shard {
    rooms: Mutex<RoomSet>,
    inbox: Mutex<Inbox>,
    outbox: Mutex<Outbox>,
    has_news: AtomicBool,
    wake: Wake,
    wake_front: Wake,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("a panic on any thread of rooms ends the process")
}

impl Shard {
    /// `wake` gives its thread a turn, and `wake_front` the front loop.
    pub fn new(wake: Wake, wake_front: Wake) -> Arc<Self> {
        let (rooms, inbox, outbox, has_news) = Default::default();
        Arc::new(Self { rooms, inbox, outbox, has_news, wake, wake_front })
    }

    pub(super) fn push(
        &self,
        arrival: Time,
        room: Option<RoomId>,
        route: Route,
        input: Input<&[u8]>,
    ) {
        let Inbox { bytes, inputs } = &mut *lock(&self.inbox);
        if bytes.len() < MAX_QUEUED_BYTES && inputs.len() < MAX_QUEUED_INPUTS {
            let input = input.map(|datagram| {
                bytes.extend(datagram);
                bytes.len() - datagram.len()..bytes.len()
            });
            inputs.push(Queued { arrival, room, route, input });
            self.has_news.store(true, Relaxed);
        }
    }

    /// One wake-up serves all that a turn of the front loop has pushed.
    pub(super) fn wake_for_news(&self) {
        if self.has_news.swap(false, Relaxed) {
            (self.wake)();
        }
    }

    pub(super) fn inspect<T>(&self, look: impl FnOnce(&RoomSet) -> T) -> T {
        look(&lock(&self.rooms))
    }

    pub(super) fn change<T>(&self, act: impl FnOnce(&mut RoomSet) -> T) -> T {
        let mut rooms = lock(&self.rooms);
        // A hello that was judged before a ban must not reach its room after it.
        self.deliver(&mut rooms, &mut Inbox::default());
        let outcome = act(&mut rooms);
        self.collect(&mut rooms);
        (self.wake)();
        outcome
    }

    /// Exchanges its output for the front loop's empty outbox.
    pub(super) fn take_output(&self, empty: &mut Outbox) {
        let mut outbox = lock(&self.outbox);
        std::mem::swap(&mut *outbox, empty);
        // Events that the front loop has not read yet stay ahead.
        outbox.events.append(&mut empty.events);
        std::mem::swap(&mut outbox.events, &mut empty.events);
    }

    /// `spare` is empty before and after, and keeps its storage.
    fn deliver(&self, rooms: &mut RoomSet, spare: &mut Inbox) {
        std::mem::swap(&mut *lock(&self.inbox), spare);
        for Queued { arrival, room, route, input } in spare.inputs.drain(..) {
            rooms.handle(arrival, room, route, input.map(|range| &spare.bytes[range]));
        }
        spare.bytes.clear();
    }

    fn collect(&self, rooms: &mut RoomSet) {
        let mut outbox = lock(&self.outbox);
        while let Some((route, datagram)) = rooms.poll_transmit() {
            if outbox.size() < MAX_QUEUED_BYTES {
                outbox.send(route, |out| out.extend(datagram));
            }
        }
        outbox.events.extend(std::iter::from_fn(|| rooms.poll_event()));
        let has_output = outbox.has_datagram() || !outbox.events.is_empty();
        drop(outbox);
        if has_output {
            (self.wake_front)();
        }
    }
}

/// A shard as its own thread's loop sees it. That loop has no sockets.
pub(crate) struct ShardEndpoint {
    shard: Arc<Shard>,
    spare: Inbox,
    due: Option<Time>,
    is_live: bool,
    is_over: bool,
}

impl ShardEndpoint {
    pub fn new(shard: Arc<Shard>) -> Self {
        Self { shard, spare: Inbox::default(), due: None, is_live: false, is_over: false }
    }
}

impl Endpoint for ShardEndpoint {
    fn handle_datagram(&mut self, _now: Time, _route: Route, _datagram: &[u8]) -> bool {
        false
    }

    fn handle_stall(&mut self, now: Time) {
        lock(&self.shard.rooms).handle_stall(now);
    }

    fn handle_timeout(&mut self, now: Time) {
        let mut rooms = lock(&self.shard.rooms);
        self.shard.deliver(&mut rooms, &mut self.spare);
        rooms.handle_timeout(now);
        self.shard.collect(&mut rooms);
        self.due = rooms.poll_timeout();
        self.is_live = rooms.is_live();
    }

    fn is_live(&self) -> bool {
        self.is_live
    }

    fn poll_timeout(&self) -> Option<Time> {
        self.due
    }

    fn poll_transmit(&mut self) -> Option<(Route, &[u8])> {
        None
    }

    fn poll_event(&mut self) -> Option<Event> {
        None
    }

    fn audio(&mut self) -> Option<&mut dyn AudioPath> {
        None
    }

    fn ending(&self) -> Option<&Ending> {
        self.is_over.then_some(&Ending::HungUp)
    }
}

impl Controls for ShardEndpoint {
    fn hang_up(&mut self, _now: Time) {
        self.is_over = true;
    }
}
