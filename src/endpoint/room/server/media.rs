//! The RTP and RTCP that members send.

use super::member::{Member, MemberState};
use super::{HOUSEKEEPING, Server};
use crate::base::route::Route;
use crate::base::time::{Time, duration_of};
use crate::endpoint::Notice;
use crate::endpoint::audio::{FEEDBACK_INTERVAL, send_feedback};
use crate::session::{SentCounts, SourceTable};
use crate::wire::payload::Content;
use crate::wire::rtcp::{Compound, SenderInfo};
use crate::wire::rtp::{Packet, Ssrc};
use crate::wire::rtx;

/// A packet is a member's only if it comes from their address.
fn member_at(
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
        if let Some(original) = rtx::original(packet)
            && let Some(member) = member_at(&mut self.session.sources, original.header.ssrc, route)
        {
            self.mixer.speakers.receiver(member.ssrc)?.handle_retransmission(
                now,
                &original,
                &mut self.outbox,
            );
            return Some(());
        }
        let population = self.population();
        let member = member_at(&mut self.session.sources, packet.header.ssrc, route)?;
        member.heard = now;
        // The member is borrowed whole below.
        let payloads = std::mem::take(&mut member.state.payloads);
        let blocks = payloads.blocks(packet);
        let content =
            match payloads.content(&blocks.primary, Some(member.state.format.payload_type)) {
                Content::Audio(format, _) if format != member.state.format => Content::Other,
                audio @ Content::Audio(format, frames) => {
                    member.state.level = member.state.level_check.filter(now, packet.audio_level());
                    if let Some(level) = member.state.level {
                        member.state.vad.note(now, level, duration_of(frames as u64, format.rate));
                    }
                    audio
                }
                other => other,
            };
        let admit = self.mixer.admission(now, &member.state, population);
        self.mixer.speakers.handle_rtp(
            now,
            blocks,
            content,
            &payloads,
            member,
            admit,
            &mut self.outbox,
        );
        member.state.payloads = payloads;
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
            && member.reported.replace(now).is_none_or(|last| now - last >= HOUSEKEEPING);
        let SentCounts { packets, octets } = member.sent;
        let clock_rate = member.format.clock_rate();
        let received = self.session.handle_rtcp(now, ssrc, compound);
        let own = self.session.ssrc();
        let member = self.session.sources.get_mut(ssrc)?;
        // The transmitter is lent out, so that it can read the member that holds it.
        if let Some(mut transmitter) = member.state.transmitter.take() {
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
            member.state.transmitter = Some(transmitter);
        }
        if received.is_bye {
            self.admission.bar(self.session.sources.get(ssrc)?.state.token.clone(), false);
            self.dismiss(now, ssrc, Notice::Left);
        } else if is_due {
            let sent = SenderInfo { packets, octets, ..self.session.sender_info(now, clock_rate) };
            self.outbox
                .send(route, |out| self.session.write_report(now, Some(sent), Some(ssrc), out));
        }
        Some(())
    }
}
