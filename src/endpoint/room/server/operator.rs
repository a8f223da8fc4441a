//! What the room's operator can see and do.

use super::Server;
use super::admission::Refusal;
use super::member::{Member, MemberState};
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::room::protocol::Message;
use crate::endpoint::{Event, Notice, Participant};
use crate::wire::payload::Format;
use crate::wire::rtp::Ssrc;

impl Server {
    /// The operator does not count towards `--max`, and is listed only if they have a name.
    pub fn admit_operator(
        &mut self,
        now: Time,
        name: Option<&str>,
        route: Route,
        format: Format,
    ) -> Ssrc {
        self.has_operator = true;
        self.admit(
            now,
            MemberState::new(name.unwrap_or_default().into(), String::new(), route, format),
        )
    }

    /// `room` is this room's index among the server's.
    pub fn participants(&self, room: usize) -> impl Iterator<Item = Participant> {
        let describe = move |member: &Member| Participant {
            room,
            silenced: member.state.uplink.silenced,
            deafened: member.state.downlink.deafened,
            ..Participant::new(
                member.ssrc,
                member.state.identity.name.clone(),
                Some(self.mixer.stats(member)),
            )
        };
        self.guests().map(describe)
    }

    pub fn set_operator_volume(&mut self, ssrc: Ssrc, percent: u8) {
        if self.session.sources.get(ssrc).is_none() {
            return;
        }
        for operator in self.session.sources.iter_mut().filter(|member| member.is_operator()) {
            operator.state.downlink.volumes.retain(|(other, _)| *other != ssrc.0);
            operator.state.downlink.volumes.push((ssrc.0, percent));
        }
    }

    pub fn silence(&mut self, ssrc: Ssrc, silenced: bool) {
        let Some(member) = self.session.sources.get_mut(ssrc) else { return };
        member.state.uplink.silenced = silenced;
        self.mixer.speakers.remove(ssrc);
    }

    pub fn deafen(&mut self, ssrc: Ssrc, deafened: bool) {
        let Some(member) = self.session.sources.get_mut(ssrc) else { return };
        member.state.downlink.deafened = deafened;
    }

    pub fn remove(&mut self, now: Time, ssrc: Ssrc) {
        let Some(member) = self.session.sources.get(ssrc) else { return };
        self.admission.bar(member.state.identity.token.clone(), true);
        self.outbox.send(member.state.route, |out| Refusal::removed().write(out));
        self.dismiss(now, ssrc, Notice::Removed);
    }

    /// The operator's chat.
    pub fn say(&mut self, now: Time, name: &str, text: &str) {
        if let Err(why) =
            self.relay.say(now, self.session.ssrc(), name, text.as_bytes(), &mut self.outbox)
        {
            self.outbox
                .events
                .push_back(Event::Notice(Notice::NotPassedOn { why, text: text.into() }));
        }
    }

    pub fn close(&mut self) {
        for member in self.session.sources.iter().filter(|member| !member.is_operator()) {
            self.outbox.send(member.state.route, |out| Message::Closed.write(out));
        }
    }
}
