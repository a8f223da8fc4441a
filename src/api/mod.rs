//! The public library: whole calls with samples in and out, and channels for any payload.

mod call;
mod channel_endpoint;
mod error;
mod handler;
mod key;
mod room;
mod runner;
mod session;
#[cfg(test)]
mod tests;

pub use call::{Call, CallHandle, CallOptions};
pub use error::CallError;
pub use handler::{CallEvent, CallHandler, SampleRate};
pub use key::Key;
pub use room::Room;
pub use runner::{Runner, RunnerHandle};
pub use session::{ChannelId, Session, Transmit};
