//! Works out each member's presence, and puts its changes in the roster.

use std::time::Duration;

use super::Server;
use super::member::Member;
use crate::base::time::Time;
use crate::endpoint::{MemberRole, Notice, Presence};

/// A link is poor from any of these on. It is good again below half of each, so that the flag does
/// not flicker.
const POOR_LOSS: f32 = 0.05;
const POOR_JITTER: Duration = Duration::from_millis(60);
const POOR_ROUND_TRIP: Duration = Duration::from_millis(800);
/// A client says hello every second.
const MAX_SILENCE: Duration = Duration::from_millis(2200);
const MAX_LEVEL_AGE: Duration = Duration::from_millis(600);
/// RFC 6464 §3.
const SILENT_LEVEL: u8 = 127;

impl Server {
    pub(super) fn update_presence(&mut self, now: Time) {
        for index in 0..self.population() {
            let silence = self.session.silence_of(&self.session.sources[index], now);
            let member = &mut self.session.sources[index];
            let uplink = &mut member.state.uplink;
            uplink.recent_loss.update(now, &member.reception);
            // Somebody whose packets stop in the middle of a word is not talking any more.
            if now - uplink.level_time > MAX_LEVEL_AGE {
                uplink.level = uplink.level.and(Some(SILENT_LEVEL));
            }
            let is_poor = !member.is_operator() && (silence > MAX_SILENCE || has_poor_link(member));
            let presence = presence_of(member, is_poor);
            let identity = &mut member.state.identity;
            let before = std::mem::replace(&mut identity.presence, presence);
            if presence != before && identity.arrival > 0 {
                self.roster.set_presence(member.ssrc, presence);
            }
            if presence.has(Presence::HAND_RAISED) && !before.has(Presence::HAND_RAISED) {
                self.outbox.notify(Notice::HandRaised(identity.name.clone()));
            }
        }
    }
}

/// `is_poor` is the server's own judgement of the link.
pub(super) fn presence_of(member: &Member, is_poor: bool) -> Presence {
    let identity = &member.state.identity;
    let own = identity.own_presence.own_part();
    own.with(Presence::POOR_LINK, is_poor || own.has(Presence::POOR_LINK))
        .with(Presence::SILENCED, member.state.uplink.silenced && !member.is_listener())
        .with(Presence::DEAFENED, member.state.downlink.deafened)
        .with(Presence::LISTENER, member.is_listener())
        .with(Presence::MODERATOR, identity.credentials.role == MemberRole::Moderator)
        .with(Presence::PROMOTED, identity.credentials.is_promoted)
}

fn has_poor_link(member: &Member) -> bool {
    let downlink = &member.state.downlink;
    let losses = [
        member.state.uplink.recent_loss.share(),
        downlink.reception.map(|reception| reception.loss),
        downlink.transmitter.as_ref().map(|transmitter| transmitter.conditions.loss),
    ];
    let severity = (losses.into_iter().flatten().fold(0.0, f32::max) / POOR_LOSS)
        .max(member.stats().jitter.div_duration_f32(POOR_JITTER))
        .max(member.round_trip.unwrap_or_default().div_duration_f32(POOR_ROUND_TRIP));
    severity >= if member.state.identity.presence.has(Presence::POOR_LINK) { 0.5 } else { 1.0 }
}
