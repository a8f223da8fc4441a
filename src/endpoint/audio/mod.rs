//! Audio over an RTP session: the sender and the receiver that every kind of endpoint is made of.

mod meter;
mod receiver;
mod sender;
mod speakers;
mod talker;

pub(crate) use receiver::{Receiver, UnplayableWarnings};
pub(crate) use sender::{Sender, Sending};
pub(crate) use speakers::{ActiveSpeakers, Admit};
pub(crate) use talker::Talker;
