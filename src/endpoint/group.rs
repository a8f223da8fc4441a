//! `conf group`: everyone sends to one multicast group, and mixes the others.

use std::net::SocketAddr;
use std::time::Duration;

use super::audio::{
    ActiveSpeakers, Admit, FEEDBACK_INTERVAL, Incoming, Original, Sender, Talker,
    UnplayableWarnings, send_feedback,
};
use super::{
    AudioPath, Command, CommandError, Config, Controls, Ending, Endpoint, Event, Notice, Outbox,
    Participant, Role,
};
use crate::base::route::{Port, Route};
use crate::base::time::Time;
use crate::base::trace::Mark;
use crate::media::dsp::apply_gain;
use crate::media::frames::{Frames, SampleSpec, Sound};
use crate::media::mix::{self, Fader, Limiter};
use crate::media::playout::{Need, Request};
use crate::session::{Component, IDLE, RtpSession, Source, Timing, USUAL_INTERVAL};
use crate::wire::payload::{Content, Mapping, SrtpDetector};
use crate::wire::rtcp::{Compound, Item};
use crate::wire::rtp::{Packet, Ssrc};

const TIMING: Timing = Timing::Scaled { bitrate: 64_000, minimum: USUAL_INTERVAL };
const FEEDBACK_AFTER_SPEECH: Duration = Duration::from_secs(5);
const MAX_SPEAKERS: usize = 32;
/// A member who has sent no name for this long is listed by their address.
const NAME_TIME_OUT: Duration = Duration::from_secs(7);

#[derive(Default)]
struct Member {
    fader: Fader,
    is_nameless: bool,
}

/// A member's name, or else their address.
fn label(member: &Source<Member>) -> String {
    let address = member.address(Component::Rtp).or(member.address(Component::Rtcp));
    member.name().or(address.map(|address| address.ip().to_string())).unwrap_or_default()
}

pub(crate) struct Group {
    config: Config,
    session: RtpSession<Member>,
    sender: Sender,
    speakers: ActiveSpeakers,
    srtp: SrtpDetector,
    unplayable: UnplayableWarnings,
    until: Option<Time>,
    over: bool,
    mix: Frames,
    limiter: Limiter,
    outbox: Outbox,
    ignored: u64,
}

impl Group {
    /// `config.role` is a second that calls the group.
    pub fn new(mut config: Config, own_address: SocketAddr, now: Time) -> Self {
        let Role::Second { to, format, frames } = config.role else {
            unreachable!("a member calls")
        };
        config.sending.tell_level = true;
        let mut group = Self {
            session: RtpSession::new(
                now,
                config.identity.clone(),
                config.sending.numbering,
                TIMING,
                config.seed,
            ),
            sender: Sender::new(to, config.sending, (format, frames)),
            speakers: ActiveSpeakers::new(MAX_SPEAKERS, config.statistics),
            srtp: SrtpDetector::default(),
            unplayable: UnplayableWarnings::default(),
            until: config.duration.map(|duration| now + duration),
            over: false,
            mix: Frames::default(),
            limiter: Limiter::default(),
            outbox: Outbox::default(),
            ignored: 0,
            config,
        };
        group.session.capabilities = group.config.capabilities();
        group.set_own_address(own_address);
        group.outbox.events.push_back(Event::Sending { to, format, frames });
        group.announce();
        group
    }

    fn announce(&mut self) {
        let own = self.config.identity.item(Item::Name).map(String::from);
        let listed = self
            .session
            .sources
            .present()
            .filter(|member| member.state.is_nameless || member.name().is_some());
        let names = own.into_iter().chain(listed.map(label)).collect();
        self.outbox.notify(Notice::Present(names));
    }

    /// Admits a packet's sender, unless that is us. One who has our SSRC may keep it (RFC 3550 §8.2).
    fn admit(
        &mut self,
        now: Time,
        ssrc: Ssrc,
        from: SocketAddr,
        component: Component,
    ) -> Option<()> {
        if self.session.is_own_address(from, component) {
            return None;
        }
        if ssrc == self.session.ssrc() {
            self.report(now, true);
            self.session.change_ssrc();
            let notice = Notice::Collision { old: ssrc, new: self.session.ssrc() };
            self.outbox.notify(notice);
        }
        let is_new = self.session.sources.get(ssrc).is_none();
        self.session.identify(now, ssrc, from, component)?;
        if is_new {
            self.sender.adapt(&self.session.sources);
        }
        Some(())
    }

