//! A gateway turns outsiders, such as browsers, into clients of a room.

use std::io;

use mio::Token;

use crate::base::route::{Port, Route};
use crate::base::time::Time;

/// Its sockets share the room's event loop. Its clients' datagrams never leave the process.
pub(crate) trait Gateway: Send {
    /// The port of all its clients' routes.
    fn port(&self) -> Port;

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

    fn poll_warning(&mut self) -> Option<String>;

    fn deadline(&self, now: Time) -> Option<Time>;
}
