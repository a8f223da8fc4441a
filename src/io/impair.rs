//! A seeded emulator of a bad network link.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::base::time::{Time, duration_of};

/// A packet that would wait longer at the bottleneck is dropped.
const MAX_QUEUE: Duration = Duration::from_millis(200);
const IP_AND_UDP: usize = 28;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Impairment {
    /// The share of packets lost, 0 to 1.
    pub loss: f64,
    /// The mean length of a run of losses. Without it, losses are independent.
    pub burst: Option<f64>,
    /// The share of packets that arrive twice.
    pub duplicate: f64,
    pub delay: Duration,
    /// Each packet takes up to this much longer, evenly spread, and so may be overtaken.
    pub jitter: Duration,
    /// The bottleneck's rate in bits a second, including IPv4 and UDP headers.
    pub rate: Option<u32>,
    pub seed: u64,
}

pub(crate) struct Emulator<T> {
    pub impairment: Impairment,
    random: fastrand::Rng,
    losing: bool,
    /// When the bottleneck's queue will be empty.
    busy_until: Time,
    /// By arrival, and then by the order of sending.
    in_flight: BTreeMap<(Time, u64), T>,
    sent: u64,
    /// How many packets found the bottleneck's queue full.
    pub dropped: u64,
}

impl<T: Clone> Emulator<T> {
    pub fn new(impairment: Impairment) -> Self {
        let random = fastrand::Rng::with_seed(impairment.seed);
        Self {
            impairment,
            random,
            losing: false,
            busy_until: Time::ZERO,
            in_flight: BTreeMap::new(),
            sent: 0,
            dropped: 0,
        }
    }

    /// `size` is that of the UDP payload.
    pub fn send(&mut self, now: Time, size: usize, packet: T) {
        if self.busy_until - now > MAX_QUEUE {
            self.dropped += 1;
            return;
        }
        let now = self.pass_bottleneck(now, size);
        let Impairment { loss, burst, duplicate, delay, jitter, .. } = self.impairment;
        // The Gilbert two-state model, with probabilities that give this loss rate and burst
        // length.
        let odds = match burst {
            Some(burst) if self.losing => 1.0 - 1.0 / burst,
            Some(burst) => loss / (burst * (1.0 - loss)),
            None => loss,
        };
        self.losing = self.random.f64() < odds;
        let copies = if self.losing { 0 } else { 1 + usize::from(self.random.f64() < duplicate) };
        for packet in std::iter::repeat_n(packet, copies) {
            let arrival = now + delay + jitter.mul_f64(self.random.f64());
            self.deliver_at(arrival, packet);
        }
    }

    /// Sends a packet that is never lost, and overtakes none.
    pub fn send_without_loss(&mut self, now: Time, size: usize, packet: T) {
        let now = self.pass_bottleneck(now, size);
        self.deliver_at(now + self.impairment.delay + self.impairment.jitter, packet);
    }

    fn pass_bottleneck(&mut self, now: Time, size: usize) -> Time {
        let Some(rate) = self.impairment.rate else { return now };
        self.busy_until =
            self.busy_until.max(now) + duration_of(8 * (size + IP_AND_UDP) as u64, rate);
        self.busy_until
    }

    fn deliver_at(&mut self, arrival: Time, packet: T) {
        self.sent += 1;
        self.in_flight.insert((arrival, self.sent), packet);
    }

    /// How long a packet that is sent now would wait at the bottleneck.
    #[cfg(test)]
    pub fn queue(&self, now: Time) -> Duration {
        self.busy_until - now
    }

    pub fn next_arrival(&self) -> Option<Time> {
        self.in_flight.first_key_value().map(|(&(arrival, _), _)| arrival)
    }

    pub fn receive(&mut self, now: Time) -> Option<T> {
        self.in_flight.first_entry().filter(|next| next.key().0 <= now).map(|next| next.remove())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn arrivals(impairment: Impairment) -> Vec<u32> {
        let mut link = Emulator::new(impairment);
        (0..100_000).for_each(|n| link.send(Time::ZERO + Duration::from_millis(n.into()), 0, n));
        std::iter::from_fn(|| link.receive(Time::ZERO + Duration::MAX)).collect()
    }

    #[test]
    fn loss_has_the_share_and_the_bursts_asked_for() {
        for (burst, mean_run) in [(None, 1.11), (Some(3.0), 3.0)] {
            let got = arrivals(Impairment { loss: 0.1, burst, ..Impairment::default() });
            let lost = (100_000 - got.len()) as f64;
            let runs = got.windows(2).filter(|pair| pair[1] > pair[0] + 1).count() as f64;
            assert!((9500.0..10500.0).contains(&lost), "{lost}");
            assert!((lost / runs / mean_run - 1.0).abs() < 0.05, "{}", lost / runs);
        }
    }

    #[test]
    fn the_seed_decides_jitter_and_duplicates() {
        let jitter = Duration::from_millis(5);
        let with =
            |seed| arrivals(Impairment { jitter, duplicate: 0.1, seed, ..Impairment::default() });
        assert!(with(1) == with(1) && with(1) != with(2));
        assert!(!with(1).is_sorted() && (109_000..111_000).contains(&with(1).len()));
    }
}
