//! What an endpoint offers: to the event loop, to the sound devices, and to the user.

use std::net::SocketAddr;
use std::time::Duration;

use super::outbox::Event;
use crate::base::route::Route;
use crate::base::time::Time;
use crate::media::pace::Sound;
use crate::media::playout::Request;
use crate::session::ReceptionStats;
use crate::wire::rtp::Ssrc;

/// For the event loop. It calls the `handle_*` methods, and then empties the `poll_*` methods.
pub(crate) trait Endpoint: Controls {
    /// Says where our RTP comes from, so that packets which come back are known as ours.
    fn set_own_address(&mut self, _address: SocketAddr) {}

    /// Returns whether the datagram came from a participant.
    fn handle_datagram(&mut self, now: Time, route: Route, datagram: &[u8]) -> bool;

    /// A TCP connection has ended.
    fn handle_disconnect(&mut self, _now: Time, _route: Route) {}

    fn handle_timeout(&mut self, now: Time);

    fn poll_timeout(&self) -> Option<Time>;

    fn poll_transmit(&mut self) -> Option<(Route, &[u8])>;

    fn poll_event(&mut self) -> Option<Event>;

    /// `None` while this end neither records nor plays.
    fn audio(&mut self) -> Option<&mut dyn AudioPath>;

    /// Whether so many datagrams come that they are better read in batches.
    fn wants_batched_reads(&self) -> bool {
        false
    }

    /// The last round trip that RTCP has measured, for an endpoint with a single peer.
    fn round_trip(&self) -> Option<Duration> {
        None
    }

    /// Whether there is nothing more to send or to play.
    fn is_over(&self) -> bool;

    /// How many datagrams were of no use.
    fn ignored(&self) -> u64;
}

/// For the microphone and the speaker.
pub(crate) trait AudioPath {
    /// The rate and the length of the blocks that `handle_capture` takes, while it takes any.
    fn capture_block(&self) -> Option<(u32, usize)>;

    /// Takes a block that has just been recorded.
    fn handle_capture(&mut self, now: Time, block: &mut [f32]);

    /// The input has lost `frames` in an overrun. The peers see a pause, and so keep their delay.
    fn handle_capture_gap(&mut self, now: Time, frames: u64);

    /// The output has lost time in an underrun.
    fn handle_output_stall(&mut self);

    /// The next sound for the output, if there is any to play yet.
    fn play(&mut self, request: Request) -> Option<Sound<'_>>;

    /// The length of the next sound to play if that has come, and else zero.
    fn buffered(&self) -> Duration {
        Duration::ZERO
    }
}

/// For the user: the live view, the keyboard, and a program that uses the library.
pub(crate) trait Controls {
    /// Everybody else.
    fn participants(&self) -> Vec<Participant>;

    /// How a room's mix arrives here.
    fn own_stats(&self) -> Option<ReceptionStats> {
        None
    }

    fn handle_command(&mut self, now: Time, command: Command);

    /// Sends a line of chat, if this kind of endpoint has chat.
    fn say(&mut self, _now: Time, _text: &str) {}

    /// Says goodbye, if there is anyone to say it to, and ends at once.
    fn hang_up(&mut self, now: Time);
}

/// What the user can do to participants. All but the first are for a server's operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Command {
    /// In percent, for our own ears.
    SetVolume(Ssrc, u8),
    /// Chooses, by its index, the room of the operator's chat and of the commands below.
    SelectRoom(usize),
    /// Whether nobody hears them.
    Silence(Ssrc, bool),
    /// Whether they hear nobody.
    Deafen(Ssrc, bool),
    Remove(Ssrc),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Participant {
    /// At a server, the index of their room. Two rooms may use the same SSRC.
    pub room: usize,
    pub ssrc: Ssrc,
    /// Their own text, unchecked.
    pub name: String,
    pub stats: Option<ReceptionStats>,
    pub silenced: bool,
    pub deafened: bool,
}

impl Participant {
    pub fn new(ssrc: Ssrc, name: String, stats: Option<ReceptionStats>) -> Self {
        Self { room: 0, ssrc, name, stats, silenced: false, deafened: false }
    }
}
