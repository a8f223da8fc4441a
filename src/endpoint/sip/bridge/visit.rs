//! One phone's way into a room: the knock, the answer, the PIN, and its stay.

use std::net::SocketAddr;
use std::time::Duration;

use super::Shared;
use super::leg::{FromPhone, Leg};
use super::member::{Caller, Member, Reply};
use super::pin::PinEntry;
use crate::base::time::Time;
use crate::base::token_bucket::TokenBucket;
use crate::endpoint::sip::agent::{CallEvent, CallId, Cause, PROBE_AFTER};
use crate::endpoint::sip::negotiation::is_same;
use crate::endpoint::{Notice, PhoneNotice};
use crate::session::Identity;
use crate::wire::payload::{Content, Mapping};
use crate::wire::rtp::{Packet, Ssrc};
use crate::wire::sip::Status;

/// A phone that changes its codec must leave the room and come again, so it may not do so often.
const MIN_TIME_IN_CODEC: Duration = Duration::from_secs(2);
/// A name that a terminal or a browser has taken gets another number, this many times.
const MAX_RENAMES: u8 = 8;

enum Stage {
    /// The room is asked before the call is answered, so that a refusal has its status code. Has
    /// the other rooms that the caller may have meant.
    Knocking(Box<Member>, Vec<Option<String>>),
    /// The call is not up yet.
    Connecting {
        needs_pin: bool,
    },
    /// Has the knock that checks the PIN, while one is on its way.
    AskingPin(Box<PinEntry>, Option<Box<Member>>),
    InRoom(Box<Member>, Time),
}

pub(super) struct Visit {
    id: CallId,
    pub caller: Caller,
    /// The name before any number was added to it.
    own_name: String,
    renames: u8,
    /// Ours for RTP.
    pub port: u16,
    stage: Stage,
    leg: Option<Leg>,
    probed: Time,
    keys: TokenBucket,
}

impl Visit {
    /// `rooms` are the rooms that the caller may mean, the likeliest last.
    pub fn offered(
        shared: &mut Shared,
        now: Time,
        id: CallId,
        port: u16,
        mut caller: Caller,
        mut rooms: Vec<Option<String>>,
    ) -> Self {
        caller.room = rooms.pop().flatten();
        let stage = Stage::Knocking(knock(shared, now, &caller), rooms);
        Self { stage, ..Self::dialled(now, id, port, caller) }
    }

    pub fn dialled(now: Time, id: CallId, port: u16, caller: Caller) -> Self {
        Self {
            id,
            own_name: caller.name.clone(),
            caller,
            renames: 0,
            port,
            stage: Stage::Connecting { needs_pin: false },
            leg: None,
            probed: now,
            keys: TokenBucket::new(20, 10),
        }
    }

    pub fn is_in_room(&self) -> bool {
        matches!(self.stage, Stage::InRoom(..))
    }

    pub fn is_asked_for_pin(&self) -> bool {
        matches!(self.stage, Stage::AskingPin(..))
    }

    pub fn handle_event(&mut self, shared: &mut Shared, now: Time, event: CallEvent) {
        match (event, &mut self.stage) {
            (CallEvent::MediaChanged, _) => self.follow_media(shared, now),
            (CallEvent::Answered, Stage::Connecting { needs_pin: true }) => {
                self.stage = Stage::AskingPin(PinEntry::new(now).into(), None)
            }
            (CallEvent::Answered, Stage::Connecting { .. }) => self.join(shared, now),
            (CallEvent::Key(key), _) => self.press(shared, now, key),
            (CallEvent::Ended(cause), _) => {
                self.leave(shared);
                if let Cause::Busy(why) | Cause::NoAnswer(why) | Cause::Failed(why) = cause
                    && self.caller.ids.is_vouched_for
                {
                    self.notify(shared, PhoneNotice::Failed(why));
                }
            }
            _ => {}
        }
    }

    fn notify(&self, shared: &mut Shared, notice: PhoneNotice) {
        shared.notices.push_back(Notice::Phone(notice).in_room(self.caller.room.as_deref()));
    }

