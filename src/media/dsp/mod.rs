//! Signal processing. What takes a bare slice of samples is for one channel, or treats all samples alike.

mod downmix;
mod echo_noise;
mod gate;
mod interpolate;
mod level_vad;
mod pitch;
mod plc;
mod resample;
pub(crate) mod stretch;
mod tone;
mod vad;
mod varispeed;

pub(crate) use downmix::Downmixer;
pub(crate) use echo_noise::{EchoNoiseFilter, Filtering};
pub(crate) use gate::Gate;
pub(crate) use interpolate::Interpolator;
pub(crate) use level_vad::{Activity, LevelVad};
pub(crate) use pitch::Period;
pub(crate) use plc::Plc;
pub(crate) use resample::Resampler;
pub(crate) use tone::{Cadence, Tone};
pub(crate) use vad::VoiceDetector;
pub(crate) use varispeed::Varispeed;

pub(crate) use super::frames::power;
use super::frames::{Sound, SoundMut};

pub(crate) fn from_i16(sample: i16) -> f32 {
    f32::from(sample) / 32768.0
}

/// Rounds and clips.
pub(crate) fn to_i16(sample: f32) -> i16 {
    (sample * 32768.0 + 0.5f32.copysign(sample)) as i16
}

pub(crate) fn apply_gain(samples: &mut [f32], gain: f32) {
    if gain != 1.0 {
        samples.iter_mut().for_each(|sample| *sample *= gain);
    }
}

/// Applies a linear gain ramp that reaches `to` at the last frame.
pub(crate) fn apply_ramp(mut sound: SoundMut<'_>, from: f32, to: f32) {
    let length = sound.len() as f32;
    for (index, frame) in sound.frames_mut().enumerate() {
        let gain = from + (to - from) * ((index + 1) as f32 / length);
        frame.iter_mut().for_each(|sample| *sample *= gain);
    }
}

/// Cross-fades from `from` into `to`, in place.
pub(crate) fn cross_fade(from: Sound<'_>, mut to: SoundMut<'_>) {
    let length = to.len() as f32;
    for (index, (from, to)) in from.frames().zip(to.frames_mut()).enumerate() {
        let progress = (index as f32 + 0.5) / length;
        // Smoothstep avoids a change of slope at either end.
        let share = progress * progress * (3.0 - 2.0 * progress);
        to.iter_mut().zip(from).for_each(|(to, from)| *to = from * (1.0 - share) + *to * share);
    }
}

/// One NaN from a float file or a device would ring through every filter after it.
pub(crate) fn finite(sample: f32) -> f32 {
    if sample.is_finite() { sample } else { 0.0 }
}
