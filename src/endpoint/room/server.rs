//! A room's membership.
//!
//! All state is soft. A guest repeats its hello every second, and the answer to each puts right
//! whatever was lost: that one exchange is joining, keeping alive, moving, and rejoining after a
//! restart.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Duration;

use super::admission::{Admission, Refusal};
use super::member::{Member, to_status};
use super::mixer::Mixer;
use super::protocol::{Hello, Message, Unreadable, VERSION, Welcome, is_control};
use super::relay::Relay;
use super::roster::Roster;
use super::topic::{TOPIC_BITS, sender_of};
use crate::base::time::Time;
use crate::endpoint::call::{Config, Event, Identity, Notice, Outbox, Port, Reception, Route};
use crate::endpoint::{Command, Participant};
use crate::media::playout::Audio;
use crate::wire::payload::{Format, PayloadMap};
use crate::wire::rtcp::{self, Compound, NtpTime, SenderInfo};
use crate::wire::rtp::{Packet, Ssrc};
use crate::wire::secure::{self, SecurePacket};

const TIME_OUT: Duration = Duration::from_secs(5);
const HOUSEKEEPING: Duration = Duration::from_millis(200);
const TOKEN_LENGTHS: std::ops::RangeInclusive<usize> = 16..=64;
const MAX_VOLUMES: usize = 32;
const MAX_IN_STATUS: usize = 20;
/// No answer to an unproven address is longer than this, or than what came from it.
const MIN_ANSWERED: usize = 96;

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub max_members: usize,
    pub port: u16,
    pub group: Option<(SocketAddr, Format)>,
    /// The key of cookies and SSRCs, which must not be guessed.
    pub secret: u128,
}

pub(super) struct Server {
    settings: Settings,
    identity: Identity,
    members: Vec<Member>,
    by_ssrc: HashMap<Ssrc, usize>,
    roster: Roster,
    mixer: Mixer,
    relay: Relay,
    admission: Admission,
    housekeeping: Time,
    /// When the roster's changes may next be sent to all.
    next_announcement: Time,
    admitted: u64,
    has_operator: bool,
    pub outbox: Outbox,
}

impl Server {
    pub fn new(settings: Settings, config: &Config) -> Self {
        let admission = Admission::new(settings.secret, settings.max_members);
        Self {
            mixer: Mixer::new(
                admission.keyed("mixer"),
                settings.group,
                config.playout.for_mixer(),
                config.statistics,
                config.sending.quality.for_mixer(),
            ),
            settings,
            identity: config.identity.clone(),
            members: Vec::new(),
            by_ssrc: HashMap::new(),
            roster: Roster::default(),
            relay: Relay::new(),
            admission,
            housekeeping: Time::ZERO,
            next_announcement: Time::ZERO,
            admitted: 0,
            has_operator: false,
            outbox: Outbox::default(),
        }
    }

    pub fn population(&self) -> usize {
        self.members.len()
    }

    /// The operator takes no place, and is listed only with a name.
    pub fn admit_operator(
        &mut self,
        now: Time,
        name: Option<&str>,
        route: Route,
        format: Format,
    ) -> Ssrc {
        let index = self.admit(now, name.unwrap_or_default(), "", route, format);
        self.has_operator = true;
        self.members[index].ssrc
    }

    /// Returns whether it was a member's, and so of some use.
    pub fn handle_datagram(&mut self, now: Time, route: Route, datagram: &[u8]) -> bool {
        if is_control(datagram) {
            self.handle_control(now, route, datagram)
        } else if let Some(sender) = sender_of(datagram).filter(|sender| sender.0 & TOPIC_BITS != 0)
        {
            self.relay.handle_datagram(now, route, sender, datagram, &mut self.outbox)
        } else if let Ok(packet) = Packet::parse(datagram) {
            self.member_at(packet.header.ssrc, route)
                .map(|index| self.handle_rtp(now, index, &packet))
                .is_some()
        } else if let Ok(compound) = Compound::parse(datagram) {
            let member = compound.sender().and_then(|ssrc| self.member_at(ssrc, route));
            member.map(|index| self.handle_rtcp(now, index, compound)).is_some()
        } else {
            if SecurePacket::is_initiation(datagram) {
                self.outbox.send(route, |out| {
                    SecurePacket::Refusal(secure::Refusal::KeyUnwanted).write(out)
                });
            }
            false
        }
    }

    pub fn handle_disconnect(&mut self, now: Time, route: Route) {
        while let Some(index) = self.members.iter().position(|member| member.route == route) {
            self.dismiss(now, index, Notice::Left);
        }
    }

