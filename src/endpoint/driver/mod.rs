//! One turn of the loop: datagrams, sound and events move between an endpoint and the world.
//!
//! The command, the library, `conf inspect` and the tests all run this turn. They differ only in
//! the [`Io`] that they give it, and in how they wait for its deadline.

mod io;
mod throttle;
mod virtual_host;
mod volumes;

use std::net::SocketAddr;
use std::time::Duration;

pub(crate) use io::{Absent, Input, Io, Network, NetworkEvent, Observer, Output, Switches};
pub(crate) use throttle::Throttle;
pub(crate) use virtual_host::{Hooks, VirtualHost};
pub(crate) use volumes::{MAX_VOLUME, Volume, Volumes};

use super::link::Link;
use super::{Ending, Endpoint, Event, Xruns};
use crate::base::error::{Error, Result};
use crate::base::time::Time;
use crate::media::codec::noise_level;
use crate::media::frames::{Frames, SampleSpec};
use crate::media::pace::{Demand, Supply};
use crate::media::playout::{Need, Request};

/// A turn that comes this long after its deadline shows that the process was stopped.
const MIN_STALL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Summary {
    /// The duration of all that was played.
    pub played: Duration,
    /// How long playing it took.
    pub measured: Duration,
    pub ignored: u64,
    pub xruns: Xruns,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    /// The link is not ready, and the endpoint has no turns yet.
    Connecting,
    /// The endpoint has no sound yet.
    #[default]
    Waiting,
    /// The output has been prepared for such blocks.
    Playing(SampleSpec, usize),
    PlayedOut,
}

/// What the driver knows of the current call.
#[derive(Default)]
struct Progress {
    phase: Phase,
    summary: Summary,
    first_played: Option<Time>,
    multicast_group: Option<SocketAddr>,
    /// The last deadline, and the observer's part in it.
    due: Option<Time>,
    observer_due: Option<Time>,
}

pub(crate) struct Driver {
    pub switches: Switches,
    /// The factor by which the input is amplified.
    pub input_gain: f32,
    pub ends_with_input: bool,
    pub throttle: Option<Throttle>,
    link: Link,
    progress: Progress,
    block: Frames,
}

impl Default for Driver {
    fn default() -> Self {
        Self {
            switches: Switches::default(),
            input_gain: 1.0,
            ends_with_input: false,
            throttle: None,
            link: Link::default(),
            progress: Progress::default(),
            block: Frames::default(),
        }
    }
}

impl Driver {
    /// Gets ready for a new endpoint, which runs over `link`.
    pub fn connect(&mut self, link: Link) {
        let phase = if link.is_ready() { Phase::Waiting } else { Phase::Connecting };
        self.progress = Progress { phase, ..Progress::default() };
        self.link = link;
        self.switches.volumes.forget_members();
    }

    /// Gets a callee ready for its next call.
    pub fn restart(&mut self, now: Time, endpoint: &mut dyn Endpoint) {
        self.progress = Progress::default();
        self.link.end_call();
        endpoint.restart(now);
    }

    /// Does all that is due. Returns whether the call has ended and been played out.
    pub fn turn<N: Network>(
        &mut self,
        now: Time,
        endpoint: &mut dyn Endpoint,
        io: &mut Io<'_, N>,
    ) -> Result<bool> {
        if self.progress.due.take().is_some_and(|due| now - due >= MIN_STALL) {
            endpoint.handle_stall(now);
        }
        // Only real packets are played before the sockets are read. Concealment waits until after, so that
        // a packet which has come is never taken for lost, however late this turn is.
        self.play(now, Need::Soon, endpoint, io.output)?;
        self.receive(now, endpoint, io.network);
        if self.progress.phase != Phase::Connecting {
            self.record(now, endpoint, io.input)?;
            endpoint.handle_timeout(now);
        }
        self.progress.observer_due = io.observer.update(now, endpoint, &mut self.switches);
        self.switches.volumes.follow(now, endpoint);
        endpoint.set_microphone_muted(now, self.switches.microphone_muted);
        if self.switches.has_quit {
            endpoint.hang_up(now);
        }
        if !endpoint.is_over() {
            endpoint.round_trip().into_iter().for_each(|time| self.link.set_round_trip(time));
            self.link.handle_timeout(now).map_err(Error::Ended)?;
        }
        self.flush(now, endpoint, io);
        self.check(endpoint)?;
        self.play(now, Need::Now, endpoint, io.output)?;
        self.flush(now, endpoint, io);
        Ok(self.progress.phase == Phase::PlayedOut)
    }

