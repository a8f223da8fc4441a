//! Our own stream: numbering, encoding, pauses, and the counts for sender reports.

use std::time::Duration;

use super::outbox::{Outbox, Route};
use crate::base::time::{Time, duration_of, frames_in};
use crate::base::trace::Mark;
use crate::media::codec::{Encoder, Quality, noise_level};
use crate::media::dsp::{EchoNoiseFilter, Filtering, VoiceDetector, apply_gain, power};
use crate::session::rate::{BitrateController, Feedback, Plan, Thresholds};
use crate::wire::payload::{Encoding, Format};
use crate::wire::red;
use crate::wire::rtcp::{NtpTime, ReportBlock, SenderInfo};
use crate::wire::rtp::{Header, PayloadType, Sequence, Ssrc, Timestamp};

/// A sign of life in a pause, sooner than another caller could take the peer over.
const KEEP_ALIVE: Duration = Duration::from_millis(1500);

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Settings {
    pub quality: Quality,
    /// Whether to stop sending while nobody speaks.
    pub skip_silence: bool,
    pub filtering: Filtering,
    /// Whether each packet tells its level, for a mixer.
    pub tell_level: bool,
    /// Of the first packet.
    pub numbering: (Sequence, Timestamp),
    /// With this type, each packet repeats the block before it (RFC 2198).
    pub redundancy: Option<PayloadType>,
    /// With these, Opus follows the receiver's reports.
    pub adaptation: Option<Thresholds>,
}

pub(crate) struct Sender {
    pub route: Route,
    /// The payload type for comfort noise, if the peer is known to take it.
    pub noise_type: Option<PayloadType>,
    settings: Settings,
    format: Format,
    frames: usize,
    encoder: Encoder,
    redundancy: Option<red::Encoder>,
    /// The block that was asked for. The budget may choose a longer one.
    asked_frames: usize,
    controller: Option<BitrateController>,
    filter: Option<EchoNoiseFilter>,
    detector: Option<VoiceDetector>,
    /// In a pause, when the last packet left.
    paused: Option<Time>,
    /// The last block of a pause, which holds the soft start of the word that ends it.
    lead_in: Vec<f32>,
    next: Header,
    /// When the sample that `next.timestamp` names was recorded.
    next_recorded: Time,
    packets: u32,
    octets: u32,
}

impl Sender {
    pub fn new(
        now: Time,
        ssrc: Ssrc,
        route: Route,
        settings: Settings,
        block: (Format, usize),
    ) -> Self {
        let (format, frames) = block;
        Self {
            route,
            noise_type: None,
            settings,
            format,
            frames,
            encoder: Encoder::new(format, settings.quality),
            redundancy: settings.redundancy.map(red::Encoder::new),
            asked_frames: frames,
            controller: settings.adaptation.filter(|_| format.encoding == Encoding::Opus).map(
                |thresholds| {
                    BitrateController::new(
                        now,
                        thresholds,
                        Plan { quality: settings.quality, frames },
                    )
                },
            ),
            filter: EchoNoiseFilter::new(settings.filtering, format.rate),
            detector: settings.skip_silence.then(|| VoiceDetector::new(format.rate)),
            paused: None,
            lead_in: Vec::new(),
            next: Header {
                marker: settings.skip_silence,
                payload_type: format.payload_type,
                sequence: settings.numbering.0,
                timestamp: settings.numbering.1,
                ssrc,
            },
            next_recorded: now,
            packets: 0,
            octets: 0,
        }
    }

    pub fn block(&self) -> (Format, usize) {
        (self.format, self.frames)
    }

    pub fn asked_block(&self) -> (Format, usize) {
        (self.format, self.asked_frames)
    }

    pub fn handle_report(
        &mut self,
        now: Time,
        receiver: Ssrc,
        block: &ReportBlock,
        round_trip: Option<Duration>,
    ) {
        let (loss, jitter) = (
            f32::from(block.fraction_lost) / 256.0,
            duration_of(block.jitter.into(), self.format.clock_rate()),
        );
        let feedback = Feedback { loss, jitter, round_trip };
        if let Some(plan) = self
            .controller
            .as_mut()
            .and_then(|controller| controller.report(now, receiver, feedback))
        {
            self.encoder.tune(plan.quality);
            self.frames = plan.frames;
        }
    }

