//! What the room's operator can see and do.

use super::Server;
use super::admission::Refusal;
use super::member::{Member, MemberState};
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::room::protocol::Message;
use crate::endpoint::{CommandError, Notice, Participant};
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

    pub fn participants(&self) -> impl Iterator<Item = Participant> {
        let describe = |member: &Member| Participant {
            room: self.id,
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

    pub fn set_operator_volume(&mut self, ssrc: Ssrc, percent: u8) -> Result<(), CommandError> {
        self.member(ssrc)?;
        for operator in self.session.sources.iter_mut().filter(|member| member.is_operator()) {
            operator.state.downlink.volumes.retain(|(other, _)| *other != ssrc.0);
            operator.state.downlink.volumes.push((ssrc.0, percent));
        }
        Ok(())
    }

    pub fn silence(&mut self, ssrc: Ssrc, silenced: bool) -> Result<(), CommandError> {
        self.member(ssrc)?.uplink.silenced = silenced;
        self.mixer.speakers.remove(ssrc);
        Ok(())
    }

    pub fn deafen(&mut self, ssrc: Ssrc, deafened: bool) -> Result<(), CommandError> {
        self.member(ssrc)?.downlink.deafened = deafened;
        Ok(())
    }

    pub fn remove(&mut self, now: Time, ssrc: Ssrc) -> Result<(), CommandError> {
        let member = self.member(ssrc)?;
        let route = member.route;
        let token = member.identity.token.clone();
        self.admission.bar(token, true);
        self.outbox.send(route, |out| Refusal::removed().write(out));
        self.dismiss(now, ssrc, Notice::Removed);
        Ok(())
    }

    /// The operator's chat.
    pub fn say(&mut self, now: Time, name: &str, text: String) -> Result<(), CommandError> {
        let said =
            self.relay.say(now, self.session.ssrc(), name, text.as_bytes(), &mut self.outbox);
        said.map_err(|why| CommandError::NotSent { why, text })
    }

    fn member(&mut self, ssrc: Ssrc) -> Result<&mut MemberState, CommandError> {
        let member = self.session.sources.get_mut(ssrc).ok_or(CommandError::NoSuchMember)?;
        Ok(&mut member.state)
    }

    pub fn close(&mut self) {
        for member in self.session.sources.iter().filter(|member| !member.is_operator()) {
            self.outbox.send(member.state.route, |out| Message::Closed.write(out));
        }
    }
}