    fn handle_rtp(&mut self, now: Time, from: SocketAddr, packet: &Packet<'_>) -> Option<()> {
        let ssrc = packet.header.ssrc;
        let current = self.speakers.get(ssrc).map(|talker| talker.receiver.format.payload_type);
        let payloads = self.config.payloads.clone();
        let retransmits = |_| self.session.capabilities.accepts_rtx;
        match Incoming::classify(packet, &payloads, current, retransmits) {
            Incoming::Retransmission(lost) => {
                let member = self.session.sources.get(lost.header.ssrc);
                let member =
                    member.filter(|member| member.address(Component::Rtp) == Some(from))?;
                let receiver = self.speakers.receiver(member.ssrc)?;
                receiver.handle_retransmission(now, &lost, &mut self.outbox);
            }
            Incoming::Original(original) => {
                if self.session.is_own_address(from, Component::Rtp)
                    || (current.is_none() && !self.is_playable(from, &original))
                {
                    return None;
                }
                self.admit(now, ssrc, from, Component::Rtp)?;
                let source = self.session.sources.get_mut(ssrc)?;
                let admit = Admit::by_level(packet.audio_level());
                self.speakers.handle_rtp(
                    now,
                    &original,
                    source,
                    admit,
                    self.config.playout,
                    &mut self.outbox,
                );
            }
        }
        Some(())
    }

    /// Whether a packet is part of a stream of audio that we can play. If we cannot, the user is told.
    fn is_playable(&mut self, from: SocketAddr, original: &Original<'_>) -> bool {
        let packet = original.primary();
        let is_stream = self.session.has_passed_probation(packet.header);
        let payload_type = packet.header.payload_type;
        match original.content {
            Content::Audio(format, _) if !self.srtp.is_encrypted(packet, format) => {
                return is_stream;
            }
            Content::Audio(format, _) if is_stream => {
                let why = || Mapping::Audio(format).encrypted().reason();
                self.unplayable.warn(from, payload_type, &mut self.outbox, why);
            }
            Content::Unknown if is_stream => {
                let why = || self.config.payloads.why_unplayable(payload_type);
                self.unplayable.warn(from, payload_type, &mut self.outbox, why);
            }
            Content::Noise | Content::Event | Content::Other => {
                return self.session.sources.get(packet.header.ssrc).is_some();
            }
            Content::Audio(..) | Content::Unknown => {}
        }
        false
    }

    fn handle_rtcp(&mut self, now: Time, from: SocketAddr, compound: Compound<'_>) -> Option<()> {
        let ssrc = compound.sender()?;
        self.admit(now, ssrc, from, Component::Rtcp)?;
        if !compound.is_feedback() {
            self.outbox.mark(Mark::ReportReceived);
        }
        let received = self.session.handle_rtcp(now, ssrc, compound);
        let own = self.session.ssrc();
        let route = self.sender.route;
        self.sender.transmitter.handle_rtcp(
            now,
            own,
            compound,
            received.feedback,
            self.session.sources.get_mut(ssrc)?,
            route,
            &mut self.outbox,
        );
        self.sender.adapt(&self.session.sources);
        let member = self.session.sources.get(ssrc)?;
        if received.is_bye {
            for talker in self.speakers.talkers.iter_mut().filter(|talker| talker.ssrc == ssrc) {
                talker.receiver.playout.drain(&mut |mark| self.outbox.mark(mark));
            }
            self.outbox.notify(Notice::Left(label(member)));
        }
        if received.is_bye || received.new_items.iter().any(|&item| item != Item::Tool) {
            self.announce();
        }
        Some(())
    }

    /// Only those who talk get feedback, and the larger the group the less often. That keeps it a small share of the traffic.
    fn send_feedback(&mut self, now: Time) {
        let Some(route) =
            self.sender.route.for_rtcp().filter(|_| self.session.capabilities.gives_feedback)
        else {
            return;
        };
        let is_talking = |talker: &Talker| talker.silent_for(now) < FEEDBACK_AFTER_SPEECH;
        let talking = self.speakers.talkers.iter().filter(|talker| is_talking(talker)).count();
        let interval = FEEDBACK_INTERVAL
            * (talking.div_ceil(2).max(1) * self.session.sources.len().div_ceil(8)) as u32;
        for talker in &mut self.speakers.talkers {
            if let Some(member) = self.session.sources.get_mut(talker.ssrc) {
                let interval = if is_talking(talker) { interval } else { Duration::MAX };
                send_feedback(
                    now,
                    &self.session.identity,
                    member,
                    Some(&mut talker.receiver),
                    interval,
                    route,
                    &mut self.outbox,
                );
            }
        }
    }

    fn report(&mut self, now: Time, leaving: bool) {
        let Some(route) = self.sender.route.for_rtcp() else { return };
        self.sender.send_report(now, &mut self.session, route, leaving, &mut self.outbox);
    }

    fn update_members(&mut self, now: Time) {
        let mut has_changed = false;
        while let Some(member) = self.session.poll_departed(now) {
            if member.left.is_none() {
                self.outbox.notify(Notice::TimedOut(label(&member)));
                has_changed = true;
            }
        }
        for member in self.session.sources.iter_mut() {
            if !member.state.is_nameless && now - member.first_heard > NAME_TIME_OUT {
                member.state.is_nameless = true;
                has_changed |= member.name().is_none();
            }
        }
        if has_changed {
            self.sender.adapt(&self.session.sources);
            self.announce();
        }
        let sources = &self.session.sources;
        self.speakers.talkers.retain(|talker| {
            sources.get(talker.ssrc).is_some_and(|member| member.is_sending(now, IDLE))
        });
    }
}

