//! `conf inspect`.

mod class;
mod grading;

use std::fs;
use std::path::Path;
use std::time::Duration;

use serde_json::Value;

use super::args::Inspect;
use super::files::has_extension;
use super::{Failure, files};
use crate::app::inspect::{self, Grade, Histories, Listener, RtpStream, Survey, Timing};
use crate::app::ui::report::{self, Numbered, Report};
use crate::app::ui::{self, Console, json_text, plots};
use crate::base::error::{Error, Result};
use crate::base::trace::Mark;
use crate::endpoint::driver::Observer;
use crate::endpoint::{Config, Role, Statistics};
use crate::io::audio::{FileLayout, SoundWriter};
use crate::io::capture::Capture;
use crate::io::defaults::{CONTRACT_DELAY, plain_config};
use crate::io::stats_log;
use crate::io::writer::{Existing, Urgency, Writers};
use crate::media::frames::Sound;
use crate::media::playout::{Delay, PlayoutConfig};
use crate::wire::payload::PayloadMap;

/// The number of plotted streams is limited, because the file is read again for each one.
const MAX_PLOTS: usize = 32;

pub(super) fn run(options: &Inspect, console: &mut Console) -> Result<(), Failure> {
    let grading = &options.grading;
    let captures =
        Vec::from_iter(grading.capture_after_csv().into_iter().chain(&options.files).cloned());
    let mut read = grading.files_read();
    read.extend(captures.iter().map(|file| ("the capture", Some(file.as_path()))));
    read.push(("--sdp", options.types.sdp.as_deref()));
    let mut written = grading.files_written();
    written.extend([("--wav", options.wav.as_deref()), ("--html", options.html.as_deref())]);
    files::check_distinct(&read, &written)?;
    if let Some(page) = options
        .html
        .as_deref()
        .filter(|page| !has_extension(page, &["html", "htm"]) && is_capture(page))
    {
        return Err(Failure::Usage(format!(
            "--html {} is a capture, and would be overwritten",
            page.display()
        )));
    }
    match &captures[..] {
        [] => Err(Failure::Usage("inspect needs a FILE".into())),
        [file] if !grading.is_for_class() => inspect_one(options, file, console),
        _ if !options.grading.check => {
            Err(Failure::Usage("several files can only be given with --check".into()))
        }
        _ if options.wav.is_some() || options.trace => {
            Err(Failure::Usage("--wav and --trace take only one file".into()))
        }
        _ => class::run(options, &captures, console),
    }
}

fn is_capture(path: &Path) -> bool {
    path.is_file() && Capture::open(path).and_then(|capture| capture.read(|_| {})).is_ok()
}

/// A capture, and the streams that are in it.
pub(super) struct Inspection<'a> {
    file: &'a Path,
    capture: Capture,
    survey: Survey,
}

impl<'a> Inspection<'a> {
    pub fn open(file: &'a Path, payloads: &PayloadMap, console: &mut Console) -> Result<Self> {
        Self::of(file, Capture::open(file)?, payloads, console)
    }

    fn of(
        file: &'a Path,
        capture: Capture,
        payloads: &PayloadMap,
        console: &mut Console,
    ) -> Result<Self> {
        let survey = Survey::of(&capture, payloads)?;
        survey
            .reading
            .warnings
            .iter()
            .for_each(|warning| console.warn(format!("{} {warning}", file.display())));
        Ok(Self { file, capture, survey })
    }

