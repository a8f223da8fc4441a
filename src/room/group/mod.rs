//! `conf group`: everyone sends to one multicast group, and mixes the others.

mod interval;
mod peer;

use std::collections::{HashSet, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use interval::Schedule;
use peer::Peer;

use crate::allowance::Allowance;
use crate::codec::Content;
use crate::dsp::apply_gain;
use crate::endpoint::{Command, Endpoint, Health, Participant};
use crate::mix::{self, Limiter, Talker};
use crate::playout::{Audio, Need, Request};
use crate::rtcp::{self, Compound, Item};
use crate::rtp::{Header, Packet, PayloadType, Sequence, Ssrc};
use crate::session::{Config, Event, Notice, Outbox, Port, Role, Route, Sender, Sound};
use crate::time::Time;
use crate::trace::Mark;

const MOST_PEERS: usize = 256;
const MOST_TALKERS: usize = 32;
const GIVES_WAY_AFTER: Duration = Duration::from_secs(1);
const MOST_BLOCKS: usize = 31;
/// A peer that sends no audio for this long is no longer decoded, nor counted as a sender.
const IDLE: Duration = Duration::from_secs(10);
/// After a BYE, how long the rest plays out and stragglers are known for what they are.
const FAREWELL: Duration = Duration::from_secs(1);

pub(crate) struct Group {
    config: Config,
    sender: Sender,
    /// Where our own RTP comes from, since the group returns it.
    own_address: SocketAddr,
    peers: Vec<Peer>,
    /// The last packets of sources that are not talkers yet.
    newcomers: VecDeque<(Ssrc, Sequence)>,
    /// Payload types that have been warned of.
    unknown: HashSet<PayloadType>,
    auditions: Allowance,
    schedule: Schedule,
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
            peers: Vec::new(),
            newcomers: VecDeque::new(),
            unknown: HashSet::new(),
            auditions: Allowance::new(1, 20),
            schedule: Schedule::new(now, &mut random),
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

    fn present(&self) -> impl Iterator<Item = &Peer> {
        self.peers.iter().filter(|peer| peer.left.is_none())
    }

    fn announce(&mut self) {
        let own = self
            .config
            .identity
            .items
            .iter()
            .filter(|(item, _)| *item == Item::Name)
            .map(|(_, name)| name.clone());
        let names = own.chain(self.present().filter_map(Peer::given_name)).collect();
        self.outbox.events.push_back(Event::Notice(Notice::Present(names)));
    }

    /// The peer that sent this, unless its SSRC is another's (RFC 3550 §8.2).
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
        if ssrc == self.config.identity.ssrc {
            self.change_ssrc(now);
        }
        let index = match self.peers.iter().position(|peer| peer.ssrc == ssrc) {
            Some(index) => index,
            None if self.peers.len() == MOST_PEERS => return None,
            None => {
                self.peers.push(Peer::new(now, ssrc));
                self.peers.len() - 1
            }
        };
        self.peers[index].hear(now, from, is_rtcp).then_some(index)
    }

    /// Random bytes may pass for a packet, but not for two in a row (RFC 3550 §A.1).
    fn has_passed_probation(&mut self, header: Header) -> bool {
        let follows = |&(ssrc, sequence): &(Ssrc, Sequence)| {
            ssrc == header.ssrc && (1..=3).contains(&header.sequence.since(sequence))
        };
        let has_passed = self.newcomers.iter().any(follows);
        self.newcomers.truncate(MOST_PEERS - 1);
        self.newcomers.push_front((header.ssrc, header.sequence));
        has_passed
    }

    /// For one more talker, at the cost of the one who has been silent for longest. A sender that
    /// does not tell its `level` may be anything, so it gets a turn now and then.
    fn make_room(&mut self, now: Time, level: Option<u8>) -> bool {
        if self.peers.iter().filter(|peer| peer.talker.is_some()).count() < MOST_TALKERS {
            return true;
        }
        let silence = |peer: &&mut Peer| peer.talker.as_ref().map(|talker| talker.silent_for(now));
        let quietest = self
            .peers
            .iter_mut()
            .max_by_key(silence)
            .filter(|peer| silence(peer) > Some(GIVES_WAY_AFTER));
        quietest
            .filter(|_| {
                level.map_or_else(|| self.auditions.take(now), |level| level <= Health::TALKING)
            })
            .map(|peer| peer.talker = None)
            .is_some()
    }

    fn change_ssrc(&mut self, now: Time) {
        self.report(now, true);
        let (old, new) = (self.config.identity.ssrc, Ssrc(self.random.u32(..)));
        self.config.identity.ssrc = new;
        self.sender = Sender::new(
            now,
            new,
            self.sender.route,
            self.config.sending,
            self.sender.asked_block(),
        );
        self.schedule = Schedule::new(now, &mut self.random);
        self.outbox.events.push_back(Event::Notice(Notice::Collision { old, new }));
    }

    fn handle_rtp(&mut self, now: Time, from: SocketAddr, packet: &Packet<'_>) -> Option<()> {
        let Packet { header, payload, .. } = *packet;
        if from == self.own_address {
            return None;
        }
        let known = self
            .peers
            .iter()
            .find(|peer| peer.ssrc == header.ssrc)
            .and_then(|peer| peer.talker.as_ref());
        let content = self
            .config
            .payloads
            .content(packet, known.map(|talker| talker.receiver.format.payload_type));
        if known.is_none() {
            let is_stream = self.has_passed_probation(header);
            if is_stream && content == Content::Unknown && self.unknown.insert(header.payload_type)
            {
                self.outbox
                    .events
                    .push_back(Event::UnknownPayload { from, payload_type: header.payload_type });
            }
            (is_stream && matches!(content, Content::Audio(..))).then_some(())?;
        }
        let index = self.identify(now, header.ssrc, from, false)?;
        let has_room =
            self.peers[index].talker.is_some() || self.make_room(now, packet.audio_level());
        let (talker, outbox) = (&mut self.peers[index].talker, &mut self.outbox);
        match (content, talker) {
            (Content::Audio(format, frames), Some(talker)) => {
                talker.receiver.handle_audio(
                    now,
                    &Audio { header, format, frames, payload },
                    &mut |mark| outbox.mark(mark),
                );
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
            (content, Some(talker)) => talker.receiver.handle_filler(packet, content),
            (_, None) => {}
        }
        Some(())
    }

    fn handle_rtcp(
        &mut self,
        now: Time,
        from: SocketAddr,
        compound: Compound<'_>,
        size: usize,
    ) -> Option<()> {
        let index = self.identify(now, compound.sender()?, from, true)?;
        self.outbox.mark(Mark::ReportReceived);
        self.schedule.note_size(size);
        let (own, ntp_time, peer) =
            (self.config.identity.ssrc, self.config.identity.ntp_time(now), &mut self.peers[index]);
        let before = peer.given_name();
        if let Some(block) = peer.read(now, compound, own, ntp_time, &mut self.outbox) {
            self.sender.handle_report(now, peer.ssrc, &block, None);
        }
        let after = peer.given_name().filter(|_| peer.left.is_none());
        if peer.left.is_some() {
            self.outbox.events.push_back(Event::Notice(Notice::Left(peer.name())));
        }
        if before != after {
            self.announce();
        }
        Some(())
    }

    fn report(&mut self, now: Time, leaving: bool) {
        let Some(route) = self.sender.route.beside() else { return };
        let blocks: Vec<_> =
            self.peers.iter_mut().filter_map(|peer| peer.report(now)).take(MOST_BLOCKS).collect();
        let (ssrc, info) =
            (self.config.identity.ssrc, self.sender.info(now, self.config.identity.ntp_time(now)));
        self.outbox.send(route, |out| {
            let start = out.len();
            rtcp::write_sender_report(out, ssrc, &info, &blocks);
            rtcp::write_description(out, ssrc, &self.config.identity.items);
            if leaving {
                rtcp::write_bye(out, ssrc);
            }
            self.schedule.note_size(out.len() - start);
        });
        self.outbox.mark(Mark::ReportSent);
    }

    fn forget_the_absent(&mut self, now: Time) {
        let time_out = self.schedule.time_out(self.peers.len() + 1);
        let gone: Vec<_> = self
            .peers
            .extract_if(.., |peer| {
                peer.left.map_or(now - peer.heard() > time_out, |left| now - left > FAREWELL)
            })
            .collect();
        for peer in gone.iter().filter(|peer| peer.left.is_none()) {
            self.outbox.events.push_back(Event::Notice(Notice::TimedOut(peer.name())));
            self.announce();
        }
        if self.peers.iter_mut().any(|peer| peer.give_up_on_name(now)) {
            self.announce();
        }
        for peer in &mut self.peers {
            let is_idle = now - peer.spoke() > IDLE;
            peer.talker.take_if(|_| is_idle);
            peer.talker.iter_mut().for_each(|talker| {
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
            (Port::Group, _, Ok(compound)) => {
                self.handle_rtcp(now, route.remote, compound, datagram.len())
            }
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
        self.peers
            .iter_mut()
            .filter_map(|peer| peer.talker.as_mut())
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
        let senders = 1 + self.peers.iter().filter(|peer| peer.talker.is_some()).count();
        if self.schedule.is_due(now, 1 + self.present().count(), senders, &mut self.random) {
            self.report(now, false);
        }
    }

    fn handle_command(&mut self, _now: Time, command: Command) {
        if let Command::SetVolume(ssrc, percent) = command {
            self.peers
                .iter_mut()
                .filter(|peer| peer.ssrc == ssrc)
                .for_each(|peer| peer.volume = percent);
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
        for Peer { talker, volume, .. } in &mut self.peers {
            let Some(talker) = talker else { continue };
            talker.advance(request.deadline, &[(rate, frames)], &mut self.outbox);
            mix::add(&mut self.mix, talker.sound(rate), *volume);
            voices += usize::from(talker.is_audible());
        }
        self.limiter.apply(&mut self.mix, rate, voices);
        apply_gain(&mut self.mix, self.config.gain);
        self.sender.hear(rate, &self.mix);
        Some(Sound { rate, samples: &self.mix })
    }

    fn poll_timeout(&self) -> Option<Time> {
        Time::soonest(self.until, Some(self.schedule.due)).filter(|_| !self.over)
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
        let describe = |peer: &Peer| {
            let health = peer.talker.as_ref().map(|talker| talker.health(peer.round_trip));
            Participant {
                ssrc: peer.ssrc,
                name: peer.name(),
                health,
                silenced: false,
                deafened: false,
            }
        };
        self.present().map(describe).collect()
    }
}
