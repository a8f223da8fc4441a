//! Crypto suites, master keys, and the derivation of session keys.

use std::fmt;

use super::counter_mode::CounterMode;

/// RFC 4568 §6.1.
const MAX_MKI_SIZE: usize = 128;

/// RFC 4568 §6.2, RFC 6188 §4 and RFC 7714 §12.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Suite {
    Aes128CmSha80,
    Aes128CmSha32,
    Aes256CmSha80,
    Aes256CmSha32,
    Aes128Gcm,
    Aes256Gcm,
}

impl Suite {
    pub const ALL: [Self; 6] = [
        Self::Aes128CmSha80,
        Self::Aes128CmSha32,
        Self::Aes256CmSha80,
        Self::Aes256CmSha32,
        Self::Aes128Gcm,
        Self::Aes256Gcm,
    ];

    /// As SDP spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Aes128CmSha80 => "AES_CM_128_HMAC_SHA1_80",
            Self::Aes128CmSha32 => "AES_CM_128_HMAC_SHA1_32",
            Self::Aes256CmSha80 => "AES_256_CM_HMAC_SHA1_80",
            Self::Aes256CmSha32 => "AES_256_CM_HMAC_SHA1_32",
            Self::Aes128Gcm => "AEAD_AES_128_GCM",
            Self::Aes256Gcm => "AEAD_AES_256_GCM",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        // Some phones name the longer key as RFC 4568 names the shorter.
        let name = name.to_ascii_uppercase().replace("AES_CM_256", "AES_256_CM");
        Self::ALL.into_iter().find(|suite| suite.name() == name)
    }

    /// The size of a master key with its salt.
    pub const fn master_size(self) -> usize {
        self.key_size() + self.salt_size()
    }

    /// The size of an RTP packet's authentication tag.
    pub const fn tag_size(self) -> usize {
        match self {
            Self::Aes128CmSha32 | Self::Aes256CmSha32 => 4,
            Self::Aes128CmSha80 | Self::Aes256CmSha80 => 10,
            Self::Aes128Gcm | Self::Aes256Gcm => 16,
        }
    }

    /// SRTCP has no short tag (RFC 3711 §5.2).
    pub(super) fn rtcp_tag_size(self) -> usize {
        self.tag_size().max(Self::Aes128CmSha80.tag_size())
    }

    pub(super) const fn is_gcm(self) -> bool {
        matches!(self, Self::Aes128Gcm | Self::Aes256Gcm)
    }

    pub(super) const fn key_size(self) -> usize {
        match self {
            Self::Aes128CmSha80 | Self::Aes128CmSha32 | Self::Aes128Gcm => 16,
            Self::Aes256CmSha80 | Self::Aes256CmSha32 | Self::Aes256Gcm => 32,
        }
    }

    pub(super) const fn salt_size(self) -> usize {
        if self.is_gcm() { 12 } else { 14 }
    }
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct MasterKey {
    suite: Suite,
    key_and_salt: Vec<u8>,
    /// The master key identifier that every packet carries. Usually empty.
    mki: Vec<u8>,
    /// Whether the RTCP that is sent is encrypted, or only authenticated.
    pub encrypts_rtcp: bool,
}

impl MasterKey {
    /// `None` unless `key_and_salt` has [`Suite::master_size`] bytes.
    pub fn new(suite: Suite, key_and_salt: &[u8]) -> Option<Self> {
        (key_and_salt.len() == suite.master_size()).then(|| Self {
            suite,
            key_and_salt: key_and_salt.into(),
            mki: Vec::new(),
            encrypts_rtcp: true,
        })
    }

    /// The same key, named in each packet by `value` in `size` bytes. `None` if that does not fit.
    pub fn with_mki(self, value: u128, size: usize) -> Option<Self> {
        let digits = &value.to_be_bytes()[value.leading_zeros() as usize / 8..];
        let zeros =
            size.checked_sub(digits.len()).filter(|_| (1..=MAX_MKI_SIZE).contains(&size))?;
        Some(Self { mki: [&vec![0; zeros], digits].concat(), ..self })
    }

    pub fn suite(&self) -> Suite {
        self.suite
    }

    pub fn key_and_salt(&self) -> &[u8] {
        &self.key_and_salt
    }

    pub fn mki(&self) -> &[u8] {
        &self.mki
    }

    /// The session key or salt that has this label (RFC 3711 §4.3).
    pub(super) fn derive(&self, label: u8, size: usize) -> Option<Vec<u8>> {
        let (key, salt) = self.key_and_salt.split_at(self.suite.key_size());
        let mut counter = [0; 16];
        counter[..salt.len()].copy_from_slice(salt);
        counter[7] ^= label;
        let mut derived = vec![0; size];
        CounterMode::new(key)?.apply(u128::from_be_bytes(counter), &mut derived);
        Some(derived)
    }
}

/// Leaves the key out.
impl fmt::Debug for MasterKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MasterKey")
            .field("suite", &self.suite)
            .field("mki", &self.mki)
            .finish_non_exhaustive()
    }
}
