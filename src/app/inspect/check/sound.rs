//! Checks that a sender's blocks hold sound, without knowing what was played.
//!
//! Sound knows nothing of where packets begin. So a pattern that is tied to the blocks is the
//! program's fault. One that a microphone or a plain test file could give is only a remark.

use std::f64::consts::TAU;
use std::ops::Range;

use super::{Findings, Rule};
use crate::media::frames::power;
use crate::wire::payload::Format;

/// A muted microphone's offset stays below this, of full scale.
const MAX_OFFSET: f32 = 0.125;
/// A shorter block, in frames, has too few samples to show a pattern within it.
const MIN_BLOCK: usize = 32;
/// So many blocks must show a pattern, since fewer could do so by chance.
const MIN_BLOCKS: u64 = 20;
/// How many times sharper the wave must bend between two blocks than within them, to be a click.
const MIN_CLICK: f32 = 2.5;
/// A bend counts as at most this many of its block's mean, so that a few overruns decide nothing.
const MAX_BEND: f32 = 10.0;
/// A steady sound has at most so many tones that are not harmonics, and this share of its power besides.
const MAX_TONES: usize = 3;
const MAX_IMPURITY: f64 = 1e-3;
/// Noise is judged in stretches of this many frames.
const NOISE_SPAN: usize = 1024;

/// The sender's samples, from one packet.
pub(super) struct Block<'a> {
    /// The packet's number in the file.
    pub number: u64,
    pub samples: &'a [f32],
    /// Whether it was recorded right after the block before it, with no loss or pause between.
    pub is_continuation: bool,
}

enum Verdict {
    Fault(u64, String),
    Remark(u64, &'static str),
    Sound,
}

/// Blocks in a row that are all the same.
#[derive(Clone, Default)]
struct Run {
    first_record: u64,
    blocks: u64,
    samples: Vec<f32>,
}

/// What happens at one place in the block, over the whole call.
#[derive(Clone, Copy, Default)]
struct Place {
    /// How often the sample differs from that of the block before.
    changes: u32,
    /// The sum of the wave's second differences, each relative to its block's mean.
    bends: f32,
}

#[derive(Default)]
pub(super) struct Sound {
    blocks: u64,
    first_record: u64,
    /// The count of blocks that are not silent, and the first one's record number.
    audible: u64,
    first_audible: u64,
    /// The power of the loudest block, and of the newest.
    max_power: f32,
    newest_power: f32,
    run: Run,
    /// The longest run of blocks that are not silence.
    longest_run: Run,
    /// How many audible blocks differed much from the one before, and were then sent again.
    doubled: u64,
    is_run_new: bool,
    /// How many blocks began with sound and ended empty, though the next began with sound again.
    cut_short: u64,
    places: Vec<Place>,
    /// How many blocks have been counted in the places' changes, and in their bends.
    compared: u64,
    joined: u64,
    noise: Noise,
}

/// The step between two of the format's sample values.
pub(super) fn quantum(format: Format) -> f32 {
    if format == Format::L16 { 1.0 / 32768.0 } else { 1.0 / 128.0 }
}

fn is_audible(samples: &[f32], format: Format) -> bool {
    let flicker = if format == Format::L16 { 16.0 } else { 2.0 } * quantum(format);
    samples.iter().any(|sample| (sample - samples[0]).abs() > flicker)
}

/// The second differences along `samples`, whose two samples before are the end of `previous`.
fn bends(previous: &[f32], samples: &[f32]) -> impl Iterator<Item = f32> {
    let before = &previous[previous.len() - 2..];
    let bend = |three: &[f32]| (three[0] - 2.0 * three[1] + three[2]).abs();
    let seam = [[before[0], before[1], samples[0]], [before[1], samples[0], samples[1]]];
    seam.map(|three| bend(&three)).into_iter().chain(samples.windows(3).map(bend))
}

/// Whether the two bends at the seam are far sharper than all but `spared` of those within a block.
fn has_click(mut bends: Vec<f32>, spared: usize, margin: f32) -> bool {
    let seam = bends[0].max(bends[1]);
    let within = &mut bends[2..];
    within.sort_by(|a, b| b.total_cmp(a));
    seam > MIN_CLICK * within[spared] + margin
}

/// Whether a block that is repeated makes a tone. A piece of any other sound makes a buzz, with
/// power at most multiples of the block's rate.
fn is_steady_tone(samples: &[f32], format: Format) -> bool {
    let length = samples.len();
    let turns = Vec::from_iter((0..length).map(|n| (TAU * n as f64 / length as f64).sin_cos()));
    let power_at = |cycles: usize| {
        let terms =
            samples.iter().enumerate().map(|(n, &it)| (f64::from(it), turns[n * cycles % length]));
        let (a, b) =
            terms.fold((0.0, 0.0), |(a, b), (it, (sin, cos))| (a + it * sin, b + it * cos));
        2.0 * (a * a + b * b) / (length as f64).powi(2)
    };
    let mut powers = Vec::from_iter((1..=length / 2).map(power_at));
    let total: f64 = powers.iter().sum();
    let of_harmonics = |pitch: usize| powers.iter().skip(pitch - 1).step_by(pitch).sum::<f64>();
    let of_one_pitch = (2..=powers.len()).map(of_harmonics).fold(0.0, f64::max);
    powers.sort_by(|a, b| b.total_cmp(a));
    let of_chord: f64 = powers.iter().take(MAX_TONES).sum();
    // Rounding adds a twelfth of a step's square on average.
    let rounding = f64::from(quantum(format)).powi(2) / 6.0;
    total - of_one_pitch.max(of_chord) <= rounding + MAX_IMPURITY * total
}

impl Sound {
    pub fn add(&mut self, block: &Block<'_>, format: Format) {
        let Block { number, samples, .. } = *block;
        if samples.is_empty() {
            return;
        }
        let is_audible = is_audible(samples, format);
        if self.blocks == 0 {
            self.first_record = number;
            self.places.resize(samples.len(), Place::default());
        }
        if self.audible == 0 {
            self.first_audible = number;
        }
        self.blocks += 1;
        self.audible += u64::from(is_audible);
        self.newest_power = if is_audible { power(samples) } else { 0.0 };
        self.max_power = self.max_power.max(self.newest_power);
        self.noise.add(samples);

        if samples == self.run.samples {
            self.run.blocks += 1;
            self.doubled += u64::from(is_audible && self.is_run_new && self.run.blocks == 2);
        } else {
            self.compare(block, is_audible, format);
            self.run.first_record = number;
            self.run.blocks = 1;
            samples.clone_into(&mut self.run.samples);
        }
        if self.run.blocks > self.longest_run.blocks
            && (is_audible || samples[0].abs() > MAX_OFFSET)
        {
            self.longest_run.clone_from(&self.run);
        }
    }

