//! One participant's stream on a channel.

use std::collections::VecDeque;
use std::time::Duration;

use super::reliable::{ReorderBuffer, SelectiveAck};
use super::{Event, Participant, Payload, Settings};
use crate::base::time::{MediaTime, Time};
use crate::endpoint::call::Reception;
use crate::media::playout::Queue;
use crate::session::members::{Peer, Received};
use crate::wire::rtp::{Header, Packet, Sequence};

/// A sequence number that is further behind or ahead is of another numbering (RFC 3550 §A.1).
const CREDIBLE: std::ops::RangeInclusive<i64> = -100..=3000;

enum Order {
    Timed(Box<Queue<Payload>>),
    Reliable(ReorderBuffer),
}

pub(super) struct Source {
    reception: Reception,
    order: Order,
    /// What would follow the last packet, if that had a wild number.
    after_stray: Option<Sequence>,
}

impl Received for Source {
    fn reception(&mut self) -> &mut Reception {
        &mut self.reception
    }
}

impl Source {
    pub fn new(first: Header, settings: &Settings) -> Self {
        let bounds = settings.min_delay..=settings.max_delay;
        let order = match settings.reliable {
            true => Order::Reliable(ReorderBuffer::starting_at(settings.first_index)),
            false => Order::Timed(Box::new(Queue::new(
                first.timestamp,
                settings.clock_rate,
                settings.statistic(),
                bounds,
            ))),
        };
        Self { reception: Reception::new(first.sequence), order, after_stray: None }
    }

    /// Returns the receipt to send, if the channel is reliable.
    pub fn insert(
        &mut self,
        now: Time,
        packet: &Packet<'_>,
        settings: &Settings,
        events: &mut VecDeque<Event>,
    ) -> Option<SelectiveAck> {
        let Header { marker, payload_type, sequence, timestamp, ssrc } = packet.header;
        if !CREDIBLE.contains(&self.reception.lead(sequence)) {
            if self.after_stray.replace(sequence.next()) != Some(sequence) {
                return None;
            }
            self.reception = Reception::new(sequence);
            if !settings.reliable {
                self.flush(events);
                *self = Self::new(packet.header, settings);
            }
        }
        self.after_stray = None;
        self.reception.count(sequence);
        self.reception.time(now, &packet.header, settings.clock_rate);
        let data = packet.payload.to_vec();
        let payload = Payload {
            ssrc: ssrc.0,
            payload_type: payload_type.0,
            marker,
            timestamp: timestamp.0,
            missing: 0,
            data,
        };
        match &mut self.order {
            Order::Timed(queue) => {
                queue.bounds = settings.min_delay..=settings.max_delay;
                queue.insert(
                    now,
                    self.reception.extend(sequence),
                    timestamp,
                    payload.data.len(),
                    payload,
                );
                None
            }
            Order::Reliable(reorder) => {
                reorder.insert(payload, |payload| events.push_back(Event::Payload(payload)))
            }
        }
    }

    pub fn next_index(&self) -> Option<u32> {
        if let Order::Reliable(reorder) = &self.order { reorder.next } else { None }
    }

    pub fn due(&self) -> Option<Time> {
        self.queue()?.due()
    }

    pub fn play(&mut self, now: Time, events: &mut VecDeque<Event>) {
        while let Some((payload, missing)) = self.queue_mut().and_then(|queue| queue.pop(now)) {
            events.push_back(Event::Payload(Payload { missing, ..payload }));
        }
    }

    /// Plays all that waits, due or not.
    pub fn flush(&mut self, events: &mut VecDeque<Event>) {
        self.play(Time::ZERO + Duration::MAX, events);
    }

    pub fn queue(&self) -> Option<&Queue<Payload>> {
        if let Order::Timed(queue) = &self.order { Some(queue) } else { None }
    }

    pub fn queue_mut(&mut self) -> Option<&mut Queue<Payload>> {
        if let Order::Timed(queue) = &mut self.order { Some(queue) } else { None }
    }
}

/// From sampling to playout, plus the offset between the two hosts' clocks. That is unknown, but
/// the same for all streams of one sender.
#[derive(Clone, Copy)]
pub(crate) struct Latency {
    /// What the stream would have alone.
    pub needed: MediaTime,
    /// What its last payload had.
    pub played: Option<MediaTime>,
}

impl Peer<Source> {
    pub(super) fn latency(&self) -> Option<Latency> {
        let (queue, (report, _)) = (self.stream.as_ref()?.queue()?, self.last_report?);
        let sampled = MediaTime::from_ticks((report.ntp_time.0 >> 8) as i64, 1 << 24);
        let offset = queue.place(report.timestamp) - sampled;
        Some(Latency {
            needed: offset + queue.lag()?,
            played: queue.last_played_lag().map(|lag| offset + lag),
        })
    }

    pub(super) fn describe(&self) -> Participant {
        let reception = self.stream.as_ref().map(|source| &source.reception);
        Participant {
            ssrc: self.ssrc.0,
            cname: self.cname.clone(),
            name: self.name.clone(),
            received: reception.map_or(0, |reception| reception.received() as u64),
            lost: reception.map_or(0, Reception::lost),
            jitter: reception.map_or(Duration::ZERO, |reception| reception.stats(None).jitter),
            round_trip: self.round_trip,
            buffer: self
                .stream
                .as_ref()
                .and_then(Source::queue)
                .map_or(Duration::ZERO, Queue::need),
        }
    }
}
