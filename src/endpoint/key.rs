//! The secret that the ends of a private call share, and its written form: 64 hexadecimal digits.

use std::io::{self, BufRead};

use byteorder::{BigEndian, ByteOrder};
use ring::digest::{SHA256, digest};
use ring::rand::{SecureRandom, SystemRandom};

use crate::base::error::invalid;
use crate::base::escape::hex;
use crate::base::route::KeyId;
use crate::base::text::Lines;

const MAX_FILE: u64 = 1 << 16;

/// It has no `Debug` and no `Display`, so that it cannot stray into a message.
#[derive(Clone)]
pub(crate) struct Key(pub(super) [u8; 32]);

/// From the system. Unlike the rest of the core's randomness, this must not follow from a seed.
pub(crate) fn random_bytes<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    SystemRandom::new()
        .fill(&mut bytes)
        .map(|()| bytes)
        .map_err(|_| io::Error::other("no random numbers"))
}

impl Key {
    pub fn generate() -> io::Result<Self> {
        random_bytes().map(Self)
    }

    pub fn reveal(&self) -> String {
        hex(&self.0)
    }

    /// The start of its SHA-256.
    pub fn id(&self) -> KeyId {
        BigEndian::read_u64(digest(&SHA256, &self.0).as_ref())
    }

    /// Passes over empty lines and `#` comments. No error quotes what it has read.
    pub fn read(source: impl BufRead) -> io::Result<Self> {
        let mut lines = Lines::new(source.take(MAX_FILE))?;
        let mut key = None;
        while let Some((line, _)) = lines.read()? {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let read = Self::parse(&line).ok_or_else(|| {
                invalid(format!(
                    "line {} is not a key; `conf key` makes one, of 64 hexadecimal digits",
                    lines.number
                ))
            })?;
            if key.replace(read).is_some() {
                return Err(invalid("it holds more than one key"));
            }
        }
        key.ok_or_else(|| invalid("it holds no key; `conf key` makes one"))
    }

    pub fn parse(text: &str) -> Option<Self> {
        let digits: Vec<_> = text.chars().map(|digit| digit.to_digit(16)).collect::<Option<_>>()?;
        let (pairs, []) = digits.as_chunks() else { return None };
        Vec::from_iter(pairs.iter().map(|[high, low]| (high << 4 | low) as u8))
            .try_into()
            .ok()
            .map(Self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Key files that users have must read like this for good.
    const STORED: &str = "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f";

    #[test]
    fn a_key_reads_however_it_was_saved() {
        let utf16 =
            |text: String, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
        for bytes in [
            Vec::from(STORED),
            format!("\u{feff}{STORED}\r\n").into(),
            format!("# the lab\n\n  {} \n\n", STORED.to_uppercase()).into(),
            utf16(format!("\u{feff}{STORED}\r\n"), u16::to_le_bytes),
            utf16(format!("{STORED}\n"), u16::to_be_bytes),
        ] {
            let key = Key::read(&bytes[..]).unwrap();
            assert!(key.0.into_iter().eq(0..32) && key.reveal() == STORED);
        }
    }

    #[test]
    fn what_is_no_key_is_named_and_not_quoted() {
        for (text, why) in [
            (String::new(), "no key"),
            (format!("\n{}", &STORED[1..]), "line 2 is not a key"),
            (format!("{STORED}00"), "line 1 is not a key"),
            (format!("{STORED}\n{STORED}"), "more than one"),
        ] {
            let error = Key::read(text.as_bytes()).err().unwrap().to_string();
            assert!(error.contains(why) && !error.contains(&STORED[4..12]), "{error}");
        }
    }
}
