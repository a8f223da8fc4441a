//! WebRTC's echo canceller and noise suppressor, applied to the microphone.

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
    played: ResampledQueue,
    recorded: ResampledQueue,
    filtered: ResampledQueue,
    frame: Vec<f32>,
}

/// A resampler and its pending output.
#[derive(Default)]
struct ResampledQueue {
    resampler: Resampler,
    samples: Vec<f32>,
}

impl ResampledQueue {
    fn push(&mut self, from: u32, to: u32, samples: &[f32]) {
        self.resampler.retune(from, to, &mut self.samples);
        self.resampler.push(samples, &mut self.samples);
    }
}

impl EchoNoiseFilter {
    /// For a microphone at `rate`. Returns `None` if both filters are off.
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
        let [played, recorded, filtered] = Default::default();
        let frame = vec![0.0; inner_rate as usize / 100];
        Some(Self {
            filtering,
            processor: Box::new(processor),
            rate,
            inner_rate,
            played,
            recorded,
            filtered,
            frame,
        })
    }

    /// Feeds the speaker's signal to the echo canceller as its reference.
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

    /// Filters `block` in place. The result is delayed by up to one frame plus the resampling.
    pub fn clean(&mut self, block: &mut [f32]) {
        self.recorded.push(self.rate, self.inner_rate, block);
        let frames = self.recorded.samples.chunks_exact(self.frame.len());
        let used = frames.len() * self.frame.len();
        for frame in frames {
            let filtered = self.processor.process_capture_f32(&[frame], &mut [&mut self.frame]);
            debug_assert!(filtered.is_ok());
            self.filtered.push(self.inner_rate, self.rate, &self.frame);
        }
        self.recorded.samples.drain(..used);
        let ready = &mut self.filtered.samples;
        if ready.len() < block.len() {
            // Pad with a whole extra frame once, so that later blocks never underrun.
            let lacking = block.len() - ready.len() + self.rate as usize / 100;
            ready.splice(..0, std::iter::repeat_n(0.0, lacking));
        }
        block.copy_from_slice(&ready[..block.len()]);
        ready.drain(..block.len());
    }
}
