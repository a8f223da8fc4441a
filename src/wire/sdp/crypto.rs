//! SDP's `crypto` attribute, which holds the keys for SRTP (RFC 4568).

use std::fmt;

use data_encoding::BASE64;

use crate::wire::srtp::{MasterKey, Suite};

const UNENCRYPTED_RTCP: &str = "UNENCRYPTED_SRTCP";

/// A key with which the description's author encrypts what it sends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Crypto {
    /// An answer repeats the tag of the line that it accepts.
    pub tag: u32,
    pub key: MasterKey,
}

impl Crypto {
    /// Returns each key of one attribute's value, or `None` if conf cannot use them.
    pub(super) fn parse(value: &str) -> Option<Vec<Self>> {
        let mut words = value.split_whitespace();
        let tag = words.next()?.parse().ok()?;
        let suite = Suite::named(words.next()?)?;
        let keys = words.next()?;
        let mut encrypts_rtcp = true;
        for parameter in words.map(str::to_ascii_uppercase) {
            match parameter.as_str() {
                UNENCRYPTED_RTCP => encrypts_rtcp = false,
                // These change the packets in ways that conf does not follow (§6.3).
                "UNENCRYPTED_SRTP" | "UNAUTHENTICATED_SRTP" => return None,
                other if other.starts_with("KDR=") && other != "KDR=0" => return None,
                _ => {}
            }
        }
        let crypto = |text| {
            let mut key = parse_key(suite, text)?;
            key.encrypts_rtcp = encrypts_rtcp;
            Some(Self { tag, key })
        };
        keys.split_terminator(';').map(crypto).collect()
    }
}

/// Reads `inline:KEY[|LIFETIME][|MKI:SIZE]` (§6.1). The lifetime binds only the key's author.
fn parse_key(suite: Suite, text: &str) -> Option<MasterKey> {
    let (_, fields) = text.split_once(':').filter(|(method, _)| super::is(method, "inline"))?;
    let mut fields = fields.split('|');
    // Phones differ in how they pad.
    let digits = fields.next()?.trim_end_matches('=');
    let padded = format!("{digits:=<size$}", size = digits.len().next_multiple_of(4).min(0xff));
    let key = MasterKey::new(suite, &BASE64.decode(padded.as_bytes()).ok()?)?;
    match fields.find_map(|field| field.split_once(':')) {
        Some((mki, size)) => key.with_mki(mki.parse().ok()?, size.parse().ok()?),
        None => Some(key),
    }
}

/// The attribute's value, key and all.
impl fmt::Display for Crypto {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { tag, key } = self;
        write!(f, "{tag} {} inline:{}", key.suite().name(), BASE64.encode(key.key_and_salt()))?;
        if !key.mki().is_empty() {
            let mki = key.mki().iter().fold(0, |number, &byte| number << 8 | u128::from(byte));
            write!(f, "|{mki}:{}", key.mki().len())?;
        }
        if key.encrypts_rtcp { Ok(()) } else { write!(f, " {UNENCRYPTED_RTCP}") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Parses and writes a value, in which `KEY` stands for 30 bytes.
    fn rewritten(value: &str) -> Option<Vec<String>> {
        let key = BASE64.encode(&[7; 30]);
        let all = Crypto::parse(&value.replace("KEY", &key))?;
        Some(all.iter().map(|crypto| crypto.to_string().replace(&key, "KEY")).collect())
    }

    #[test]
    fn lifetimes_identifiers_and_several_keys_are_read() {
        assert_eq!(
            rewritten("7 aes_cm_128_hmac_sha1_32 inline:KEY|2^20|1:4;inline:KEY|258:32 WSH=64"),
            Some(vec![
                "7 AES_CM_128_HMAC_SHA1_32 inline:KEY|1:4".into(),
                "7 AES_CM_128_HMAC_SHA1_32 inline:KEY|258:32".into()
            ])
        );
        assert_eq!(
            rewritten("1 AES_CM_128_HMAC_SHA1_80 inline:KEY|2147483648 UNENCRYPTED_SRTCP"),
            Some(vec!["1 AES_CM_128_HMAC_SHA1_80 inline:KEY UNENCRYPTED_SRTCP".into()])
        );
    }

    #[test]
    fn every_suite_is_read_as_written_with_or_without_padding() {
        for suite in Suite::ALL {
            let key = MasterKey::new(suite, &vec![201; suite.master_size()]).unwrap();
            let crypto = Crypto { tag: 1, key };
            assert!(!format!("{crypto:?}").contains("201"));
            let text = crypto.to_string();
            for text in [&text, text.trim_end_matches('=')] {
                assert_eq!(Crypto::parse(text), Some(vec![crypto.clone()]));
            }
        }
    }

    #[test]
    fn a_line_that_conf_cannot_follow_gives_no_key() {
        for value in ["", "1 F8_128_HMAC_SHA1_80 inline:KEY", "1 AEAD_AES_128_GCM inline:KEY"] {
            assert_eq!(rewritten(value), None, "{value}");
        }
        for end in ["é", "|256:1", "|1:129", "|0:0", " KDR=4", " UNENCRYPTED_SRTP"] {
            assert_eq!(
                rewritten(&format!("1 AES_CM_128_HMAC_SHA1_80 inline:KEY{end}")),
                None,
                "{end}"
            );
        }
    }
}
