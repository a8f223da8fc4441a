//! The parts of a sender's sound that are kept, to be compared with the reference.

use std::collections::BTreeMap;

use super::search::{Piece, RATE, WINDOW, smoothed};
use crate::media::dsp::{Resampler, from_i16, to_i16};
use crate::media::frames::{Frames, SampleSpec, Sound};
use crate::wire::payload::Format;

/// About half a minute. Of a longer call, excerpts are kept at even distances.
const MAX_WINDOWS: usize = 256;
/// The windows of one excerpt follow each other, which shows whether the sound keeps its pace.
pub(super) const EXCERPT_WINDOWS: i64 = 8;
/// The filters smear the edge of a hole over about this many samples.
const SMEAR: usize = 3;

struct Kept {
    first_record: u64,
    /// `None` where a packet was lost, or not sent in a pause.
    samples: Vec<Option<i16>>,
}

/// A stretch of a sender's sound, ready to be compared.
pub(super) struct Window {
    /// Its place in the stream, in windows.
    pub index: i64,
    pub first_record: u64,
    pub piece: Piece,
}

pub(in super::super) struct Excerpts {
    format: Format,
    /// One excerpt in so many is kept.
    stride: i64,
    windows: BTreeMap<i64, Kept>,
}

fn is_kept(index: i64, stride: i64) -> bool {
    index / EXCERPT_WINDOWS % stride == 0
}

impl Excerpts {
    pub fn new(format: Format) -> Self {
        Self { format, stride: 1, windows: BTreeMap::new() }
    }

    pub(super) fn format(&self) -> Format {
        self.format
    }

    /// `position` counts the frames that were recorded before these, whether or not they were sent.
    pub fn add(&mut self, number: u64, mut position: i64, mut samples: &[f32]) {
        let length = WINDOW * self.format.rate as usize / RATE as usize;
        while !samples.is_empty() {
            let index = position.div_euclid(length as i64);
            let start = position.rem_euclid(length as i64) as usize;
            let (part, rest) = samples.split_at(samples.len().min(length - start));
            if is_kept(index, self.stride) {
                let empty = || Kept { first_record: number, samples: vec![None; length] };
                let kept = &mut self.windows.entry(index).or_insert_with(empty).samples[start..];
                kept.iter_mut().zip(part).for_each(|(to, &from)| *to = Some(to_i16(from)));
            }
            while self.windows.len() > MAX_WINDOWS {
                self.stride *= 2;
                self.windows.retain(|&index, _| is_kept(index, self.stride));
            }
            position += part.len() as i64;
            samples = rest;
        }
    }

    /// `as_meant` undoes the sender's mistake in writing samples. A window that is mostly lost is
    /// left out.
    pub(super) fn windows(&self, as_meant: fn(i16) -> i16) -> Vec<Window> {
        let window = |(&index, kept): (&i64, &Kept)| {
            let length = kept.samples.len();
            let sent = kept.samples.iter().map(|sample| sample.map_or(0, as_meant));
            let samples = Vec::from_iter(sent.map(from_i16));
            let mut converted = Frames::new(SampleSpec::mono(RATE));
            let mut resampler = Resampler::default();
            resampler.push(Sound { spec: self.format.spec(1), samples: &samples }, &mut converted);
            resampler.finish(&mut converted);
            converted.resize(WINDOW);
            let is_known = |at: usize| {
                (SMEAR..WINDOW - SMEAR).contains(&at)
                    && (at - SMEAR..=at + SMEAR)
                        .all(|at| kept.samples[at * length / WINDOW].is_some())
            };
            let samples = smoothed(converted.samples).into_iter().enumerate();
            let piece = Piece::new(samples.map(|(at, it)| is_known(at).then_some(it)).collect());
            (4 * piece.known() >= WINDOW).then_some(Window {
                index,
                first_record: kept.first_record,
                piece,
            })
        };
        self.windows.iter().filter_map(window).collect()
    }
}
