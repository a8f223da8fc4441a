//! The three-state rule of Sousa and Freitas, "A Framework for the Development of Tolerant Real
//! Time Applications": each receiver is congested, normal or unloaded, and their shares decide.

/// How receivers' reports become [`Advice`]. All are shares, from 0 to 1.
///
/// Each receiver's loss L is smoothed, F = λL + (1 − λ)F, and makes it congested, normal or unloaded.
///
/// ```
/// let mut settings = conf::Settings::to("226.0.0.100:5004".parse().unwrap(), 90_000);
/// // Slow down only when half of the receivers lose over 15%.
/// (settings.thresholds.congested, settings.thresholds.upper) = (0.5, 0.15);
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Thresholds {
    /// λ: the weight of a new report in a receiver's smoothed loss. 0.4 by default.
    pub weight: f32,
    /// Above this loss a receiver is congested. 0.12 by default.
    pub upper: f32,
    /// Below this loss it is unloaded. 0.02 by default.
    pub lower: f32,
    /// Pd: so many congested receivers lower the rate. 0.1 by default.
    pub congested: f32,
    /// Pm: so many normal receivers hold it. 0.1 by default.
    pub normal: f32,
}

impl Default for Thresholds {
    fn default() -> Self {
        Self { weight: 0.4, upper: 0.12, lower: 0.02, congested: 0.1, normal: 0.1 }
    }
}

/// What a sender should do about its rate. [`Session::advice`](crate::Session::advice) gives it.
///
/// ```
/// fn frames_a_second(advice: conf::Advice) -> u32 {
///     if advice == conf::Advice::Lower { 15 } else { 30 }
/// }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Advice {
    /// Too many receivers are congested.
    Lower,
    /// Enough receivers have some loss, or none has reported yet.
    Hold,
    /// The receivers have room for more.
    Raise,
}

impl Thresholds {
    /// Adds a reported loss to a receiver's smoothed loss, and returns that.
    pub(crate) fn smooth(&self, smoothed: &mut Option<f32>, loss: f32) -> f32 {
        let smoothed = smoothed.get_or_insert_default();
        *smoothed += self.weight * (loss - *smoothed);
        *smoothed
    }

    /// From the smoothed loss of each receiver. With no receiver, the rate holds.
    pub(crate) fn advice(&self, losses: impl Iterator<Item = f32> + Clone) -> Advice {
        let Self { upper, lower, congested, normal, .. } = *self;
        let receivers = losses.clone().count();
        let reaches = |share: f32, is_counted: &dyn Fn(f32) -> bool| {
            let count = losses.clone().filter(|&loss| is_counted(loss)).count();
            count > 0 && count as f32 >= share * receivers as f32
        };
        if reaches(congested, &|loss| loss > upper) {
            Advice::Lower
        } else if receivers == 0 || reaches(normal, &|loss| (lower..=upper).contains(&loss)) {
            Advice::Hold
        } else {
            Advice::Raise
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shares_of_receivers_decide() {
        let thresholds =
            Thresholds { weight: 1.0, upper: 0.15, lower: 0.1, congested: 0.5, normal: 0.25 };
        for (losses, advice) in [
            (&[][..], Advice::Hold),
            (&[0.2, 0.2, 0.0, 0.0], Advice::Lower),
            (&[0.2, 0.12, 0.0, 0.0], Advice::Hold),
            (&[0.2, 0.09, 0.0, 0.0], Advice::Raise),
        ] {
            assert_eq!(thresholds.advice(losses.iter().copied()), advice, "{losses:?}");
        }
    }

    #[test]
    fn loss_is_smoothed() {
        let thresholds = Thresholds { weight: 0.25, ..Thresholds::default() };
        let mut smoothed = None;
        assert_eq!(
            [1.0, 1.0, 0.0].map(|loss| thresholds.smooth(&mut smoothed, loss)),
            [0.25, 0.4375, 0.328125]
        );
    }
}
