//! A captured stream, run through the real receiver in virtual time.

use std::cell::RefCell;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use super::resequence::{MAX_PAUSE, Resequencer};
use super::restored;
use super::stream::{RtpStream, StreamId};
use crate::base::error::Result;
use crate::base::route::Route;
use crate::base::time::{Time, duration_of};
use crate::base::trace::Mark;
use crate::endpoint::call::Call;
use crate::endpoint::driver::{Hooks, VirtualHost};
use crate::endpoint::{Config, Controls, Event, Statistics};
use crate::io::capture::{Capture, Record};
use crate::media::frames::Sound;
use crate::media::playout::Delay;
use crate::wire::rtp::{Header, Packet, Timestamp};

/// If capture time advances this much more than the RTP timestamps, the capturing host's clock is
/// taken to have jumped.
const CLOCK_JUMP: Duration = Duration::from_secs(10);
/// Longer gaps between packets are shortened to this.
const MAX_SILENCE: Duration = Duration::from_secs(600);

pub(crate) trait Listener {
    fn mark(&mut self, _mark: Mark) {}

    fn hear(&mut self, _sound: &Sound<'_>) -> Result<()> {
        Ok(())
    }

    /// `began` is the capture's time at [`Time::ZERO`].
    fn measure(&mut self, _statistics: &Statistics, _began: Duration) {}
}

/// When each packet reaches the receiver.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Timing {
    AsCaptured,
    /// In sequence order, with no packet late.
    Ideal,
}

/// Plays `stream` to `listener`. `config` must be that of `conf first`. The end of the stream is
/// treated as a BYE.
pub(crate) fn replay(
    capture: &Capture,
    stream: &RtpStream,
    mut config: Config,
    timing: Timing,
    listener: &mut dyn Listener,
) -> Result<()> {
    config.payloads = stream.payloads.clone();
    if timing == Timing::Ideal {
        // This jitter buffer is longer than any gap, so it never underruns and no gap is concealed
        // as loss.
        config.playout.delay = Delay::Fixed(MAX_PAUSE + CLOCK_JUMP);
    }
    let call = Call::new(config, Time::ZERO);
    let mut player = Player {
        call,
        host: VirtualHost::default(),
        has_ended: false,
        now: Time::ZERO,
        began: stream.start,
        listener,
    };
    match timing {
        Timing::AsCaptured => feed_as_captured(capture, stream, &mut player)?,
        Timing::Ideal => feed_in_order(capture, stream, &mut player)?,
    }
    player.call.handle_departure(player.now);
    player.turn(None)?;
    player.run_until(Time::ZERO + Duration::MAX)?;
    player.call.hang_up(player.now);
    player.turn(None)
}

fn read_packets(
    capture: &Capture,
    stream: &RtpStream,
    mut visit: impl FnMut(&Record<'_>, Header, &[u8]) -> Result<()>,
) -> Result<()> {
    let mut spare = Vec::new();
    let reading = capture.try_read(|record| {
        let datagram = restored(record, &stream.payloads, &mut spare);
        match Packet::parse(datagram) {
            Ok(Packet { header, .. }) if StreamId::of(record, &header) == stream.id => {
                visit(record, header, datagram)
            }
            _ => Ok(()),
        }
    });
    reading.map(drop)
}

fn feed_as_captured(capture: &Capture, stream: &RtpStream, player: &mut Player<'_>) -> Result<()> {
    let mut clock = CaptureClock::new(stream.codec().map_or(8000, |codec| codec.clock_rate()));
    // Look one packet ahead, so that a single capture time that is too late can be corrected.
    let mut waiting = None;
    let mut waiting_bytes = Vec::new();
    read_packets(capture, stream, |record, header, datagram| {
        if let Some((time, timestamp)) = waiting.replace((record.time, header.timestamp)) {
            player.receive(clock.arrival(time.min(record.time), timestamp), &waiting_bytes)?;
        }
        datagram.clone_into(&mut waiting_bytes);
        Ok(())
    })?;
    let Some((time, timestamp)) = waiting else { return Ok(()) };
    let arrival = clock.arrival(time, timestamp);
    player.receive(
        if arrival - player.now > CLOCK_JUMP { player.now } else { arrival },
        &waiting_bytes,
    )
}

fn feed_in_order(capture: &Capture, stream: &RtpStream, player: &mut Player<'_>) -> Result<()> {
    let mut queue = Resequencer::default();
    let mut feed = |queue: &mut Resequencer, has_ended| {
        while let Some((arrival, datagram)) = queue.pop(has_ended, &stream.payloads) {
            player.receive(arrival, &datagram)?;
        }
        Ok(())
    };
    read_packets(capture, stream, |record, header, datagram| {
        queue.push(record.time, header, datagram);
        feed(&mut queue, false)
    })?;
    feed(&mut queue, true)
}

/// Turns capture times into monotonic arrival times, smoothing over jumps of the capturing host's
/// clock.
struct CaptureClock {
    clock_rate: u32,
    now: Time,
    previous: Option<(Duration, Timestamp)>,
}

impl CaptureClock {
    fn new(clock_rate: u32) -> Self {
        Self { clock_rate, now: Time::ZERO, previous: None }
    }

    fn arrival(&mut self, time: Duration, timestamp: Timestamp) -> Time {
        let (captured, stamped) = self.previous.unwrap_or((time, timestamp));
        let claimed = duration_of(timestamp.since(stamped).max(0) as u64, self.clock_rate);
        let waited = time.saturating_sub(captured);
        let jumped = waited > claimed + CLOCK_JUMP || captured.saturating_sub(time) > CLOCK_JUMP;
        self.now += if jumped { claimed.min(CLOCK_JUMP) } else { waited.min(MAX_SILENCE) };
        self.previous = Some((if jumped { time } else { captured.max(time) }, timestamp));
        self.now
    }
}

struct Player<'a> {
    call: Call,
    host: VirtualHost,
    has_ended: bool,
    now: Time,
    began: Duration,
    listener: &'a mut dyn Listener,
}

impl Player<'_> {
    fn receive(&mut self, arrival: Time, datagram: &[u8]) -> Result<()> {
        self.run_until(arrival)?;
        self.now = arrival;
        self.turn(Some(datagram))
    }

    fn run_until(&mut self, time: Time) -> Result<()> {
        while let Some(due) = self.host.due.filter(|&due| due < time && !self.has_ended) {
            self.now = due;
            self.turn(None)?;
        }
        Ok(())
    }

    fn turn(&mut self, datagram: Option<&[u8]>) -> Result<()> {
        let anywhere = Route::media(SocketAddr::from((Ipv4Addr::LOCALHOST, 5004)));
        let listener = RefCell::new(&mut *self.listener);
        let hooks = Hooks {
            arrivals: &mut datagram.map(|datagram| (self.now, anywhere, datagram)).into_iter(),
            // A replay has no peer.
            send: &mut |_, _| {},
            record: None,
            play: Some(&mut |sound| listener.borrow_mut().hear(sound)),
            notice: &mut |event| match event {
                &Event::Mark(mark) if mark != Mark::ReportSent => listener.borrow_mut().mark(mark),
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
