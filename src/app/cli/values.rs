//! Parsers for option values. Each error says what is allowed; clap adds the flag and the value.

use std::ffi::OsString;
use std::fmt::Display;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use crate::app::inspect::OptionalFeature;
use crate::io::audio::{InputChoice, OutputChoice, RawFormat, STANDARD_INPUT};
use crate::io::impair::Impairment;
use crate::io::net::is_broadcast;
use crate::io::writer::STANDARD_OUTPUT;
use crate::media::codec::BITRATES;
use crate::media::playout::{Concealment, Delay};
use crate::session::rate::Thresholds;
use crate::wire::payload::Mapping;
use crate::wire::rtcp::MAX_TEXT;
use crate::wire::rtp::Ssrc;

const DEFAULT_TONE: f64 = 440.0;
pub(super) const RAW_EXTENSIONS: &str = "raw pcm";

pub(super) fn number<T>(range: RangeInclusive<T>) -> impl Fn(&str) -> Result<T, String> + Clone
where
    T: FromStr + PartialOrd + Display + Clone,
{
    move |text| {
        let value = text.parse().ok().filter(|value| range.contains(value));
        value.ok_or_else(|| format!("expected a number from {} to {}", range.start(), range.end()))
    }
}

/// Returns a parser that always fails with `why`, for an option that belongs to another command.
pub(super) fn refuse(why: &'static str) -> impl Fn(&str) -> Result<(), &'static str> + Clone {
    move |_| Err(why)
}

pub(super) fn delay(text: &str) -> Result<Delay, String> {
    if text == "auto" {
        return Ok(Delay::Adaptive);
    }
    let millis = number(0..=60_000)(text).map_err(|allowed| allowed + ", or auto")?;
    Ok(Delay::Fixed(Duration::from_millis(millis)))
}

pub(super) fn concealment(text: &str) -> Result<Concealment, &'static str> {
    match text {
        "repeat" => Ok(Concealment::Repeat),
        "waveform" => Ok(Concealment::Waveform),
        "best" => Ok(Concealment::Best),
        "silence" => Ok(Concealment::Silence),
        _ => Err("expected repeat, waveform, best or silence"),
    }
}

pub(super) fn seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration
        .filter(|duration| !duration.is_zero())
        .ok_or("expected a number of seconds above 0, such as 2.5")
}

/// Parses the address of `--web`. A port without an address means that port on loopback.
pub(super) fn page(text: &str) -> Result<crate::io::net::Target, String> {
    let port = text.strip_prefix(':').unwrap_or(text);
    if port.parse::<u32>().is_ok() { format!("127.0.0.1:{port}").parse() } else { text.parse() }
}

pub(super) fn group(text: &str) -> Result<IpAddr, &'static str> {
    let group = text.parse().ok().filter(IpAddr::is_multicast);
    group.ok_or("expected a multicast address, 224.0.0.0 to 239.255.255.255 or in ff00::/8")
}

pub(super) fn group_or_broadcast(text: &str) -> Result<IpAddr, &'static str> {
    let address = text.parse().ok().filter(|&ip: &IpAddr| ip.is_multicast() || is_broadcast(ip));
    address.ok_or(
        "expected a multicast address, or the broadcast address of one of this host's networks",
    )
}

pub(super) fn item_text(text: &str) -> Result<String, String> {
    let fits = (1..=MAX_TEXT).contains(&text.len());
    fits.then(|| text.into()).ok_or_else(|| format!("expected 1 to {MAX_TEXT} bytes of text"))
}

/// A payload type from `--rtpmap`.
#[derive(Clone, Debug)]
pub(super) struct Definition {
    pub mapping: Mapping,
    /// Why a call cannot use this type, if it cannot. `conf inspect` can still show its name.
    pub refusal: Option<String>,
}

pub(super) fn mapping(text: &str) -> Result<Definition, String> {
    let (number, description) =
        text.split_once('=').ok_or("expected PT=NAME/RATE[/CHANNELS], such as 96=L16/16000")?;
    let mapping = Mapping::describe(number, description).map_err(|error| error.to_string())?;
    let refusal = Mapping::parse(number, description)
        .err()
        .map(|why| format!("invalid value '{text}' for '--rtpmap': {why}"));
    Ok(Definition { mapping, refusal })
}

pub(super) fn part(text: &str) -> Result<OptionalFeature, &'static str> {
    [OptionalFeature::Rtcp, OptionalFeature::Bye]
        .into_iter()
        .find(|part| part.to_string().eq_ignore_ascii_case(text))
        .ok_or("expected rtcp or bye")
}

pub(super) fn bitrate(text: &str) -> Result<u32, String> {
    bits_per_second(text, BITRATES)
}

fn bits_per_second(text: &str, range: RangeInclusive<u32>) -> Result<u32, String> {
    let thousands =
        text.strip_suffix(['k', 'K']).and_then(|thousands| thousands.parse::<f64>().ok());
    let bits =
        thousands.map_or_else(|| text.into(), |thousands| (thousands * 1e3).round().to_string());
    number(range)(&bits).map_err(|allowed| allowed + " bits per second (24k means 24000)")
}

