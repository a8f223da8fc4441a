//! Measuring sound, for the unit tests and the end-to-end tests alike.

use std::f64::consts::TAU;

pub fn decibels(ratio: f32) -> f32 {
    20.0 * ratio.log10()
}

pub fn rms(samples: &[f32]) -> f32 {
    let energy: f64 = samples.iter().map(|&sample| f64::from(sample).powi(2)).sum();
    (energy / samples.len() as f64).sqrt() as f32
}

/// The amplitude of one frequency. Exact if `samples` hold a whole number of its periods.
pub fn level_at(samples: &[f32], hertz: f64, rate: u32) -> f32 {
    let mut x = 0.0;
    let mut y = 0.0;
    for (index, &sample) in samples.iter().enumerate() {
        let (sin, cos) = (TAU * hertz * index as f64 / f64::from(rate)).sin_cos();
        x += cos * f64::from(sample);
        y += sin * f64::from(sample);
    }
    (2.0 * x.hypot(y) / samples.len() as f64) as f32
}

/// The share of the energy that lies at `hertz`. A dropout, a click or a jump in phase lowers it.
pub fn purity(samples: &[f32], hertz: f64, rate: u32) -> f32 {
    level_at(samples, hertz, rate).powi(2) / 2.0 / rms(samples).powi(2).max(f32::MIN_POSITIVE)
}

/// The most that a sample differs from where a sine of `hertz` through the two before it leads.
pub fn largest_click(samples: &[f32], hertz: f64, rate: u32) -> f32 {
    let twice_cosine = 2.0 * (TAU * hertz / f64::from(rate)).cos() as f32;
    samples
        .windows(3)
        .map(|three| (three[2] - twice_cosine * three[1] + three[0]).abs())
        .fold(0.0, f32::max)
}
