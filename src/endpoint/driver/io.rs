//! What a driver needs of the world: a network, a microphone, a speaker, and somebody to tell.

use std::net::SocketAddr;
use std::time::Duration;

use super::volumes::Volumes;
use crate::base::error::Result;
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::{Controls, Event, Notice};
use crate::media::frames::{Frames, SampleSpec, Sound};
use crate::media::pace::{Demand, Supply};

pub(crate) struct Io<'a, N> {
    pub network: &'a mut N,
    pub input: &'a mut dyn Input,
    pub output: &'a mut dyn Output,
    pub observer: &'a mut dyn Observer,
}

pub(crate) trait Network {
    /// Passes each datagram that has come to `handle`, with its time of arrival. `handle` returns
    /// whether the datagram was of use.
    fn receive(&mut self, now: Time, handle: impl FnMut(Time, Route, &[u8]) -> bool);

    /// A connection that its other end has closed.
    fn next_closed(&mut self) -> Option<Route> {
        None
    }

    /// The datagram may wait for `flush`. One that cannot be sent counts as lost.
    fn send(&mut self, now: Time, route: Route, datagram: &[u8]);

    fn flush(&mut self, _now: Time) {}

    /// The address that datagrams along `route` come from.
    fn source_for(&self, _route: Route) -> Option<SocketAddr> {
        None
    }

    /// Receives from this multicast or broadcast address too, in place of any earlier one.
    fn listen_to(&mut self, _group: SocketAddr) {}

    fn poll_event(&mut self) -> Option<NetworkEvent> {
        None
    }

    /// When it needs a turn, if nothing wakes the loop sooner.
    fn deadline(&self, _now: Time) -> Option<Time> {
        None
    }
}

pub(crate) enum NetworkEvent {
    /// Our datagrams now come from this address.
    Moved(SocketAddr),
    Notice(Notice),
    Warning(String),
}

/// Starts recording at the first `poll`.
pub(crate) trait Input {
    /// Fills `block` if so much has been recorded. Its spec and its length may change at any call.
    fn poll(&mut self, now: Time, block: &mut Frames) -> Result<Option<Supply>>;

    /// When to poll again, if nothing wakes the loop sooner.
    fn deadline(&self) -> Option<Time>;

    /// Whether the last sample of a file has been handed out.
    fn has_ended(&self) -> bool {
        false
    }

    /// Stops recording until the next `poll`, which is for a new call.
    fn stop(&mut self) {}

    fn poll_notice(&mut self) -> Option<Notice> {
        None
    }

    /// How often a device has lost sound. `None` for what is no device.
    fn overruns(&self) -> Option<u64> {
        None
    }
}

pub(crate) trait Output {
    /// Gets ready for sound that will probably come in such blocks. It comes before the first `poll`.
    fn prepare(&mut self, _spec: SampleSpec, _frames: usize) {}

    fn poll(&mut self, now: Time) -> Result<Option<Demand>>;

    fn write(&mut self, now: Time, sound: &Sound<'_>) -> Result<()>;

    /// When to poll again, if nothing wakes the loop sooner. `buffered` is the length of the next
    /// block if that has come, and else zero.
    fn deadline(&self, now: Time, buffered: Duration) -> Option<Time>;

    /// Takes the place of `poll` after the last `write`. Once all has been played, returns the
    /// time from the start of the first block to the end of the last.
    fn finish(&mut self, now: Time) -> Result<Option<Duration>>;

    /// Stops playing until the next `prepare`, which is for a new call.
    fn stop(&mut self) {}

    fn poll_notice(&mut self) -> Option<Notice> {
        None
    }

    /// How often a device has gone without sound. `None` for what is no device.
    fn underruns(&self) -> Option<u64> {
        None
    }
}

/// Whoever is told what happens in a call.
pub(crate) trait Observer {
    fn notice(&mut self, event: &Event);

    /// Gets each event of the endpoint, even if it comes too fast for `notice`.
    fn witness(&mut self, _event: &Event) {}
    fn warn(&mut self, warning: String);

    fn shows_each_packet(&self) -> bool {
        false
    }

    /// Lets the user act on the call, at each turn of the loop. Returns when it needs its next turn.
    fn update(
        &mut self,
        _now: Time,
        _endpoint: &mut dyn Controls,
        _switches: &mut Switches,
    ) -> Option<Time> {
        None
    }
}

/// What the user sets, for this call and for any after it.
#[derive(Default)]
pub(crate) struct Switches {
    pub microphone_muted: bool,
    pub speaker_muted: bool,
    pub volumes: Volumes,
    pub has_quit: bool,
    /// Of the last block recorded, in decibels below full scale, while somebody watches.
    pub level: Option<u8>,
}

/// Stands in for an input, an output or an observer that is not there.
pub(crate) struct Absent;

impl Input for Absent {
    fn poll(&mut self, _: Time, _: &mut Frames) -> Result<Option<Supply>> {
        Ok(None)
    }

    fn deadline(&self) -> Option<Time> {
        None
    }
}

impl Output for Absent {
    fn poll(&mut self, _: Time) -> Result<Option<Demand>> {
        Ok(None)
    }

    fn write(&mut self, _: Time, _: &Sound<'_>) -> Result<()> {
        Ok(())
    }

    fn deadline(&self, _: Time, _: Duration) -> Option<Time> {
        None
    }

    fn finish(&mut self, _: Time) -> Result<Option<Duration>> {
        Ok(Some(Duration::ZERO))
    }
}

impl Observer for Absent {
    fn notice(&mut self, _: &Event) {}

    fn warn(&mut self, _: String) {}
}
