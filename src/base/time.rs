//! The two kinds of time that the core knows. Neither reads a clock.

use std::ops::{Add, AddAssign, Mul, Sub};
use std::time::Duration;

/// A moment on the driver's clock, counted from an origin of the driver's choice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Time(Duration);

impl Time {
    pub const ZERO: Self = Self(Duration::ZERO);

    /// The sooner of two optional deadlines.
    pub fn soonest(a: Option<Self>, b: Option<Self>) -> Option<Self> {
        a.into_iter().chain(b).min()
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration))
    }
}

impl AddAssign<Duration> for Time {
    fn add_assign(&mut self, duration: Duration) {
        *self = *self + duration;
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(duration))
    }
}

impl Sub for Time {
    type Output = Duration;

    /// Zero if `earlier` is in fact later.
    fn sub(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

const NANOS_PER_SECOND: u128 = 1_000_000_000;

/// How long `frames` last at `rate` Hz.
pub(crate) fn duration_of(frames: u64, rate: u32) -> Duration {
    let rate = u64::from(rate);
    Duration::new(frames / rate, ((frames % rate) * NANOS_PER_SECOND as u64 / rate) as u32)
}

/// How many whole frames at `rate` Hz fit in `duration`.
pub(crate) fn frames_in(duration: Duration, rate: u32) -> u64 {
    (duration.as_nanos() * u128::from(rate) / NANOS_PER_SECOND) as u64
}

/// A position in a stream of audio, or a distance between two.
///
/// The unit divides a millisecond and the sample period of every usual rate, so blocks of
/// different formats lie end to end on one axis with no rounding.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct MediaTime(i64);

impl MediaTime {
    const PER_SECOND: i64 = 705_600_000;
    pub const ZERO: Self = Self(0);
    pub const MIN: Self = Self(i64::MIN);

    pub const fn from_millis(millis: i64) -> Self {
        Self(millis * (Self::PER_SECOND / 1000))
    }

    pub const fn from_micros(micros: i64) -> Self {
        Self(micros * Self::PER_SECOND / 1_000_000)
    }

    pub fn from_frames(frames: i64, rate: u32) -> Self {
        Self(frames * (Self::PER_SECOND / i64::from(rate)))
    }

    /// For a clock whose period the unit may not divide.
    pub fn from_ticks(ticks: i64, rate: u32) -> Self {
        let exact = i128::from(ticks) * i128::from(Self::PER_SECOND) / i128::from(rate);
        Self(exact.clamp(i64::MIN.into(), i64::MAX.into()) as i64)
    }

    pub fn seconds(self) -> f64 {
        self.0 as f64 / Self::PER_SECOND as f64
    }

    /// The nearest number of frames at `rate` Hz; none if negative.
    pub fn frames(self, rate: u32) -> usize {
        let period = Self::from_frames(1, rate).0;
        ((self.0.max(0) + period / 2) / period) as usize
    }

    /// Zero if negative.
    pub fn duration(self) -> Duration {
        duration_of(self.0.max(0) as u64, Self::PER_SECOND as u32)
    }

    /// How many whole `block`s fit in this.
    pub fn whole(self, block: Self) -> i64 {
        self.0.div_euclid(block.0)
    }

    /// How many `block`s it takes to cover this.
    pub fn covered_by(self, block: Self) -> i64 {
        (self.0 + block.0 - 1).div_euclid(block.0)
    }

    pub fn share_of(self, whole: Self) -> f32 {
        self.0 as f32 / whole.0 as f32
    }

    pub fn scaled(self, factor: f32) -> Self {
        Self((self.0 as f64 * f64::from(factor)) as i64)
    }

    pub fn abs(self) -> Self {
        Self(self.0.saturating_abs())
    }

    pub fn round_up(self, block: Self) -> Self {
        block * self.covered_by(block)
    }

    pub fn round_down(self, block: Self) -> Self {
        block * self.whole(block)
    }
}

impl From<Duration> for MediaTime {
    fn from(duration: Duration) -> Self {
        // Far beyond any call, and far enough from overflow to add and subtract freely.
        const MAX_DURATION: Duration = Duration::from_secs(1 << 30);
        Self(frames_in(duration.min(MAX_DURATION), Self::PER_SECOND as u32) as i64)
    }
}

impl Add for MediaTime {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sub for MediaTime {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl Mul<i64> for MediaTime {
    type Output = Self;

    fn mul(self, factor: i64) -> Self {
        Self(self.0.saturating_mul(factor))
    }
}

/// The stretch of a stream that one block covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub start: MediaTime,
    pub length: MediaTime,
}

impl Span {
    pub fn end(self) -> MediaTime {
        self.start + self.length
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_is_exact_at_the_usual_rates() {
        for rate in [5000, 8000, 11025, 16000, 22050, 32000, 44100, 48000] {
            assert_eq!(MediaTime::from_frames(rate.into(), rate), MediaTime::from_millis(1000));
        }
    }

    #[test]
    fn frames_survive_the_round_trip_at_any_rate() {
        for rate in [5001, 11000, 47999] {
            assert_eq!(MediaTime::from_frames(123_456_789, rate).frames(rate), 123_456_789);
        }
    }
}
