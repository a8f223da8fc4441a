//! What all calling commands do alike: from options to a running loop.

use std::net::SocketAddr;
use std::time::Duration;

use super::args::{CallOptions, MicrophoneOptions, PlayoutOptions};
use super::types::SdpOut;
use super::{Failure, files, signals};
use crate::app::ui::{Console, Live, ViewSettings};
use crate::base::error::Error;
use crate::base::time::Time;
use crate::endpoint::audio::Sending;
use crate::endpoint::private::{Key, Part, Private};
use crate::endpoint::{Config, Controls, Endpoint, Event, Role};
use crate::io::audio::{InputChoice, Latency, OutputChoice};
use crate::io::capture::Dump;
use crate::io::defaults::random;
use crate::io::event_loop::{EventLoop, HttpServer, Network, Observer, Parts, Switches, Throttle};
use crate::io::net::{self, Transport};
use crate::io::stats_log::StatsLog;
use crate::media::codec::Quality;
use crate::media::dsp::Filtering;
use crate::media::playout::{Delay, PlayoutConfig};
use crate::session::Numbering;
use crate::session::rate::Thresholds;
use crate::wire::payload::PayloadMap;
use crate::wire::rtp::Ssrc;

pub(super) use crate::io::defaults::{CONTRACT_DELAY, plain_config, user_name};

/// Which defaults a command has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// first and second: exactly the call of `docs/call.md`.
    Call,
    /// join and group: the best sound, and random numbers.
    Conference,
    /// As a conference, but with no microphone or speaker unless they are asked for.
    Server,
}

pub(super) struct Plan<'a> {
    pub options: &'a CallOptions,
    pub kind: Kind,
    pub role: Role,
    pub payloads: PayloadMap,
    pub transport: Transport,
    /// Where the call is, as far as that is known yet.
    pub address: SocketAddr,
    /// Whose live view to show, if there is a terminal for it.
    pub view: Option<ViewSettings>,
    pub greeting: Option<String>,
    pub privacy: Option<(Key, Part)>,
    pub throttle: Throttle,
    pub http_server: Option<Box<dyn HttpServer>>,
}

