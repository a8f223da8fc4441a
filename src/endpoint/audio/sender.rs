//! From recorded blocks to RTP packets: filtering, pauses and encoding.

use std::time::Duration;

use super::transmitter::{IP_AND_UDP, Transmitter};
use crate::base::route::Route;
use crate::base::time::Time;
use crate::base::trace::Mark;
use crate::endpoint::Outbox;
use crate::media::codec::{Encoder, Quality, noise_level};
use crate::media::dsp::{EchoNoiseFilter, Filtering, VoiceDetector, apply_gain};
use crate::media::frames::{Frames, SampleSpec, Sound};
use crate::media::playout::LIVE_BLOCK;
use crate::session::rate::{Request, Thresholds};
use crate::session::{Numbering, Outgoing, RtpSession, SourceTable};
use crate::wire::payload::{Encoding, Format, opus};
use crate::wire::rtp::{HEADER_SIZE, Header, PayloadType};

/// How often a packet is sent in a pause. It is less than the silence after which another caller may take over.
const KEEP_ALIVE: Duration = Duration::from_millis(1500);
/// By then the encoder has put out all earlier sound, and has come to rest.
const SILENCE_BEFORE_PAUSE: Duration = Duration::from_millis(400);
const PAUSE_ANNOUNCED_FOR: Duration = Duration::from_millis(60);
/// An Opus packet of up to this size holds no sound, and need not be sent.
const MAX_DTX_SIZE: usize = 2;
/// The header extension for the audio level.
const LEVEL_SIZE: usize = 8;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Sending {
    /// How many are recorded. They are mixed up or down to what the format has.
    pub channels: usize,
    pub quality: Quality,
    /// Whether to stop sending while nobody speaks.
    pub skip_silence: bool,
    /// Whether an Opus stream pauses in digital silence, as from a muted microphone.
    pub skip_digital_silence: bool,
    pub filtering: Filtering,
    /// Whether each packet gives its audio level (RFC 6464), for a mixer.
    pub tell_level: bool,
    pub numbering: Numbering,
    /// With this type, each packet repeats the block before it (RFC 2198).
    pub redundancy: Option<PayloadType>,
    /// With these, the stream adapts its rate and its repair to the path.
    pub adaptation: Option<Thresholds>,
}

impl Default for Sending {
    fn default() -> Self {
        Self {
            channels: 1,
            quality: Quality::default(),
            skip_silence: false,
            skip_digital_silence: false,
            filtering: Filtering::default(),
            tell_level: false,
            numbering: Numbering::default(),
            redundancy: None,
            adaptation: None,
        }
    }
}

pub(crate) struct Sender {
    pub route: Route,
    /// The payload type for comfort noise, if the peer is known to take it.
    pub noise_type: Option<PayloadType>,
    /// Whether programs that we know nothing of may be listening, and so only plain packets are sent.
    pub has_unknown_receivers: bool,
    pub transmitter: Transmitter,
    settings: Sending,
    format: Format,
    encoder: Encoder,
    payload: Vec<u8>,
    filter: Option<EchoNoiseFilter>,
    /// Opus needs none, since it finds the pauses itself (DTX).
    detector: Option<VoiceDetector>,
    /// In a pause, when the last packet left.
    paused: Option<Time>,
    /// The last block of a pause. It holds the soft start of the next talkspurt, and is sent with that.
    lead_in: Frames,
    /// For how long the input has been all zeros.
    silent_for: Duration,
    /// Whether the next packet begins a talkspurt.
    marker: bool,
}

