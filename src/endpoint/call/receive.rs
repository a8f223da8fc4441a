//! What a call does with the packets that come: whose they are, and how to answer them.

use std::time::Duration;

use super::handshake::{Admission, Origin};
use super::{Call, State};
use crate::base::route::{Port, Route};
use crate::base::time::Time;
use crate::base::trace::Mark;
use crate::endpoint::audio::{Incoming, Original, Receiver};
use crate::endpoint::{Ending, Endpoint, Event, Notice, Role};
use crate::media::playout::{Audio, Verdict};
use crate::session::Component;
use crate::wire::payload::{Content, Mapping};
use crate::wire::rtcp::Compound;
use crate::wire::rtp::{Packet, Ssrc};

use crate::wire::secure::SecurePacket;

/// Audio that was overtaken by its sender's BYE is still taken in for this long.
const GRACE_AFTER_BYE: Duration = Duration::from_millis(200);
/// For this long and a round trip after an outage, reported loss is no sign of congestion.
const AFTER_OUTAGE: Duration = Duration::from_secs(3);
/// Payloads up to this size are signalling, such as key presses, and not a codec that we lack.
const MAX_SIGNAL: usize = 16;

impl Call {
    /// Returns whether the packet was the peer's.
    pub(super) fn handle_rtp(&mut self, now: Time, route: Route, packet: &Packet<'_>) -> bool {
        let receiver = self.receiver.as_mut();
        let current = receiver.as_ref().map(|receiver| receiver.format.payload_type);
        let retransmits = |ssrc| {
            self.session.capabilities.accepts_rtx
                && self.handshake.peer() == Some(Origin { address: route.remote, ssrc })
        };
        // The packet borrows the payload types while the rest of the call changes.
        let payloads = self.config.payloads.clone();
        match Incoming::classify(packet, &payloads, current, retransmits) {
            Incoming::Retransmission(lost) => receiver
                .map(|receiver| receiver.handle_retransmission(now, &lost, &mut self.outbox))
                .is_some(),
            Incoming::Original(original) => self.handle_original(now, route, &original),
        }
    }

    fn handle_original(&mut self, now: Time, route: Route, original: &Original<'_>) -> bool {
        let packet = original.primary();
        let origin = Origin { address: route.remote, ssrc: packet.header.ssrc };
        let listening = match self.state {
            State::Waiting | State::Talking { .. } => true,
            State::Draining { since } => {
                // A peer that calls again at once has the same address and SSRC, and new numbers.
                let is_next_call = self.config.stays && self.handshake.is_far_behind(packet.header);
                now - since <= GRACE_AFTER_BYE
                    && self.handshake.peer() == Some(origin)
                    && !is_next_call
            }
            State::Over(_) => false,
        };
        if !listening || self.is_own(route, Some(origin.ssrc)) {
            return false;
        }
        let format = self.config.payloads.get(packet.header.payload_type).and_then(Mapping::format);
        if let Some(format) = format.filter(|_| original.content != Content::Event)
            && self.handshake.peer().is_none_or(|peer| peer == origin)
            && self.srtp.is_encrypted(packet, format)
        {
            let why = || Mapping::Audio(format).encrypted().reason();
            self.unplayable.warn(route.remote, format.payload_type, &mut self.outbox, why);
            return false;
        }
        let Some(audio) = original.audio() else {
            return self.handle_non_audio(now, origin, original);
        };
        let from_peer = self.handle_audio(now, route, origin, &audio);
        if let Some(receiver) = self.receiver.as_mut().filter(|_| from_peer) {
            receiver.handle_redundancy(now, original, &mut self.outbox);
        }
        from_peer
    }

    /// Returns whether the packet was the peer's.
    pub(super) fn handle_rtcp(&mut self, now: Time, route: Route, compound: Compound<'_>) -> bool {
        if self.is_own(route, compound.sender()) {
            return false;
        }
        let Some(peer) = self.handshake.authenticate_rtcp(route.remote, compound) else {
            return false;
        };
        if !compound.is_feedback() || !self.session.capabilities.wants_feedback {
            self.outbox.mark(Mark::ReportReceived);
        }
        // Reports follow the peer's port, but stay with the host or the group that our audio goes to.
        if self.rtcp_route.is_none_or(|ours| ours.remote.ip() == route.remote.ip()) {
            self.rtcp_route = Some(route);
        }
        self.session.sources.keep_only(now, peer);
        let received = self.session.handle_rtcp(now, peer, compound);
        for item in received.new_items {
            let text = self.session.sources[0].item(item).unwrap_or_default();
            self.outbox.events.push_back(Event::Described(item, text.into()));
        }
        if let Some(block) = received.block {
            let sent = self.session.outgoing.counts.packets.into();
            self.condition.outgoing.add(&block, self.clock_rate(), sent);
        }
        let round_trip = received.feedback.and_then(|feedback| feedback.round_trip);
        round_trip.into_iter().for_each(|round_trip| self.condition.round_trip.add(round_trip));
        let resumed = self.receiver.as_ref().and_then(|receiver| receiver.resumed);
        let unreliable_for = AFTER_OUTAGE + self.round_trip().unwrap_or_default();
        if let State::Talking { sender, .. } = &mut self.state {
            let report = received
                .feedback
                .filter(|_| resumed.is_none_or(|resumed| now - resumed > unreliable_for));
            let own = self.session.ssrc();
            sender.transmitter.handle_rtcp(
                now,
                own,
                compound,
                report,
                &mut self.session.sources[0],
                sender.route,
                &mut self.outbox,
            );
            sender.adapt(&self.session.sources);
        }
        // After a transfer or a hold, a BYE only ends one SSRC.
        if received.is_bye && !self.handshake.is_signalled {
            self.handle_departure(now);
        }
        true
    }

