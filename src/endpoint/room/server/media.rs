//! The RTP and RTCP that members send.

use super::member::{Member, MemberState};
use super::{HOUSEKEEPING, Server};
use crate::base::route::Route;
use crate::base::time::{Time, duration_of};
use crate::endpoint::Notice;
use crate::endpoint::audio::{FEEDBACK_INTERVAL, Incoming, send_feedback};
use crate::session::{Feedback, ReceptionStats, Report, SourceTable};
use crate::wire::payload::Content;
use crate::wire::rtcp::Compound;
use crate::wire::rtp::{Packet, Ssrc};
use crate::wire::rtx;

/// A packet is a member's only if it comes from their address.
pub(super) fn member_at(
    members: &mut SourceTable<MemberState>,
    ssrc: Ssrc,
    route: Route,
) -> Option<&mut Member> {
    members.get_mut(ssrc).filter(|member| member.state.route == route)
}

impl Server {
    pub(super) fn handle_rtp(
        &mut self,
        now: Time,
        route: Route,
        packet: &Packet<'_>,
    ) -> Option<()> {
        let population = self.population();
        let members = &mut self.session.sources;
        let ssrc = packet.header.ssrc;
        // A retransmission has an SSRC of its own, which is no member's.
        let is_original = members.get(ssrc).is_some();
        let member =
            member_at(members, if is_original { ssrc } else { rtx::paired_ssrc(ssrc) }, route)?;
        let format = member.state.format;
        let payloads = member.state.uplink.payloads.clone();
        let mut original = match Incoming::classify(
            packet,
            &payloads,
            Some(format.payload_type),
            |_| !is_original,
        ) {
            Incoming::Retransmission(lost) => {
                let receiver = self.mixer.speakers.receiver(member.ssrc)?;
                receiver.handle_retransmission(now, &lost, &mut self.outbox);
                return Some(());
            }
            Incoming::Original(original) => is_original.then_some(original)?,
        };
        member.heard = now;
        let uplink = &mut member.state.uplink;
        match original.content {
            Content::Audio(other, _) if other != format => original.content = Content::Other,
            Content::Audio(_, frames) => {
                uplink.level = uplink.level_check.filter(now, packet.audio_level());
                uplink.level_time = now;
                if let Some(level) = uplink.level {
                    uplink.vad.note(now, level, duration_of(frames as u64, format.rate));
                }
            }
            _ => {}
        }
        uplink.newest = Some(packet.header.sequence);
        if let Some(recording) = &mut self.recording {
            let primary = original.primary();
            let sound = original.audio().map_or(&[][..], |audio| audio.payload);
            recording.recorder.handle_live(now, ssrc, primary.header, packet.audio_level(), sound);
        }
        let admit = self.mixer.admission(now, &member.state, population);
        let playout = member.state.sound.playout(self.mixer.playout);
        self.mixer.speakers.handle_rtp(now, &original, member, admit, playout, &mut self.outbox);
        if self.session.capabilities.gives_feedback {
            send_feedback(
                now,
                &self.session.identity,
                member,
                None,
                FEEDBACK_INTERVAL,
                route,
                &mut self.outbox,
            );
        }
        Some(())
    }

    /// Asks the active speakers for the packets that are missing.
    pub(super) fn request_missing(&mut self, now: Time) {
        for talker in &mut self.mixer.speakers.talkers {
            if let Some(member) = self.session.sources.get_mut(talker.ssrc) {
                let route = member.state.route;
                send_feedback(
                    now,
                    &self.session.identity,
                    member,
                    Some(&mut talker.receiver),
                    FEEDBACK_INTERVAL,
                    route,
                    &mut self.outbox,
                );
            }
        }
    }

    /// Each report is answered with one, which saves a timer for every member.
    pub(super) fn handle_rtcp(
        &mut self,
        now: Time,
        route: Route,
        compound: Compound<'_>,
    ) -> Option<()> {
        let ssrc = compound.sender()?;
        let member = &mut member_at(&mut self.session.sources, ssrc, route)?.state;
        let is_due = compound.has_report()
            && member.uplink.reported.replace(now).is_none_or(|last| now - last >= HOUSEKEEPING);
        let report = Report {
            clock_rate: member.format.clock_rate(),
            sent: Some(member.downlink.sent),
            about: Some(ssrc),
            is_leaving: false,
        };
        let received = self.session.handle_rtcp(now, ssrc, compound);
        let own = self.session.ssrc();
        let member = self.session.sources.get_mut(ssrc)?;
        if compound.has_report() {
            member.state.downlink.reception =
                received.feedback.map(|Feedback { loss, jitter, .. }| {
                    let jitter = duration_of(jitter.into(), report.clock_rate);
                    ReceptionStats { loss, jitter, ..ReceptionStats::default() }
                });
        }
        // The transmitter is lent out, so that it can read the member that holds it.
        if let Some(mut transmitter) = member.state.downlink.transmitter.take() {
            transmitter.handle_rtcp(
                now,
                own,
                compound,
                received.feedback,
                member,
                route,
                &mut self.outbox,
            );
            transmitter.update([&*member].into_iter());
            member.state.downlink.transmitter = Some(transmitter);
        }
        if received.is_bye {
            self.admission.bar(self.session.sources.get(ssrc)?.state.identity.token.clone(), None);
            self.dismiss(now, ssrc, Notice::Left);
        } else if is_due {
            self.outbox.send(route, |out| self.session.write_report(now, report, out));
        }
        Some(())
    }
}
