//! What a call needs besides when signalling sets it up, changes it and ends it.

use super::{Call, State};
use crate::base::time::Time;
use crate::endpoint::{Config, Role};
use crate::wire::payload::PayloadMap;
use crate::wire::rtp::{PayloadType, Timestamp};

impl Call {
    /// Its owner gives it only the peer's packets.
    pub fn signalled(config: Config, now: Time) -> Self {
        let mut call = Self::new(config, now);
        call.handshake.is_signalled = true;
        call
    }

    /// Takes the result of a new offer and answer. Unless it `sends`, the call is on hold.
    pub fn renegotiate(&mut self, now: Time, role: Role, payloads: PayloadMap, sends: bool) {
        let (Role::Second { to, format, frames }, State::Talking { sender, .. }) =
            (role, &self.state)
        else {
            return;
        };
        let is_same = sender.route == to && sender.asked_block() == (format, frames);
        let loses_stereo =
            payloads.prefers_mono && std::mem::take(&mut self.config.sending.quality.is_stereo);
        self.config.role = role;
        self.config.payloads = payloads;
        self.is_held = !sends;
        // Not every phone marks its first packet after a hold.
        self.excuse_break();
        if !is_same || loses_stereo {
            self.send_to(now, to, format, frames);
        }
    }

    /// Sends a telephone event within our stream (RFC 4733 §2.1).
    pub fn send_event(
        &mut self,
        now: Time,
        payload_type: PayloadType,
        start: Timestamp,
        marker: bool,
        event: &[u8],
    ) {
        let State::Talking { sender, .. } = &mut self.state else { return };
        let header = self.session.outgoing.header(payload_type, start, marker);
        sender.send_signal(now, header, event, &mut self.session.outgoing, &mut self.outbox);
    }
}
