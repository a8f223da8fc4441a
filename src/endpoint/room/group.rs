//! `conf group`: everyone sends to one multicast group, and mixes the others.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::time::Duration;

use crate::base::time::Time;
use crate::base::token_bucket::TokenBucket;
use crate::base::trace::Mark;
use crate::endpoint::call::{Config, Event, Notice, Outbox, Port, Role, Route, Sender, Sound};
use crate::endpoint::mix::{self, Limiter, Talker};
use crate::endpoint::{Command, Endpoint, Participant, ReceptionStats};
use crate::media::dsp::apply_gain;
use crate::media::playout::{Audio, Need, Request};
use crate::session::members::{IDLE, Members, Peer, USUAL_INTERVAL};
use crate::wire::payload::{Content, Mapping, SrtpDetector};
use crate::wire::rtcp::{Compound, Item};
use crate::wire::rtp::{Packet, PayloadType, Ssrc};

/// Reports are timed for a session of so many bits a second.
const SESSION_BITRATE: u32 = 64_000;
const MAX_TALKERS: usize = 32;
const GIVES_WAY_AFTER: Duration = Duration::from_secs(1);

pub(crate) struct Group {
    config: Config,
    sender: Sender,
    /// Where our own RTP comes from, since the group returns it.
    own_address: SocketAddr,
    members: Members<Talker>,
    /// In percent, where the user has set one.
    volumes: HashMap<Ssrc, u8>,
    /// Payload types that have been warned of.
    srtp: SrtpDetector,
    unknown: HashSet<PayloadType>,
    auditions: TokenBucket,
    random: fastrand::Rng,
    until: Option<Time>,
    over: bool,
    mix: Vec<f32>,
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
        let mut random = fastrand::Rng::with_seed(config.seed);
        let mut group = Self {
            sender: Sender::new(now, config.identity.ssrc, to, config.sending, (format, frames)),
            own_address,
            members: Members::new(
                now,
                config.identity.clone(),
                SESSION_BITRATE,
                USUAL_INTERVAL,
                random.u64(..),
            ),
            volumes: HashMap::new(),
            srtp: SrtpDetector::default(),
            unknown: HashSet::new(),
            auditions: TokenBucket::new(1, 20),
            random,
            until: config.duration.map(|duration| now + duration),
            over: false,
            mix: Vec::new(),
            limiter: Limiter::default(),
            outbox: Outbox::default(),
            ignored: 0,
            config,
        };
        group.outbox.events.push_back(Event::Sending { to, format, frames });
        group.announce();
        group
    }

    fn announce(&mut self) {
        let own = self
            .config
            .identity
            .items
            .iter()
            .filter(|(item, _)| *item == Item::Name)
            .map(|(_, name)| name.clone());
        let names = own.chain(self.members.present().filter_map(Peer::settled_label)).collect();
        self.outbox.events.push_back(Event::Notice(Notice::Present(names)));
    }

    /// The peer that sent this, if it was not we. One with our SSRC may keep it (RFC 3550 §8.2).
    fn identify(
        &mut self,
        now: Time,
        ssrc: Ssrc,
        from: SocketAddr,
        is_rtcp: bool,
    ) -> Option<usize> {
        if from.ip() == self.own_address.ip()
            && from.port().checked_sub(self.own_address.port()) == Some(is_rtcp.into())
        {
            return None;
        }
        if ssrc == self.members.own.ssrc {
            self.change_ssrc(now);
        }
        self.members.identify(now, ssrc, from, is_rtcp)
    }

    /// For one more talker, at the cost of the one who has been silent for longest. A sender that
    /// does not tell its `level` may be anything, so it gets a turn now and then.
    fn make_room(&mut self, now: Time, level: Option<u8>) -> bool {
        if self.members.peers.iter().filter(|peer| peer.stream.is_some()).count() < MAX_TALKERS {
            return true;
        }
        let silence =
            |peer: &&mut Peer<Talker>| peer.stream.as_ref().map(|talker| talker.silent_for(now));
        let quietest = self
            .members
            .peers
            .iter_mut()
            .max_by_key(silence)
            .filter(|peer| silence(peer) > Some(GIVES_WAY_AFTER));
        quietest
            .filter(|_| {
                level.map_or_else(
                    || self.auditions.take(now),
                    |level| level <= ReceptionStats::TALKING,
                )
            })
            .map(|peer| peer.stream = None)
            .is_some()
    }

    fn change_ssrc(&mut self, now: Time) {
        self.report(now, true);
        let new = Ssrc(self.random.u32(..));
        let old = std::mem::replace(&mut self.members.own.ssrc, new);
        self.sender = Sender::new(
            now,
            new,
            self.sender.route,
            self.config.sending,
            self.sender.asked_block(),
        );
        self.outbox.events.push_back(Event::Notice(Notice::Collision { old, new }));
    }

    fn handle_rtp(&mut self, now: Time, from: SocketAddr, packet: &Packet<'_>) -> Option<()> {
        let blocks = self.config.payloads.blocks(packet);
        let packet = &blocks.primary;
        let Packet { header, payload, .. } = *packet;
        if from == self.own_address {
            return None;
        }
        let known = self.members.find(header.ssrc).and_then(|peer| peer.stream.as_ref());
        let content = self
            .config
            .payloads
            .content(packet, known.map(|talker| talker.receiver.format.payload_type));
        if known.is_none() {
            let is_stream = self.members.has_passed_probation(header);
            let encrypted = match content {
                Content::Audio(format, _) if self.srtp.is_encrypted(packet, format) => {
                    Some(Mapping::Audio(format).encrypted())
                }
                _ => None,
            };
            if is_stream
                && (content == Content::Unknown || encrypted.is_some())
                && self.unknown.insert(header.payload_type)
            {
                let why = encrypted.map_or_else(
                    || self.config.payloads.why_unplayable(header.payload_type),
                    |encrypted| encrypted.reason(),
                );
                self.outbox.events.push_back(Event::Unplayable { from, why });
            }
            (is_stream && encrypted.is_none() && matches!(content, Content::Audio(..)))
                .then_some(())?;
        }
        let index = self.identify(now, header.ssrc, from, false)?;
        let has_room =
            self.members.peers[index].stream.is_some() || self.make_room(now, packet.audio_level());
        let (talker, outbox) = (&mut self.members.peers[index].stream, &mut self.outbox);
        match (content, talker) {
            (Content::Audio(format, frames), Some(talker)) => {
                talker.receiver.handle_audio(
                    now,
                    &Audio { header, format, frames, payload },
                    &mut |mark| outbox.mark(mark),
                );
                talker.receiver.handle_redundancy(blocks, &self.config.payloads, &mut |mark| {
                    outbox.mark(mark)
                });
            }
            (Content::Audio(format, frames), vacant) if has_room => {
                let audio = Audio { header, format, frames, payload };
                *vacant = Some(Talker::new(
                    self.config.playout.for_mixer(),
                    self.config.statistics,
                    now,
                    &audio,
                    outbox,
                ));
            }
            (content, Some(talker)) => talker.receiver.handle_non_audio(packet, content),
            (_, None) => {}
        }
        Some(())
    }

    fn handle_rtcp(&mut self, now: Time, from: SocketAddr, compound: Compound<'_>) -> Option<()> {
        let index = self.identify(now, compound.sender()?, from, true)?;
        self.outbox.mark(Mark::ReportReceived);
        let before = self.members.peers[index].settled_label();
        let block = self.members.read(now, index, compound);
        let peer = &mut self.members.peers[index];
        if let Some(block) = block {
            self.sender.handle_report(now, peer.ssrc, &block, None);
        }
        let after = peer.settled_label().filter(|_| peer.left.is_none());
        if peer.left.is_some() {
            if let Some(talker) = &mut peer.stream {
                talker.receiver.playout.drain(&mut |mark| self.outbox.mark(mark));
            }
            self.outbox.events.push_back(Event::Notice(Notice::Left(peer.label())));
        }
        if before != after {
            self.announce();
        }
        Some(())
    }

    fn report(&mut self, now: Time, leaving: bool) {
        let Some(route) = self.sender.route.beside() else { return };
        let sent = self.sender.info(now, self.members.own.ntp_time(now));
        self.outbox.send(route, |out| self.members.write_report(now, Some(sent), leaving, out));
        self.outbox.mark(Mark::ReportSent);
    }

    fn forget_the_absent(&mut self, now: Time) {
        let gone = self.members.forget_the_absent(now);
        gone.iter().for_each(|peer| _ = self.volumes.remove(&peer.ssrc));
        for peer in gone.iter().filter(|peer| peer.left.is_none()) {
            self.outbox.events.push_back(Event::Notice(Notice::TimedOut(peer.label())));
            self.announce();
        }
        if self.members.peers.iter_mut().any(|peer| peer.give_up_on_name(now)) {
            self.announce();
        }
        for peer in &mut self.members.peers {
            let is_idle = now - peer.spoke() > IDLE;
            peer.stream.take_if(|_| is_idle);
            peer.stream.iter_mut().for_each(|talker| {
                talker.measure(now, peer.ssrc, peer.round_trip, &mut self.outbox)
            });
        }
    }
}