    /// Returns the streams selected by `--ssrc` or `--stream`, or all of them by default.
    pub fn choose(&self, options: &Inspect) -> Result<Vec<Numbered<'_>>, Failure> {
        let all = self.survey.streams();
        let is_chosen = |&(number, stream): &Numbered<'_>| {
            options.ssrc.is_none_or(|ssrc| ssrc == stream.id.ssrc)
                && options.stream.is_none_or(|wanted| wanted == number)
        };
        let chosen: Vec<_> = (1..).zip(all.iter().copied()).filter(is_chosen).collect();
        match (options.ssrc, options.stream) {
            _ if !chosen.is_empty() => Ok(chosen),
            (None, None) => Ok(chosen),
            _ if all.is_empty() => Err(self.no_stream()),
            (Some(ssrc), _) => {
                let ssrcs: Vec<_> =
                    all.iter().take(MAX_PLOTS).map(|stream| stream.id.ssrc.to_string()).collect();
                let more = if all.len() > ssrcs.len() { " and more" } else { "" };
                Err(Failure::Verdict(format!(
                    "no stream has SSRC {ssrc}; the capture has {}{more}",
                    ssrcs.join(", ")
                )))
            }
            (_, Some(number)) => Err(Failure::Verdict(format!(
                "there is no stream {number}; the last is {}",
                all.len()
            ))),
        }
    }

    fn no_stream(&self) -> Failure {
        Failure::Verdict(format!(
            "{} has no RTP stream. It has {}",
            self.file.display(),
            self.survey.contents()
        ))
    }

    pub fn report<'b>(
        &'b self,
        streams: &'b [Numbered<'b>],
        grade: Option<&'b Grade>,
    ) -> Report<'b> {
        Report { survey: &self.survey, streams, grade }
    }
}

fn inspect_one(options: &Inspect, file: &Path, console: &mut Console) -> Result<(), Failure> {
    let (payloads, _) = options.types.load_any()?;
    let capture = Capture::open(file)?;
    // A read error is ignored here, because reading the file as a capture reports it below.
    if capture.bytes().and_then(stats_log::is_log).unwrap_or(false) {
        return inspect_log(options, file, &capture, console);
    }
    let inspection = Inspection::of(file, capture, &payloads, console)?;
    let streams = inspection.choose(options)?;
    let mut replayed = Ok(());
    if options.trace || options.wav.is_some() {
        let streams = without_retransmissions(&streams);
        let playable = streams.iter().find(|(_, stream)| stream.refusal().is_none());
        let &(number, stream) =
            playable.or(streams.first()).ok_or_else(|| inspection.no_stream())?;
        if streams.len() > 1 {
            console.warn(format!(
                "replaying stream {number}, SSRC {}, of {} streams; use --stream to choose another",
                stream.id.ssrc,
                streams.len()
            ));
        }
        match replay(options, &inspection.capture, stream, console) {
            // A stream that cannot be played is still graded.
            Err(refusal @ Failure::Verdict(_)) if options.grading.check => replayed = Err(refusal),
            outcome => outcome?,
        }
    }
    let grade = options.grading.check.then(|| inspection.grade(options, &streams)).transpose()?;
    if options.html.is_some() {
        let histories = match histories_of(options, &inspection, &streams, &mut |warning| {
            console.warn(warning)
        }) {
            Err(Failure::Verdict(_)) if grade.is_some() => Histories::default(),
            histories => histories?,
        };
        let delay = match options.playout.settings(CONTRACT_DELAY).delay {
            Delay::Fixed(delay) => delay.as_millis().to_string(),
            Delay::Adaptive => "auto".into(),
        };
        let note = format!(
            "Each stream as a receiver with -k{delay} would have played it. The legends show mean values."
        );
        let verdicts = grade.as_ref().map(ui::grade::html).unwrap_or_default();
        write_page(options, file, &note, &(verdicts + &plots::sections(&histories, "h2")))?;
    }
    let report = inspection.report(&streams, grade.as_ref());
    if options.json {
        console.say(json_text(&report.json()));
    } else if options.grading.check || !options.trace {
        report.lines().into_iter().for_each(|line| console.say(line));
    }
    replayed?;
    match grade.iter().flat_map(Grade::broken).count() {
        0 => Ok(()),
        1 => Err(Failure::Verdict("1 rule is broken".into())),
        broken => Err(Failure::Verdict(format!("{broken} rules are broken"))),
    }
}

