//! One turn of a two-party call: datagrams, sound and events move between its parts.

use std::time::Duration;

use super::{Call, Observer, Summary};
use crate::error::Result;
use crate::pace::{Demand, LONGEST_DOZE, Supply};
use crate::playout::{Need, Request};
use crate::session::{Event, Route};
use crate::time::Time;

pub(super) struct Driver<'a> {
    pub call: Call,
    observer: &'a mut dyn Observer,
    summary: Summary,
    started: bool,
    played_out: bool,
    first_played: Option<Time>,
    block: Vec<f32>,
}

impl<'a> Driver<'a> {
    pub fn new(call: Call, observer: &'a mut dyn Observer) -> Self {
        Self {
            call,
            observer,
            summary: Summary::default(),
            started: false,
            played_out: false,
            first_played: None,
            block: Vec::new(),
        }
    }

    /// Does all that is due. Returns whether the call has ended.
    pub fn turn(&mut self, now: Time) -> Result<bool> {
        // Packets go before substitutes: one that has come is not missing, however late this turn is.
        self.play(now, Need::Soon)?;
        let Call { session, wire, .. } = &mut self.call;
        wire.receive(now, |arrival, route, bytes| session.handle_datagram(arrival, route, bytes))?;
        self.record(now)?;
        self.call.session.handle_timeout(now);
        self.flush(now)?;
        self.play(now, Need::Now)?;
        self.flush(now)?;
        Ok(self.played_out && self.call.wire.deadline().is_none())
    }

    pub fn deadline(&self, now: Time) -> Option<Time> {
        let Call { session, wire, input, output, .. } = &self.call;
        let deadlines = [
            wire.transport.has_unread().then_some(now),
            session.poll_timeout(),
            session.capture_block().and(input.deadline()),
            output.deadline(now, session.at_hand()).filter(|_| !self.played_out),
            self.call.wire.deadline(),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// Whether packets can wait until `timeout` with nobody the worse for it.
    pub fn is_at_ease(&self, timeout: Option<Duration>) -> bool {
        timeout.is_some_and(|timeout| timeout <= LONGEST_DOZE)
            && !self.call.session.at_hand().is_zero()
            && !self.observer.shows_each_packet()
            && !self.call.wire.is_recorded()
    }

    /// Says goodbye if that is still to do, and waits for nothing.
    pub fn close(mut self, now: Time) -> Result<Summary> {
        self.call.session.hang_up(now);
        self.call.session.measure(now);
        self.flush(now)?;
        self.call.wire.release(now, Time::ZERO + Duration::MAX, self.observer)?;
        if !self.played_out {
            self.call.output.finish(now)?;
            self.summary.measured = now - self.first_played.unwrap_or(now);
        }
        Ok(Summary { ignored: self.call.session.ignored(), ..self.summary })
    }

    fn record(&mut self, now: Time) -> Result<()> {
        let Call { session, input, ends_with_input, .. } = &mut self.call;
        while let Some((rate, frames)) = session.capture_block() {
            self.block.resize(frames, 0.0);
            match input.poll(now, rate, &mut self.block)? {
                Some(Supply::Block) => session.handle_capture(now, &mut self.block),
                Some(Supply::Gap(blocks)) => {
                    session.handle_capture_gap(now, blocks * frames as u64)
                }
                None => break,
            }
            if *ends_with_input && input.has_ended() {
                session.hang_up(now);
            }
        }
        if let Some(warning) = input.take_warning() {
            self.observer.warn(warning);
        }
        Ok(())
    }

    fn play(&mut self, now: Time, at_most: Need) -> Result<()> {
        let Call { session, output, .. } = &mut self.call;
        while self.started && !session.is_over() {
            match output.poll(now)? {
                Some(Demand::Block(request)) => {
                    let need = request.need.min(at_most);
                    let Some(sound) = session.play(Request { need, ..request }) else { break };
                    self.first_played.get_or_insert(now);
                    self.summary.played += sound.duration();
                    output.write(now, &sound)?;
                }
                Some(Demand::Stalled(_)) => session.handle_output_stall(),
                None => break,
            }
        }
        if session.is_over()
            && !self.played_out
            && let Some(measured) = output.finish(now)?
        {
            session.hang_up(now);
            (self.summary.measured, self.played_out) = (measured, true);
        }
        Ok(())
    }

    /// Sends and shows what the session has queued.
    fn flush(&mut self, now: Time) -> Result<()> {
        let Call { session, wire, .. } = &mut self.call;
        while let Some((route, datagram)) = session.poll_transmit() {
            wire.send(now, route, datagram, self.observer)?;
        }
        wire.release(now, now, self.observer)?;
        while let Some(event) = session.poll_event() {
            if let Event::Sending { to, .. } = event {
                self.started = true;
                if let Some(address) = wire.transport.source_for(Route::media(to)) {
                    session.set_own_address(address);
                }
            }
            self.observer.notice(&event)?;
        }
        Ok(())
    }
}
