//! What can go wrong at run time. Each message names the cause and, where it can, the remedy.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a phone has not been picked up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unanswered {
    /// Or it has declined the call.
    Busy,
    NoAnswer,
    /// We have hung up while it rang.
    GivenUp,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("cannot find the host {host}: {cause}")]
    Resolve { host: String, cause: io::Error },
    #[error("cannot reach {to}: {cause}")]
    Unreachable { to: IpAddr, cause: io::Error },
    #[error("cannot connect to {to}: {cause}; is `conf first --tcp` waiting there?")]
    Connect { to: SocketAddr, cause: io::Error },
    /// The other end has refused us, or cannot be found.
    #[error("{0}")]
    Ended(String),
    #[error("{1}")]
    Unanswered(Unanswered, String),
    /// A room's operator has removed us, or a registrar will not have us.
    #[error("{0}")]
    Removed(String),
    #[error("cannot open {address}: {cause}; -p chooses another port")]
    Bind { address: SocketAddr, cause: io::Error },
    #[cfg(feature = "web")]
    #[error("cannot open {address} for the page: {cause}; --web ADDRESS:PORT chooses another")]
    Page { address: SocketAddr, cause: io::Error },
    #[error("cannot join the group {group}: {cause}; --interface chooses the interface")]
    Join { group: IpAddr, cause: io::Error },
    #[error(
        "--interface {wanted}: no interface with {family} has that name or address; there are: {known}"
    )]
    Interface { wanted: String, family: &'static str, known: String },
    #[error("cannot read {}: {cause}", path.display())]
    Read { path: PathBuf, cause: io::Error },
    #[error("cannot write {}: {cause}", path.display())]
    Write { path: PathBuf, cause: io::Error },
    #[error("cannot use the state in {}: {cause}. It is left as it is: mend it, or move it away to start afresh", path.display())]
    State { path: PathBuf, cause: String },

    #[error("cannot open {place} for {option}: {cause}")]
    Listen { option: &'static str, place: String, cause: io::Error },

    #[error("could not write {file}: {cause}; left out: {left_out}")]
    Incomplete { file: String, cause: String, left_out: String },
    #[error(
        "cannot open {device}: {cause}. `conf devices` lists the sound devices; without one, \
         use --input FILE, tone or none, and --output FILE.wav or none"
    )]
    OpenDevice { device: String, cause: String },
    #[error("the sound system does not answer")]
    SoundSystemHangs,
    #[error("cannot ask the sound server for its devices: {0}")]
    SoundServer(String),
    #[error("--input-channel {channel}: the last channel of {device} is {channels}")]
    NoSuchChannel { device: String, channel: u16, channels: u16 },
    #[error("lost {device}: {cause}")]
    DeviceLost { device: String, cause: String },
    #[error("the system refused a request: {0}")]
    System(#[from] io::Error),
}

/// The error for a file whose content is at fault.
pub(crate) fn invalid(why: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why.into())
}
