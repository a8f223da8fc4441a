use std::f64::consts::TAU;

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
