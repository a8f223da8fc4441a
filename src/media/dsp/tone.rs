use std::f64::consts::TAU;

/// An endless sine at half of full scale.
pub(crate) struct Tone {
    // Turning a vector costs a fraction of `sin`, and in `f64` holds its length for years.
    turn: (f64, f64),
    vector: (f64, f64),
}

impl Tone {
    pub fn new(hertz: f64, rate: u32) -> Self {
        Self { turn: (TAU * hertz / f64::from(rate)).sin_cos(), vector: (0.0, 0.5) }
    }
}

impl Iterator for Tone {
    type Item = f32;

    fn next(&mut self) -> Option<f32> {
        let (sin, cos) = self.turn;
        let (y, x) = self.vector;
        self.vector = (y * cos + x * sin, x * cos - y * sin);
        Some(y as f32)
    }
}
