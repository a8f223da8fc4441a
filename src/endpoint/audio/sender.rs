//! From recorded blocks to RTP packets: filtering, pauses, encoding and redundancy.

use std::time::Duration;

use crate::base::route::Route;
use crate::base::time::Time;
use crate::base::trace::Mark;
use crate::endpoint::Outbox;
use crate::media::codec::{Encoder, Quality, noise_level};
use crate::media::dsp::{EchoNoiseFilter, Filtering, VoiceDetector, apply_gain, power};
use crate::session::rate::{BitrateController, Plan, Thresholds};
use crate::session::{Feedback, Numbering, Outgoing, SourceTable};
use crate::wire::payload::{Encoding, Format};
use crate::wire::red;
use crate::wire::rtp::{Header, PayloadType, Ssrc};

/// How often a packet is sent in a pause. It is less than the silence after which another caller may take over.
const KEEP_ALIVE: Duration = Duration::from_millis(1500);

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Sending {
    pub quality: Quality,
    /// Whether to stop sending while nobody speaks.
    pub skip_silence: bool,
    pub filtering: Filtering,
    /// Whether each packet gives its audio level (RFC 6464), for a mixer.
    pub tell_level: bool,
    pub numbering: Numbering,
    /// With this type, each packet repeats the block before it (RFC 2198).
    pub redundancy: Option<PayloadType>,
    /// With these, Opus follows the receiver's reports.
    pub adaptation: Option<Thresholds>,
}

pub(crate) struct Sender {
    pub route: Route,
    /// The payload type for comfort noise, if the peer is known to take it.
    pub noise_type: Option<PayloadType>,
    settings: Sending,
    format: Format,
    frames: usize,
    encoder: Encoder,
    redundancy: Option<red::Encoder>,
    /// The block that was asked for. The controller may choose a longer one.
    asked_frames: usize,
    controller: Option<BitrateController>,
    filter: Option<EchoNoiseFilter>,
    detector: Option<VoiceDetector>,
    /// In a pause, when the last packet left.
    paused: Option<Time>,
    /// The last block of a pause. It holds the soft start of the next talkspurt, and is sent with that.
    lead_in: Vec<f32>,
    /// Whether the next packet begins a talkspurt.
    marker: bool,
}

impl Sender {
    pub fn new(
        now: Time,
        route: Route,
        settings: Sending,
        (format, frames): (Format, usize),
    ) -> Self {
        let adaptation = settings.adaptation.filter(|_| format.encoding == Encoding::Opus);
        Self {
            route,
            noise_type: None,
            settings,
            format,
            frames,
            encoder: Encoder::new(format, settings.quality),
            redundancy: settings.redundancy.map(red::Encoder::new),
            asked_frames: frames,
            controller: adaptation.map(|thresholds| {
                BitrateController::new(now, thresholds, Plan { quality: settings.quality, frames })
            }),
            filter: EchoNoiseFilter::new(settings.filtering, format.rate),
            detector: settings.skip_silence.then(|| VoiceDetector::new(format.rate)),
            paused: None,
            lead_in: Vec::new(),
            marker: settings.skip_silence,
        }
    }

    pub fn format(&self) -> Format {
        self.format
    }

    /// The rate and the length of the blocks that `send` takes.
    pub fn capture_block(&self) -> (u32, usize) {
        (self.format.rate, self.frames)
    }

    pub fn asked_block(&self) -> (Format, usize) {
        (self.format, self.asked_frames)
    }

    pub fn handle_feedback<S>(
        &mut self,
        now: Time,
        sources: &mut SourceTable<S>,
        receiver: Ssrc,
        feedback: Feedback,
    ) {
        if let Some(plan) = self
            .controller
            .as_mut()
            .and_then(|controller| controller.report(now, sources, receiver, feedback))
        {
            self.encoder.tune(plan.quality);
            self.frames = plan.frames;
        }
    }

    /// Takes note of what goes to the speaker, and so may come back as echo.
    pub fn note_played(&mut self, rate: u32, sound: &[f32]) {
        self.filter.iter_mut().for_each(|filter| filter.hear(rate, sound));
    }

    /// Takes a block whose recording ended `now`.
    pub fn send(
        &mut self,
        now: Time,
        block: &mut [f32],
        gain: f32,
        outgoing: &mut Outgoing,
        outbox: &mut Outbox,
    ) {
        self.filter.iter_mut().for_each(|filter| filter.clean(block));
        apply_gain(block, gain);
        if self.detector.as_mut().is_none_or(|detector| detector.hears_voice(block)) {
            if self.paused.take().is_some() && !self.lead_in.is_empty() {
                let lead_in = std::mem::take(&mut self.lead_in);
                outgoing.timestamp = outgoing.timestamp.before(self.ticks(lead_in.len() as u64));
                self.send_audio(&lead_in, outgoing, outbox);
                self.lead_in = lead_in;
            }
            self.lead_in.clear();
            self.send_audio(block, outgoing, outbox);
        } else if self.paused.is_none_or(|sent| now - sent >= KEEP_ALIVE) {
            self.paused = Some(now);
            self.announce_pause(now, block, outgoing, outbox);
        } else {
            self.skip(now, block.len() as u64, outgoing);
            self.lead_in.extend_from_slice(block);
        }
        outgoing.sampled = Some(now);
    }

    /// Lets `frames` go by unsent: the timestamp moves and the sequence number does not.
    pub fn skip(&mut self, now: Time, frames: u64, outgoing: &mut Outgoing) {
        outgoing.timestamp = outgoing.timestamp.after(self.ticks(frames));
        outgoing.sampled = Some(now);
        self.marker = self.settings.skip_silence;
        self.lead_in.clear();
    }

    /// Sends comfort noise, or else a silent block for the receiver to repeat.
    fn announce_pause(
        &mut self,
        now: Time,
        block: &mut [f32],
        outgoing: &mut Outgoing,
        outbox: &mut Outbox,
    ) {
        if let Some(payload_type) = self.noise_type {
            let header = outgoing.header(payload_type, outgoing.timestamp, false);
            self.send_packet(header, None, outgoing, outbox, |_, out| {
                out.push(noise_level(power(block)))
            });
            self.skip(now, block.len() as u64, outgoing);
        } else {
            block.fill(0.0);
            self.send_audio(block, outgoing, outbox);
            self.lead_in.clear();
        }
    }

    fn send_audio(&mut self, block: &[f32], outgoing: &mut Outgoing, outbox: &mut Outbox) {
        let level = self.settings.tell_level.then(|| noise_level(power(block)));
        let header = outgoing.header(
            self.format.payload_type,
            outgoing.timestamp,
            std::mem::take(&mut self.marker),
        );
        self.send_packet(header, level, outgoing, outbox, |encoder, out| {
            encoder.encode(block, out)
        });
        outgoing.timestamp = outgoing.timestamp.after(self.ticks(block.len() as u64));
    }

    fn send_packet(
        &mut self,
        header: Header,
        level: Option<u8>,
        outgoing: &mut Outgoing,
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
            outgoing.note_sent(out.len() - start);
        });
        outbox.mark(Mark::Sent);
    }

    fn ticks(&self, frames: u64) -> u64 {
        frames * u64::from(self.format.clock_rate()) / u64::from(self.format.rate)
    }
}
