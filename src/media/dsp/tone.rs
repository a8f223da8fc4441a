use std::f64::consts::TAU;
use std::time::Duration;

use crate::base::time::frames_in;

/// An endless sine at half of full scale.
pub(crate) struct Tone {
    // Rotating a phasor is cheaper than `sin`, and in `f64` its amplitude holds for years.
    rotation: (f64, f64),
    phasor: (f64, f64),
}

impl Tone {
    pub fn new(hertz: f64, rate: u32) -> Self {
        Self { rotation: (TAU * hertz / f64::from(rate)).sin_cos(), phasor: (0.0, 0.5) }
    }
}

impl Iterator for Tone {
    type Item = f32;

    fn next(&mut self) -> Option<f32> {
        let (sin, cos) = self.rotation;
        let (y, x) = self.phasor;
        self.phasor = (y * cos + x * sin, x * cos - y * sin);
        Some(y as f32)
    }
}

/// A tone that sounds at the start of each period, as a telephone's do. It is a quarter as loud.
pub(crate) struct Cadence {
    tone: Tone,
    /// In frames.
    on: u64,
    period: u64,
    position: u64,
}

impl Cadence {
    pub fn new(hertz: f64, rate: u32, on: Duration, period: Duration) -> Self {
        let [on, period] = [on, period].map(|length| frames_in(length, rate));
        Self { tone: Tone::new(hertz, rate), on, period, position: 0 }
    }
}

impl Iterator for Cadence {
    type Item = f32;

    fn next(&mut self) -> Option<f32> {
        let is_on = self.position < self.on;
        self.position = (self.position + 1) % self.period;
        if is_on { self.tone.next().map(|sample| sample / 4.0) } else { Some(0.0) }
    }
}
