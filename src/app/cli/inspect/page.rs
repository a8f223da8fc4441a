//! `conf inspect --html` on a capture.

use super::sound::receiver;
use super::{Failure, Inspect, Inspection};
use crate::app::inspect::{self, Numbered};
use crate::app::ui::{plots, timeline};
use crate::media::playout::Delay;

/// Each plotted stream is replayed.
const MAX_PLOTS: usize = 32;

/// Returns the calls and the streams of a capture as HTML, each under a `heading` such as `h2`.
pub(super) fn plots_of(
    options: &Inspect,
    inspection: &Inspection<'_>,
    streams: &[Numbered<'_>],
    heading: &str,
    warn: &mut dyn FnMut(String),
) -> Result<String, Failure> {
    let mut calls = inspection.calls(options);
    let mut streams = Vec::from_iter(streams.iter().copied().filter(|(_, stream)| !stream.is_rtx));
    if streams.is_empty() && calls.is_empty() {
        return Err(inspection.no_stream());
    }
    for (count, what, option) in
        [(calls.len(), "calls", "--call"), (streams.len(), "streams", "--stream")]
    {
        if count > MAX_PLOTS {
            warn(format!(
                "only the first {MAX_PLOTS} of {count} {what} are plotted; use {option} to choose another"
            ));
        }
    }
    calls.truncate(MAX_PLOTS);
    streams.truncate(MAX_PLOTS);

    let receiver = receiver(options);
    let delay = match receiver.playout.delay {
        Delay::Fixed(delay) => delay.as_millis().to_string(),
        Delay::Adaptive => "auto".into(),
    };
    let plotted = Vec::from_iter(streams.iter().map(|&(_, stream)| stream));
    let series = inspect::measure(&inspection.capture, &plotted, &receiver)?;
    let of_calls = calls.iter().map(|call| timeline::section(call, heading));
    let of_streams = streams
        .iter()
        .zip(&series)
        .map(|(&stream, series)| plots::stream_section(stream, series, &delay, heading));
    Ok(of_calls.chain(of_streams).collect())
}
