//! Fitting the sending rate to what the receivers report.

mod budget;
mod pacer;
mod rule;

pub(crate) use budget::{Budget, Feedback, Plan};
pub(crate) use pacer::Pacer;
pub(crate) use rule::Rule;
pub use rule::{Advice, Thresholds};
