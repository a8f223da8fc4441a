//! The server's side of the control protocol: hellos in, and welcomes, the roster and statistics out.

use std::time::Duration;

use super::admission::{Refusal, Ticket};
use super::member::{Member, MemberState};
use super::{Server, TIME_OUT};
use crate::base::route::{Outsider, Port, Route};
use crate::base::time::Time;
use crate::endpoint::room::protocol::{
    Admissible, Hello, MAX_VOLUMES, Message, Welcome, tag, to_status,
};
use crate::endpoint::room::roster::Roster;
use crate::endpoint::{MemberRole, Notice, Outbox};

use crate::media::mix::{Fader, MAX_PAN};
use crate::wire::payload::Encoding;
use crate::wire::rtp::Ssrc;

const MAX_IN_STATUS: usize = 20;
/// While nobody talks, the status has little news, and would cost more than the mix.
const SILENT_STATUS_INTERVAL: Duration = Duration::from_secs(2);

impl Server {
    /// With `is_saturated`, no newcomer is admitted.
    pub fn handle_hello(
        &mut self,
        now: Time,
        route: Route,
        mut ticket: Ticket,
        is_saturated: bool,
    ) -> Option<()> {
        let known = self.find_by_token(&ticket.hello);
        if is_saturated {
            let text = "the server carries all that its processor can; try again later";
            ticket.bar.get_or_insert_with(|| Refusal::new("busy", text));
        }
        if ticket.hello.knock {
            self.answer_knock(route, ticket);
            return Some(());
        }
        if known.is_none() && ticket.bar.is_none() && self.is_name_in_doubt(now, &ticket.hello.name)
        {
            self.outbox.send(route, |out| Message::Challenge { cookie: ticket.cookie }.write(out));
            return None;
        }
        let ssrc = known.or_else(|| self.consider(now, route, &ticket))?;
        let Ticket { hello, cookie, .. } = ticket;
        let member = self.session.sources.get_mut(ssrc)?;
        member.heard = now;
        if member.state.set_sound(now, hello.sound) {
            self.mixer.speakers.remove(ssrc);
        }
        let MemberState { route: known_route, identity, uplink, downlink, format, .. } =
            &mut member.state;
        if std::mem::replace(known_route, route) != route {
            self.outbox.notify(Notice::Moved { name: identity.name.clone(), route });
        }
        uplink.kept = hello.kept;
        uplink.is_leaving = hello.leaving;
        downlink.cookie = cookie;
        identity.own_presence = hello.presence.unwrap_or_default();
        downlink.roster.acknowledged =
            if hello.ssrc == Some(ssrc.0) { hello.roster.min(downlink.roster.told) } else { 0 };
        downlink.roster.wants_presence = hello.presence.is_some();
        downlink.accepts_multicast = hello.multicast && route.port == Port::Media;
        downlink.accepts_pauses = hello.pauses
            && format.encoding == Encoding::Opus
            && !self.mixer.frame_length.is_short();
        downlink.watches = hello.watch;
        downlink.faders_by_name = faders(&hello.by_name, &hello.pans);
        let by_name = self.admission.by_ssrc(&downlink.faders_by_name);
        downlink.faders = by_name.chain(faders(&hello.volumes, &[])).take(MAX_VOLUMES).collect();

        self.welcome(ssrc, hello.has);
        let member = self.session.sources.get_mut(ssrc)?;
        send_roster(&self.roster, member, &mut self.outbox);
        let talker = self.mixer.speakers.get(ssrc);
        self.relay.update(
            member,
            talker.map_or(Duration::ZERO, |talker| talker.receiver.playout.target().duration()),
        );
        if hello.leaving {
            self.request_kept(now, ssrc);
        }
        Some(())
    }

    /// Returns whether the token was a member's.
    pub fn handle_leave(&mut self, now: Time, token: &str) -> bool {
        let Some(ssrc) = self.find(|member| member.state.identity.token == token) else {
            return false;
        };
        self.admission.bar(token.into(), None);
        self.dismiss(now, ssrc, Notice::Left);
        true
    }

    /// Tells everybody of a change at once, which the answers to their hellos then repeat.
    pub fn welcome_all(&mut self) {
        Vec::from_iter(self.guests().map(|member| member.ssrc))
            .into_iter()
            .for_each(|ssrc| self.welcome(ssrc, None));
    }

    /// `known` is the tag of the member's last welcome. A repeat would take much of a narrow link.
    pub(super) fn welcome(&mut self, ssrc: Ssrc, known: Option<u32>) {
        let Some(Member { state, .. }) = self.session.sources.get(ssrc) else { return };
        let group = self.mixer.group.filter(|_| self.mixer.serves_by_group(state));
        let welcome = Welcome {
            ssrc: ssrc.0,
            mix_ssrc: self.session.ssrc().0,
            port: self.settings.port,
            group: group.map(|(group, _)| group),
            cookie: state.downlink.cookie.clone(),
            silenced: state.uplink.silenced,
            deafened: state.downlink.deafened,
            room: self.settings.name.clone(),
            role: Some(state.identity.credentials.role),
            recording: self.is_recording(),
            locked: self.is_locked,
            frame_ms: Some(self.frame()).filter(|frame| frame.is_short()),
        };
        self.outbox.send(state.route, |out| {
            let start = out.len();
            Message::Welcome(welcome).write(out);
            if known.is_some_and(|known| known == tag(&out[start..])) {
                out.truncate(start);
                Message::Unchanged.write(out);
            }
        });
    }

