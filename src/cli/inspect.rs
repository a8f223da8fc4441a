//! `conf inspect`.

use std::fs;
use std::time::Duration;

use serde_json::Value;

use super::args::Inspect;
use super::run::{CONTRACT_DELAY, plain_config};
use super::{Failure, files};
use crate::audio::WavWriter;
use crate::capture::Capture;
use crate::codec::{Mapping, PayloadMap};
use crate::error::{Error, Result};
use crate::event_loop::Observer;
use crate::inspect::{self, Histories, Listener, Outcome, Stream, Survey};
use crate::playout::Delay;
use crate::session::{Config, Role, Sound, Statistics};
use crate::stats_log;
use crate::trace::Mark;
use crate::ui::report::{self, Report};
use crate::ui::{Console, plots};

pub(super) fn run(options: &Inspect, console: &mut Console) -> Result<(), Failure> {
    files::check_distinct(
        &[("the capture", Some(&options.file)), ("--sdp", options.types.sdp.as_deref())],
        &[("--wav", options.wav.as_deref()), ("--html", options.html.as_deref())],
    )?;
    let (payloads, _) = options.types.load()?;
    let (capture, mut survey) = (Capture::open(&options.file)?, Survey::default());
    if capture.bytes().and_then(stats_log::is_log).map_err(|cause| capture.failure(cause))? {
        return inspect_log(options, &capture, console);
    }
    if let Some(warning) = capture.read(|record| survey.add(record, &payloads))? {
        console.warn(warning);
    }
    let all = survey.streams();
    let streams: Vec<_> = all
        .iter()
        .copied()
        .filter(|stream| options.ssrc.is_none_or(|ssrc| ssrc == stream.id.ssrc))
        .collect();
    let absent = || {
        let ssrcs: Vec<_> = all.iter().map(|stream| stream.id.ssrc.to_string()).collect();
        Failure::Verdict(match options.ssrc {
            Some(ssrc) if !all.is_empty() => {
                format!("no stream has SSRC {ssrc}; there are {}", ssrcs.join(", "))
            }
            _ => format!("{} has no RTP stream", options.file.display()),
        })
    };
    if streams.is_empty() && (options.ssrc.is_some() || options.html.is_some()) {
        return Err(absent());
    }
    if options.trace || options.wav.is_some() {
        let stream = streams.first().ok_or_else(absent)?;
        if streams.len() > 1 {
            console.warn(format!(
                "replaying SSRC {}, the first of {} streams; --ssrc picks another",
                stream.id.ssrc,
                streams.len()
            ));
        }
        replay(options, &capture, stream, &payloads, console)?;
    }
    if options.html.is_some() {
        plot_streams(options, &capture, &streams, &payloads, console)?;
    }
    let findings = match options.check {
        true => Some(inspect::check(&capture, options.ssrc)?.ok_or_else(absent)?),
        false => None,
    };
    let report = Report {
        survey: &survey,
        streams: &streams,
        payloads: &payloads,
        findings: findings.as_deref(),
    };
    if options.json {
        console.say(report.json());
    } else if options.check || !options.trace {
        report.lines().into_iter().for_each(|line| console.say(line));
    }
    match findings
        .iter()
        .flatten()
        .filter(|finding| matches!(finding.outcome, Outcome::Broken(_)))
        .count()
    {
        0 => Ok(()),
        1 => Err(Failure::Verdict("1 rule is broken".into())),
        broken => Err(Failure::Verdict(format!("{broken} rules are broken"))),
    }
}

