//! SIP's messages, addresses and transactions (RFC 3261). Only this module knows the library that
//! implements them.

mod address;
mod digest;
mod message;
mod transactions;

use std::time::Duration;

pub(crate) use address::{Address, Uri};
pub(crate) use digest::{Authenticator, Credentials};
pub(crate) use message::{Framer, Message, Status};
pub(crate) use transactions::{Outcome, TransactionId, Transactions};

/// An estimate of the round trip, and the longest wait between retransmissions (§17.1.1.1).
pub(crate) const T1: Duration = Duration::from_millis(500);
pub(crate) const T2: Duration = Duration::from_secs(4);
/// After this long, a transaction is given up.
pub(crate) const TIME_OUT: Duration = T1.saturating_mul(64);
/// Keeps a NAT's mapping or a connection alive (RFC 5626 §3.5.1).
pub(crate) const PING: &[u8] = b"\r\n\r\n";

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}
