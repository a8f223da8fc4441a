//! Estimates how much faster a sender's clock runs than ours.
//!
//! Jitter only adds to a packet's transit time, so the least transit time of each interval follows
//! the clocks. Its slope is the drift.

const MAX_POINTS: usize = 64;
const MIN_POINTS: usize = 10;
/// An estimate is given once it is known to within this many ppm, or this share of itself.
const MAX_ERROR_PPM: f64 = 25.0;
const MAX_RELATIVE_ERROR: f64 = 0.05;

/// Both are in seconds.
#[derive(Clone, Copy, Default)]
struct Point {
    time: f64,
    transit: f64,
}

impl Point {
    fn faster(self, other: Self) -> Self {
        if other.transit < self.transit { other } else { self }
    }
}

pub(super) struct DriftEstimator {
    /// The fastest packet of each finished interval.
    points: Vec<Point>,
    /// In seconds. It doubles whenever `points` is full, so the whole stream is covered.
    interval: f64,
    began: f64,
    fastest: Option<Point>,
}

impl Default for DriftEstimator {
    fn default() -> Self {
        Self { points: Vec::new(), interval: 1.0, began: 0.0, fastest: None }
    }
}

impl DriftEstimator {
    pub fn add(&mut self, time: f64, transit: f64) {
        if let Some(finished) = self.fastest.take_if(|_| time - self.began >= self.interval) {
            self.push(finished);
        }
        let point = Point { time, transit };
        if self.fastest.is_none() {
            self.began = time;
        }
        self.fastest = Some(self.fastest.map_or(point, |fastest| fastest.faster(point)));
    }

    fn push(&mut self, point: Point) {
        self.points.reserve_exact(MAX_POINTS - self.points.len());
        self.points.push(point);
        if self.points.len() == MAX_POINTS {
            for n in 0..MAX_POINTS / 2 {
                self.points[n] = self.points[2 * n].faster(self.points[2 * n + 1]);
            }
            self.points.truncate(MAX_POINTS / 2);
            self.interval *= 2.0;
        }
    }

    /// In parts per million. `None` while jitter could explain it as well.
    pub fn estimate(&self) -> Option<f64> {
        if self.points.len() < MIN_POINTS {
            return None;
        }
        // A change of route spoils at most a third of these slopes, and so not their median.
        let later = &self.points[self.points.len() / 4..];
        let slopes = &mut [0.0; MAX_POINTS][..later.len()];
        for (slope, (old, new)) in slopes.iter_mut().zip(self.points.iter().zip(later)) {
            *slope = 1e6 * (old.transit - new.transit) / (new.time - old.time);
        }
        let drift = median(slopes);
        slopes.iter_mut().for_each(|slope| *slope = (*slope - drift).abs());
        // The median of a few deviations is often far too small, so they count for less.
        let error = 4.0 * median(slopes) / (later.len() as f64 - 7.5).sqrt();
        (error <= MAX_ERROR_PPM.max(MAX_RELATIVE_ERROR * drift.abs())).then_some(drift)
    }
}

fn median(values: &mut [f64]) -> f64 {
    *values.select_nth_unstable_by(values.len() / 2, f64::total_cmp).1
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The estimate after each second.
    fn estimates(seconds: u32, ppm: f64, mut delay: impl FnMut(f64) -> f64) -> Vec<Option<f64>> {
        let mut estimator = DriftEstimator::default();
        let second = |second: u32| {
            for time in (0..50).map(|n| f64::from(50 * second + n) / 50.0) {
                let delay = delay(time);
                estimator.add(time + delay, delay - time * ppm / 1e6);
            }
            estimator.estimate()
        };
        (0..seconds).map(second).collect()
    }

    #[test]
    fn jitter_is_never_taken_for_drift() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let jitter = [0.02, 0.06, 0.3][seed as usize % 3];
            let mut queue = 0f64;
            let delay = |_| {
                queue = (queue + jitter * (random.f64() - 0.52) / 8.0).clamp(0.0, jitter);
                (seed % 2) as f64 * queue + jitter * random.f64()
            };
            let wrong =
                estimates(90, 0.0, delay).into_iter().flatten().find(|ppm| ppm.abs() > 150.0);
            assert_eq!(wrong, None, "seed {seed}");
        }
    }

    #[test]
    fn drift_is_found_through_jitter_and_a_change_of_route() {
        for (seconds, ppm, jitter) in [(15, 2000.0, 5e-4), (60, -500.0, 0.02), (3600, 40.0, 0.1)] {
            let mut random = fastrand::Rng::with_seed(1);
            let route = |time| if time > f64::from(seconds / 2) { 0.05 } else { 0.0 };
            let estimates = estimates(seconds, ppm, |time| route(time) + jitter * random.f64());
            let found = estimates.last().unwrap().unwrap();
            assert!((found / ppm - 1.0).abs() < 0.1, "{found} for {ppm}");
        }
    }
}
