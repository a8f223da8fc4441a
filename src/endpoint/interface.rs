//! What an endpoint offers to the driver and to the sound devices.

use std::net::SocketAddr;
use std::time::Duration;

use super::controls::Controls;
use super::key::Key;
use super::outbox::Event;
use crate::base::error::Unanswered;
use crate::base::route::{KeyId, Route};
use crate::base::time::Time;
use crate::media::frames::{Frames, SampleSpec, Sound};
use crate::media::playout::Request;

/// Why an endpoint is over. The texts may come from the network, unchecked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    HungUp,
    PeerLeft,
    /// The other end does not answer.
    Failed(String),
    Refused {
        by: SocketAddr,
        why: String,
        is_removal: bool,
    },
    /// A phone has not been picked up. Has the cause in words.
    Unanswered(Unanswered, String),
}

impl Ending {
    pub fn after_silence(peer: SocketAddr, length: Duration) -> Self {
        Self::Failed(format!(
            "{peer} has gone silent: nothing has come from it for {} s",
            length.as_secs()
        ))
    }
}

/// For the driver. It calls the `handle_*` methods, and then empties the `poll_*` methods.
pub(crate) trait Endpoint: Controls {
    /// Begins anew, as if it had been made `now`. A caller does so once its link is ready.
    fn restart(&mut self, _now: Time) {}

    /// Says where our RTP comes from, so that packets which come back are known as ours.
    fn set_own_address(&mut self, _address: SocketAddr) {}

    /// Returns whether the datagram came from a participant.
    fn handle_datagram(&mut self, now: Time, route: Route, datagram: &[u8]) -> bool;

    /// The key of a server's invitation, for its link.
    fn invitation_key(&self, _id: KeyId) -> Option<Key> {
        None
    }

    /// A TCP connection has ended.
    fn handle_disconnect(&mut self, _now: Time, _route: Route) {}

    /// This process has not run for a while, so what the others sent meanwhile may be lost.
    fn handle_stall(&mut self, _now: Time) {}

    /// The input has ended, and the user wants the call to end with it.
    fn handle_input_end(&mut self, now: Time) {
        self.hang_up(now);
    }

    fn handle_timeout(&mut self, now: Time);

    fn poll_timeout(&self) -> Option<Time>;

    fn poll_transmit(&mut self) -> Option<(Route, &[u8])>;

    fn poll_event(&mut self) -> Option<Event>;

    /// `None` while this end neither records nor plays.
    fn audio(&mut self) -> Option<&mut dyn AudioPath>;

    /// A multicast or broadcast address from which it wants to receive too.
    fn multicast_group(&self) -> Option<SocketAddr> {
        None
    }

    /// Whether so many datagrams come that they are better read in batches.
    fn wants_batched_reads(&self) -> bool {
        false
    }

    /// Whether its blocks are so short that its turns must come on time to a fraction of a millisecond.
    fn is_live(&self) -> bool {
        false
    }

    /// The last round trip that was measured, for an endpoint with a single peer.
    fn round_trip(&self) -> Option<Duration> {
        None
    }

    /// `Some` once there is nothing more to send or to play.
    fn ending(&self) -> Option<&Ending>;

    fn is_over(&self) -> bool {
        self.ending().is_some()
    }

    /// If the sound has been poor, a sentence that says how and where. Names in it are unchecked.
    fn diagnosis(&self) -> Option<String> {
        None
    }

    /// How many datagrams were of no use.
    fn ignored(&self) -> u64 {
        0
    }
}

/// For the microphone and the speaker.
pub(crate) trait AudioPath {
    /// The spec and the length of the blocks that `handle_capture` takes, while it takes any.
    fn capture_block(&self) -> Option<(SampleSpec, usize)>;

    /// The same of the sound that has come, for an end that may have some to play but sends none.
    fn received_block(&self) -> Option<(SampleSpec, usize)> {
        None
    }

    /// Takes a block that has just been recorded.
    fn handle_capture(&mut self, now: Time, block: &mut Frames);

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
