//! The real clock, which the core never sees.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use crate::base::time::Time;

#[derive(Clone, Copy)]
pub(crate) struct Clock {
    origin: Instant,
    /// The time since 1970 at [`Time::ZERO`].
    pub wall_clock: Duration,
}

impl Clock {
    pub fn start() -> Self {
        let wall_clock = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self { origin: Instant::now(), wall_clock }
    }

    #[cfg(feature = "web")]
    pub fn instant(&self, time: Time) -> Instant {
        self.origin + (time - Time::ZERO)
    }

    pub fn since_1970(&self, time: Time) -> Duration {
        self.wall_clock + (time - Time::ZERO)
    }

    pub fn now(&self) -> Time {
        Time::ZERO + self.origin.elapsed()
    }
}
