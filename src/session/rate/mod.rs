//! Fitting the sending rate to what the receivers report.

mod bitrate;
mod pacer;
mod rule;

pub(crate) use bitrate::{BitrateController, Plan};
pub(crate) use pacer::Pacer;
pub use rule::{Advice, Thresholds};
