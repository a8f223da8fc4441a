//! The keys of one handshake: SRTP and SRTCP for media (RFC 3711, RFC 7714), and Noise for the rest.

use snow::StatelessTransportState;

use crate::base::route::{KeyId, Route};
use crate::base::time::Time;
use crate::endpoint::Outbox;
use crate::wire::rtp::{is_media, is_rtcp};
use crate::wire::secure::{LinkId, SecurePacket};
use crate::wire::srtp::{Context, ReplayWindow, TAG_SIZE};

/// How many wraps of a sequence number a receiver may have missed. Packets of 20 ms take 23 hours
/// for that many.
const MAX_MISSED_WRAPS: u64 = 64;

pub(super) struct SessionKeys {
    pub id: LinkId,
    /// When anything last proved to be the peer's.
    pub heard: Option<Time>,
    pub has_sent_media: bool,
    /// At a server, the invitation whose key made them.
    pub invitation: Option<KeyId>,
    /// How many RTP packets in a row have not opened.
    failures: u64,
    noise: StatelessTransportState,
    sending: Context,
    receiving: Context,
    sealed: u64,
    unsealed: ReplayWindow,
    scratch: Vec<u8>,
}

impl SessionKeys {
    pub fn new(
        id: LinkId,
        noise: StatelessTransportState,
        ours: &[u8],
        theirs: &[u8],
    ) -> Option<Self> {
        Some(Self {
            id,
            heard: None,
            has_sent_media: false,
            invitation: None,
            failures: 0,
            noise,
            sending: Context::new(ours.try_into().ok()?)?,
            receiving: Context::new(theirs.try_into().ok()?)?,
            sealed: 0,
            unsealed: ReplayWindow::default(),
            scratch: Vec::new(),
        })
    }

    /// What cannot be protected is not sent.
    pub fn send(&mut self, route: Route, plain: &[u8], outbox: &mut Outbox) {
        if is_media(plain) {
            self.has_sent_media = true;
            plain.clone_into(&mut self.scratch);
            if self.sending.protect(&mut self.scratch).is_some() {
                outbox.send(route, |out| out.extend(&self.scratch));
            }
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
            _ if is_rtcp(datagram) => {
                plain.extend(datagram);
                self.receiving.unprotect(plain).is_some()
            }
            _ => self.open_rtp(datagram, plain),
        };
        if is_genuine {
            self.heard = Some(now);
        }
        is_genuine
    }

    /// In an outage the sequence number may wrap unseen (RFC 3711 §3.3.1). So a packet that does
    /// not open is tried once more, each time with another count of missed wraps.
    fn open_rtp(&mut self, datagram: &[u8], plain: &mut Vec<u8>) -> bool {
        let is_genuine = [0, 1 + self.failures % MAX_MISSED_WRAPS].into_iter().any(|wraps| {
            datagram.clone_into(plain);
            self.receiving.unprotect_rtp(plain, wraps).is_some()
        });
        self.failures = if is_genuine { 0 } else { self.failures + 1 };
        is_genuine
    }
}
