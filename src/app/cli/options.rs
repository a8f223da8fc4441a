//! What the options of the calling commands mean: their defaults, and the checks between them.

use std::io::{self, IsTerminal};
use std::path::Path;
use std::time::Duration;

use super::args::{CallOptions, MicrophoneOptions, PlayoutOptions};
use super::values::{RAW_EXTENSIONS, has_extension, is_pipe};
use super::{Failure, files};
use crate::endpoint::{Config, Role};
use crate::io::audio::{InputChoice, OutputChoice, RawFormat};
use crate::io::defaults::{CONTRACT_DELAY, plain_config, user_name};
use crate::io::net::{self, Dscp};
use crate::io::writer::STANDARD_OUTPUT;
use crate::media::codec::Quality;
use crate::media::dsp::Filtering;
use crate::media::playout::{Delay, PlayoutConfig};
use crate::wire::payload::PayloadMap;

/// Which defaults a command has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Defaults {
    /// first and second: exactly the call of `docs/call.md`.
    Call,
    /// first and second with SIP: the best sound.
    Phone,
    /// join and group: the best sound.
    Conference,
    /// As a conference, but with no microphone or speaker unless they are asked for.
    Server,
}

impl PlayoutOptions {
    pub(super) fn settings(&self, default: Delay) -> PlayoutConfig {
        let usual = PlayoutConfig::new(self.buffer.unwrap_or(default));
        PlayoutConfig {
            reorder: self.reorder || usual.reorder,
            concealment: self.conceal.unwrap_or(usual.concealment),
            ..usual
        }
    }
}

impl MicrophoneOptions {
    pub(super) fn factor(&self) -> f32 {
        10f32.powf(self.gain / 20.0)
    }

    pub(super) fn check(&self, input: &InputChoice) -> Result<(), Failure> {
        if self.input_channel.is_some() && !matches!(input, InputChoice::Device(_)) {
            return Err(Failure::Usage("--input-channel needs a sound device as --input".into()));
        }
        Ok(())
    }
}

impl CallOptions {
    pub(super) fn network(&self) -> net::SocketOptions {
        net::SocketOptions { port: self.port, interface: self.interface.clone(), ttl: self.ttl }
    }

    pub(super) fn sound(&self, defaults: Defaults) -> (InputChoice, OutputChoice) {
        let (input, output) = match defaults {
            Defaults::Server => (InputChoice::Silence, OutputChoice::Discard),
            Defaults::Call | Defaults::Phone | Defaults::Conference => {
                (InputChoice::Device(None), OutputChoice::Device(None))
            }
        };
        (self.input.clone().unwrap_or(input), self.output.clone().unwrap_or(output))
    }

    /// `None` if the user has said nothing of channels.
    pub(super) fn channels(&self) -> Option<u8> {
        self.channels.or(self.music.then_some(2))
    }

    /// Its role is first's, until a connection gives another.
    pub(super) fn config(
        &self,
        defaults: Defaults,
        payloads: PayloadMap,
        wall_clock: Duration,
    ) -> Config {
        let is_conference = defaults != Defaults::Call;
        let playout = self.playout.settings(if is_conference || self.music {
            Delay::Adaptive
        } else {
            CONTRACT_DELAY
        });
        let name = self.name.clone().or_else(|| (defaults == Defaults::Conference).then(user_name));
        let mut config =
            plain_config(Role::First, playout.delay, wall_clock, self.cname.clone(), name);
        config.playout = playout;
        config.set_sound(self.music, self.channels().unwrap_or(1).into());
        let (input, output) = self.sound(defaults);
        let has_speaker = matches!(output, OutputChoice::Device(_));
        config.playout.downmix &= !has_speaker;
        let has_echo = has_speaker && matches!(input, InputChoice::Device(_)) && !self.music;
        let sending = &mut config.sending;
        if defaults == Defaults::Server {
            // This is the quality of the usual mix.
            sending.quality = Quality::default();
        }
        sending.quality.is_stereo &= !payloads.prefers_mono;
        sending.quality.bitrate = self.bitrate.unwrap_or(sending.quality.bitrate);
        sending.skip_silence = self.vad;
        sending.filtering = Filtering {
            echo: self.echo_cancel || (is_conference && has_echo && !self.no_echo_cancel),
            noise: self.denoise,
        };
        sending.adaptation = self.adapt.map_or(sending.adaptation, |asked| asked.0);
        Config {
            payloads,
            statistics: self.stats.is_some(),
            gain: f32::from(self.volume) / 100.0,
            duration: self.duration,
            ..config
        }
    }

    /// `is_lab_format` says that the command sends nothing but `-y100` or `-y11` of its own accord.
    pub(super) fn dscp(&self, is_lab_format: bool, stays: bool) -> Dscp {
        let is_adaptive = self.playout.buffer == Some(Delay::Adaptive) || self.music;
        let is_lab_call = is_lab_format && !is_adaptive && !stays && self.key_source().is_none();
        self.dscp.unwrap_or(if is_lab_call { Dscp::UNMARKED } else { Dscp::EF })
    }

    /// The format of an input or an output, if it has no header.
    pub(super) fn raw_for(&self, path: Option<&Path>) -> Option<RawFormat> {
        self.raw.filter(|_| path.is_some_and(takes_raw))
    }

    /// Finds what is wrong with options that are each right alone.
    pub(super) fn check(&self) -> Result<(), Failure> {
        self.check_with(&[])
    }

    /// `also_read` are the options of more files that must not be overwritten.
    pub(super) fn check_with(&self, also_read: &[files::Named<'_>]) -> Result<(), Failure> {
        let input = self.input.as_ref().and_then(InputChoice::path);
        let output = self.output.as_ref().and_then(OutputChoice::path);
        if self.hang_up && input.is_none() {
            return Err(Failure::Usage(
                "--hang-up needs a file as --input, since nothing else ends".into(),
            ));
        }
        if self.raw.is_some() && self.raw_for(input).or(self.raw_for(output)).is_none() {
            return Err(Failure::Usage(
                "--raw needs -, a named pipe or a .raw file as --input or --output".into(),
            ));
        }
        self.output.iter().try_for_each(|output| check_output(output, self.raw))?;
        let read = [
            ("--input", input),
            ("--sdp", self.types.sdp.as_deref()),
            ("--key-file", self.key_file.as_deref()),
        ];
        files::check_distinct(
            &[&read, also_read].concat(),
            &[
                ("--output", output),
                ("--dump", self.dump.as_deref()),
                ("--stats", self.stats.as_deref()),
                ("--sdp-out", self.sdp_out.as_deref()),
            ],
        )
    }
}

/// Whether `--raw` is meant for this input or output.
fn takes_raw(path: &Path) -> bool {
    is_pipe(path) || has_extension(path, RAW_EXTENSIONS)
}

/// Fails if sound would go to the user's terminal, or would get a header that its name denies.
pub(super) fn check_output(output: &OutputChoice, raw: Option<RawFormat>) -> Result<(), Failure> {
    match output.path() {
        Some(path) if path == STANDARD_OUTPUT && io::stdout().is_terminal() => Err(Failure::Usage(
            "--output - would write sound to this terminal; pipe it to a program, or redirect it to a file".into(),
        )),
        Some(path) if raw.is_none() && !is_pipe(path) && takes_raw(path) => Err(Failure::Usage(format!(
            "--output {} needs --raw RATE; without that, the name must end in .wav",
            path.display()
        ))),
        _ => Ok(()),
    }
}
