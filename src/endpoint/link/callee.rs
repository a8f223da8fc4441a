//! The callee's side of a private call. It keeps a link for each caller that has proved it knows
//! the shared key.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use super::handshake::{Message, Responder};
use super::session_keys::SessionKeys;
use crate::base::route::{KeyId, Port, Route};
use crate::base::time::Time;
use crate::base::token_bucket::TokenBucket;
use crate::endpoint::key::Key;
use crate::endpoint::room::is_control;
use crate::endpoint::{Notice, Outbox};
use crate::wire::rtp::Packet;
use crate::wire::secure::{HANDSHAKE_SIZE, LinkId, Refusal, SecurePacket};

const MAX_PENDING: usize = 256;
const LINK_TIMEOUT: Duration = Duration::from_secs(60);
/// A link that was heard this recently is in use. A caller whose keys work is never silent for so
/// long while it initiates.
const IN_USE: Duration = Duration::from_millis(300);
/// For this long after a handshake, a caller who uses its keys gets no others. On a slow path, a
/// released caller initiates again before the first answer can reach it, and would do so for ever.
const MIN_LINK_AGE: Duration = Duration::from_secs(10);
/// An address that has used its keys this recently is sent no refusal. What drew it may be forged,
/// and a released caller would drop its keys.
const NO_REFUSAL_FOR: Duration = Duration::from_secs(2);
const MAX_LOGGED_REFUSALS: usize = 16;

/// An initiation that has been answered. It may be a replay, so the link stays pending until the
/// caller uses it.
struct Pending {
    initiation: Message,
    answer: Message,
    keys: SessionKeys,
}

struct Established {
    keys: SessionKeys,
    since: Time,
    /// The caller's latest UDP route and latest TCP route, each with the counter of the newest
    /// sealed packet on it.
    routes: [Option<(Route, u64)>; 2],
}

/// The links that a route has used.
#[derive(Clone, Copy)]
struct Binding {
    /// The one for sending.
    current: LinkId,
    /// A caller sends under its old keys until it knows that we have the new ones.
    previous: Option<LinkId>,
}

/// What a datagram has turned out to be.
pub(super) enum Opened {
    /// It is not encrypted, and need not be.
    Plain,
    /// It is authentic and no replay, under the shared key or that of this invitation.
    Decrypted(Option<KeyId>),
    Nothing,
}

pub(super) struct Callee {
    /// Without it, only those with an invitation encrypt.
    key: Option<Key>,
    max_links: usize,
    pending: VecDeque<Pending>,
    established: HashMap<LinkId, Established>,
    by_route: HashMap<Route, Binding>,
    /// Limits handshake responses, since each costs two elliptic-curve multiplications.
    answers: TokenBucket,
    refusals: TokenBucket,
    /// Routes whose refusal has been logged, so that it is logged only once.
    refused: VecDeque<Route>,
}