impl Plan<'_> {
    /// `make` is also told whether there is a live view.
    pub fn run(
        self,
        event_loop: EventLoop,
        console: &mut Console,
        make: impl FnOnce(Config, bool, Time) -> Box<dyn Endpoint> + 'static,
    ) -> Result<(), Failure> {
        let options = self.options;
        let waker = event_loop.waker();
        let clock = event_loop.clock;
        let (input, output) = options.sound(self.kind);
        options.microphone.check(&input)?;
        let config = self.config(
            clock.wall_clock,
            matches!((&input, &output), (InputChoice::Device(_), OutputChoice::Device(_))),
        );
        let latency =
            if config.playout.delay == Delay::Adaptive { Latency::Least } else { Latency::Safe };
        let input = input.open(options.microphone.input_channel, latency, waker, clock)?;
        // Files are replaced only once nothing else can fail.
        let output = output.open(latency, waker, clock)?;
        let dump = options
            .dump
            .as_deref()
            .map(|path| Dump::create(path, clock.wall_clock, self.address))
            .transpose()?;
        // The log is not encrypted, and a two-party call needs no name to tell sources apart.
        let has_names = self.kind != Kind::Call || self.privacy.is_none();
        let stats = options
            .stats
            .as_deref()
            .map(|path| StatsLog::create(path, clock.wall_clock, has_names))
            .transpose()?;
        let sdp = options.sdp_out.as_deref().map(|path| SdpOut { path, ttl: options.ttl });
        if let (Some(sdp), Role::First) = (&sdp, self.role) {
            sdp.write(self.address, &Vec::from_iter(self.payloads.mappings()), None)?;
        }
        signals::hang_up(vec![event_loop.hang_up()])?;

        if options.trace {
            console.start_trace();
        }
        let pinned = self.view.as_ref().map(|view| view.pinned.clone()).unwrap_or_default();
        let live = self
            .view
            .filter(|_| !options.trace && !options.no_ui)
            .and_then(|view| Live::open(view, waker, console));
        if options.ui && live.is_none() {
            console.warn("--ui needs a terminal, so there will be plain lines".into());
        }
        match (self.greeting, self.kind) {
            (Some(greeting), Kind::Server) => console.say(greeting),
            (Some(greeting), _) => console.inform(greeting),
            (None, _) => {}
        }
        let is_watched = live.is_some();
        pinned.iter().filter(|_| !is_watched).for_each(|line| console.say(line));
        let begin = move |now| make(config, is_watched, now);
        let call = Parts {
            endpoint: match self.privacy {
                Some((key, part)) => Box::new(Private::new(key, part, clock.now(), begin)),
                None => begin(clock.now()),
            },
            network: Network::new(self.transport, options.impair, dump),
            input,
            output,
            input_gain: options.microphone.factor(),
            ends_with_input: options.hang_up,
            throttle: self.throttle,
            http_server: self.http_server,
        };
        let outcome = event_loop.run(call, &mut Observers { console, live, sdp, stats });
        console.leave_screen();
        console.summarise(&outcome?);
        Ok(())
    }

    fn config(&self, wall_clock: Duration, has_devices: bool) -> Config {
        let options = self.options;
        let is_conference = self.kind != Kind::Call;
        let playout =
            options.playout.settings(if is_conference { Delay::Adaptive } else { CONTRACT_DELAY });
        let name = options.name.clone().or_else(|| (self.kind == Kind::Conference).then(user_name));
        let mut config = plain_config(self.role, wall_clock, options.cname.clone(), name);
        let quality = Quality::default();
        config.sending = Sending {
            quality: Quality { bitrate: options.bitrate.unwrap_or(quality.bitrate), ..quality },
            skip_silence: options.vad,
            filtering: Filtering {
                echo: options.echo_cancel
                    || (is_conference && has_devices && !options.no_echo_cancel),
                noise: options.denoise,
            },
            adaptation: options
                .adapt
                .map_or((playout.delay == Delay::Adaptive).then(Thresholds::default), |asked| {
                    asked.0
                }),
            ..config.sending
        };
        if is_conference {
            config.identity.ssrc = Ssrc(random() as u32);
            config.sending.numbering = Numbering::random(&mut fastrand::Rng::with_seed(random()));
        }
        let gain = f32::from(options.volume) / 100.0;
        Config {
            payloads: self.payloads.clone(),
            statistics: options.stats.is_some(),
            playout,
            gain,
            duration: options.duration,
            // A link's keys go with one address.
            multiplex: self.privacy.is_some(),
            ..config
        }
    }
}

struct Observers<'a> {
    console: &'a mut Console,
    live: Option<Live>,
    sdp: Option<SdpOut<'a>>,
    stats: Option<StatsLog>,
}

impl Observer for Observers<'_> {
    fn notice(&mut self, event: &Event) -> Result<(), Error> {
        if let (Some(sdp), &Event::Sending { to, format, frames }) = (&self.sdp, event) {
            sdp.describe(to.remote, format, frames)?;
        }
        if let (Some(log), Event::Statistics(statistics)) = (&mut self.stats, event) {
            log.write(statistics)?;
        }
        self.console.notice(event)
    }

    fn warn(&mut self, warning: String) {
        self.console.warn(warning);
    }

    fn shows_each_packet(&self) -> bool {
        self.console.shows_each_packet()
    }

    fn update(
        &mut self,
        now: Time,
        endpoint: &mut dyn Controls,
        switches: &mut Switches,
    ) -> Option<Time> {
        Some(self.live.as_mut()?.update(now, endpoint, switches, self.console))
    }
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

    pub(super) fn sound(&self, kind: Kind) -> (InputChoice, OutputChoice) {
        let (input, output) = match kind {
            Kind::Server => (InputChoice::Silence, OutputChoice::Discard),
            Kind::Call | Kind::Conference => {
                (InputChoice::Device(None), OutputChoice::Device(None))
            }
        };
        (self.input.clone().unwrap_or(input), self.output.clone().unwrap_or(output))
    }

    /// Finds what is wrong with options that are each right alone.
    pub(super) fn check(&self) -> Result<(), Failure> {
        self.check_beside(&[])
    }

    /// `also_read` are the options of more files that must not be overwritten.
    pub(super) fn check_beside(&self, also_read: &[files::Named<'_>]) -> Result<(), Failure> {
        let input = self.input.as_ref().and_then(InputChoice::path);
        let output = self.output.as_ref().and_then(OutputChoice::path);
        if self.hang_up && input.is_none() {
            return Err(Failure::Usage(
                "--hang-up needs a file as --input, since nothing else ends".into(),
            ));
        }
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
