//! Fitting the sending rate to what the receivers report.

mod bitrate;
mod pacer;
mod rule;

pub(crate) use bitrate::{BitrateController, Feedback, Plan};
pub(crate) use pacer::Pacer;
pub(crate) use rule::Rule;
pub use rule::{Advice, Thresholds};
