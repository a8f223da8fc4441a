//! Makes the room's mix every 20 ms, and sends it to each member.
//!
//! Everyone who only listens shares one encoder for each format and tier, so a listener costs little more
//! than their datagrams.

use std::net::SocketAddr;
use std::time::Duration;

use super::encoded_mix::{EncodedMix, Frame, Tier};
use super::member::{Member, MemberState};
use crate::base::route::Route;
use crate::base::time::{Time, frames_in};
use crate::endpoint::audio::{ActiveSpeakers, Admit, IP_AND_UDP, Transmitter};
use crate::endpoint::{Config, Outbox};
use crate::media::codec::Quality;
use crate::media::pace::MAX_CATCH_UP;
use crate::session::rate::{Request, Thresholds};
use crate::session::{Outgoing, ReceptionStats, RtpSession};
use crate::wire::payload::{Encoding, Format};
use crate::wire::rtp::{HEADER_SIZE, Header};

const FRAME: Duration = Duration::from_millis(20);
/// With the operator, their SSRCs fit the 15 CSRCs of a header.
const MAX_SPEAKERS: usize = 12;
/// How long a silent speaker stays active, and so keeps their jitter buffer's estimate of the network.
const SPEAKER_KEPT: Duration = Duration::from_secs(10);
/// The same with multicast, where each active speaker needs a unicast stream besides.
const SPEAKER_KEPT_WITH_GROUP: Duration = Duration::from_secs(2);

pub(super) struct Mixer {
    pub speakers: ActiveSpeakers,
    /// Where the common mix goes once for all, and in which format.
    pub group: Option<(SocketAddr, Format)>,
    /// When the next frame is due, while anyone is there.
    pub due: Option<Time>,
    quality: Quality,
    shared: Vec<EncodedMix>,
    /// Each sample rate in use, and the length of the current frame at that rate.
    rates: Vec<(u32, usize)>,
    adaptation: Option<Thresholds>,
    is_next_odd: bool,
}

impl Mixer {
    pub fn new(group: Option<(SocketAddr, Format)>, config: &Config) -> Self {
        Self {
            speakers: ActiveSpeakers::new(MAX_SPEAKERS, config.playout, config.statistics),
            group,
            due: None,
            quality: config.sending.quality.for_mixer(),
            shared: Vec::new(),
            rates: Vec::new(),
            adaptation: config.sending.adaptation,
            is_next_odd: false,
        }
    }

    /// An empty room makes no frames.
    pub fn run(&mut self, now: Time, occupied: bool) {
        self.due = occupied.then(|| self.due.unwrap_or(now + FRAME));
    }

    pub fn stats(&self, member: &Member) -> ReceptionStats {
        let level = member.state.level.filter(|_| !member.state.silenced);
        self.speakers.stats(member).unwrap_or(ReceptionStats { level, ..member.stats() })
    }

    /// In a small room, nobody is too quiet to be mixed.
    pub fn admission(&self, members: usize) -> Admit {
        if members <= MAX_SPEAKERS && self.group.is_none() { Admit::Anyone } else { Admit::Talking }
    }

    /// Whether the multicast stream is the one for this member, when they are not talking.
    pub fn serves_by_group(&self, member: &MemberState) -> bool {
        let is_usual = member.volumes.is_empty() && !member.deafened;
        member.takes_multicast
            && is_usual
            && self.group.is_some_and(|(_, format)| format == member.format)
    }

    /// Sends the next frame to everyone, if it is due.
    pub fn send_frame(
        &mut self,
        now: Time,
        session: &mut RtpSession<MemberState>,
        outbox: &mut Outbox,
    ) -> bool {
        let Some(mut due) = self.due.filter(|&due| due <= now) else { return false };
        let RtpSession { outgoing, sources: members, .. } = session;
        outgoing.sampled.get_or_insert(due);
        if now - due > MAX_CATCH_UP {
            due += FRAME * ((now - due).as_millis() / FRAME.as_millis()) as u32;
            self.speakers.note_stall();
        }
        let frame = Frame { due, is_odd: self.is_next_odd };
        self.is_next_odd ^= true;
        self.advance_speakers(due, outgoing, members, outbox);
        if let Some((group, format)) = self.group {
            let index =
                self.shared_mix(frame, Tier { format, quality: self.quality, is_long: false });
            // It names every active speaker, however quiet, so that each knows to wait for their own mix.
            let sources = self.speakers.talkers.iter().map(|talker| talker.ssrc);
            outbox.send(Route::media(group), |out| {
                header(outgoing, due, format).write_mixed(sources, out);
                out.extend(&self.shared[index].payload);
            });
        }
        for member in members.iter_mut() {
            self.send_to(now, frame, member, outgoing, outbox);
        }
        self.shared.retain(|mix| mix.frame == Some(frame));
        outgoing.note_sent(0);
        self.due = Some(due + FRAME);
        true
    }

