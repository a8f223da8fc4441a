//! Estimates a mean opinion score (MOS) by the E-model of ITU-T G.107.
//!
//! Everything that a capture does not show, such as echo and noise, has the model's default.

use std::time::Duration;

/// The rating R with all defaults (§7.7).
const DEFAULT_RATING: f64 = 93.2;
/// The burst ratios for which the model is validated.
const MAX_BURST_RATIO: f64 = 2.0;

/// A codec's impairment factor Ie and its robustness to loss Bpl, from ITU-T G.113 Appendix I.
#[derive(Clone, Copy)]
struct Codec {
    impairment: f64,
    robustness: f64,
}

impl Codec {
    /// The model's scale ends at G.711, so better codecs count as that. Where G.113 gives no Bpl,
    /// this has that of GSM-EFR.
    fn named(name: &str) -> Option<Self> {
        let (impairment, robustness) = match name.to_ascii_uppercase().trim_start_matches("AAL2-") {
            "PCMU" | "PCMA" | "L8" | "L16" | "L24" | "G722" | "OPUS" | "AMR-WB" | "EVS" => {
                (0.0, 25.1)
            }
            "G729" => (11.0, 19.0),
            "G723" => (15.0, 16.1),
            "GSM-EFR" | "AMR" => (5.0, 10.0),
            "GSM" => (20.0, 10.0),
            "G728" | "G726-32" => (7.0, 10.0),
            "G726-40" => (2.0, 10.0),
            "G726-24" => (25.0, 10.0),
            "G726-16" => (50.0, 10.0),
            _ => return None,
        };
        Some(Self { impairment, robustness })
    }
}

pub(super) struct Connection<'a> {
    /// Its name in SDP.
    pub codec: &'a str,
    /// The share of the sound that is not played.
    pub loss: f64,
    /// The mean number of packets that are lost in a row.
    pub loss_run: f64,
    /// From mouth to ear.
    pub delay: Duration,
}

impl Connection<'_> {
    /// From 1 to 4.4. `None` for a codec that has no published values.
    pub fn mos(&self) -> Option<f64> {
        let Codec { impairment, robustness } = Codec::named(self.codec)?;
        let loss = self.loss.clamp(0.0, 1.0);
        let burst_ratio = (self.loss_run * (1.0 - loss)).clamp(1.0, MAX_BURST_RATIO);
        let percent = 100.0 * loss;
        // Equation 7-29.
        let effective =
            impairment + (95.0 - impairment) * percent / (percent / burst_ratio + robustness);
        let rating = (DEFAULT_RATING - delay_impairment(self.delay) - effective).clamp(0.0, 100.0);
        // Equation B-4.
        Some((1.0 + 0.035 * rating + 7e-6 * rating * (rating - 60.0) * (100.0 - rating)).max(1.0))
    }
}

/// Idd, of equation 7-27.
fn delay_impairment(delay: Duration) -> f64 {
    let x = (delay.as_secs_f64() / 0.1).log2().max(0.0);
    let root = |x: f64| (1.0 + x.powi(6)).powf(1.0 / 6.0);
    25.0 * (root(x) - 3.0 * root(x / 3.0) + 2.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scores_are_those_of_the_equations() {
        for (codec, loss, loss_run, millis, wanted) in [
            ("PCMU", 0.0, 1.0, 0, 4.41),
            ("G729", 0.0, 1.0, 100, 4.10),
            ("PCMA", 0.05, 1.0, 100, 3.92),
            ("PCMA", 0.05, 3.0, 100, 3.86),
            ("opus", 0.0, 1.0, 400, 3.56),
            ("PCMU", 1.0, 50.0, 5000, 1.0),
        ] {
            let mos =
                Connection { codec, loss, loss_run, delay: Duration::from_millis(millis) }.mos();
            assert!((mos.unwrap() - wanted).abs() < 0.01, "{codec} {loss}: {mos:?}");
        }
    }
}
