//! Checks the byte order of L16 samples and the offset of L8 samples (RFC 3551 §4.5.10, §4.5.11).
//!
//! Sound moves in small steps from one sample to the next, and misread sound does not. So each
//! payload is read both ways, and the smoother reading is the sender's.

use super::{Findings, Rule};
use crate::wire::payload::Format;

/// How many times rougher one reading must be for a verdict.
const MIN_RATIO: f64 = 2.0;

/// Sums of squares: of the steps between samples, and of the samples about their mean.
#[derive(Clone, Copy, Default)]
struct Roughness {
    steps: f64,
    spread: f64,
}

impl Roughness {
    fn of(samples: impl ExactSizeIterator<Item = f64> + Clone) -> Self {
        let mean = samples.clone().sum::<f64>() / samples.len().max(1) as f64;
        let steps =
            samples.clone().zip(samples.clone().skip(1)).map(|(a, b)| (a - b).powi(2)).sum();
        Self { steps, spread: samples.map(|sample| (sample - mean).powi(2)).sum() }
    }

    /// L16 is normalised by its variance, because swapping bytes changes the level. A wrong L8
    /// offset does not.
    fn score(self, format: Format) -> f64 {
        if format == Format::L16 { self.steps / self.spread.max(1.0) } else { self.steps }
    }
}

#[derive(Default)]
pub(super) struct Samples {
    /// The roughness when decoded as specified, and when decoded with the suspected mistake.
    readings: [Roughness; 2],
    first_suspect: Option<u64>,
}

impl Samples {
    pub fn add(&mut self, number: u64, format: Format, payload: &[u8]) {
        let pairs = payload.as_chunks().0.iter().copied();
        let readings = if format == Format::L16 {
            [i16::from_be_bytes, i16::from_le_bytes]
                .map(|read| Roughness::of(pairs.clone().map(|pair| read(pair).into())))
        } else {
            [0, 128].map(|offset| Roughness::of(payload.iter().map(|byte| (byte ^ offset).into())))
        };
        if readings[0].score(format) > MIN_RATIO * readings[1].score(format) {
            self.first_suspect.get_or_insert(number);
        }
        for (total, reading) in self.readings.iter_mut().zip(readings) {
            *total = Roughness {
                steps: total.steps + reading.steps,
                spread: total.spread + reading.spread,
            };
        }
    }

    /// The first packet that shows the mistake, if the sender makes it.
    pub fn first_mistake(&self, format: Format) -> Option<u64> {
        let [right, wrong] = self.readings.map(|reading| reading.score(format));
        self.first_suspect.filter(|_| right > MIN_RATIO * wrong)
    }

    /// Returns what turns a sample as it was read into the one that the sender meant.
    pub fn correction(&self, format: Format) -> fn(i16) -> i16 {
        match self.first_mistake(format) {
            None => |sample| sample,
            Some(_) if format == Format::L16 => i16::swap_bytes,
            Some(_) => |sample| sample ^ i16::MIN,
        }
    }

    pub fn finish(&self, format: Format, findings: &mut Findings) {
        let [right, wrong] = self.readings.map(|reading| reading.score(format));
        if wrong > MIN_RATIO * right {
            findings.holds(Rule::Samples);
        } else if let Some(number) = self.first_mistake(format) {
            let what = match format == Format::L16 {
                true => "L16 samples are in host byte order (little-endian): htons is missing",
                false => "L8 samples are signed: the offset of 128 is missing",
            };
            findings.broken(Rule::Samples, number, what);
        }
    }
}
