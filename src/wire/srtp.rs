//! SRTP and SRTCP with AEAD_AES_128_GCM (RFC 3711, RFC 7714). Packets are changed in place.

use std::collections::HashMap;

use aes::Aes128;
use aes::cipher::{BlockCipherEncrypt, KeyInit};
use ring::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

use super::rtp::{HEADER_SIZE, Sequence, is_rtcp};

const KEY_SIZE: usize = 16;
const SALT_SIZE: usize = 12;
/// A master key, and then its salt.
pub(crate) const MASTER_SIZE: usize = KEY_SIZE + SALT_SIZE;
pub(crate) const TAG_SIZE: usize = 16;
/// The start of an RTCP packet, up to its SSRC, stays readable.
const RTCP_HEADER_SIZE: usize = 8;
/// The top bit of SRTCP's index says that the packet is encrypted.
const ENCRYPTED: u32 = 1 << 31;
/// How far a packet may be overtaken. RFC 3711 §3.3.2 asks for at least 64.
const REPLAY_WINDOW: u64 = 1024;

/// Which of the last 1024 indices have been seen.
#[derive(Default)]
pub(crate) struct ReplayWindow {
    newest: u64,
    seen: [u64; REPLAY_WINDOW as usize / 64],
}

impl ReplayWindow {
    /// Returns whether the index is new and recent enough, and if so remembers it.
    pub fn admit(&mut self, index: u64) -> bool {
        let place = |index: u64| ((index % REPLAY_WINDOW / 64) as usize, 1 << (index % 64));
        for back in 0..index.saturating_sub(self.newest).min(REPLAY_WINDOW) {
            let (word, bit) = place(index - back);
            self.seen[word] &= !bit;
        }
        self.newest = self.newest.max(index);
        let (word, bit) = place(index);
        let is_new = self.newest - index < REPLAY_WINDOW && self.seen[word] & bit == 0;
        if is_new {
            self.seen[word] |= bit;
        }
        is_new
    }
}

/// Derives the session key or salt that has this label (RFC 3711 §4.3).
fn derive(master: &[u8; MASTER_SIZE], label: u8) -> Option<aes::Block> {
    let (key, salt) = master.split_at(KEY_SIZE);
    let mut block = aes::Block::default();
    block[..SALT_SIZE].copy_from_slice(salt);
    block[7] ^= label;
    Aes128::new_from_slice(key).ok()?.encrypt_block(&mut block);
    Some(block)
}

/// The session key for RTP or for RTCP, and the indices that each SSRC has used under it.
struct Cipher {
    key: LessSafeKey,
    salt: [u8; SALT_SIZE],
    windows: HashMap<[u8; 4], ReplayWindow>,
}

impl Cipher {
    fn new(key: &[u8], salt: &[u8]) -> Option<Self> {
        let key = LessSafeKey::new(UnboundKey::new(&AES_128_GCM, key).ok()?);
        Some(Self { key, salt: *salt.first_chunk()?, windows: HashMap::new() })
    }

    fn derive(master: &[u8; MASTER_SIZE], key_label: u8, salt_label: u8) -> Option<Self> {
        Self::new(&derive(master, key_label)?, &derive(master, salt_label)?)
    }

    /// RFC 7714 §8.1 and §9.1.
    fn nonce(&self, ssrc: [u8; 4], index: u64) -> Nonce {
        let mut nonce = [0; SALT_SIZE];
        nonce[2..6].copy_from_slice(&ssrc);
        nonce[6..].copy_from_slice(&index.to_be_bytes()[2..]);
        nonce.iter_mut().zip(self.salt).for_each(|(byte, salt)| *byte ^= salt);
        Nonce::assume_unique_for_key(nonce)
    }

    fn newest(&self, ssrc: [u8; 4]) -> Option<u64> {
        self.windows.get(&ssrc).map(|window| window.newest)
    }

    fn admit(&mut self, ssrc: [u8; 4], index: u64) -> Option<()> {
        self.windows.entry(ssrc).or_default().admit(index).then_some(())
    }
}

/// One direction of a link.
pub(crate) struct Context {
    rtp: Cipher,
    rtcp: Cipher,
}

impl Context {
    pub fn new(master: &[u8; MASTER_SIZE]) -> Option<Self> {
        Some(Self { rtp: Cipher::derive(master, 0, 2)?, rtcp: Cipher::derive(master, 3, 5)? })
    }

