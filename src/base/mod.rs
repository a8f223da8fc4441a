//! What every layer uses: time, errors, addresses and rate limits.

pub(crate) mod date;
pub(crate) mod error;
pub(crate) mod escape;
pub(crate) mod retry;
pub(crate) mod route;
pub(crate) mod text;
pub(crate) mod time;
pub(crate) mod token_bucket;
pub(crate) mod trace;
