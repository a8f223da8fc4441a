//! The keys of one handshake: SRTP and SRTCP for media (RFC 3711, RFC 7714), and Noise for the rest.

use std::collections::HashMap;
use std::time::Duration;

use rtc_srtp::context::Context;
use rtc_srtp::crypto::providers::RingCrypto;
use rtc_srtp::option::{srtcp_replay_protection, srtp_replay_protection};
use rtc_srtp::protection_profile::ProtectionProfile;
use snow::StatelessTransportState;

use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::Outbox;
use crate::wire::rtp::{Packet, Sequence, Ssrc, is_media, is_rtcp};
use crate::wire::secure::{LinkId, SecurePacket};

const KEY_SIZE: usize = 16;
/// With its salt.
pub(super) const MASTER_SIZE: usize = KEY_SIZE + 12;
const TAG_SIZE: usize = 16;
/// How far a packet may be overtaken. RFC 3711 §3.3.2 asks for at least 64.
const REPLAY_WINDOW: usize = 1024;
/// Longer than a silent sender waits between its packets.
const OUT_OF_STEP: Duration = Duration::from_secs(2);

pub(super) struct Link {
    pub id: LinkId,
    /// When anything last proved to be the peer's.
    pub heard: Option<Time>,
    heard_rtp: Time,
    noise: StatelessTransportState,
    sending: Context,
    receiving: Context,
    newest_sent: HashMap<Ssrc, Sequence>,
    sealed: u64,
    unsealed: Window,
    scratch: Vec<u8>,
}

impl Link {
    pub fn new(
        now: Time,
        id: LinkId,
        noise: StatelessTransportState,
        ours: &[u8],
        theirs: &[u8],
    ) -> Option<Self> {
        let context = |master: &[u8]| {
            let (key, salt) = master.split_at(KEY_SIZE);
            let rtp = srtp_replay_protection(REPLAY_WINDOW);
            let rtcp = srtcp_replay_protection(REPLAY_WINDOW);
            Context::new(
                key,
                salt,
                ProtectionProfile::AeadAes128Gcm,
                Some(rtp),
                Some(rtcp),
                &RingCrypto,
            )
            .ok()
        };
        Some(Self {
            id,
            heard: None,
            heard_rtp: now,
            noise,
            sending: context(ours)?,
            receiving: context(theirs)?,
            newest_sent: HashMap::new(),
            sealed: 0,
            unsealed: Window::default(),
            scratch: Vec::new(),
        })
    }

    /// What cannot be protected is not sent.
    pub fn send(&mut self, route: Route, plain: &[u8], outbox: &mut Outbox) {
        if is_media(plain) {
            let protected = if is_rtcp(plain) {
                self.sending.encrypt_rtcp(plain).ok()
            } else {
                self.is_fresh(plain).then(|| self.sending.encrypt_rtp(plain).ok()).flatten()
            };
            protected.iter().for_each(|packet| outbox.send(route, |out| out.extend(&packet[..])));
            return;
        }
        self.sealed += 1;
        self.scratch.resize(plain.len() + TAG_SIZE, 0);
        if self.noise.write_message(self.sealed, plain, &mut self.scratch).is_ok() {
            outbox.send(route, |out| {
                SecurePacket::Sealed {
                    link: self.id,
                    counter: self.sealed,
                    ciphertext: &self.scratch,
                }
                .write(out)
            });
        }
    }

    /// Two packets with one number would share a nonce, and give the keys away (RFC 7714 §8.4).
    fn is_fresh(&mut self, rtp: &[u8]) -> bool {
        let Ok(Packet { header, .. }) = Packet::parse(rtp) else { return false };
        let is_fresh = self
            .newest_sent
            .get(&header.ssrc)
            .is_none_or(|&newest| header.sequence.since(newest) > 0);
        if is_fresh {
            self.newest_sent.insert(header.ssrc, header.sequence);
        }
        is_fresh
    }

    /// Returns whether the datagram is the peer's and new, and if so puts its content in `plain`.
    pub fn open(&mut self, now: Time, datagram: &[u8], plain: &mut Vec<u8>) -> bool {
        plain.clear();
        let is_genuine = match SecurePacket::parse(datagram) {
            Some(SecurePacket::Sealed { link, counter, ciphertext }) => {
                plain.resize(ciphertext.len().saturating_sub(TAG_SIZE), 0);
                link == self.id
                    && self.noise.read_message(counter, ciphertext, plain).is_ok()
                    && self.unsealed.admit(counter)
            }
            _ if !is_media(datagram) => false,
            _ if is_rtcp(datagram) => self
                .receiving
                .decrypt_rtcp(datagram)
                .map(|packet| plain.extend(&packet[..]))
                .is_ok(),
            _ => {
                let opened =
                    self.receiving.decrypt_rtp(datagram).map(|packet| plain.extend(&packet[..]));
                opened.map(|()| self.heard_rtp = now).is_ok()
            }
        };
        if is_genuine {
            self.heard = Some(now);
        }
        is_genuine
    }

    /// Whether a datagram that did not open shows that the ends disagree on how often the sequence
    /// number has wrapped (RFC 3711 §3.3.1). Only new keys mend that.
    pub fn is_out_of_step(&self, now: Time, datagram: &[u8]) -> bool {
        is_media(datagram) && !is_rtcp(datagram) && now - self.heard_rtp > OUT_OF_STEP
    }
}

/// Which of the last counters have been seen.
#[derive(Default)]
struct Window {
    newest: u64,
    /// Bit n is for the nth counter before that.
    seen: u64,
}

impl Window {
    fn admit(&mut self, counter: u64) -> bool {
        let shifted = |bits: u64, by: u64| if by < 64 { bits << by } else { 0 };
        if counter > self.newest {
            self.seen = shifted(self.seen, counter - self.newest);
            self.newest = counter;
        }
        let bit = shifted(1, self.newest - counter) & !self.seen;
        self.seen |= bit;
        bit != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_counter_is_admitted_once_and_only_while_it_is_recent() {
        let mut window = Window::default();
        let admitted = [2, 1, 2, 1, 100, 36, 37, 37, u64::MAX, 100]
            .map(|counter| u8::from(window.admit(counter)));
        assert_eq!(admitted, [1, 1, 0, 0, 1, 0, 1, 0, 1, 0]);
    }
}