    /// `None` if the packet is malformed, or if its number has been used. Two packets with one
    /// number would share a nonce, and give the keys away (RFC 7714 §8.4).
    pub fn protect(&mut self, packet: &mut Vec<u8>) -> Option<()> {
        if is_rtcp(packet) {
            let ssrc = *packet.get(4..)?.first_chunk()?;
            let index = self.rtcp.newest(ssrc).unwrap_or(0) + 1;
            let trailer = (u32::try_from(index).ok().filter(|&index| index < ENCRYPTED)?
                | ENCRYPTED)
                .to_be_bytes();
            self.rtcp.admit(ssrc, index)?;
            let (header, body) = packet.split_at_mut(RTCP_HEADER_SIZE);
            let tag = self
                .rtcp
                .key
                .seal_in_place_separate_tag(
                    self.rtcp.nonce(ssrc, index),
                    rtcp_aad(header, trailer),
                    body,
                )
                .ok()?;
            packet.extend(tag.as_ref().iter().chain(&trailer));
        } else {
            let (size, ssrc, index) = self.locate(packet)?;
            self.rtp
                .newest(ssrc)
                .is_none_or(|newest| index > newest)
                .then(|| self.rtp.admit(ssrc, index))??;
            let (header, body) = packet.split_at_mut(size);
            let tag = self
                .rtp
                .key
                .seal_in_place_separate_tag(self.rtp.nonce(ssrc, index), Aad::from(header), body)
                .ok()?;
            packet.extend(tag.as_ref());
        }
        Some(())
    }

    /// `None` unless the packet is authentic and new. Its bytes are then of no use.
    pub fn unprotect(&mut self, packet: &mut Vec<u8>) -> Option<()> {
        if !is_rtcp(packet) {
            return self.unprotect_rtp(packet, 0);
        }
        let (rest, &mut trailer) = packet.split_last_chunk_mut()?;
        let (header, body) = rest.split_at_mut_checked(RTCP_HEADER_SIZE)?;
        let ssrc = *header.last_chunk()?;
        let index = u64::from(u32::from_be_bytes(trailer).checked_sub(ENCRYPTED)?);
        let nonce = self.rtcp.nonce(ssrc, index);
        let size = self.rtcp.key.open_in_place(nonce, rtcp_aad(header, trailer), body).ok()?.len();
        self.rtcp.admit(ssrc, index)?;
        packet.truncate(RTCP_HEADER_SIZE + size);
        Some(())
    }

    /// The same for RTP whose sequence number has wrapped `missed_wraps` times more than was seen.
    pub fn unprotect_rtp(&mut self, packet: &mut Vec<u8>, missed_wraps: u64) -> Option<()> {
        let (header_size, ssrc, index) = self.locate(packet)?;
        let index = index + (missed_wraps << u16::BITS);
        let (header, body) = packet.split_at_mut(header_size);
        let nonce = self.rtp.nonce(ssrc, index);
        let size = self.rtp.key.open_in_place(nonce, Aad::from(header), body).ok()?.len();
        self.rtp.admit(ssrc, index)?;
        packet.truncate(header_size + size);
        Some(())
    }

    /// Returns the size of an RTP packet's header, its SSRC, and its index: the sequence number
    /// with the count of its wraps (RFC 3711 §3.3.1).
    fn locate(&self, packet: &[u8]) -> Option<(usize, [u8; 4], u64)> {
        let word_at = |at: usize| packet.get(at..)?.first_chunk().copied().map(u16::from_be_bytes);
        let ssrc = *packet.get(8..)?.first_chunk()?;
        let mut size = HEADER_SIZE + 4 * usize::from(packet[0] & 0x0f);
        if packet[0] & 0x10 != 0 {
            size += 4 + 4 * usize::from(word_at(size + 2)?);
        }
        let sequence = Sequence(word_at(2)?);
        let nearest =
            |newest: u64| newest.checked_add_signed(sequence.since(Sequence(newest as u16)));
        let index = self.rtp.newest(ssrc).and_then(nearest).unwrap_or(sequence.0.into());
        (size <= packet.len()).then_some((size, ssrc, index))
    }
}

