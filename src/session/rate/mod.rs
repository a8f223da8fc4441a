//! Fitting a stream to its path: congestion control from delay, and repair for loss.

mod congestion;
mod loss;
mod pacer;
mod path;
mod plan;
mod queue;
mod rule;
mod send_log;

pub(crate) use pacer::Pacer;
pub(crate) use path::{Conditions, Path, SentStream};
pub(crate) use plan::{Plan, Redundancy, Request};
pub use rule::{Advice, Thresholds};
pub(crate) use send_log::SendLog;