    /// When the next turn is due, if nothing comes sooner.
    pub fn deadline<N: Network>(
        &mut self,
        now: Time,
        endpoint: &mut dyn Endpoint,
        io: &Io<'_, N>,
    ) -> Option<Time> {
        let phase = self.progress.phase;
        let plays = phase != Phase::PlayedOut && (endpoint.is_over() || endpoint.audio().is_some());
        let audio = endpoint.audio().filter(|_| phase != Phase::Connecting);
        let records = audio.as_ref().is_some_and(|audio| audio.capture_block().is_some());
        let buffered = audio.map_or(Duration::ZERO, |audio| audio.buffered());
        let deadlines = [
            io.network.deadline(now),
            self.link.poll_timeout().filter(|_| !endpoint.is_over()),
            endpoint.poll_timeout().filter(|_| phase != Phase::Connecting),
            io.input.deadline().filter(|_| records),
            io.output.deadline(now, buffered).filter(|_| plays),
            self.throttle.as_ref().and_then(Throttle::deadline),
            self.progress.observer_due,
        ];
        self.progress.due = deadlines.into_iter().flatten().min();
        self.progress.due
    }

    /// Sends and shows what the link and the endpoint have queued.
    pub fn flush<N: Network>(
        &mut self,
        now: Time,
        endpoint: &mut dyn Endpoint,
        io: &mut Io<'_, N>,
    ) {
        let is_running = self.link.is_ready();
        let mut transmit = |route, datagram: &[u8]| io.network.send(now, route, datagram);
        self.link.flush(&mut transmit);
        while is_running && let Some((route, datagram)) = endpoint.poll_transmit() {
            self.link.send(now, route, datagram, &mut transmit);
        }
        io.network.flush(now);
        if let Some(group) = endpoint.multicast_group()
            && self.progress.multicast_group.replace(group) != Some(group)
        {
            io.network.listen_to(group);
        }
        while let Some(event) = io.network.poll_event() {
            match event {
                NetworkEvent::Moved(address) => self.set_own_address(address, endpoint),
                NetworkEvent::Notice(notice) => self.show(now, Event::Notice(notice), endpoint, io),
                NetworkEvent::Warning(warning) => io.observer.warn(warning),
            }
        }
        while let Some((event, left_out)) = self.throttle.as_mut().and_then(|it| it.release(now)) {
            if left_out > 0 {
                io.observer.warn(format!("{left_out} lines came too fast, and were left out"));
            }
            io.observer.notice(&event);
        }
        while let Some(notice) = io.input.poll_notice().or_else(|| io.output.poll_notice()) {
            io.observer.notice(&Event::Notice(notice));
        }
        while let Some(event) = self.link.poll_event() {
            self.show(now, event, endpoint, io);
        }
        while is_running && let Some(event) = endpoint.poll_event() {
            self.show(now, event, endpoint, io);
        }
    }

    /// Says goodbye if that is still to do, and waits for nothing.
    pub fn close<N: Network>(
        &mut self,
        now: Time,
        endpoint: &mut dyn Endpoint,
        io: &mut Io<'_, N>,
    ) -> Result<Summary> {
        endpoint.hang_up(now);
        self.flush(now, endpoint, io);
        let Progress { phase, mut summary, first_played, .. } = self.progress;
        if phase != Phase::PlayedOut {
            io.output.finish(now)?;
            summary.measured = now - first_played.unwrap_or(now);
        }
        Ok(Summary { ignored: self.ignored(endpoint), xruns: xruns(io), ..summary })
    }

    /// How many datagrams were of no use.
    pub fn ignored(&self, endpoint: &dyn Endpoint) -> u64 {
        self.link.ignored + endpoint.ignored()
    }

    /// Fails if the other end has refused us, or does not answer.
    fn check(&self, endpoint: &dyn Endpoint) -> Result<()> {
        match endpoint.ending() {
            Some(Ending::Unanswered(how, why)) => Err(Error::Unanswered(*how, why.clone())),
            _ if self.switches.has_quit => Ok(()),
            None | Some(Ending::HungUp | Ending::PeerLeft) => Ok(()),
            Some(Ending::Failed(why)) => Err(Error::Ended(why.clone())),
            Some(Ending::Refused { by, why, is_removal }) => {
                let text = format!("{by} refuses: {why}");
                Err(if *is_removal { Error::Removed(text) } else { Error::Ended(text) })
            }
        }
    }

    fn receive(&mut self, now: Time, endpoint: &mut dyn Endpoint, network: &mut impl Network) {
        let Self { link, progress: Progress { phase, .. }, .. } = self;
        network.receive(now, |arrival, route, datagram| {
            let mut begin = |endpoint: &mut dyn Endpoint| {
                if *phase == Phase::Connecting && !endpoint.is_over() {
                    *phase = Phase::Waiting;
                    endpoint.restart(now);
                }
            };
            let invited = Link::needed_key(datagram).and_then(|id| endpoint.invitation_key(id));
            let is_used =
                link.receive(arrival, route, datagram, invited.as_ref(), |route, plaintext| {
                    begin(endpoint);
                    endpoint.handle_datagram(arrival, route, plaintext)
                });
            if link.is_ready() {
                begin(endpoint);
            }
            is_used
        });
        while let Some(route) = network.next_closed() {
            endpoint.handle_disconnect(now, link.route_within(route));
        }
    }

