//! Encrypting and authenticating one packet whose index is known.
//!
//! With HMAC, a packet is followed by SRTCP's trailer, the MKI and the tag (RFC 3711 §3.1, §3.4).
//! With GCM, the tag comes first (RFC 7714 §8.2, §9.2).

use ring::aead::{AES_128_GCM, AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hmac;
use subtle::ConstantTimeEq;

use super::counter_mode::CounterMode;
use super::key::MasterKey;

const HMAC_KEY_SIZE: usize = 20;
/// SRTCP's trailer holds the E bit and the index.
pub(super) type Trailer = [u8; 4];

/// What a cipher must know of a packet.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    pub ssrc: [u8; 4],
    pub index: u64,
    /// How many bytes at the start stay readable. The packet has at least so many.
    pub clear_size: usize,
    /// Only for RTCP.
    pub trailer: Option<Trailer>,
    pub tag_size: usize,
}

impl Layout {
    fn trailer(&self) -> &[u8] {
        self.trailer.as_ref().map_or(&[], |trailer| trailer)
    }

    /// The SSRC and the index, as they are added to the salt.
    fn position(&self) -> u128 {
        u128::from(u32::from_be_bytes(self.ssrc)) << 48 | u128::from(self.index)
    }
}

/// The session keys for RTP or for RTCP.
pub(super) struct Cipher {
    transform: Transform,
    salt: u128,
    mki: Box<[u8]>,
}

#[expect(clippy::large_enum_variant, reason = "a box would cost a private call a cache miss")]
enum Transform {
    /// `aad` is room to join an RTCP packet's readable part and its trailer.
    Gcm {
        key: LessSafeKey,
        aad: Vec<u8>,
    },
    Hmac {
        cipher: CounterMode,
        key: hmac::Key,
    },
}

impl Cipher {
    /// The encryption key, the authentication key and the salt have consecutive labels.
    pub fn derive(master: &MasterKey, first_label: u8) -> Option<Self> {
        let suite = master.suite();
        let key = master.derive(first_label, suite.key_size())?;
        let salt = master.derive(first_label + 2, suite.salt_size())?;
        let cipher = if suite.is_gcm() {
            Self::gcm(&key, &salt)?
        } else {
            let hmac_key = master.derive(first_label + 1, HMAC_KEY_SIZE)?;
            let transform = Transform::Hmac {
                cipher: CounterMode::new(&key)?,
                key: hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, &hmac_key),
            };
            Self::new(transform, &salt)
        };
        Some(Self { mki: master.mki().into(), ..cipher })
    }

    pub fn gcm(key: &[u8], salt: &[u8]) -> Option<Self> {
        let algorithm =
            [&AES_128_GCM, &AES_256_GCM].into_iter().find(|aes| aes.key_len() == key.len());
        let key = LessSafeKey::new(UnboundKey::new(algorithm?, key).ok()?);
        Some(Self::new(Transform::Gcm { key, aad: Vec::new() }, salt))
    }

    fn new(transform: Transform, salt: &[u8]) -> Self {
        let salt = salt.iter().fold(0, |number, &byte| number << 8 | u128::from(byte));
        Self { transform, salt, mki: Box::default() }
    }

    pub fn seal(&mut self, packet: &mut Vec<u8>, layout: Layout) -> Option<()> {
        let start = self.salt ^ layout.position();
        let (clear, body) = packet.split_at_mut_checked(layout.clear_size)?;
        match &mut self.transform {
            Transform::Gcm { key, aad } => {
                let aad = associated_data(clear, &layout, aad);
                let tag = key.seal_in_place_separate_tag(nonce(start)?, aad, body).ok()?;
                packet.extend(tag.as_ref().iter().chain(layout.trailer()).chain(&self.mki));
            }
            Transform::Hmac { cipher, key } => {
                cipher.apply(start << 16, body);
                let tag = sign(key, packet, &layout);
                let tag = &tag.as_ref()[..layout.tag_size];
                packet.extend(layout.trailer().iter().chain(&self.mki).chain(tag));
            }
        }
        Some(())
    }

    /// `None` unless the packet is authentic. Only GCM has changed it then.
    pub fn open(&mut self, packet: &mut Vec<u8>, layout: Layout) -> Option<()> {
        let start = self.salt ^ layout.position();
        let added = layout.tag_size + layout.trailer().len() + self.mki.len();
        let size = packet.len().checked_sub(added).filter(|&size| size >= layout.clear_size)?;
        let mki_end = self.mki_end(packet, layout.tag_size)?;
        if !packet[..mki_end].ends_with(&self.mki) {
            return None;
        }
        match &mut self.transform {
            Transform::Gcm { key, aad } => {
                let (clear, body) =
                    packet[..size + layout.tag_size].split_at_mut(layout.clear_size);
                key.open_in_place(nonce(start)?, associated_data(clear, &layout, aad), body)
                    .ok()?;
            }
            Transform::Hmac { cipher, key } => {
                let tag = sign(key, &packet[..size], &layout);
                if tag.as_ref()[..layout.tag_size].ct_ne(&packet[mki_end..]).into() {
                    return None;
                }
                cipher.apply(start << 16, &mut packet[layout.clear_size..size]);
            }
        }
        packet.truncate(size);
        Some(())
    }

    /// Splits a protected RTCP packet into the size that it had before, and its trailer.
    pub fn find_trailer(&self, packet: &[u8], tag_size: usize) -> Option<(usize, Trailer)> {
        let end = self.mki_end(packet, tag_size)?.checked_sub(self.mki.len())?;
        let size = packet.len().checked_sub(tag_size + size_of::<Trailer>() + self.mki.len())?;
        Some((size, *packet[..end].last_chunk()?))
    }

    fn mki_end(&self, packet: &[u8], tag_size: usize) -> Option<usize> {
        match self.transform {
            Transform::Gcm { .. } => Some(packet.len()),
            Transform::Hmac { .. } => packet.len().checked_sub(tag_size),
        }
    }
}

/// RFC 7714 §8.1 and §9.1.
fn nonce(salted_position: u128) -> Option<Nonce> {
    let bytes: [u8; NONCE_LEN] = *salted_position.to_be_bytes().last_chunk()?;
    Some(Nonce::assume_unique_for_key(bytes))
}

/// RFC 7714 §8.2, §9.2 and §9.3.
fn associated_data<'a>(clear: &'a [u8], layout: &Layout, room: &'a mut Vec<u8>) -> Aad<&'a [u8]> {
    let Some(trailer) = &layout.trailer else { return Aad::from(clear) };
    room.clear();
    room.extend(clear.iter().chain(trailer));
    Aad::from(room)
}

/// The tag covers RTCP's trailer, or RTP's rollover counter (RFC 3711 §4.2).
fn sign(key: &hmac::Key, packet: &[u8], layout: &Layout) -> hmac::Tag {
    let rollovers = (layout.index >> u16::BITS) as u32;
    let mut context = hmac::Context::with_key(key);
    context.update(packet);
    context.update(&layout.trailer.unwrap_or(rollovers.to_be_bytes()));
    context.sign()
}