impl Sender {
    pub fn new(route: Route, settings: Sending, (format, frames): (Format, usize)) -> Self {
        let dtx = settings.skip_silence && format.encoding == Encoding::Opus;
        let quality = Quality { dtx, ..settings.quality.for_block(frames) };
        let spec = format.spec(settings.channels);
        let overhead = IP_AND_UDP + HEADER_SIZE + if settings.tell_level { LEVEL_SIZE } else { 0 };
        let mut transmitter =
            Transmitter::new(Request { format, quality, frames, overhead }, settings.adaptation);
        transmitter.fixed_redundancy = settings.redundancy;
        Self {
            route,
            noise_type: None,
            has_unknown_receivers: false,
            transmitter,
            settings,
            format,
            encoder: Encoder::new(format, quality),
            payload: Vec::new(),
            filter: EchoNoiseFilter::new(settings.filtering, spec),
            detector: (settings.skip_silence && !dtx).then(|| VoiceDetector::new(format.rate)),
            paused: None,
            lead_in: Frames::new(spec),
            silent_for: Duration::ZERO,
            marker: settings.skip_silence,
        }
    }

    pub fn format(&self) -> Format {
        self.format
    }

    /// The spec and the length of the blocks that `send` takes.
    pub fn capture_block(&self) -> (SampleSpec, usize) {
        (self.format.spec(self.settings.channels), self.transmitter.plan.frames)
    }

    /// Whether it sends music in blocks that are short enough to play together.
    pub fn is_live(&self) -> bool {
        let (spec, frames) = self.capture_block();
        self.settings.quality.mode.is_music() && spec.duration(frames) < LIVE_BLOCK
    }

    pub fn asked_block(&self) -> (Format, usize) {
        (self.format, self.transmitter.request.frames)
    }

    /// Sends the session's report on this stream.
    pub fn send_report<S>(
        &self,
        now: Time,
        session: &mut RtpSession<S>,
        route: Route,
        is_leaving: bool,
        outbox: &mut Outbox,
    ) {
        let report = session.usual_report(self.format.clock_rate(), is_leaving);
        outbox.send(route, |out| session.write_report(now, report, out));
        outbox.mark(Mark::ReportSent);
    }

    /// Fits the stream to its receivers. It is called when one has reported, come or gone.
    pub fn adapt<S>(&mut self, receivers: &SourceTable<S>) {
        if !self.transmitter.update(receivers.present()) {
            return;
        }
        if self.has_unknown_receivers {
            self.transmitter.conditions.capabilities.accepts_red = false;
            self.transmitter.conditions.capabilities.accepts_rtx = false;
        }
        let plan = self.transmitter.request.plan(&self.transmitter.conditions);
        if std::mem::replace(&mut self.transmitter.plan, plan).quality != plan.quality {
            self.encoder.tune(plan.quality);
        }
    }

    /// Takes note of what goes to the speaker, and so may come back as echo.
    pub fn note_played(&mut self, sound: Sound<'_>) {
        self.filter.iter_mut().for_each(|filter| filter.hear(sound));
    }

