//! `conf inspect`.

use std::time::Duration;

use super::args::Inspect;
use super::call::plain_config;
use super::{Failure, files};
use crate::audio::WavWriter;
use crate::capture::Capture;
use crate::codec::{Mapping, PayloadMap};
use crate::error::Result;
use crate::event_loop::Observer;
use crate::inspect::{self, Listener, Outcome, Stream, Survey};
use crate::session::{Config, Role, Sound};
use crate::trace::Mark;
use crate::ui::{Console, Report};

pub(super) fn run(options: &Inspect, console: &mut Console) -> Result<(), Failure> {
    files::check_distinct(
        &[("the capture", Some(&options.file)), ("--sdp", options.types.sdp.as_deref())],
        &[("--wav", options.wav.as_deref())],
    )?;
    let (payloads, _) = options.types.load()?;
    let (capture, mut survey) = (Capture::open(&options.file)?, Survey::default());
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
    if streams.is_empty() && options.ssrc.is_some() {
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
    let (number, packets) = (stream.payload_type(), stream.reception.received() as u64);
    if payloads.get(number).and_then(Mapping::format).is_none() {
        return Err(Failure::Verdict(format!(
            "payload type {number} is no codec that conf knows; --rtpmap or --sdp defines one"
        )));
    }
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
    let plain = plain_config(Role::First, Duration::ZERO, None, None);
    let config =
        Config { payloads: payloads.clone(), playout: options.playout.settings(), ..plain };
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