    fn advance_speakers(
        &mut self,
        due: Time,
        outgoing: &Outgoing,
        members: &[Member],
        outbox: &mut Outbox,
    ) {
        self.rates.clear();
        let formats = members.iter().map(|member| member.state.format);
        for Format { rate, .. } in formats.chain(self.group.map(|(_, format)| format)) {
            if self.rates.iter().all(|&(known, _)| known != rate) {
                // At a rate such as 11025 Hz, frames differ by a sample.
                let length = outgoing
                    .timestamp_at(due + FRAME, rate)
                    .since(outgoing.timestamp_at(due, rate));
                self.rates.push((rate, length as usize));
            }
        }
        let kept = if self.group.is_some() { SPEAKER_KEPT_WITH_GROUP } else { SPEAKER_KEPT };
        let all_stay = self.admission(members.len()) == Admit::Anyone;
        self.speakers.talkers.retain_mut(|talker| {
            talker.advance(due, &self.rates, outbox);
            all_stay || talker.silent_for(due) < kept
        });
    }

    fn send_to(
        &mut self,
        now: Time,
        frame: Frame,
        member: &mut Member,
        outgoing: &Outgoing,
        outbox: &mut Outbox,
    ) {
        let format = member.state.format;
        let mut transmitter =
            member.state.transmitter.take().unwrap_or_else(|| self.new_transmitter(member));
        let tier = self.choose_tier(frame, &mut transmitter);
        let mut own = member.state.mix.take();
        let needs_own = match frame.is_odd && tier.is_long {
            true => own.is_some(),
            false => {
                self.speakers.talkers.iter().any(|talker| member.volume_of(talker.ssrc) != 100)
            }
        };
        let mix = if needs_own {
            let mix = own.get_or_insert_with(|| EncodedMix::new(tier));
            mix.retune(tier);
            mix.prepare(frame, self.frame_length(format), &self.speakers.talkers, |talker| {
                member.volume_of(talker)
            });
            &*mix
        } else {
            own = None;
            let index = self.shared_mix(frame, tier);
            &self.shared[index]
        };
        let state = &mut member.state;
        if mix.payload.is_empty() {
            state.skipped = state.skipped.wrapping_add(1);
        } else if self.speakers.get(member.ssrc).is_some() || !self.serves_by_group(state) {
            let mut header =
                header(outgoing, if tier.is_long { frame.due - FRAME } else { frame.due }, format);
            header.sequence.0 = header.sequence.0.wrapping_sub(state.skipped);
            transmitter.pads = format.encoding == Encoding::Opus && !mix.sources.is_empty();
            outbox.send(state.route, |out| {
                state.sent.add(transmitter.write(now, header, &mix.payload, out, |header, out| {
                    header.write_mixed(mix.sources.iter().copied(), out)
                }));
            });
        } else {
            state.sent.add(mix.payload.len());
        }
        state.mix = own;
        state.transmitter = Some(transmitter);
    }

    /// A member who may take the multicast stream needs its numbering, and so does not adapt.
    fn new_transmitter(&self, member: &Member) -> Box<Transmitter> {
        let format = member.state.format;
        let may_take_group = member.state.takes_multicast
            && self.group.is_some_and(|(_, of_group)| of_group == format);
        // One CSRC is the usual number.
        let overhead = IP_AND_UDP + HEADER_SIZE + 4;
        let request = Request {
            format,
            quality: self.quality,
            frames: frames_in(FRAME, format.rate) as usize,
            overhead,
        };
        let transmitter = Transmitter::new(
            request,
            self.adaptation.filter(|_| !may_take_group && !member.is_operator()),
        );
        Box::new(transmitter)
    }

    /// A plan changes only at an even frame, where no long packet is half made.
    fn choose_tier(&self, frame: Frame, transmitter: &mut Transmitter) -> Tier {
        let Transmitter { request, conditions, plan, .. } = transmitter;
        if !frame.is_odd {
            let is_clean = conditions.rate.is_none() && conditions.loss == 0.0;
            *plan = if is_clean {
                request.full(conditions)
            } else {
                request.plan_tier(conditions, *plan)
            };
        }
        Tier {
            format: request.format,
            quality: plan.quality,
            is_long: plan.frames > request.frames,
        }
    }

    /// The index of the common mix in this tier, encoded for the frame.
    fn shared_mix(&mut self, frame: Frame, tier: Tier) -> usize {
        let index = self.shared.iter().position(|mix| mix.tier == tier).unwrap_or_else(|| {
            self.shared.push(EncodedMix::new(tier));
            self.shared.len() - 1
        });
        let length = self.frame_length(tier.format);
        self.shared[index].prepare(frame, length, &self.speakers.talkers, |_| 100);
        index
    }

    fn frame_length(&self, format: Format) -> usize {
        self.rates.iter().find(|&&(rate, _)| rate == format.rate).map_or(0, |&(_, length)| length)
    }
}

/// All streams share their numbering, so a guest can take each packet from multicast or from unicast.
fn header(outgoing: &Outgoing, due: Time, format: Format) -> Header {
    outgoing.header(format.payload_type, outgoing.timestamp_at(due, format.clock_rate()), false)
}
