//! The keys of one handshake: SRTP and SRTCP for media (RFC 3711, RFC 7714), and Noise for the rest.

use std::time::Duration;

use snow::StatelessTransportState;

use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::Outbox;
use crate::wire::rtp::{is_media, is_rtcp};
use crate::wire::secure::{LinkId, SecurePacket};
use crate::wire::srtp::{Context, ReplayWindow, TAG_SIZE};

/// If no RTP has opened for this long, the ends are out of step. A silent sender sends more often than this.
const OUT_OF_STEP: Duration = Duration::from_secs(2);

pub(super) struct Link {
    pub id: LinkId,
    /// When anything last proved to be the peer's.
    pub heard: Option<Time>,
    heard_rtp: Time,
    noise: StatelessTransportState,
    sending: Context,
    receiving: Context,
    sealed: u64,
    unsealed: ReplayWindow,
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
        Some(Self {
            id,
            heard: None,
            heard_rtp: now,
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
            _ => {
                plain.extend(datagram);
                self.receiving.unprotect(plain).is_some()
            }
        };
        if is_genuine {
            self.heard = Some(now);
            if is_media(datagram) && !is_rtcp(datagram) {
                self.heard_rtp = now;
            }
        }
        is_genuine
    }

    /// Whether a datagram that did not open shows that the ends disagree on how often the sequence
    /// number has wrapped (RFC 3711 §3.3.1). Only new keys mend that.
    pub fn is_out_of_step(&self, now: Time, datagram: &[u8]) -> bool {
        is_media(datagram) && !is_rtcp(datagram) && now - self.heard_rtp > OUT_OF_STEP
    }
}