/// Parses a percentage, or a fraction below one. A plain 1 or 5 is ambiguous, so it is rejected.
fn fraction(name: &str, text: &str) -> Result<f64, String> {
    let percent = text
        .strip_suffix('%')
        .map(|percent| number(0.0..=100.0)(percent).map(|percent| percent / 100.0));
    percent
        .unwrap_or_else(|| number(0.0..=0.999)(text))
        .map_err(|_| format!("{name} must be a percentage from 0% to 100%, with the % sign"))
}

/// Splits a comma-separated list into its NAME=VALUE pairs.
fn settings(text: &str) -> impl Iterator<Item = (&str, &str)> {
    text.split(',').map(|setting| setting.trim().split_once('=').unwrap_or((setting, "")))
}

/// The value of `--adapt`. `None` means that adaptation is off.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Adaptation(pub Option<Thresholds>);

pub(super) fn adaptation(text: &str) -> Result<Adaptation, String> {
    let mut thresholds = Thresholds::default();
    for (name, value) in settings(text).filter(|_| !matches!(text, "on" | "off")) {
        let constant = match name {
            "lambda" => &mut thresholds.weight,
            "upper" => &mut thresholds.upper,
            "lower" => &mut thresholds.lower,
            "pd" => &mut thresholds.congested,
            "pm" => &mut thresholds.normal,
            _ => {
                return Err("expected on, off, or a list of lambda, upper, lower, pd and pm".into());
            }
        };
        *constant = fraction(name, value)? as f32;
    }
    if thresholds.lower > thresholds.upper {
        return Err(format!("lower ({}) is above upper ({})", thresholds.lower, thresholds.upper));
    }
    Ok(Adaptation((text != "off").then_some(thresholds)))
}

pub(super) fn ssrc(text: &str) -> Result<Ssrc, &'static str> {
    let hex = text.strip_prefix("0x").or(text.strip_prefix("0X"));
    let value = hex.map_or_else(|| text.parse(), |hex| u32::from_str_radix(hex, 16));
    value.map(Ssrc).map_err(|_| "expected a 32-bit number, in decimal or as 0x…")
}

pub(super) fn impairment(text: &str) -> Result<Impairment, String> {
    let mut impairment = Impairment { seed: 1, ..Impairment::default() };
    for (name, value) in settings(text) {
        let time = || {
            let (digits, unit) = match value.strip_suffix("ms") {
                None if value.ends_with('s') => (value.trim_end_matches('s'), 1.0),
                millis => (millis.unwrap_or(value), 1e-3),
            };
            let seconds = number(0.0..=10.0 / unit)(digits)
                .map_err(|_| format!("{name} must be a time from 0ms to 10s"));
            seconds.map(|count| Duration::from_secs_f64(count * unit))
        };
        match name {
            "loss" => impairment.loss = fraction(name, value)?,
            "duplicate" | "duplicates" | "dup" => impairment.duplicate = fraction(name, value)?,
            "delay" => impairment.delay = time()?,
            "jitter" => impairment.jitter = time()?,
            "burst" | "bursts" => {
                impairment.burst = Some(number(1.0..=1000.0)(value).map_err(
                    |_| "burst, the mean number of packets lost in a row, must be 1 to 1000",
                )?);
            }
            "rate" => impairment.rate = Some(bits_per_second(value, 1000..=1_000_000_000)?),
            "seed" => impairment.seed = value.parse().map_err(|_| "seed must be a whole number")?,
            _ => {
                return Err(format!(
                    "'{name}' is not loss, burst, duplicate, delay, jitter, rate or seed"
                ));
            }
        }
    }
    match impairment.burst {
        Some(_) if impairment.loss == 0.0 => {
            Err("burst also needs loss, for example loss=5%,burst=3".into())
        }
        Some(burst) if impairment.loss > burst / (burst + 1.0) => {
            Err("this much loss is impossible with such short bursts; raise burst or lower loss"
                .into())
        }
        _ => Ok(impairment),
    }
}

pub(super) fn input(value: OsString) -> Result<InputChoice, String> {
    let path = Path::new(&value);
    Ok(match value.to_str() {
        Some("") => return Err("expected a sound device, an audio file, tone[:HZ] or none".into()),
        Some("-") => InputChoice::File(STANDARD_INPUT.into()),
        Some("none") => InputChoice::Silence,
        Some("tone") => InputChoice::Tone(DEFAULT_TONE),
        Some(text) if text.starts_with("tone:") => {
            InputChoice::Tone(number(1.0..=20_000.0)(&text["tone:".len()..])?)
        }
        Some(name) if (!path.exists() || path.is_dir()) && !looks_like_file(name) => {
            InputChoice::Device(Some(name.into()))
        }
        _ => InputChoice::File(path.into()),
    })
}

pub(super) fn output(value: OsString) -> Result<OutputChoice, &'static str> {
    let path = Path::new(&value);
    match value.to_str() {
        Some("-") => Ok(OutputChoice::File(STANDARD_OUTPUT.into())),
        _ if has_extension(path, "wav") || has_extension(path, RAW_EXTENSIONS) || is_pipe(path) => {
            Ok(OutputChoice::File(path.into()))
        }
        Some("none") => Ok(OutputChoice::Discard),
        Some(name) if !name.is_empty() && !looks_like_file(name) => {
            Ok(OutputChoice::Device(Some(name.into())))
        }
        _ => {
            Err("expected a sound device, a file whose name ends in .wav, a named pipe, - or none")
        }
    }
}

