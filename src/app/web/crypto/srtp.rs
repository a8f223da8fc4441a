//! The ciphers of the three SRTP profiles that a browser may choose.

use aes::cipher::{BlockCipherEncrypt, KeyInit};
use aes::{Aes128, Aes256};
use ring::aead::{AES_128_GCM, AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use str0m::crypto::{
    AeadAes128GcmCipher, AeadAes256GcmCipher, Aes128CmSha1_80Cipher, CryptoError, SrtpProvider,
    SupportedAeadAes128Gcm, SupportedAeadAes256Gcm, SupportedAes128CmSha1_80,
};

use super::{Ring, to_array};
use crate::wire::srtp::TAG_SIZE;

fn failure<E>(_: E) -> CryptoError {
    CryptoError::Other("the SRTP packet does not fit its key".into())
}

impl SrtpProvider for Ring {
    fn aes_128_cm_sha1_80(&self) -> &'static dyn SupportedAes128CmSha1_80 {
        &Ring
    }

    fn aead_aes_128_gcm(&self) -> &'static dyn SupportedAeadAes128Gcm {
        &Ring
    }

    fn aead_aes_256_gcm(&self) -> &'static dyn SupportedAeadAes256Gcm {
        &Ring
    }

    fn srtp_aes_128_ecb_round(&self, key: &[u8], input: &[u8], output: &mut [u8]) {
        let mut block = to_array::<16>(input).into();
        Aes128::new(&to_array::<16>(key).into()).encrypt_block(&mut block);
        output[..16].copy_from_slice(&block);
    }

    fn srtp_aes_256_ecb_round(&self, key: &[u8], input: &[u8], output: &mut [u8]) {
        let mut block = to_array::<16>(input).into();
        Aes256::new(&to_array::<32>(key).into()).encrypt_block(&mut block);
        output[..16].copy_from_slice(&block);
    }
}

#[derive(Debug)]
struct CounterMode(Aes128);

impl SupportedAes128CmSha1_80 for Ring {
    fn create_cipher(&self, key: [u8; 16], _encrypt: bool) -> Box<dyn Aes128CmSha1_80Cipher> {
        Box::new(CounterMode(Aes128::new(&key.into())))
    }
}

/// RFC 3711 §4.1.1.
impl Aes128CmSha1_80Cipher for CounterMode {
    fn encrypt(
        &mut self,
        iv: &[u8; 16],
        input: &[u8],
        output: &mut [u8],
    ) -> Result<(), CryptoError> {
        let keystream = (0..).flat_map(|count| {
            let mut block = u128::from_be_bytes(*iv).wrapping_add(count).to_be_bytes().into();
            self.0.encrypt_block(&mut block);
            block
        });
        output
            .iter_mut()
            .zip(input.iter().zip(keystream))
            .for_each(|(out, (byte, key))| *out = byte ^ key);
        Ok(())
    }

    fn decrypt(
        &mut self,
        iv: &[u8; 16],
        input: &[u8],
        output: &mut [u8],
    ) -> Result<(), CryptoError> {
        self.encrypt(iv, input, output)
    }
}

#[derive(Debug)]
struct Gcm {
    key: LessSafeKey,
    /// Holds the associated data and the body of the packet that is being opened.
    scratch: Vec<u8>,
}

/// The two key sizes have a pair of traits each, with the same methods.
macro_rules! gcm {
    ($factory:ident, $cipher:ident, $algorithm:ident, $key_size:literal) => {
        impl $factory for Ring {
            fn create_cipher(&self, key: [u8; $key_size], _encrypt: bool) -> Box<dyn $cipher> {
                let key =
                    UnboundKey::new(&$algorithm, &key).expect("the key's type fixes its size");
                Box::new(Gcm { key: LessSafeKey::new(key), scratch: Vec::new() })
            }
        }

        impl $cipher for Gcm {
            fn encrypt(
                &mut self,
                iv: &[u8; 12],
                aad: &[u8],
                input: &[u8],
                output: &mut [u8],
            ) -> Result<(), CryptoError> {
                let output = output.get_mut(..input.len() + TAG_SIZE).ok_or(()).map_err(failure)?;
                let (body, tag) = output.split_at_mut(input.len());
                body.copy_from_slice(input);
                let nonce = Nonce::assume_unique_for_key(*iv);
                let sealed = self.key.seal_in_place_separate_tag(nonce, Aad::from(aad), body);
                sealed.map(|sealed| tag.copy_from_slice(sealed.as_ref())).map_err(failure)
            }

            fn decrypt(
                &mut self,
                iv: &[u8; 12],
                aads: &[&[u8]],
                input: &[u8],
                output: &mut [u8],
            ) -> Result<usize, CryptoError> {
                self.scratch.clear();
                self.scratch.extend(input);
                aads.iter().for_each(|aad| self.scratch.extend(*aad));
                let (body, aad) = self.scratch.split_at_mut(input.len());
                let nonce = Nonce::assume_unique_for_key(*iv);
                let plain = self.key.open_in_place(nonce, Aad::from(aad), body);
                let plain = plain.map_err(failure)?;
                output.get_mut(..plain.len()).ok_or(()).map_err(failure)?.copy_from_slice(plain);
                Ok(plain.len())
            }
        }
    };
}

gcm!(SupportedAeadAes128Gcm, AeadAes128GcmCipher, AES_128_GCM, 16);
gcm!(SupportedAeadAes256Gcm, AeadAes256GcmCipher, AES_256_GCM, 32);

#[cfg(test)]
mod tests {
    use data_encoding::HEXLOWER;

    use super::*;

    /// The expected bytes are from `openssl enc -aes-128-ctr`. Chromium's tests cover GCM.
    #[test]
    fn counter_mode_gives_the_keystream_that_openssl_does() {
        let mut keystream = [0; 20];
        CounterMode(Aes128::new(&[1; 16].into()))
            .encrypt(&[255; 16], &[0; 20], &mut keystream)
            .unwrap();
        assert_eq!(HEXLOWER.encode(&keystream), "6ad77cdab9adb3bfed21ef94210e121eb6aeaffa");
    }
}
