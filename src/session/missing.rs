//! The packets that a receiver is missing: when to ask for each again, and how long repairs take.

use std::collections::VecDeque;
use std::time::Duration;

use crate::base::time::Time;
use crate::wire::rtp::Sequence;

/// A longer run of losses is an outage, which no repair comes in time for.
const MAX_GAP: i64 = 24;
/// How long a repair counts towards the playout delay, and a loss towards asking early.
const MEMORY: Duration = Duration::from_secs(8);
/// Playout waits up to the first for repairs. At a loss of 25% it waits up to the second.
const WAIT_LIMITS: [Duration; 2] = [Duration::from_millis(85), Duration::from_millis(128)];
/// The weight of one packet in the smoothed loss.
const LOSS_WEIGHT: f32 = 1.0 / 300.0;
/// How much later than its jitter explains a packet must be to count as missing.
const MARGIN: Duration = Duration::from_millis(4);

struct Missing {
    sequence: Sequence,
    /// When it would have come.
    expected: Time,
    requested: Option<Time>,
}

pub(crate) struct MissingPackets {
    /// The highest number that has come or is missing, and when it came or would have.
    highest: Sequence,
    expected: Time,
    /// The highest that has come, and when.
    newest: Sequence,
    arrival: Time,
    /// The duration of a packet.
    block: Duration,
    missing: VecDeque<Missing>,
    /// When each repair came, and how much later than the lost packet that was.
    repairs: VecDeque<(Time, Duration)>,
    loss: f32,
    last_loss: Option<Time>,
}

impl MissingPackets {
    pub fn new(now: Time, sequence: Sequence, block: Duration) -> Self {
        Self {
            highest: sequence,
            expected: now,
            newest: sequence,
            arrival: now,
            block,
            missing: VecDeque::new(),
            repairs: VecDeque::new(),
            loss: 0.0,
            last_loss: None,
        }
    }

    /// Takes note of an original packet. `block` is `None` if it holds no audio.
    pub fn note_packet(&mut self, now: Time, sequence: Sequence, block: Option<Duration>) {
        self.block = block.unwrap_or(self.block);
        self.missing.retain(|missing| {
            missing.sequence != sequence && now - missing.expected < 2 * WAIT_LIMITS[1]
        });
        let lead = sequence.since(self.newest);
        if (-MAX_GAP..=0).contains(&lead) {
            return;
        }
        if (2..=MAX_GAP).contains(&lead) {
            self.last_loss = Some(now);
            self.loss += (lead - 1) as f32 * LOSS_WEIGHT * (1.0 - self.loss);
            for back in (1..sequence.since(self.highest)).rev() {
                let sequence = Sequence(sequence.0.wrapping_sub(back as u16));
                self.missing.push_back(Missing {
                    sequence,
                    expected: now - self.block * back as u32,
                    requested: None,
                });
            }
        }
        self.loss *= 1.0 - LOSS_WEIGHT;
        // Those after it were only presumed to be missing.
        self.missing.retain(|missing| (-MAX_GAP..0).contains(&missing.sequence.since(sequence)));
        self.highest = sequence;
        self.newest = sequence;
        self.expected = now;
        self.arrival = now;
    }

    /// Takes note of a block that came as redundancy or as a retransmission.
    pub fn note_repair(&mut self, now: Time, sequence: Sequence) {
        let index = self.missing.iter().position(|missing| missing.sequence == sequence);
        if let Some(missing) = index.and_then(|index| self.missing.remove(index)) {
            self.repairs.push_back((now, now - missing.expected));
        }
    }

    /// How much longer than for an original packet playout should wait for a repair.
    pub fn repair_delay(&mut self, now: Time) -> Duration {
        while self.repairs.pop_front_if(|(time, _)| now - *time > MEMORY).is_some() {}
        let useful =
            self.repairs.iter().map(|&(_, delay)| delay).filter(|&delay| delay <= self.max_wait());
        // One loss in so long is cheaper to conceal than to wait for.
        useful.max().filter(|_| self.repairs.len() > 1).unwrap_or_default()
    }

    /// When to call `requests`, if no packet comes before.
    pub fn poll_timeout(&self, round_trip: Duration, jitter: Duration) -> Option<Time> {
        let retries = self
            .missing
            .iter()
            .filter_map(|missing| self.request_time(missing, round_trip, jitter));
        retries.chain(self.overdue_time(round_trip, jitter)).min()
    }

    /// The packets to ask for now: those that a retransmission could still bring in time.
    pub fn requests(
        &mut self,
        now: Time,
        round_trip: Duration,
        jitter: Duration,
        out: &mut Vec<Sequence>,
    ) {
        while self.overdue_time(round_trip, jitter).is_some_and(|time| time <= now) {
            self.highest = self.highest.next();
            self.expected += self.block;
            self.missing.push_back(Missing {
                sequence: self.highest,
                expected: self.expected,
                requested: None,
            });
        }
        for index in 0..self.missing.len() {
            if self
                .request_time(&self.missing[index], round_trip, jitter)
                .is_some_and(|time| time <= now)
            {
                let is_in_time = now + round_trip <= self.missing[index].expected + self.max_wait();
                let missing = &mut self.missing[index];
                missing.requested = Some(now);
                out.extend(is_in_time.then_some(missing.sequence));
            }
        }
    }

    /// The more is lost, the more delay a repair is worth.
    fn max_wait(&self) -> Duration {
        let [least, most] = WAIT_LIMITS;
        least + (most - least).mul_f32(((self.loss - 0.13) / 0.07).clamp(0.0, 1.0))
    }

    fn request_time(
        &self,
        missing: &Missing,
        round_trip: Duration,
        jitter: Duration,
    ) -> Option<Time> {
        let time = missing.requested.map_or(missing.expected, |last| last + round_trip)
            + MARGIN
            + 2 * jitter;
        (time + round_trip <= missing.expected + self.max_wait()).then_some(time)
    }

    /// On a lossy path, a packet is presumed lost as soon as it is overdue. Waiting for the next
    /// one to show the gap would take too long in a burst.
    fn overdue_time(&self, round_trip: Duration, jitter: Duration) -> Option<Time> {
        let next = Missing {
            sequence: self.highest.next(),
            expected: self.expected + self.block,
            requested: None,
        };
        let is_lossy = self.last_loss.is_some_and(|loss| self.arrival - loss < MEMORY);
        let is_near = next.expected - self.arrival <= self.max_wait()
            && next.sequence.since(self.newest) < MAX_GAP;
        self.request_time(&next, round_trip, jitter).filter(|_| is_lossy && is_near)
    }
}
