//! The callee's side of a private call. It keeps a link for each caller that has proved it knows
//! the shared key.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use super::handshake::{Message, Responder};
use super::link::Link;
use super::{Key, Side};
use crate::base::route::{Port, Route};
use crate::base::time::Time;
use crate::base::token_bucket::TokenBucket;
use crate::endpoint::room::is_control;
use crate::endpoint::{Event, Notice, Outbox};
use crate::wire::rtp::Packet;
use crate::wire::secure::{LinkId, Refusal, SecurePacket};

const MAX_PENDING: usize = 256;
const LINK_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_LOGGED_REFUSALS: usize = 16;

/// An initiation that has been answered. It may be a replay, so the link stays pending until the
/// caller uses it.
struct Pending {
    initiation: Message,
    answer: Message,
    link: Link,
}

struct Established {
    link: Link,
    /// The caller's latest UDP route and latest TCP route.
    routes: [Option<Route>; 2],
}

pub(super) struct Callee {
    key: Key,
    max_links: usize,
    pending: VecDeque<Pending>,
    established: HashMap<LinkId, Established>,
    by_route: HashMap<Route, LinkId>,
    /// Limits handshake responses, since each costs two elliptic-curve multiplications.
    answers: TokenBucket,
    refusals: TokenBucket,
    /// Routes whose refusal has been logged, so that it is logged only once.
    refused: VecDeque<Route>,
}

impl Callee {
    pub fn new(key: Key, max_links: usize) -> Self {
        Self {
            key,
            max_links,
            pending: VecDeque::new(),
            established: HashMap::new(),
            by_route: HashMap::new(),
            answers: TokenBucket::new(20, 500),
            refusals: TokenBucket::new(20, 200),
            refused: VecDeque::new(),
        }
    }

    fn handle_initiation(
        &mut self,
        now: Time,
        route: Route,
        initiation: &Message,
        outbox: &mut Outbox,
    ) {
        let mut answer = self
            .pending
            .iter()
            .find(|pending| pending.initiation == *initiation)
            .map(|pending| pending.answer);
        if answer.is_none() {
            let Some(genuine) = Responder::check(&self.key, initiation) else {
                self.report(route, "the key is wrong", outbox);
                return self.refuse(now, route, Refusal::WrongKey, outbox);
            };
            if let Some((message, link)) =
                self.answers.take(now).then(|| genuine.answer(now)).flatten()
            {
                self.pending.truncate(MAX_PENDING - 1);
                self.pending.push_front(Pending { initiation: *initiation, answer: message, link });
                answer = Some(message);
            }
        }
        answer
            .iter()
            .for_each(|answer| outbox.send(route, |out| SecurePacket::Response(answer).write(out)));
    }

    /// Returns whether the packet is authentic, or `None` if its link is unknown. Only sealed
    /// packets carry a link ID, so only they can establish a link or move it to a new address.
    fn handle_sealed(
        &mut self,
        now: Time,
        route: Route,
        id: LinkId,
        datagram: &[u8],
        plain: &mut Vec<u8>,
    ) -> Option<bool> {
        if let Some(established) = self.established.get_mut(&id) {
            if !established.link.open(now, datagram, plain) {
                return Some(false);
            }
        } else {
            let index = self.pending.iter().position(|pending| pending.link.id == id)?;
            if !self.pending[index].link.open(now, datagram, plain) {
                return Some(false);
            }
            self.evict_links(now);
            self.established.insert(
                id,
                Established { link: self.pending.remove(index)?.link, routes: [None; 2] },
            );
        }
        self.bind(route, id);
        Some(true)
    }

    fn bind(&mut self, route: Route, id: LinkId) {
        let Some(established) = self.established.get_mut(&id) else { return };
        let before = established.routes[usize::from(route.port == Port::Stream)].replace(route);
        before.iter().for_each(|before| _ = self.by_route.remove(before));
        if let Some(replaced) = self.by_route.remove(&route) {
            self.forget(replaced);
        }
        self.by_route.insert(route, id);
    }

    fn evict_links(&mut self, now: Time) {
        while let Some(Established { link, .. }) =
            self.established.values().min_by_key(|established| established.link.heard)
            && (self.established.len() >= self.max_links || link.heard < Some(now - LINK_TIMEOUT))
        {
            self.forget(link.id);
        }
    }

    fn forget(&mut self, id: LinkId) {
        let routes = self
            .established
            .remove(&id)
            .into_iter()
            .flat_map(|established| established.routes)
            .flatten();
        routes.for_each(|route| _ = self.by_route.remove(&route));
    }

    fn link_at(&mut self, route: Route) -> Option<&mut Link> {
        Some(&mut self.established.get_mut(self.by_route.get(&route)?)?.link)
    }

    /// Refuses a packet that belongs to no link. The refusal tells a caller without a key that it
    /// needs one, and a caller with a key to repeat the handshake.
    fn handle_unknown_sender(
        &mut self,
        now: Time,
        route: Route,
        datagram: &[u8],
        outbox: &mut Outbox,
    ) {
        let rtp = Packet::parse(datagram).ok().filter(|packet| packet.plain);
        // SRTP headers look like RTP, so a plain call is recognised by its first sequence number
        // and timestamp, which are 0.
        if is_control(datagram)
            || rtp.is_some_and(|packet| {
                packet.header.sequence.0 == 0 && packet.header.timestamp.0 == 0
            })
        {
            self.report(route, "they have no key", outbox);
        }
        if is_control(datagram) || rtp.is_some() {
            self.refuse(now, route, Refusal::KeyNeeded, outbox);
        }
    }

    fn refuse(&mut self, now: Time, route: Route, refusal: Refusal, outbox: &mut Outbox) {
        if self.refusals.take(now) {
            outbox.send(route, |out| SecurePacket::Refusal(refusal).write(out));
        }
    }

    fn report(&mut self, route: Route, reason: &str, outbox: &mut Outbox) {
        if !self.refused.contains(&route) {
            self.refused.truncate(MAX_LOGGED_REFUSALS - 1);
            self.refused.push_front(route);
            outbox.events.push_back(Event::Notice(Notice::Refused {
                name: "A caller".into(),
                route,
                reason: reason.into(),
            }));
        }
    }
}

impl Side for Callee {
    fn receive(
        &mut self,
        now: Time,
        route: Route,
        datagram: &[u8],
        plain: &mut Vec<u8>,
        outbox: &mut Outbox,
    ) -> bool {
        match SecurePacket::parse(datagram) {
            Some(SecurePacket::Initiation(initiation)) => initiation
                .try_into()
                .into_iter()
                .for_each(|initiation| self.handle_initiation(now, route, initiation, outbox)),
            Some(SecurePacket::Sealed { link, .. }) => {
                match self.handle_sealed(now, route, link, datagram, plain) {
                    Some(true) if plain.is_empty() => {
                        self.send(route, &[], outbox);
                        return true;
                    }
                    Some(is_genuine) => return is_genuine,
                    None => self.refuse(now, route, Refusal::KeyNeeded, outbox),
                }
            }
            Some(SecurePacket::Response(_) | SecurePacket::Refusal(_)) => {}
            None => {
                if let Some(link) = self.link_at(route) {
                    if link.open(now, datagram, plain) {
                        return true;
                    } else if !link.is_out_of_step(now, datagram) {
                        return false;
                    }
                }
                self.handle_unknown_sender(now, route, datagram, outbox);
            }
        }
        false
    }

    fn send(&mut self, route: Route, plain: &[u8], outbox: &mut Outbox) {
        self.link_at(route).into_iter().for_each(|link| link.send(route, plain, outbox));
    }
}