    /// Compares a block with the different one before it.
    fn compare(&mut self, block: &Block<'_>, is_loud: bool, format: Format) {
        let samples = block.samples;
        let previous = &self.run.samples;
        self.is_run_new = false;
        if [previous.len(), self.places.len()] != [samples.len(); 2] || samples.len() < MIN_BLOCK {
            return;
        }
        let was_loud = is_audible(previous, format);
        if is_loud && was_loud {
            let mut difference = 0.0;
            for ((place, new), old) in self.places.iter_mut().zip(samples).zip(previous) {
                place.changes = place.changes.saturating_add((new != old).into());
                difference += (new - old) * (new - old);
            }
            self.compared += 1;
            self.is_run_new = difference / samples.len() as f32 > 0.1 * self.newest_power;
        }
        if block.is_continuation && is_loud {
            let mean = bends(previous, samples).sum::<f32>() / samples.len() as f32;
            let scale = 1.0 / (mean + quantum(format));
            for (place, bend) in self.places.iter_mut().zip(bends(previous, samples)) {
                place.bends += (bend * scale).min(MAX_BEND);
            }
            self.joined += 1;
            let eighth = samples.len() / 8;
            let (body, tail) = previous.split_at(previous.len() - eighth);
            let is_cut_short = is_blank(tail, format)
                && body.chunks(eighth).take(2).all(|part| is_audible(part, format))
                && is_audible(&[tail[0], samples[0]], format);
            self.cut_short += u64::from(is_cut_short);
        }
    }

    /// Whether the capture has any whole block.
    pub fn is_shown(&self) -> bool {
        self.blocks > 0
    }

    /// Whether the last block is one after which a silence detector might stop sending.
    pub fn ends_quietly(&self) -> bool {
        self.is_shown() && self.newest_power <= self.max_power / 1000.0
    }

    pub fn finish(&self, format: Format, findings: &mut Findings) {
        if !self.is_shown() {
            return;
        }
        let fault = self.block_fault(format).map(|what| Verdict::Fault(self.first_audible, what));
        match fault.or_else(|| self.judge_run(format)).unwrap_or_else(|| self.judge_content()) {
            Verdict::Fault(number, what) => findings.broken(Rule::Sound, number, what),
            Verdict::Remark(number, what) => {
                findings.remark(findings.end, Rule::Sound, number, what)
            }
            Verdict::Sound => findings.holds(Rule::Sound),
        }
    }

    fn judge_content(&self) -> Verdict {
        if self.audible == 0 {
            Verdict::Remark(self.first_record, "only silence is sent, as from a muted microphone")
        } else if self.noise.prevails() {
            let what = "the sound is loud white noise: random bytes, unless noise was played";
            Verdict::Remark(self.first_audible, what)
        } else {
            Verdict::Sound
        }
    }