    pub fn handle_command(&mut self, now: Time, command: Command) {
        let (Command::SetVolume(ssrc, _)
        | Command::Silence(ssrc, _)
        | Command::Deafen(ssrc, _)
        | Command::Remove(ssrc)) = command;
        let Some(&index) = self.by_ssrc.get(&ssrc) else { return };
        match command {
            Command::SetVolume(_, percent) => {
                for operator in
                    self.members.iter_mut().filter(|member| member.route.port == Port::Local)
                {
                    operator.volumes.retain(|(other, _)| *other != ssrc.0);
                    operator.volumes.push((ssrc.0, percent));
                }
            }
            Command::Silence(_, silenced) => {
                self.members[index].silenced = silenced;
                self.mixer.unseat(ssrc);
            }
            Command::Deafen(_, deafened) => self.members[index].deafened = deafened,
            Command::Remove(_) => {
                self.admission.bar(self.members[index].token.clone(), true);
                self.outbox.send(self.members[index].route, |out| Refusal::removed().write(out));
                self.dismiss(now, index, Notice::Removed);
            }
        }
    }

    /// The operator's chat.
    pub fn say(&mut self, now: Time, name: &str, text: &str) {
        if let Err(why) =
            self.relay.say(now, self.mixer.ssrc, name, text.as_bytes(), &mut self.outbox)
        {
            self.outbox
                .events
                .push_back(Event::Notice(Notice::NotPassedOn { why, text: text.into() }));
        }
    }

