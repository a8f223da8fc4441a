//! Connects a session to its sockets, through the network emulator and the capture file.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use super::Observer;
use crate::base::error::Result;
use crate::base::route::Route;
use crate::base::time::Time;
use crate::io::capture::Dump;
use crate::io::impair::{Emulator, Impairment};
use crate::io::net::{MAX_DATAGRAM, Transport};
use crate::wire::rtp::{is_media, is_rtcp};

/// Failed sends that are no further apart than this draw one warning.
const SAME_FAILURE: Duration = Duration::from_secs(10);
/// How many datagrams one system call reads in a crowd.
const READ_BATCH: usize = 32;

pub(crate) struct Network {
    pub(super) transport: Transport,
    impaired: Option<Emulator<(Route, Vec<u8>)>>,
    dump: Option<Dump>,
    last_failure: Option<Time>,
    datagram: Vec<u8>,
}

impl Network {
    pub fn new(transport: Transport, impairment: Option<Impairment>, dump: Option<Dump>) -> Self {
        let impaired = impairment.map(Emulator::new);
        Self { transport, impaired, dump, last_failure: None, datagram: vec![0; MAX_DATAGRAM] }
    }

    /// When the emulator releases its next datagram.
    pub(super) fn deadline(&self) -> Option<Time> {
        self.impaired.as_ref()?.next_arrival()
    }

    pub(super) fn is_recorded(&self) -> bool {
        self.dump.is_some()
    }

    /// Chooses whether a system call moves many datagrams. A capture needs each send's own result.
    pub(super) fn set_batching(&mut self, wanted: bool) {
        let batches = wanted && !self.is_recorded();
        if std::mem::replace(&mut self.transport.batches, batches) != batches {
            self.datagram = vec![0; if batches { READ_BATCH } else { 1 } * MAX_DATAGRAM];
        }
    }

    /// `handle` says whether a datagram belongs to the call.
    pub(super) fn receive(
        &mut self,
        now: Time,
        mut handle: impl FnMut(Time, Route, &[u8]) -> bool,
    ) -> Result<()> {
        let mut outcome = Ok(());
        self.transport.receive(now, &mut self.datagram, |arrival, route, local, datagram| {
            let is_used = handle(arrival, route, datagram);
            if let (true, Some(dump), Ok(())) =
                (is_used && is_media(datagram), &mut self.dump, &outcome)
            {
                outcome = dump.write(arrival, route.remote, local(), datagram);
            }
            is_used
        });
        outcome
    }

    pub(super) fn send(
        &mut self,
        now: Time,
        route: Route,
        datagram: &[u8],
        observer: &mut dyn Observer,
    ) -> Result<()> {
        match &mut self.impaired {
            None => return self.transmit(now, route, datagram, observer),
            // A lost BYE would leave the peer waiting for ever.
            Some(link) if is_rtcp(datagram) => {
                link.send_without_loss(now, datagram.len(), (route, datagram.to_vec()))
            }
            Some(link) => link.send(now, datagram.len(), (route, datagram.to_vec())),
        }
        Ok(())
    }

    /// Sends what the emulator has held until `due`, and what waits for its batch.
    pub(super) fn release(
        &mut self,
        now: Time,
        due: Time,
        observer: &mut dyn Observer,
    ) -> Result<()> {
        while let Some((route, datagram)) =
            self.impaired.as_mut().and_then(|link| link.receive(due))
        {
            self.transmit(now, route, &datagram, observer)?;
        }
        if let Some((to, cause)) = self.transport.flush() {
            self.warn(now, to, &cause, observer);
        }
        Ok(())
    }

    fn warn(&mut self, now: Time, to: SocketAddr, cause: &io::Error, observer: &mut dyn Observer) {
        if self.last_failure.replace(now).is_none_or(|last| now - last > SAME_FAILURE) {
            observer.warn(format!("cannot send to {to}: {cause}"));
        }
    }

    fn transmit(
        &mut self,
        now: Time,
        route: Route,
        datagram: &[u8],
        observer: &mut dyn Observer,
    ) -> Result<()> {
        if let Err(cause) = self.transport.send(now, route, datagram) {
            self.warn(now, route.remote, &cause, observer);
            return Ok(());
        }
        // A dump that fails is dropped, so that the BYE can still be sent.
        if let Some(mut dump) = self.dump.take_if(|_| is_media(datagram)) {
            if let Some(source) = self.transport.source_for(route) {
                dump.write(now, source, route.remote, datagram)?;
            }
            self.dump = Some(dump);
        }
        Ok(())
    }
}
