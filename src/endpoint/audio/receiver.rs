//! Takes one source's packets to its jitter buffer and into its statistics.
//!
//! The jitter buffer judges each packet by its timestamp as well as its sequence number. So its
//! verdict, which is stricter than `Reception::update`, decides what is counted.

use std::net::SocketAddr;
use std::time::Duration;

use super::incoming::Original;
use super::meter::Meter;
use crate::base::route::Route;
use crate::base::time::{MediaTime, Time};
use crate::endpoint::{Event, Outbox};
use crate::media::playout::{Audio, Delay, OUTAGE, Playout, PlayoutConfig, Verdict};
use crate::session::{
    Continuity, Identity, MissingPackets, Reception, ReceptionStats, SoundPacket, Source,
};
use crate::wire::payload::{Content, Format, Mapping};
use crate::wire::rtcp;
use crate::wire::rtp::{Header, Packet, PayloadType, Sequence};

/// How often a source is told when its packets came.
pub(crate) const FEEDBACK_INTERVAL: Duration = Duration::from_millis(200);

pub(crate) struct Receiver {
    pub playout: Playout,
    /// Of the last audio that came.
    pub format: Format,
    /// When the stream last came back from a long run of losses.
    pub resumed: Option<Time>,
    /// What the jitter buffer held when the last audio had come.
    level: MediaTime,
    meter: Option<Meter>,
    /// Only where it is read, since a room has many receivers.
    pub continuity: Option<Box<Continuity>>,
    missing: MissingPackets,
    accepts_rtx: bool,
    requests: Vec<Sequence>,
}

impl Receiver {
    /// With `measured`, it gives statistics each second.
    pub fn new<S>(
        settings: PlayoutConfig,
        measured: bool,
        now: Time,
        first: &Audio<'_>,
        source: &mut Source<S>,
        outbox: &mut Outbox,
    ) -> Self {
        let mut receiver = Self {
            playout: Playout::new(settings, now, first, &mut |mark| outbox.mark(mark)),
            format: first.format,
            resumed: None,
            level: MediaTime::ZERO,
            meter: measured.then(|| Meter::new(now, source)),
            continuity: measured.then(Box::default),
            missing: MissingPackets::new(now, first.header.sequence, first.length().duration()),
            accepts_rtx: settings.delay == Delay::Adaptive,
            requests: Vec::new(),
        };
        source.note_arrival(now, first.header.sequence);
        source.reception.update(first.header.sequence);
        receiver.note_audio(now, first, &mut source.reception);
        receiver.note_continuity(now, first);
        receiver
    }

    pub fn handle_audio<S>(
        &mut self,
        now: Time,
        audio: &Audio<'_>,
        source: &mut Source<S>,
        outbox: &mut Outbox,
    ) -> Verdict {
        let sequence = audio.header.sequence;
        source.note_arrival(now, sequence);
        let reception = &mut source.reception;
        if (audio.length() * (reception.lead(sequence) - 1)).duration() > OUTAGE {
            self.resumed = Some(now);
        }
        let verdict = self.playout.insert(now, audio, &mut |mark| outbox.mark(mark));
        self.note_continuity(now, audio);
        if let Verdict::Restarted(first) = verdict {
            reception.jump_to(first);
            if first != sequence {
                reception.count(first);
            }
        }
        if verdict != Verdict::Stray {
            reception.count(sequence);
            self.note_audio(now, audio, reception);
        }
        verdict
    }

    /// Fills holes from the earlier blocks that a packet repeats. Its primary block has been handled.
    pub fn handle_redundancy(&mut self, now: Time, packet: &Original<'_>, outbox: &mut Outbox) {
        for audio in packet.redundant_audio(self.format.payload_type) {
            self.playout.repair(&audio, &mut |mark| outbox.mark(mark));
            // A redundant block has no sequence number, so that is worked out from its timestamp.
            let ticks = packet.primary().header.timestamp.since(audio.header.timestamp);
            let back =
                MediaTime::from_frames(ticks, audio.format.clock_rate()).covered_by(audio.length());
            self.missing
                .note_repair(now, Sequence(audio.header.sequence.0.wrapping_sub(back as u16)));
        }
        self.playout.wait_for_repairs(self.missing.repair_delay(now));
    }

    /// Takes the original of a retransmission. It counts towards neither the loss nor the jitter.
    pub fn handle_retransmission(&mut self, now: Time, packet: &Packet<'_>, outbox: &mut Outbox) {
        let header = Header { payload_type: self.format.payload_type, ..packet.header };
        if let Some(frames) = self.format.frames_in(packet.payload) {
            let audio = Audio { header, format: self.format, frames, payload: packet.payload };
            self.playout.insert_retransmission(now, &audio, &mut |mark| outbox.mark(mark));
            self.missing.note_repair(now, header.sequence);
        }
    }

    /// When a missing packet is next to be asked for, by [`send_feedback`].
    pub fn request_time<S>(&self, source: &Source<S>) -> Option<Time> {
        self.missing.poll_timeout(self.round_trip_for_requests(source)?, source.stats().jitter)
    }