/// Leaves out the streams of retransmissions, unless nothing else was chosen.
fn without_retransmissions<'a>(streams: &[Numbered<'a>]) -> Vec<Numbered<'a>> {
    let has_audio = streams.iter().any(|(_, stream)| !stream.is_rtx);
    streams.iter().copied().filter(|(_, stream)| !(has_audio && stream.is_rtx)).collect()
}

fn replay(
    options: &Inspect,
    capture: &Capture,
    stream: &RtpStream,
    console: &mut Console,
) -> Result<(), Failure> {
    let config = receiver_for(options, stream)?;
    match stream.truncated {
        _ if options.wav.is_none() => {}
        0 => {}
        _ if stream.bare == stream.numbering.packets() as u64 => {
            return Err(Failure::Verdict(
                "the capture has only headers and no audio; --trace still works".into(),
            ));
        }
        cut => console.warn(format!(
            "{cut} packets were captured only in part; their missing audio is replaced with silence"
        )),
    }
    if options.trace {
        console.start_trace();
    }
    let mut files = Writers::new(Existing::Replace, Urgency::Patient);
    let wav = options
        .wav
        .as_deref()
        .map(|path| SoundWriter::create(path, FileLayout::wav(options.channels), &mut files))
        .transpose()?;
    let timing = if options.all_packets { Timing::Ideal } else { Timing::AsCaptured };
    let mut output = ReplayOutput {
        console,
        wav,
        played: Duration::ZERO,
        discarded: 0,
        removed: Duration::ZERO,
    };
    let replayed = inspect::replay(capture, stream, config, timing, &mut output);
    let ReplayOutput { mut wav, played, discarded, removed, .. } = output;
    wav.iter_mut().for_each(SoundWriter::flush);
    let closed = files.close().pop().map_or(Ok(()), Err);
    replayed.and(closed)?;
    if options.trace {
        console.say_playout_time("Theoretical", played);
        console.say_counts(&Mark::ALL[Mark::Stored as usize..=Mark::Discarded as usize]);
    }

    // A duplicate is discarded too, but that loses no audio.
    let late =
        discarded.saturating_sub(if options.all_packets { 0 } else { stream.numbering.duplicates });
    let late_length = stream.packet_length.as_secs_f64() * late as f64;
    let losses = [
        (late > 0).then(|| {
            format!("{late_length:.3} s in {late} packets that came too late or out of order")
        }),
        (!removed.is_zero()).then(|| {
            format!(
                "{:.3} s that was dropped to keep the jitter buffer at its target delay",
                removed.as_secs_f64()
            )
        }),
    ];
    let losses: Vec<_> = losses.into_iter().flatten().collect();
    if let Some(path) = options.wav.as_deref().filter(|_| !losses.is_empty()) {
        let remedy = if options.all_packets { "" } else { "; --all-packets keeps them" };
        console.warn(format!("{} leaves out {}{remedy}", path.display(), losses.join(", and ")));
    }
    Ok(())
}

fn receiver_for(options: &Inspect, stream: &RtpStream) -> Result<Config, Failure> {
    if let Some(why) = stream.refusal() {
        return Err(Failure::Verdict(format!("cannot replay the stream: {why}")));
    }
    let plain = plain_config(Role::First, CONTRACT_DELAY, Duration::ZERO, None, None);
    let downmix = options.channels.is_none_or(|channels| channels == 1);
    let playout = PlayoutConfig { downmix, ..options.playout.settings(CONTRACT_DELAY) };
    Ok(Config { playout, statistics: true, ..plain })
}