    /// Takes a block whose recording ended `now`.
    pub fn send(
        &mut self,
        now: Time,
        block: &mut Frames,
        gain: f32,
        outgoing: &mut Outgoing,
        outbox: &mut Outbox,
    ) {
        let is_silent = gain == 0.0 || block.samples.iter().all(|&sample| sample == 0.0);
        let length = block.duration();
        self.silent_for = if is_silent { self.silent_for + length } else { Duration::ZERO };
        self.filter.iter_mut().for_each(|filter| filter.clean(block));
        apply_gain(&mut block.samples, gain);
        if self.settings.skip_digital_silence
            && self.format.encoding == Encoding::Opus
            && self.silent_for > SILENCE_BEFORE_PAUSE
        {
            return self.send_pause(now, block.len(), outgoing, outbox);
        }
        if self.detector.as_mut().is_none_or(|detector| detector.hears_voice(&block.downmix())) {
            if self.paused.take().is_some() && !self.lead_in.is_empty() {
                let lead_in = std::mem::take(&mut self.lead_in);
                outgoing.timestamp = outgoing.timestamp.before(self.ticks(lead_in.len() as u64));
                self.send_audio(now, lead_in.view(), outgoing, outbox);
                self.lead_in = lead_in;
            }
            self.lead_in.clear();
            self.send_audio(now, block.view(), outgoing, outbox);
        } else if self.paused.is_none_or(|sent| now - sent >= KEEP_ALIVE) {
            self.paused = Some(now);
            self.announce_pause(now, block, outgoing, outbox);
        } else {
            self.skip(now, block.len() as u64, outgoing);
            self.lead_in.append(block.view());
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

    /// Lets a block go by on hold. The next one that is sent begins a talkspurt.
    pub fn hold(&mut self, now: Time, frames: u64, outgoing: &mut Outgoing) {
        self.skip(now, frames, outgoing);
        self.marker = true;
    }

    /// Sends a packet that holds no sound, with no redundancy and no padding.
    pub fn send_signal(
        &mut self,
        now: Time,
        header: Header,
        payload: &[u8],
        outgoing: &mut Outgoing,
        outbox: &mut Outbox,
    ) {
        outbox.send(self.route, |out| self.transmitter.write_plain(now, header, payload, out));
        outgoing.note_sent(payload.len());
    }

    /// Sends a packet with no sound now and then, as Opus's DTX does. The first few go in a row, so
    /// that one lost packet does not hide the pause.
    fn send_pause(
        &mut self,
        now: Time,
        frames: usize,
        outgoing: &mut Outgoing,
        outbox: &mut Outbox,
    ) {
        let is_new = self.silent_for <= SILENCE_BEFORE_PAUSE + PAUSE_ANNOUNCED_FOR;
        if is_new || self.paused.is_none_or(|sent| now - sent >= KEEP_ALIVE) {
            self.paused = Some(now);
            self.payload.clear();
            opus::write_empty(frames, &mut self.payload);
            let header = outgoing.header(self.format.payload_type, outgoing.timestamp, false);
            let level = self.settings.tell_level.then(|| noise_level(0.0));
            self.send_packet(now, header, level, outgoing, outbox);
        }
        self.skip(now, frames as u64, outgoing);
    }

    /// Sends comfort noise, or else a silent block for the receiver to repeat.
    fn announce_pause(
        &mut self,
        now: Time,
        block: &mut Frames,
        outgoing: &mut Outgoing,
        outbox: &mut Outbox,
    ) {
        if let Some(payload_type) = self.noise_type {
            let header = outgoing.header(payload_type, outgoing.timestamp, false);
            self.payload.clear();
            self.payload.push(noise_level(block.power()));
            self.send_packet(now, header, None, outgoing, outbox);
            self.skip(now, block.len() as u64, outgoing);
        } else {
            block.samples.fill(0.0);
            self.send_audio(now, block.view(), outgoing, outbox);
            self.lead_in.clear();
        }
    }

    fn send_audio(
        &mut self,
        now: Time,
        block: Sound<'_>,
        outgoing: &mut Outgoing,
        outbox: &mut Outbox,
    ) {
        // The first packet of a pause tells the receiver that it begins. The rest are left out.
        let was_paused = self.payload.len() <= MAX_DTX_SIZE && !self.payload.is_empty();
        self.payload.clear();
        self.encoder.encode(block, &mut self.payload);
        if self.transmitter.plan.quality.dtx && was_paused && self.payload.len() <= MAX_DTX_SIZE {
            return self.skip(now, block.len() as u64, outgoing);
        }
        let level = self.settings.tell_level.then(|| noise_level(block.power()));
        let header = outgoing.header(
            self.format.payload_type,
            outgoing.timestamp,
            std::mem::take(&mut self.marker),
        );
        self.send_packet(now, header, level, outgoing, outbox);
        outgoing.timestamp = outgoing.timestamp.after(self.ticks(block.len() as u64));
    }

    fn send_packet(
        &mut self,
        now: Time,
        header: Header,
        level: Option<u8>,
        outgoing: &mut Outgoing,
        outbox: &mut Outbox,
    ) {
        outbox.send(self.route, |out| {
            outgoing.note_sent(self.transmitter.write(
                now,
                header,
                &self.payload,
                out,
                |header, out| match level {
                    Some(level) => header.write_with_level(level, out),
                    None => header.write(out),
                },
            ));
        });
        outbox.mark(Mark::Sent);
    }

    fn ticks(&self, frames: u64) -> u64 {
        frames * u64::from(self.format.clock_rate()) / u64::from(self.format.rate)
    }
}
