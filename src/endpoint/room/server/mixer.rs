//! Makes the room's mixes every 20 ms, and sends each member theirs.
//!
//! Listeners whose mixes are equal share an encoder, so a listener costs little more than their
//! datagrams.

use std::net::SocketAddr;
use std::time::Duration;

use super::encoded_mix::{EncodedMix, MixSpec, Tier};
use super::frame::{FRAME, Frame, MAX_SPEAKERS};
use super::member::{Member, MemberState, Uplink};
use super::mix_pool::{MixId, MixPool};
use super::overload::{CpuShare, Overload, decoding_cost, encoding_cost};
use super::rates::Rates;
use crate::base::route::Route;
use crate::base::time::{Time, frames_in};
use crate::endpoint::audio::{
    ActiveSpeakers, Admit, IP_AND_UDP, MIN_VOICE_LEVEL, Talker, Transmitter,
};
use crate::endpoint::room::protocol::PAUSE_INTERVAL;
use crate::endpoint::room::recorder::Recorder;
use crate::endpoint::{Config, Outbox};
use crate::media::codec::Quality;
use crate::media::dsp::{Activity, LevelVad};
use crate::media::pace::MAX_CATCH_UP;
use crate::session::rate::{Request, Thresholds};
use crate::session::{Outgoing, ReceptionStats, RtpSession, SourceTable};
use crate::wire::payload::{Encoding, Format, opus};
use crate::wire::rtp::{HEADER_SIZE, Header};

/// How long a silent speaker stays active, and so keeps their jitter buffer's estimate of the network.
const SPEAKER_KEPT: Duration = Duration::from_secs(10);
/// The same with multicast, where each active speaker needs a unicast stream besides, and on a full
/// server.
const SPEAKER_KEPT_BRIEFLY: Duration = Duration::from_secs(2);
/// A new decoder's first frames are quieter than the sound that was sent.
const DECODER_START: Duration = Duration::from_millis(60);

const RECORDED_BITRATE: u32 = 64_000;
/// A pause is announced in its first frames, so that one lost packet does not hide it.
const PAUSE_ANNOUNCEMENTS: u32 = 3;

pub(super) struct Mixer {
    pub speakers: ActiveSpeakers,
    /// Where the common mix goes once for all, and in which format.
    pub group: Option<(SocketAddr, Format)>,
    /// When the next frame is due, while anyone is there.
    pub due: Option<Time>,
    pub overload: Overload,
    quality: Quality,
    adaptation: Option<Thresholds>,
    rates: Rates,
    /// Each rate in use, and the length of the current frame at that rate.
    lengths: Vec<(u32, usize)>,
    /// For the current frame: what each member's link takes, and then the mix that they get.
    tiers: Vec<Tier>,
    mixes: Vec<MixId>,
    group_mix: Option<MixId>,
    recorded_mix: Option<MixId>,
    pool: MixPool,
    is_next_odd: bool,
}

impl Mixer {
    pub fn new(group: Option<(SocketAddr, Format)>, config: &Config) -> Self {
        Self {
            speakers: ActiveSpeakers::new(MAX_SPEAKERS, config.playout, config.statistics),
            group,
            due: None,
            overload: Overload::default(),
            quality: config.sending.quality.for_mixer(),
            adaptation: config.sending.adaptation,
            rates: Rates::default(),
            lengths: Vec::new(),
            tiers: Vec::new(),
            mixes: Vec::new(),
            group_mix: None,
            recorded_mix: None,
            pool: MixPool::default(),
            is_next_odd: false,
        }
    }

    /// An empty room makes no frames.
    pub fn run(&mut self, now: Time, occupied: bool) {
        self.due = occupied.then(|| self.due.unwrap_or(now + FRAME));
    }

    pub fn set_cpu_share(&mut self, cpu_share: CpuShare) {
        self.overload.cpu_share = cpu_share;
        self.speakers.set_capacity(self.overload.max_talkers());
    }

    pub fn stats(&self, member: &Member) -> ReceptionStats {
        let level = member.state.uplink.level.filter(|_| !member.state.uplink.silenced);
        self.speakers.stats(member).unwrap_or(ReceptionStats { level, ..member.stats() })
    }

