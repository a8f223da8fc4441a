//! A captured source, run through the real receiver in virtual time.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use super::packets::{self, Arrival};
use super::stream::RtpStream;
use crate::base::error::Result;
use crate::base::route::Route;
use crate::base::time::{Time, duration_of, frames_in};
use crate::base::trace::Mark;
use crate::endpoint::call::Call;
use crate::endpoint::driver::{Hooks, VirtualHost};
use crate::endpoint::{Config, Controls, Event, Statistics};
use crate::io::capture::Capture;
use crate::media::frames::Sound;
use crate::media::playout::Delay;
use crate::wire::payload::{Content, PayloadMap};
use crate::wire::rtp::{Packet, Sequence, Ssrc, Timestamp};

/// If capture time advances this much more than the RTP timestamps, the capturing host's clock is
/// taken to have jumped.
const CLOCK_JUMP: Duration = Duration::from_secs(10);
/// A copy of a block comes within this many blocks.
const MAX_REMEMBERED: usize = 4096;

pub(crate) trait Listener {
    fn mark(&mut self, _mark: Mark) {}

    fn hear(&mut self, _sound: &Sound<'_>) -> Result<()> {
        Ok(())
    }

    /// `began` is the capture's time at [`Time::ZERO`].
    fn measure(&mut self, _statistics: &Statistics, _began: Duration) {}
}

/// Plays streams that follow each other to `listener`, as one source. Returns how many of their
/// blocks the receiver has left out.
pub(crate) fn replay(
    capture: &Capture,
    streams: &[&RtpStream],
    config: Config,
    max_pause: Duration,
    listener: &mut dyn Listener,
) -> Result<u64> {
    let mut replay = Replay::new(streams, config, max_pause);
    packets::read(capture, streams, |arrival| replay.add(arrival, listener))?;
    replay.finish(listener)
}

pub(super) struct Replay {
    player: Player,
    payloads: PayloadMap,
    ssrc: Option<Ssrc>,
    clock: CaptureClock,
    blocks: DistinctBlocks,
    datagram: Vec<u8>,
}

impl Replay {
    /// `config` must be that of `conf first`. A pause is cut to `max_pause` more than its buffer holds.
    pub fn new(streams: &[&RtpStream], mut config: Config, max_pause: Duration) -> Self {
        let mappings = streams.iter().flat_map(|stream| {
            stream.types.iter().filter_map(|it| stream.payloads.get(it.payload_type))
        });
        let mut payloads = streams.first().map(|first| first.payloads.clone()).unwrap_or_default();
        if streams.len() > 1 {
            payloads = payloads.with_fallback(&Vec::from_iter(mappings));
        }
        config.payloads = payloads.clone();
        let buffer =
            if let Delay::Fixed(delay) = config.playout.delay { delay } else { Duration::ZERO };
        let player = Player {
            call: Call::new(config, Time::ZERO),
            host: VirtualHost::default(),
            has_ended: false,
            now: Time::ZERO,
            began: streams.iter().map(|stream| stream.start).min().unwrap_or_default(),
            stored: 0,
        };
        Self {
            player,
            payloads,
            ssrc: None,
            clock: CaptureClock::new(max_pause.saturating_add(buffer)),
            blocks: DistinctBlocks::default(),
            datagram: Vec::new(),
        }
    }

    pub fn add(&mut self, arrival: &Arrival<'_>, listener: &mut dyn Listener) -> Result<()> {
        let header = arrival.packet.header;
        let primary = self.payloads.blocks(&arrival.packet).primary.header.payload_type;
        let clock_rate = self.payloads.get(primary).map_or(8000, |mapping| mapping.clock_rate());
        let now = self.clock.advance(arrival.time, header.timestamp, clock_rate);
        self.blocks.add(&arrival.packet, &self.payloads);
        // A receiver would wait for the old SSRC to fall silent, but this is known to be one source.
        let ssrc = *self.ssrc.get_or_insert(header.ssrc);
        arrival.datagram.clone_into(&mut self.datagram);
        self.datagram[4..8]
            .copy_from_slice(&header.timestamp.before(self.clock.skipped_ticks).0.to_be_bytes());
        self.datagram[8..12].copy_from_slice(&ssrc.0.to_be_bytes());

        self.player.run_until(now, listener)?;
        self.player.now = now;
        self.player.began = arrival.time.saturating_sub(now - Time::ZERO);
        self.player.turn(Some(&self.datagram), listener)
    }

    /// The end of the streams is treated as a BYE. Returns how many blocks were left out.
    pub fn finish(self, listener: &mut dyn Listener) -> Result<u64> {
        let mut player = self.player;
        player.call.handle_departure(player.now);
        player.turn(None, listener)?;
        player.run_until(Time::ZERO + Duration::MAX, listener)?;
        player.call.hang_up(player.now);
        player.turn(None, listener)?;
        Ok(self.blocks.count.saturating_sub(player.stored))
    }
}

