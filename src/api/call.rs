//! A whole call for a program: conf does the codec, the jitter buffer and the keys.

use std::cell::RefCell;
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};

use mio::Waker;

use super::error::{CallError, to_call_error};
use super::handler::{CallHandler, Converter, Messenger, SampleRate};
use super::key::Key;
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::private::{Part, Private, random_bytes};
use crate::endpoint::room::{Guest, Transports, check_name, check_room_name};
use crate::endpoint::{self, Endpoint, Role};
use crate::io::audio::Paced;
use crate::io::defaults::{plain_config, random, user_name};
use crate::io::event_loop::{EventLoop, HangUp, Network, Parts, Throttle};
use crate::io::net::{self, Transport};
use crate::media::playout::{Delay, PlayoutConfig};
use crate::session::Numbering;
use crate::session::rate::Thresholds;
use crate::wire::payload::Format;

const ANY_PORT: net::SocketOptions = net::SocketOptions { port: 0, interface: None, ttl: 1 };

/// What a program chooses for a [`Call`]. Begin with the default, and change what you need.
///
/// ```
/// let mut options = conf::CallOptions::default();
/// options.name = "scribe".into();
/// options.sample_rate = conf::SampleRate::new(16_000)?;
/// options.key = Some(conf::Key::generate()?);
/// # Ok::<(), conf::CallError>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CallOptions {
    /// What the others see: 1 to 64 bytes. By default it is the user's login name.
    pub name: String,
    /// The room that [`Call::join`] enters, at a server that has several. By default it enters the
    /// first.
    pub room: Option<String>,
    /// Makes the call private. The other end needs the same key.
    pub key: Option<Key>,
    /// Of the sound that the handler gives and takes.
    pub sample_rate: SampleRate,
}

impl Default for CallOptions {
    fn default() -> Self {
        Self { name: user_name(), room: None, key: None, sample_rate: SampleRate::default() }
    }
}

/// Controls a [`Call`] from its handler, or from any other thread.
#[derive(Clone)]
pub struct CallHandle {
    hang_up: HangUp,
    chat: Sender<String>,
    waker: Arc<Waker>,
}

impl CallHandle {
    /// Says goodbye, and makes [`Call::run`] return.
    pub fn hang_up(&self) {
        self.hang_up.request();
    }

