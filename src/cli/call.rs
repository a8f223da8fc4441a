//! `conf first` and `conf second`: from options to a running call.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use nix::unistd::{User, gethostname, getuid};

use super::args::{CallOptions, First, PlayoutOptions, Second};
use super::types::SdpOut;
use super::{Failure, files};
use crate::audio::{InputChoice, Latency, OutputChoice};
use crate::capture::Dump;
use crate::codec::{Encoding, Format, PayloadMap, Quality};
use crate::dsp::Cleaning;
use crate::error::Error;
use crate::event_loop::{Call, EventLoop, HangUp, Observer, Wire};
use crate::net::{self, Transport};
use crate::playout::{self, Delay};
use crate::rate::Thresholds;
use crate::rtcp::Item;
use crate::session::{Config, Event, Identity, Role, Sending, Session};
use crate::stats_log::StatsLog;
use crate::ui::Console;

pub(super) fn first(first: &First, console: &mut Console) -> Result<(), Failure> {
    let options = &first.call;
    options.check()?;
    let (payloads, _) = options.types.load()?;
    let transport =
        net::listen(&options.network(), first.multicast, &mut |text| console.warn(text))?;
    let address =
        SocketAddr::new(first.multicast.unwrap_or(Ipv4Addr::UNSPECIFIED.into()), options.port);
    run(options, Role::First, payloads, (transport, address), console)
}

pub(super) fn second(second: &Second, console: &mut Console) -> Result<(), Failure> {
    let options = &second.call;
    let (payloads, preferred) = options.types.load()?;
    let format = match (&second.payload, preferred) {
        (None, Some(format)) => format,
        (wanted, _) => find_format(wanted.as_deref().unwrap_or("100"), &payloads)?,
    };
    let millis = second.length.parse().ok().filter(|millis: &f64| *millis >= 1.0);
    let frames =
        format.block_frames(Duration::from_micros((millis.unwrap_or(0.0) * 1e3).round() as u64));
    let frames = frames.map_err(|allowed| invalid(&second.length, "-l", &allowed))?;
    if let Some(InputChoice::Tone(hertz)) = options.input
        && hertz >= f64::from(format.rate / 2)
    {
        let allowed = format!("{format} carries tones below {} Hz", format.rate / 2);
        return Err(invalid(&format!("tone:{hertz}"), "--input", &allowed));
    }
    if options.bitrate.is_some() && format.encoding != Encoding::Opus {
        return Err(Failure::Usage(format!("--bitrate is for -yopus; {format} has one bitrate")));
    }
    options.check()?;
    let to = second.address.resolve(options.port)?;
    let transport = net::dial(&options.network(), to, &mut |text| console.warn(text))?;
    run(options, Role::Second { to, format, frames }, payloads, (transport, to), console)
}

fn invalid(value: &str, flag: &str, allowed: &str) -> Failure {
    Failure::Usage(format!("invalid value '{value}' for '{flag}': {allowed}"))
}

fn find_format(wanted: &str, payloads: &PayloadMap) -> Result<Format, Failure> {
    payloads.find(wanted).ok_or_else(|| {
        let formats = payloads.mappings().filter_map(|mapping| mapping.format());
        let known: Vec<_> =
            formats.map(|format| format!("{} ({format})", format.payload_type)).collect();
        invalid(
            wanted,
            "-y",
            &format!("expected {}, or a type that --rtpmap defines", known.join(", ")),
        )
    })
}

