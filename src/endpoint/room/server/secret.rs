//! Numbers that a stranger cannot guess: cookies, SSRCs and seeds.

use std::hash::{Hash, Hasher};

use byteorder::{BigEndian, ByteOrder};
use ring::hmac;

use crate::base::route::Route;
use crate::base::time::Time;

/// A cookie is good in the period in which it was made, and in the next.
const COOKIE_PERIOD: u64 = 60;

/// HMAC-SHA256 of any value that can be hashed.
struct Mac(hmac::Context);

impl Hasher for Mac {
    fn write(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    fn finish(&self) -> u64 {
        BigEndian::read_u64(self.0.clone().sign().as_ref())
    }
}

pub(in crate::endpoint::room) struct Secret(hmac::Key);

impl Secret {
    pub fn new(secret: u128) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, &secret.to_le_bytes()))
    }

    /// A number that nobody without the secret can work out.
    pub fn keyed(&self, value: impl Hash) -> u64 {
        let mut hasher = Mac(hmac::Context::with_key(&self.0));
        value.hash(&mut hasher);
        hasher.finish()
    }

    /// Returns the cookie for `route`, and whether `shown` is a valid one. Only somebody who can
    /// receive there learns it, so it proves their address.
    pub fn cookie(&self, now: Time, route: Route, shown: &str) -> (String, bool) {
        let of = |period: u64| format!("{:016x}", self.keyed((route, period)));
        let period = (now - Time::ZERO).as_secs() / COOKIE_PERIOD;
        let current = of(period);
        let is_good = shown == current || shown == of(period.wrapping_sub(1));
        (current, is_good)
    }
}