    /// Sends a line of up to 500 bytes to a room's chat. A two-party call has no chat, and drops it.
    pub fn say(&self, text: &str) {
        if self.chat.send(text.into()).is_ok() {
            let _call_has_ended = self.waker.wake();
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum Kind {
    Answer,
    Dial(SocketAddr),
    Join(SocketAddr),
}

/// A two-party call, or a place in a room, whose sound a program gives and takes as samples.
///
/// It sends Opus, and behaves as the `conf` command does with `-kauto`. The constructors open its
/// sockets, and nothing is sent until [`run`](Self::run).
///
/// ```no_run
/// struct Recorder(Vec<f32>);
///
/// impl conf::CallHandler for Recorder {
///     fn play(&mut self, samples: &[f32]) {
///         self.0.extend(samples);
///     }
/// }
///
/// let call = conf::Call::answer("0.0.0.0:5004".parse().unwrap(), conf::CallOptions::default())?;
/// let mut recorder = Recorder(Vec::new());
/// call.run(&mut recorder)?;
/// println!("{} samples", recorder.0.len());
/// # Ok::<(), conf::CallError>(())
/// ```
pub struct Call {
    kind: Kind,
    options: CallOptions,
    transport: Transport,
    event_loop: EventLoop,
    handle: CallHandle,
    chat: Receiver<String>,
}

impl Call {
    /// Calls a `conf first`, or a program that [answers](Self::answer). It keeps calling until that
    /// answers, but with a key it gives up after 5 s.
    pub fn dial(to: SocketAddr, options: CallOptions) -> Result<Self, CallError> {
        if options.key.is_some() && to.ip().is_multicast() {
            return Err(CallError::Invalid("a call to a multicast group cannot have a key".into()));
        }
        Self::new(
            Kind::Dial(to),
            net::dial(&ANY_PORT, to, &mut drop).map_err(to_call_error)?,
            options,
        )
    }

    /// Waits at this address for a call, and answers in the caller's codec. RTCP has the next port,
    /// and port 0 takes any free pair.
    pub fn answer(local: SocketAddr, options: CallOptions) -> Result<Self, CallError> {
        if local.port() == u16::MAX {
            return Err(CallError::Invalid(
                "the port must be below 65535, since RTCP has the next".into(),
            ));
        }
        Self::new(Kind::Answer, net::bind_alone(local).map_err(to_call_error)?, options)
    }

    /// Joins a room of a `conf serve`, over UDP or else TCP. [`CallOptions::room`] says which. After an
    /// outage it joins again by itself.
    pub fn join(server: SocketAddr, options: CallOptions) -> Result<Self, CallError> {
        Self::new(
            Kind::Join(server),
            net::dial_room(&ANY_PORT, server).map_err(to_call_error)?,
            options,
        )
    }

    /// Where its RTP socket is bound.
    pub fn local_address(&self) -> Option<SocketAddr> {
        self.transport.local_address()
    }

    /// For hanging up and for chat.
    pub fn handle(&self) -> CallHandle {
        self.handle.clone()
    }

    /// Runs the call on this thread, until either end hangs up.
    pub fn run(self, handler: &mut impl CallHandler) -> Result<(), CallError> {
        let handler = RefCell::new(handler);
        let rate = self.options.sample_rate;
        let parts = Parts {
            endpoint: self.endpoint()?,
            network: Network::new(self.transport, None, None),
            input: Box::new(Paced::new(Converter::new(&handler, rate))),
            output: Box::new(Converter::new(&handler, rate)),
            input_gain: 1.0,
            ends_with_input: false,
            throttle: Throttle::new(100),
            http_server: None,
        };
        let mut messenger = Messenger { handler: &handler, chat: self.chat };
        self.event_loop.run(parts, &mut messenger).map(drop).map_err(to_call_error)
    }

    fn new(kind: Kind, transport: Transport, options: CallOptions) -> Result<Self, CallError> {
        check_name(&options.name).map_err(CallError::Invalid)?;
        if let Some(room) = &options.room {
            check_room_name(room).map_err(CallError::Invalid)?;
            if !matches!(kind, Kind::Join(_)) {
                return Err(CallError::Invalid("a two-party call has no room".into()));
            }
        }
        let event_loop = EventLoop::new()?;
        let (sender, chat) = channel();
        let handle = CallHandle {
            hang_up: event_loop.hang_up(),
            chat: sender,
            waker: event_loop.waker().clone(),
        };
        Ok(Self { kind, options, transport, event_loop, handle, chat })
    }

    fn endpoint(&self) -> Result<Box<dyn Endpoint>, CallError> {
        let kind = self.kind;
        let clock = self.event_loop.clock;
        let CallOptions { name, room, key, .. } = self.options.clone();
        let (role, part) = match kind {
            Kind::Answer => (Role::First, Part::FOR_FIRST),
            Kind::Dial(address) | Kind::Join(address) => {
                let to = Route::media(address);
                let role = Role::Second {
                    to,
                    format: Format::OPUS,
                    frames: Format::OPUS.rate as usize / 50,
                };
                (role, Part::Caller { to, may_try_tcp: matches!(kind, Kind::Join(_)) })
            }
        };
        let mut config = plain_config(role, clock.wall_clock, None, Some(name.clone()));
        config.playout = PlayoutConfig::new(Delay::Adaptive);
        config.sending.adaptation = Some(Thresholds::default());
        config.multiplex = key.is_some();
        let token = u128::from_le_bytes(random_bytes()?);
        let begin = move |now: Time| -> Box<dyn Endpoint> {
            let Kind::Join(_) = kind else {
                return Box::new(endpoint::call::Call::new(config, now));
            };
            config.sending.numbering = Numbering::random(&mut fastrand::Rng::with_seed(random()));
            Box::new(Guest::in_room(room, config, name, token, Transports::UdpOrTcp, false, now))
        };
        Ok(match key {
            Some(Key(key)) => Box::new(Private::new(key, part, clock.now(), begin)),
            None => begin(clock.now()),
        })
    }
}

impl fmt::Debug for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call").field("kind", &self.kind).finish_non_exhaustive()
    }
}

impl fmt::Debug for CallHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CallHandle").finish_non_exhaustive()
    }
}
