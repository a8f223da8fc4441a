//! When a member of a group reports, so that all reports together keep to their share (RFC 3550 §6.3).

use std::time::Duration;

use crate::time::Time;

/// Bytes a second: 5% of a 64 kbit/s session.
const BANDWIDTH: f64 = 400.0;
const SHORTEST: f64 = 5.0;
/// Reconsideration lengthens the mean interval by this, e − 3/2.
const COMPENSATION: f64 = std::f64::consts::E - 1.5;
const IP_AND_UDP: usize = 28;

pub(super) struct Schedule {
    pub due: Time,
    last: Time,
    has_reported: bool,
    mean_size: f64,
}

impl Schedule {
    pub fn new(now: Time, random: &mut fastrand::Rng) -> Self {
        let mut schedule = Self { due: now, last: now, has_reported: false, mean_size: 128.0 };
        schedule.due = now + schedule.draw(1, 1, random);
        schedule
    }

    pub fn note_size(&mut self, size: usize) {
        self.mean_size += ((size + IP_AND_UDP) as f64 - self.mean_size) / 16.0;
    }

    /// Whether to report now. A group that has grown meanwhile puts it off (§6.3.6).
    pub fn is_due(
        &mut self,
        now: Time,
        members: usize,
        senders: usize,
        random: &mut fastrand::Rng,
    ) -> bool {
        if now < self.due {
            return false;
        }
        self.due = self.last + self.draw(members, senders, random);
        let is_due = self.due <= now;
        if is_due {
            (self.last, self.has_reported) = (now, true);
            self.due = now + self.draw(members, senders, random);
        }
        is_due
    }

    /// Five intervals of silence (§6.3.5).
    pub fn time_out(&self, members: usize) -> Duration {
        Duration::from_secs_f64(5.0 * (members as f64 * self.mean_size / BANDWIDTH).max(SHORTEST))
    }

    /// We are a sender, and senders who are few share a quarter of the bandwidth (§6.3.1).
    fn draw(&self, members: usize, senders: usize, random: &mut fastrand::Rng) -> Duration {
        let sharing = members.min(4 * senders) as f64;
        let shortest = if self.has_reported { SHORTEST } else { SHORTEST / 2.0 };
        Duration::from_secs_f64(
            (sharing * self.mean_size / BANDWIDTH).max(shortest) * (0.5 + random.f64())
                / COMPENSATION,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mean_interval_grows_with_the_group() {
        for (members, senders, expected) in [(2, 2, 5.0), (100, 100, 32.0), (100, 10, 12.8)] {
            let mut random = fastrand::Rng::with_seed(1);
            let (mut schedule, mut reports) = (Schedule::new(Time::ZERO, &mut random), 0);
            while reports < 2000 {
                reports += u32::from(schedule.is_due(schedule.due, members, senders, &mut random));
            }
            let mean = (schedule.due - Time::ZERO).as_secs_f64() / 2000.0;
            assert!((mean / expected - 1.0).abs() < 0.03, "{members}: {mean} s");
        }
    }
}
