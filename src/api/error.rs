//! Why a [`Call`](crate::Call) or a [`Key`](crate::Key) has failed.

use std::io;

use crate::base::error::Error;

/// Why a [`Call`](crate::Call) could not begin or go on, or a [`Key`](crate::Key) could not be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CallError {
    /// A name, a sample rate or a key is not valid. The text says what is allowed.
    #[error("{0}")]
    Invalid(String),
    /// The other end has refused us, has removed us, or does not answer. The text may be theirs, unchecked.
    #[error("{0}")]
    Refused(String),
    /// A socket or a file could not be used.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Leaves out the advice in the messages, since that names options of the command.
pub(super) fn to_io_error(error: Error) -> io::Error {
    let (what, cause) = match error {
        Error::Bind { address, cause } => (format!("cannot open {address}"), cause),
        Error::Join { group, cause } => (format!("cannot join the group {group}"), cause),
        Error::Unreachable { to, cause } => (format!("cannot reach {to}"), cause),
        Error::System(cause) => return cause,
        other => return io::Error::other(other.to_string().trim_start_matches("--")),
    };
    io::Error::new(cause.kind(), format!("{what}: {cause}"))
}

pub(super) fn to_call_error(error: Error) -> CallError {
    match error {
        Error::Ended(why) | Error::Removed(why) => CallError::Refused(why),
        other => to_io_error(other).into(),
    }
}
