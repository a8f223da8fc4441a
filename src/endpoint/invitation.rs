//! An invitation: the secret that lets somebody into one room, and from which their link's key comes.

use std::io::{self, BufRead};

use ring::hmac;

use super::key::{Key, random_bytes};
use crate::base::error::invalid;
use crate::base::escape::hex;
use crate::base::text::Lines;

/// It gives the format's version, and makes an invitation easy to find in a link or a message.
const PREFIX: &str = "conf1-";
const SECRET_SIZE: usize = 16;
const LENGTH: usize = PREFIX.len() + 2 * SECRET_SIZE;
const MAX_FILE: u64 = 1 << 16;

/// It has no `Debug` and no `Display`, so that it cannot stray into a message.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Invitation(String);

impl Invitation {
    pub const PIN_LENGTH: usize = 9;

    pub fn generate() -> io::Result<Self> {
        Ok(Self(format!("{PREFIX}{}", hex(&random_bytes::<SECRET_SIZE>()?))))
    }

    pub fn parse(text: &str) -> Option<Self> {
        let digits = text.strip_prefix(PREFIX).filter(|_| text.len() == LENGTH)?;
        digits
            .bytes()
            .all(|digit| digit.is_ascii_hexdigit())
            .then(|| Self(text.to_ascii_lowercase()))
    }

    /// Finds it in any text, such as a link or the output of `conf control`.
    pub fn read(source: impl BufRead) -> io::Result<Self> {
        let mut lines = Lines::new(source.take(MAX_FILE))?;
        let mut found = Vec::new();
        while let Some((line, _)) = lines.read()? {
            let words = line.split(|each: char| !each.is_ascii_alphanumeric() && each != '-');
            found.extend(words.filter_map(Self::parse).filter(|_| !line.starts_with('#')));
        }
        found.dedup();
        match <[Self; 1]>::try_from(found) {
            Ok([only]) => Ok(only),
            Err(found) if found.is_empty() => Err(invalid(format!(
                "it holds no invitation; one is {PREFIX} and 32 hexadecimal digits, from `conf control SOCKET invite`"
            ))),
            Err(_) => Err(invalid("it holds more than one invitation")),
        }
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }

    /// What a phone enters in its place.
    pub fn pin(&self) -> String {
        format!("{:01$}", Self::pin_of(&self.key().reveal()).unwrap_or(0), Self::PIN_LENGTH)
    }

    /// Takes an invitation's key in its written form. The PIN gives away 30 of its 256 bits.
    pub fn pin_of(key: &str) -> Option<u64> {
        Some(u64::from_str_radix(key.get(..16)?, 16).ok()? % 10u64.pow(Self::PIN_LENGTH as u32))
    }

    /// A server keeps only this. It does not reveal the invitation, which a hello must show too.
    pub fn key(&self) -> Key {
        let secret = hmac::Key::new(hmac::HMAC_SHA256, self.0.as_bytes());
        let tag = hmac::sign(&secret, b"conf invitation key 1");
        Key(std::array::from_fn(|index| tag.as_ref()[index]))
    }
}