    /// Judges a block that is repeated for a second, or for the whole call.
    fn judge_run(&self, format: Format) -> Option<Verdict> {
        let Run { first_record, blocks, ref samples } = self.longest_run;
        let is_long = blocks * samples.len() as u64 >= format.rate.into();
        if !is_long && (blocks < self.blocks || blocks < 4) {
            return None;
        }
        let fault = |what| Some(Verdict::Fault(first_record, format!("{blocks} blocks {what}")));
        if !is_audible(samples, format) {
            return fault(match samples[0] {
                -1.0 if format == Format::L8 => "hold only zeros, and silence in L8 is 128",
                _ => "hold one value, which is not silence",
            });
        }
        if samples.len() >= MIN_BLOCK {
            let (head, tail) = samples.split_at(samples.len() / 2);
            if is_blank(head, format) || is_blank(tail, format) {
                return fault("are the same, and half empty");
            }
            if has_click(bends(samples, samples).collect(), 0, 2.0 * quantum(format)) {
                return fault("are the same, and do not join up as a tone would");
            }
            if !is_steady_tone(samples, format) {
                return fault("are the same, and hold no steady tone");
            }
        }
        let what =
            "the same block is sent again and again: a fault, unless a steady tone was played";
        Some(Verdict::Remark(first_record, what))
    }

    /// Describes a pattern that comes back with every block or two.
    fn block_fault(&self, format: Format) -> Option<String> {
        if self.doubled >= MIN_BLOCKS && 5 * self.doubled >= self.audible {
            return Some("blocks are sent more than once, each time with a new number".into());
        }
        if let Some(what) = self.unfilled_part(format) {
            return Some(what);
        }
        if self.cut_short >= MIN_BLOCKS && 4 * self.cut_short >= self.audible {
            return Some(format!(
                "{} blocks end empty: they are only partly filled",
                self.cut_short
            ));
        }
        // A block that is partly stale also has a jump within it, which bends the wave twice.
        let bends = self.places.iter().map(|place| place.bends).collect();
        (self.joined >= MIN_BLOCKS && has_click(bends, 2, 0.1 * self.joined as f32)).then(|| {
            "the sound jumps between blocks: samples are left out, stale or out of order".into()
        })
    }

    /// Describes the places of the block that stay the same while the others change.
    fn unfilled_part(&self, format: Format) -> Option<String> {
        let most = self.places.iter().map(|place| u64::from(place.changes)).max()?;
        if most < MIN_BLOCKS || 2 * most < self.compared {
            return None;
        }
        let is_still = |place: &Place| 50 * u64::from(place.changes) <= most;
        let length = self.places.len();
        let count = self.places.iter().filter(|place| is_still(place)).count();
        let mut longest = 0..0;
        let mut start = 0;
        for stretch in self.places.chunk_by(|a, b| is_still(a) == is_still(b)) {
            if is_still(&stretch[0]) && stretch.len() > longest.len() {
                longest = start..start + stretch.len();
            }
            start += stretch.len();
        }
        let Range { start, end } = longest;
        if end - start >= 4 {
            let is_blank = self.run.samples.get(start..end).is_some_and(|it| is_blank(it, format));
            let state = if is_blank { "are empty" } else { "never change" };
            Some(format!(
                "samples {} to {end} of each block of {length} {state}: the block is only partly filled",
                start + 1
            ))
        } else {
            (4 * count >= length)
                .then(|| format!("{count} of the {length} samples in each block never change"))
        }
    }
}

/// Whether the samples are all silence, or all zero bytes.
fn is_blank(samples: &[f32], format: Format) -> bool {
    let is_all = |value: f32| samples.iter().all(|&sample| sample == value);
    is_all(0.0) || (format == Format::L8 && is_all(-1.0))
}

/// Counts the stretches that are loud, and in which no sample foretells the next two.
#[derive(Default)]
struct Noise {
    pending: Vec<f32>,
    stretches: u64,
    white: u64,
}

impl Noise {
    /// -20 dBov. A microphone's hiss is white too, but far quieter.
    const MIN_POWER: f32 = 0.01;
    const MAX_CORRELATION: f32 = 0.15;

    fn add(&mut self, samples: &[f32]) {
        self.pending.extend(samples);
        if self.pending.len() < NOISE_SPAN {
            return;
        }
        let stretch = &mut self.pending[..NOISE_SPAN];
        let mean = stretch.iter().sum::<f32>() / NOISE_SPAN as f32;
        stretch.iter_mut().for_each(|sample| *sample -= mean);
        let at = |lag: usize| {
            stretch.iter().zip(&stretch[lag..]).map(|(a, b)| a * b).sum::<f32>() / NOISE_SPAN as f32
        };
        let power = at(0);
        let is_white = power > Self::MIN_POWER
            && [1, 2].into_iter().all(|lag| at(lag).abs() < Self::MAX_CORRELATION * power);
        self.stretches += 1;
        self.white += u64::from(is_white);
        self.pending.clear();
    }

    fn prevails(&self) -> bool {
        2 * self.white > self.stretches
    }
}
