//! Follows a sender's sound through the reference, window by window.

use super::excerpts::{EXCERPT_WINDOWS, Window};
use super::search::{Fit, Piece, Track, WINDOW};

/// The share of a window's power that the reference must explain.
const MIN_LIKENESS: f32 = 0.85;
/// How far the two clocks may differ in speed.
const MAX_DRIFT: f64 = 0.003;
/// In samples. A place that has drifted further is found by a search.
const MAX_SLACK: usize = 400;
/// -25 dB. Sound this far below the sender's loudest may be the room's noise.
pub(super) const BACKGROUND: f32 = 0.003;
/// A window is compared only if it has this many times the power of the noise.
const MIN_SIGNAL_TO_NOISE: f32 = 4.0;
/// One window in so many may differ, as when the sender's sound card overruns.
const TOLERANCE: usize = 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Difference {
    /// The sender is silent where the reference is not.
    Missing,
    /// The sound is from another place in the reference.
    Misplaced,
    Other,
}

pub(super) struct Mismatch {
    pub index: i64,
    pub record: u64,
    pub difference: Difference,
}

/// How many windows match the reference, and which do not. Quiet ones may do neither.
#[derive(Default)]
pub(super) struct Tally {
    pub matches: usize,
    pub mismatches: Vec<Mismatch>,
}

impl Tally {
    pub fn is_within_tolerance(&self) -> bool {
        self.mismatches.len() <= (self.matches + self.mismatches.len()).div_ceil(TOLERANCE)
    }
}

/// The newest window that was found in the reference.
#[derive(Clone, Copy)]
struct Anchor {
    index: i64,
    place: usize,
    /// The sender's power over the reference's.
    gain: f32,
}

enum Step {
    Match,
    Mismatch(Difference),
    Undecided,
}

struct Aligner<'a> {
    track: &'a Track,
    /// Whether the reference goes on beyond the track.
    is_cut: bool,
    /// The power of the noise that a correct sender may add.
    noise: f32,
    anchor: Option<Anchor>,
}

/// `rounding` is the power of the error in the sender's samples.
pub(super) fn align(track: &Track, is_cut: bool, windows: &[Window], rounding: f32) -> Tally {
    let loudest = windows.iter().map(|window| window.piece.power).fold(0.0, f32::max);
    let noise = rounding.max(BACKGROUND * loudest);
    let mut aligner = Aligner { track, is_cut, noise, anchor: None };
    let mut tally = Tally::default();
    let mut previous = None;
    for window in windows {
        match aligner.step(window, previous.replace(window)) {
            Step::Match => tally.matches += 1,
            Step::Mismatch(difference) => tally.mismatches.push(Mismatch {
                index: window.index,
                record: window.first_record,
                difference,
            }),
            Step::Undecided => {}
        }
        // Each mismatch costs a search, and no later match could outweigh these.
        if tally.mismatches.len() > windows.len().div_ceil(TOLERANCE).max(TOLERANCE) {
            break;
        }
    }
    tally
}

impl Aligner<'_> {
    fn is_quiet(&self, piece: &Piece) -> bool {
        piece.power < MIN_SIGNAL_TO_NOISE * self.noise
    }

    /// Whether the piece is what the reference gives at that place, be it sound or silence.
    fn agrees(&self, piece: &Piece, fit: Fit) -> bool {
        if self.is_quiet(piece) {
            let expected = self.anchor.map_or(0.0, |anchor| anchor.gain * fit.power);
            expected < MIN_SIGNAL_TO_NOISE * MIN_SIGNAL_TO_NOISE * self.noise
        } else {
            fit.likeness * piece.power >= MIN_LIKENESS * (piece.power - self.noise)
        }
    }

    fn accept(&mut self, window: &Window, fit: Fit) -> Step {
        if self.is_quiet(&window.piece) {
            return Step::Undecided;
        }
        let gain = window.piece.power / fit.power;
        self.anchor = Some(Anchor { index: window.index, place: fit.place, gain });
        Step::Match
    }

    fn step(&mut self, window: &Window, previous: Option<&Window>) -> Step {
        let piece = &window.piece;
        let Some(anchor) = self.anchor else { return self.find(window) };
        let distance = (window.index - anchor.index) as usize * WINDOW;
        let place = anchor.place + distance;
        if place + WINDOW > self.track.end() && self.is_cut {
            return Step::Undecided;
        }
        if place >= self.track.end() {
            // The file has ended, and may be played again.
            return self.find(window);
        }
        let slack = (2 + (MAX_DRIFT * distance as f64) as usize).min(MAX_SLACK);
        let fit = self.track.fit_near(piece, place, slack);
        if self.agrees(piece, fit) {
            return self.accept(window, fit);
        }
        if place + WINDOW + slack > self.track.end() {
            // The window may hold the end of the file, and its start again.
            return Step::Undecided;
        }
        let neighbour = previous.filter(|it| it.index == anchor.index && distance == WINDOW);
        if let Some(step) = neighbour.and_then(|previous| self.relocate(previous, window)) {
            return step;
        }
        // Between two excerpts, the sender may have overrun without our seeing it.
        let follows_gap = previous.is_some_and(|it| window.index - it.index > EXCERPT_WINDOWS);
        match self.find(window) {
            Step::Match if !follows_gap => Step::Mismatch(Difference::Misplaced),
            Step::Undecided => Step::Mismatch(Difference::Missing),
            step => step,
        }
    }

    fn find(&mut self, window: &Window) -> Step {
        if self.is_quiet(&window.piece) {
            return Step::Undecided;
        }
        let fit = self.track.search(&window.piece);
        if self.agrees(&window.piece, fit) {
            self.accept(window, fit)
        } else {
            Step::Mismatch(Difference::Other)
        }
    }

    /// Sound that repeats fits many places, and the anchor may be at the wrong one. This looks for
    /// a place that fits both the anchor's window and the next.
    fn relocate(&mut self, previous: &Window, window: &Window) -> Option<Step> {
        let place = self.track.search(&previous.piece.followed_by(&window.piece)).place;
        let earlier = self.track.fit_near(&previous.piece, place, 2);
        let later = self.track.fit_near(&window.piece, place + WINDOW, 2);
        (self.agrees(&previous.piece, earlier) && self.agrees(&window.piece, later)).then(|| {
            self.accept(previous, earlier);
            self.accept(window, later)
        })
    }
}
