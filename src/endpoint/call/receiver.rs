//! One source's packets, on their way to playout and into its statistics.

use std::time::Duration;

use super::reception::Reception;
use crate::base::time::{MediaTime, Time};
use crate::base::trace::Mark;
use crate::endpoint::ReceptionStats;
use crate::media::playout::{Audio, OUTAGE, Playout, Settings, Verdict};
use crate::wire::payload::{Content, Format, PayloadMap};
use crate::wire::red::Blocks;
use crate::wire::rtp::Packet;

pub(crate) struct Receiver {
    pub playout: Playout,
    pub reception: Reception,
    /// Of the last audio that came.
    pub format: Format,
    pub octets: u64,
    /// What the buffer held when that audio had come.
    pub level: MediaTime,
    /// When the stream last came back from a long run of losses.
    pub resumed: Option<Time>,
}

impl Receiver {
    pub fn new(
        settings: Settings,
        now: Time,
        first: &Audio<'_>,
        mark: &mut impl FnMut(Mark),
    ) -> Self {
        let playout = Playout::new(settings, now, first, mark);
        let mut receiver = Self {
            playout,
            reception: Reception::new(first.header.sequence),
            format: first.format,
            octets: 0,
            level: MediaTime::ZERO,
            resumed: None,
        };
        receiver.count(now, first);
        receiver
    }

    pub fn handle_audio(
        &mut self,
        now: Time,
        audio: &Audio<'_>,
        mark: &mut impl FnMut(Mark),
    ) -> Verdict {
        if (audio.length() * (self.reception.lead(audio.header.sequence) - 1)).duration() > OUTAGE {
            self.resumed = Some(now);
        }
        let verdict = self.playout.insert(now, audio, mark);
        if let Verdict::Restarted(first) = verdict {
            self.reception.jump_to(first);
            if first != audio.header.sequence {
                self.reception.count(first);
            }
        }
        if verdict != Verdict::Stray {
            self.count(now, audio);
        }
        verdict
    }

    /// Fills holes from the earlier blocks that a packet repeats. Its primary block has been handled.
    pub fn handle_redundancy(
        &mut self,
        blocks: Blocks<'_>,
        payloads: &PayloadMap,
        mark: &mut impl FnMut(Mark),
    ) {
        for block in blocks.redundant() {
            if let Content::Audio(format, frames) =
                payloads.content(&block, Some(self.format.payload_type))
            {
                self.playout.repair(
                    &Audio { header: block.header, format, frames, payload: block.payload },
                    mark,
                );
            }
        }
    }

    /// A packet that is not audio still uses up a sequence number.
    pub fn handle_non_audio(&mut self, packet: &Packet<'_>, content: Content) {
        if self.playout.insert_non_audio(packet.header.sequence) {
            self.reception.count(packet.header.sequence);
            if content == Content::Noise {
                self.playout.describe_noise(packet.payload);
            }
        }
    }

    /// Goes on with another source, whose first two packets these are.
    pub fn take_over(
        &mut self,
        now: Time,
        first: &Audio<'_>,
        second: &Audio<'_>,
        mark: &mut impl FnMut(Mark),
    ) {
        self.playout.take_over(now, first, second, mark);
        (self.reception, self.resumed) = (Reception::new(first.header.sequence), Some(now));
        self.reception.count(first.header.sequence);
        self.count(now, second);
    }

    pub fn stats(&self, round_trip: Option<Duration>) -> ReceptionStats {
        let level = if self.playout.has_underrun() { MediaTime::ZERO } else { self.level };
        let target = self.playout.levels().1;
        ReceptionStats {
            buffer: Some((level.duration(), target.duration())),
            ..self.reception.stats(round_trip)
        }
    }

    fn count(&mut self, now: Time, audio: &Audio<'_>) {
        (self.format, self.level) = (audio.format, self.playout.levels().0);
        self.octets += audio.payload.len() as u64;
        self.reception.count(audio.header.sequence);
        self.reception.time(now, &audio.header, audio.format.clock_rate());
    }
}