/// Counts each block of audio once, although it may come twice, or in a later packet's redundancy.
#[derive(Default)]
struct DistinctBlocks {
    count: u64,
    first: Option<Timestamp>,
    /// The sequence number is `None` for a block that has come only as a copy.
    known: HashMap<Timestamp, Option<Sequence>>,
    order: VecDeque<Timestamp>,
}

impl DistinctBlocks {
    fn add(&mut self, packet: &Packet<'_>, payloads: &PayloadMap) {
        let blocks = payloads.blocks(packet);
        let is_audio =
            |block: &Packet<'_>| matches!(payloads.content(block, None), Content::Audio(..));
        if is_audio(&blocks.primary) {
            self.note(packet.header.timestamp, Some(packet.header.sequence));
        }
        let first = *self.first.get_or_insert(packet.header.timestamp);
        for copy in blocks.redundant().filter(is_audio) {
            let is_before_capture =
                self.order.len() < MAX_REMEMBERED && copy.header.timestamp.since(first) < 0;
            if !is_before_capture {
                self.note(copy.header.timestamp, None);
            }
        }
    }

    fn note(&mut self, timestamp: Timestamp, sequence: Option<Sequence>) {
        match self.known.get_mut(&timestamp) {
            // Some senders give several blocks one timestamp.
            Some(known) => {
                self.count +=
                    u64::from(known.zip(sequence).is_some_and(|(old, new)| new.since(old) > 0));
                *known = sequence.or(*known);
            }
            None => {
                self.count += 1;
                self.known.insert(timestamp, sequence);
                self.order.push_back(timestamp);
            }
        }
        if self.order.len() > MAX_REMEMBERED {
            self.order.pop_front().and_then(|oldest| self.known.remove(&oldest));
        }
    }
}

/// Turns capture times into monotonic arrival times. It smooths over jumps of the capturing host's
/// clock, and shortens long pauses.
struct CaptureClock {
    max_pause: Duration,
    now: Time,
    previous: Option<(Duration, Timestamp)>,
    /// What has been cut out of the pauses, and must be taken off the timestamps too.
    skipped_ticks: u64,
}

impl CaptureClock {
    fn new(max_pause: Duration) -> Self {
        Self { max_pause, now: Time::ZERO, previous: None, skipped_ticks: 0 }
    }

    fn advance(&mut self, time: Duration, timestamp: Timestamp, clock_rate: u32) -> Time {
        let (captured, stamped) = self.previous.unwrap_or((time, timestamp));
        let claimed = duration_of(timestamp.since(stamped).max(0) as u64, clock_rate);
        let waited = time.saturating_sub(captured);
        let jumped = waited > claimed + CLOCK_JUMP || captured.saturating_sub(time) > CLOCK_JUMP;
        let step = if jumped { claimed.min(CLOCK_JUMP) } else { waited };
        if step > self.max_pause {
            let skipped = frames_in(claimed.saturating_sub(self.max_pause), clock_rate);
            self.skipped_ticks = self.skipped_ticks.wrapping_add(skipped);
        }
        self.now += step.min(self.max_pause);
        self.previous = Some((if jumped { time } else { captured.max(time) }, timestamp));
        self.now
    }
}

struct Player {
    call: Call,
    host: VirtualHost,
    has_ended: bool,
    now: Time,
    began: Duration,
    /// How many blocks have entered the jitter buffer.
    stored: u64,
}

impl Player {
    fn run_until(&mut self, time: Time, listener: &mut dyn Listener) -> Result<()> {
        while let Some(due) = self.host.due.filter(|&due| due < time && !self.has_ended) {
            self.now = due;
            self.turn(None, listener)?;
        }
        Ok(())
    }

    fn turn(&mut self, datagram: Option<&[u8]>, listener: &mut dyn Listener) -> Result<()> {
        let anywhere = Route::media(SocketAddr::from((Ipv4Addr::LOCALHOST, 5004)));
        let listener = RefCell::new(listener);
        let hooks = Hooks {
            arrivals: &mut datagram.map(|datagram| (self.now, anywhere, datagram)).into_iter(),
            // A replay has no peer.
            send: &mut |_, _| {},
            record: None,
            play: Some(&mut |sound| listener.borrow_mut().hear(sound)),
            notice: &mut |event| match event {
                &Event::Mark(mark) if mark != Mark::ReportSent => {
                    self.stored += u64::from(mark == Mark::Stored);
                    listener.borrow_mut().mark(mark);
                }
                Event::Statistics(statistics) => {
                    listener.borrow_mut().measure(statistics, self.began)
                }
                _ => {}
            },
        };
        self.has_ended = self.host.turn(self.now, &mut self.call, hooks)?;
        Ok(())
    }
}
