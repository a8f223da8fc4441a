//! What the participants send, encoded beforehand so that making the load costs little.

use audio_codec::Encoder as _;
use opusic_c::{Application, Bitrate, Channels, SampleRate};

use crate::support::*;

/// In decibels below full scale: a good microphone in a quiet room, and a poor one.
pub const SILENT: f32 = 62.0;
pub const HISSING: f32 = 44.0;

#[derive(Clone, Copy, Debug)]
pub enum Codec {
    Opus,
    Pcma,
}

impl Codec {
    /// The payload type, the `rtpmap` and the rate.
    pub fn format(self) -> (u8, &'static str, u32) {
        match self {
            Self::Opus => (111, "opus/48000/2", 48000),
            Self::Pcma => (8, "PCMA/8000", 8000),
        }
    }

    fn encode(self, samples: &[i16]) -> Vec<Block> {
        let mut opus =
            opusic_c::Encoder::new(Channels::Mono, SampleRate::Hz48000, Application::Voip).unwrap();
        opus.set_bitrate(Bitrate::Value(32000)).unwrap();
        let encode = |block: &[i16]| {
            let mut payload = vec![0; 1000];
            let size = match self {
                Self::Opus => opus.encode_float_to_slice(&floats(block), &mut payload).unwrap(),
                Self::Pcma => {
                    audio_codec::pcma::PcmaEncoder::new().encode_into(block, &mut payload).unwrap()
                }
            };
            payload.truncate(size);
            Block { level: (-decibels(rms(&floats(block)))).round().min(127.0) as u8, payload }
        };
        samples.chunks_exact(self.format().2 as usize / 50).map(encode).collect()
    }

    /// White noise, so many decibels below full scale.
    fn hiss(self, level: f32) -> Vec<Block> {
        let loud = noise(3 * self.format().2 as usize, 1);
        let gain = 10f32.powf(-level / 20.0) / rms(&floats(&loud));
        self.encode(&Vec::from_iter(loud.iter().map(|&sample| (gain * f32::from(sample)) as i16)))
    }
}

/// 20 ms.
pub struct Block {
    pub level: u8,
    pub payload: Vec<u8>,
}

pub struct Voices {
    pub codec: Codec,
    /// Whether the one talker sends beeps, to be timed.
    pub beeps: bool,
    /// One for each talker, and the last for everybody else.
    loops: Vec<Vec<Block>>,
}

impl Voices {
    /// Everybody else sends noise at the level `others`.
    pub fn talking(codec: Codec, talkers: usize, others: f32) -> Self {
        let folder = Folder::new();
        let speech = |n: usize| {
            let text = "Every talker in this room goes on and on, at a pace and a pitch of their own, and never stops to listen";
            let mut espeak = folder.command(&format!(
                "espeak-ng -p {} -s {} -w said.wav",
                30 + 25 * n,
                140 + 20 * n
            ));
            Process::start(espeak.arg(text)).ends_with(0);
            folder.run(&format!("ffmpeg -y -i said.wav -ar {} speech.wav", codec.format().2));
            codec.encode(&folder.read_wav("speech.wav").1)
        };
        Self {
            codec,
            beeps: false,
            loops: (0..talkers).map(speech).chain([codec.hiss(others)]).collect(),
        }
    }

    pub fn beeping() -> Self {
        let codec = Codec::Pcma;
        let beep = [vec![0; 3840], sine(1000.0, 8000, 0.02)].concat();
        Self { codec, beeps: true, loops: vec![codec.encode(&beep), codec.hiss(SILENT)] }
    }

    pub fn block(&self, participant: usize, n: usize) -> &Block {
        let blocks = &self.loops[participant.min(self.loops.len() - 1)];
        &blocks[(n + participant) % blocks.len()]
    }
}
