//! Finds a piece of a call's sound in the reference, by normalised cross-correlation.

use sonora_fft::fft4g::Fft4g;

use crate::media::frames::power;

/// Sound is compared at this rate, in the band that both of the call's formats carry.
pub(super) const RATE: u32 = 8000;
/// 120 ms: long enough to be told from other sound, and too short for clock drift to blur it.
pub(super) const WINDOW: usize = 960;
/// The longest piece that is searched for. The reference has this much silence at each end.
pub(super) const MARGIN: usize = 2 * WINDOW;
const FFT_SIZE: usize = 1 << 14;
const HOP: usize = FFT_SIZE - MARGIN;
/// -100 dBov. Rounding errors would correlate with anything quieter.
const MIN_POWER: f64 = 1e-10;

/// A gentle low-pass filter. It weakens the top of the band, where resamplers differ most, and
/// where a delay of part of a sample matters most.
pub(super) fn smoothed(mut samples: Vec<f32>) -> Vec<f32> {
    let mut before = [0.0; 2];
    for sample in &mut samples {
        let filtered = 0.25 * (before[0] + 2.0 * before[1] + *sample);
        before = [before[1], *sample];
        *sample = filtered;
    }
    samples
}

/// Sound with holes in it, and with its mean removed.
pub(super) struct Piece {
    samples: Vec<Option<f32>>,
    pub power: f32,
}

impl Piece {
    pub fn new(mut samples: Vec<Option<f32>>) -> Self {
        let count = samples.iter().flatten().count().max(1) as f32;
        let mean = samples.iter().flatten().sum::<f32>() / count;
        samples.iter_mut().flatten().for_each(|sample| *sample -= mean);
        let power = samples.iter().flatten().map(|sample| sample * sample).sum::<f32>() / count;
        Self { samples, power }
    }

    pub fn known(&self) -> usize {
        self.samples.iter().flatten().count()
    }

    pub fn followed_by(&self, next: &Self) -> Self {
        Self::new([&self.samples[..], &next.samples].concat())
    }
}

/// How a piece compares with the reference at one place.
#[derive(Clone, Copy)]
pub(super) struct Fit {
    pub place: usize,
    /// The share of the piece's power that the reference explains.
    pub likeness: f32,
    /// The reference's power, leaving out the piece's holes.
    pub power: f32,
}

/// The reference's sound, and its spectra for the search.
pub(super) struct Track {
    samples: Vec<f32>,
    fft: Fft4g,
    /// One for every `HOP` samples.
    spectra: Vec<Vec<f32>>,
}

impl Track {
    pub fn new(mut samples: Vec<f32>) -> Self {
        samples.splice(..0, [0.0; MARGIN]);
        samples.extend([0.0; MARGIN]);
        let samples = smoothed(samples);
        let fft = Fft4g::new(FFT_SIZE);
        let starts = (0..samples.len()).step_by(HOP);
        let spectra =
            starts.map(|start| spectrum(&fft, samples[start..].iter().copied())).collect();
        Self { samples, fft, spectra }
    }

    /// The place at which the sound ends.
    pub fn end(&self) -> usize {
        self.samples.len() - MARGIN
    }

    pub fn window_powers(&self) -> impl Iterator<Item = f32> + Clone {
        self.samples.chunks(WINDOW).map(power)
    }

    /// Returns the correlation, and the reference's power.
    fn correlate(&self, piece: &Piece, place: usize) -> (f32, f32) {
        let mut count = 0.0;
        let [mut product, mut sum, mut squares] = [0.0; 3];
        for (sent, &played) in piece.samples.iter().zip(self.samples.iter().skip(place)) {
            let Some(sent) = sent else { continue };
            count += 1.0;
            product += sent * played;
            sum += played;
            squares += played * played;
        }
        let count = f32::max(count, 1.0);
        let power = (squares / count - (sum / count).powi(2)).max(MIN_POWER as f32);
        (product / count / (power * piece.power).sqrt().max(f32::MIN_POSITIVE), power)
    }

    /// The best fit within `slack` samples of `place`. Either polarity will do.
    pub fn fit_near(&self, piece: &Piece, place: usize, slack: usize) -> Fit {
        let at = |place| self.correlate(piece, place).0;
        let places = place.saturating_sub(slack).max(1)..=place + slack;
        let best =
            places.map(|place| (place, at(place))).max_by(|a, b| a.1.abs().total_cmp(&b.1.abs()));
        let (place, peak) = best.unwrap_or((1, 0.0));
        // The true peak lies between two samples, on the cosine through the three nearest values.
        let before = at(place - 1);
        let after = at(place + 1);
        let cosine = (before + after) / (2.0 * peak);
        let is_peak = peak.abs() >= before.abs().max(after.abs()) && cosine.abs() < 1.0;
        let lift =
            if is_peak { (after - before).powi(2) / (4.0 - 4.0 * cosine * cosine) } else { 0.0 };
        Fit {
            place,
            likeness: (peak * peak + lift).min(1.0),
            power: self.correlate(piece, place).1,
        }
    }

    /// The best fit anywhere. Of places that fit alike, as in a steady tone, it is the earliest.
    pub fn search(&self, piece: &Piece) -> Fit {
        const CLEARLY_BETTER: f64 = 1.001;
        let length = piece.samples.len();
        let wanted = spectrum(&self.fft, piece.samples.iter().map(|it| it.unwrap_or(0.0)));
        let square = |sample: &f32| f64::from(*sample).powi(2);
        let mut best_place = 0;
        let mut best = 0.0;
        for (start, played) in (0..).step_by(HOP).zip(&self.spectra) {
            let products = correlation(&self.fft, played, &wanted);
            let samples = &self.samples[start..];
            let mut energy: f64 = samples.iter().take(length).map(square).sum();
            let edges = samples.iter().zip(samples.iter().skip(length));
            for (lag, (product, (leaving, entering))) in
                products[..HOP].iter().zip(edges).enumerate()
            {
                let divisor = energy.max(0.0) + 1e3 * MIN_POWER * length as f64;
                if square(product) > CLEARLY_BETTER * best * divisor {
                    best = square(product) / divisor;
                    best_place = start + lag;
                }
                energy += square(entering) - square(leaving);
            }
        }
        self.fit_near(piece, best_place, 2)
    }
}

fn spectrum(fft: &Fft4g, samples: impl Iterator<Item = f32>) -> Vec<f32> {
    let mut spectrum = Vec::from_iter(samples.take(FFT_SIZE));
    spectrum.resize(FFT_SIZE, 0.0);
    fft.rdft(&mut spectrum);
    spectrum
}

/// The unscaled correlation of two sounds at each lag, from their spectra.
fn correlation(fft: &Fft4g, long: &[f32], short: &[f32]) -> Vec<f32> {
    let bins = long.as_chunks().0.iter().zip(short.as_chunks().0);
    let products: Vec<_> = bins.map(|([a, b], [c, d])| [a * c + b * d, b * c - a * d]).collect();
    let mut products = products.into_flattened();
    // The first pair holds two real bins: 0 Hz, and half the rate.
    products[0] = long[0] * short[0];
    products[1] = long[1] * short[1];
    fft.irdft(&mut products);
    products
}
