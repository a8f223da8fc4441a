//! Estimates network jitter, from which playout chooses its delay.
//!
//! A packet's *transit* is its arrival time minus its position in the stream: the one-way delay
//! plus an unknown constant (RFC 3550 §6.4.1). Its *jitter* is how far that exceeds the minimum
//! transit of the packets around it.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::time::Duration;

use super::sliding_min::SlidingMin;
use crate::base::time::{MediaTime, Time};

/// A packet's transit is compared with those of packets that arrive within this time of it.
const WINDOW: Duration = Duration::from_millis(600);
/// Packets that come this close together were held up by one stall, which counts once.
const SAME_BURST: Duration = Duration::from_millis(2);
/// `usual_jitter` is exceeded by one arrival in this many (the 95th percentile).
const USUAL_ONE_IN: usize = 20;
/// `speech_jitter` is exceeded by one packet in this many. Every packet that a stall holds up
/// counts, so this is the share of the sound that has to be concealed.
const SPEECH_ONE_IN: usize = 64;
/// The estimate never exceeds the worst jitter seen within this time, so that it falls quickly.
const PEAK_HOLD: Duration = Duration::from_secs(12);
/// A stall is a burst of at least so many packets. Random jitter seldom makes one.
const MIN_STALLED_PACKETS: usize = 3;
/// The longest stall is an outlier as far as it exceeds the next longest by more than this.
const MAX_ABOVE_NEXT: MediaTime = MediaTime::from_millis(60);
const UPDATE_INTERVAL: Duration = Duration::from_millis(100);
/// One stall alone, however long, raises the delay by no more than this.
const MAX_FOR_ONE_STALL: MediaTime = MediaTime::from_millis(150);
/// A gap this long is an outage. No usable delay could cover it, so an isolated one is left out of
/// the estimate.
pub(crate) const OUTAGE: Duration = Duration::from_millis(400);
const MAX_JITTER: MediaTime = MediaTime::from_millis(1000);
/// Bounds the memory and the work for a sender of tiny packets.
const MAX_RECENT: usize = 256;
const MAX_HISTORY: usize = 4096;

/// Selects the quantile of jitter that the playout delay must cover.
#[derive(Clone, Copy)]
pub(crate) struct Statistic {
    /// How far back it looks.
    pub memory: Duration,
    /// One arrival in so many may have more jitter.
    pub rare: usize,
}

impl Default for Statistic {
    fn default() -> Self {
        Self { memory: Duration::from_secs(30), rare: 500 }
    }
}

/// Packets in their order, each with its arrival and its transit.
#[derive(Default)]
struct Transits {
    packets: VecDeque<(Time, MediaTime)>,
    fastest: SlidingMin<MediaTime>,
    slowest: SlidingMin<Reverse<MediaTime>>,
}

impl Transits {
    fn push(&mut self, arrival: Time, transit: MediaTime) {
        self.packets.push_back((arrival, transit));
        self.fastest.push(transit);
        self.slowest.push(Reverse(transit));
    }

    /// Removes the oldest if it came before `time`, or if there are more than `most`.
    fn pop_beyond(&mut self, time: Time, most: usize) -> Option<(Time, MediaTime)> {
        let is_full = self.packets.len() > most;
        let (arrival, transit) =
            self.packets.pop_front_if(|(arrival, _)| is_full || *arrival < time)?;
        self.fastest.pop(transit);
        self.slowest.pop(Reverse(transit));
        Some((arrival, transit))
    }

    fn fastest_with(&self, transit: MediaTime) -> MediaTime {
        self.fastest.min().map_or(transit, |least| least.min(transit))
    }

    fn slowest_with(&self, transit: MediaTime) -> MediaTime {
        self.slowest.min().map_or(transit, |Reverse(most)| most.max(transit))
    }
}

#[derive(Default)]
pub(super) struct DelayEstimator {
    statistic: Statistic,
    /// The packets of the last two `WINDOW`s. The newer ones have not had their jitter measured yet.
    measured: Transits,
    unmeasured: Transits,
    jitters: VecDeque<(Time, MediaTime)>,
    /// The same for each packet, where `jitters` has only the worst of each burst.
    packet_jitters: VecDeque<(Time, MediaTime)>,
    /// How many packets the last entry of `jitters` stands for.
    burst: usize,
    /// The entries of `jitters` that are stalls.
    stalls: VecDeque<(Time, MediaTime)>,
    updated: Option<Time>,
    /// When the last outage ended, and until when packets delayed by it may still arrive.
    outage: Option<Time>,
    backlog_until: Time,
    /// The jitter at the quantile of `statistic`, and at the 95th percentile.
    pub rare_jitter: MediaTime,
    pub usual_jitter: MediaTime,
    /// The jitter beyond which concealing speech is better than delaying it.
    pub speech_jitter: MediaTime,
    /// How long stalls last, if they recur.
    pub stall_jitter: MediaTime,
    /// The worst jitter within `PEAK_HOLD`.
    pub peak_jitter: MediaTime,
    /// The minimum and maximum transit in the last two `WINDOW`s.
    pub fastest: MediaTime,
    pub slowest: MediaTime,
    /// The transit of the last packet.
    pub latest: MediaTime,
    sorted: Vec<MediaTime>,
}

impl DelayEstimator {
    pub fn new(statistic: Statistic) -> Self {
        Self { statistic, ..Self::default() }
    }

    /// Whether there are enough measurements for the quantiles to be meaningful.
    pub fn has_enough_data(&self) -> bool {
        self.sorted.len() >= USUAL_ONE_IN
    }