/// Returns each stream's statistics, as a receiver would have logged them.
pub(super) fn histories_of(
    options: &Inspect,
    inspection: &Inspection<'_>,
    streams: &[Numbered<'_>],
    warn: &mut dyn FnMut(String),
) -> Result<Histories, Failure> {
    let streams = without_retransmissions(streams);
    match streams.len() {
        0 => return Err(inspection.no_stream()),
        count if count > MAX_PLOTS => warn(format!(
            "only the first {MAX_PLOTS} of {count} streams are plotted; use --stream to choose another"
        )),
        _ => {}
    }
    let mut histories = Histories::default();
    for &(number, stream) in streams.iter().take(MAX_PLOTS) {
        histories.begin_stream();
        match receiver_for(options, stream) {
            Ok(config) => inspect::replay(
                &inspection.capture,
                stream,
                config,
                Timing::AsCaptured,
                &mut histories,
            )?,
            Err(failure) if streams.len() == 1 => return Err(failure),
            Err(failure) => warn(format!("stream {number} is not plotted: {failure}")),
        }
    }
    Ok(histories)
}

/// Returns the plots of a capture as HTML, each stream under a `heading` such as `h2`.
fn plots_of(
    options: &Inspect,
    inspection: &Inspection<'_>,
    streams: &[Numbered<'_>],
    heading: &str,
    warn: &mut dyn FnMut(String),
) -> Result<String, Failure> {
    Ok(plots::sections(&histories_of(options, inspection, streams, warn)?, heading))
}

impl Listener for Histories {
    fn measure(&mut self, statistics: &Statistics, began: Duration) {
        self.add(&stats_log::line(statistics, began));
    }
}

fn write_page(options: &Inspect, file: &Path, note: &str, sections: &str) -> Result<()> {
    let Some(path) = &options.html else { return Ok(()) };
    let title = file.file_name().unwrap_or_default().to_string_lossy();
    fs::write(path, plots::document(&title, note, sections))
        .map_err(|cause| Error::Write { path: path.clone(), cause })
}

fn inspect_log(
    options: &Inspect,
    file: &Path,
    log: &Capture,
    console: &mut Console,
) -> Result<(), Failure> {
    let name = file.display();
    if options.grading.check || options.trace || options.wav.is_some() {
        return Err(Failure::Verdict(format!(
            "{name} is a statistics log; --check, --trace and --wav need a capture"
        )));
    }
    let mut histories = Histories::default();
    let add = |line: &Value| {
        if options.ssrc.is_none_or(|ssrc| line["ssrc"] == ssrc.0) {
            histories.add(line);
        }
    };
    if let Some(damage) = log
        .bytes()
        .and_then(|bytes| stats_log::read(bytes, add))
        .map_err(|cause| log.failure(cause))?
    {
        console.warn(format!("{name} {damage}"));
    }
    if let (Some(ssrc), []) = (options.ssrc, &histories.sources[..]) {
        return Err(Failure::Verdict(format!("no stream has SSRC {ssrc}")));
    }
    write_page(
        options,
        file,
        "Each source, second by second. The legends show mean values.",
        &plots::sections(&histories, "h2"),
    )?;
    if options.json {
        console.say(report::log_json(&histories));
    } else {
        report::log_lines(&histories).for_each(|line| console.say(line));
    }
    Ok(())
}

struct ReplayOutput<'a> {
    console: &'a mut Console,
    wav: Option<SoundWriter>,
    played: Duration,
    discarded: u64,
    removed: Duration,
}

impl Listener for ReplayOutput<'_> {
    fn mark(&mut self, mark: Mark) {
        self.discarded += u64::from(mark == Mark::Discarded);
        self.console.mark(mark);
    }

    fn measure(&mut self, statistics: &Statistics, _began: Duration) {
        self.removed += statistics.removed;
    }

    fn hear(&mut self, sound: &Sound<'_>) -> Result<()> {
        self.played += sound.duration();
        self.wav.iter_mut().for_each(|wav| wav.write(sound));
        self.wav.as_ref().map_or(Ok(()), SoundWriter::check)
    }
}
