//! Whether a stream's payloads fit the format that a built-in payload type gives them.

use std::time::Duration;

use crate::wire::payload::{Encoding, Format, Mapping, PCM_RATES};
use crate::wire::rtp::{Header, Packet, PayloadType};

/// Audio is too much for the time that passed if it is this many times as long. That is twice, less
/// a margin for jitter.
const EXCESS: f64 = 1.75;
const MIN_STEPS: u64 = 4;
const MIN_CLOCK_RATE: u32 = 8000;
/// Packets whose numbers are further apart than this are not compared.
const MAX_STEP: i64 = 64;
/// How far a measured ratio or rate may be from the one that it is taken for.
const TOLERANCE: f64 = 0.04;
const USUAL_RATES: [f64; 9] = [8e3, 11025.0, 12e3, 16e3, 22050.0, 24e3, 32e3, 44100.0, 48e3];

/// Compares the audio in the packets of one type with their timestamps and arrival times.
#[derive(Default)]
pub(super) struct Fit {
    /// The last packet's header and arrival, its audio in timestamp ticks, and its payload size.
    previous: Option<(Header, Duration, f64, usize)>,
    steps: u64,
    /// How many steps had too much audio for their timestamps. The sums below are over these.
    overfull: u64,
    audio_ticks: f64,
    stamped_ticks: f64,
    bytes: f64,
    seconds: f64,
    /// The clock rate that most steps show, and by how many steps it leads (Boyer and Moore's vote).
    clock_rate: u32,
    clock_votes: u64,
}

/// A built-in payload type that a stream uses for another format.
#[derive(Clone, Copy)]
pub(crate) struct Misfit {
    pub payload_type: PayloadType,
    assumed: Format,
    /// A format that would fit, if conf plays one.
    fitting: Option<Format>,
}

impl Fit {
    pub fn add(&mut self, time: Duration, packet: &Packet<'_>, format: Format, frames: usize) {
        let header = packet.header;
        let ticks = frames as f64 * f64::from(format.clock_rate()) / f64::from(format.rate);
        if self.previous.is_some_and(|(last, ..)| last.sequence == header.sequence) {
            return;
        }
        let previous = self.previous.replace((header, time, ticks, packet.payload.len()));
        let Some((last, arrived, ticks, size)) = previous else { return };
        let step = header.sequence.since(last.sequence);
        if step.abs() > MAX_STEP {
            return;
        }
        self.steps += 1;
        if step == 1 {
            let stamped = header.timestamp.since(last.timestamp) as f64;
            self.vote((stamped / ticks * f64::from(format.clock_rate())).round() as u32);
        }
        // A step backward is summed too, so that reordering cancels out.
        let step = step as f64;
        let stamped = header.timestamp.since(last.timestamp) as f64;
        if stamped * step > 0.0 && ticks * step / stamped >= EXCESS {
            self.overfull += 1;
            self.audio_ticks += ticks * step;
            self.stamped_ticks += stamped;
            self.bytes += size as f64 * step;
            self.seconds += time.as_secs_f64() - arrived.as_secs_f64();
        }
    }

    fn vote(&mut self, clock_rate: u32) {
        if self.clock_votes == 0 {
            self.clock_rate = clock_rate;
        }
        match clock_rate == self.clock_rate {
            true => self.clock_votes += 1,
            false => self.clock_votes -= 1,
        }
    }

    /// Returns Opus or G.722 with the clock that its timestamps really have, if that is not the
    /// one that it claims.
    pub fn with_true_clock(&self, claimed: Format) -> Option<Format> {
        let is_clear = self.clock_votes >= MIN_STEPS.max(self.steps / 2);
        let may_differ = matches!(claimed.encoding, Encoding::Opus | Encoding::G722);
        (is_clear
            && may_differ
            && self.clock_rate != claimed.clock_rate()
            && self.clock_rate >= MIN_CLOCK_RATE)
            .then(|| claimed.with_clock_rate(self.clock_rate))?
    }

    /// Returns the misfit if the payloads steadily hold a multiple of the audio that the timestamps
    /// allow, and also too much for the arrival times.
    pub fn misfit(&self, assumed: Format) -> Option<Misfit> {
        let is_steady = self.overfull >= MIN_STEPS && 4 * self.overfull >= 3 * self.steps;
        let is_multiple = matches!(whole(self.audio_ticks / self.stamped_ticks), Some(2..=24));
        let is_too_fast =
            self.audio_ticks / f64::from(assumed.clock_rate()) >= EXCESS * self.seconds;
        let payload_type = assumed.payload_type;
        (is_steady && is_multiple && is_too_fast).then(|| Misfit {
            payload_type,
            assumed,
            fitting: self.fitting(payload_type),
        })
    }

    fn fitting(&self, payload_type: PayloadType) -> Option<Format> {
        let (name, channels) = match whole(self.bytes / self.stamped_ticks)? {
            size @ (2 | 4 | 8 | 10 | 14 | 16) => ("L16", size / 2),
            size if size.is_multiple_of(3) => ("L24", size / 3),
            size => ("L8", size),
        };
        let measured = self.stamped_ticks / self.seconds;
        let error = |rate: &f64| (measured / rate - 1.0).abs();
        let usual = USUAL_RATES.into_iter().min_by(|a, b| error(a).total_cmp(&error(b)));
        let rate = usual.filter(|rate| error(rate) <= TOLERANCE).unwrap_or(measured.round()) as u32;
        let description = PCM_RATES.contains(&rate).then(|| format!("{name}/{rate}/{channels}"))?;
        Mapping::parse(&payload_type.to_string(), &description).ok()?.format()
    }
}

/// Returns the whole number that `ratio` is close to.
fn whole(ratio: f64) -> Option<u32> {
    ((ratio / ratio.round() - 1.0).abs() <= TOLERANCE).then_some(ratio.round() as u32)
}

impl Misfit {
    /// Returns an option that would play the stream.
    pub fn advice(&self) -> Option<String> {
        self.fitting.map(|format| format!("--rtpmap {}={format} would fit", self.payload_type))
    }

    pub fn reason(&self) -> String {
        let advice = self.advice().map(|advice| format!("; {advice}")).unwrap_or_default();
        format!(
            "payload type {} is unknown: its packets hold too much to be {}{advice}",
            self.payload_type, self.assumed
        )
    }
}
