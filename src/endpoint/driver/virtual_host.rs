//! A host in virtual time, for replaying a capture and for tests. Its microphone and speaker keep
//! time as files do, and the caller decides what they hear and where its datagrams go.

use std::net::SocketAddr;
use std::time::Duration;

use super::{Absent, Driver, Input, Io, Network, Observer, Output};
use crate::base::error::Result;
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::{Endpoint, Event};
use crate::media::frames::{Frames, Sound};
use crate::media::pace::{Demand, PlayoutClock, RecordingClock, Supply};

/// Fills a block, given its number.
type Record<'a> = &'a mut dyn FnMut(u64, &mut Frames);
type Play<'a> = &'a mut dyn FnMut(&Sound<'_>) -> Result<()>;

/// What surrounds a [`VirtualHost`] for one turn.
pub(crate) struct Hooks<'a> {
    /// The datagrams that have come, each with its time of arrival.
    pub arrivals: &'a mut dyn Iterator<Item = (Time, Route, &'a [u8])>,
    pub send: &'a mut dyn FnMut(Route, &[u8]),
    /// `None` for a host with no microphone, and with no speaker.
    pub record: Option<Record<'a>>,
    pub play: Option<Play<'a>>,
    pub notice: &'a mut dyn FnMut(&Event),
}

#[derive(Default)]
pub(crate) struct VirtualHost {
    pub driver: Driver,
    /// How much faster its sound card runs than true time.
    pub drift: f64,
    pub microphone: Option<RecordingClock>,
    pub speaker: PlayoutClock,
    /// When it needs its next turn.
    pub due: Option<Time>,
    /// The multicast group that the endpoint has asked for.
    pub group: Option<SocketAddr>,
    recorded_blocks: u64,
}

impl VirtualHost {
    /// Returns whether the call has ended and been played out.
    pub fn turn(
        &mut self,
        now: Time,
        endpoint: &mut dyn Endpoint,
        hooks: Hooks<'_>,
    ) -> Result<bool> {
        let Hooks { arrivals, send, record, play, notice } = hooks;
        let speed = 1.0 + self.drift;
        let mut microphone = record.map(|record| Microphone {
            clock: &mut self.microphone,
            blocks: &mut self.recorded_blocks,
            block: Duration::ZERO,
            speed,
            record,
        });
        let mut speaker = play.map(|play| Speaker { clock: &mut self.speaker, speed, play });
        let [mut no_input, mut no_output] = [Absent, Absent];
        let mut io = Io {
            network: &mut Datagrams { arrivals, send, group: &mut self.group },
            input: microphone.as_mut().map_or(&mut no_input as &mut dyn Input, |input| input),
            output: speaker.as_mut().map_or(&mut no_output as &mut dyn Output, |output| output),
            observer: &mut Listener(notice),
        };
        let outcome = self.driver.turn(now, endpoint, &mut io);
        self.due = self.driver.deadline(now, endpoint, &io).filter(|_| outcome.is_ok());
        if outcome.is_err() {
            self.driver.close(now, endpoint, &mut io)?;
        }
        outcome
    }
}

struct Datagrams<'a, 'b> {
    arrivals: &'a mut dyn Iterator<Item = (Time, Route, &'a [u8])>,
    send: &'a mut dyn FnMut(Route, &[u8]),
    group: &'b mut Option<SocketAddr>,
}

impl Network for Datagrams<'_, '_> {
    fn receive(&mut self, _now: Time, mut handle: impl FnMut(Time, Route, &[u8]) -> bool) {
        for (arrival, route, datagram) in &mut *self.arrivals {
            handle(arrival, route, datagram);
        }
    }

    fn send(&mut self, _now: Time, route: Route, datagram: &[u8]) {
        (self.send)(route, datagram);
    }

    fn listen_to(&mut self, group: SocketAddr) {
        *self.group = Some(group);
    }
}

struct Microphone<'a, 'b> {
    clock: &'b mut Option<RecordingClock>,
    blocks: &'b mut u64,
    block: Duration,
    speed: f64,
    record: Record<'a>,
}

impl Input for Microphone<'_, '_> {
    fn poll(&mut self, now: Time, block: &mut Frames) -> Result<Option<Supply>> {
        self.block = block.duration().div_f64(self.speed);
        let supply = self.clock.get_or_insert(RecordingClock::new(now)).poll(now, self.block);
        match supply {
            Some(Supply::Block) => {
                (self.record)(*self.blocks, block);
                *self.blocks += 1;
            }
            Some(Supply::Gap(blocks)) => *self.blocks += blocks,
            None => {}
        }
        Ok(supply)
    }

    fn deadline(&self) -> Option<Time> {
        self.clock.as_ref().map(|clock| clock.deadline(self.block))
    }
}

struct Speaker<'a, 'b> {
    clock: &'b mut PlayoutClock,
    speed: f64,
    play: Play<'a>,
}

impl Output for Speaker<'_, '_> {
    fn poll(&mut self, now: Time) -> Result<Option<Demand>> {
        Ok(self.clock.poll(now))
    }

    fn write(&mut self, now: Time, sound: &Sound<'_>) -> Result<()> {
        self.clock.advance(now, sound.duration().div_f64(self.speed));
        (self.play)(sound)
    }

    fn deadline(&self, now: Time, _buffered: Duration) -> Option<Time> {
        self.clock.deadline(now, Duration::ZERO)
    }

    fn finish(&mut self, now: Time) -> Result<Option<Duration>> {
        Ok(self.clock.finish(now))
    }
}

struct Listener<'a>(&'a mut dyn FnMut(&Event));

impl Observer for Listener<'_> {
    fn notice(&mut self, event: &Event) {
        (self.0)(event);
    }

    /// Only sockets and a throttle give warnings, and a virtual host has neither.
    fn warn(&mut self, _warning: String) {}
}