    fn answer_knock(&mut self, route: Route, ticket: Ticket) {
        let refusal =
            ticket.bar.or_else(|| self.admission.check_place(self.guests().count()).err());
        let admissible = Admissible {
            room: self.settings.name.clone(),
            role: ticket.credentials.role,
            recording: self.is_recording(),
        };
        self.outbox.send(route, |out| match refusal {
            Some(refusal) => refusal.write(out),
            None => Message::Admissible(admissible).write(out),
        });
    }

    /// The SSRC that a hello claims saves a search.
    fn find_by_token(&self, hello: &Hello) -> Option<Ssrc> {
        let has_token = |member: &Member| member.state.identity.token == hello.token;
        let claimed = hello.ssrc.map(Ssrc);
        claimed
            .filter(|&ssrc| self.session.sources.get(ssrc).is_some_and(has_token))
            .or_else(|| self.find(has_token))
    }

    /// A newcomer who asks for a member's name may be that member after a crash. They wait until
    /// the member is heard from again, or has been silent for long enough to be dropped.
    fn is_name_in_doubt(&mut self, now: Time, name: &str) -> bool {
        let bearer = self.admission.bearer_of(name).and_then(|ssrc| self.session.sources.get(ssrc));
        let silence = bearer.map(|member| self.session.silence_of(member, now));
        let bearer = bearer.map(|member| member.ssrc);
        let Some(member) = bearer.and_then(|ssrc| self.session.sources.get_mut(ssrc)) else {
            return false;
        };
        member.state.identity.contested.take_if(|since| now - *since > TIME_OUT);
        if member.is_operator()
            || member.heard > *member.state.identity.contested.get_or_insert(now)
        {
            member.state.identity.contested = None;
            false
        } else if silence > Some(TIME_OUT / 2) {
            let ssrc = member.ssrc;
            self.dismiss(now, ssrc, Notice::TimedOut);
            false
        } else {
            true
        }
    }

    /// Admits a newcomer, or tells them why not.
    fn consider(&mut self, now: Time, route: Route, ticket: &Ticket) -> Option<Ssrc> {
        let hello = &ticket.hello;
        let guests = self.population() - usize::from(self.has_operator);
        let name = hello.name.chars().take(64).collect();
        match self.admission.consider(now, ticket, guests)? {
            Ok(format) => {
                // An address has one member, so that it gets one stream. The earlier one has restarted.
                self.handle_disconnect(now, route);
                let mut state = MemberState::new(
                    hello.name.clone(),
                    hello.token.clone(),
                    route,
                    (format, hello.sound),
                );
                state.identity.credentials = ticket.credentials.clone();
                state.uplink.silenced =
                    ticket.silenced || ticket.credentials.role == MemberRole::Listener;
                state.uplink.kept = hello.kept;
                state.downlink.deafened = ticket.deafened;
                let ssrc = self.admit(now, state);
                let seed = self.secret.keyed(("topics", self.drawn));
                self.relay.add(
                    now,
                    self.session.sources.get(ssrc)?,
                    hello,
                    &self.session.identity,
                    seed,
                );
                self.outbox.notify(Notice::Joined { name, route, ssrc, format });
                Some(ssrc)
            }
            Err(refusal) => {
                self.outbox.notify(Notice::Refused { name, route, reason: refusal.text.clone() });
                self.outbox.send(route, |out| refusal.write(out));
                None
            }
        }
    }

    /// Tells those with a live view how the talking members are received, and then the others.
    pub(super) fn send_status(&mut self, now: Time) {
        let members = &self.session.sources;
        if members.iter().all(|member| !member.state.downlink.watches) {
            return;
        }
        let listed = members.iter().filter(|member| member.state.identity.arrival > 0);
        let mut all = Vec::from_iter(listed.map(|member| (member.ssrc, self.mixer.stats(member))));
        all.sort_by_key(|(_, stats)| !stats.is_talking());
        let is_silent = all.first().is_none_or(|(_, stats)| !stats.is_talking());
        if is_silent && now < self.next_silent_status {
            return;
        }
        self.next_silent_status = if is_silent { now + SILENT_STATUS_INTERVAL } else { now };
        let statuses = all.iter().take(MAX_IN_STATUS).map(|(ssrc, stats)| to_status(*ssrc, stats));
        let mut message = Vec::new();
        Message::Status { members: statuses.collect() }.write(&mut message);
        for watcher in members.iter().filter(|member| member.state.downlink.watches) {
            self.outbox.send(watcher.state.route, |out| out.extend(&message));
        }
    }
}

pub(super) fn send_roster(roster: &Roster, member: &mut Member, outbox: &mut Outbox) {
    // A phone has no screen, and each copy of a large roster costs time and memory.
    let has_screen = member.state.route.port != Port::Gateway(Outsider::Phone);
    if has_screen && !member.is_operator() {
        for page in roster.pages(member.ssrc, &mut member.state.downlink.roster) {
            outbox.send(member.state.route, |out| Message::Roster(page).write(out));
        }
    }
}

/// Joins a hello's volumes and pans by whom they are of.
fn faders(volumes: &[(u32, u8)], pans: &[(u32, i8)]) -> Vec<(u32, Fader)> {
    let mut faders =
        Vec::from_iter(volumes.iter().map(|&(of, volume)| (of, Fader { volume, pan: 0 })));
    for &(of, pan) in pans {
        let pan = pan.clamp(-MAX_PAN, MAX_PAN);
        match faders.iter_mut().find(|(other, _)| *other == of) {
            Some((_, fader)) => fader.pan = pan,
            None => faders.push((of, Fader { pan, ..Fader::UNCHANGED })),
        }
    }
    faders.truncate(MAX_VOLUMES);
    faders
}