    fn follow_media(&mut self, shared: &mut Shared, now: Time) {
        let Some(media) = shared.agent.media(self.id).cloned() else { return };
        let format = Mapping::Audio(media.format());
        match &mut self.leg {
            Some(leg) => leg.update(media),
            None => {
                let identity =
                    Identity { ssrc: Ssrc(shared.random.u32(..)), ..shared.identity.clone() };
                self.leg = Some(Leg::new(now, media, self.port, identity, shared.random.u64(..)));
            }
        }
        if matches!(&self.stage, Stage::InRoom(member, _) if !is_same(Mapping::Audio(member.format), format))
        {
            self.join(shared, now);
        }
    }

    /// A PIN's digits are told to nobody.
    fn press(&mut self, shared: &mut Shared, now: Time, key: char) {
        match &mut self.stage {
            Stage::AskingPin(entry, _) => entry.press(now, key),
            Stage::InRoom(..) if self.keys.take(now) => {
                self.notify(shared, PhoneNotice::Key { name: self.caller.name.clone(), key })
            }
            _ => {}
        }
    }

    /// Enters the room, or enters it again under another codec or name.
    fn join(&mut self, shared: &mut Shared, now: Time) {
        let Some(format) = self.leg.as_ref().map(|leg| leg.path.media.format()) else { return };
        self.caller.ids.is_vouched_for |= self.is_in_room();
        self.leave(shared);
        self.caller.name = shared.names.claim(&self.own_name, self.renames.into());
        let mut member = Member::joining(now, &self.caller, format, shared.token());
        member.handle_timeout(now, &mut shared.to_room);
        self.stage = Stage::InRoom(member.into(), now);
    }

    fn leave(&mut self, shared: &mut Shared) {
        if let Stage::InRoom(mut member, _) =
            std::mem::replace(&mut self.stage, Stage::Connecting { needs_pin: false })
        {
            member.leave(&mut shared.to_room);
            shared.names.release(&self.caller.name);
        }
    }

    /// When its PIN was complete, if that waits to be checked.
    pub fn waits_since(&self) -> Option<Time> {
        if let Stage::AskingPin(entry, None) = &self.stage { entry.entered } else { None }
    }

    pub fn is_being_checked(&self) -> bool {
        matches!(self.stage, Stage::AskingPin(_, Some(_)))
    }

    pub fn check_pin(&mut self, shared: &mut Shared, now: Time) {
        if let Stage::AskingPin(entry, check) = &mut self.stage {
            self.caller.pin = Some(entry.pin().into());
            *check = Some(knock(shared, now, &self.caller));
        }
    }

    pub fn handle_room(&mut self, shared: &mut Shared, now: Time, datagram: &[u8]) {
        let (Stage::Knocking(member, _)
        | Stage::AskingPin(_, Some(member))
        | Stage::InRoom(member, _)) = &mut self.stage
        else {
            return;
        };
        let reply = member.handle_room(now, datagram);
        if let (Some(Reply::Sound(payload)), Some(leg)) = (&reply, &mut self.leg) {
            return leg.send(now, payload, &mut shared.to_phones);
        }
        member.flush(&mut shared.to_room);
        match (reply, &mut self.stage) {
            (Some(Reply::Admissible(room)), Stage::Knocking(..)) => {
                self.caller.room = room;
                self.answer(shared, now, false);
            }
            (Some(Reply::Admissible(_)), _) => self.join(shared, now),
            (Some(Reply::Refused(cause, _)), Stage::Knocking(_, others)) => {
                match (cause.as_str(), others.pop()) {
                    ("missing", _) => self.answer(shared, now, true),
                    ("room", Some(other)) => {
                        self.caller.room = other;
                        self.stage = Stage::Knocking(
                            knock(shared, now, &self.caller),
                            std::mem::take(others),
                        );
                    }
                    ("room", None) => shared.agent.refuse(now, self.id, Status::NOT_FOUND),
                    ("full", _) => shared.agent.refuse(now, self.id, Status::BUSY),
                    ("busy", _) => shared.agent.refuse(now, self.id, Status::UNAVAILABLE),
                    _ => shared.agent.refuse(now, self.id, Status::FORBIDDEN),
                }
            }
            (Some(Reply::Refused(cause, _)), Stage::AskingPin(entry, check))
                if matches!(cause.as_str(), "missing" | "other_room" | "expired") =>
            {
                shared.guesses.take(now);
                entry.reject(now);
                *check = None;
                self.notify(shared, PhoneNotice::WrongPin(self.own_name.clone()));
            }
            (Some(Reply::Refused(cause, _)), _)
                if cause == "taken" && self.renames < MAX_RENAMES =>
            {
                self.renames += 1;
                self.join(shared, now);
            }
            (Some(Reply::Refused(_, why)), _) => {
                shared.agent.hang_up(now, self.id, Cause::Failed(why))
            }
            _ => {}
        }
    }

