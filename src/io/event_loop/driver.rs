//! One turn of a call: datagrams, sound and events move between its parts.

use std::time::Duration;

use mio::Token;

use super::{Observer, Parts, Summary, Switches};
use crate::base::error::{Error, Result};
use crate::base::route::Port;
use crate::base::time::Time;
use crate::endpoint::{Event, Xruns};
use crate::media::codec::noise_level;
use crate::media::dsp::power;
use crate::media::pace::{Demand, MAX_BATCHED_WAIT, Sound, Supply};
use crate::media::playout::{Need, Request};

/// How many datagrams may queue in a socket without waking the loop: in a call, and in a large room.
const CALL_BATCH: usize = 8;
const CROWD_BATCH: usize = 512;
/// In a crowd, datagrams are gathered for this long.
const CROWD_WAIT: Duration = Duration::from_millis(2);

pub(super) struct Driver<'a> {
    pub parts: Parts<'a>,
    observer: &'a mut dyn Observer,
    summary: Summary,
    started: bool,
    played_out: bool,
    first_played: Option<Time>,
    switches: Switches,
    /// When the observer wants its next turn.
    observer_due: Option<Time>,
    block: Vec<f32>,
}

impl<'a> Driver<'a> {
    pub fn new(parts: Parts<'a>, observer: &'a mut dyn Observer) -> Self {
        Self {
            parts,
            observer,
            summary: Summary::default(),
            started: false,
            played_out: false,
            first_played: None,
            switches: Switches::default(),
            observer_due: None,
            block: Vec::new(),
        }
    }

    /// Does all that is due. Returns whether the call has ended.
    pub fn turn(&mut self, now: Time) -> Result<bool> {
        // Only real packets are played before the sockets are read. Concealment waits until after, so that
        // a packet which has come is never taken for lost, however late this turn is.
        self.play(now, Need::Soon)?;
        let Parts { endpoint, network, http_server, .. } = &mut self.parts;
        network.set_batching(endpoint.wants_batched_reads());
        network.receive(now, |arrival, route, bytes| {
            endpoint.handle_datagram(arrival, route, bytes)
        })?;
        while let Some(route) = network.transport.next_closed() {
            endpoint.handle_disconnect(now, route);
        }
        http_server.iter_mut().for_each(|http_server| http_server.receive(now, &mut **endpoint));
        self.record(now)?;
        self.parts.endpoint.handle_timeout(now);
        self.observer_due =
            self.observer.update(now, &mut *self.parts.endpoint, &mut self.switches);
        self.flush(now)?;
        self.play(now, Need::Now)?;
        self.flush(now)?;
        Ok(self.played_out && self.parts.network.deadline().is_none())
    }

    pub fn note_ready(&mut self, token: Token) {
        self.parts.network.transport.note_ready(token);
        self.parts.http_server.iter_mut().for_each(|http_server| http_server.note_ready(token));
    }

