//! The real network: sockets, with the network emulator, the capture file and the gateways.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use mio::Registry;

use super::gateway::Gateway;
use super::poller::Ready;
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::driver::{Network, NetworkEvent};
use crate::io::capture::Dump;
use crate::io::impair::{Emulator, Impairment};
use crate::io::net::{MAX_DATAGRAM, Transport};
use crate::wire::rtp::{is_media, is_rtcp};

/// Failed sends that are no further apart than this draw one warning.
const SAME_FAILURE: Duration = Duration::from_secs(10);
/// How many datagrams one system call reads in a crowd.
const READ_BATCH: usize = 32;

pub(crate) struct Sockets {
    pub transport: Transport,
    pub gateways: Vec<Box<dyn Gateway>>,
    pub dump: Option<Dump>,
    emulator: Option<Emulator<(Route, Vec<u8>)>>,
    last_failure: Option<Time>,
    buffer: Vec<u8>,
}

impl Sockets {
    pub fn new(transport: Transport, impairment: Option<Impairment>) -> Self {
        Self {
            transport,
            gateways: Vec::new(),
            dump: None,
            emulator: impairment.map(Emulator::new),
            last_failure: None,
            buffer: vec![0; MAX_DATAGRAM],
        }
    }

    /// See [`Transport::watch`].
    pub fn watch(&mut self, registry: &Registry, unwatched: usize) -> io::Result<()> {
        self.transport.watch(registry, unwatched)?;
        self.gateways.iter_mut().try_for_each(|gateway| gateway.watch())
    }

    /// All transports use the same few tokens. A needless look at a socket costs little.
    pub fn note_ready(&mut self, ready: Ready<'_>) {
        let Ready::These(events) = ready else { return self.transport.note_all_ready() };
        for event in events {
            self.transport.note_ready(event.token());
            self.gateways.iter_mut().for_each(|gateway| gateway.note_ready(event.token()));
        }
    }

    /// Chooses whether a system call moves many datagrams. A capture needs each send's own result.
    pub(super) fn set_batching(&mut self, wanted: bool) {
        let batches = wanted && self.dump.is_none();
        if std::mem::replace(&mut self.transport.batches, batches) != batches {
            self.buffer = vec![0; if batches { READ_BATCH } else { 1 } * MAX_DATAGRAM];
        }
    }

    /// Whether the emulator is still delaying a datagram.
    pub(super) fn holds_datagrams(&self) -> bool {
        self.emulator.as_ref().is_some_and(|emulator| emulator.next_arrival().is_some())
    }

    /// Returns whether all gateways have said goodbye.
    pub(super) fn close_gateways(&mut self, now: Time) -> bool {
        self.gateways
            .iter_mut()
            .map(|gateway| gateway.close(now))
            .filter(|is_done| !is_done)
            .count()
            == 0
    }

    pub(super) fn send_all_held(&mut self, now: Time) {
        self.send_held(now, Time::ZERO + Duration::MAX);
    }

    /// Sends what the emulator has held until `due`, and what waits for its batch.
    fn send_held(&mut self, now: Time, due: Time) {
        while let Some((route, datagram)) = self.emulator.as_mut().and_then(|it| it.receive(due)) {
            self.transmit(now, route, &datagram);
        }
        if let Some((to, cause)) = self.transport.flush() {
            self.note_failure(now, to, &cause);
        }
    }

    fn transmit(&mut self, now: Time, route: Route, datagram: &[u8]) {
        if let Err(cause) = self.transport.send(now, route, datagram) {
            self.note_failure(now, route.remote, &cause);
        } else if let Some(dump) = self.dump.as_mut().filter(|_| is_media(datagram))
            && let Some(source) = self.transport.source_for(route)
        {
            dump.write(now, source, route.remote, datagram);
        }
    }

    fn note_failure(&mut self, now: Time, to: SocketAddr, cause: &io::Error) {
        if self.last_failure.replace(now).is_none_or(|last| now - last > SAME_FAILURE) {
            self.transport.warn(format!("cannot send to {to}: {cause}"));
        }
    }
}

impl Network for Sockets {
    fn receive(&mut self, now: Time, mut handle: impl FnMut(Time, Route, &[u8]) -> bool) {
        self.transport.receive(now, &mut self.buffer, |arrival, route, local, datagram| {
            let is_used = handle(arrival, route, datagram);
            if let Some(dump) = self.dump.as_mut().filter(|_| is_used && is_media(datagram)) {
                dump.write(arrival, route.remote, local(), datagram);
            }
            is_used
        });
        for gateway in &mut self.gateways {
            let mut used = Vec::new();
            gateway.receive(now, &mut |route, datagram| {
                if handle(now, route, datagram) && self.dump.is_some() && !route.port.is_internal()
                {
                    used.push((route, datagram.to_vec()));
                }
            });
            for (route, datagram) in used {
                if let Some((dump, local)) = self.dump.as_mut().zip(gateway.source_for(route)) {
                    dump.write_signalling(now, route.remote, local, &datagram);
                }
            }
        }
    }

    fn next_closed(&mut self) -> Option<Route> {
        let of_gateways = || self.gateways.iter_mut().find_map(|gateway| gateway.next_closed());
        self.transport.next_closed().or_else(of_gateways)
    }

    fn send(&mut self, now: Time, route: Route, datagram: &[u8]) {
        if let Some(gateway) = self.gateways.iter_mut().find(|it| it.serves(route.port)) {
            if let Some(dump) = &mut self.dump
                && let Some(local) = gateway.source_for(route)
            {
                dump.write_signalling(now, local, route.remote, datagram);
            }
            return gateway.deliver(now, route, datagram);
        }
        match &mut self.emulator {
            None => self.transmit(now, route, datagram),
            // A lost BYE would leave the peer waiting for ever.
            Some(emulator) if is_rtcp(datagram) => {
                emulator.send_without_loss(now, datagram.len(), (route, datagram.to_vec()))
            }
            Some(emulator) => emulator.send(now, datagram.len(), (route, datagram.to_vec())),
        }
    }

    fn flush(&mut self, now: Time) {
        self.gateways.iter_mut().for_each(|gateway| gateway.flush(now));
        self.send_held(now, now);
    }

    fn source_for(&self, route: Route) -> Option<SocketAddr> {
        self.transport.source_for(route)
    }

    fn listen_to(&mut self, group: SocketAddr) {
        // Without the group, the room falls back to unicast.
        if let Err(error) = self.transport.listen_to(group) {
            self.transport.warn(error.to_string());
        }
    }

    fn poll_event(&mut self) -> Option<NetworkEvent> {
        let event = self.gateways.iter_mut().find_map(|gateway| gateway.poll_event());
        event.or_else(|| self.transport.poll_event())
    }

    fn deadline(&self, now: Time) -> Option<Time> {
        let of_gateways = self.gateways.iter().filter_map(|gateway| gateway.deadline(now));
        let held = self.emulator.as_ref().and_then(Emulator::next_arrival);
        of_gateways.chain(held).chain(self.transport.deadline(now)).min()
    }
}
