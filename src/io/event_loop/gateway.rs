//! A gateway turns outsiders, such as browsers and phones, into clients of a room. For a call
//! with a phone, it only carries the signalling.

use std::io;
use std::net::SocketAddr;

use mio::Token;

use crate::base::route::{Port, Route};
use crate::base::time::Time;
use crate::endpoint::driver::NetworkEvent;

/// Its sockets share the event loop. A room's clients' datagrams never leave the process.
pub(crate) trait Gateway: Send {
    /// Whether routes with this port are its own.
    fn serves(&self, port: Port) -> bool;

    /// Registers its sockets before each wait.
    fn watch(&mut self) -> io::Result<()>;

    fn note_ready(&mut self, token: Token);

    /// Reads its sockets, and passes what its clients send to `to_room`.
    fn receive(&mut self, now: Time, to_room: &mut dyn FnMut(Route, &[u8]));

    /// A client whose outsider has gone.
    fn next_closed(&mut self) -> Option<Route>;

    /// Takes a datagram from the room.
    fn deliver(&mut self, now: Time, route: Route, datagram: &[u8]);

    /// Writes to its sockets.
    fn flush(&mut self, now: Time);

    fn poll_event(&mut self) -> Option<NetworkEvent>;

    /// Our end of a route whose datagrams cross the network as they are, and so belong in a capture.
    fn source_for(&self, _route: Route) -> Option<SocketAddr> {
        None
    }

    /// Says goodbye to its outsiders. Returns whether that is done.
    fn close(&mut self, _now: Time) -> bool {
        true
    }

    fn deadline(&self, now: Time) -> Option<Time>;
}
