//! Makes the room's mixes frame by frame, and sends each member theirs.
//!
//! Listeners whose mixes are equal share an encoder, so a listener costs little more than their
//! datagrams.

use std::net::SocketAddr;
use std::time::Duration;

use super::encoded_mix::{EncodedMix, MixSpec, Tier};
use super::frame::{FRAME, Frame, MAX_CHANNELS, MAX_SPEAKERS};
use super::member::{Member, MemberState, Uplink};
use super::mix_pool::{MixId, MixPool};
use super::overload::{CpuShare, Overload, decoding_cost, encoding_cost};
use super::rates::Rates;
use crate::base::route::Route;
use crate::base::time::{Time, duration_of, frames_in};
use crate::endpoint::audio::{
    ActiveSpeakers, Admit, IP_AND_UDP, MIN_MUSIC_LEVEL, MIN_VOICE_LEVEL, Talker, Transmitter,
};
use crate::endpoint::room::SoundTerms;
use crate::endpoint::room::protocol::PAUSE_INTERVAL;
use crate::endpoint::room::recorder::Recorder;
use crate::endpoint::{Config, FrameLength, Outbox};
use crate::media::codec::Quality;
use crate::media::dsp::{Activity, LevelVad};
use crate::media::mix::Fader;
use crate::media::pace::MAX_CATCH_UP;
use crate::media::playout::PlayoutConfig;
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
    pub frame_length: FrameLength,
    pub playout: PlayoutConfig,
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
    recorded_terms: SoundTerms,
    pool: MixPool,
    next_index: u32,
}

impl Mixer {
    pub fn new(
        group: Option<(SocketAddr, Format)>,
        frame_length: FrameLength,
        config: &Config,
    ) -> Self {
        Self {
            speakers: ActiveSpeakers::new(MAX_SPEAKERS, config.statistics),
            group,
            due: None,
            frame_length,
            playout: config.playout,
            overload: Overload::default(),
            quality: config.sending.quality.for_mixer(),
            adaptation: config.sending.adaptation,
            rates: Rates::default(),
            lengths: Vec::new(),
            tiers: Vec::new(),
            mixes: Vec::new(),
            group_mix: None,
            recorded_mix: None,
            recorded_terms: SoundTerms::default(),
            pool: MixPool::default(),
            next_index: 0,
        }
    }

