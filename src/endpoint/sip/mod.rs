//! Telephones. `docs/telephones.md` is the manual.
//!
//! One user [`Agent`](agent::Agent) does all of SIP. A [`Phone`] puts a two-party call behind it,
//! and a [`Bridge`] makes each of its calls a client of a room.

mod agent;
mod bridge;
mod media_path;
mod negotiation;
mod phone;
mod settings;
#[cfg(test)]
mod tests;

pub(crate) use bridge::{Bridge, MediaPorts};
pub(crate) use phone::{Phone, PhoneSetup};
pub(crate) use settings::{Account, CODECS, SipConfig, SipNetwork};
