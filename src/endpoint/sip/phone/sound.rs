//! A SIP call's sound: a two-party call on the path that the signalling has set up.

use std::net::SocketAddr;

use super::key_pad::Press;
use crate::base::route::{Port, Route};
use crate::base::time::{Time, frames_in};
use crate::endpoint::call::Call;
use crate::endpoint::sip::media_path::MediaPath;
use crate::endpoint::sip::negotiation::Media;
use crate::endpoint::{AudioPath, Config, Endpoint, Role};
use crate::media::frames::Frames;
use crate::session::Component;
use crate::wire::dtmf;

/// So many silent packets open a NAT for early media.
const OPENING_PACKETS: usize = 3;

pub(super) struct Sound {
    pub call: Call,
    pub path: MediaPath,
    /// The path follows the peer's moves, so to the call all its packets come from here.
    origin: SocketAddr,
}

impl Sound {
    pub fn new(now: Time, media: Media, config: Config) -> Self {
        let role = role_for(&media);
        let mut sound = Self {
            origin: media.remote,
            call: Call::signalled(Config { role, ..config }, now),
            path: MediaPath::new(media),
        };
        sound.renegotiate(now);
        sound
    }

    pub fn update(&mut self, now: Time, media: Media) {
        self.path.update(media);
        self.renegotiate(now);
    }

    fn renegotiate(&mut self, now: Time) {
        let mut payloads = self.path.payloads.clone();
        payloads.prefers_mono = self.path.media.peer_prefers_mono;
        self.call.renegotiate(
            now,
            role_for(&self.path.media),
            payloads,
            self.path.media.flow.sends,
        );
    }

    /// Nothing comes in through a NAT before something has gone out.
    pub fn open_nat(&mut self, now: Time) {
        let Some((spec, frames)) =
            self.call.capture_block().filter(|_| self.path.media.is_behind_nat)
        else {
            return;
        };
        let mut silence = Frames::new(spec);
        silence.resize(frames);
        (0..OPENING_PACKETS).for_each(|_| self.call.handle_capture(now, &mut silence));
    }

    /// Returns whether the datagram was the peer's, and any key that it presses.
    pub fn receive(&mut self, now: Time, route: Route, datagram: &[u8]) -> (bool, Option<char>) {
        let Some(received) = self.path.receive(now, route.remote, datagram) else {
            return (false, None);
        };
        self.call.handle_datagram(now, Route { remote: self.origin, ..route }, received.datagram);
        (true, received.key)
    }

    /// Returns whether the peer takes telephone events.
    pub fn send_press(&mut self, now: Time, press: Press) -> bool {
        let Some((payload_type, rate)) = self.path.media.events else { return false };
        if let Some(event) =
            dtmf::write_event(press.key, frames_in(press.length, rate), press.has_ended())
        {
            self.call.send_event(now, payload_type, press.start, press.is_first, &event);
        }
        true
    }

    /// Returns the call's next datagram as it goes on the wire, or `None` within if it does not.
    pub fn poll_transmit(&mut self) -> Option<Option<(Route, &[u8])>> {
        let (_, datagram) = self.call.poll_transmit()?;
        Some(
            self.path
                .send(datagram)
                .map(|(component, remote, datagram)| (route_of(component, remote), datagram)),
        )
    }
}

fn route_of(component: Component, remote: SocketAddr) -> Route {
    Route { port: if component == Component::Rtp { Port::Media } else { Port::Control }, remote }
}

fn role_for(media: &Media) -> Role {
    Role::Second { to: Route::media(media.remote), format: media.format(), frames: media.frames() }
}