    /// `None` unless the source retransmits.
    fn round_trip_for_requests<S>(&self, source: &Source<S>) -> Option<Duration> {
        source.round_trip.filter(|_| {
            source.capabilities().wants_feedback && source.left.is_none() && self.accepts_rtx
        })
    }

    /// A packet that is not audio still uses up a sequence number.
    pub fn handle_non_audio<S>(
        &mut self,
        now: Time,
        packet: &Original<'_>,
        source: &mut Source<S>,
    ) {
        let Packet { header, payload, .. } = *packet.primary();
        if self.playout.insert_non_audio(header.sequence) {
            self.continuity.iter_mut().for_each(|it| it.note_signal(now, header.sequence));
            source.note_arrival(now, header.sequence);
            source.reception.count(header.sequence);
            self.missing.note_packet(now, header.sequence, None);
            if packet.content == Content::Noise {
                self.playout.describe_noise(payload);
            }
        }
    }

    /// Goes on with another source, whose first two packets these are.
    pub fn take_over(
        &mut self,
        now: Time,
        [first, second]: [&Audio<'_>; 2],
        reception: &mut Reception,
        outbox: &mut Outbox,
    ) {
        self.playout.take_over(now, first, second, &mut |mark| outbox.mark(mark));
        self.resumed = Some(now);
        self.continuity.iter_mut().for_each(|continuity| **continuity = Continuity::default());
        *reception = Reception::new(first.header.sequence);
        reception.count(first.header.sequence);
        reception.count(second.header.sequence);
        self.note_audio(now, second, reception);
    }

    /// When statistics are next due.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.meter.as_ref().map(|meter| meter.due)
    }

    pub fn handle_timeout<S>(&mut self, now: Time, source: &mut Source<S>, outbox: &mut Outbox) {
        if self.poll_timeout().is_some_and(|due| due <= now) {
            self.measure(now, source, outbox);
        }
    }

    /// Gives the statistics of the last, unfinished interval, and none after it.
    pub fn finish<S>(&mut self, now: Time, source: &mut Source<S>, outbox: &mut Outbox) {
        self.measure(now, source, outbox);
        self.meter = None;
    }

    pub fn stats<S>(&self, source: &Source<S>) -> ReceptionStats {
        let level = if self.playout.has_underrun() { MediaTime::ZERO } else { self.level };
        ReceptionStats {
            buffer: Some((level.duration(), self.playout.target().duration())),
            ..source.stats()
        }
    }

    fn measure<S>(&mut self, now: Time, source: &mut Source<S>, outbox: &mut Outbox) {
        if let Some(meter) = &mut self.meter {
            let drift = self.continuity.as_ref().and_then(|continuity| continuity.drift());
            let statistics =
                meter.read(now, source, &self.playout, self.format, self.level.duration(), drift);
            outbox.events.push_back(Event::Statistics(statistics));
        }
    }

    fn note_continuity(&mut self, now: Time, audio: &Audio<'_>) {
        if let Some(continuity) = &mut self.continuity {
            let length = Some(audio.length().duration());
            let mapping = Mapping::Audio(audio.format);
            continuity
                .note_sound(now, SoundPacket::new(audio.header, audio.payload, mapping, length));
        }
    }

    fn note_audio(&mut self, now: Time, audio: &Audio<'_>, reception: &mut Reception) {
        self.format = audio.format;
        self.missing.note_packet(now, audio.header.sequence, Some(audio.length().duration()));
        self.level = self.playout.level();
        self.meter.iter_mut().for_each(|meter| meter.octets += audio.payload.len() as u64);
        reception.time(now, &audio.header, audio.format.clock_rate());
    }
}

/// Sends a source the feedback that is due: when its packets came, and which of them `receiver` wants again.
pub(crate) fn send_feedback<S>(
    now: Time,
    own: &Identity,
    source: &mut Source<S>,
    receiver: Option<&mut Receiver>,
    interval: Duration,
    route: Route,
    outbox: &mut Outbox,
) {
    let mut lost = &[][..];
    if let Some(receiver) = receiver
        && let Some(round_trip) = receiver.round_trip_for_requests(source)
    {
        receiver.requests.clear();
        receiver.missing.requests(now, round_trip, source.stats().jitter, &mut receiver.requests);
        lost = &receiver.requests;
    }
    let is_due = source.is_feedback_due(now, interval);
    if is_due || !lost.is_empty() {
        outbox.send(route, |out| {
            if !lost.is_empty() {
                rtcp::write_nack(out, own.ssrc, source.ssrc, lost.iter().copied());
            }
            if is_due {
                source.write_feedback(now, own.ssrc, own.ntp_time(now), out);
            }
        });
    }
}

/// Says once for each payload type why it is not played. It holds a bit for each type.
#[derive(Default)]
pub(crate) struct UnplayableWarnings(u128);

impl UnplayableWarnings {
    pub fn warn(
        &mut self,
        from: SocketAddr,
        payload_type: PayloadType,
        outbox: &mut Outbox,
        why: impl FnOnce() -> String,
    ) {
        let bit = 1 << payload_type.0;
        if self.0 & bit == 0 {
            self.0 |= bit;
            outbox.events.push_back(Event::Unplayable { from, why: why() });
        }
    }
}