    /// Which place the sender of a packet may take among the active speakers.
    pub fn admission(&self, now: Time, member: &MemberState, members: usize) -> Admit {
        let is_small = self.has_place_for_all(members);
        let is_faint =
            !is_small && member.uplink.level.is_some_and(|level| level > MIN_VOICE_LEVEL);
        match member.uplink.vad.activity(now) {
            _ if member.uplink.silenced || is_faint => Admit::Never,
            // Without levels, a source can be judged only by decoding it.
            _ if member.uplink.level.is_none() => Admit::OverSilence,
            Activity::Voice => Admit::Competing,
            _ if !self.overload.cpu_share.may_try_noise => Admit::Never,
            Activity::Unknown => Admit::OverNoise,
            Activity::Noise if is_small || member.uplink.level_check.is_wanted(now) => {
                Admit::ToFreePlace
            }
            Activity::Noise => Admit::Never,
        }
    }

    /// In a small room everybody is decoded, so that a jitter buffer is ready for their first word.
    fn has_place_for_all(&self, members: usize) -> bool {
        members <= MAX_SPEAKERS && self.group.is_none() && self.overload.cpu_share.may_decode_all
    }

    /// Whether the multicast stream is the one for this member, when they are not talking.
    pub fn serves_by_group(&self, member: &MemberState) -> bool {
        let is_usual = member.downlink.volumes.is_empty() && !member.downlink.deafened;
        member.downlink.accepts_multicast
            && is_usual
            && self.group.is_some_and(|(_, format)| format == member.format)
    }

    fn gets_group_stream(&self, member: &Member) -> bool {
        self.serves_by_group(&member.state) && self.speakers.get(member.ssrc).is_none()
    }

    /// Sends everyone the frames that are due.
    pub fn send_frames(
        &mut self,
        now: Time,
        session: &mut RtpSession<MemberState>,
        mut recorder: Option<&mut Recorder>,
        outbox: &mut Outbox,
    ) {
        let Some(mut due) = self.due.filter(|&due| due <= now) else { return };
        session.outgoing.sampled.get_or_insert(due);
        self.overload.retry(now);
        if now - due > MAX_CATCH_UP {
            due += FRAME * ((now - due).as_millis() / FRAME.as_millis()) as u32;
            self.speakers.note_stall();
        }
        while due <= now {
            let frame = Frame { due, is_odd: self.is_next_odd };
            self.send_frame(now, frame, recorder.is_some(), session, outbox);
            if let Some((recorder, mix)) = recorder.as_mut().zip(self.recorded_mix) {
                recorder.handle_mix(due, self.pool[mix].timestamp, &self.pool[mix].payload);
            }
            self.is_next_odd ^= true;
            due += FRAME;
        }
        self.due = Some(due);
    }

    fn send_frame(
        &mut self,
        now: Time,
        frame: Frame,
        is_recorded: bool,
        session: &mut RtpSession<MemberState>,
        outbox: &mut Outbox,
    ) {
        let RtpSession { outgoing, sources: members, .. } = session;
        let group_tier = self.choose_tiers(frame, members);
        let recorded_tier = is_recorded.then(|| {
            let quality = Quality { bitrate: RECORDED_BITRATE, expected_loss: 0, ..self.quality };
            Tier::new(Format::OPUS, quality, false, self.rates.choose(frame.due, Format::OPUS.rate))
        });
        self.advance_speakers(frame, outgoing, members, outbox);
        self.plan(group_tier, recorded_tier, members);
        self.overload.interpolates =
            self.tiers.iter().any(|tier| tier.mixing_rate != tier.format.rate);
        self.pool.encode(frame, &self.speakers.talkers, outgoing, self.overload.spare());
        if let Some(((group, format), mix)) = self.group.zip(self.group_mix) {
            let EncodedMix { payload, timestamp, .. } = &self.pool[mix];
            // It names every active speaker, however quiet, so that each knows to wait for their own mix.
            let sources = self.speakers.talkers.iter().map(|talker| talker.ssrc);
            outbox.send(Route::media(group), |out| {
                outgoing.header(format.payload_type, *timestamp, false).write_mixed(sources, out);
                out.extend(payload);
            });
        }
        for (member, &mix) in members.iter_mut().zip(&self.mixes) {
            member.state.downlink.mix = Some(mix);
            if self.gets_group_stream(member) {
                member.state.downlink.sent.add(self.pool[mix].payload.len());
            } else {
                let pauses = member.state.downlink.accepts_pauses
                    && self.pool[mix].is_at_rest()
                    && !self.serves_by_group(&member.state);
                send_mix(now, frame, &self.pool[mix], pauses, &mut member.state, outgoing, outbox);
            }
        }
        outgoing.note_sent(0);
    }

