//! The public face of the core: channels with no I/O, and a loop that gives them sockets.

mod room;
mod runner;
mod session;
#[cfg(test)]
mod tests;

pub use room::Room;
pub use runner::Runner;
pub use session::{ChannelId, Session, Transmit};