impl Endpoint for Group {
    fn set_own_address(&mut self, address: SocketAddr) {
        self.session.own_address = Some(address);
    }

    fn handle_datagram(&mut self, now: Time, route: Route, datagram: &[u8]) -> bool {
        let used = match (route.port, Packet::parse(datagram), Compound::parse(datagram)) {
            _ if self.over => None,
            (Port::Group, Ok(packet), _) => self.handle_rtp(now, route.remote, &packet),
            (Port::Group, _, Ok(compound)) => self.handle_rtcp(now, route.remote, compound),
            _ => None,
        };
        self.ignored += u64::from(used.is_none());
        used.is_some()
    }

    fn handle_stall(&mut self, now: Time) {
        self.session.handle_stall(now);
    }

    fn handle_timeout(&mut self, now: Time) {
        if self.until.is_some_and(|until| until <= now) {
            self.hang_up(now);
        }
        if self.over {
            return;
        }
        self.update_members(now);
        self.send_feedback(now);
        self.speakers.handle_timeout(now, &mut self.session.sources, &mut self.outbox);
        if self.session.is_report_due(now) {
            self.report(now, false);
        }
    }

    fn poll_timeout(&self) -> Option<Time> {
        [self.until, self.session.poll_timeout(), self.speakers.request_time(&self.session.sources)]
            .into_iter()
            .flatten()
            .min()
            .filter(|_| !self.over)
    }

    fn audio(&mut self) -> Option<&mut dyn AudioPath> {
        (!self.over).then_some(self)
    }

    fn poll_transmit(&mut self) -> Option<(Route, &[u8])> {
        self.outbox.next_datagram()
    }

    fn poll_event(&mut self) -> Option<Event> {
        self.outbox.events.pop_front()
    }

    fn is_live(&self) -> bool {
        self.sender.is_live()
    }

    fn ending(&self) -> Option<&Ending> {
        self.over.then_some(&Ending::HungUp)
    }

    fn ignored(&self) -> u64 {
        self.ignored
    }
}

impl AudioPath for Group {
    fn capture_block(&self) -> Option<(SampleSpec, usize)> {
        Some(self.sender.capture_block())
    }

    fn handle_capture(&mut self, now: Time, block: &mut Frames) {
        self.sender.send(
            now,
            block,
            self.config.gain,
            &mut self.session.outgoing,
            &mut self.outbox,
        );
    }

    fn handle_capture_gap(&mut self, now: Time, frames: u64) {
        self.sender.skip(now, frames, &mut self.session.outgoing);
    }

    fn handle_output_stall(&mut self) {
        self.speakers.note_stall();
    }

    fn play(&mut self, request: Request) -> Option<Sound<'_>> {
        // A mix cannot wait for one source, so it is made as late as it can be.
        if request.need == Need::Soon && !self.mix.is_empty() {
            return None;
        }
        let (mut spec, block) = self.sender.capture_block();
        let frames = if self.sender.is_live() { block } else { spec.rate as usize / 100 };
        let fader = |talker: &Talker| {
            self.session.sources.get(talker.ssrc).map_or(Fader::UNCHANGED, |it| it.state.fader)
        };
        for talker in &mut self.speakers.talkers {
            talker.advance(request.deadline, &[(spec.rate, frames)], usize::MAX, &mut self.outbox);
            let least = if fader(talker).pan == 0 { spec.channels } else { spec.channels.max(2) };
            spec.channels = talker.sound(spec.rate).spec.channels.max(least);
        }
        self.mix.reset(spec, frames);
        let mut voices = 0;
        for talker in &self.speakers.talkers {
            mix::add(&mut self.mix, talker.sound(spec.rate), fader(talker));
            voices += usize::from(talker.is_audible());
        }
        self.limiter.apply(&mut self.mix, voices);
        apply_gain(&mut self.mix.samples, self.config.gain);
        self.sender.note_played(self.mix.view());
        Some(self.mix.view())
    }
}

impl Controls for Group {
    fn participants(&self) -> Vec<Participant> {
        let describe = |member: &Source<Member>| {
            Participant::new(member.ssrc, label(member), self.speakers.stats(member))
        };
        self.session.sources.present().map(describe).collect()
    }

    fn handle_command(&mut self, _now: Time, command: Command) -> Result<(), CommandError> {
        let Command::SetFader(ssrc, fader) = command else {
            return Err(CommandError::Unsupported);
        };
        let member = self.session.sources.get_mut(ssrc).ok_or(CommandError::NoSuchMember)?;
        member.state.fader = fader;
        Ok(())
    }

    fn hang_up(&mut self, now: Time) {
        if !std::mem::replace(&mut self.over, true) {
            self.report(now, true);
        }
    }
}
