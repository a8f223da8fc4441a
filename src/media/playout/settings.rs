//! What playout is asked for: its settings, and the output's requests.

use std::time::Duration;

use crate::base::time::{MediaTime, Time};
use crate::media::codec::Models;

/// Even on a perfect network, an idle host now and then sends or reads this late.
const MIN_WAIT: MediaTime = MediaTime::from_millis(5);

/// What plays in place of a missing block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Concealment {
    Silence,
    /// The block before it.
    Repeat,
    /// Pitch-based PLC from the audio before the loss, and after it if that has arrived.
    Waveform,
    /// The codec's own, where it has one, and else `Waveform`.
    Best,
    /// The codec's own, where it has one, and else `Repeat`.
    Plain,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Delay {
    Fixed(Duration),
    Adaptive,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct PlayoutConfig {
    pub delay: Delay,
    /// Whether a reordered packet is played if it arrives before its playout time.
    pub reorder: bool,
    pub concealment: Concealment,
    /// Those that [`Concealment::Best`] uses for Opus.
    pub models: Models,
    /// The minimum buffering delay of adaptive playout.
    pub min_wait: MediaTime,
    /// Whether to decode to mono, which costs less where nothing else is wanted.
    pub downmix: bool,
    /// Whether an adaptive delay changes by resampling, so that nothing is cut or repeated.
    pub is_music: bool,
    /// Whether the sound goes into a mix, and not straight to an output.
    pub is_mixed: bool,
}

impl PlayoutConfig {
    /// A mixer needs no minimum delay: waiting for its next frame already absorbs scheduling
    /// jitter. It runs many decoders, and the light models score as well in PESQ.
    pub fn for_mixer(self) -> Self {
        Self { min_wait: MediaTime::ZERO, models: Models::Light, is_mixed: true, ..self }
    }

    /// With the defaults that go with the delay.
    pub fn new(delay: Delay) -> Self {
        let adaptive = delay == Delay::Adaptive;
        Self {
            delay,
            reorder: adaptive,
            min_wait: MIN_WAIT,
            models: Models::Full,
            downmix: true,
            is_music: false,
            is_mixed: false,
            concealment: if adaptive { Concealment::Best } else { Concealment::Plain },
        }
    }
}

/// How badly the output needs its next block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Need {
    /// It has room for a block, and can wait for one that is missing.
    Soon,
    /// It is about to underrun, so a missing block must be concealed.
    Now,
}

/// The output's request for audio.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Request {
    pub need: Need,
    /// When the output underruns unless it gets audio.
    pub deadline: Time,
    /// Audio that the output has pulled ahead of time. It counts toward the buffer's level.
    pub reserve: Duration,
}

impl Request {
    pub fn new(need: Need, deadline: Time) -> Self {
        Self { need, deadline, reserve: Duration::ZERO }
    }
}
