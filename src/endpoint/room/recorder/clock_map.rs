//! Maps a talker's timestamps to the recording's clock.
//!
//! The offset between the two is the least transit time, which jitter and queues only add to. It is
//! followed slowly, so that clock drift moves it and the network does not.

use std::collections::VecDeque;

use crate::base::time::MediaTime;

/// For this long, a faster packet moves the whole stream.
const SETTLING_TIME: MediaTime = MediaTime::from_millis(5000);
/// Later, so does one that is faster by this much. It shows that the stream began in a queue.
const MIN_QUEUE: MediaTime = MediaTime::from_millis(10);
const MAX_QUEUE: MediaTime = MediaTime::from_millis(5000);
/// The least transit time is taken over one to two of these.
const WINDOW: MediaTime = MediaTime::from_millis(6000);
const STEP: MediaTime = MediaTime::from_millis(1000);
const MAX_DRIFT: f32 = 500e-6;
/// A larger change is a jump in the timestamps, and is followed at once.
const MAX_FOLLOWED: MediaTime = MediaTime::from_millis(1000);

pub(super) struct ClockMap {
    /// From each position in the stream on, the offset. It is never empty.
    offsets: VecDeque<(MediaTime, MediaTime)>,
    began: MediaTime,
    window_began: MediaTime,
    /// The least transit time of this window, and of the one before.
    minima: [MediaTime; 2],
}

impl ClockMap {
    pub fn new(start: MediaTime, transit: MediaTime) -> Self {
        Self {
            offsets: [(start, transit)].into(),
            began: start,
            window_began: start,
            minima: [transit; 2],
        }
    }

    /// Takes a packet that has come live. Returns whether all earlier ones have moved, which they
    /// do only if they `may_move`.
    pub fn note(&mut self, start: MediaTime, transit: MediaTime, may_move: bool) -> bool {
        if start - self.window_began >= WINDOW {
            self.minima = [transit, self.minima[0]];
            self.window_began = start;
        }
        self.minima[0] = self.minima[0].min(transit);
        let least = self.least_transit();
        let newest = self.offsets.len() - 1;
        let (since, offset) = self.offsets[newest];
        let is_settling = start - self.began < SETTLING_TIME;
        let was_queued = (MIN_QUEUE..MAX_QUEUE).contains(&(offset - least));
        if may_move && least < offset && (is_settling || was_queued) {
            self.offsets.iter_mut().for_each(|(_, earlier)| *earlier = *earlier - (offset - least));
            return true;
        } else if start - since >= STEP && !is_settling {
            let most = (start - since).scaled(MAX_DRIFT);
            let is_jump = (least - offset).abs() > MAX_FOLLOWED;
            self.offsets.push_back((
                start,
                if is_jump { least } else { least.clamp(offset - most, offset + most) },
            ));
        }
        false
    }

    pub fn least_transit(&self) -> MediaTime {
        self.minima[0].min(self.minima[1])
    }

    /// Where a position in the stream lies in the recording.
    pub fn position(&self, start: MediaTime) -> MediaTime {
        let index = self.offsets.partition_point(|&(since, _)| since <= start);
        start + self.offsets[index.saturating_sub(1)].1
    }

    /// Forgets the offsets that end before this position in the recording.
    pub fn forget_before(&mut self, position: MediaTime) {
        while self.offsets.get(1).is_some_and(|&(since, offset)| since + offset < position) {
            self.offsets.pop_front();
        }
    }
}