impl Callee {
    pub fn new(key: Option<Key>, max_links: usize) -> Self {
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
        initiation: &[u8],
        invitation: Option<&Key>,
        outbox: &mut Outbox,
    ) {
        let Ok(initiation) = <&Message>::try_from(initiation) else { return };
        if self.in_use_at(now, route, IN_USE).is_some_and(|used| now - used.since < MIN_LINK_AGE) {
            return;
        }
        let mut answer = self
            .pending
            .iter()
            .find(|pending| pending.initiation == *initiation)
            .map(|pending| pending.answer);
        if answer.is_none() {
            let key = invitation.or(self.key.as_ref());
            let Some(genuine) = key.and_then(|key| Responder::check(key, initiation)) else {
                self.report(route, "the key is wrong", outbox);
                return self.refuse(now, route, Refusal::WrongKey, outbox);
            };
            if let Some((message, mut keys)) =
                self.answers.take(now).then(|| genuine.answer()).flatten()
            {
                keys.invitation = invitation.map(Key::id);
                self.pending.truncate(MAX_PENDING - 1);
                self.pending.push_front(Pending { initiation: *initiation, answer: message, keys });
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
        (id, counter): (LinkId, u64),
        datagram: &[u8],
        plain: &mut Vec<u8>,
    ) -> Option<bool> {
        if let Some(established) = self.established.get_mut(&id) {
            if !established.keys.open(now, datagram, plain) {
                return Some(false);
            }
        } else {
            let index = self.pending.iter().position(|pending| pending.keys.id == id)?;
            if !self.pending[index].keys.open(now, datagram, plain) {
                return Some(false);
            }
            self.evict_links(now);
            self.established.insert(
                id,
                Established {
                    keys: self.pending.remove(index)?.keys,
                    since: now,
                    routes: [None; 2],
                },
            );
        }
        self.bind(route, id, counter);
        Some(true)
    }

    /// The source address is not authenticated. So a packet that was held back moves nothing, and
    /// a link that loses its route to another is kept, for its caller's next keepalive to bind.
    fn bind(&mut self, route: Route, id: LinkId, counter: u64) {
        let Some(established) = self.established.get_mut(&id) else { return };
        let latest = &mut established.routes[usize::from(route.port == Port::Stream)];
        if latest.is_some_and(|(_, newest)| counter < newest) {
            return;
        }
        if let Some((before, _)) = latest.replace((route, counter))
            && before != route
        {
            self.unbind(before, id);
        }
        let binding = self.by_route.entry(route).or_insert(Binding { current: id, previous: None });
        if binding.current != id {
            *binding = Binding { current: id, previous: Some(binding.current) };
        }
    }

    fn unbind(&mut self, route: Route, id: LinkId) {
        let Some(Binding { current, previous }) = self.by_route.remove(&route) else { return };
        let mut others = previous.into_iter().chain([current]).rev().filter(|&other| other != id);
        if let Some(current) = others.next() {
            self.by_route.insert(route, Binding { current, previous: others.next() });
        }
    }

    fn evict_links(&mut self, now: Time) {
        while let Some(Established { keys, .. }) =
            self.established.values().min_by_key(|established| established.keys.heard)
            && (self.established.len() >= self.max_links || keys.heard < Some(now - LINK_TIMEOUT))
        {
            self.forget(keys.id);
        }
    }

    fn forget(&mut self, id: LinkId) {
        let routes = self
            .established
            .remove(&id)
            .into_iter()
            .flat_map(|established| established.routes)
            .flatten();
        routes.for_each(|(route, _)| self.unbind(route, id));
    }

    /// The route's current link, if that was heard `within` this time.
    fn in_use_at(&self, now: Time, route: Route, within: Duration) -> Option<&Established> {
        let established = self.established.get(&self.by_route.get(&route)?.current)?;
        established.keys.heard.is_some_and(|heard| now - heard < within).then_some(established)
    }

    fn open_media(
        &mut self,
        now: Time,
        route: Route,
        datagram: &[u8],
        plain: &mut Vec<u8>,
    ) -> Option<Opened> {
        let &Binding { current, previous } = self.by_route.get(&route)?;
        [current].into_iter().chain(previous).find_map(|id| {
            let keys = &mut self.established.get_mut(&id)?.keys;
            keys.open(now, datagram, plain).then_some(Opened::Decrypted(keys.invitation))
        })
    }

    /// Refuses a packet that belongs to no link. The refusal tells a caller without a key that it
    /// needs one, and a caller with a key that its address is unknown.
    fn handle_unknown_sender(
        &mut self,
        now: Time,
        route: Route,
        datagram: &[u8],
        outbox: &mut Outbox,
    ) {
        if self.in_use_at(now, route, NO_REFUSAL_FOR).is_some() {
            return;
        }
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
        if self.in_use_at(now, route, NO_REFUSAL_FOR).is_none() && self.refusals.take(now) {
            outbox.send(route, |out| SecurePacket::Refusal(refusal).write(out));
        }
    }

    fn report(&mut self, route: Route, reason: &str, outbox: &mut Outbox) {
        if !self.refused.contains(&route) {
            self.refused.truncate(MAX_LOGGED_REFUSALS - 1);
            self.refused.push_front(route);
            outbox.notify(Notice::Refused {
                name: "A caller".into(),
                route,
                reason: reason.into(),
            });
        }
    }

    pub fn forget_used_keys(&mut self) {
        let used = self.established.values().filter(|known| known.keys.has_sent_media);
        Vec::from_iter(used.map(|known| known.keys.id)).into_iter().for_each(|id| self.forget(id));
    }

    /// Decrypts into `plain`. `invited` is the key that an invited caller's initiation names, if
    /// there is such a key.
    pub fn receive(
        &mut self,
        now: Time,
        route: Route,
        datagram: &[u8],
        invited: Option<&Key>,
        plain: &mut Vec<u8>,
        outbox: &mut Outbox,
    ) -> Opened {
        match SecurePacket::parse(datagram) {
            Some(SecurePacket::Initiation(_)) if self.key.is_none() => return Opened::Plain,
            Some(SecurePacket::Initiation(message)) => {
                self.handle_initiation(now, route, message, None, outbox)
            }
            Some(SecurePacket::InvitedInitiation { message, .. }) if invited.is_some() => {
                self.handle_initiation(now, route, message, invited, outbox)
            }
            Some(SecurePacket::InvitedInitiation { message, .. })
                if message.len() == HANDSHAKE_SIZE =>
            {
                self.report(route, Refusal::UnknownInvitation.text(), outbox);
                self.refuse(now, route, Refusal::UnknownInvitation, outbox);
            }
            Some(SecurePacket::Sealed { link, counter, .. }) => {
                match self.handle_sealed(now, route, (link, counter), datagram, plain) {
                    Some(true) => {
                        let invitation =
                            self.established.get(&link).and_then(|it| it.keys.invitation);
                        if plain.is_empty() {
                            self.send(route.under(invitation), &[], outbox);
                        }
                        return Opened::Decrypted(invitation);
                    }
                    Some(false) => {}
                    None => self.refuse(now, route, Refusal::KeyNeeded, outbox),
                }
            }
            Some(_) => {}
            None if let Some(opened) = self.open_media(now, route, datagram, plain) => {
                return opened;
            }
            None if self.key.is_none() => return Opened::Plain,
            None => self.handle_unknown_sender(now, route, datagram, outbox),
        }
        Opened::Nothing
    }

    /// Whether what goes along an endpoint's route is encrypted.
    pub fn encrypts(&self, route: Route) -> bool {
        self.key.is_some() || matches!(route.port, Port::Invited { .. })
    }

    /// The invitation under whose key the caller at `route` has last been heard.
    pub fn invitation_at(&self, route: Route) -> Option<KeyId> {
        self.established.get(&self.by_route.get(&route)?.current)?.keys.invitation
    }

    /// Sends nothing if the address has gone to somebody with another key.
    pub fn send(&mut self, route: Route, plain: &[u8], outbox: &mut Outbox) {
        let (route, invitation) = route.on_the_wire();
        let established =
            self.by_route.get(&route).and_then(|of| self.established.get_mut(&of.current));
        if let Some(Established { keys, .. }) =
            established.filter(|it| it.keys.invitation == invitation)
        {
            keys.send(route, plain, outbox);
        }
    }
}
