//! What the event loop drives: one end of a call, a room, a guest of one, or a member of a group.

use std::net::SocketAddr;
use std::time::Duration;

use crate::base::time::Time;
use crate::endpoint::call::{Event, Route, Sound};
use crate::media::playout::Request;
use crate::wire::rtp::Ssrc;

/// The driver feeds the `handle_*` methods, asks `play` for sound when its output wants some, and
/// then empties the `poll_*` methods. None of them does I/O or reads a clock.
pub(crate) trait Endpoint {
    /// Where our RTP comes from, so that packets which come back are known as ours.
    fn set_own_address(&mut self, _address: SocketAddr) {}

    /// Returns whether the datagram came from somebody who takes part.
    fn handle_datagram(&mut self, now: Time, route: Route, datagram: &[u8]) -> bool;

    /// A TCP connection has ended.
    fn handle_disconnect(&mut self, _now: Time, _route: Route) {}

    /// The rate and the length of the blocks that `handle_capture` takes, while it does.
    fn capture_block(&self) -> Option<(u32, usize)>;

    /// Takes a block that has just been recorded.
    fn handle_capture(&mut self, now: Time, block: &mut [f32]);

    /// The input has lost `frames`. The peers see a pause, and so keep their delay.
    fn handle_capture_gap(&mut self, now: Time, frames: u64);

    /// The output has lost time.
    fn handle_output_stall(&mut self);

    fn handle_timeout(&mut self, now: Time);

    fn handle_command(&mut self, now: Time, command: Command);

    /// Sends a line of chat, where there is one.
    fn say(&mut self, _now: Time, _text: &str) {}

    /// Says goodbye, if there is anyone to say it to, and ends at once.
    fn hang_up(&mut self, now: Time);

    /// The next sound for the output, if there is any to play yet.
    fn play(&mut self, request: Request) -> Option<Sound<'_>>;

    /// The length of the next sound to play if that has come, and else zero.
    fn buffered(&self) -> Duration {
        Duration::ZERO
    }

    /// Whether datagrams come so thickly that they are better read in batches.
    fn wants_batched_reads(&self) -> bool {
        false
    }

    fn poll_timeout(&self) -> Option<Time>;

    fn poll_transmit(&mut self) -> Option<(Route, &[u8])>;

    fn poll_event(&mut self) -> Option<Event>;

    /// Whether there is nothing more to send or to play.
    fn is_over(&self) -> bool;

    /// Datagrams that were of no use.
    fn ignored(&self) -> u64;

    /// Everybody else, for a live view.
    fn participants(&self) -> Vec<Participant>;

    /// How a room's mix arrives here.
    fn own_stats(&self) -> Option<ReceptionStats> {
        None
    }
}

/// What the user can do to one participant. The last three are for a room's operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Command {
    /// In percent, for our own ears.
    SetVolume(Ssrc, u8),
    /// Whether nobody hears them.
    Silence(Ssrc, bool),
    /// Whether they hear nobody.
    Deafen(Ssrc, bool),
    Remove(Ssrc),
}

/// How one participant's stream arrives, here or at the server.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct ReceptionStats {
    /// In decibels below full scale. `None` is silence.
    pub level: Option<u8>,
    /// What the buffer holds, and what it should.
    pub buffer: Option<(Duration, Duration)>,
    /// The share lost since the start.
    pub loss: f32,
    pub jitter: Duration,
    pub round_trip: Option<Duration>,
}

impl ReceptionStats {
    /// A voice is louder than this many decibels below full scale.
    pub const TALKING: u8 = 50;

    /// Whether it tells more than the level.
    pub fn is_measured(&self) -> bool {
        *self != Self { level: self.level, ..Self::default() }
    }

    pub fn is_talking(&self) -> bool {
        self.level.is_some_and(|level| level <= Self::TALKING)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Participant {
    pub ssrc: Ssrc,
    /// Their own text, unchecked.
    pub name: String,
    pub stats: Option<ReceptionStats>,
    pub silenced: bool,
    pub deafened: bool,
}
