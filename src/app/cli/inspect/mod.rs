//! `conf inspect`.

mod class;
mod grading;
mod page;
mod sound;

use std::fs::{self, File};
use std::io::BufReader;
use std::path::Path;

use page::plots_of;
use serde_json::Value;

use super::args::Inspect;
use super::files::has_extension;
use super::{Failure, files};
use crate::app::inspect::{Call, Grade, Histories, Numbered, Survey};
use crate::app::ui::report::{self, Report};
use crate::app::ui::{self, Console, json_text, plots};
use crate::base::error::{Error, Result};
use crate::endpoint::driver::Observer;
use crate::io::capture::Capture;
use crate::io::stats_log;
use crate::wire::payload::PayloadMap;
use crate::wire::sdp;
use crate::wire::srtp::MasterKey;

const MAX_SSRCS_LISTED: usize = 32;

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
        Self::of(file, Capture::open(file)?, payloads, &[], console)
    }

    fn of(
        file: &'a Path,
        capture: Capture,
        payloads: &PayloadMap,
        keys: &[MasterKey],
        console: &mut Console,
    ) -> Result<Self> {
        let survey = Survey::of(&capture, payloads, keys)?;
        survey
            .reading
            .warnings
            .iter()
            .for_each(|warning| console.warn(format!("{} {warning}", file.display())));
        Ok(Self { file, capture, survey })
    }

    /// Returns the streams selected by `--ssrc` or `--stream`, or all of them by default.
    pub fn choose(&self, options: &Inspect) -> Result<Vec<Numbered<'_>>, Failure> {
        let all = self.survey.numbered_streams();
        if let Some(number) = options.call {
            let calls = Call::all(&self.survey);
            let call = calls.get(number - 1).ok_or_else(|| {
                Failure::Verdict(format!(
                    "there is no call {number}; the capture has {}",
                    calls.len()
                ))
            })?;
            let mut streams =
                Vec::from_iter(call.directions.iter().flat_map(|it| it.streams.iter().copied()));
            streams.sort_by_key(|&(number, _)| number);
            return Ok(streams);
        }
        let chosen =
            Vec::from_iter(all.iter().copied().filter(|stream| is_chosen(options, stream)));
        match (options.ssrc, options.stream) {
            _ if !chosen.is_empty() => Ok(chosen),
            (None, None) => Ok(chosen),
            _ if all.is_empty() => Err(self.no_stream()),
            (Some(ssrc), _) => {
                let ssrcs: Vec<_> = all
                    .iter()
                    .take(MAX_SSRCS_LISTED)
                    .map(|(_, stream)| stream.id.ssrc.to_string())
                    .collect();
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

    /// Returns the calls selected by `--call`, or those that the selected streams belong to.
    fn calls(&self, options: &Inspect) -> Vec<Call<'_>> {
        let mut calls = Call::all(&self.survey);
        calls.retain(|call| {
            let mut streams = call.directions.iter().flat_map(|direction| &direction.streams);
            let takes_all = options.ssrc.is_none() && options.stream.is_none();
            options.call.is_none_or(|number| number == call.number)
                && (takes_all || streams.any(|stream| is_chosen(options, stream)))
        });
        calls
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
        Report { survey: &self.survey, streams, calls: Vec::new(), grade }
    }
}

fn is_chosen(options: &Inspect, &(number, stream): &Numbered<'_>) -> bool {
    options.ssrc.is_none_or(|ssrc| ssrc == stream.id.ssrc)
        && options.stream.is_none_or(|wanted| wanted == number)
}

fn inspect_one(options: &Inspect, file: &Path, console: &mut Console) -> Result<(), Failure> {
    let (payloads, _) = options.types.load_any()?;
    let capture = Capture::open(file)?;
    // A read error is ignored here, because reading the file as a capture reports it below.
    if capture.bytes().and_then(stats_log::is_log).unwrap_or(false) {
        return inspect_log(options, file, &capture, console);
    }
    let inspection = Inspection::of(file, capture, &payloads, &keys_of(options)?, console)?;
    let streams = inspection.choose(options)?;
    let mut replayed = Ok(());
    if options.trace || options.wav.is_some() {
        match sound::run(options, &inspection, &streams, console) {
            // A stream that cannot be played is still graded.
            Err(refusal @ Failure::Verdict(_)) if options.grading.check => replayed = Err(refusal),
            outcome => outcome?,
        }
    }
    let grade = options.grading.check.then(|| inspection.grade(options, &streams)).transpose()?;
    if options.html.is_some() {
        let mut warn = |warning| console.warn(warning);
        let sections = match plots_of(options, &inspection, &streams, "h2", &mut warn) {
            Err(Failure::Verdict(_)) if grade.is_some() => String::new(),
            sections => sections?,
        };
        let verdicts = grade.as_ref().map(ui::grade::html).unwrap_or_default();
        write_page(
            options,
            file,
            "Each call, and then each stream second by second.",
            &(verdicts + &sections),
        )?;
    }
    let calls = inspection.calls(options);
    let report = Report { calls, ..inspection.report(&streams, grade.as_ref()) };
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

/// Returns the SRTP keys in the file that `--sdp` names.
fn keys_of(options: &Inspect) -> Result<Vec<MasterKey>> {
    let Some(path) = options.types.sdp.as_ref().filter(|path| path.is_file()) else {
        return Ok(Vec::new());
    };
    let (sections, _) = File::open(path)
        .and_then(|file| sdp::sections(BufReader::new(file)))
        .map_err(|cause| Error::Read { path: path.clone(), cause })?;
    Ok(sections.into_iter().flat_map(|section| section.keys).map(|crypto| crypto.key).collect())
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
