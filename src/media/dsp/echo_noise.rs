//! WebRTC's echo canceller and noise suppressor, applied to the microphone.

use sonora::config::{EchoCanceller, NoiseSuppression};
use sonora::{AudioProcessing, Config, StreamConfig};

use super::Resampler;
use crate::media::frames::{Frames, SampleSpec, Sound};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Filtering {
    pub echo: bool,
    pub noise: bool,
}

/// The library works in 10 ms frames, at one of a few rates, with each channel apart.
pub(crate) struct EchoNoiseFilter {
    filtering: Filtering,
    processor: Box<AudioProcessing>,
    played: ResampledQueue,
    recorded: ResampledQueue,
    filtered: ResampledQueue,
    frame: Frames,
    channels: Vec<Vec<f32>>,
}

/// A resampler and its pending output.
struct ResampledQueue {
    resampler: Resampler,
    sound: Frames,
}

impl ResampledQueue {
    fn new(spec: SampleSpec) -> Self {
        Self { resampler: Resampler::default(), sound: Frames::new(spec) }
    }

    fn push(&mut self, sound: Sound<'_>) {
        self.resampler.push(sound, &mut self.sound);
    }
}

impl EchoNoiseFilter {
    /// For a microphone with this `spec`. Returns `None` if both filters are off.
    pub fn new(filtering: Filtering, spec: SampleSpec) -> Option<Self> {
        if filtering == Filtering::default() {
            return None;
        }
        let rate = [16000, 32000].into_iter().find(|&inner| spec.rate <= inner).unwrap_or(48000);
        let config = Config {
            echo_canceller: filtering.echo.then(EchoCanceller::default),
            noise_suppression: filtering.noise.then(NoiseSuppression::default),
            ..Config::default()
        };
        let processor = AudioProcessing::builder()
            .config(config)
            .capture_config(StreamConfig::new(rate, spec.channels as u16))
            .render_config(StreamConfig::new(rate, 1))
            .build();
        let length = rate as usize / 100;
        let mut frame = Frames::new(SampleSpec { rate, ..spec });
        frame.resize(length);
        Some(Self {
            filtering,
            processor: Box::new(processor),
            played: ResampledQueue::new(SampleSpec::mono(rate)),
            recorded: ResampledQueue::new(frame.spec),
            filtered: ResampledQueue::new(spec),
            frame,
            channels: vec![vec![0.0; length]; spec.channels],
        })
    }

    /// Feeds the speaker's signal to the echo canceller as its reference.
    pub fn hear(&mut self, sound: Sound<'_>) {
        if !self.filtering.echo {
            return;
        }
        self.played.push(sound);
        let frames = self.played.sound.samples.chunks_exact(self.frame.len());
        let used = frames.len() * self.frame.len();
        for frame in frames {
            let heard = self.processor.process_render_f32(&[frame], &mut [&mut self.channels[0]]);
            debug_assert!(heard.is_ok());
        }
        self.played.sound.remove(..used);
    }

    /// Filters `block` in place. The result is delayed by up to one frame plus the resampling.
    pub fn clean(&mut self, block: &mut Frames) {
        self.recorded.push(block.view());
        while self.recorded.sound.len() >= self.frame.len() {
            self.clean_frame();
            self.recorded.sound.remove(..self.frame.len());
            self.filtered.push(self.frame.view());
        }
        let (ready, length) = (&mut self.filtered.sound, block.len());
        if ready.len() < length {
            // Pad with a whole extra frame once, so that later blocks never underrun.
            ready.insert_silence(0, length - ready.len() + block.spec.rate as usize / 100);
        }
        block.clear();
        block.append(ready.slice(..length));
        ready.remove(..length);
    }

    /// Filters the start of what is recorded into `frame`.
    fn clean_frame(&mut self) {
        let recorded = self.recorded.sound.slice(..self.frame.len());
        let channels =
            Vec::from_iter((0..self.channels.len()).map(|index| recorded.channel(index)));
        let filtered = self.processor.process_capture_f32(
            &Vec::from_iter(channels.iter().map(AsRef::as_ref)),
            &mut Vec::from_iter(self.channels.iter_mut().map(Vec::as_mut_slice)),
        );
        debug_assert!(filtered.is_ok());
        for (index, frame) in self.frame.frames_mut().enumerate() {
            frame.iter_mut().zip(&self.channels).for_each(|(to, channel)| *to = channel[index]);
        }
    }
}