/// `address` is where the call is, as far as that is known yet.
fn run(
    options: &CallOptions,
    role: Role,
    payloads: PayloadMap,
    (transport, address): (Transport, SocketAddr),
    console: &mut Console,
) -> Result<(), Failure> {
    let is_adaptive = options.playout.buffer == Delay::Adaptive;
    let event_loop = EventLoop::new()?;
    let (waker, clock) = (event_loop.waker(), event_loop.clock);
    let input = options.input.as_ref().unwrap_or(&InputChoice::Device(None)).open(waker)?;
    let latency = if is_adaptive { Latency::Least } else { Latency::Safe };
    // Files are replaced only once nothing else can fail.
    let output = options
        .output
        .as_ref()
        .unwrap_or(&OutputChoice::Device(None))
        .open(latency, waker, clock)?;
    let dump = options
        .dump
        .as_deref()
        .map(|path| Dump::create(path, clock.wall_clock, address))
        .transpose()?;
    let stats = options
        .stats
        .as_deref()
        .map(|path| StatsLog::create(path, clock.wall_clock))
        .transpose()?;
    let sdp = options.sdp_out.as_deref().map(|path| SdpOut { path, ttl: options.ttl });
    if let (Some(sdp), Role::First) = (&sdp, role) {
        sdp.write(address, &Vec::from_iter(payloads.mappings()), None)?;
    }
    hang_up_on_signals(vec![event_loop.hang_up()])?;

    if options.interface.is_some() && !address.ip().is_multicast() {
        console.warn("--interface is for multicast, and has no effect on this call".into());
    }
    if options.trace {
        console.start_trace();
    }
    if let Role::First = role {
        console.inform(format_args!("Waiting for a call on port {}", transport.port()));
    }
    let quality = Quality::default();
    let quality = Quality { bitrate: options.bitrate.unwrap_or(quality.bitrate), ..quality };
    let config = Config {
        payloads,
        sending: Sending {
            quality,
            skip_silence: options.vad,
            cleaning: Cleaning { echo: options.echo_cancel, noise: options.denoise },
            adaptation: options
                .adapt
                .map_or(is_adaptive.then(Thresholds::default), |asked| asked.0),
        },
        statistics: stats.is_some(),
        playout: options.playout.settings(),
        gain: f32::from(options.volume) / 100.0,
        duration: options.duration,
        ..plain_config(role, clock.wall_clock, options.cname.clone(), options.name.clone())
    };
    let (session, wire) =
        (Session::new(config, clock.now()), Wire::new(transport, options.impair, dump));
    let call = Call { session, wire, input, output, ends_with_input: options.hang_up };
    let summary = event_loop.run(call, &mut Watchers { console, sdp, stats })?;
    console.summarise(&summary);
    Ok(())
}

pub(super) fn hang_up_on_signals(calls: Vec<HangUp>) -> io::Result<()> {
    ctrlc::set_handler(move || calls.iter().for_each(HangUp::request)).map_err(io::Error::other)
}

struct Watchers<'a> {
    console: &'a mut Console,
    sdp: Option<SdpOut<'a>>,
    stats: Option<StatsLog>,
}

impl Observer for Watchers<'_> {
    fn notice(&mut self, event: &Event) -> Result<(), Error> {
        if let (Some(sdp), &Event::Sending { to, format, frames }) = (&self.sdp, event) {
            sdp.describe(to, format, frames)?;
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
}

impl PlayoutOptions {
    pub(super) fn settings(&self) -> playout::Settings {
        let usual = playout::Settings::new(self.buffer);
        playout::Settings {
            reorder: self.reorder || usual.reorder,
            concealment: self.conceal.unwrap_or(usual.concealment),
            ..usual
        }
    }
}

/// An end with the default of every option but its names.
pub(super) fn plain_config(
    role: Role,
    wall_clock: Duration,
    cname: Option<String>,
    name: Option<String>,
) -> Config {
    let mut items = vec![(Item::Cname, cname.unwrap_or_else(user_at_host))];
    items.extend(name.map(|name| (Item::Name, name)));
    items.push((Item::Tool, concat!("conf ", env!("CARGO_PKG_VERSION")).into()));
    Config {
        role,
        identity: Identity { ssrc: role.ssrc(), items, wall_clock },
        payloads: PayloadMap::default(),
        sending: Sending::default(),
        playout: playout::Settings::new(Delay::Fixed(Duration::from_millis(100))),
        gain: 1.0,
        duration: None,
        statistics: false,
        seed: RandomState::new().hash_one(()),
    }
}

fn user_at_host() -> String {
    let user = User::from_uid(getuid())
        .ok()
        .flatten()
        .map_or_else(|| getuid().to_string(), |user| user.name);
    let host = gethostname().unwrap_or_else(|_| "localhost".into());
    format!("{user}@{}", host.display())
}

impl CallOptions {
    fn network(&self) -> net::Settings {
        net::Settings { port: self.port, interface: self.interface.clone(), ttl: self.ttl }
    }

    /// Finds what is wrong with options that are each right alone.
    fn check(&self) -> Result<(), Failure> {
        let input = match &self.input {
            Some(InputChoice::File(path)) => Some(path.as_path()),
            _ => None,
        };
        let output = match &self.output {
            Some(OutputChoice::File(path)) => Some(path.as_path()),
            _ => None,
        };
        if self.hang_up && input.is_none() {
            return Err(Failure::Usage(
                "--hang-up needs a file as --input, since nothing else ends".into(),
            ));
        }
        files::check_distinct(
            &[("--input", input), ("--sdp", self.types.sdp.as_deref())],
            &[
                ("--output", output),
                ("--dump", self.dump.as_deref()),
                ("--stats", self.stats.as_deref()),
                ("--sdp-out", self.sdp_out.as_deref()),
            ],
        )
    }
}
