//! What DTLS needs for the one cipher suite that WebRTC requires (RFC 8827 §6.5): ECDHE and ECDSA
//! on P-256, AES-128-GCM and SHA-256. dimpl checks each against known answers before it uses them.

use std::fmt;

use aes::Aes128;
use aes::cipher::{BlockCipherEncrypt, KeyInit};
use dimpl::crypto::{
    Aad, ActiveKeyExchange, Buf, Cipher, CryptoProvider, Dtls12CipherSuite, Dtls13CipherSuite,
    HashAlgorithm, HashContext, HashProvider, HmacProvider, KeyProvider, NamedGroup, Nonce,
    SecureRandom, SignatureAlgorithm, SignatureVerifier, SigningKey, SupportedDtls12CipherSuite,
    SupportedDtls13CipherSuite, SupportedKxGroup, TmpBuf,
};
use dimpl::{CryptoError, CryptoOperation as Operation};
use ring::rand::{SecureRandom as _, SystemRandom};
use ring::signature::{self, EcdsaKeyPair};
use ring::{aead, agreement, digest, hmac};

use super::{Ring, to_array};
use crate::wire::srtp::TAG_SIZE;

/// An uncompressed point on P-256.
const PUBLIC_KEY_SIZE: usize = 65;

type Result<T> = std::result::Result<T, CryptoError>;

pub(super) fn provider() -> CryptoProvider {
    CryptoProvider {
        kx_groups: &[&Ring],
        signature_verification: &Ring,
        key_provider: &Ring,
        secure_random: &Ring,
        hash_provider: &Ring,
        hmac_provider: &Ring,
        cipher_suites: &[&Ring],
        dtls13_cipher_suites: &[&Ring],
    }
}

fn failed<E>(operation: Operation) -> impl Fn(E) -> CryptoError {
    move |_| CryptoError::OperationFailed(operation)
}

impl SecureRandom for Ring {
    fn fill(&self, bytes: &mut [u8]) -> Result<()> {
        SystemRandom::new().fill(bytes).map_err(failed(Operation::FillRandom))
    }
}

struct Hash(digest::Context);

impl fmt::Debug for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.algorithm().fmt(f)
    }
}

impl HashProvider for Ring {
    fn create_hash(&self, algorithm: HashAlgorithm) -> Box<dyn HashContext> {
        Box::new(Hash(digest::Context::new(hmac_with(algorithm).digest_algorithm())))
    }
}

impl HashContext for Hash {
    fn update(&mut self, data: &[u8]) {
        self.0.update(data);
    }

    fn clone_and_finalize(&self, out: &mut Buf) {
        replace(out, self.0.clone().finish());
    }
}

fn hmac_with(hash: HashAlgorithm) -> hmac::Algorithm {
    if hash == HashAlgorithm::SHA384 { hmac::HMAC_SHA384 } else { hmac::HMAC_SHA256 }
}

fn replace(out: &mut Buf, bytes: impl AsRef<[u8]>) {
    out.clear();
    out.extend_from_slice(bytes.as_ref());
}

impl HmacProvider for Ring {
    fn hmac(&self, hash: HashAlgorithm, key: &[u8], data: &[u8], out: &mut [u8]) -> Result<usize> {
        let tag = hmac::sign(&hmac::Key::new(hmac_with(hash), key), data);
        Ok(out.iter_mut().zip(tag.as_ref()).map(|(out, &byte)| *out = byte).count())
    }
}

#[derive(Debug)]
struct KeyExchange(agreement::EphemeralPrivateKey, agreement::PublicKey);

impl SupportedKxGroup for Ring {
    fn name(&self) -> NamedGroup {
        NamedGroup::Secp256r1
    }

    fn start_exchange(&self, _: Buf) -> Result<Box<dyn ActiveKeyExchange>> {
        let failure = failed(Operation::StartKeyExchange);
        let private =
            agreement::EphemeralPrivateKey::generate(&agreement::ECDH_P256, &SystemRandom::new())
                .map_err(&failure)?;
        let public = private.compute_public_key().map_err(failure)?;
        Ok(Box::new(KeyExchange(private, public)))
    }
}

impl ActiveKeyExchange for KeyExchange {
    fn group(&self) -> NamedGroup {
        NamedGroup::Secp256r1
    }

    fn pub_key(&self) -> &[u8] {
        self.1.as_ref()
    }

    fn complete(self: Box<Self>, theirs: &[u8], out: &mut Buf) -> Result<()> {
        let theirs = agreement::UnparsedPublicKey::new(&agreement::ECDH_P256, theirs);
        agreement::agree_ephemeral(self.0, &theirs, |secret| replace(out, secret))
            .map_err(failed(Operation::CompleteKeyExchange))
    }
}

#[derive(Debug)]
struct Signer(EcdsaKeyPair);

