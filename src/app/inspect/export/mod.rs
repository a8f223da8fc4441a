//! All the sound of a capture's sources, whenever it arrived, on one time line.

mod placement;
mod resequence;
mod track;

use std::io::{self, Write};
use std::time::Duration;

use resequence::{Resequencer, Sorted};
use track::Track;

use super::direction::Direction;
use super::packets::{self, Arrival};
use super::stream::RtpStream;
use super::survey::Survey;
use crate::base::error::{Error, Result};
use crate::base::trace::Mark;
use crate::io::capture::Capture;
use crate::media::frames::{Frames, SampleSpec};
use crate::media::playout::PlayoutConfig;
use crate::wire::payload::{Mapping, RawFile};
use crate::wire::rtp::{Header, PayloadType};
use crate::wire::rtx;

/// Sound is handed on in pieces of this length.
const PIECE: Duration = Duration::from_secs(1);
/// How far one track may be ahead of another, in a capture whose times do not advance.
const MAX_LEAD: Duration = Duration::from_secs(200);
/// A clock is corrected if its track would drift by more than this, unless it is implausibly far off.
const MAX_MISALIGNMENT: Duration = Duration::from_millis(20);
const MAX_DRIFT_PPM: f64 = 10_000.0;
/// A capture's clock that goes back by more than this has been set.
const MAX_DISORDER: Duration = Duration::from_secs(10);
/// No WAV file is longer, and times up to this cannot overflow.
const MAX_LENGTH: Duration = Duration::from_secs(100 * 365 * 86_400);

pub(crate) trait Recording {
    fn mark(&mut self, mark: Mark);

    /// Takes the next piece of each track. They are equally long.
    fn write(&mut self, pieces: &[Frames]) -> Result<()>;
}

pub(crate) struct Export<'a> {
    pub capture: &'a Capture,
    pub survey: &'a Survey,
    pub settings: PlayoutConfig,
    /// A longer time in which no source sends is cut to this.
    pub max_pause: Duration,
}

