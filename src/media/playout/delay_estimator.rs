//! How long packets take, and from that how long playout should wait.
//!
//! A packet's *transit* is its arrival less its place in the stream, which is its time on the way
//! plus an unknown constant. Its *jitter* is how far that lies above the fastest packets around it.

use std::collections::VecDeque;
use std::time::Duration;

use crate::base::time::{MediaTime, Time};

/// A packet's neighbours come within this of it, on either side.
const NEIGHBOURHOOD: Duration = Duration::from_millis(600);
/// Packets that come this close together were held up by one stall, which counts once.
const SAME_BURST: Duration = Duration::from_millis(2);
/// One arrival in so many has more than the usual jitter.
const UNUSUAL: usize = 20;
/// The delay comes down after so long without need for it.
const CALM: Duration = Duration::from_secs(12);
const REVIEW_INTERVAL: Duration = Duration::from_millis(100);
/// One stall alone, however long, raises the delay by no more than this.
const MAX_FOR_ONE_STALL: MediaTime = MediaTime::from_millis(150);
/// No buffer worth having would have bridged a hold-up this long, so a lone one teaches nothing.
pub(crate) const OUTAGE: Duration = Duration::from_millis(400);
const MAX_JITTER: MediaTime = MediaTime::from_millis(1000);
/// Bounds the memory and the work for a sender of tiny packets.
const MAX_RECENT: usize = 256;
const MAX_REMEMBERED: usize = 4096;

/// The order statistic that playout waits for.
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

#[derive(Default)]
pub(super) struct DelayEstimator {
    statistic: Statistic,
    /// Arrivals and transits of two neighbourhoods.
    recent: VecDeque<(Time, MediaTime)>,
    /// How many of the newest of them have yet to be judged.
    unjudged: usize,
    jitters: VecDeque<(Time, MediaTime)>,
    reviewed: Option<Time>,
    /// When the last outage ended, and until when the backlog of a lone one may still be coming.
    outage: Option<Time>,
    backlog_until: Time,
    /// The jitter that nearly all packets stay under, and that most do.
    pub rare_jitter: MediaTime,
    pub usual_jitter: MediaTime,
    /// The least and the most transit among the recent packets.
    pub fastest: MediaTime,
    pub slowest: MediaTime,
    sorted: Vec<MediaTime>,
}

impl DelayEstimator {
    pub fn new(statistic: Statistic) -> Self {
        Self { statistic, ..Self::default() }
    }

    /// Whether enough packets have been judged for the jitters to mean anything.
    pub fn is_informed(&self) -> bool {
        self.sorted.len() >= UNUSUAL
    }

    /// `after_loss` is whether packets before this one are missing.
    pub fn add(&mut self, now: Time, start: MediaTime, after_loss: bool) {
        let mut transit = MediaTime::from(now - Time::ZERO) - start;
        let was_silent = self.recent.back().is_some_and(|&(last, _)| now - last > OUTAGE);
        // A sender's pause is silent too, but it loses nothing and holds nothing up.
        let was_cut =
            was_silent && (after_loss || (transit - self.fastest).duration() > OUTAGE / 2);
        if was_cut && self.outage.replace(now).is_none_or(|last| now - last > self.statistic.memory)
        {
            self.backlog_until = now + NEIGHBOURHOOD;
            self.fastest = transit;
        }
        if self.is_recovering(now) {
            transit = transit.min(self.fastest);
            self.unjudged = 0;
            self.recent.clear();
        }
        self.recent.push_back((now, transit));
        self.unjudged += 1;
        while let Some(&(arrival, _)) = self.recent.get(self.recent.len() - self.unjudged)
            && (now - arrival > NEIGHBOURHOOD || self.unjudged > MAX_RECENT / 2)
        {
            self.judge(self.recent.len() - self.unjudged);
            self.unjudged -= 1;
        }
        while self.recent.len() > MAX_RECENT || now - self.recent[0].0 > 2 * NEIGHBOURHOOD {
            self.recent.pop_front();
        }
        let estimator = || self.recent.iter().map(|&(_, transit)| transit);
        self.fastest = estimator().fold(transit, Ord::min);
        self.slowest = estimator().fold(transit, Ord::max);
        if self.reviewed.is_none_or(|reviewed| now - reviewed >= REVIEW_INTERVAL) {
            self.review(now);
        }
    }

    /// Whether a lone outage has just ended.
    pub fn is_recovering(&self, now: Time) -> bool {
        now < self.backlog_until
    }

    /// Against the slower of its two sides, so that a lasting change of route is no jitter.
    fn judge(&mut self, index: usize) {
        let (arrival, transit) = self.recent[index];
        let fastest = |side: std::ops::RangeInclusive<usize>| {
            self.recent.range(side).fold(transit, |least, each| least.min(each.1))
        };
        let jitter = transit - fastest(0..=index).max(fastest(index..=self.recent.len() - 1));
        match self.jitters.back_mut() {
            Some((last, worst)) if arrival - *last <= SAME_BURST => *worst = jitter.max(*worst),
            _ => self.jitters.push_back((arrival, jitter)),
        }
    }

    fn review(&mut self, now: Time) {
        self.reviewed = Some(now);
        while self.jitters.len() > MAX_REMEMBERED
            || self
                .jitters
                .front()
                .is_some_and(|&(arrival, _)| now - arrival > self.statistic.memory)
        {
            self.jitters.pop_front();
        }
        self.sorted.clear();
        self.sorted.extend(self.jitters.iter().map(|&(_, jitter)| jitter));
        self.sorted.sort_unstable_by(|a, b| b.cmp(a));
        let ranked = |rank: usize| self.sorted.get(rank).copied().unwrap_or_default();
        let lately = self.jitters.iter().rev().take_while(|&&(arrival, _)| now - arrival <= CALM);
        let worst_lately = lately.map(|&(_, jitter)| jitter).max().unwrap_or_default();
        let count = self.sorted.len();
        let rare = ranked(count / self.statistic.rare)
            .min(worst_lately)
            .min(ranked(1) + MAX_FOR_ONE_STALL);
        self.usual_jitter = ranked(count / UNUSUAL).min(rare);
        self.rare_jitter = rare.min(MAX_JITTER);
    }
}
