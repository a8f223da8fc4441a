//! One source of a mix: its playout, cut into the mix's frames at each rate that is wanted.

use std::time::Duration;

use super::receiver::Receiver;
use crate::base::time::{Time, frames_in};
use crate::endpoint::Outbox;
use crate::media::codec::noise_level;
use crate::media::dsp::{Activity, Gate, Resampler};
use crate::media::frames::{Frames, SampleSpec, Sound};
use crate::media::playout::{Need, Request};
use crate::session::ReceptionStats;
use crate::wire::rtp::Ssrc;

/// The level of the softest voice that gets and keeps a place in a crowd.
pub(crate) const MIN_VOICE_LEVEL: u8 = 60;

/// Music is audible down to the noise of 16 bits.
pub(crate) const MIN_MUSIC_LEVEL: u8 = 96;
/// What is left of `loudness` and `peak` after 20 ms.
const DECAY: [f32; 2] = [0.7, 0.95];

/// The source's sound at one rate.
struct Lane {
    resampler: Resampler,
    sound: Frames,
    /// How much of it makes the current frame.
    frame: usize,
}

pub(crate) struct Talker {
    pub ssrc: Ssrc,
    pub receiver: Receiver,
    lanes: Vec<Lane>,
    pulled: Frames,
    /// The mean square: of the current frame, falling within a syllable, and falling within a sentence.
    power: f32,
    loudness: f32,
    peak: f32,
    last_audible: Time,
    /// When they became an active speaker.
    pub since: Time,
    pub gate: Gate,
    /// Whether the gate has ever opened for a voice.
    pub has_spoken: bool,
    is_music: bool,
}

impl Talker {
    pub(super) fn new(now: Time, ssrc: Ssrc, receiver: Receiver, is_music: bool) -> Self {
        Self {
            ssrc,
            receiver,
            lanes: Vec::new(),
            pulled: Frames::default(),
            power: 0.0,
            loudness: 0.0,
            peak: 0.0,
            last_audible: now,
            since: now,
            gate: Gate::default(),
            has_spoken: false,
            is_music,
        }
    }

    /// Moves on to the frame that is due at `deadline`, for each (rate, frames) in `wanted`. The sound
    /// keeps its channels, up to `max_channels`.
    pub fn advance(
        &mut self,
        deadline: Time,
        wanted: &[(u32, usize)],
        max_channels: usize,
        outbox: &mut Outbox,
    ) {
        self.lanes.retain(|lane| wanted.iter().any(|&(rate, _)| rate == lane.rate()));
        self.lanes.iter_mut().for_each(|lane| lane.sound.remove(..lane.frame));
        let backlog = self.lanes.first().map_or(Duration::ZERO, |lane| lane.sound.duration());
        for &(rate, frame) in wanted {
            match self.lanes.iter_mut().find(|lane| lane.rate() == rate) {
                Some(lane) => lane.frame = frame,
                None => {
                    // A new lane starts level with the others.
                    let mut sound = Frames::new(SampleSpec::mono(rate));
                    sound.resize(frames_in(backlog, rate) as usize);
                    self.lanes.push(Lane { resampler: Resampler::default(), sound, frame });
                }
            }
        }
        while self.lanes.iter().any(|lane| lane.sound.len() < lane.frame) {
            // Sound is needed when the frame that it falls in is, which is up to a frame before its turn.
            let Lane { sound, frame, .. } = &self.lanes[0];
            let deadline = deadline + sound.duration() - sound.spec.duration(*frame);
            let request = Request::new(Need::Now, deadline);
            if !self.receiver.playout.pull(request, &mut self.pulled, &mut |mark| outbox.mark(mark))
            {
                self.lanes
                    .iter_mut()
                    .for_each(|lane| lane.sound.resize(lane.sound.len().max(lane.frame)));
                break;
            }
            let channels = self.pulled.spec.channels.min(max_channels);
            for lane in &mut self.lanes {
                lane.sound.set_spec(SampleSpec::new(lane.rate(), channels));
                lane.resampler.push(self.pulled.view(), &mut lane.sound);
            }
        }
        let Some(frame) = self.lanes.first().map(Lane::current) else { return };
        let [quick, slow] = DECAY.map(|decay| decay.powf(frame.duration().as_secs_f32() / 0.02));
        self.power = frame.power();
        self.loudness = self.power.max(self.loudness * quick);
        self.peak = self.power.max(self.peak * slow);
        let is_voice = self.has_spoken && self.gate.activity == Activity::Voice;
        let min_level = if self.is_music { MIN_MUSIC_LEVEL } else { MIN_VOICE_LEVEL };
        if self.is_audible() || (is_voice && self.level() <= min_level) {
            self.last_audible = deadline;
        }
    }

    /// Opens or closes the gate for the current frame. Without this, it stays open.
    pub fn apply_gate(&mut self, activity: Activity) {
        let Some(lane) = self.lanes.iter().max_by_key(|lane| lane.rate()) else { return };
        let is_faint = self.level() > ReceptionStats::TALKING;
        self.gate.update(activity, lane.sound.slice(..if is_faint { 0 } else { lane.frame }));
        self.has_spoken |= activity == Activity::Voice;
        for lane in &mut self.lanes {
            self.gate.fade(lane.sound.slice_mut(..lane.frame));
        }
    }

    /// The current frame.
    pub fn sound(&self, rate: u32) -> Sound<'_> {
        let lane = self.lanes.iter().find(|lane| lane.rate() == rate);
        lane.map_or(self.pulled.slice(..0), Lane::current)
    }

    /// In decibels below full scale.
    pub fn level(&self) -> u8 {
        noise_level(self.loudness)
    }

    /// The level of the current frame alone.
    pub fn frame_level(&self) -> u8 {
        noise_level(self.power)
    }

    /// The level that holds through the pauses between words.
    pub fn peak_level(&self) -> u8 {
        noise_level(self.peak)
    }

    pub fn is_audible(&self) -> bool {
        self.gate.is_open() && self.level() <= ReceptionStats::TALKING
    }

    /// How long its sound waits in the jitter buffer.
    pub fn delay(&self) -> Duration {
        self.receiver.playout.target().duration()
    }

    /// Not counting the time for which sound waits in the buffer.
    pub fn silent_for(&self, now: Time) -> Duration {
        now - (self.last_audible + self.delay())
    }
}

impl Lane {
    fn rate(&self) -> u32 {
        self.sound.spec.rate
    }

    fn current(&self) -> Sound<'_> {
        self.sound.slice(..self.frame)
    }
}
