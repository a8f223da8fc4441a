//! The server's side of the control protocol: hellos in, and welcomes, the roster and statistics out.

use std::time::Duration;

use super::member::{Member, MemberState};
use super::{Server, TIME_OUT};
use crate::base::route::{Port, Route};
use crate::base::time::Time;
use crate::endpoint::room::protocol::{Hello, MAX_VOLUMES, Message, Welcome, to_status};
use crate::endpoint::room::roster::Roster;
use crate::endpoint::{Event, Notice, Outbox};
use crate::wire::rtp::Ssrc;

const MAX_IN_STATUS: usize = 20;

impl Server {
    pub fn handle_hello(&mut self, now: Time, route: Route, hello: Hello) -> Option<()> {
        // TCP is challenged too, so that a guest can try it without being moved there.
        let (cookie, is_proved) = self.admission.cookie(now, route, &hello.cookie);
        let known = is_proved.then(|| self.find_by_token(&hello)).flatten();
        if !is_proved || (known.is_none() && self.is_name_in_doubt(now, &hello.name)) {
            self.outbox.send(route, |out| Message::Challenge { cookie }.write(out));
            return None;
        }
        let ssrc = known.or_else(|| self.consider(now, route, &hello))?;
        let mix_ssrc = self.session.ssrc().0;
        let member = self.session.sources.get_mut(ssrc)?;
        member.heard = now;
        let state = &mut member.state;
        if std::mem::replace(&mut state.route, route) != route {
            self.outbox.events.push_back(Event::Notice(Notice::Moved {
                name: state.identity.name.clone(),
                route,
            }));
        }
        state.downlink.acknowledged =
            if hello.ssrc == Some(ssrc.0) { hello.roster.min(state.downlink.told) } else { 0 };
        state.downlink.accepts_multicast = hello.multicast && route.port == Port::Media;
        state.downlink.watches = hello.watch;
        state.downlink.volumes = hello.volumes.into_iter().take(MAX_VOLUMES).collect();
        let welcome = Welcome {
            ssrc: ssrc.0,
            mix_ssrc,
            port: self.settings.port,
            group: self
                .mixer
                .group
                .filter(|_| self.mixer.serves_by_group(state))
                .map(|(group, _)| group),
            cookie,
            silenced: state.uplink.silenced,
            deafened: state.downlink.deafened,
            room: self.settings.name.clone(),
        };
        self.outbox.send(route, |out| Message::Welcome(welcome).write(out));
        send_roster(&self.roster, member, &mut self.outbox);
        let talker = self.mixer.speakers.get(ssrc);
        self.relay.update(
            member,
            talker.map_or(Duration::ZERO, |talker| talker.receiver.playout.target().duration()),
        );
        Some(())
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
    fn consider(&mut self, now: Time, route: Route, hello: &Hello) -> Option<Ssrc> {
        let guests = self.population() - usize::from(self.has_operator);
        let name = hello.name.chars().take(64).collect();
        match self.admission.consider(now, hello, guests)? {
            Ok(format) => {
                // An address has one member, so that it gets one stream. The earlier one has restarted.
                self.handle_disconnect(now, route);
                let ssrc = self.admit(
                    now,
                    MemberState::new(hello.name.clone(), hello.token.clone(), route, format),
                );
                let seed = self.admission.keyed(("topics", self.drawn));
                self.relay.add(
                    now,
                    self.session.sources.get(ssrc)?,
                    hello,
                    &self.session.identity,
                    seed,
                );
                self.outbox.events.push_back(Event::Notice(Notice::Joined {
                    name,
                    route,
                    ssrc,
                    format,
                }));
                Some(ssrc)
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

    /// Tells those with a live view how the talking members are received, and then the others.
    pub(super) fn send_status(&mut self) {
        let members = &self.session.sources;
        if members.iter().all(|member| !member.state.downlink.watches) {
            return;
        }
        let listed = members.iter().filter(|member| member.state.identity.arrival > 0);
        let mut all = Vec::from_iter(listed.map(|member| (member.ssrc, self.mixer.stats(member))));
        all.sort_by_key(|(_, stats)| !stats.is_talking());
        let statuses = all.iter().take(MAX_IN_STATUS).map(|(ssrc, stats)| to_status(*ssrc, stats));
        let mut message = Vec::new();
        Message::Status { members: statuses.collect() }.write(&mut message);
        for watcher in members.iter().filter(|member| member.state.downlink.watches) {
            self.outbox.send(watcher.state.route, |out| out.extend(&message));
        }
    }
}

/// Sends the first page of changes that a member has not acknowledged. If that was sent before, the
/// next new page follows, so that a long list does not take a round trip for each.
pub(super) fn send_roster(roster: &Roster, member: &mut Member, outbox: &mut Outbox) {
    if member.state.downlink.acknowledged < roster.version() && !member.is_operator() {
        let page = roster.since(
            member.state.downlink.acknowledged,
            member.state.downlink.told,
            member.ssrc,
        );
        let told = member.state.downlink.told;
        let is_ahead = (page.to..roster.version()).contains(&told);
        let next = is_ahead.then(|| roster.since(told, told, member.ssrc));
        for page in [page].into_iter().chain(next) {
            member.state.downlink.told = member.state.downlink.told.max(page.to);
            outbox.send(member.state.route, |out| Message::Roster(page).write(out));
        }
    }
}
