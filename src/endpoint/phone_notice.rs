//! Log messages for the user about telephones.

use std::fmt;

use crate::wire::payload::Format;

/// Names, addresses and causes come from the network, so they are untrusted text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum PhoneNotice {
    Registered(String),
    NotRegistered {
        account: String,
        why: String,
    },
    Ringing,
    Answered {
        name: String,
        uri: String,
        format: Format,
        is_encrypted: bool,
    },
    Key {
        name: String,
        key: char,
    },
    Held(bool),
    NoSound,
    /// Something has failed for good, but conf goes on.
    Failed(String),
    /// Has the caller's name.
    WrongPin(String),
}

impl PhoneNotice {
    pub fn is_warning(&self) -> bool {
        matches!(self, Self::NotRegistered { .. } | Self::NoSound | Self::Failed(_))
    }
}

impl fmt::Display for PhoneNotice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Registered(account) => write!(f, "Registered as {account}"),
            Self::NotRegistered { account, why } => write!(f, "cannot register {account}: {why}; still trying"),
            Self::Ringing => f.write_str("Ringing"),
            Self::Answered { name, uri, format, is_encrypted } => {
                let secrecy = if *is_encrypted { "encrypted" } else { "not encrypted" };
                write!(f, "In a call with {name} ({uri}): {format}, {secrecy}")
            }
            Self::Key { name, key } => write!(f, "{name} pressed {key}"),
            Self::Held(true) => f.write_str("The call is on hold"),
            Self::Held(false) => f.write_str("The call is off hold"),
            Self::NoSound => f.write_str(
                "no sound arrived. Check that no firewall blocks the RTP port (-p); behind NAT, try --public-address",
            ),
            Self::Failed(why) => f.write_str(why),
            Self::WrongPin(name) => write!(f, "{name} entered a wrong PIN"),
        }
    }
}
