//! What SIP needs of the host: sockets for signalling and for sound, names, and certificates.

mod connection;
mod host;
mod media_ports;
mod signalling;
mod srv;
mod trust;

pub(crate) use media_ports::PortPool;
pub(crate) use signalling::SipSockets;
