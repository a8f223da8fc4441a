//! What all calling commands do alike: from options to a running loop.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use super::args::CallOptions;
use super::calls::{Calls, Connect, is_passing};
use super::options::Defaults;
use super::report::Reporter;
use super::sdp_out::SdpOut;
use super::{Failure, signals};
use crate::app::control::Control;
use crate::app::ui::{Console, Live, ViewSettings};
use crate::endpoint::Config;
use crate::endpoint::Key;
use crate::endpoint::driver::{Driver, Observer, Throttle};
use crate::io::audio::{FileLayout, Latency, ReadOptions};
use crate::io::capture::Dump;
use crate::io::event_loop::{EventLoop, Gateway, Sockets};
use crate::io::net::{Dscp, Transport};
use crate::io::stats_log::StatsLog;
use crate::io::writer::{Existing, Urgency, Writers};
use crate::media::playout::Delay;
use crate::wire::payload::PayloadMap;
use crate::wire::rtp::PayloadType;

pub(super) struct Plan<'a> {
    pub options: &'a CallOptions,
    pub defaults: Defaults,
    pub payloads: PayloadMap,
    pub key: Option<Key>,
    pub stays: bool,
    pub dscp: Dscp,
    /// The payload type for redundant audio, if that is always to be sent.
    pub redundancy: Option<PayloadType>,
    /// Whose live view to show, if there is a terminal for it.
    pub view: Option<ViewSettings>,
    pub greeting: Option<String>,
    pub throttle: Throttle,
    /// A server's. Any other command has only a socket.
    pub control: Option<Control>,
    pub gateways: Vec<Box<dyn Gateway>>,
}

impl<'a> Plan<'a> {
    /// A plan with no key, view or greeting, for up to 100 others.
    pub fn new(options: &'a CallOptions, defaults: Defaults, payloads: PayloadMap) -> Self {
        Self {
            options,
            defaults,
            payloads,
            key: None,
            stays: false,
            dscp: options.dscp(false, false),
            redundancy: None,
            view: None,
            greeting: None,
            throttle: Throttle::new(100),
            control: None,
            gateways: Vec::new(),
        }
    }

    pub fn run(
        self,
        event_loop: EventLoop,
        console: &mut Console,
        connect: impl Connect,
    ) -> Result<(), Failure> {
        let options = self.options;
        let connection = match connect(&mut |text| console.warn(text)) {
            Err(failure) if !(self.stays && is_passing(&failure)) => return Err(failure),
            connection => connection,
        };
        let known =
            connection.as_ref().ok().map(|connection| (connection.role, connection.address));
        let control = self
            .control
            .map_or_else(|| Control::open(options.control.as_deref(), &event_loop), Ok)?;
        let waker = event_loop.waker();
        let clock = event_loop.clock;
        let mut config = options.config(self.defaults, self.payloads, clock.wall_clock);
        config.sending.redundancy = self.redundancy;
        let latency = match config.playout.delay {
            Delay::Adaptive if options.music => Latency::Music,
            Delay::Adaptive => Latency::Least,
            Delay::Fixed(_) => Latency::Safe,
        };
        let (input, output) = options.sound(self.defaults);
        options.microphone.check(&input)?;
        let reading =
            ReadOptions { raw: options.raw_for(input.path()), ends_with_writer: options.hang_up };
        let input = input.open(options.microphone.input_channel, reading, latency, waker, clock)?;

        // Files are replaced only once nothing else can fail. A service that restarts keeps them.
        let is_service = self.defaults == Defaults::Server || self.stays;
        let mut files = Writers::new(
            if is_service { Existing::MoveAside } else { Existing::Replace },
            Urgency::RealTime,
        );
        let layout = options
            .raw_for(output.path())
            .map_or(FileLayout::wav(options.channels()), FileLayout::Raw);
        let output = output.open(layout, &mut files, latency, waker, clock)?;
        let mut network = Sockets::new(Transport::default(), options.impair);
        network.gateways = self.gateways;
        if let Some(path) = &options.dump {
            let anywhere = SocketAddr::from((Ipv4Addr::UNSPECIFIED, options.port));
            let session = known.map_or(anywhere, |(_, address)| address);
            network.dump = Some(Dump::create(path, clock.wall_clock, session, &mut files)?);
        }
        // The log is not encrypted, and a two-party call needs no name to tell sources apart.
        let has_names = self.defaults != Defaults::Call || self.key.is_none();
        let stats = options
            .stats
            .as_deref()
            .map(|path| StatsLog::create(path, clock.wall_clock, has_names, &mut files))
            .transpose()?;
        let sdp = options
            .sdp_out
            .as_deref()
            .map(|path| SdpOut::create(path, options.ttl, known, &config, &mut files))
            .transpose()?;
        signals::reopen(files.clone());
        signals::hang_up(vec![event_loop.hang_up()])?;

        if options.trace {
            console.start_trace();
        }
        let pinned = self.view.as_ref().map(|view| view.pinned.clone()).unwrap_or_default();
        let view = self.view.filter(|_| !options.trace && !options.no_ui);
        let live = view.and_then(|view| Live::open(view, waker, console));
        if options.ui && live.is_none() {
            console.warn("--ui needs a terminal, so there will be plain lines".into());
        }
        match (self.greeting, self.defaults) {
            (Some(greeting), Defaults::Server) => console.say(greeting),
            (Some(greeting), _) => console.inform(greeting),
            (None, _) => {}
        }
        pinned.iter().filter(|_| live.is_none()).for_each(|line| console.say(line));

        let mut driver = Driver::default();
        driver.input_gain = options.microphone.factor();
        driver.ends_with_input = options.hang_up;
        driver.throttle = Some(self.throttle);
        driver.switches.microphone_muted = options.muted;
        let mut calls = Calls {
            event_loop,
            driver,
            network,
            input,
            output,
            reporter: Reporter {
                console,
                control,
                live,
                sdp,
                stats,
                files,
                next_file_check: clock.now(),
                has_input_failed: false,
            },
            config: Config { stays: self.stays, ..config },
            key: self.key,
            dscp: self.dscp,
        };
        let outcome = calls.run(connection, Arc::new(connect));
        calls.reporter.finish(outcome)
    }
}
