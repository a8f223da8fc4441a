//! What a client makes of the server's control messages and media.

use super::{FromRoom, GIVE_UP_AFTER, Membership, Muting, RoomClient, State};
use crate::base::route::{Port, Route};
use crate::base::time::Time;
use crate::endpoint::room::protocol::{Changes, Message, REMOVED, Welcome, from_status};
use crate::endpoint::room::roster::Names;
use crate::endpoint::room::topic::sender_of;
use crate::endpoint::{Ending, MemberRole, Notice, Presence};
use crate::wire::payload::opus;
use crate::wire::rtp::{Packet, Ssrc};
use crate::wire::{red, rtx};

impl RoomClient {
    pub(super) fn handle_message(&mut self, now: Time, route: Route, message: Message) -> FromRoom {
        // It answers no hello.
        if let Message::Missing { ranges, complete } = message {
            return FromRoom::Missing { ranges, complete };
        }
        self.retry.note_answer(now);
        self.server = route;
        match &mut self.state {
            State::Calling { .. } => {
                let give_up = now + GIVE_UP_AFTER + self.retry.round_trip();
                self.state = State::Joining { give_up };
            }
            State::Member(membership) => membership.answered = now,
            State::Joining { .. } | State::Over(_) => {}
        }
        match message {
            Message::Challenge { cookie } if cookie != self.hello.cookie && cookie.len() <= 64 => {
                self.hello.cookie = cookie;
                self.challenged = Some(now);
                self.send_hello(now);
            }
            Message::Welcome(welcome) => {
                let admission =
                    |client: &Self| client.membership().map(|it| (it.ssrc, it.mix_ssrc));
                let before = admission(self);
                self.handle_welcome(now, welcome);
                if let Some((ssrc, _)) = admission(self).filter(|&new| before != Some(new)) {
                    return FromRoom::Admission(ssrc);
                }
            }
            Message::Admissible(admissible) if self.hello.knock => {
                self.end(Ending::HungUp);
                return FromRoom::Admissible(admissible);
            }
            Message::Refused { reason, detail, text } => {
                self.handle_refusal(text, reason == REMOVED);
                return FromRoom::Refusal(detail.unwrap_or(reason));
            }
            Message::Roster(page) => self.handle_roster(now, page),
            Message::Status { members } => {
                self.all_stats = members.into_iter().map(from_status).collect();
            }
            Message::Closed => {
                self.is_recording = false;
                self.lose_server();
            }
            Message::Outcome { id, error } => {
                if self.commands.handle_outcome(id) {
                    error.iter().for_each(|why| self.notify(Notice::NotDone(why.clone())));
                    return FromRoom::Outcome(error.map_or(Ok(()), Err));
                }
            }
            Message::Challenge { .. }
            | Message::Admissible(_)
            | Message::Unchanged
            | Message::Hello(_)
            | Message::Leave { .. }
            | Message::Command { .. }
            | Message::Missing { .. } => {}
        }
        FromRoom::Other
    }