impl Export<'_> {
    /// Records each source with its spec. All begin and end at the same moment.
    pub fn run(
        &self,
        sources: &[(&Direction<'_>, SampleSpec)],
        recording: &mut dyn Recording,
    ) -> Result<()> {
        let track = |&(source, spec): &(&Direction<'_>, _)| {
            Track::new(self.settings, spec, if sources.len() > 1 { speed_of(source) } else { 1.0 })
        };
        let mut tracks = Tracks {
            all: sources.iter().map(track).collect(),
            pieces: vec![Frames::default(); sources.len()],
            written: Duration::ZERO,
        };
        // Each stream that is read, with its track and the stream whose sound it holds.
        let mut inputs = Vec::new();
        for (index, (source, _)) in sources.iter().enumerate() {
            for stream in source.each().filter(|stream| stream.refusal().is_none()) {
                let repairs = self.survey.stream(stream.id.original()).filter(|it| it.is_rtx);
                inputs
                    .extend([stream].into_iter().chain(repairs).map(|read| (read, index, stream)));
            }
        }
        let streams = Vec::from_iter(inputs.iter().map(|&(read, ..)| read));
        let mut clock = RecordingClock::default();
        let mut next_piece = Duration::ZERO;
        let mut original = Vec::new();
        packets::read(self.capture, &streams, |arrival| {
            let (read, index, stream) = inputs[arrival.index];
            let now = clock.advance(arrival.time, self.max_pause);
            let track = &mut tracks.all[index];
            if !read.is_rtx {
                track.push(now, arrival.packet.header, arrival.datagram, &stream.payloads);
            } else if let Some(header) =
                write_original(arrival, stream.payload_type(), &mut original)
            {
                track.push(now, header, &original, &stream.payloads);
            }
            track.place(now, &mut |mark| recording.mark(mark));
            if now >= next_piece || track.end() > tracks.written + MAX_LEAD {
                next_piece = now + PIECE;
                tracks.write_settled(now, recording)?;
            }
            Ok(())
        })?;
        tracks.finish(recording)
    }

    /// Writes the payloads of a stream that conf cannot decode, in the order of their numbers.
    pub fn write_payloads(
        &self,
        source: &Direction<'_>,
        layout: &RawFile,
        out: &mut dyn Write,
        fail: impl Fn(io::Error) -> Error,
    ) -> Result<()> {
        let codec = source.main().codec();
        let streams = Vec::from_iter(source.each());
        let mut resequencer = Resequencer::<Vec<u8>>::default();
        out.write_all(layout.header).map_err(&fail)?;
        let mut write_sorted = |resequencer: &mut Resequencer<Vec<u8>>, now| {
            let mut sorted = std::iter::from_fn(|| resequencer.pop(now));
            sorted.try_for_each(|Sorted { item, .. }| out.write_all(&item)).map_err(&fail)
        };
        packets::read(self.capture, &streams, |&Arrival { index, time, packet, .. }| {
            let is_sound = streams[index].mapping(packet.header.payload_type) == codec;
            let frames = if is_sound { packet.payload.len() / layout.frame_size } else { 0 };
            resequencer.push(
                time,
                packet.header,
                packet.payload[..frames * layout.frame_size].into(),
            );
            write_sorted(&mut resequencer, time)
        })?;
        write_sorted(&mut resequencer, Duration::MAX)
    }
}

/// Returns how fast a source must be played to keep in step with the capture's clock.
fn speed_of(source: &Direction<'_>) -> f64 {
    let matters = |ppm: &f64| {
        ppm.abs() < MAX_DRIFT_PPM && source.duration().mul_f64(ppm.abs() / 1e6) > MAX_MISALIGNMENT
    };
    1.0 + source.drift().filter(matters).unwrap_or(0.0) / 1e6
}

/// Writes the packet that a retransmission repeats, and returns its header.
fn write_original(
    repair: &Arrival<'_>,
    payload_type: PayloadType,
    out: &mut Vec<u8>,
) -> Option<Header> {
    let original = rtx::original(&repair.packet)?;
    let header = Header { payload_type, ..original.header };
    out.clear();
    header.write(out);
    out.extend(original.payload);
    Some(header)
}

/// Turns capture times into times since the start of the recording.
#[derive(Default)]
struct RecordingClock {
    now: Duration,
    latest: Option<Duration>,
}

impl RecordingClock {
    fn advance(&mut self, time: Duration, max_pause: Duration) -> Duration {
        let latest =
            self.latest.filter(|latest| latest.saturating_sub(time) < MAX_DISORDER).unwrap_or(time);
        self.latest = Some(latest.max(time));
        self.now =
            self.now.saturating_add(time.saturating_sub(latest).min(max_pause)).min(MAX_LENGTH);
        self.now
    }
}

struct Tracks<'a> {
    all: Vec<Track<'a>>,
    pieces: Vec<Frames>,
    written: Duration,
}

impl Tracks<'_> {
    fn write_settled(&mut self, now: Duration, recording: &mut dyn Recording) -> Result<()> {
        self.all.iter_mut().for_each(|track| track.place(now, &mut |mark| recording.mark(mark)));
        let settled = self.all.iter().map(|track| track.settled(now)).min().unwrap_or_default();
        self.write_until(settled.max(self.end().saturating_sub(MAX_LEAD - PIECE)), recording)
    }

    fn finish(&mut self, recording: &mut dyn Recording) -> Result<()> {
        self.all
            .iter_mut()
            .for_each(|track| track.place(2 * MAX_LENGTH, &mut |mark| recording.mark(mark)));
        self.write_until(self.end(), recording)
    }

    fn end(&self) -> Duration {
        self.all.iter().map(Track::end).max().unwrap_or_default()
    }

    fn write_until(&mut self, end: Duration, recording: &mut dyn Recording) -> Result<()> {
        while self.written < end {
            self.written = end.min(self.written + PIECE);
            self.all
                .iter_mut()
                .zip(&mut self.pieces)
                .for_each(|(track, piece)| track.take(self.written, piece));
            recording.write(&self.pieces)?;
        }
        Ok(())
    }
}

impl RtpStream {
    /// How to write its payloads for ffmpeg, if conf cannot decode them and ffmpeg can.
    pub fn raw_file(&self) -> Option<RawFile> {
        let Mapping::Unplayable(codec) = self.codec()? else { return None };
        codec.raw_file(self.payload_size).filter(|_| self.truncated == 0)
    }
}
