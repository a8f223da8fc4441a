//! One source of a mix: its playout, cut into the mix's frames at each rate that is wanted.

use std::time::Duration;

use super::receiver::Receiver;
use crate::base::time::{Time, duration_of};
use crate::endpoint::Outbox;
use crate::media::codec::noise_level;
use crate::media::dsp::{Activity, Gate, Resampler, power};
use crate::media::playout::{Need, Request};
use crate::session::ReceptionStats;
use crate::wire::rtp::Ssrc;

/// The level of the softest voice that gets and keeps a place in a crowd.
pub(crate) const MIN_VOICE_LEVEL: u8 = 60;

/// The source's sound at one rate.
struct Lane {
    rate: u32,
    resampler: Resampler,
    samples: Vec<f32>,
    /// How many of them make the current frame.
    frame: usize,
}

pub(crate) struct Talker {
    pub ssrc: Ssrc,
    pub receiver: Receiver,
    lanes: Vec<Lane>,
    pulled: Vec<f32>,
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
}

impl Talker {
    pub(super) fn new(now: Time, ssrc: Ssrc, receiver: Receiver) -> Self {
        Self {
            ssrc,
            receiver,
            lanes: Vec::new(),
            pulled: Vec::new(),
            power: 0.0,
            loudness: 0.0,
            peak: 0.0,
            last_audible: now,
            since: now,
            gate: Gate::default(),
            has_spoken: false,
        }
    }

    /// Moves on to the frame that is due at `deadline`, for each (rate, frames) in `wanted`.
    pub fn advance(&mut self, deadline: Time, wanted: &[(u32, usize)], outbox: &mut Outbox) {
        self.lanes.retain(|lane| wanted.iter().any(|&(rate, _)| rate == lane.rate));
        self.lanes.iter_mut().for_each(|lane| drop(lane.samples.drain(..lane.frame)));
        let backlog = self.lanes.first().map_or(Duration::ZERO, Lane::backlog);
        for &(rate, frame) in wanted {
            match self.lanes.iter_mut().find(|lane| lane.rate == rate) {
                Some(lane) => lane.frame = frame,
                None => {
                    // A new lane starts level with the others.
                    let samples = vec![0.0; crate::base::time::frames_in(backlog, rate) as usize];
                    self.lanes.push(Lane { rate, resampler: Resampler::default(), samples, frame });
                }
            }
        }
        while self.lanes.iter().any(|lane| lane.samples.len() < lane.frame) {
            // Sound is needed when the frame that it falls in is, which is up to a frame before its turn.
            let lane = &self.lanes[0];
            let deadline = deadline + lane.backlog() - duration_of(lane.frame as u64, lane.rate);
            let request = Request::new(Need::Now, deadline);
            let Some(rate) = self
                .receiver
                .playout
                .pull(request, &mut self.pulled, &mut |mark| outbox.mark(mark))
            else {
                self.lanes
                    .iter_mut()
                    .for_each(|lane| lane.samples.resize(lane.samples.len().max(lane.frame), 0.0));
                break;
            };
            for lane in &mut self.lanes {
                lane.resampler.retune(rate, lane.rate, &mut lane.samples);
                lane.resampler.push(&self.pulled, &mut lane.samples);
            }
        }
        self.power = self.lanes.first().map_or(0.0, |lane| power(&lane.samples[..lane.frame]));
        self.loudness = self.power.max(self.loudness * 0.7);
        self.peak = self.power.max(self.peak * 0.95);
        let is_voice = self.has_spoken && self.gate.activity == Activity::Voice;
        if self.is_audible() || (is_voice && self.level() <= MIN_VOICE_LEVEL) {
            self.last_audible = deadline;
        }
    }

    /// Opens or closes the gate for the current frame. Without this, it stays open.
    pub fn apply_gate(&mut self, activity: Activity) {
        let Some(lane) = self.lanes.iter().max_by_key(|lane| lane.rate) else { return };
        let is_faint = self.level() > ReceptionStats::TALKING;
        let frame = if is_faint { &[] } else { &lane.samples[..lane.frame] };
        self.gate.update(activity, frame, lane.rate);
        self.has_spoken |= activity == Activity::Voice;
        for lane in &mut self.lanes {
            self.gate.fade(&mut lane.samples[..lane.frame]);
        }
    }

    /// The current frame.
    pub fn sound(&self, rate: u32) -> &[f32] {
        self.lanes
            .iter()
            .find(|lane| lane.rate == rate)
            .map_or(&[], |lane| &lane.samples[..lane.frame])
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
    fn backlog(&self) -> Duration {
        duration_of(self.samples.len() as u64, self.rate)
    }
}
