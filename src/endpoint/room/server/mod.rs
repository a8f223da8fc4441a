//! A room's server: its members, and which part handles each datagram.
//!
//! All state is soft. A guest repeats its hello every second, and the answer to each puts right
//! whatever was lost: that one exchange is joining, keeping alive, moving, and rejoining after a
//! restart.

mod admission;
mod control;
mod encoded_mix;
mod frame;
mod level_check;
mod media;
mod member;
mod mix_pool;
mod mixer;
mod operator;
mod overload;
mod presence;
mod rates;
mod recording;
mod relay;
mod secret;

use std::net::SocketAddr;
use std::time::Duration;

use admission::Admission;
pub(super) use admission::{Refusal, Ticket};
pub(super) use frame::FRAME;
pub(super) use member::Credentials;
use member::{Member, MemberState};
use mixer::Mixer;
pub(super) use overload::{CpuShare, RETRY};
use recording::Recording;
use relay::Relay;
pub(super) use secret::Secret;

use super::protocol::{KeptPacket, name_tag};
use super::roster::Roster;
use super::topic::{TOPIC_BITS, is_of_topic, sender_of};
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::{Config, FrameLength, Notice, Outbox, RoomId};
use crate::session::{Identity, Numbering, RtpSession, Timing};
use crate::wire::payload::Format;
use crate::wire::rtcp::Compound;
use crate::wire::rtp::{Packet, Ssrc};

/// A member who is silent for this long is dropped.
const TIME_OUT: Duration = Duration::from_secs(5);
/// How often time-outs are checked, and statistics and the roster are sent.
const HOUSEKEEPING: Duration = Duration::from_millis(200);

#[derive(Clone, Debug)]
pub(crate) struct RoomConfig {
    /// The name that clients ask for, if the room has one.
    pub name: Option<String>,
    pub max_members: usize,
    pub port: u16,
    /// It is the usual one if there is a `group`, whose packets all members number alike.
    pub frame: FrameLength,
    pub group: Option<(SocketAddr, Format)>,
    /// The key of cookies and SSRCs, which must not be guessed.
    pub secret: u128,
}

pub(super) struct Server {
    pub id: RoomId,
    settings: RoomConfig,
    /// Its sources are the members, and its own stream is the mix.
    session: RtpSession<MemberState>,
    roster: Roster,
    mixer: Mixer,
    relay: Relay,
    secret: Secret,
    admission: Admission,
    recording: Option<Recording>,
    pub is_locked: bool,
    pub is_closed: bool,
    housekeeping: Time,
    /// When the roster's changes may next be sent to all.
    next_announcement: Time,
    /// When a status is next due if nobody talks.
    next_silent_status: Time,
    /// Counts the SSRCs that have been drawn.
    drawn: u64,
    has_operator: bool,
    pub outbox: Outbox,
}

impl Server {
    pub fn new(id: RoomId, settings: RoomConfig, config: &Config, now: Time) -> Self {
        let secret = Secret::new(settings.secret);
        let admission = Admission::new(settings.max_members);
        let mut random = fastrand::Rng::with_seed(secret.keyed("mixer"));
        let identity = Identity { ssrc: Ssrc(random.u32(..)), ..config.identity.clone() };
        let mut server = Self {
            id,
            session: RtpSession::new(
                now,
                identity,
                Numbering::random(&mut random),
                Timing::OnRequest,
                config.seed,
            ),
            mixer: Mixer::new(settings.group, settings.frame, config),
            settings,
            roster: Roster::default(),
            relay: Relay::new(secret.keyed("chat") as u32),
            secret,
            admission,
            recording: None,
            is_locked: false,
            is_closed: false,
            housekeeping: Time::ZERO,
            next_announcement: Time::ZERO,
            next_silent_status: Time::ZERO,
            drawn: 0,
            has_operator: false,
            outbox: Outbox::default(),
        };
        server.session.capabilities = config.capabilities();
        server
    }

    pub fn name(&self) -> Option<&str> {
        self.settings.name.as_deref()
    }

    pub fn frame(&self) -> FrameLength {
        self.mixer.frame_length
    }

    pub fn name_of(&self, member: Ssrc) -> Option<&str> {
        Some(&self.session.sources.get(member)?.state.identity.name)
    }

    /// Whether it is closed, and has said all that it had to.
    pub fn is_done(&self) -> bool {
        self.is_closed && !self.outbox.has_datagram() && self.outbox.events.is_empty()
    }

    pub fn browsers(&self) -> usize {
        self.admission.browsers
    }

    pub fn population(&self) -> usize {
        self.session.sources.len()
    }

    /// The processor time that a frame of the mix is thought to take.
    pub fn cost(&self) -> Duration {
        self.mixer.due.map_or(Duration::ZERO, |_| self.mixer.overload.cost)
    }

    /// Sets what the next frames may cost before quality is given up.
    pub fn set_cpu_share(&mut self, cpu_share: CpuShare) {
        self.mixer.set_cpu_share(cpu_share);
    }

    pub fn has_talkers(&self) -> bool {
        !self.mixer.speakers.talkers.is_empty()
    }

    pub fn is_degraded(&self) -> bool {
        self.mixer.due.is_some() && self.mixer.overload.is_degraded()
    }

