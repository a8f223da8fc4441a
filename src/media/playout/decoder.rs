//! Turns one stream into samples: decoding, packet loss concealment (PLC) and comfort noise.

use std::collections::VecDeque;

use super::{Audio, Concealment, PlayoutConfig};
use crate::base::time::MediaTime;
use crate::media::buffer::Block;
use crate::media::codec::{ComfortNoise, Decoder, Models};
use crate::media::dsp::{Plc, apply_ramp, cross_fade};
use crate::media::frames::{Frames, SampleSpec, Sound};
use crate::wire::payload::{Encoding, Format};

const TINY_BLOCK: MediaTime = MediaTime::from_millis(2);
/// The length of the cross-fade from concealment into the next decoded block.
const CROSS_FADE: MediaTime = MediaTime::from_millis(4);
const EXACT_COPIES: i64 = 5;
const FADING_COPIES: i64 = 3;
/// When the decoder's concealment starts to fade, and how long that takes.
const CODEC_FADE: (MediaTime, MediaTime) =
    (MediaTime::from_millis(100), MediaTime::from_millis(100));
/// Milliseconds of audio before and after a loss that PLC analyses.
const CONTEXT: usize = 40;
/// A block is background noise if it is within 12 dB of the quietest of so many recent blocks, and
/// 30 dB below full scale.
const LEVEL_MEMORY: usize = 32;
const BACKGROUND_RANGE: f32 = 16.0;
const MAX_BACKGROUND: f32 = 1e-3;

/// Whether a payload holds no sound and says that the sender is pausing: Opus's discontinuous
/// transmission (DTX, RFC 7587 §3.1.3).
pub(super) fn is_dtx(format: Format, payload: &[u8]) -> bool {
    format.encoding == Encoding::Opus && payload.len() <= 2
}

/// Where an Opus stream stands relative to a pause.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Activity {
    Talkspurt,
    Pause,
    /// One block has followed a pause. It is a noise update, or the start of a talkspurt.
    AfterPause,
}

pub(super) struct StreamDecoder {
    concealment: Concealment,
    models: Models,
    downmix: bool,
    is_music: bool,
    decoder: Decoder,
    last_block: Frames,
    /// At least the last `CONTEXT` milliseconds of output.
    past: Frames,
    /// How much has been concealed since the last real block.
    concealed: MediaTime,
    /// Whether the output so far joins the next block without a cross-fade.
    joined: bool,
    forward: Plc,
    backward: Plc,
    scratch: Frames,
    noise: ComfortNoise,
    /// Whether the sender describes its noise (RFC 3389), so that it need not be measured.
    is_noise_described: bool,
    activity: Activity,
    /// The mean squares of the last Opus blocks.
    levels: VecDeque<f32>,
}

impl StreamDecoder {
    pub fn new(settings: PlayoutConfig, first: &Audio<'_>) -> Self {
        let PlayoutConfig { concealment, models, downmix, is_music, .. } = settings;
        let is_mono = downmix || !first.format.is_multichannel(first.payload);
        let decoder = Decoder::new(first.format, is_mono, Models::None);
        let mut last_block = Frames::new(decoder.spec());
        last_block.resize(first.frames);
        let mut stream = Self {
            concealment,
            models: Models::None,
            downmix,
            is_music,
            past: Frames::new(decoder.spec()),
            decoder,
            last_block,
            concealed: MediaTime::ZERO,
            joined: true,
            forward: Plc::default(),
            backward: Plc::default(),
            scratch: Frames::default(),
            noise: ComfortNoise::default(),
            is_noise_described: false,
            activity: Activity::Talkspurt,
            levels: VecDeque::new(),
        };
        stream.set_models(models);
        stream
    }

    /// The models are trained on mono speech, and are used for nothing else.
    pub fn set_models(&mut self, models: Models) {
        let models = if self.is_music || self.spec().channels > 1 { Models::None } else { models };
        if self.concealment == Concealment::Best && self.models != models {
            self.models = models;
            self.decoder.set_models(models);
        }
    }

    /// Whether the last sound came from neural concealment.
    pub fn conceals_with_models(&self) -> bool {
        self.models != Models::None
            && self.decoder.format().encoding == Encoding::Opus
            && self.concealed > MediaTime::ZERO
            && !self.has_codec_faded_out()
    }

    fn has_codec_faded_out(&self) -> bool {
        self.concealed >= CODEC_FADE.0 + CODEC_FADE.1
    }

    pub fn describe_noise(&mut self, payload: &[u8]) {
        self.noise.describe(payload);
        self.is_noise_described = true;
    }

