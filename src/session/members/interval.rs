//! When a member reports, so that all reports together keep to their share (RFC 3550 §6.3).

use std::time::Duration;

use crate::base::time::Time;

/// The shortest mean interval, unless it is reduced (§6.2).
pub(crate) const USUAL_INTERVAL: Duration = Duration::from_secs(5);
/// Reconsideration lengthens the mean interval by this, e − 3/2.
const COMPENSATION: f64 = std::f64::consts::E - 1.5;
const IP_AND_UDP: usize = 28;

/// Who shares the reports' bandwidth. We are among the members, and among the senders if we send.
#[derive(Clone, Copy)]
pub(super) struct Census {
    pub members: usize,
    pub senders: usize,
    pub we_send: bool,
}

pub(super) struct Schedule {
    pub due: Time,
    /// Bytes a second: 5% of the session's.
    bandwidth: f64,
    shortest: Duration,
    random: fastrand::Rng,
    last: Time,
    has_reported: bool,
    mean_size: f64,
}

impl Schedule {
    /// `bitrate` is the whole session's.
    pub fn new(now: Time, bitrate: u32, shortest: Duration, seed: u64) -> Self {
        let (bandwidth, random) = (f64::from(bitrate) / 160.0, fastrand::Rng::with_seed(seed));
        let mut schedule = Self {
            due: now,
            bandwidth,
            shortest,
            random,
            last: now,
            has_reported: false,
            mean_size: 128.0,
        };
        schedule.due = now + schedule.draw(Census { members: 1, senders: 1, we_send: true });
        schedule
    }

    pub fn note_size(&mut self, size: usize) {
        self.mean_size += ((size + IP_AND_UDP) as f64 - self.mean_size) / 16.0;
    }

    /// Whether to report now. A group that has grown meanwhile puts it off (§6.3.6).
    pub fn is_due(&mut self, now: Time, census: Census) -> bool {
        if now < self.due {
            return false;
        }
        self.due = self.last + self.draw(census);
        let is_due = self.due <= now;
        if is_due {
            (self.last, self.has_reported) = (now, true);
            self.due = now + self.draw(census);
        }
        is_due
    }

    /// A group that shrinks brings the next report forward (§6.3.4).
    pub fn note_departure(&mut self, now: Time, remaining: usize) {
        let shrink = |time: Duration| time.mul_f64(remaining as f64 / (remaining + 1) as f64);
        (self.due, self.last) = (now + shrink(self.due - now), now - shrink(now - self.last));
    }

    /// Five intervals of silence (§6.3.5).
    pub fn time_out(&self, members: usize) -> Duration {
        5 * self.mean(members as f64, self.shortest.max(USUAL_INTERVAL))
    }

    fn mean(&self, sharing: f64, shortest: Duration) -> Duration {
        Duration::from_secs_f64(sharing * self.mean_size / self.bandwidth).max(shortest)
    }

    /// Senders who are few share a quarter of the bandwidth (§6.3.1).
    fn draw(&mut self, Census { members, senders, we_send }: Census) -> Duration {
        let sharing = match (4 * senders <= members, we_send) {
            (true, true) => 4.0 * senders as f64,
            (true, false) => (members - senders) as f64 / 0.75,
            (false, _) => members as f64,
        };
        let shortest = if self.has_reported { self.shortest } else { self.shortest / 2 };
        self.mean(sharing, shortest).mul_f64((0.5 + self.random.f64()) / COMPENSATION)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn schedule() -> Schedule {
        Schedule::new(Time::ZERO, 64_000, USUAL_INTERVAL, 1)
    }

    #[test]
    fn the_mean_interval_grows_with_the_group() {
        for (members, senders, we_send, expected) in [
            (2, 2, true, 5.0),
            (100, 100, true, 32.0),
            (100, 10, true, 12.8),
            (100, 10, false, 38.4),
        ] {
            let (mut schedule, mut reports) = (schedule(), 0);
            while reports < 2000 {
                reports +=
                    u32::from(schedule.is_due(schedule.due, Census { members, senders, we_send }));
            }
            let mean = (schedule.due - Time::ZERO).as_secs_f64() / 2000.0;
            assert!((mean / expected - 1.0).abs() < 0.03, "{members}: {mean} s");
        }
    }

    #[test]
    fn a_group_that_shrinks_reports_sooner() {
        let mut schedule = schedule();
        let before = schedule.due - Time::ZERO;
        (10..100).rev().for_each(|remaining| schedule.note_departure(Time::ZERO, remaining));
        assert!((schedule.due - Time::ZERO).abs_diff(before / 10) < Duration::from_millis(1));
    }
}
