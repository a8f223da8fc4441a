//! Measures the queue on a path from the one-way delays of packets.
//!
//! The two clocks differ by an unknown constant. So the queue is a packet's delay less the base
//! delay, which is the least of the last 30 s. All times here are in seconds.

use std::collections::VecDeque;

use super::send_log::Sent;
use crate::base::time::Time;
use crate::wire::rtcp::Arrival;

/// The base delay is kept as the minimum of each of so many periods.
const BASE_PERIODS: usize = 10;
const BASE_PERIOD: f64 = 3.0;
/// Rates are measured over this long, and over at least so many packets.
const RATE_WINDOW: f64 = 0.35;
const MIN_RATE_PACKETS: usize = 5;
const MAX_SAMPLES: usize = 64;
/// A queue shorter than this, on top of half the jitter, is no sign of congestion.
const THRESHOLD: f64 = 0.012;
/// Beside other traffic the capacity is only our share, which overstates a packet's own time on the link.
const MAX_OWN_TIME: f64 = 0.032;

/// What a report has shown of the path.
#[derive(Clone, Copy, Debug)]
pub(super) struct Observation {
    pub queue: f64,
    /// A longer queue than this is congestion.
    pub threshold: f64,
    /// Bits a second, with headers.
    pub sent: f32,
    pub received: f32,
    /// Whether packets arrive clearly further apart than they were sent.
    pub is_growing: bool,
}

#[derive(Clone, Copy)]
struct Sample {
    sent: f64,
    delay: f64,
    bits: f64,
    /// The bits that were sent up to this packet, those of lost ones too.
    total_sent: f64,
    /// Whether the link was known to be narrow then.
    is_limited: bool,
}

#[derive(Default)]
pub(super) struct QueueEstimator {
    /// The bottleneck's rate in bits a second, if that is known.
    pub capacity: Option<f32>,
    /// Newest first.
    samples: VecDeque<Sample>,
    /// For each period, when it began and its fastest packet. Newest first.
    bases: VecDeque<(f64, Sample)>,
    /// The last arrival time as it was reported, and in seconds. The first wraps every 18 hours.
    clock: Option<(u32, f64)>,
    total_sent: f64,
    /// The mean change of the delay from one packet to the next.
    jitter: f64,
}

impl QueueEstimator {
    /// Returns whether this packet has waited in a queue. `None` for a lost one.
    pub fn add(&mut self, sent: Sent, arrival: Option<u32>) -> Option<bool> {
        let bits = 8.0 * f64::from(sent.size);
        self.total_sent += bits;
        let arrival = arrival?;
        let arrived = self
            .clock
            .map_or(0.0, |(last, seconds)| seconds + Arrival::seconds_between(arrival, last));
        self.clock = Some((arrival, arrived));
        let sent = (sent.time - Time::ZERO).as_secs_f64();
        let sample = Sample {
            sent,
            delay: arrived - sent,
            bits,
            total_sent: self.total_sent,
            is_limited: self.capacity.is_some(),
        };
        if let [Some(last), Some(before)] = [self.samples.front(), self.samples.get(1)] {
            // A queue that grows steadily is no jitter, so this takes the change of the change.
            let change = (sample.delay - 2.0 * last.delay + before.delay).abs() / 2.0;
            self.jitter += (change.min(0.05) - self.jitter) / 32.0;
        }
        self.samples.truncate(MAX_SAMPLES - 1);
        self.samples.push_front(sample);
        match self.bases.front_mut().filter(|(began, _)| sent - *began < BASE_PERIOD) {
            Some((_, fastest)) if sample.delay < fastest.delay => *fastest = sample,
            Some(_) => {}
            None => {
                self.bases.truncate(BASE_PERIODS - 1);
                self.bases.push_front((sent, sample));
            }
        }
        Some(self.queue() > 2.0 * self.threshold())
    }

    /// `loss` is the share that is lost at random.
    pub fn observe(&self, loss: f32) -> Option<Observation> {
        let newest = self.samples.front()?;
        let recent =
            self.samples.iter().take_while(|sample| newest.sent - sample.sent <= RATE_WINDOW);
        let count = recent.count().max(MIN_RATE_PACKETS);
        let oldest = self.samples.get(count - 1)?;
        let sending = newest.sent - oldest.sent;
        let receiving = sending + newest.delay - oldest.delay;
        let received: f64 = self.samples.iter().take(count - 1).map(|sample| sample.bits).sum();
        let sent = newest.total_sent - oldest.total_sent;
        (sending > 0.0).then(|| Observation {
            queue: self.queue(),
            threshold: self.threshold(),
            is_growing: receiving > 1.1 * sending,
            sent: (sent / sending) as f32,
            received: ((received / f64::from(1.0 - loss.min(0.5))).min(sent)
                / receiving.max(sending / 4.0)) as f32,
        })
    }

    fn threshold(&self) -> f64 {
        THRESHOLD + self.jitter / 2.0
    }

    /// Jitter delays some packets and a queue delays all, so this takes the fastest of the last few.
    /// A packet's own time on a narrow link is no queue.
    fn queue(&self) -> f64 {
        let delay = |sample: &Sample| {
            sample.delay
                - self
                    .capacity
                    .filter(|_| sample.is_limited)
                    .map_or(0.0, |capacity| (sample.bits / f64::from(capacity)).min(MAX_OWN_TIME))
        };
        let count = (2.0 + 1e3 * self.jitter).min(20.0) as usize;
        let recent = self.samples.iter().take(count).map(delay).fold(f64::MAX, f64::min);
        recent - self.bases.iter().map(|(_, sample)| delay(sample)).fold(recent, f64::min)
    }
}
