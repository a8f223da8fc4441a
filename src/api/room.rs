//! A program's place in the room of a `conf serve`.

use std::io;
use std::net::SocketAddr;
use std::time::Instant;

use super::session::{ChannelId, Session};
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::channel::Settings;
use crate::endpoint::random_bytes;
use crate::endpoint::room::{Applicant, FromRoom, JoinRequest, RoomClient, Topic, nowhere};
use crate::wire::payload::Format;

const AUDIO_RATE: u32 = 16_000;

/// The channels of a room, from [`Runner::join`](crate::Runner::join). On each, the one other
/// participant is the server. `docs/room-protocol.md` has the payloads in full.
///
/// ```no_run
/// use std::time::{Duration, Instant};
///
/// let mut runner = conf::Runner::new("scribe@192.0.2.1", "scribe")?;
/// let room = runner.join("192.0.2.7:5004".parse().unwrap())?;
/// let end = Instant::now() + Duration::from_secs(3600);
/// while let Some((channel, event)) = runner.next_event(end)? {
///     if let (true, conf::Event::Payload(line)) = (channel == room.chat, event) {
///         println!("{}", String::from_utf8_lossy(&line.data));
///     }
/// }
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Room {
    /// Your voice out, and the mix of the others in: mono at 16 kHz, in 16-bit big-endian samples.
    pub audio: ChannelId,
    /// Send up to 500 bytes of UTF-8. Everybody gets `{"ssrc":8,"name":"ana","text":"hello"}`.
    pub chat: ChannelId,
    /// Send `[0.5,0.25]`, as shares of the picture's width and height, or `null`. The others get
    /// `{"ssrc":8,"name":"ana","at":[0.5,0.25]}`.
    pub pointer: ChannelId,
    /// A PNG, JPEG, GIF or WebP file, both ways in pieces of up to 1000 bytes. A byte goes before
    /// each, which is 1 for the first and else 0. The last has the marker.
    pub picture: ChannelId,
}

impl Room {
    pub(super) fn channels(self) -> [ChannelId; 4] {
        [self.audio, self.chat, self.pointer, self.picture]
    }
}

impl Session {
    pub(super) fn join(
        &mut self,
        now: Instant,
        server: SocketAddr,
        room: Option<&str>,
        name: &str,
    ) -> io::Result<Room> {
        let format = Format::L16.at_rate(AUDIO_RATE);
        let request = JoinRequest {
            applicant: Applicant {
                name: name.into(),
                room: room.map(String::from),
                token: u128::from_le_bytes(random_bytes()?),
                ..Applicant::default()
            },
            history: false,
            format,
            multicast: false,
            topics: &Topic::ALL,
            identity: self.identity.clone(),
        };
        let settings = Settings {
            multiplex: true,
            payload_type: format.payload_type.0,
            bitrate: 2 * 16 * AUDIO_RATE,
            ..Settings::to(nowhere(), AUDIO_RATE)
        };
        let audio = self.add_channel(now, settings)?;
        self.add_room(RoomClient::new(self.time(now), Route::media(server), request));
        let [chat, pointer, picture] = Topic::ALL.map(|topic| audio.of_topic(topic));
        Ok(Room { audio, chat, pointer, picture })
    }

    pub(super) fn handle_room_datagram(
        &mut self,
        now: Time,
        audio: ChannelId,
        route: Route,
        datagram: &[u8],
    ) {
        match self
            .rooms
            .get_mut(&audio)
            .and_then(|client| client.handle_datagram(now, route, datagram))
        {
            Some(FromRoom::Audio) => {
                self.handle_datagram(self.instant(now), audio, nowhere(), datagram)
            }
            Some(FromRoom::Admission(ssrc)) => {
                self.channel_mut(audio).into_iter().for_each(|channel| channel.restart(now, ssrc))
            }
            Some(_) | None => {}
        }
    }
}