impl KeyProvider for Ring {
    fn load_private_key(&self, pkcs8: &[u8]) -> Result<Box<dyn SigningKey>> {
        let pair = EcdsaKeyPair::from_pkcs8(
            &signature::ECDSA_P256_SHA256_ASN1_SIGNING,
            pkcs8,
            &SystemRandom::new(),
        );
        Ok(Box::new(Signer(pair.map_err(failed(Operation::LoadPrivateKey))?)))
    }
}

impl SigningKey for Signer {
    fn algorithm(&self) -> SignatureAlgorithm {
        SignatureAlgorithm::ECDSA
    }

    fn hash_algorithm(&self) -> HashAlgorithm {
        HashAlgorithm::SHA256
    }

    fn supported_hash_algorithms(&self) -> &[HashAlgorithm] {
        &[HashAlgorithm::SHA256]
    }

    fn sign(&mut self, data: &[u8], _: HashAlgorithm, out: &mut Buf) -> Result<()> {
        self.0
            .sign(&SystemRandom::new(), data)
            .map(|signature| replace(out, signature))
            .map_err(failed(Operation::Sign))
    }
}

impl SignatureVerifier for Ring {
    /// The certificate is self-signed. str0m compares it with the fingerprint in the browser's offer.
    fn verify_signature(
        &self,
        certificate: &[u8],
        data: &[u8],
        signed: &[u8],
        hash: HashAlgorithm,
        _: SignatureAlgorithm,
    ) -> Result<()> {
        // This is rustls's way to read the public key of a certificate that nobody has issued.
        let mut store = rustls::RootCertStore::empty();
        store.add(certificate.into()).map_err(failed(Operation::VerifySignature))?;
        let key = store.roots[0].subject_public_key_info.last_chunk::<PUBLIC_KEY_SIZE>();
        let algorithm = match hash {
            HashAlgorithm::SHA384 => &signature::ECDSA_P256_SHA384_ASN1,
            _ => &signature::ECDSA_P256_SHA256_ASN1,
        };
        let key = signature::UnparsedPublicKey::new(algorithm, key.map_or(&[][..], |key| key));
        key.verify(data, signed).map_err(failed(Operation::VerifySignature))
    }
}

#[derive(Debug)]
struct Gcm(aead::LessSafeKey);

impl Cipher for Gcm {
    fn encrypt(&mut self, text: &mut Buf, aad: Aad, nonce: Nonce) -> Result<()> {
        let nonce = aead::Nonce::assume_unique_for_key(nonce.0);
        self.0
            .seal_in_place_append_tag(nonce, aead::Aad::from(&*aad), text)
            .map_err(failed(Operation::Encrypt))
    }

    fn decrypt(&mut self, text: &mut TmpBuf<'_>, aad: Aad, nonce: Nonce) -> Result<()> {
        let nonce = aead::Nonce::assume_unique_for_key(nonce.0);
        let plain = self.0.open_in_place(nonce, aead::Aad::from(&*aad), text.as_mut());
        let size = plain.map_err(failed(Operation::Decrypt))?.len();
        text.truncate(size);
        Ok(())
    }
}

impl SupportedDtls12CipherSuite for Ring {
    fn suite(&self) -> Dtls12CipherSuite {
        Dtls12CipherSuite::ECDHE_ECDSA_AES128_GCM_SHA256
    }

    fn hash_algorithm(&self) -> HashAlgorithm {
        HashAlgorithm::SHA256
    }

    /// No MAC key, 16 bytes of key and 4 of salt (RFC 5288 §3).
    fn key_lengths(&self) -> (usize, usize, usize) {
        (0, 16, 4)
    }

    fn explicit_nonce_len(&self) -> usize {
        8
    }

    fn tag_len(&self) -> usize {
        TAG_SIZE
    }

    fn create_cipher(&self, key: &[u8]) -> Result<Box<dyn Cipher>> {
        let key = aead::UnboundKey::new(&aead::AES_128_GCM, key)
            .map_err(failed(Operation::CreateCipher))?;
        Ok(Box::new(Gcm(aead::LessSafeKey::new(key))))
    }
}

/// dimpl refuses a provider that has no suite for DTLS 1.3.
impl SupportedDtls13CipherSuite for Ring {
    fn suite(&self) -> Dtls13CipherSuite {
        Dtls13CipherSuite::AES_128_GCM_SHA256
    }

    fn hash_algorithm(&self) -> HashAlgorithm {
        HashAlgorithm::SHA256
    }

    fn key_len(&self) -> usize {
        16
    }

    fn iv_len(&self) -> usize {
        12
    }

    fn tag_len(&self) -> usize {
        TAG_SIZE
    }

    fn create_cipher(&self, key: &[u8]) -> Result<Box<dyn Cipher>> {
        SupportedDtls12CipherSuite::create_cipher(self, key)
    }

    fn encrypt_sn(&self, key: &[u8], sample: &[u8; 16]) -> [u8; 16] {
        let mut block = (*sample).into();
        Aes128::new(&to_array::<16>(key).into()).encrypt_block(&mut block);
        block.into()
    }
}
