//! What a user agent tells its owner.

use std::net::SocketAddr;

use crate::endpoint::PhoneNotice;
use crate::wire::sip::{Address, Uri};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(in crate::endpoint::sip) struct CallId(pub(super) u64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::endpoint::sip) enum SipEvent {
    Call(CallId, CallEvent),
    Notice(PhoneNotice),
    /// The registrar at this address will not have us, for this cause. Trying again would not help.
    Unregistrable(SocketAddr, String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::endpoint::sip) enum CallEvent {
    /// It waits to be answered or refused. Has the users that the Request-URI and the To name.
    Offered([Option<String>; 2]),
    Ringing,
    /// An offer has been answered: before the call is, with it, or later.
    MediaChanged,
    Answered,
    /// By INFO.
    Key(char),
    /// The last event of every call.
    Ended(Cause),
}

/// The texts are for the user, and hold the peer's words unchecked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::endpoint::sip) enum Cause {
    HungUp,
    PeerLeft,
    Busy(String),
    NoAnswer(String),
    Failed(String),
}

/// The other end of a call. Its texts are unchecked.
#[derive(Clone, Debug)]
pub(in crate::endpoint::sip) struct Peer {
    /// Their own name, or else their user or their URI.
    pub name: String,
    pub uri: String,
}

impl Peer {
    pub fn called(uri: &Uri) -> Self {
        Self { name: uri.user().unwrap_or_else(|| uri.host()), uri: uri.identity() }
    }

    pub(super) fn of(address: &Address) -> Self {
        let uri = String::from_iter(address.uri.identity().chars().take(200));
        let name =
            address.name.clone().or_else(|| address.uri.user()).unwrap_or_else(|| uri.clone());
        Self { name: name.chars().take(200).collect(), uri }
    }
}
