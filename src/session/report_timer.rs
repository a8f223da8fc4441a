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

#[derive(Clone, Copy)]
pub(crate) enum Timing {
    /// For any number of members. `bitrate` is the whole session's, and `minimum` the shortest mean interval.
    Scaled { bitrate: u32, minimum: Duration },
    /// For two members: this mean interval, once the timer has been started.
    Fixed(Duration),
    /// The timer never runs. The owner answers each report that comes with one of its own.
    OnRequest,
}

pub(crate) struct ReportTimer {
    pub due: Option<Time>,
    /// The bytes a second for all reports, which is 5% of the session's. `None` unless the timing is scaled.
    bandwidth: Option<f64>,
    shortest: Duration,
    random: fastrand::Rng,
    last: Time,
    has_reported: bool,
    mean_size: f64,
}

impl ReportTimer {
    pub(super) fn new(now: Time, timing: Timing, seed: u64) -> Self {
        let (bandwidth, shortest) = match timing {
            Timing::Scaled { bitrate, minimum } => (Some(f64::from(bitrate) / 160.0), minimum),
            Timing::Fixed(interval) => (None, interval),
            Timing::OnRequest => (None, USUAL_INTERVAL),
        };
        let random = fastrand::Rng::with_seed(seed);
        let mut timer = Self {
            due: None,
            bandwidth,
            shortest,
            random,
            last: now,
            has_reported: false,
            mean_size: 128.0,
        };
        timer.due =
            bandwidth.map(|_| now + timer.draw(Census { members: 1, senders: 1, we_send: true }));
        timer
    }

    /// Has the next report leave after about `mean`. The spread keeps members from falling in step (§6.3.1).
    pub fn start(&mut self, now: Time, mean: Duration) {
        self.due = Some(now + mean.mul_f64(0.5 + self.random.f64()));
    }

    pub(super) fn note_size(&mut self, size: usize) {
        self.mean_size += ((size + IP_AND_UDP) as f64 - self.mean_size) / 16.0;
    }

    /// Whether to report now. If the group has grown meanwhile, the report is put off (§6.3.6).
    pub(super) fn is_due(&mut self, now: Time, census: impl FnOnce() -> Census) -> bool {
        if self.due.is_none_or(|due| now < due) {
            return false;
        }
        if self.bandwidth.is_none() {
            self.start(now, self.shortest);
            return true;
        }
        let census = census();
        let reconsidered = self.last + self.draw(census);
        self.due = Some(reconsidered);
        if reconsidered <= now {
            self.last = now;
            self.has_reported = true;
            self.due = Some(now + self.draw(census));
        }
        reconsidered <= now
    }

    /// A group that shrinks brings the next report forward (§6.3.4).
    pub(super) fn note_departure(&mut self, now: Time, remaining: impl FnOnce() -> usize) {
        let Some(due) = self.due.filter(|_| self.bandwidth.is_some()) else { return };
        let share = 1.0 - 1.0 / (remaining() + 1) as f64;
        self.due = Some(now + (due - now).mul_f64(share));
        self.last = now - (now - self.last).mul_f64(share);
    }

    /// A member is dropped after five intervals of silence (§6.3.5).
    pub(super) fn time_out(&self, members: usize) -> Duration {
        5 * self.mean(members as f64, self.shortest.max(USUAL_INTERVAL))
    }

    fn mean(&self, sharing: f64, shortest: Duration) -> Duration {
        let seconds = self.bandwidth.map_or(0.0, |bandwidth| sharing * self.mean_size / bandwidth);
        Duration::from_secs_f64(seconds).max(shortest)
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

    fn schedule() -> ReportTimer {
        ReportTimer::new(Time::ZERO, Timing::Scaled { bitrate: 64_000, minimum: USUAL_INTERVAL }, 1)
    }

    #[test]
    fn the_mean_interval_grows_with_the_group() {
        for (members, senders, we_send, expected) in [
            (2, 2, true, 5.0),
            (100, 100, true, 32.0),
            (100, 10, true, 12.8),
            (100, 10, false, 38.4),
        ] {
            let mut schedule = schedule();
            let mut reports = 0;
            while reports < 2000 {
                reports += u32::from(schedule.is_due(schedule.due.unwrap(), || Census {
                    members,
                    senders,
                    we_send,
                }));
            }
            let mean = (schedule.due.unwrap() - Time::ZERO).as_secs_f64() / 2000.0;
            assert!((mean / expected - 1.0).abs() < 0.03, "{members}: {mean} s");
        }
    }

    #[test]
    fn a_group_that_shrinks_reports_sooner() {
        let mut schedule = schedule();
        let before = schedule.due.unwrap() - Time::ZERO;
        (10..100).rev().for_each(|remaining| schedule.note_departure(Time::ZERO, || remaining));
        assert!(
            (schedule.due.unwrap() - Time::ZERO).abs_diff(before / 10) < Duration::from_millis(1)
        );
    }
}