    pub fn next_frame(&self) -> Option<Time> {
        self.mixer.due
    }

    /// Returns whether it was a member's, and so of some use.
    pub fn handle_datagram(&mut self, now: Time, route: Route, datagram: &[u8]) -> bool {
        if let Some(sender) = sender_of(datagram).filter(|&sender| is_of_topic(sender)) {
            self.relay.handle_datagram(now, route, sender, datagram, &mut self.outbox)
        } else if let Ok(packet) = Packet::parse(datagram) {
            self.handle_rtp(now, route, &packet).is_some()
        } else if let Ok(compound) = Compound::parse(datagram) {
            self.handle_rtcp(now, route, compound).is_some()
        } else {
            KeptPacket::parse(datagram)
                .and_then(|kept| self.handle_kept(now, route, &kept))
                .is_some()
        }
    }

    /// Returns whether a member was at that address.
    pub fn handle_disconnect(&mut self, now: Time, route: Route) -> bool {
        let before = self.population();
        while let Some(ssrc) = self.find(|member| member.state.route == route) {
            self.dismiss(now, ssrc, Notice::Left);
        }
        self.population() < before
    }

    pub fn handle_stall(&mut self, now: Time) {
        self.session.handle_stall(now);
    }

    pub fn handle_timeout(&mut self, now: Time) {
        if self.is_closed {
            return;
        }
        let recorder = self.recording.as_mut().map(|recording| &mut recording.recorder);
        self.mixer.send_frames(now, &mut self.session, recorder, &mut self.outbox);
        self.relay.handle_timeout(now, &mut self.outbox);
        self.request_missing(now);
        if now < self.housekeeping {
            return;
        }
        self.housekeeping = now + HOUSEKEEPING;
        while let Some(ssrc) = self
            .find(|member| self.session.silence_of(member, now) > TIME_OUT && !member.is_operator())
        {
            self.dismiss(now, ssrc, Notice::TimedOut);
        }
        for talker in &mut self.mixer.speakers.talkers {
            if let Some(member) =
                self.session.sources.get_mut(talker.ssrc).filter(|member| !member.is_operator())
            {
                talker.receiver.handle_timeout(now, member, &mut self.outbox);
            }
        }
        self.update_presence(now);
        self.send_status(now);
        self.tend_recording(now);
        if now >= self.next_announcement {
            // In a crowd, changes go out less often, and at the latest with the answer to a hello.
            self.next_announcement = now + Duration::from_millis(2) * self.population() as u32;
            for member in self.session.sources.iter_mut() {
                control::send_roster(&self.roster, member, &mut self.outbox);
            }
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let requests = self.mixer.speakers.request_time(&self.session.sources);
        let recording = self.recording.as_ref().map(|_| self.housekeeping);
        let all = [self.mixer.due, self.relay.poll_timeout(), requests, recording];
        all.into_iter().flatten().min().filter(|_| !self.is_closed)
    }

    fn find(&self, matches: impl Fn(&Member) -> bool) -> Option<Ssrc> {
        self.session.sources.iter().find(|member| matches(member)).map(|member| member.ssrc)
    }

    fn guests(&self) -> impl Iterator<Item = &Member> {
        self.session.sources.iter().filter(|member| !member.is_operator())
    }

    fn admit(&mut self, now: Time, state: MemberState) -> Ssrc {
        let ssrc = loop {
            self.drawn += 1;
            let ssrc = Ssrc(self.secret.keyed(("ssrc", self.drawn)) as u32 & !TOPIC_BITS);
            if ssrc.0 != self.session.ssrc().0 & !TOPIC_BITS
                && self.session.sources.get(ssrc).is_none()
            {
                break ssrc;
            }
        };
        let member = self.session.sources.get_or_insert(now, ssrc, || state);
        if !member.state.identity.name.is_empty() {
            member.state.identity.arrival = self.roster.arrive(ssrc, &member.state.identity.name);
        }
        self.admission.note_arrival(member);
        self.mixer.run(now, true);
        let tag = name_tag(&member.state.identity.name);
        for Member { state: MemberState { downlink, .. }, .. } in self.session.sources.iter_mut() {
            let wish = downlink.faders_by_name.iter().find(|(of, _)| *of == tag);
            downlink.faders.extend(wish.map(|&(_, fader)| (ssrc.0, fader)));
        }
        self.add_to_recording(now, ssrc);
        self.next_silent_status = now;
        ssrc
    }

    fn dismiss(&mut self, now: Time, ssrc: Ssrc, notice: fn(String) -> Notice) {
        let Some(member) = self.session.sources.remove(ssrc) else { return };
        let notice = notice(member.state.identity.name.clone());
        self.admission.note_departure(&member);
        self.roster.depart(now, member.state.identity.arrival);
        self.relay.remove(&member);
        let has_timed_out = matches!(notice, Notice::TimedOut(_));
        self.recording
            .iter_mut()
            .for_each(|recording| recording.recorder.remove(now, ssrc, has_timed_out));
        for other in self.session.sources.iter_mut() {
            other.state.downlink.faders.retain(|(of, _)| *of != ssrc.0);
        }
        self.mixer.speakers.remove(ssrc);
        self.mixer.run(now, self.population() > 0);
        if !member.is_operator() {
            self.outbox.notify(notice);
        }
    }
}