    fn answer(&mut self, shared: &mut Shared, now: Time, needs_pin: bool) {
        self.stage = Stage::Connecting { needs_pin };
        shared.agent.answer(now, self.id, self.port);
    }

    pub fn handle_phone(
        &mut self,
        shared: &mut Shared,
        now: Time,
        from: SocketAddr,
        datagram: &[u8],
    ) {
        if matches!(self.stage, Stage::Connecting { .. }) && Packet::parse(datagram).is_ok() {
            shared.agent.handle_early_sound(from.ip(), Some(self.id));
        }
        let Some(leg) = &mut self.leg else { return };
        let mut other_codec = None;
        let key = match (leg.receive(now, from, datagram), &mut self.stage) {
            (
                Some(FromPhone::Rtp(_, Content::Audio(format, _), _)),
                Stage::InRoom(member, since),
            ) if !is_same(Mapping::Audio(format), Mapping::Audio(member.format)) => {
                other_codec = Some(format).filter(|_| now - *since >= MIN_TIME_IN_CODEC);
                None
            }
            (Some(FromPhone::Rtp(packet, content, key)), Stage::InRoom(member, _)) => {
                let is_measured = member.format.encoding.is_pcm() || shared.measures_all;
                member.forward(
                    now,
                    &packet,
                    content,
                    is_measured.then_some(&mut shared.sound),
                    &mut shared.to_room,
                );
                key
            }
            (Some(FromPhone::Rtp(.., key)), _) => key,
            (Some(FromPhone::Report(block)), Stage::InRoom(member, _)) => {
                return member.forward_report(block, &mut shared.to_room);
            }
            _ => None,
        };
        if other_codec.is_some_and(|format| leg.prefer(format)) {
            self.join(shared, now);
        }
        key.into_iter().for_each(|key| self.press(shared, now, key));
    }

    /// Whether it is in the room with a codec that is costly to decode.
    pub fn is_compressed(&self) -> bool {
        matches!(&self.stage, Stage::InRoom(member, _) if !member.format.encoding.is_pcm())
    }

    pub fn handle_timeout(&mut self, shared: &mut Shared, now: Time) {
        if let Stage::Knocking(member, _)
        | Stage::AskingPin(_, Some(member))
        | Stage::InRoom(member, _) = &mut self.stage
        {
            member.handle_timeout(now, &mut shared.to_room);
            member
                .trouble()
                .into_iter()
                .for_each(|why| shared.agent.hang_up(now, self.id, Cause::Failed(why)));
        }
        let Some(leg) = self
            .leg
            .as_mut()
            .filter(|_| matches!(self.stage, Stage::AskingPin(..) | Stage::InRoom(..)))
        else {
            return;
        };
        if let Stage::AskingPin(entry, _) = &mut self.stage {
            entry.play(now, leg, &mut shared.to_phones);
            if entry.has_failed(now) {
                shared.agent.hang_up(now, self.id, Cause::HungUp);
            }
        }
        leg.handle_timeout(now, &mut shared.to_phones);
        if now - leg.path.heard.unwrap_or(Time::ZERO).max(self.probed) >= PROBE_AFTER {
            self.probed = now;
            shared.agent.probe(now, self.id);
        }
    }
}

fn knock(shared: &mut Shared, now: Time, caller: &Caller) -> Box<Member> {
    let mut member = Member::knocking(now, caller, shared.token());
    member.handle_timeout(now, &mut shared.to_room);
    member.into()
}
