//! Option values. Each error says what is allowed; clap adds the flag and the value.

use std::ffi::OsString;
use std::fmt::Display;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use crate::audio::{InputChoice, OutputChoice};
use crate::rtcp::MAX_TEXT;

const DEFAULT_TONE: f64 = 440.0;

pub(super) fn number<T>(range: RangeInclusive<T>) -> impl Fn(&str) -> Result<T, String> + Clone
where
    T: FromStr + PartialOrd + Display + Clone,
{
    move |text| {
        let value = text.parse().ok().filter(|value| range.contains(value));
        value.ok_or_else(|| format!("expected a number from {} to {}", range.start(), range.end()))
    }
}

/// For an option that belongs to another command.
pub(super) fn refuse(why: &'static str) -> impl Fn(&str) -> Result<(), &'static str> + Clone {
    move |_| Err(why)
}

pub(super) fn delay(text: &str) -> Result<Duration, String> {
    number(0..=60_000)(text).map(Duration::from_millis)
}

pub(super) fn seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.filter(|duration| !duration.is_zero()).ok_or("expected seconds above 0, such as 2.5")
}

pub(super) fn group(text: &str) -> Result<IpAddr, &'static str> {
    let group = text.parse().ok().filter(IpAddr::is_multicast);
    group.ok_or("expected a multicast address, 224.0.0.0 to 239.255.255.255 or in ff00::/8")
}

pub(super) fn item_text(text: &str) -> Result<String, String> {
    let fits = (1..=MAX_TEXT).contains(&text.len());
    fits.then(|| text.into()).ok_or_else(|| format!("expected 1 to {MAX_TEXT} bytes of text"))
}

pub(super) fn input(value: OsString) -> Result<InputChoice, String> {
    let path = Path::new(&value);
    Ok(match value.to_str() {
        Some("") => return Err("expected a sound device, an audio file, tone[:HZ] or none".into()),
        Some("none") => InputChoice::Silence,
        Some("tone") => InputChoice::Tone(DEFAULT_TONE),
        Some(text) if text.starts_with("tone:") => {
            InputChoice::Tone(number(1.0..=20_000.0)(&text["tone:".len()..])?)
        }
        Some(name) if !path.is_file() && !looks_like_file(name) => {
            InputChoice::Device(Some(name.into()))
        }
        _ => InputChoice::File(path.into()),
    })
}

pub(super) fn output(value: OsString) -> Result<OutputChoice, &'static str> {
    let path = Path::new(&value);
    match value.to_str() {
        _ if path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("wav")) => {
            Ok(OutputChoice::File(path.into()))
        }
        Some("none") => Ok(OutputChoice::Discard),
        Some(name) if !name.is_empty() && !looks_like_file(name) => {
            Ok(OutputChoice::Device(Some(name.into())))
        }
        _ => Err("expected a sound device, a file whose name ends in .wav, or none"),
    }
}

/// A path, or a name with an extension. Device descriptions have "USB 2.0" and "HDMI / DP".
fn looks_like_file(name: &str) -> bool {
    let is_extension = |tail: &str| {
        tail.starts_with(|first: char| first.is_ascii_alphabetic())
            && tail.len() <= 4
            && tail.bytes().all(|byte| byte.is_ascii_alphanumeric())
    };
    (name.contains('/') && !name.contains(" / "))
        || name.rsplit_once('.').is_some_and(|(_, tail)| is_extension(tail))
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
    fn seconds_are_positive_and_finite() {
        assert_eq!(seconds("0.25"), Ok(Duration::from_millis(250)));
        assert!(["0", "-1", "NaN", "inf", "1e30", "2s"].iter().all(|text| seconds(text).is_err()));
    }
}
