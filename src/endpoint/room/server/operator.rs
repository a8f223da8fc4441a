//! What the room's operator can see and do.

use super::Server;
use super::admission::Refusal;
use super::member::{Credentials, Member, MemberState};
use super::presence::presence_of;
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::room::SoundTerms;
use crate::endpoint::room::protocol::{Message, name_tag};
use crate::endpoint::{CommandError, MemberRole, Notice, Participant, Presence, Standing};
use crate::media::mix::Fader;
use crate::session::ReceptionStats;
use crate::wire::payload::Format;
use crate::wire::rtp::Ssrc;

impl Server {
    /// The operator does not count towards `--max`, and is listed only if they have a name.
    pub fn admit_operator(
        &mut self,
        now: Time,
        name: Option<&str>,
        route: Route,
        sound: (Format, SoundTerms),
    ) -> Ssrc {
        self.has_operator = true;
        self.admit(
            now,
            MemberState::new(name.unwrap_or_default().into(), String::new(), route, sound),
        )
    }

    pub fn participants(&self) -> impl Iterator<Item = Participant> {
        let describe = |member: &Member| Participant {
            room: self.id,
            presence: presence_of(member, member.state.identity.presence.has(Presence::POOR_LINK)),
            standing: Some(standing(member)),
            ..Participant::new(
                member.ssrc,
                member.state.identity.name.clone(),
                Some(self.mixer.stats(member)),
            )
        };
        self.guests().map(describe)
    }

    pub fn member_named(&self, name: &str) -> Option<(Ssrc, Credentials)> {
        let member = self.session.sources.get(self.admission.bearer_of(name)?)?;
        (!member.is_operator()).then(|| (member.ssrc, member.state.identity.credentials.clone()))
    }

    /// The name of the moderator who has this token.
    pub fn moderator_with(&self, token: &str) -> Option<String> {
        let identity =
            self.guests().map(|member| &member.state.identity).find(|who| who.token == token)?;
        (identity.credentials.role == MemberRole::Moderator).then(|| identity.name.clone())
    }

    /// Each member's [`Credentials::client`].
    pub fn clients(&self) -> impl Iterator<Item = String> {
        self.guests().map(|member| member.state.identity.credentials.client.clone())
    }

    pub fn set_operator_fader(&mut self, ssrc: Ssrc, fader: Fader) -> Result<(), CommandError> {
        let tag = name_tag(self.name_of(ssrc).ok_or(CommandError::NoSuchMember)?);
        for operator in self.session.sources.iter_mut().filter(|member| member.is_operator()) {
            let downlink = &mut operator.state.downlink;
            downlink.faders_by_name.retain(|(other, _)| *other != tag);
            downlink.faders_by_name.push((tag, fader));
            downlink.faders = self.admission.by_ssrc(&downlink.faders_by_name).collect();
        }
        Ok(())
    }

    pub fn set_operator_muted(&mut self, is_muted: bool) {
        for operator in self.session.sources.iter_mut().filter(|member| member.is_operator()) {
            operator.state.identity.own_presence =
                Presence::default().with(Presence::MUTED, is_muted);
        }
    }

    pub fn has_hand_raised(&self, ssrc: Ssrc) -> bool {
        let member = self.session.sources.get(ssrc);
        member.is_some_and(|member| member.state.identity.own_presence.has(Presence::HAND_RAISED))
    }

    /// Makes a listener a guest, or the reverse. [`Self::set_muting`] must follow.
    pub fn set_promoted(&mut self, now: Time, ssrc: Ssrc, is_promoted: bool) {
        let Some(member) = self.session.sources.get_mut(ssrc) else { return };
        let credentials = &mut member.state.identity.credentials;
        credentials.is_promoted = is_promoted;
        credentials.role = if is_promoted { MemberRole::Guest } else { MemberRole::Listener };
        self.relay.set_listener(ssrc, !is_promoted);
        self.add_to_recording(now, ssrc);
    }

    pub fn set_muting(&mut self, now: Time, ssrc: Ssrc, silenced: bool, deafened: bool) {
        let Some(member) = self.session.sources.get_mut(ssrc) else { return };
        let silenced = silenced || member.is_listener();
        member.state.uplink.silenced = silenced;
        member.state.downlink.deafened = deafened;
        if silenced {
            self.mixer.speakers.remove(ssrc);
        }
        self.recording
            .iter_mut()
            .for_each(|recording| recording.recorder.set_muted(now, ssrc, silenced));
        self.welcome(ssrc, None);
    }

    pub fn remove(&mut self, now: Time, ssrc: Ssrc, why: &Refusal) {
        let Some(Member { state, .. }) = self.session.sources.get(ssrc) else { return };
        self.admission.bar(state.identity.token.clone(), Some(why.clone()));
        self.outbox.send(state.route, |out| why.write(out));
        self.dismiss(now, ssrc, Notice::Removed);
    }

    pub fn remove_all(&mut self, now: Time, matches: impl Fn(&Credentials) -> bool, why: &Refusal) {
        while let Some(ssrc) =
            self.find(|member| matches(&member.state.identity.credentials) && !member.is_operator())
        {
            self.remove(now, ssrc, why);
        }
    }

    /// The operator's chat.
    pub fn say(&mut self, now: Time, name: &str, text: String) -> Result<(), CommandError> {
        let said =
            self.relay.say(now, self.session.ssrc(), name, text.as_bytes(), &mut self.outbox);
        said.map_err(|why| CommandError::NotSent { why, text })
    }

    pub fn close(&mut self, now: Time) {
        self.is_closed = true;
        self.end_recording(now);
        for member in self.session.sources.iter().filter(|member| !member.is_operator()) {
            self.outbox.send(member.state.route, |out| Message::Closed.write(out));
        }
    }
}

fn standing(member: &Member) -> Standing {
    let MemberState { route, identity, downlink, .. } = &member.state;
    // A browser gives feedback on each packet, and no reports.
    let transmitter = downlink.transmitter.as_ref().filter(|_| member.path.is_some());
    let from_feedback = transmitter
        .map(|it| ReceptionStats { loss: it.conditions.loss, ..ReceptionStats::default() });
    Standing {
        route: route.on_the_wire().0,
        role: identity.credentials.role,
        invitation: identity.credentials.invitation.clone(),
        downlink: downlink.reception.or(from_feedback),
    }
}
