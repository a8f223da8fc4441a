//! Voice activity detection (VAD) against an adaptive noise floor.
//!
//! The noise floor is the quietest tenth of a second in the last three. Sound that stands out
//! from it is a voice.

use std::collections::VecDeque;
use std::f32::consts::TAU;

const SLICES_PER_SECOND: u32 = 100;
/// In slices.
const FLOOR_MEMORY: usize = 300;
const FLOOR_SMOOTHING: usize = 10;
const HANGOVER: u32 = 10;
/// The noise's peak power is taken from the quietest run of this many slices.
const PEAK_SPAN: usize = 30;
/// The threshold is this multiple of the noise's peak power, kept 3.4 to 10 dB above its floor.
const ABOVE_PEAKS: f32 = 1.7;
const ABOVE_FLOOR: (f32, f32) = (2.2, 10.0);
/// Hysteresis: once active, the detector stays so down to this fraction of the threshold.
const HYSTERESIS: f32 = 0.7;
/// -70 dB of full scale. Anything near it is silence, however quiet the room.
const MIN_FLOOR: f32 = 1e-7;
/// -36 dB. Caps the floor at the start, so that immediate speech is not taken for noise.
const MAX_INITIAL_FLOOR: f32 = 2.5e-4;
/// Hum and rumble lie below this, and would make the floor swing.
const HIGH_PASS_HERTZ: f32 = 150.0;

pub(crate) struct VoiceDetector {
    slice_frames: usize,
    leak: f32,
    lows: [f32; 2],
    /// The energy and the frames of the slice so far.
    slice: (f32, usize),
    recent: VecDeque<f32>,
    /// For each slice, the mean and the peak of the stretch that ends with it.
    smoothed: VecDeque<(f32, f32)>,
    hangover: u32,
}

impl VoiceDetector {
    pub fn new(rate: u32) -> Self {
        Self {
            slice_frames: (rate / SLICES_PER_SECOND) as usize,
            leak: 1.0 - (-TAU * HIGH_PASS_HERTZ / rate as f32).exp(),
            lows: [0.0; 2],
            slice: (0.0, 0),
            recent: VecDeque::with_capacity(PEAK_SPAN),
            smoothed: VecDeque::with_capacity(FLOOR_MEMORY),
            hangover: HANGOVER,
        }
    }

    /// Whether `block` holds speech or lies in the hangover after it. True for the first block.
    pub fn hears_voice(&mut self, block: &[f32]) -> bool {
        let mut voiced = self.hangover > 0;
        for &(mut sample) in block {
            for low in &mut self.lows {
                // The tiny offset keeps digital silence from decaying into slow subnormals.
                *low += self.leak * (sample - *low) + 1e-15;
                sample -= *low;
            }
            self.slice = (self.slice.0 + sample * sample, self.slice.1 + 1);
            if self.slice.1 == self.slice_frames {
                let (energy, frames) = std::mem::take(&mut self.slice);
                self.classify_slice(energy / frames as f32);
                voiced |= self.hangover > 0;
            }
        }
        voiced
    }

    fn classify_slice(&mut self, power: f32) {
        let mean = |powers: &VecDeque<f32>, count: usize| {
            powers.iter().take(count).sum::<f32>() / count.min(powers.len()) as f32
        };
        self.recent.truncate(PEAK_SPAN - 1);
        self.recent.push_front(power);
        if self.recent.len() >= FLOOR_SMOOTHING {
            let pairs = self.recent.iter().zip(self.recent.iter().skip(1));
            let peak = pairs.map(|(a, b)| (a + b) / 2.0).fold(0.0, f32::max);
            self.smoothed.truncate(FLOOR_MEMORY - 1);
            self.smoothed.push_front((mean(&self.recent, FLOOR_SMOOTHING), peak));
        }
        let starting = self.smoothed.len() < FLOOR_MEMORY / 2;
        let initial = (if starting { MAX_INITIAL_FLOOR } else { f32::MAX }, f32::MAX);
        let (floor, peak) = self
            .smoothed
            .iter()
            .fold(initial, |least, each| (least.0.min(each.0), least.1.min(each.1)));
        let floor = floor.max(MIN_FLOOR);
        let threshold = (ABOVE_PEAKS * peak).max(ABOVE_FLOOR.0 * floor).min(ABOVE_FLOOR.1 * floor);
        let holds =
            self.hangover > 0 && mean(&self.recent, 4).min(power * 1.5) > HYSTERESIS * threshold;
        let voiced = holds || mean(&self.recent, 2) > threshold;
        self.hangover = if voiced { HANGOVER } else { self.hangover.saturating_sub(1) };
    }
}
