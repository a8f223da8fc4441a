//! Taking echo and noise out of what the microphone records, with WebRTC's algorithms.

use sonora::config::{EchoCanceller, NoiseSuppression};
use sonora::{AudioProcessing, Config, StreamConfig};

use super::Resampler;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Filtering {
    pub echo: bool,
    pub noise: bool,
}

/// The library works in 10 ms frames, at one of a few rates.
pub(crate) struct EchoNoiseFilter {
    filtering: Filtering,
    processor: Box<AudioProcessing>,
    rate: u32,
    inner_rate: u32,
    played: Stage,
    recorded: Stage,
    cleaned: Stage,
    frame: Vec<f32>,
}

/// Sound on its way from one rate to another.
#[derive(Default)]
struct Stage {
    resampler: Resampler,
    samples: Vec<f32>,
}

impl Stage {
    fn push(&mut self, from: u32, to: u32, samples: &[f32]) {
        self.resampler.retune(from, to, &mut self.samples);
        self.resampler.push(samples, &mut self.samples);
    }
}

impl EchoNoiseFilter {
    /// For a microphone at `rate`. `None` if there is nothing to take out.
    pub fn new(filtering: Filtering, rate: u32) -> Option<Self> {
        if filtering == Filtering::default() {
            return None;
        }
        let inner_rate = [16000, 32000].into_iter().find(|&inner| rate <= inner).unwrap_or(48000);
        let config = Config {
            echo_canceller: filtering.echo.then(EchoCanceller::default),
            noise_suppression: filtering.noise.then(NoiseSuppression::default),
            ..Config::default()
        };
        let stream = StreamConfig::new(inner_rate, 1);
        let processor = AudioProcessing::builder()
            .config(config)
            .capture_config(stream)
            .render_config(stream)
            .build();
        let [played, recorded, cleaned] = Default::default();
        let frame = vec![0.0; inner_rate as usize / 100];
        Some(Self {
            filtering,
            processor: Box::new(processor),
            rate,
            inner_rate,
            played,
            recorded,
            cleaned,
            frame,
        })
    }

    /// Takes note of what goes to the speaker.
    pub fn hear(&mut self, rate: u32, sound: &[f32]) {
        if !self.filtering.echo {
            return;
        }
        self.played.push(rate, self.inner_rate, sound);
        let frames = self.played.samples.chunks_exact(self.frame.len());
        let used = frames.len() * self.frame.len();
        for frame in frames {
            let heard = self.processor.process_render_f32(&[frame], &mut [&mut self.frame]);
            debug_assert!(heard.is_ok());
        }
        self.played.samples.drain(..used);
    }

    /// Replaces `block` with clean sound, which lags by up to a frame and the resampling.
    pub fn clean(&mut self, block: &mut [f32]) {
        self.recorded.push(self.rate, self.inner_rate, block);
        let frames = self.recorded.samples.chunks_exact(self.frame.len());
        let used = frames.len() * self.frame.len();
        for frame in frames {
            let cleaned = self.processor.process_capture_f32(&[frame], &mut [&mut self.frame]);
            debug_assert!(cleaned.is_ok());
            self.cleaned.push(self.inner_rate, self.rate, &self.frame);
        }
        self.recorded.samples.drain(..used);
        let ready = &mut self.cleaned.samples;
        if ready.len() < block.len() {
            // One whole frame of slack at once, so that no later block comes up short.
            let lacking = block.len() - ready.len() + self.rate as usize / 100;
            ready.splice(..0, std::iter::repeat_n(0.0, lacking));
        }
        block.copy_from_slice(&ready[..block.len()]);
        ready.drain(..block.len());
    }
}
