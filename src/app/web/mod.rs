//! `conf serve --web`: the page, and its visitors. `docs/web.md` is the manual.
//!
//! To the room, a visitor is a client like any other, whose datagrams never leave the process.

mod access;
mod browser;
mod connection;
mod crypto;
mod feedback;
mod flow;
mod http;
mod location;
mod messages;
mod people;
mod picture;
mod self_signed;
mod settings;
mod site;
mod tcp_audio;
#[cfg(test)]
mod tests;
mod uplink;
mod visitor;
mod webrtc;

pub(crate) use settings::SiteConfig;
pub(crate) use site::Site;
