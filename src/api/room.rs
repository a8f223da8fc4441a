//! A program's place in the room of a `conf serve`.

use std::io;
use std::net::SocketAddr;
use std::time::Instant;

use super::{ChannelId, Session};
use crate::base::time::Time;
use crate::endpoint::call::{Event, Route};
use crate::endpoint::channel::Settings;
use crate::endpoint::private::random_bytes;
use crate::endpoint::room::{Arrival, JoinRequest, RoomClient, Topic, nowhere};
use crate::io::net::Transport;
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

pub(super) struct Seat {
    pub room: Room,
    client: RoomClient,
}

impl Seat {
    pub fn new(session: &mut Session, server: SocketAddr, name: &str) -> io::Result<Self> {
        let (now, format) = (Instant::now(), Format::L16.at_rate(AUDIO_RATE));
        let token = u128::from_le_bytes(random_bytes()?);
        let audio = Settings {
            multiplex: true,
            payload_type: format.payload_type.0,
            bitrate: 2 * 16 * AUDIO_RATE,
            ..Settings::to(nowhere(), AUDIO_RATE)
        };
        let room = Room {
            audio: session.add_channel(now, audio)?,
            chat: session.add_channel(now, Topic::Chat.settings())?,
            pointer: session.add_channel(now, Topic::Pointer.settings())?,
            picture: session.add_channel(now, Topic::Picture.settings())?,
        };
        let request = JoinRequest {
            name: name.into(),
            token,
            format,
            multicast: false,
            watch: false,
            topics: &Topic::ALL,
        };
        Ok(Self { room, client: RoomClient::new(session.time(now), Route::media(server), request) })
    }

    pub fn is_waiting(&self) -> bool {
        self.client.ssrc().is_none()
    }

    pub fn names(&self) -> Vec<String> {
        self.client.everybody().map(|person| person.name).collect()
    }

    pub fn route(&self) -> Route {
        self.client.server
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.client.poll_timeout()
    }

    pub fn handle_datagram(
        &mut self,
        session: &mut Session,
        now: Time,
        route: Route,
        datagram: &[u8],
    ) {
        let channels = self.room.channels();
        let channel = match self.client.handle_datagram(now, route, datagram) {
            Some(Arrival::Audio) => self.room.audio,
            Some(Arrival::Topic(topic)) => channels[topic as usize],
            Some(Arrival::Admission(ssrc)) => {
                let ssrcs = [ssrc].into_iter().chain(Topic::ALL.map(|topic| topic.upward(ssrc)));
                for (id, ssrc) in channels.into_iter().zip(ssrcs) {
                    session
                        .channel_mut(id)
                        .into_iter()
                        .for_each(|channel| channel.restart(now, ssrc));
                }
                return;
            }
            Some(Arrival::Other) | None => return,
        };
        session.handle_datagram(session.instant(now), channel, nowhere(), datagram);
    }

    /// Keeps up the hellos. Fails with the room's refusal.
    pub fn attend(&mut self, now: Time, transport: &mut Transport) -> Result<(), String> {
        self.client.handle_timeout(now);
        while let Some((route, hello)) = self.client.outbox.next_datagram() {
            let _counts_as_lost = transport.send(now, route, hello);
        }
        self.client.outbox.events.drain(..).try_for_each(|event| match event {
            Event::Failed(why) => Err(why),
            _ => Ok(()),
        })
    }
}
