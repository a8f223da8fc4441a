//! A phone as the client of a room.

use std::time::Duration;

use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::room::{Applicant, FromRoom, JoinRequest, OutsiderIds, RoomClient};
use crate::endpoint::sip::negotiation::is_same;
use crate::endpoint::sip::settings::CODECS;
use crate::endpoint::{Ending, Outbox};
use crate::media::codec::{Decoder, Models, noise_level};
use crate::media::frames::Frames;
use crate::session::{Identity, Splice};
use crate::wire::payload::{Content, Format, Mapping};
use crate::wire::rtcp::{self, ReportBlock};
use crate::wire::rtp::{Header, Packet, Ssrc};

/// Who asks to enter which room.
#[derive(Clone)]
pub(super) struct Caller {
    pub route: Route,
    /// `None` is the server's first.
    pub room: Option<String>,
    pub name: String,
    pub ids: OutsiderIds,
    pub pin: Option<String>,
}

/// What the room has to say.
pub(super) enum Reply<'a> {
    /// To a knock. Has the room's name.
    Admissible(Option<String>),
    /// Has the refusal's keyword, and its text.
    Refused(String, String),
    /// A block of the mix.
    Sound(&'a [u8]),
}

pub(super) struct Member {
    client: RoomClient,
    /// The phone's codec, under the number that rooms know it by.
    pub format: Format,
    splice: Splice<Ssrc>,
    /// For the audio level, which phones do not send and by which a room chooses whom to mix.
    decoder: Option<Decoder>,
    mix: Option<Ssrc>,
}

impl Member {
    /// `token` must be unpredictable.
    pub fn joining(now: Time, caller: &Caller, format: Format, token: u128) -> Self {
        let is_codec = |codec: &Format| is_same(Mapping::Audio(*codec), Mapping::Audio(format));
        let format = CODECS.into_iter().find(is_codec).unwrap_or(format);
        let request = JoinRequest {
            applicant: Applicant {
                name: caller.name.clone(),
                room: caller.room.clone(),
                token,
                ..Applicant::default()
            },
            history: false,
            format,
            multicast: false,
            topics: &[],
            identity: Identity { ssrc: Ssrc(0), items: Vec::new(), wall_clock: Duration::ZERO },
        };
        let mut client = RoomClient::new(now, caller.route, request);
        client.speak_for(caller.ids.clone(), caller.pin.clone());
        Self { client, format, splice: Splice::default(), decoder: None, mix: None }
    }

    /// Only asks whether the caller would be let in.
    pub fn knocking(now: Time, caller: &Caller, token: u128) -> Self {
        let mut member = Self::joining(now, caller, Format::PCMU, token);
        member.client.knock();
        member
    }

    pub fn handle_room<'a>(&mut self, now: Time, datagram: &'a [u8]) -> Option<Reply<'a>> {
        match self.client.handle_datagram(now, self.client.server, datagram)? {
            FromRoom::Admissible(admissible) => Some(Reply::Admissible(admissible.room)),
            FromRoom::Refusal(cause) => {
                Some(Reply::Refused(cause, self.trouble().unwrap_or_default()))
            }
            FromRoom::Audio => {
                let packet = Packet::parse(datagram).ok()?;
                self.mix = Some(packet.header.ssrc);
                (packet.header.payload_type == self.format.payload_type)
                    .then_some(Reply::Sound(packet.payload))
            }
            FromRoom::Admission(_)
            | FromRoom::Missing { .. }
            | FromRoom::Outcome(_)
            | FromRoom::Other => None,
        }
    }

    /// Why the room has ended the membership, or has not answered.
    pub fn trouble(&self) -> Option<String> {
        let (Ending::Refused { why, .. } | Ending::Failed(why)) = self.client.ending()? else {
            return None;
        };
        Some(why.clone())
    }

    /// Passes a packet on as part of one stream. One without sound still takes its number. `sound`
    /// is room for decoding it, if its level is to be measured.
    pub fn forward(
        &mut self,
        now: Time,
        packet: &Packet<'_>,
        content: Content,
        sound: Option<&mut Frames>,
        to_room: &mut Outbox,
    ) {
        let Some(ssrc) = self.client.ssrc() else { return };
        let header =
            self.splice.renumber(now, packet.header.ssrc, packet.header, self.format.clock_rate());
        let (payload_type, payload) = match content {
            Content::Audio(..) => (self.format.payload_type, packet.payload),
            Content::Noise => (Mapping::STATIC_NOISE.payload_type(), packet.payload),
            _ => (self.format.payload_type, &[][..]),
        };
        let level = sound.filter(|_| matches!(content, Content::Audio(..))).map(|sound| {
            sound.clear();
            self.decoder
                .get_or_insert_with(|| Decoder::new(self.format, true, Models::None))
                .decode(payload, sound);
            noise_level(sound.power())
        });
        let header = Header { ssrc, payload_type, ..header };
        to_room.send(self.client.server, |out| {
            match level {
                Some(level) => header.write_with_level(level, out),
                None => header.write(out),
            }
            out.extend(payload);
        });
    }

    /// Tells the room how its mix arrives. The phone's numbers and times are not the room's.
    pub fn forward_report(&self, block: ReportBlock, to_room: &mut Outbox) {
        let Some((own, mix)) = self.client.ssrc().zip(self.mix) else { return };
        let block = ReportBlock { ssrc: mix, last_report: 0, delay_since_last_report: 0, ..block };
        to_room.send(self.client.server, |out| rtcp::write_report(out, own, None, &[block]));
    }

    pub fn handle_timeout(&mut self, now: Time, to_room: &mut Outbox) {
        self.client.handle_timeout(now);
        self.flush(to_room);
    }

    pub fn leave(&mut self, to_room: &mut Outbox) {
        self.client.leave();
        self.flush(to_room);
    }

    pub fn flush(&mut self, to_room: &mut Outbox) {
        while let Some((route, datagram)) = self.client.poll_transmit() {
            to_room.send(route, |out| out.extend(datagram));
        }
        // A phone has no screen.
        while self.client.poll_event().is_some() {}
    }
}