    pub fn forget_noise(&mut self) {
        self.noise = ComfortNoise::default();
        self.is_noise_described = false;
        self.activity = Activity::Talkspurt;
        self.levels.clear();
    }

    /// Whether a sender that uses DTX may have stopped after the last block.
    pub fn may_pause(&self) -> bool {
        self.activity != Activity::Talkspurt || self.is_background()
    }

    fn is_background(&self) -> bool {
        let quietest = self.levels.iter().copied().fold(f32::MAX, f32::min);
        let limit = (quietest * BACKGROUND_RANGE).min(MAX_BACKGROUND);
        self.levels.back().is_some_and(|&last| last <= limit)
    }

    /// Models the comfort noise on the last block, if that `is_background`.
    fn begin_pause(&mut self, is_background: bool) {
        if self.activity != Activity::Pause && !self.levels.is_empty() {
            if is_background && !self.is_noise_described {
                self.noise.imitate(&self.last_block.downmix());
            }
            self.activity = Activity::Pause;
        }
    }

    /// Notes the level of an Opus block. Returns whether it ends a pause.
    fn note_level(&mut self, level: f32) -> bool {
        if self.levels.len() == LEVEL_MEMORY {
            self.levels.pop_front();
        }
        self.levels.push_back(level);
        let ends_pause = self.activity == Activity::Pause;
        self.activity = if ends_pause { Activity::AfterPause } else { Activity::Talkspurt };
        ends_pause
    }

    pub fn format(&self) -> Format {
        self.decoder.format()
    }

    pub fn spec(&self) -> SampleSpec {
        self.decoder.spec()
    }

    /// Whether the decoder can play this block as it is. Opus may turn to stereo at any packet.
    pub fn can_continue_with(&self, block: &Block) -> bool {
        block.format == self.format() && (self.spec().channels > 1 || self.is_mono(block))
    }

    fn is_mono(&self, block: &Block) -> bool {
        self.downmix || !block.format.is_multichannel(&block.payload)
    }

    pub fn rate(&self) -> u32 {
        self.format().rate
    }

    pub fn length_of(&self, frames: usize) -> MediaTime {
        MediaTime::from_frames(frames as i64, self.rate())
    }

    pub fn block_length(&self) -> MediaTime {
        self.length_of(self.last_block.len())
    }