    pub fn handle_timeout(&mut self, now: Time) {
        while self.mixer.send_frame(now, &mut self.members, &mut self.outbox) {}
        self.relay.handle_timeout(now, &mut self.outbox);
        if now < self.housekeeping {
            return;
        }
        self.housekeeping = now + HOUSEKEEPING;
        while let Some(index) = self
            .members
            .iter()
            .position(|member| now - member.heard > TIME_OUT && member.route.port != Port::Local)
        {
            self.dismiss(now, index, Notice::TimedOut);
        }
        for member in self.members.iter().filter(|member| member.route.port != Port::Local) {
            if let Some(talker) = self.mixer.talker(member.ssrc) {
                talker.measure(now, member.ssrc, member.round_trip, &mut self.outbox);
            }
        }
        self.send_status();
        if now >= self.next_announcement {
            // In a crowd, changes go out less often, and at the latest with the answer to a hello.
            self.next_announcement = now + Duration::from_millis(2) * self.members.len() as u32;
            (0..self.members.len()).for_each(|index| self.send_roster(index));
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        Time::soonest(self.mixer.due(), self.relay.poll_timeout())
    }

    pub fn close(&mut self) {
        for member in self.members.iter().filter(|member| member.route.port != Port::Local) {
            self.outbox.send(member.route, |out| Message::Closed.write(out));
        }
    }

    pub fn participants(&self) -> Vec<Participant> {
        let mut guests: Vec<_> =
            self.members.iter().filter(|member| member.route.port != Port::Local).collect();
        guests.sort_by_key(|member| member.arrival);
        let describe = |member: &Member| {
            let Member { ssrc, silenced, deafened, .. } = *member;
            Participant {
                ssrc,
                name: member.name.clone(),
                stats: Some(self.mixer.stats(member)),
                silenced,
                deafened,
            }
        };
        guests.into_iter().map(describe).collect()
    }

    fn member_at(&self, ssrc: Ssrc, route: Route) -> Option<usize> {
        self.by_ssrc.get(&ssrc).copied().filter(|&index| self.members[index].route == route)
    }

    fn handle_rtp(&mut self, now: Time, index: usize, packet: &Packet<'_>) {
        let (population, member) = (self.members.len(), &mut self.members[index]);
        let (header, format) = (packet.header, member.format);
        member.heard = now;
        let reception = member.reception.get_or_insert_with(|| Reception::new(header.sequence));
        reception.count(header.sequence);
        match format
            .frames_in(packet.payload)
            .filter(|_| header.payload_type == format.payload_type)
        {
            Some(frames) => {
                reception.time(now, &header, format.clock_rate());
                member.level = packet.audio_level();
                if !member.silenced {
                    let audio = Audio { header, format, frames, payload: packet.payload };
                    self.mixer.hear(now, &audio, member.level, population, &mut self.outbox);
                }
            }
            None => {
                if let Some(talker) = self.mixer.talker(member.ssrc) {
                    let content = PayloadMap::default().content(packet, Some(format.payload_type));
                    talker.receiver.handle_non_audio(packet, content);
                }
            }
        }
    }

    /// Each report is answered with one, which saves a timer for every member.
    fn handle_rtcp(&mut self, now: Time, index: usize, compound: Compound<'_>) {
        let (member, ntp_time) = (&mut self.members[index], self.identity.ntp_time(now));
        let answered_lately = member.last_report.is_some_and(|(_, came)| now - came < HOUSEKEEPING);
        member.heard = now;
        for packet in compound.packets() {
            match packet {
                rtcp::Packet::Report(report) => {
                    member.last_report =
                        Some((report.sender.map_or(NtpTime(0), |sender| sender.ntp_time), now));
                    let block = report.blocks().find(|block| block.ssrc == self.mixer.ssrc);
                    member.round_trip =
                        block.and_then(|block| block.round_trip(ntp_time)).or(member.round_trip);
                }
                rtcp::Packet::Bye(_) => {
                    let token = member.token.clone();
                    self.admission.bar(token, false);
                    return self.dismiss(now, index, Notice::Left);
                }
                rtcp::Packet::Description(_) | rtcp::Packet::Other(_) => {}
            }
        }
        if !answered_lately {
            let (ssrc, timestamp) =
                (self.mixer.ssrc, self.mixer.timestamp_at(now, member.format.clock_rate()));
            let (info, block) = (
                SenderInfo { ntp_time, timestamp, packets: member.sent.0, octets: member.sent.1 },
                member.report(now),
            );
            self.outbox.send(member.route, |out| {
                rtcp::write_report(out, ssrc, Some(&info), block.as_slice());
                rtcp::write_description(out, ssrc, &self.identity.items);
            });
        }
    }

    fn handle_control(&mut self, now: Time, route: Route, datagram: &[u8]) -> bool {
        match Message::parse(datagram) {
            Ok(Message::Hello(hello)) if TOKEN_LENGTHS.contains(&hello.token.len()) => {
                self.handle_hello(now, route, hello)
            }
            Ok(Message::Leave { token }) if TOKEN_LENGTHS.contains(&token.len()) => {
                let Some(index) = self.members.iter().position(|member| member.token == token)
                else {
                    return false;
                };
                self.admission.bar(token, false);
                self.dismiss(now, index, Notice::Left);
                true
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
        // Over TCP too, so that a guest can try that way without being moved there.
        let (cookie, is_proved) = self.admission.cookie(now, route, &hello.cookie);
        if !is_proved {
            self.outbox.send(route, |out| Message::Challenge { cookie }.write(out));
            return false;
        }
        let claimed = hello.ssrc.and_then(|ssrc| self.by_ssrc.get(&Ssrc(ssrc))).copied();
        let known = claimed.filter(|&index| self.members[index].token == hello.token);
        let known =
            known.or_else(|| self.members.iter().position(|member| member.token == hello.token));
        if known.is_none() && self.is_name_in_doubt(now, &hello.name) {
            self.outbox.send(route, |out| Message::Challenge { cookie }.write(out));
            return false;
        }
        let Some(index) = known.or_else(|| self.consider(now, route, &hello)) else { return false };

        let member = &mut self.members[index];
        if std::mem::replace(&mut member.route, route) != route {
            self.outbox
                .events
                .push_back(Event::Notice(Notice::Moved { name: member.name.clone(), route }));
        }
        member.heard = now;
        member.acknowledged =
            if hello.ssrc == Some(member.ssrc.0) { hello.roster.min(member.told) } else { 0 };
        (member.takes_multicast, member.watches) =
            (hello.multicast && route.port == Port::Media, hello.watch);
        member.volumes = hello.volumes.into_iter().take(MAX_VOLUMES).collect();
        self.relay.update(member, self.mixer.wait_of(member.ssrc));
        let group =
            self.mixer.group.filter(|_| self.mixer.serves_by_group(member)).map(|(group, _)| group);
        let welcome = Welcome {
            ssrc: member.ssrc.0,
            mix_ssrc: self.mixer.ssrc.0,
            port: self.settings.port,
            group,
            cookie,
            silenced: member.silenced,
            deafened: member.deafened,
        };
        self.outbox.send(route, |out| Message::Welcome(welcome).write(out));
        self.send_roster(index);
        true
    }

    /// A newcomer who asks for a member's name may be that member after a crash. They wait until
    /// the member is heard from again, or has been silent for long enough to be dropped.
    fn is_name_in_doubt(&mut self, now: Time, name: &str) -> bool {
        let Some(&index) = self.admission.bearer_of(name).and_then(|ssrc| self.by_ssrc.get(&ssrc))
        else {
            return false;
        };
        let Member { heard, contested, route, .. } = &mut self.members[index];
        contested.take_if(|since| now - *since > TIME_OUT);
        if route.port == Port::Local || *heard > *contested.get_or_insert(now) {
            *contested = None;
            false
        } else if now - *heard > TIME_OUT / 2 {
            self.dismiss(now, index, Notice::TimedOut);
            false
        } else {
            true
        }
    }

    /// Admits a newcomer, or tells them why not.
    fn consider(&mut self, now: Time, route: Route, hello: &Hello) -> Option<usize> {
        let (guests, name) = (
            self.members.len() - usize::from(self.has_operator),
            hello.name.chars().take(64).collect(),
        );
        match self.admission.consider(now, hello, guests)? {
            Ok(format) => {
                // An address has one member, so that it gets one stream. The earlier one has restarted.
                self.handle_disconnect(now, route);
                let index = self.admit(now, &hello.name, &hello.token, route, format);
                let ssrc = self.members[index].ssrc;
                let seed = self.admission.keyed(("topics", self.admitted));
                self.relay.seat(now, &self.members[index], &hello.channels, &self.identity, seed);
                self.outbox.events.push_back(Event::Notice(Notice::Joined {
                    name,
                    route,
                    ssrc,
                    format,
                }));
                Some(index)
            }
            Err(refusal) => {
                self.outbox.events.push_back(Event::Notice(Notice::Refused {
                    name,
                    route,
                    reason: refusal.text.clone(),
                }));
                self.outbox.send(route, |out| refusal.write(out));
                None
            }
        }
    }

    fn admit(&mut self, now: Time, name: &str, token: &str, route: Route, format: Format) -> usize {
        let ssrc = loop {
            self.admitted += 1;
            let ssrc = Ssrc(self.admission.keyed(("ssrc", self.admitted)) as u32 & !TOPIC_BITS);
            if ssrc.0 != self.mixer.ssrc.0 & !TOPIC_BITS && !self.by_ssrc.contains_key(&ssrc) {
                break ssrc;
            }
        };
        let arrival = if name.is_empty() { 0 } else { self.roster.arrive(ssrc, name) };
        self.by_ssrc.insert(ssrc, self.members.len());
        let mut member =
            Member { arrival, ..Member::new(now, ssrc, name.into(), token.into(), route, format) };
        self.admission.note_arrival(&mut member);
        self.members.push(member);
        self.mixer.run(now, true);
        self.members.len() - 1
    }

    fn dismiss(&mut self, now: Time, index: usize, notice: fn(String) -> Notice) {
        let member = self.members.swap_remove(index);
        self.by_ssrc.remove(&member.ssrc);
        if let Some(moved) = self.members.get(index) {
            self.by_ssrc.insert(moved.ssrc, index);
        }
        self.admission.note_departure(&member);
        self.roster.depart(now, member.arrival);
        self.mixer.unseat(member.ssrc);
        self.relay.unseat(&member);
        self.mixer.run(now, !self.members.is_empty());
        if member.route.port != Port::Local {
            self.outbox.events.push_back(Event::Notice(notice(member.name)));
        }
    }

    fn send_roster(&mut self, index: usize) {
        let member = &mut self.members[index];
        if member.acknowledged < self.roster.version() && member.route.port != Port::Local {
            let page = self.roster.since(member.acknowledged, member.told, member.ssrc);
            member.told = member.told.max(page.to);
            self.outbox.send(member.route, |out| Message::Roster(page).write(out));
        }
    }

    /// To those with a live view: how the loudest members are received.
    fn send_status(&mut self) {
        if self.members.iter().all(|member| !member.watches) {
            return;
        }
        let listed = self.members.iter().filter(|member| member.arrival > 0);
        let mut all_stats: Vec<_> =
            listed.map(|member| (member, self.mixer.stats(member))).collect();
        all_stats.sort_by_key(|(member, stats)| (!stats.is_talking(), member.arrival));
        let members = all_stats
            .iter()
            .take(MAX_IN_STATUS)
            .map(|(member, stats)| to_status(member.ssrc, stats))
            .collect();
        let mut message = Vec::new();
        Message::Status { members }.write(&mut message);
        for watcher in self.members.iter().filter(|member| member.watches) {
            self.outbox.send(watcher.route, |out| out.extend(&message));
        }
    }
}