    pub fn deadline(&mut self, now: Time) -> Option<Time> {
        let Parts { endpoint, network, input, output, throttle, http_server, .. } = &mut self.parts;
        let records = endpoint.audio().is_some_and(|audio| audio.capture_block().is_some());
        let buffered = endpoint.audio().map_or(Duration::ZERO, |audio| audio.buffered());
        let deadlines = [
            network.transport.deadline(now),
            throttle.deadline(),
            endpoint.poll_timeout(),
            input.deadline().filter(|_| records),
            output.deadline(now, buffered).filter(|_| !self.played_out),
            network.deadline(),
            self.observer_due,
            http_server.as_ref().and_then(|http_server| http_server.deadline(now)),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// Returns the poll timeout, and how many packets may queue in the socket before the loop must wake.
    pub fn batched_wait(&mut self, timeout: Option<Duration>) -> (Option<Duration>, usize) {
        let Parts { endpoint, network, input, .. } = &mut self.parts;
        let has_sound = endpoint.audio().is_some_and(|audio| !audio.buffered().is_zero());
        let has_microphone = input.overruns().is_some();
        match timeout.filter(|_| !self.observer.shows_each_packet() && !network.is_recorded()) {
            Some(timeout) if endpoint.wants_batched_reads() => {
                (Some(timeout.min(CROWD_WAIT)), CROWD_BATCH)
            }
            // A microphone's callback will wake the loop sooner than its timeout.
            Some(timeout) if (timeout <= MAX_BATCHED_WAIT || has_microphone) && has_sound => {
                (Some(timeout.min(MAX_BATCHED_WAIT)), CALL_BATCH)
            }
            _ => (timeout, 0),
        }
    }

    /// Says goodbye if that is still to do, and waits for nothing.
    pub fn close(mut self, now: Time) -> Result<Summary> {
        self.parts.endpoint.hang_up(now);
        self.flush(now)?;
        self.parts.network.release(now, Time::ZERO + Duration::MAX, self.observer)?;
        if !self.played_out {
            self.parts.output.finish(now)?;
            self.summary.measured = now - self.first_played.unwrap_or(now);
        }
        Ok(Summary { ignored: self.parts.endpoint.ignored(), xruns: self.xruns(), ..self.summary })
    }

    fn xruns(&self) -> Xruns {
        Xruns { overruns: self.parts.input.overruns(), underruns: self.parts.output.underruns() }
    }

    fn record(&mut self, now: Time) -> Result<()> {
        let Parts { endpoint, input, input_gain, ends_with_input, .. } = &mut self.parts;
        while let Some(audio) = endpoint.audio()
            && let Some((rate, frames)) = audio.capture_block()
        {
            self.block.resize(frames, 0.0);
            match input.poll(now, rate, &mut self.block)? {
                Some(Supply::Block) => {
                    if *input_gain != 1.0 {
                        self.block
                            .iter_mut()
                            .for_each(|sample| *sample = (*sample * *input_gain).clamp(-1.0, 1.0));
                    }
                    self.switches.level =
                        self.observer_due.map(|_| noise_level(power(&self.block)));
                    if self.switches.microphone_muted {
                        self.block.fill(0.0);
                    }
                    audio.handle_capture(now, &mut self.block);
                }
                Some(Supply::Gap(blocks)) => audio.handle_capture_gap(now, blocks * frames as u64),
                None => break,
            }
            if *ends_with_input && input.has_ended() {
                endpoint.hang_up(now);
            }
        }
        Ok(())
    }

    fn play(&mut self, now: Time, at_most: Need) -> Result<()> {
        let Parts { endpoint, output, .. } = &mut self.parts;
        while self.started
            && !endpoint.is_over()
            && let Some(audio) = endpoint.audio()
        {
            match output.poll(now)? {
                Some(Demand::Block(request)) => {
                    let need = request.need.min(at_most);
                    let Some(sound) = audio.play(Request { need, ..request }) else { break };
                    self.first_played.get_or_insert(now);
                    self.summary.played += sound.duration();
                    if self.switches.speaker_muted {
                        self.block.clear();
                        self.block.resize(sound.samples.len(), 0.0);
                    }
                    let samples =
                        if self.switches.speaker_muted { &self.block } else { sound.samples };
                    output.write(now, &Sound { samples, ..sound })?;
                }
                Some(Demand::Stalled(_)) => audio.handle_output_stall(),
                None => break,
            }
        }
        if endpoint.is_over()
            && !self.played_out
            && let Some(measured) = output.finish(now)?
        {
            endpoint.hang_up(now);
            self.summary.measured = measured;
            self.played_out = true;
        }
        Ok(())
    }

    /// Sends and shows what the endpoint has queued.
    fn flush(&mut self, now: Time) -> Result<()> {
        let xruns = self.xruns();
        let Parts { endpoint, network, input, output, throttle, http_server, .. } = &mut self.parts;
        while let Some((route, datagram)) = endpoint.poll_transmit() {
            match http_server {
                Some(http_server) if route.port == Port::Web => {
                    http_server.deliver(now, route, datagram)
                }
                _ => network.send(now, route, datagram, self.observer)?,
            }
        }
        http_server.iter_mut().for_each(|http_server| http_server.send(now));
        network.release(now, now, self.observer)?;
        if let Some(address) = network.transport.moved_to.take() {
            endpoint.set_own_address(address);
        }
        while let Some((event, left_out)) = throttle.release(now) {
            if left_out > 0 {
                self.observer.warn(format!("{left_out} lines came too fast, and were left out"));
            }
            self.observer.notice(&event)?;
        }
        while let Some(notice) = input.poll_notice().or_else(|| output.poll_notice()) {
            self.observer.notice(&Event::Notice(notice))?;
        }
        while let Some(event) = endpoint.poll_event() {
            let Some(mut event) = throttle.pass(now, event) else { continue };
            match &mut event {
                Event::Statistics(statistics) => statistics.xruns = xruns,
                Event::Sending { to, format, .. } => {
                    self.started = true;
                    output.prepare(format.rate);
                    network
                        .transport
                        .source_for(*to)
                        .into_iter()
                        .for_each(|address| endpoint.set_own_address(address));
                }
                // Without the group, the room falls back to unicast.
                Event::Listen(group) => network
                    .transport
                    .listen_to(*group)
                    .unwrap_or_else(|error| self.observer.warn(error.to_string())),
                Event::Failed(why) => return Err(Error::Ended(why.clone())),
                _ => {}
            }
            self.observer.notice(&event)?;
        }
        Ok(())
    }
}
