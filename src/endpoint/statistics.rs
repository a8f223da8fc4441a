//! How one source has been received in the last second.

use std::time::Duration;

use crate::base::time::Time;
use crate::wire::payload::Format;
use crate::wire::rtp::Ssrc;

/// Counts and durations cover one interval. Gauges, such as `jitter` and `buffer`, are read at its
/// last packet.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Statistics {
    pub time: Time,
    pub ssrc: Ssrc,
    /// The participant's own text, unchecked. A room's mix has the name of whoever receives it.
    pub name: Option<String>,
    pub room: Option<String>,
    pub format: Format,
    pub packets: i64,
    /// Negative when packets that were counted as lost have come after all.
    pub lost: i64,
    pub jitter: Duration,
    pub round_trip: Option<Duration>,
    pub buffer: Duration,
    pub target: Duration,
    pub concealed: Duration,
    pub added: Duration,
    pub removed: Duration,
    /// How much faster the sender's clock runs than ours, in parts per million.
    pub drift: Option<f64>,
    /// The payload bit rate, in bits per second.
    pub bitrate: f64,
    /// This end's totals since the start, which the driver fills in.
    pub xruns: Xruns,
}

/// Capture overruns and playback underruns. Each is `None` if there is no such device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Xruns {
    pub overruns: Option<u64>,
    pub underruns: Option<u64>,
}