pub(super) fn raw(text: &str) -> Result<RawFormat, String> {
    let (rate, channels) = text.split_once('/').unwrap_or((text, "1"));
    let rate = number(5000..=192_000)(rate).map_err(|allowed| allowed + " as the sample rate")?;
    let channels = number(1..=8)(channels).map_err(|allowed| allowed + " as the channels")?;
    Ok(RawFormat { rate, channels })
}

/// Standard input and output count as pipes, wherever they lead.
pub(super) fn is_pipe(path: &Path) -> bool {
    path == STANDARD_INPUT
        || path == STANDARD_OUTPUT
        || path.metadata().is_ok_and(|about| about.file_type().is_fifo())
}

/// `extensions` has spaces between them.
pub(super) fn has_extension(path: &Path, extensions: &str) -> bool {
    let extension = path.extension().unwrap_or_default();
    extensions.split(' ').any(|known| extension.eq_ignore_ascii_case(known))
}

/// Whether `name` is a path or has the extension of an audio file. A dot or a slash alone does not
/// decide it, because device names have them too:
/// "alsa_input.usb-Yeti-00.mono" and "Family 17h/19h HD Audio".
fn looks_like_file(name: &str) -> bool {
    const EXTENSIONS: &str =
        "wav wave flac mp3 ogg oga opus m4a mp4 aac aif aiff aifc au raw pcm wma webm mkv";

    let is_path = name.starts_with(['/', '.']) || (name.contains('/') && !name.contains(' '));
    is_path || has_extension(Path::new(name), EXTENSIONS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn inputs_are_told_apart() {
        let device = |name: &str| InputChoice::Device(Some(name.into()));
        for (text, expected) in [
            ("none", InputChoice::Silence),
            ("tone", InputChoice::Tone(440.0)),
            ("tone:997.5", InputChoice::Tone(997.5)),
            ("missing.wav", InputChoice::File("missing.wav".into())),
            ("/dev/stdin", InputChoice::File("/dev/stdin".into())),
            ("hw:CARD=0,DEV=0", device("hw:CARD=0,DEV=0")),
            ("alsa_input.usb-Yeti-00.mono", device("alsa_input.usb-Yeti-00.mono")),
            ("Family 17h/19h HD Audio", device("Family 17h/19h HD Audio")),
            ("USB 2.0", device("USB 2.0")),
        ] {
            assert_eq!(input(text.into()), Ok(expected));
        }
        for text in ["", "tone:", "tone:0", "tone:NaN", "tone:inf"] {
            assert!(input(text.into()).is_err(), "{text}");
        }
    }

    #[test]
    fn an_output_file_is_wav() {
        assert_eq!(output("OUT.WAV".into()), Ok(OutputChoice::File("OUT.WAV".into())));
        assert!(output("out.mp3".into()).is_err() && output("/tmp/out".into()).is_err());
    }

    #[test]
    fn an_impairment_has_units() {
        let delay = Duration::from_millis(40);
        let jitter = Duration::from_millis(500);
        let expected = Impairment {
            loss: 0.05,
            burst: Some(2.5),
            duplicate: 0.01,
            delay,
            jitter,
            rate: Some(24000),
            seed: 7,
        };
        assert_eq!(
            impairment("loss=5%,burst=2.5,dup=0.01,delay=40ms,jitter=0.5s,rate=24k,seed=7"),
            Ok(expected)
        );
        for text in [
            "",
            "loss",
            "loss=5",
            "loss=101%",
            "delay=-1ms",
            "delay=NaN",
            "burst=3",
            "loss=90%,burst=2",
            "lag=1",
        ] {
            assert!(impairment(text).is_err(), "{text}");
        }
    }

    #[test]
    fn the_rules_constants_can_be_set() {
        let expected =
            Thresholds { weight: 0.5, upper: 0.15, lower: 0.1, congested: 0.2, normal: 1.0 };
        assert_eq!(
            adaptation("lambda=0.5,upper=15%,lower=10%,pd=20%,pm=100%"),
            Ok(Adaptation(Some(expected)))
        );
        assert_eq!(adaptation("off"), Ok(Adaptation(None)));
        assert!(adaptation("lower=50%").is_err() && adaptation("fast").is_err());
    }

    #[test]
    fn a_bitrate_may_be_in_thousands() {
        assert_eq!((bitrate("24000"), bitrate("12.5k")), (Ok(24000), Ok(12500)));
        assert!(bitrate("24").is_err() && bitrate("600k").is_err());
    }

    #[test]
    fn seconds_are_positive_and_finite() {
        assert_eq!(seconds("0.25"), Ok(Duration::from_millis(250)));
        assert!(["0", "-1", "NaN", "inf", "1e30", "2s"].iter().all(|text| seconds(text).is_err()));
    }
}
