//! Takes one source's packets to its jitter buffer and into its statistics.
//!
//! The jitter buffer judges each packet by its timestamp as well as its sequence number. So its
//! verdict, which is stricter than `Reception::update`, decides what is counted.

use std::net::SocketAddr;

use super::meter::Meter;
use crate::base::time::{MediaTime, Time};
use crate::endpoint::{Event, Outbox};
use crate::media::playout::{Audio, OUTAGE, Playout, Settings, Verdict};
use crate::session::{Reception, ReceptionStats, Source};
use crate::wire::payload::{Content, Format, PayloadMap};
use crate::wire::red::Blocks;
use crate::wire::rtp::{Packet, PayloadType};

pub(crate) struct Receiver {
    pub playout: Playout,
    /// Of the last audio that came.
    pub format: Format,
    /// When the stream last came back from a long run of losses.
    pub resumed: Option<Time>,
    /// What the jitter buffer held when the last audio had come.
    level: MediaTime,
    meter: Option<Meter>,
}

impl Receiver {
    /// With `measured`, it gives statistics each second.
    pub fn new<S>(
        settings: Settings,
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
        };
        source.reception.update(first.header.sequence);
        receiver.note_audio(now, first, &mut source.reception);
        receiver
    }

    pub fn handle_audio(
        &mut self,
        now: Time,
        audio: &Audio<'_>,
        reception: &mut Reception,
        outbox: &mut Outbox,
    ) -> Verdict {
        let sequence = audio.header.sequence;
        if (audio.length() * (reception.lead(sequence) - 1)).duration() > OUTAGE {
            self.resumed = Some(now);
        }
        let verdict = self.playout.insert(now, audio, &mut |mark| outbox.mark(mark));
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
    pub fn handle_redundancy(
        &mut self,
        blocks: Blocks<'_>,
        payloads: &PayloadMap,
        outbox: &mut Outbox,
    ) {
        for block in blocks.redundant() {
            if let Some(audio) =
                Audio::of(&block, payloads.content(&block, Some(self.format.payload_type)))
            {
                self.playout.repair(&audio, &mut |mark| outbox.mark(mark));
            }
        }
    }

    /// A packet that is not audio still uses up a sequence number.
    pub fn handle_non_audio(
        &mut self,
        packet: &Packet<'_>,
        content: Content,
        reception: &mut Reception,
    ) {
        if self.playout.insert_non_audio(packet.header.sequence) {
            reception.count(packet.header.sequence);
            if content == Content::Noise {
                self.playout.describe_noise(packet.payload);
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
            let statistics =
                meter.read(now, source, &self.playout, self.format, self.level.duration());
            outbox.events.push_back(Event::Statistics(statistics));
        }
    }

    fn note_audio(&mut self, now: Time, audio: &Audio<'_>, reception: &mut Reception) {
        self.format = audio.format;
        self.level = self.playout.level();
        self.meter.iter_mut().for_each(|meter| meter.octets += audio.payload.len() as u64);
        reception.time(now, &audio.header, audio.format.clock_rate());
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
