//! Payload types from options and SDP files.

use std::fs::File;
use std::io::BufReader;

use std::time::Duration;

use super::Failure;
use super::args::{CallOptions, FormatOptions, TypeOptions};
use crate::base::error::{Error, Result, invalid};

use crate::io::audio::InputChoice;
use crate::wire::payload::{Encoding, Format, Mapping, PayloadMap};
use crate::wire::sdp;

impl TypeOptions {
    /// Like [`Self::load_any`], but fails if `--rtpmap` names a format that conf cannot play.
    pub fn load(&self) -> Result<(PayloadMap, Option<Format>), Failure> {
        match self.rtpmap.iter().find_map(|definition| definition.refusal.clone()) {
            Some(refusal) => Err(Failure::Usage(refusal)),
            None => self.load_any(),
        }
    }

    /// Returns the payload types and the SDP file's preferred format. `--rtpmap` overrides `--sdp`.
    pub fn load_any(&self) -> Result<(PayloadMap, Option<Format>), Failure> {
        let rtpmap = Vec::from_iter(self.rtpmap.iter().map(|definition| definition.mapping));
        let defined = PayloadMap::new(rtpmap.clone());
        if let Some(twice) =
            rtpmap.iter().find(|&&each| defined.get(each.payload_type()) != Some(each))
        {
            let number = twice.payload_type();
            return Err(Failure::Usage(format!(
                "--rtpmap defines payload type {number} in two ways"
            )));
        }
        let Some(path) = &self.sdp else { return Ok((defined, None)) };
        let from_file = File::open(path).and_then(|file| sdp::read(BufReader::new(file)));
        let sdp::Description { mappings: from_file, prefers_mono } =
            from_file.map_err(|cause| Error::Read { path: path.clone(), cause })?;
        let mut payloads = defined.with_fallback(&from_file);
        payloads.prefers_mono = prefers_mono;
        let preferred =
            from_file.iter().find_map(|mapping| payloads.get(mapping.payload_type())?.format());
        Ok((payloads, preferred))
    }
}

impl FormatOptions {
    /// Returns the known payload types, the format to send, and the number of frames per packet.
    pub fn choose(
        &self,
        options: &CallOptions,
        default: Format,
    ) -> Result<(PayloadMap, Format, usize), Failure> {
        let (mut payloads, preferred) = options.types.load()?;
        let default = if options.music { Format::OPUS } else { default };
        let mut format = match (&self.payload, preferred) {
            (None, Some(format)) => format,
            (None, None) if let Some(path) = &options.types.sdp => {
                let cause = invalid("it has no codec that conf can send; choose one with -y");
                return Err(Error::Read { path: path.clone(), cause }.into());
            }
            (wanted, _) => {
                find(&wanted.clone().unwrap_or(default.payload_type.to_string()), &payloads)?
            }
        };
        if let Some(rate) = self.rate.filter(|&rate| rate != format.rate) {
            if matches!(format.encoding, Encoding::G722 | Encoding::Opus) {
                return Err(Failure::Usage(format!(
                    "--rate is for -y PCMU, PCMA, L8, L16 or L24; {format} has a fixed sample rate"
                )));
            }
            format = format.at_rate(rate);
            payloads.redefine(Mapping::Audio(format));
        }
        // A name says nothing of channels, so the format takes those that are recorded.
        let is_named = self.payload.as_deref().is_some_and(|name| Encoding::named(name).is_some());
        if is_named && format == Format::L16.at_rate(format.rate) && options.channels() > Some(1) {
            format = Format::L16_STEREO.at_rate(format.rate);
            payloads.redefine(Mapping::Audio(format));
        }
        let length = self.length.as_deref().unwrap_or("20");
        let millis = length.parse().ok().filter(|millis: &f64| *millis >= 1.0);
        let frames = format
            .block_frames(Duration::from_micros((millis.unwrap_or(0.0) * 1e3).round() as u64));
        let frames = frames.map_err(|allowed| Failure::invalid(length, "-l", &allowed))?;
        if let Some(InputChoice::Tone(hertz)) = options.input
            && hertz >= f64::from(format.rate / 2)
        {
            let allowed = format!("{format} can only carry tones below {} Hz", format.rate / 2);
            return Err(Failure::invalid(&format!("tone:{hertz}"), "--input", &allowed));
        }
        if options.bitrate.is_some() && format.encoding != Encoding::Opus {
            return Err(Failure::Usage(format!(
                "--bitrate is for -yopus; {format} has a fixed bitrate"
            )));
        }
        Ok((payloads, format, frames))
    }
}

fn find(wanted: &str, payloads: &PayloadMap) -> Result<Format, Failure> {
    payloads.find(wanted).ok_or_else(|| {
        let formats = payloads.mappings().filter_map(Mapping::format);
        let known: Vec<_> =
            formats.map(|format| format!("{} ({format})", format.payload_type)).collect();
        Failure::invalid(
            wanted,
            "-y",
            &format!("expected {}, or a type that --rtpmap defines", known.join(", ")),
        )
    })
}
