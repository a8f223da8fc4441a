//! Audio over an RTP session: the sender and the receiver that every kind of endpoint is made of.

mod incoming;
mod meter;
mod receiver;
mod sender;
mod speakers;
mod talker;
mod transmitter;

pub(crate) use incoming::{Incoming, Original};
pub(crate) use receiver::{FEEDBACK_INTERVAL, Receiver, UnplayableWarnings, send_feedback};
pub(crate) use sender::{Sender, Sending};
pub(crate) use speakers::{ActiveSpeakers, Admit};
pub(crate) use talker::{MIN_MUSIC_LEVEL, MIN_VOICE_LEVEL, Talker};
pub(crate) use transmitter::{IP_AND_UDP, Transmitter};