    fn handle_welcome(&mut self, now: Time, welcome: Welcome) {
        // A server from before named rooms ignores the name, and would put us with strangers.
        if let (Some(room), None) = (&self.hello.room, &welcome.room) {
            let text = format!("there is no room named {room}; this server has no named rooms");
            self.leave();
            return self.handle_refusal(text, false);
        }
        self.room = welcome.room;
        let Welcome {
            ssrc,
            mix_ssrc,
            group,
            cookie,
            silenced,
            deafened,
            role,
            recording,
            locked,
            frame_ms,
            ..
        } = welcome;
        let ssrc = Ssrc(ssrc);
        let mix_ssrc = Ssrc(mix_ssrc);
        self.hello.cookie = cookie.chars().take(64).collect();
        match &mut self.state {
            State::Member(known) if (known.ssrc, known.mix_ssrc) == (ssrc, mix_ssrc) => {
                if known.group.map(|(known, _)| known) != group {
                    known.group = group.map(|group| (group, now));
                }
                if std::mem::take(&mut known.is_server_lost) {
                    self.notify(Notice::ServerBack);
                }
            }
            before => {
                let again = matches!(before, State::Member(_));
                *before = State::Member(Membership {
                    ssrc,
                    mix_ssrc,
                    names: Names::default(),
                    group: group.map(|group| (group, now)),
                    answered: now,
                    heard_mix: now,
                    is_mix_paused: false,
                    is_server_lost: false,
                });
                self.topics.restart(now, ssrc);
                self.notify(Notice::Welcomed { route: self.server, ssrc, again });
            }
        }
        if let Some(challenged) = self.challenged.take() {
            self.retry.set_round_trip(now - challenged);
            self.topics.set_round_trip(now - challenged);
        }
        self.is_locked = locked;
        self.frame = frame_ms.unwrap_or_default();
        let before = std::mem::replace(&mut self.role, role);
        let was_listener = before == Some(MemberRole::Listener);
        if let Some(role) = role.filter(|&role| Some(role) != before)
            && (was_listener || role != MemberRole::Guest)
        {
            self.notify(Notice::GivenRole(role));
            if was_listener {
                self.set_presence(now, Presence::HAND_RAISED, false);
            }
        }
        if std::mem::replace(&mut self.is_recording, recording) != recording {
            self.notify(Notice::Recording(recording));
        }
        // A listener has been told that nobody hears them.
        let silenced = silenced && role != Some(MemberRole::Listener);
        if std::mem::replace(&mut self.muting, Muting { silenced, deafened }) != self.muting {
            self.notify(Notice::Muted { silenced, deafened });
        }
    }

    fn handle_refusal(&mut self, why: String, is_removal: bool) {
        self.end(Ending::Refused { by: self.server.remote, why, is_removal });
    }

    fn handle_roster(&mut self, now: Time, page: Changes) {
        let State::Member(membership) = &mut self.state else { return };
        let more = page.more;
        let is_ours = membership.ssrc.0 == page.ssrc;
        let Some(raised) = is_ours.then(|| membership.names.apply(page)).flatten() else { return };
        let has_other_members = !more && std::mem::take(&mut membership.names.has_other_members);
        raised.into_iter().for_each(|name| self.notify(Notice::HandRaised(name)));
        if more {
            self.send_hello(now);
        }
        if !has_other_members {
            return;
        }
        // An older server knows volumes only by SSRC, which a rejoin changes.
        if self.role.is_none() && !self.faders.is_empty() {
            self.send_hello(now);
        }
        let names = self.members().map(|member| member.name.clone()).collect();
        self.notify(Notice::Present(names));
    }

    pub(super) fn demultiplex(
        &mut self,
        now: Time,
        route: Route,
        datagram: &[u8],
    ) -> Option<FromRoom> {
        let State::Member(membership) = &mut self.state else { return None };
        let sender = sender_of(datagram)?;
        let mix = Packet::parse(datagram).ok().filter(|_| sender == membership.mix_ssrc);
        match (route.port, mix, &mut membership.group) {
            (Port::Group, Some(packet), Some((_, heard))) => {
                *heard = now;
                // This packet contains our own voice. The server sends us a mix-minus copy by
                // unicast, so skip this one.
                if packet.sources().any(|source| source == membership.ssrc) {
                    return Some(FromRoom::Other);
                }
            }
            _ if route != self.server => return None,
            _ => {}
        }
        if let Some(packet) = mix {
            let blocks = red::Blocks::parse(packet)
                .filter(|_| packet.header.payload_type == red::PAYLOAD_TYPE);
            let payload = blocks.map_or(packet.payload, |blocks| blocks.primary.payload);
            membership.is_mix_paused = self.hello.pauses && payload == opus::EMPTY_20_MS;
            membership.heard_mix = now;
            self.retry.note_heard(now);
        }
        if sender == membership.mix_ssrc || rtx::paired_ssrc(sender) == membership.mix_ssrc {
            return Some(FromRoom::Audio);
        }
        let topic = self.topic_of(datagram)?;
        self.topics.handle_datagram(now, topic, datagram).then_some(FromRoom::Other)
    }
}
