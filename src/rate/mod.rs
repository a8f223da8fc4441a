//! Fitting the sending rate to what the receivers report.

mod budget;
mod rule;

pub(crate) use budget::{Budget, Feedback, Plan};
pub(crate) use rule::Thresholds;
