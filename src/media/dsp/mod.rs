//! Signal processing on mono `f32` samples.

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

pub(crate) use downmix::Downmixer;
pub(crate) use echo_noise::{EchoNoiseFilter, Filtering};
pub(crate) use gate::Gate;
pub(crate) use interpolate::Interpolator;
pub(crate) use level_vad::{Activity, LevelVad};
pub(crate) use pitch::Period;
pub(crate) use plc::Plc;
pub(crate) use resample::Resampler;
pub(crate) use tone::Tone;
pub(crate) use vad::VoiceDetector;

pub(crate) fn from_i16(sample: i16) -> f32 {
    f32::from(sample) / 32768.0
}

/// Rounds and clips.
pub(crate) fn to_i16(sample: f32) -> i16 {
    (sample * 32768.0 + 0.5f32.copysign(sample)) as i16
}

/// The mean square.
pub(crate) fn power(samples: &[f32]) -> f32 {
    samples.iter().map(|sample| sample * sample).sum::<f32>() / samples.len().max(1) as f32
}

pub(crate) fn apply_gain(samples: &mut [f32], gain: f32) {
    if gain != 1.0 {
        samples.iter_mut().for_each(|sample| *sample *= gain);
    }
}

/// Applies a linear gain ramp that reaches `to` at the last sample.
pub(crate) fn apply_ramp(samples: &mut [f32], from: f32, to: f32) {
    let length = samples.len() as f32;
    for (index, sample) in samples.iter_mut().enumerate() {
        *sample *= from + (to - from) * ((index + 1) as f32 / length);
    }
}

/// Cross-fades from `from` into `to`, in place.
pub(crate) fn cross_fade(from: &[f32], to: &mut [f32]) {
    let length = to.len() as f32;
    for (index, (from, to)) in from.iter().zip(to).enumerate() {
        let progress = (index as f32 + 0.5) / length;
        // Smoothstep avoids a change of slope at either end.
        let share = progress * progress * (3.0 - 2.0 * progress);
        *to = from * (1.0 - share) + *to * share;
    }
}

/// The mono sample for one frame's channels.
pub(crate) fn downmix(frame: impl ExactSizeIterator<Item = f32>) -> f32 {
    let channels = frame.len() as f32;
    let mean = frame.sum::<f32>() / channels;
    // One NaN from a float file would ring through every filter after it.
    if mean.is_finite() { mean } else { 0.0 }
}
