//! What a room gives up, and in which order, when a frame would cost too much processor time.

use std::time::Duration;

use super::encoded_mix::Tier;
use super::frame::MAX_SPEAKERS;
use crate::base::time::Time;
use crate::endpoint::audio::Talker;
use crate::media::codec::{Mode, Models, Quality};
use crate::media::mix::Fader;
use crate::wire::payload::{Encoding, opus};

/// What 20 ms of one channel take on a small server's core.
const DECODING: Duration = Duration::from_micros(160);
const DECODING_WITHOUT_MODELS: Duration = Duration::from_micros(60);
const NEURAL_CONCEALMENT: Duration = Duration::from_micros(700);
const RESAMPLING: Duration = Duration::from_micros(25);
const OPUS: Duration = Duration::from_micros(200);
const OPUS_AT_LOW_EFFORT: Duration = Duration::from_micros(80);
const G722: Duration = Duration::from_micros(40);
const PCM_PER_SAMPLE: Duration = Duration::from_nanos(8);
const LOW_EFFORT: u8 = 1;
/// With one bitrate, the listeners of music share their encoders.
const LEAN_MUSIC: u32 = 64_000;
/// How often full quality is tried again.
pub(in crate::endpoint::room) const RETRY: Duration = Duration::from_secs(10);

/// A room's part of the server.
#[derive(Clone, Copy, Default)]
pub(in crate::endpoint::room) struct CpuShare {
    /// For decoding, mixing and encoding a frame.
    pub time: Duration,
    /// A frame that costs no more than this loses no talker.
    pub least: Duration,
    /// Whether a small room may decode all its members all the time.
    pub may_decode_all: bool,
    /// Whether a source may be decoded to find out if it is a voice.
    pub may_try_noise: bool,
    /// Whether so many rooms are busy that an idle decoder is a burden.
    pub is_contended: bool,
}

/// Each step includes those before it.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    #[default]
    FullQuality,
    LowEffort,
    RoundedVolumes,
    MutesOnly,
    ThreeTalkers,
    OneTalker,
}

#[derive(Default)]
pub(super) struct Overload {
    pub cpu_share: CpuShare,
    /// Of the last frame.
    pub cost: Duration,
    /// Whether a rate got no resampler in the last frame.
    pub interpolates: bool,
    step: Step,
    next_retry: Time,
}

impl Overload {
    /// Now and then goes back to full quality. If the load is still there, the same frame takes the
    /// steps again.
    pub fn retry(&mut self, now: Time) {
        if now >= self.next_retry {
            self.step = Step::FullQuality;
            self.next_retry = now + RETRY;
        }
    }

    /// Takes a frame's cost. Returns whether it has given up one more thing, so that the frame must
    /// be planned anew.
    pub fn gives_up_more(&mut self, cost: Duration) -> bool {
        self.cost = cost;
        let next = match self.step {
            Step::FullQuality => Step::LowEffort,
            Step::LowEffort => Step::RoundedVolumes,
            Step::RoundedVolumes => Step::MutesOnly,
            Step::MutesOnly => Step::ThreeTalkers,
            Step::ThreeTalkers => Step::OneTalker,
            Step::OneTalker => return false,
        };
        let CpuShare { time, least, .. } = self.cpu_share;
        let is_over_budget = cost > if next < Step::ThreeTalkers { time } else { time.max(least) };
        if is_over_budget {
            self.step = next;
        }
        is_over_budget
    }

    /// What the last frame has left of the budget.
    pub fn spare(&self) -> Duration {
        self.cpu_share.time.saturating_sub(self.cost)
    }

    pub fn is_degraded(&self) -> bool {
        self.interpolates || self.step > Step::FullQuality
    }

    pub fn quality(&self, wanted: Quality) -> Quality {
        let limit = if self.step >= Step::MutesOnly && wanted.mode.is_music() {
            LEAN_MUSIC
        } else {
            u32::MAX
        };
        let effort =
            wanted.effort.min(if self.step >= Step::LowEffort { LOW_EFFORT } else { u8::MAX });
        Quality { effort, bitrate: wanted.bitrate.min(limit), ..wanted }
    }

    /// A server that is late misses packets, and neural concealment would make it later still.
    pub fn models(&self) -> Models {
        if self.step < Step::LowEffort { Models::Light } else { Models::None }
    }

    /// Whoever is muted stays muted, and nobody else becomes so.
    pub fn fader(&self, wanted: Fader) -> Fader {
        let volume = match wanted.volume {
            0 => return Fader::OFF,
            _ if self.step < Step::RoundedVolumes => return wanted,
            _ if self.step >= Step::MutesOnly => 100,
            1..35 => 25,
            35..71 => 50,
            71..142 => 100,
            142.. => 200,
        };
        Fader { volume, pan: 0 }
    }

    pub fn max_talkers(&self) -> usize {
        match self.step {
            Step::OneTalker => 1,
            Step::ThreeTalkers => 3,
            _ => MAX_SPEAKERS,
        }
    }
}

/// The cost of a frame of an active speaker, at so many rates.
pub(super) fn decoding_cost(talker: &Talker, rates: usize, models: Models) -> Duration {
    let conceals = talker.receiver.playout.conceals_with_models();
    let decoding = if models == Models::None { DECODING_WITHOUT_MODELS } else { DECODING };
    let (spec, _) = talker.receiver.playout.block();
    let size = spec.channels as u32 * spec.rate.div_ceil(opus::RATE);
    (decoding + RESAMPLING * rates as u32) * size + NEURAL_CONCEALMENT * conceals.into()
}

/// The cost of a frame of one mix.
pub(super) fn encoding_cost(Tier { format, quality, channels, .. }: Tier) -> Duration {
    match format.encoding {
        Encoding::Opus if quality.mode == Mode::LowDelay => OPUS * channels as u32,
        Encoding::Opus if quality.effort <= LOW_EFFORT => OPUS_AT_LOW_EFFORT * channels as u32,
        Encoding::Opus => OPUS * channels as u32,
        Encoding::G722 => G722,
        _ => PCM_PER_SAMPLE * (format.rate / 50 * u32::from(format.channels)),
    }
}
