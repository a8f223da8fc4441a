//! How one source has been received in the last second.

use std::time::Duration;

use crate::base::time::Time;
use crate::wire::payload::Format;
use crate::wire::rtp::Ssrc;

/// Counts and times are of one interval. Levels are as at its last packet.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Statistics {
    pub time: Time,
    pub ssrc: Ssrc,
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
    /// Of the payloads, in bits a second.
    pub bitrate: f64,
    /// Of this end, since the start. The driver knows them.
    pub xruns: Xruns,
}

/// How often the sound devices have lost sound. Each is `None` without its device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Xruns {
    pub overruns: Option<u64>,
    pub underruns: Option<u64>,
}