    pub fn past(&self) -> Sound<'_> {
        self.past.tail(self.context())
    }

    fn context(&self) -> usize {
        CONTEXT * self.rate() as usize / 1000
    }

    /// The shortest stretch that can be concealed well.
    pub fn concealment_step(&self) -> MediaTime {
        let usual = match self.method() {
            Concealment::Waveform | Concealment::Silence => MediaTime::from_millis(5),
            Concealment::Repeat => self.block_length(),
            Concealment::Best | Concealment::Plain => MediaTime::from_millis(10),
        };
        // Each step is delay that music takes long to win back.
        if self.is_music { usual.min(self.block_length().max(TINY_BLOCK)) } else { usual }
    }

    /// How long to wait for the packet after a lost `block`. FEC needs it before the gap begins.
    /// Waveform PLC gains nearly as much if it blends only the second half of the gap into it.
    pub fn lookahead(&self, block: MediaTime) -> MediaTime {
        match self.format().encoding {
            // Music has no FEC, and seldom a period that is worth the delay.
            _ if self.is_music => MediaTime::ZERO,
            Encoding::Opus => block,
            _ => block.scaled(0.5),
        }
    }

    /// The method in effect. `Best` and `Plain` fall back if the codec has no PLC of its own.
    fn method(&self) -> Concealment {
        match (self.concealment, self.format().encoding == Encoding::Opus) {
            (Concealment::Best, false) => Concealment::Waveform,
            (Concealment::Plain, false) => Concealment::Repeat,
            (method, _) => method,
        }
    }

    /// Records output as history for PLC and time stretching.
    pub fn remember(&mut self, sound: Sound<'_>) {
        let room = self.context();
        self.past.append(sound.tail(room));
        // Moving it all for each short block would cost more than decoding that.
        if self.past.len() > 2 * room {
            self.past.remove(..self.past.len() - room);
        }
    }

    fn begin_format(&mut self, block: &Block) {
        self.decoder = Decoder::new(block.format, self.is_mono(block), self.models);
        self.set_models(self.models);
        self.past.reset(self.spec(), 0);
        self.last_block.set_spec(self.spec());
        self.joined = true;
        self.activity = Activity::Talkspurt;
        self.levels.clear();
    }

    /// Appends `block` from `cursor` on, and returns how long that is.
    pub fn play(&mut self, block: &Block, cursor: MediaTime, out: &mut Frames) -> MediaTime {
        if !self.can_continue_with(block) {
            self.begin_format(block);
        }
        out.set_spec(self.spec());
        let start = out.len();
        // libopus would conceal this block like a lost one, and let the background fade.
        if is_dtx(block.format, &block.payload) {
            let length = block.span.end() - cursor;
            self.begin_pause(true);
            out.resize(start + length.frames(self.rate()));
            self.noise.fill(out.slice_mut(start..));
            return length;
        }
        self.decoder.decode(&block.payload, out);
        // A tiny block, as at the end of a file, must not become the unit of concealment: repeating
        // it would buzz and flood the trace.
        let frames = out.len() - start;
        let is_tiny = block.span.length < TINY_BLOCK && frames < self.last_block.len();
        self.last_block.remove(..if is_tiny { frames } else { self.last_block.len() });
        self.last_block.append(out.slice(start..));
        out.remove(start..start + (cursor - block.span.start).frames(self.rate()).min(frames));
        let ends_pause =
            block.format.encoding == Encoding::Opus && self.note_level(self.last_block.power());
        if !self.joined || ends_pause {
            let overlap = CROSS_FADE.frames(self.rate()).min(out.len() - start);
            self.scratch.reset(self.spec(), overlap);
            if ends_pause {
                self.noise.fill(self.scratch.slice_mut(..));
            } else {
                self.forward.fill(self.scratch.slice_mut(..));
            }
            cross_fade(self.scratch.view(), out.slice_mut(start..start + overlap));
        }
        self.concealed = MediaTime::ZERO;
        self.joined = true;
        block.span.end() - cursor
    }

    /// Fills the empty `out` with `length` of concealment, at most one block for `Repeat`. `next`
    /// is the block directly after the loss, if it has arrived.
    pub fn conceal(&mut self, length: MediaTime, next: Option<&Block>, out: &mut Frames) {
        let frames = length.frames(self.rate());
        let block = self.block_length();
        let next = next.filter(|next| next.format == self.format());
        let is_pausing = self.activity == Activity::Pause
            && next.is_none_or(|next| is_dtx(next.format, &next.payload));
        if is_pausing && self.concealment != Concealment::Silence {
            return self.play_pause(length, out);
        }
        let fade = match self.method() {
            Concealment::Silence => None,
            Concealment::Repeat => {
                out.append(self.last_block.view());
                Some((block * EXACT_COPIES, block * FADING_COPIES))
            }
            Concealment::Waveform => {
                self.continue_waveform(frames, next, out);
                None
            }
            Concealment::Best | Concealment::Plain => {
                if next.is_some() || !self.has_codec_faded_out() {
                    self.decoder.conceal(frames, next.map(|next| &next.payload[..]), out);
                }
                next.is_none().then_some(CODEC_FADE)
            }
        };
        out.resize(frames);
        if let Some((start, span)) = fade.filter(|(start, _)| self.concealed >= *start) {
            let gain = |concealed: MediaTime| (1.0 - (concealed - start).share_of(span)).max(0.0);
            apply_ramp(out.slice_mut(..), gain(self.concealed), gain(self.concealed + length));
        }
        self.concealed = self.concealed + length;
    }

    fn continue_waveform(&mut self, frames: usize, next: Option<&Block>, out: &mut Frames) {
        if self.concealed == MediaTime::ZERO {
            self.forward.start(self.past.tail(self.context()));
        }
        out.resize(frames);
        self.forward.fill(out.slice_mut(..));
        self.scratch.clear();
        self.joined = next.is_some_and(|next| self.decoder.peek(&next.payload, &mut self.scratch));
        if self.joined {
            self.scratch.resize(self.scratch.len().min(self.context()));
            self.scratch.reverse();
            self.backward.start(self.scratch.view());
            self.scratch.resize(frames);
            self.backward.fill(self.scratch.slice_mut(..));
            let pairs = out.frames_mut().zip(self.scratch.frames().rev());
            for (index, (early, late)) in pairs.enumerate() {
                for (early, late) in early.iter_mut().zip(late) {
                    *early += (late - *early) * (index as f32 + 0.5) / frames as f32;
                }
            }
        }
    }

    /// Fills the empty `out` with `length` of comfort noise or silence.
    pub fn play_pause(&mut self, length: MediaTime, out: &mut Frames) {
        self.begin_pause(self.is_background());
        out.resize(length.frames(self.rate()));
        self.noise.fill(out.slice_mut(..));
        // Concealment must not repeat audio from the previous talkspurt.
        self.last_block.samples.fill(0.0);
        self.joined = true;
    }
}