impl Endpoint for Group {
    fn set_own_address(&mut self, address: SocketAddr) {
        self.own_address = address;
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

    fn capture_block(&self) -> Option<(u32, usize)> {
        let (format, frames) = self.sender.block();
        (!self.over).then_some((format.rate, frames))
    }

    fn handle_capture(&mut self, now: Time, block: &mut [f32]) {
        self.sender.send(now, block, self.config.gain, &mut self.outbox);
    }

    fn handle_capture_gap(&mut self, now: Time, frames: u64) {
        self.sender.pass(now, frames);
    }

    fn handle_output_stall(&mut self) {
        self.members
            .peers
            .iter_mut()
            .filter_map(|peer| peer.stream.as_mut())
            .for_each(|talker| talker.receiver.playout.note_stall());
    }

    fn handle_timeout(&mut self, now: Time) {
        if self.until.is_some_and(|until| until <= now) {
            self.hang_up(now);
        }
        if self.over {
            return;
        }
        self.forget_the_absent(now);
        if self.members.is_report_due(now, true) {
            self.report(now, false);
        }
    }

    fn handle_command(&mut self, _now: Time, command: Command) {
        if let Command::SetVolume(ssrc, percent) = command {
            self.volumes.insert(ssrc, percent);
        }
    }

    fn hang_up(&mut self, now: Time) {
        if !std::mem::replace(&mut self.over, true) {
            self.report(now, true);
        }
    }

    fn play(&mut self, request: Request) -> Option<Sound<'_>> {
        // A mix cannot wait for one source, so it is made as late as it can be.
        if self.over || (request.need == Need::Soon && !self.mix.is_empty()) {
            return None;
        }
        let rate = self.sender.block().0.rate;
        let frames = rate as usize / 100;
        self.mix.clear();
        self.mix.resize(frames, 0.0);
        let mut voices = 0;
        for Peer { ssrc, stream, .. } in &mut self.members.peers {
            let Some(talker) = stream else { continue };
            talker.advance(request.deadline, &[(rate, frames)], &mut self.outbox);
            mix::add(
                &mut self.mix,
                talker.sound(rate),
                self.volumes.get(ssrc).copied().unwrap_or(100),
            );
            voices += usize::from(talker.is_audible());
        }
        self.limiter.apply(&mut self.mix, rate, voices);
        apply_gain(&mut self.mix, self.config.gain);
        self.sender.hear(rate, &self.mix);
        Some(Sound { rate, samples: &self.mix })
    }

    fn poll_timeout(&self) -> Option<Time> {
        Time::soonest(self.until, Some(self.members.due())).filter(|_| !self.over)
    }

    fn poll_transmit(&mut self) -> Option<(Route, &[u8])> {
        self.outbox.next_datagram()
    }

    fn poll_event(&mut self) -> Option<Event> {
        self.outbox.events.pop_front()
    }

    fn is_over(&self) -> bool {
        self.over
    }

    fn ignored(&self) -> u64 {
        self.ignored
    }

    fn participants(&self) -> Vec<Participant> {
        let describe = |peer: &Peer<Talker>| {
            let stats = peer.stream.as_ref().map(|talker| talker.stats(peer.round_trip));
            Participant {
                ssrc: peer.ssrc,
                name: peer.label(),
                stats,
                silenced: false,
                deafened: false,
            }
        };
        self.members.present().map(describe).collect()
    }
}