    /// `after_loss` is whether packets before this one are missing.
    pub fn add(&mut self, now: Time, start: MediaTime, after_loss: bool) {
        let mut transit = MediaTime::from(now - Time::ZERO) - start;
        let was_silent =
            self.unmeasured.packets.back().is_some_and(|&(last, _)| now - last > OUTAGE);
        // No packets arrive between talkspurts either, but then none is lost or delayed.
        let was_outage =
            was_silent && (after_loss || (transit - self.slowest).duration() > OUTAGE / 2);
        if was_outage {
            let last = self.outage.replace(now);
            if last.is_none_or(|last| now - last > self.statistic.memory) {
                self.backlog_until = now + WINDOW;
                self.fastest = transit;
            } else {
                self.backlog_until = now;
            }
        }
        if self.is_recovering(now) {
            transit = transit.min(self.fastest);
            (self.measured, self.unmeasured) = Default::default();
        }
        self.latest = transit;
        self.unmeasured.push(now, transit);
        while let Some((arrival, transit)) =
            self.unmeasured.pop_beyond(now - WINDOW, MAX_RECENT / 2)
        {
            self.measure_jitter(arrival, transit);
            self.measured.push(arrival, transit);
        }
        let room = MAX_RECENT - self.unmeasured.packets.len();
        while self.measured.pop_beyond(now - 2 * WINDOW, room).is_some() {}
        self.fastest = self.measured.fastest_with(self.unmeasured.fastest_with(transit));
        self.slowest = self.measured.slowest_with(self.unmeasured.slowest_with(transit));
        if self.updated.is_none_or(|updated| now - updated >= UPDATE_INTERVAL) {
            self.update_quantiles(now);
        }
    }

    /// Whether an isolated outage has just ended.
    pub fn is_recovering(&self, now: Time) -> bool {
        now < self.backlog_until
    }

    /// Measures a packet's delay against the minimum before it and the minimum after it, whichever
    /// is larger, so that a route change does not count as jitter.
    fn measure_jitter(&mut self, arrival: Time, transit: MediaTime) {
        let fastest =
            self.measured.fastest_with(transit).max(self.unmeasured.fastest_with(transit));
        let jitter = transit - fastest;
        self.packet_jitters.push_back((arrival, jitter));
        match self.jitters.back_mut() {
            Some((last, worst)) if arrival - *last <= SAME_BURST => {
                *worst = jitter.max(*worst);
                self.burst += 1;
                self.stalls.extend((self.burst == MIN_STALLED_PACKETS).then_some((*last, *worst)));
            }
            _ => {
                self.jitters.push_back((arrival, jitter));
                self.burst = 1;
            }
        }
    }

    fn update_quantiles(&mut self, now: Time) {
        self.updated = Some(now);
        for jitters in [&mut self.jitters, &mut self.packet_jitters, &mut self.stalls] {
            while jitters.len() > MAX_HISTORY
                || jitters
                    .front()
                    .is_some_and(|&(arrival, _)| now - arrival > self.statistic.memory)
            {
                jitters.pop_front();
            }
        }
        self.stall_jitter = self.recurring_stall(now);
        let speech = self.speech_quantile();
        self.sorted.clear();
        self.sorted.extend(self.jitters.iter().map(|&(_, jitter)| jitter));
        // Only the worst few are looked at.
        let wanted = self.sorted.len() / USUAL_ONE_IN.min(self.statistic.rare) + 2;
        if wanted < self.sorted.len() {
            self.sorted.select_nth_unstable_by_key(wanted, |&jitter| Reverse(jitter));
        }
        let worst = wanted.min(self.sorted.len());
        self.sorted[..worst].sort_unstable_by(|a, b| b.cmp(a));
        let ranked = |rank: usize| self.sorted.get(rank).copied().unwrap_or_default();
        let lately =
            self.jitters.iter().rev().take_while(|&&(arrival, _)| now - arrival <= PEAK_HOLD);
        let worst_lately = lately.map(|&(_, jitter)| jitter).max().unwrap_or_default();
        let count = self.sorted.len();
        let rare = ranked(count / self.statistic.rare)
            .min(worst_lately)
            .min(ranked(1) + MAX_FOR_ONE_STALL);
        self.usual_jitter = ranked(count / USUAL_ONE_IN).min(rare);
        self.rare_jitter = rare.min(MAX_JITTER);
        self.speech_jitter = speech.min(self.rare_jitter);
        self.peak_jitter = worst_lately;
    }

    fn recurring_stall(&mut self, now: Time) -> MediaTime {
        self.sorted.clear();
        self.sorted.extend(self.stalls.iter().map(|&(_, jitter)| jitter));
        self.sorted.sort_unstable_by(|a, b| b.cmp(a));
        let is_recent = self.stalls.back().is_some_and(|&(last, _)| now - last <= PEAK_HOLD);
        match self.sorted[..] {
            [worst, second, ..] if is_recent => worst.min(second + MAX_ABOVE_NEXT).min(MAX_JITTER),
            _ => MediaTime::ZERO,
        }
    }

    fn speech_quantile(&mut self) -> MediaTime {
        self.sorted.clear();
        self.sorted.extend(self.packet_jitters.iter().map(|&(_, jitter)| jitter));
        if self.sorted.is_empty() {
            return MediaTime::ZERO;
        }
        let rank = self.sorted.len() / SPEECH_ONE_IN;
        *self.sorted.select_nth_unstable_by(rank, |a, b| b.cmp(a)).1
    }
}