    /// An empty room makes no frames.
    pub fn run(&mut self, now: Time, occupied: bool) {
        self.due = occupied.then(|| self.due.unwrap_or(now + self.frame_length.duration()));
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
            _ if member.uplink.silenced => Admit::Never,
            _ if member.sound.music => match member.uplink.level {
                Some(..=MIN_MUSIC_LEVEL) => Admit::Competing,
                Some(_) if is_small => Admit::ToFreePlace,
                Some(_) => Admit::Never,
                None => Admit::OverSilence,
            },
            _ if is_faint => Admit::Never,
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
        let is_usual = member.downlink.faders.is_empty()
            && !member.downlink.deafened
            && member.takes_usual_mix();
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
        let Some(due) = self.due.filter(|&due| due <= now) else { return };
        session.outgoing.sampled.get_or_insert(due);
        self.overload.retry(now);
        let mut frame = Frame { due, length: self.frame_length, index: self.next_index };
        if now - due > MAX_CATCH_UP {
            frame.due += FRAME * ((now - due).as_millis() / FRAME.as_millis()) as u32;
            self.speakers.note_stall();
        }
        while frame.due <= now {
            self.send_frame(now, frame, recorder.is_some(), session, outbox);
            if let Some((recorder, mix)) = recorder.as_mut().zip(self.recorded_mix)
                && let EncodedMix { timestamp, payload, .. } = &self.pool[mix]
                && !payload.is_empty()
            {
                recorder.handle_mix(frame.next().due - FRAME, *timestamp, payload);
            }
            frame = frame.next();
        }
        (self.due, self.next_index) = (Some(frame.due), frame.index);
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
        if !is_recorded {
            self.recorded_terms = SoundTerms::default();
        }
        let recorded_tier = is_recorded.then(|| self.recorded_tier(frame, members));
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

    /// A recording has the best that anybody has sent. Each change of that can be heard.
    fn recorded_tier(&mut self, frame: Frame, members: &[Member]) -> Tier {
        let terms = &mut self.recorded_terms;
        for Member { state, .. } in members.iter().filter(|it| !it.state.uplink.silenced) {
            terms.music |= state.sound.music;
            terms.wants_stereo |= state.sound.sends_stereo;
        }
        let usual = Quality { bitrate: RECORDED_BITRATE, expected_loss: 0, ..self.quality };
        let quality = self.recorded_terms.quality(usual, frames_in(FRAME, opus::RATE) as usize);
        Tier::new(
            Format::OPUS,
            quality,
            frame.length.count_in(FRAME),
            self.rates.choose(frame.due, opus::RATE),
        )
    }

    /// Fills `tiers`, and returns the group's. A plan changes only at the start of a cycle, where no
    /// packet is half made.
    fn choose_tiers(&mut self, frame: Frame, members: &mut [Member]) -> Option<Tier> {
        self.rates.drop_unused(frame.due);
        let group_tier = self.group.map(|(_, format)| {
            Tier::new(format, self.quality, 1, self.rates.choose(frame.due, format.rate))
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
            if frame.index == 0 {
                let is_clean = conditions.rate.is_none() && conditions.loss == 0.0;
                *plan = if is_clean {
                    request.full(conditions)
                } else {
                    request.plan_tier(conditions, *plan)
                };
            }
            let rate = self.rates.choose(frame.due, request.format.rate);
            let frames =
                frame.length.count_in(duration_of(plan.frames as u64, request.format.rate));
            self.tiers.push(Tier::new(request.format, plan.quality, frames, rate));
        }
        group_tier
    }

    /// A member who may take the multicast stream needs its numbering, and so does not adapt.
    fn new_transmitter(&self, member: &Member) -> Box<Transmitter> {
        let format = member.state.format;
        let may_take_group = member.state.downlink.accepts_multicast
            && member.state.takes_usual_mix()
            && self.group.is_some_and(|(_, of_group)| of_group == format);
        // One CSRC is the usual number.
        let overhead = IP_AND_UDP + HEADER_SIZE + 4;
        let terms = member.state.sound;
        let frames = frames_in(terms.packet(self.frame_length), format.rate) as usize;
        let request =
            Request { format, quality: terms.quality(self.quality, frames), frames, overhead };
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
        self.lengths.extend(self.rates.iter().map(|rate| (rate, frame.size(outgoing, rate))));
        let is_costly = self.group.is_some() || self.overload.cpu_share.is_contended;
        let kept = if is_costly { SPEAKER_KEPT_BRIEFLY } else { SPEAKER_KEPT };
        let all_stay = self.has_place_for_all(members.len());
        self.speakers.talkers.retain_mut(|talker| {
            let Some(Member { state, .. }) = members.get_mut(talker.ssrc) else { return false };
            talker.advance(frame.due, &self.lengths, MAX_CHANNELS, outbox);
            // A short frame shows too little to tell noise by, and its room is for music.
            let activity = match state.sound.music || frame.length.is_short() {
                true => Activity::Voice,
                false => judge(frame.due, talker, &mut state.uplink),
            };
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
            let common = self.faders(|_| Fader::UNCHANGED);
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
                        let faders = self.faders(|talker| member.fader_of(talker.ssrc));
                        self.pool.request(member.state.downlink.mix, self.spec(tier, faders), 1)
                    }
                };
                self.mixes.push(mix);
            }
            // No step could save the common mix in a PCM format, so that is not counted. Silence is
            // nearly free.
            let specs = self.pool.specs().iter().filter(|spec| !spec.is_silent());
            let specs = specs.filter(|spec| spec.tier.has_state() || spec.faders != common);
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

    fn faders(&self, wanted: impl Fn(&Talker) -> Fader) -> [Fader; MAX_SPEAKERS] {
        let mut faders = [Fader::OFF; _];
        for (fader, talker) in faders.iter_mut().zip(&self.speakers.talkers) {
            if talker.gate.is_open() {
                *fader = self.overload.fader(wanted(talker));
            }
        }
        faders
    }

    fn spec(&self, tier: Tier, faders: [Fader; MAX_SPEAKERS]) -> MixSpec {
        MixSpec { tier: Tier { quality: self.overload.quality(tier.quality), ..tier }, faders }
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