    /// Fills `tiers`, and returns the group's. A plan changes only at an even frame, where no long
    /// packet is half made.
    fn choose_tiers(&mut self, frame: Frame, members: &mut [Member]) -> Option<Tier> {
        self.rates.drop_unused(frame.due);
        let group_tier = self.group.map(|(_, format)| {
            Tier::new(format, self.quality, false, self.rates.choose(frame.due, format.rate))
        });
        self.tiers.clear();
        for member in members {
            let transmitter = match &mut member.state.downlink.transmitter {
                Some(transmitter) => transmitter,
                None => {
                    let new = self.new_transmitter(member);
                    member.state.downlink.transmitter.insert(new)
                }
            };
            let Transmitter { request, conditions, plan, .. } = &mut **transmitter;
            if !frame.is_odd {
                let is_clean = conditions.rate.is_none() && conditions.loss == 0.0;
                *plan = if is_clean {
                    request.full(conditions)
                } else {
                    request.plan_tier(conditions, *plan)
                };
            }
            let rate = self.rates.choose(frame.due, request.format.rate);
            let is_long = plan.frames > request.frames;
            self.tiers.push(Tier::new(request.format, plan.quality, is_long, rate));
        }
        group_tier
    }

    /// A member who may take the multicast stream needs its numbering, and so does not adapt.
    fn new_transmitter(&self, member: &Member) -> Box<Transmitter> {
        let format = member.state.format;
        let may_take_group = member.state.downlink.accepts_multicast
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

    /// Decodes a frame of each active speaker, and lets go of those who have stopped.
    fn advance_speakers(
        &mut self,
        frame: Frame,
        outgoing: &Outgoing,
        members: &mut SourceTable<MemberState>,
        outbox: &mut Outbox,
    ) {
        self.lengths.clear();
        self.lengths.extend(self.rates.iter().map(|rate| (rate, frame.length(outgoing, rate))));
        let is_costly = self.group.is_some() || self.overload.cpu_share.is_contended;
        let kept = if is_costly { SPEAKER_KEPT_BRIEFLY } else { SPEAKER_KEPT };
        let all_stay = self.has_place_for_all(members.len());
        self.speakers.talkers.retain_mut(|talker| {
            let Some(Member { state, .. }) = members.get_mut(talker.ssrc) else { return false };
            talker.advance(frame.due, &self.lengths, outbox);
            let activity = judge(frame.due, talker, &mut state.uplink);
            talker.apply_gate(activity);
            let is_only_noise = !talker.has_spoken && !talker.gate.is_open();
            let may_stay = !is_only_noise
                || state.uplink.level.is_none()
                || state.uplink.level_check.is_wanted(frame.due);
            all_stay || (may_stay && talker.silent_for(frame.due) < kept)
        });
    }

    /// Asks the pool for everyone's mix, and gives up quality until the frame fits its budget.
    fn plan(&mut self, group_tier: Option<Tier>, recorded_tier: Option<Tier>, members: &[Member]) {
        loop {
            self.speakers.set_capacity(self.overload.max_talkers());
            for talker in &mut self.speakers.talkers {
                talker.receiver.playout.set_models(self.overload.models());
            }
            self.pool.begin_plan();
            let common = self.volumes(|_| 100);
            // The group outweighs any other listeners, so its stream never changes its encoder.
            let group_mix = group_tier.map(|tier| {
                self.pool.request(self.group_mix, self.spec(tier, common), members.len() + 1)
            });
            let recorded_mix = recorded_tier.map(|tier| {
                self.pool.request(self.recorded_mix, self.spec(tier, common), members.len() + 1)
            });
            self.mixes.clear();
            for (member, &tier) in members.iter().zip(&self.tiers) {
                let mix = match group_mix {
                    Some(mix) if self.gets_group_stream(member) => mix,
                    _ => {
                        let volumes = self.volumes(|talker| member.volume_of(talker.ssrc));
                        self.pool.request(member.state.downlink.mix, self.spec(tier, volumes), 1)
                    }
                };
                self.mixes.push(mix);
            }
            // No step could save the common mix in a PCM format, so that is not counted. Silence is
            // nearly free.
            let specs = self.pool.specs().iter().filter(|spec| !spec.is_silent());
            let specs = specs.filter(|spec| spec.tier.has_state() || spec.volumes != common);
            let encoding: Duration = specs.map(|spec| encoding_cost(spec.tier)).sum();
            let talkers = self.speakers.talkers.iter();
            let decoding: Duration = talkers
                .map(|talker| decoding_cost(talker, self.lengths.len(), self.overload.models()))
                .sum();
            if !self.overload.gives_up_more(decoding + encoding) {
                self.group_mix = group_mix;
                self.recorded_mix = recorded_mix;
                return;
            }
        }
    }

    fn volumes(&self, wanted: impl Fn(&Talker) -> u8) -> [u8; MAX_SPEAKERS] {
        let mut volumes = [0; _];
        for (volume, talker) in volumes.iter_mut().zip(&self.speakers.talkers) {
            if talker.gate.is_open() {
                *volume = self.overload.volume(wanted(talker));
            }
        }
        volumes
    }

    fn spec(&self, tier: Tier, volumes: [u8; MAX_SPEAKERS]) -> MixSpec {
        MixSpec { tier: Tier { quality: self.overload.quality(tier.quality), ..tier }, volumes }
    }
}

/// What the talker's current frame holds. A member who sends no levels is judged by the decoded sound.
fn judge(due: Time, talker: &Talker, uplink: &mut Uplink) -> Activity {
    let level = talker.frame_level();
    let has_started = due - talker.since > talker.delay() + DECODER_START;
    if uplink.level.is_some() {
        let arrived = due - talker.delay();
        let activity = uplink.vad.activity(arrived);
        if activity == Activity::Voice || !has_started || uplink.level_check.holds(arrived, level) {
            return activity;
        }
        uplink.level = None;
        uplink.vad = LevelVad::default();
    }
    if has_started || uplink.vad.stands_out(level) {
        uplink.vad.note(due, level, FRAME);
    }
    uplink.vad.activity(due)
}

/// With `pauses`, the member gets only a packet with no sound now and then, as in Opus's DTX.
fn send_mix(
    now: Time,
    frame: Frame,
    mix: &EncodedMix,
    pauses: bool,
    member: &mut MemberState,
    outgoing: &Outgoing,
    outbox: &mut Outbox,
) {
    let MemberState { route, format, downlink, .. } = member;
    downlink.paused_for = if pauses { downlink.paused_for + 1 } else { 0 };
    let interval = PAUSE_INTERVAL.div_duration_f32(FRAME).round() as u32;
    let (payload, timestamp) = match downlink.paused_for {
        0 => (&mix.payload[..], mix.timestamp),
        frames if frames <= PAUSE_ANNOUNCEMENTS || frames.is_multiple_of(interval) => {
            (&opus::EMPTY_20_MS[..], outgoing.timestamp_at(frame.due, format.clock_rate()))
        }
        _ => (&[][..], mix.timestamp),
    };
    let Some(transmitter) = downlink.transmitter.as_mut().filter(|_| !payload.is_empty()) else {
        downlink.skipped = downlink.skipped.wrapping_add(1);
        return;
    };
    // All streams share their numbering, so a guest can take each packet from multicast or from unicast.
    let mut header = outgoing.header(format.payload_type, timestamp, false);
    header.sequence.0 = header.sequence.0.wrapping_sub(downlink.skipped);
    transmitter.pads = format.encoding == Encoding::Opus && !mix.sources.is_empty();
    let write_header =
        |header: Header, out: &mut Vec<u8>| header.write_mixed(mix.sources.iter().copied(), out);
    outbox.send(*route, |out| {
        downlink.sent.add(transmitter.write(now, header, payload, out, write_header))
    });
}
