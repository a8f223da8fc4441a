//! Adding several sources' sound together.

mod limiter;
mod talker;

pub(crate) use limiter::Limiter;
pub(crate) use talker::Talker;

/// Adds `sound`, at `percent` of its level.
pub(crate) fn add(mix: &mut [f32], sound: &[f32], percent: u8) {
    let gain = f32::from(percent) / 100.0;
    mix.iter_mut().zip(sound).for_each(|(sum, sample)| *sum += gain * sample);
}