    /// Before any audio has come, the other end may turn out to have a key.
    pub(super) fn handle_secure_packet(&mut self, route: Route, datagram: &[u8]) {
        match (self.config.role, SecurePacket::parse(datagram)) {
            (Role::Second { to, .. }, Some(SecurePacket::Refusal(refusal))) if route == to => {
                let why = refusal.text().into();
                self.state = State::Over(Ending::Refused { by: to.remote, why, is_removal: false });
            }
            (Role::First, _)
                if SecurePacket::is_initiation(datagram)
                    && !std::mem::replace(&mut self.key_offer_reported, true) =>
            {
                self.outbox.notify(Notice::KeyOffered(route.remote));
            }
            _ => {}
        }
    }

    /// Both ends may share one address and port, so only the SSRC as well shows that a packet is ours.
    fn is_own(&self, route: Route, ssrc: Option<Ssrc>) -> bool {
        let component = if route.port == Port::Control { Component::Rtcp } else { Component::Rtp };
        ssrc == Some(self.session.ssrc()) && self.session.is_own_address(route.remote, component)
    }

    fn handle_audio(&mut self, now: Time, route: Route, origin: Origin, audio: &Audio<'_>) -> bool {
        let admission = self.handshake.admit(now, origin, audio);
        match (&admission, self.config.role) {
            (Admission::Stranger, _) => return false,
            // Every second has the same SSRC, but a new one is a new source.
            (Admission::TakesOver(_), Role::First) => drop(self.session.sources.take_all()),
            _ => {}
        }
        let source = self.session.sources.keep_only(now, origin.ssrc);
        match (admission, &mut self.receiver) {
            (Admission::Opens, _) | (_, None) => {
                let receiver = self.receiver.insert(Receiver::new(
                    self.config.playout,
                    self.config.statistics,
                    now,
                    audio,
                    source,
                    &mut self.outbox,
                ));
                receiver.continuity.get_or_insert_default();
                self.answer(now, route, audio);
            }
            (Admission::TakesOver(held), Some(receiver)) => {
                receiver.continuity.iter().for_each(|old| self.condition.note_arrivals(old));
                receiver.take_over(
                    now,
                    [&held.audio(), audio],
                    &mut source.reception,
                    &mut self.outbox,
                );
                self.outbox.events.push_back(Event::TakenOver(origin.address));
                self.answer(now, route, audio);
            }
            (admission, Some(receiver)) => {
                let verdict = receiver.handle_audio(now, audio, source, &mut self.outbox);
                if matches!(admission, Admission::Moved) {
                    self.follow_address(now, route);
                }
                self.follow_format(now, verdict, audio);
            }
        }
        true
    }

    fn handle_non_audio(&mut self, now: Time, origin: Origin, original: &Original<'_>) -> bool {
        let packet = original.primary();
        let content = original.content;
        let from_peer = self.handshake.hear(now, origin);
        if let Some(receiver) = self.receiver.as_mut().filter(|_| from_peer) {
            let source = self.session.sources.keep_only(now, origin.ssrc);
            receiver.handle_non_audio(now, original, source);
            self.ignored += u64::from(content != Content::Noise);
        }
        let is_call = match self.receiver {
            // Random bytes often pass for RTP, but seldom for RTP with no padding, extension or CSRC.
            None => packet.plain,
            Some(_) => from_peer && packet.payload.len() > MAX_SIGNAL,
        };
        if is_call && content == Content::Unknown {
            let payload_type = packet.header.payload_type;
            let why = || self.config.payloads.why_unplayable(payload_type);
            self.unplayable.warn(origin.address, payload_type, &mut self.outbox, why);
        }
        from_peer
    }

    /// first answers a new peer in its own format. second keeps to the address and format it was given.
    fn answer(&mut self, now: Time, route: Route, audio: &Audio<'_>) {
        if let Role::First = self.config.role {
            self.report_to(now, route);
            self.send_to(now, route, audio.format, audio.format.answer_frames(audio.frames));
        }
    }

    /// Either end follows its peer to a new address, unless it sends to a group.
    fn follow_address(&mut self, now: Time, route: Route) {
        self.outbox
            .events
            .push_back(Event::Notice(Notice::Moved { name: "The peer".into(), route }));
        if let State::Talking { sender, .. } = &mut self.state
            && !sender.route.remote.ip().is_multicast()
        {
            sender.route = route;
            self.report_to(now, route);
        }
    }

    /// first follows its peer to a new format, and learns the block size anew after a restart.
    fn follow_format(&mut self, now: Time, verdict: Verdict, audio: &Audio<'_>) {
        let (Role::First, State::Talking { sender, .. }) = (self.config.role, &self.state) else {
            return;
        };
        let frames = audio.format.answer_frames(audio.frames);
        let changed = match verdict {
            Verdict::Newest => sender.format() != audio.format,
            Verdict::Restarted(_) => sender.asked_block() != (audio.format, frames),
            Verdict::Older | Verdict::Stray => false,
        };
        if changed {
            self.send_to(now, sender.route, audio.format, frames);
        }
    }
}
