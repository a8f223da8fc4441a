//! AES in counter mode (RFC 3711 §4.1.1), which `ring` does not offer.

use aes::cipher::{BlockCipherEncrypt, KeyInit};
use aes::{Aes128Enc, Aes256Enc, Block};

const BLOCK_SIZE: usize = 16;

pub(super) enum CounterMode {
    Aes128(Box<Aes128Enc>),
    Aes256(Box<Aes256Enc>),
}

impl CounterMode {
    pub fn new(key: &[u8]) -> Option<Self> {
        Some(match Aes128Enc::new_from_slice(key) {
            Ok(cipher) => Self::Aes128(cipher.into()),
            Err(_) => Self::Aes256(Aes256Enc::new_from_slice(key).ok()?.into()),
        })
    }

    /// Encrypts or decrypts `bytes` with the keystream that begins at `counter`.
    pub fn apply(&self, mut counter: u128, bytes: &mut [u8]) {
        // The processor encrypts several blocks in the time of one.
        let mut keystream = [Block::default(); 16];
        for piece in bytes.chunks_mut(keystream.len() * BLOCK_SIZE) {
            let blocks = &mut keystream[..piece.len().div_ceil(BLOCK_SIZE)];
            for block in &mut *blocks {
                *block = counter.to_be_bytes().into();
                counter = counter.wrapping_add(1);
            }
            match self {
                Self::Aes128(cipher) => cipher.encrypt_blocks(blocks),
                Self::Aes256(cipher) => cipher.encrypt_blocks(blocks),
            }
            let keystream = Block::slice_as_flattened(blocks);
            piece.iter_mut().zip(keystream).for_each(|(byte, key)| *byte ^= key);
        }
    }
}
