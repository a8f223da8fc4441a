//! How much sound a room mixes at a time.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// One of the lengths that Opus has, up to 20 ms. In JSON it is a number of milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "f64", into = "f64")]
pub(crate) struct FrameLength(Duration);

impl FrameLength {
    pub const SHORTEST: Self = Self(Duration::from_micros(2500));
    pub const USUAL: Self = Self(Duration::from_millis(20));
    const ALL: [Self; 4] = [
        Self::SHORTEST,
        Self(Duration::from_millis(5)),
        Self(Duration::from_millis(10)),
        Self::USUAL,
    ];

    /// The usual one for anything longer.
    pub fn at_least(length: Duration) -> Self {
        Self::ALL.into_iter().find(|frame| frame.0 >= length).unwrap_or(Self::USUAL)
    }

    pub const fn duration(self) -> Duration {
        self.0
    }

    pub fn is_short(self) -> bool {
        self < Self::USUAL
    }

    /// How many frames come nearest to `length`.
    pub fn count_in(self, length: Duration) -> u32 {
        length.div_duration_f32(self.0).round() as u32
    }
}

impl Default for FrameLength {
    fn default() -> Self {
        Self::USUAL
    }
}

impl From<FrameLength> for f64 {
    fn from(frame: FrameLength) -> Self {
        frame.0.as_micros() as f64 / 1e3
    }
}

impl TryFrom<f64> for FrameLength {
    type Error = &'static str;

    fn try_from(millis: f64) -> Result<Self, Self::Error> {
        let found = Self::ALL.into_iter().find(|&frame| f64::from(frame) == millis);
        found.ok_or("a room mixes in frames of 2.5, 5, 10 or 20 ms")
    }
}
