//! One participant's stream on a channel.

use std::collections::VecDeque;
use std::time::Duration;

use super::events::{Event, Participant, Payload};
use super::reliable::{ReorderBuffer, SelectiveAck};
use super::settings::Settings;
use crate::base::time::{MediaTime, Time};
use crate::media::playout::Queue;
use crate::session::{Source, Validity};
use crate::wire::rtcp::Item;
use crate::wire::rtp::{Header, Packet};

/// A channel's state for one participant. Their first RTP packet creates `reorder` on a reliable
/// channel, and `queue` on any other.
#[derive(Default)]
pub(super) struct Peer {
    queue: Option<Box<Queue<Payload>>>,
    reorder: Option<ReorderBuffer>,
    /// Their latest acknowledgement of our reliable payloads.
    pub ack: Option<SelectiveAck>,
}

impl Peer {
    pub fn next_index(&self) -> Option<u32> {
        self.reorder.as_ref()?.next
    }

    pub fn due(&self) -> Option<Time> {
        self.queue.as_ref()?.due()
    }

    pub fn play(&mut self, now: Time, events: &mut VecDeque<Event>) {
        while let Some((payload, missing)) = self.queue.as_mut().and_then(|queue| queue.pop(now)) {
            events.push_back(Event::Payload(Payload { missing, ..payload }));
        }
    }

    /// Delivers every buffered payload, whether or not it is due.
    pub fn flush(&mut self, events: &mut VecDeque<Event>) {
        self.play(Time::ZERO + Duration::MAX, events);
    }
}

/// The time from sampling to playout, plus the offset between the two hosts' clocks. The offset is
/// unknown but equal for all streams of one sender, so their latencies can be compared.
#[derive(Clone, Copy)]
pub(crate) struct Latency {
    /// The latency that the stream needs without synchronisation.
    pub needed: MediaTime,
    /// The latency of the last payload played.
    pub played: Option<MediaTime>,
}

impl Source<Peer> {
    /// Returns the acknowledgement to send, if the channel is reliable.
    pub(super) fn insert(
        &mut self,
        now: Time,
        packet: &Packet<'_>,
        settings: &Settings,
        events: &mut VecDeque<Event>,
    ) -> Option<SelectiveAck> {
        let Header { marker, payload_type, sequence, timestamp, ssrc } = packet.header;
        match self.reception.update(sequence) {
            Validity::Valid => {}
            Validity::Stray => return None,
            Validity::Restarted => {
                self.state.flush(events);
                self.state.queue = None;
            }
        }
        self.reception.time(now, &packet.header, settings.clock_rate);
        let payload = Payload {
            ssrc: ssrc.0,
            payload_type: payload_type.0,
            marker,
            timestamp: timestamp.0,
            missing: 0,
            data: packet.payload.to_vec(),
        };
        if settings.reliable {
            let reorder = self
                .state
                .reorder
                .get_or_insert_with(|| ReorderBuffer::starting_at(settings.first_index));
            return reorder.insert(payload, |payload| events.push_back(Event::Payload(payload)));
        }
        let bounds = || settings.min_delay..=settings.max_delay;
        let queue = self.state.queue.get_or_insert_with(|| {
            Box::new(Queue::new(timestamp, settings.clock_rate, settings.statistic(), bounds()))
        });
        queue.bounds = bounds();
        queue.insert(now, self.reception.extend(sequence), timestamp, payload.data.len(), payload);
        None
    }

    pub(super) fn has_cname(&self, cname: &str) -> bool {
        self.item(Item::Cname).is_some_and(|own| String::from_utf8_lossy(own) == cname)
    }

    pub(super) fn latency(&self) -> Option<Latency> {
        let queue = self.state.queue.as_ref()?;
        let (report, _) = self.last_report?;
        let sampled = MediaTime::from_ticks((report.ntp_time.0 >> 8) as i64, 1 << 24);
        let offset = queue.place(report.timestamp) - sampled;
        Some(Latency {
            needed: offset + queue.lag()?,
            played: queue.last_played_lag().map(|lag| offset + lag),
        })
    }

    pub(super) fn hold_back(&mut self, latency: MediaTime) {
        let extra = self
            .latency()
            .map_or(MediaTime::ZERO, |own| (latency - own.needed).max(MediaTime::ZERO));
        self.state.queue.iter_mut().for_each(|queue| queue.extra = extra);
    }

    pub(super) fn describe(&self) -> Participant {
        Participant {
            ssrc: self.ssrc.0,
            cname: self.text(Item::Cname),
            name: self.text(Item::Name),
            received: self.reception.received() as u64,
            lost: self.reception.lost(),
            jitter: self.stats().jitter,
            round_trip: self.round_trip,
            buffer: self.state.queue.as_deref().map_or(Duration::ZERO, Queue::need),
        }
    }
}
