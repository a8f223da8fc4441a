//! Measures streams second by second: as they passed the capture point, and in a replay.

use std::time::Duration;

use serde_json::json;

use super::history::Histories;
use super::numbering::Numbering;
use super::packets::{self, Arrival, SHORT_PAUSE};
use super::replay::{Listener, Replay};
use super::stream::RtpStream;
use crate::base::error::Result;
use crate::base::time::Time;
use crate::endpoint::{Config, Statistics};
use crate::io::capture::Capture;
use crate::io::stats_log;

const INTERVAL: Duration = Duration::from_secs(1);
const NETWORK_MEASURES: [&str; 4] = ["loss", "jitter_ms", "gap_ms", "bitrate"];
/// A receiver has settled after this much of a pause, so the rest of it is not replayed.
const MAX_PAUSE: Duration = SHORT_PAUSE.saturating_mul(4);

pub(crate) struct Series {
    pub network: Histories,
    /// With how many blocks the receiver left out. `None` if the stream cannot be played.
    pub replay: Option<(Histories, u64)>,
}

/// Reads the capture once for all the streams. `receiver` is the `conf first` that replays them.
pub(crate) fn measure(
    capture: &Capture,
    streams: &[&RtpStream],
    receiver: &Config,
) -> Result<Vec<Series>> {
    let begin = |&stream: &&RtpStream| {
        let replay =
            stream.refusal().is_none().then(|| Replay::new(&[stream], receiver.clone(), MAX_PAUSE));
        (NetworkMeter::default(), replay, Histories::default())
    };
    let mut all = Vec::from_iter(streams.iter().map(begin));
    packets::read(capture, streams, |arrival| {
        let (meter, replay, histories) = &mut all[arrival.index];
        meter.add(streams[arrival.index], arrival);
        replay.as_mut().map_or(Ok(()), |replay| replay.add(arrival, histories))
    })?;
    let finish = |(mut meter, replay, mut histories): (NetworkMeter, Option<Replay>, Histories)| {
        meter.end_interval();
        let left_out = replay.map(|replay| replay.finish(&mut histories)).transpose()?;
        Ok(Series { network: meter.histories, replay: left_out.map(|count| (histories, count)) })
    };
    all.into_iter().map(finish).collect()
}

impl Listener for Histories {
    fn measure(&mut self, statistics: &Statistics, began: Duration) {
        self.add(&stats_log::line(statistics, began));
    }
}

#[derive(Default)]
struct Interval {
    start: Duration,
    /// The stream's totals at the start.
    packets: i64,
    missing: i64,
    max_jitter: Option<f64>,
    max_gap: Duration,
    octets: usize,
}

/// Counts as the survey does, so that the plots agree with its totals.
struct NetworkMeter {
    histories: Histories,
    numbering: Option<Numbering>,
    interval: Option<Interval>,
    last_arrival: Option<Duration>,
}

impl Default for NetworkMeter {
    fn default() -> Self {
        Self {
            histories: Histories::of(&NETWORK_MEASURES),
            numbering: None,
            interval: None,
            last_arrival: None,
        }
    }
}

impl NetworkMeter {
    fn add(&mut self, stream: &RtpStream, &Arrival { time, packet, .. }: &Arrival<'_>) {
        if self.interval.as_ref().is_some_and(|interval| time.abs_diff(interval.start) >= INTERVAL)
        {
            self.end_interval();
        }
        let numbering =
            self.numbering.get_or_insert_with(|| Numbering::new(packet.header.sequence));
        let interval = self.interval.get_or_insert_with(|| Interval {
            start: time,
            packets: numbering.packets(),
            missing: numbering.missing(),
            ..Interval::default()
        });
        numbering.count(packet.header.sequence);
        interval.octets += packet.payload.len();
        let gap = self.last_arrival.replace(time).map(|last| time.saturating_sub(last));
        interval.max_gap = interval.max_gap.max(gap.unwrap_or_default());
        let primary = stream.payloads.blocks(&packet).primary;
        let content = stream.payloads.content(&primary, Some(stream.payload_type()));
        if let Some(codec) = stream.sound_type(primary.header.payload_type, content) {
            numbering.reception.time(Time::ZERO + time, &primary.header, codec.clock_rate());
            interval.max_jitter =
                Some(interval.max_jitter.unwrap_or(0.0).max(numbering.reception.jitter()));
        }
    }

    fn end_interval(&mut self) {
        let Some((interval, numbering)) = self.interval.take().zip(self.numbering.as_ref()) else {
            return;
        };
        let packets = numbering.packets() - interval.packets;
        let missing = (numbering.missing() - interval.missing).max(0);
        self.histories.add(&json!({
            "time": interval.start.saturating_add(INTERVAL).as_secs_f64(),
            "loss": missing as f64 / (packets + missing).max(1) as f64,
            "jitter_ms": interval.max_jitter.map(|jitter| 1e3 * jitter),
            "gap_ms": 1e3 * interval.max_gap.as_secs_f64(),
            "bitrate": 8 * interval.octets,
        }));
    }
}