    /// Starts afresh towards `route`, but for the numbering.
    pub fn redirect(&mut self, route: Route, block: (Format, usize)) {
        let fresh = Self::new(self.next_recorded, self.next.ssrc, route, self.settings, block);
        let next =
            Header { sequence: self.next.sequence, timestamp: self.next.timestamp, ..fresh.next };
        *self = Self { next, packets: self.packets, octets: self.octets, ..fresh };
    }

    /// Takes note of what goes to the speaker, and so may come back as echo.
    pub fn hear(&mut self, rate: u32, sound: &[f32]) {
        self.filter.iter_mut().for_each(|filter| filter.hear(rate, sound));
    }

    /// Takes a block whose recording ended `now`.
    pub fn send(&mut self, now: Time, block: &mut [f32], gain: f32, outbox: &mut Outbox) {
        self.filter.iter_mut().for_each(|filter| filter.clean(block));
        apply_gain(block, gain);
        if self.detector.as_mut().is_none_or(|detector| detector.hears_voice(block)) {
            if self.paused.take().is_some() && !self.lead_in.is_empty() {
                let lead_in = std::mem::take(&mut self.lead_in);
                self.next.timestamp = self.next.timestamp.before(self.ticks(lead_in.len() as u64));
                self.send_audio(&lead_in, outbox);
                self.lead_in = lead_in;
            }
            self.lead_in.clear();
            self.send_audio(block, outbox);
        } else if self.paused.is_none_or(|sent| now - sent >= KEEP_ALIVE) {
            self.paused = Some(now);
            self.announce_pause(now, block, outbox);
        } else {
            self.pass(now, block.len() as u64);
            self.lead_in.extend_from_slice(block);
        }
        self.next_recorded = now;
    }

    /// Lets `frames` go by unsent: the timestamp moves and the sequence number does not.
    pub fn pass(&mut self, now: Time, frames: u64) {
        self.next.timestamp = self.next.timestamp.after(self.ticks(frames));
        self.next.marker = self.settings.skip_silence;
        self.next_recorded = now;
        self.lead_in.clear();
    }

    pub fn info(&self, now: Time, ntp_time: NtpTime) -> SenderInfo {
        let ticks = frames_in(now - self.next_recorded, self.format.clock_rate());
        let timestamp = self.next.timestamp.after(ticks);
        SenderInfo { ntp_time, timestamp, packets: self.packets, octets: self.octets }
    }

    /// Sends the noise's level, or else a silent block for the receiver to repeat.
    fn announce_pause(&mut self, now: Time, block: &mut [f32], outbox: &mut Outbox) {
        if let Some(payload_type) = self.noise_type {
            let header = Header { marker: false, payload_type, ..self.next };
            self.send_packet(header, None, outbox, |_, out| out.push(noise_level(power(block))));
            self.pass(now, block.len() as u64);
        } else {
            block.fill(0.0);
            self.send_audio(block, outbox);
            self.lead_in.clear();
        }
    }

    fn send_audio(&mut self, block: &[f32], outbox: &mut Outbox) {
        let level = self.settings.tell_level.then(|| noise_level(power(block)));
        self.send_packet(self.next, level, outbox, |encoder, out| encoder.encode(block, out));
        self.next.timestamp = self.next.timestamp.after(self.ticks(block.len() as u64));
        self.next.marker = false;
    }

    fn send_packet(
        &mut self,
        header: Header,
        level: Option<u8>,
        outbox: &mut Outbox,
        payload: impl FnOnce(&mut Encoder, &mut Vec<u8>),
    ) {
        outbox.send(self.route, |out| {
            let payload_type =
                self.redundancy.as_ref().map_or(header.payload_type, |red| red.payload_type);
            let outer = Header { payload_type, ..header };
            match level {
                Some(level) => outer.write_with_level(level, out),
                None => outer.write(out),
            }
            let start = out.len();
            match &mut self.redundancy {
                Some(red) => red.write(header, out, |out| payload(&mut self.encoder, out)),
                None => payload(&mut self.encoder, out),
            }
            self.octets = self.octets.wrapping_add((out.len() - start) as u32);
        });
        outbox.mark(Mark::Sent);
        self.packets = self.packets.wrapping_add(1);
        self.next.sequence = self.next.sequence.next();
    }

    fn ticks(&self, frames: u64) -> u64 {
        frames * u64::from(self.format.clock_rate()) / u64::from(self.format.rate)
    }
}