    fn record(
        &mut self,
        now: Time,
        endpoint: &mut dyn Endpoint,
        input: &mut dyn Input,
    ) -> Result<()> {
        while let Some(audio) = endpoint.audio()
            && let Some((spec, frames)) = audio.capture_block()
        {
            self.block.set_spec(spec);
            self.block.resize(frames);
            match input.poll(now, &mut self.block)? {
                Some(Supply::Block) => {
                    if self.input_gain != 1.0 {
                        amplify(&mut self.block, self.input_gain);
                    }
                    self.switches.level =
                        self.progress.observer_due.map(|_| noise_level(self.block.power()));
                    if self.switches.microphone_muted {
                        self.block.samples.fill(0.0);
                    }
                    audio.handle_capture(now, &mut self.block);
                }
                Some(Supply::Gap(blocks)) => audio.handle_capture_gap(now, blocks * frames as u64),
                None => break,
            }
            if self.ends_with_input && input.has_ended() {
                endpoint.handle_input_end(now);
            }
        }
        Ok(())
    }

    fn play(
        &mut self,
        now: Time,
        at_most: Need,
        endpoint: &mut dyn Endpoint,
        output: &mut dyn Output,
    ) -> Result<()> {
        let progress = &mut self.progress;
        // The output starts with our own stream, whose rate the sound will probably have. A peer
        // whose BYE came with its first packet gets no stream, but is still played.
        let is_waiting = progress.phase == Phase::Waiting;
        if let Phase::Waiting | Phase::Playing(..) = progress.phase
            && let Some(audio) = endpoint.audio()
            && let Some((spec, frames)) =
                audio.capture_block().or(audio.received_block().filter(|_| is_waiting))
            && std::mem::replace(&mut progress.phase, Phase::Playing(spec, frames))
                != progress.phase
        {
            output.prepare(spec, frames);
        }
        while let Phase::Playing(..) = progress.phase
            && !endpoint.is_over()
            && let Some(audio) = endpoint.audio()
        {
            match output.poll(now)? {
                Some(Demand::Block(request)) => {
                    let need = request.need.min(at_most);
                    let Some(mut sound) = audio.play(Request { need, ..request }) else { break };
                    progress.first_played.get_or_insert(now);
                    progress.summary.played += sound.duration();
                    let volume = self.switches.volumes.overall.filter(|&percent| percent != 100);
                    if let Some(percent) = self.switches.speaker_muted.then_some(0).or(volume) {
                        self.block.reset(sound.spec, 0);
                        self.block.append(sound);
                        amplify(&mut self.block, f32::from(percent) / 100.0);
                        sound = self.block.view();
                    }
                    output.write(now, &sound)?;
                }
                Some(Demand::Stalled(_)) => audio.handle_output_stall(),
                None => break,
            }
        }
        if endpoint.is_over()
            && !matches!(progress.phase, Phase::PlayedOut)
            && let Some(measured) = output.finish(now)?
        {
            endpoint.hang_up(now);
            progress.summary.measured = measured;
            progress.phase = Phase::PlayedOut;
        }
        Ok(())
    }

    fn show<N: Network>(
        &mut self,
        now: Time,
        mut event: Event,
        endpoint: &mut dyn Endpoint,
        io: &mut Io<'_, N>,
    ) {
        match &mut event {
            Event::Statistics(statistics) => statistics.xruns = xruns(io),
            Event::Sending { to, .. } => {
                if let Some(address) = io.network.source_for(*to) {
                    self.set_own_address(address, endpoint);
                }
            }
            _ => {}
        }
        io.observer.witness(&event);
        let passed = match &mut self.throttle {
            Some(throttle) => throttle.pass(now, event),
            None => Some(event),
        };
        passed.iter().for_each(|event| io.observer.notice(event));
    }

    fn set_own_address(&mut self, address: SocketAddr, endpoint: &mut dyn Endpoint) {
        self.link.own_address = Some(address);
        endpoint.set_own_address(address);
    }
}

fn xruns<N>(io: &Io<'_, N>) -> Xruns {
    Xruns { overruns: io.input.overruns(), underruns: io.output.underruns() }
}

fn amplify(block: &mut Frames, gain: f32) {
    block.samples.iter_mut().for_each(|sample| *sample = (*sample * gain).clamp(-1.0, 1.0));
}
