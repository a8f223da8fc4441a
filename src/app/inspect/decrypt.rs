//! Opens a capture's SRTP with the keys that its SDP gives (RFC 4568).

use crate::wire::payload::{Mapping, PayloadMap};
use crate::wire::rtp::PayloadType;
use crate::wire::srtp::{Context, MasterKey};

const MAX_KEYS: usize = 32;
/// A call may offer keys and then not use them. They are given up after this many packets.
const MAX_FAILURES: u32 = 200;

/// The keys that one sender may use. A key is right if a packet's tag fits it.
#[derive(Default)]
pub(super) struct Decryptor {
    /// The one that fitted last is first.
    keys: Vec<(MasterKey, Context)>,
    has_opened: bool,
    failures: u32,
}

impl Decryptor {
    pub fn add_keys<'a>(&mut self, keys: impl Iterator<Item = &'a MasterKey>) {
        for key in keys {
            if self.keys.len() < MAX_KEYS && self.keys.iter().all(|(known, _)| known != key) {
                self.keys.extend(Context::for_capture(key).map(|context| (key.clone(), context)));
                self.failures = 0;
            }
        }
    }

    /// Returns one with the same keys, for reading the capture again.
    pub fn rewound(&self) -> Self {
        let mut fresh = Self { has_opened: self.has_opened, ..Self::default() };
        if self.has_opened {
            fresh.add_keys(self.keys.iter().map(|(key, _)| key));
        }
        fresh
    }

    pub fn has_opened(&self) -> bool {
        self.has_opened
    }

    /// Puts the decrypted packet in `plain`. Returns whether a key fits.
    pub fn open(&mut self, datagram: &[u8], plain: &mut Vec<u8>) -> bool {
        if self.keys.is_empty() || (!self.has_opened && self.failures >= MAX_FAILURES) {
            return false;
        }
        datagram.clone_into(plain);
        let fitting =
            self.keys.iter_mut().position(|(_, context)| context.unprotect(plain).is_some());
        match fitting {
            Some(index) => self.keys[..=index].rotate_right(1),
            None => self.failures = self.failures.saturating_add(1),
        }
        self.has_opened |= fitting.is_some();
        fitting.is_some()
    }
}

/// Returns the types as they are once their packets are decrypted.
pub(super) fn decrypted(payloads: &PayloadMap) -> PayloadMap {
    let mut plain = payloads.clone();
    for mapping in (0..128).filter_map(|number| payloads.get(PayloadType(number))) {
        if let Mapping::Unplayable(named) = mapping
            && named.is_encrypted
            && let Ok(mapping) =
                Mapping::describe(&named.payload_type.to_string(), &named.to_string())
        {
            plain.redefine(mapping);
        }
    }
    plain
}