/// RFC 7714 §9.2.
fn rtcp_aad(header: &[u8], trailer: [u8; 4]) -> Aad<[u8; RTCP_HEADER_SIZE + 4]> {
    let mut aad = [0; _];
    aad[..RTCP_HEADER_SIZE].copy_from_slice(header);
    aad[RTCP_HEADER_SIZE..].copy_from_slice(&trailer);
    Aad::from(aad)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn context() -> Context {
        Context::new(&[7; _]).unwrap()
    }

    /// With a CSRC and a header extension.
    fn rtp(sequence: u16) -> Vec<u8> {
        [&[0x91, 0][..], &sequence.to_be_bytes(), &[1; 12], b"\xbe\xde\0\x01\x10\x7f\0\0sound"]
            .concat()
    }

    fn hex(text: &str) -> Vec<u8> {
        data_encoding::HEXLOWER.decode(text.replace(' ', "").as_bytes()).unwrap()
    }

    /// RFC 7714 §16 and §17 give the session key and salt themselves.
    fn rfc_7714_context() -> Context {
        let cipher = || Cipher::new(&Vec::from_iter(0..16), b"Quid pro quo").unwrap();
        Context { rtp: cipher(), rtcp: cipher() }
    }

    #[track_caller]
    fn expect_both_ways(mut sender: Context, plain: &str, protected: &str) {
        let mut packet = hex(plain);
        sender.protect(&mut packet).unwrap();
        assert_eq!(packet, hex(protected));
        rfc_7714_context().unprotect(&mut packet).unwrap();
        assert_eq!(packet, hex(plain));
    }

    #[test]
    fn rtp_matches_rfc_7714_section_16_1() {
        expect_both_ways(
            rfc_7714_context(),
            "8040f17b 8041f8d3 5501a0b2 47616c6c 69612065 7374206f 6d6e6973 20646976 69736120 \
             696e2070 61727465 73207472 6573",
            "8040f17b 8041f8d3 5501a0b2 f24de3a3 fb34de6c acba861c 9d7e4bca be633bd5 0d294e6f \
             42a5f47a 51c7d19b 36de3adf 8833899d 7f27beb1 6a9152cf 765ee439 0cce",
        );
    }

    #[test]
    fn rtcp_matches_rfc_7714_section_17_1() {
        let mut sender = rfc_7714_context();
        sender.rtcp.admit(*b"Mars", 0x5d3).unwrap();
        expect_both_ways(
            sender,
            "81c8000d 4d617273 4e545031 4e545032 52545020 0000042a 0000e930 4c756e61 deadbeef \
             deadbeef deadbeef deadbeef deadbeef",
            "81c8000d 4d617273 63e94885 dcdab67c a727d766 2f6b7e99 7ff5c0f7 6c06f32d c676a5f1 \
             730d6fda 4ce09b46 86303ded 0bb9275b c84aa458 96cf4d2f c5abf872 45d9eade 800005d4",
        );
    }

    /// The packet of RFC 7714 §17.3 is authentic, but conf takes nothing that came in the clear.
    #[test]
    fn rtcp_that_is_only_tagged_is_refused() {
        let mut packet = hex(
            "81c8000d 4d617273 4e545031 4e545032 52545020 0000042a 0000e930 4c756e61 deadbeef \
             deadbeef deadbeef deadbeef deadbeef 841dd968 3dd78ec9 2ae58790 125f62b3 000005d4",
        );
        assert_eq!(rfc_7714_context().unprotect(&mut packet), None);
    }

    /// RFC 7714 has no vector for the derivation, but RFC 9335 A.2 has.
    #[test]
    fn session_keys_match_rfc_9335() {
        let master = hex("000102030405060708090a0b0c0d0e0f a0a1a2a3a4a5a6a7a8a9aaab");
        let master = master.try_into().unwrap();
        assert_eq!(derive(&master, 0).unwrap()[..], hex("077c6143cb221bc355ff23d5f984a16e"));
        assert_eq!(Context::new(&master).unwrap().rtp.salt[..], hex("9af3e95364ebac9c99c5a7c4"));
    }

    #[test]
    fn packets_open_once_in_any_order_across_a_wrap() {
        let mut sender = context();
        let mut receiver = context();
        let numbers = [65533, 65534, 65535, 0, 1];
        let sent = numbers.map(|sequence| {
            let mut packet = rtp(sequence);
            sender.protect(&mut packet).unwrap();
            assert!(packet[..24] == rtp(sequence)[..24] && &packet[24..29] != b"sound");
            packet
        });
        for index in [0, 3, 1, 4, 2] {
            let mut packet = sent[index].clone();
            assert_eq!(receiver.unprotect(&mut packet).map(|()| packet), Some(rtp(numbers[index])));
            assert_eq!(receiver.unprotect(&mut sent[index].clone()), None);
        }
    }

    #[test]
    fn no_changed_or_cut_packet_opens() {
        for mut packet in [rtp(9), vec![0x81, 203, 0, 2, 0, 0, 0, 1, 1, b'x', 0, 0]] {
            context().protect(&mut packet).unwrap();
            let mut receiver = context();
            for bit in 0..8 * packet.len() {
                let mut changed = packet.clone();
                changed[bit / 8] ^= 1 << (bit % 8);
                assert_eq!(receiver.unprotect(&mut changed), None, "bit {bit}");
                assert_eq!(receiver.unprotect(&mut packet[..bit / 8].to_vec()), None);
            }
            assert_eq!(receiver.unprotect(&mut packet), Some(()));
        }
    }

    #[test]
    fn an_index_is_admitted_once_and_only_while_it_is_recent() {
        let mut window = ReplayWindow::default();
        let admitted = [2, 1, 2, 1, 1060, 36, 37, 37, 1026, u64::MAX, 1060]
            .map(|index| u8::from(window.admit(index)));
        assert_eq!(admitted, [1, 1, 0, 0, 1, 0, 1, 0, 1, 1, 0]);
    }
}