fn replay(
    options: &Inspect,
    capture: &Capture,
    stream: &Stream,
    payloads: &PayloadMap,
    console: &mut Console,
) -> Result<(), Failure> {
    let (config, packets) = (receiver_for(options, stream, payloads)?, stream.packets() as u64);
    match (stream.truncated, &options.wav) {
        ((0, _), _) | (_, None) => {}
        ((_, bare), _) if bare == packets => {
            return Err(Failure::Verdict(
                "the capture has headers and no audio; --trace still works".into(),
            ));
        }
        ((cut, _), _) => console
            .warn(format!("{cut} packets were captured in part; silence stands for the rest")),
    }
    if options.trace {
        console.start_trace();
    }
    let wav = options.wav.as_deref().map(WavWriter::create).transpose()?;
    let mut audience = Audience { console, wav, played: Duration::ZERO };
    inspect::replay(capture, stream, config, &mut audience)?;
    audience.wav.map(WavWriter::close).transpose()?;
    if options.trace {
        audience.console.say_playout_time("Theoretical", audience.played);
        audience.console.say_counts(&Mark::ALL[Mark::Stored as usize..=Mark::Discarded as usize]);
    }
    Ok(())
}

fn receiver_for(
    options: &Inspect,
    stream: &Stream,
    payloads: &PayloadMap,
) -> Result<Config, Failure> {
    let number = stream.payload_type();
    if payloads.get(number).and_then(Mapping::format).is_none() {
        return Err(Failure::Verdict(format!(
            "payload type {number} is no codec that conf knows; --rtpmap or --sdp defines one"
        )));
    }
    let plain = plain_config(Role::First, Duration::ZERO, None, None);
    Ok(Config {
        payloads: payloads.clone(),
        playout: options.playout.settings(CONTRACT_DELAY),
        ..plain
    })
}

fn plot_streams(
    options: &Inspect,
    capture: &Capture,
    streams: &[&Stream],
    payloads: &PayloadMap,
    console: &mut Console,
) -> Result<(), Failure> {
    let mut histories = Histories::default();
    for stream in streams {
        match receiver_for(options, stream, payloads) {
            Ok(config) => inspect::replay(
                capture,
                stream,
                Config { statistics: true, ..config },
                &mut histories,
            )?,
            Err(failure) if streams.len() == 1 => return Err(failure),
            Err(failure) => {
                console.warn(format!("SSRC {} is not plotted: {failure}", stream.id.ssrc))
            }
        }
    }
    let delay = match options.playout.settings(CONTRACT_DELAY).delay {
        Delay::Fixed(delay) => delay.as_millis().to_string(),
        Delay::Adaptive => "auto".into(),
    };
    Ok(write_page(
        options,
        &format!(
            "Each stream as a receiver with -k{delay} would have played it. Legends give means."
        ),
        &histories,
    )?)
}

impl Listener for Histories {
    fn measure(&mut self, statistics: &Statistics, began: Duration) {
        self.add(&stats_log::line(statistics, began));
    }
}

fn write_page(options: &Inspect, note: &str, histories: &Histories) -> Result<()> {
    let Some(path) = &options.html else { return Ok(()) };
    let title = options.file.file_name().unwrap_or_default().to_string_lossy();
    fs::write(path, plots::page(&title, note, histories))
        .map_err(|cause| Error::Write { path: path.clone(), cause })
}

fn inspect_log(options: &Inspect, log: &Capture, console: &mut Console) -> Result<(), Failure> {
    let name = options.file.display();
    if options.check || options.trace || options.wav.is_some() {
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
    write_page(options, "Each source, second by second. Legends give means.", &histories)?;
    if options.json {
        console.say(report::log_json(&histories));
    } else {
        report::log_lines(&histories).for_each(|line| console.say(line));
    }
    Ok(())
}

struct Audience<'a> {
    console: &'a mut Console,
    wav: Option<WavWriter>,
    played: Duration,
}

impl Listener for Audience<'_> {
    fn mark(&mut self, mark: Mark) {
        self.console.mark(mark);
    }

    fn hear(&mut self, sound: &Sound<'_>) -> Result<()> {
        self.played += sound.duration();
        self.wav.as_mut().map_or(Ok(()), |wav| wav.write(sound))
    }
}
