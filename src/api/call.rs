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
use crate::endpoint::check_name;
use crate::endpoint::driver::{Driver, Io, Throttle};
use crate::endpoint::random_bytes;
use crate::endpoint::room::{Applicant, check_room_name};
use crate::endpoint::{Kind, Role, Setup};
use crate::io::audio::Paced;
use crate::io::defaults::{plain_config, user_name};
use crate::io::event_loop::{EventLoop, HangUp, Sockets};
use crate::io::net::{self, Dscp, Transport};
use crate::media::frames::SampleSpec;
use crate::media::playout::Delay;
use crate::wire::payload::{CHANNELS, Format};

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
    /// What the others see: 1 to 64 characters, in up to 128 bytes. By default it is the user's login name.
    pub name: String,
    /// The room that [`Call::join`] enters, at a server that has several. By default it enters the
    /// first.
    pub room: Option<String>,
    /// Makes the call private. The other end needs the same key.
    pub key: Option<Key>,
    /// Of the sound that the handler gives and takes.
    pub sample_rate: SampleRate,
    /// How many channels that sound has, from 1 to 8. By default it has 1. Opus carries up to 2.
    pub channels: u8,
    /// Treats the sound as music, as the command's `--music` does. It leaves `channels` as it is.
    pub music: bool,
}

impl Default for CallOptions {
    fn default() -> Self {
        Self {
            name: user_name(),
            room: None,
            key: None,
            sample_rate: SampleRate::default(),
            channels: 1,
            music: false,
        }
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
enum Purpose {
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
    purpose: Purpose,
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
            Purpose::Dial(to),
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
        Self::new(Purpose::Answer, net::bind_alone(local).map_err(to_call_error)?, options)
    }

    /// Joins a room of a `conf serve`, over UDP or else TCP. [`CallOptions::room`] says which. After an
    /// outage it joins again by itself.
    pub fn join(server: SocketAddr, options: CallOptions) -> Result<Self, CallError> {
        Self::new(
            Purpose::Join(server),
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
    pub fn run(mut self, handler: &mut impl CallHandler) -> Result<(), CallError> {
        let handler = RefCell::new(handler);
        let spec = SampleSpec::new(self.options.sample_rate.hertz(), self.options.channels.into());
        let setup = self.setup()?;
        let now = self.event_loop.clock.now();
        let mut driver = Driver::default();
        driver.throttle = Some(Throttle::new(100));
        driver.connect(setup.link(now));
        let mut io = Io {
            network: &mut Sockets::new(self.transport.marked(Dscp::EF), None),
            input: &mut Paced::new(Converter::new(&handler, spec)),
            output: &mut Converter::new(&handler, spec),
            observer: &mut Messenger { handler: &handler, chat: self.chat },
        };
        let outcome = self.event_loop.run(&mut driver, &mut *setup.endpoint(now), &mut io);
        outcome.map(drop).map_err(to_call_error)
    }

    fn new(
        purpose: Purpose,
        transport: Transport,
        options: CallOptions,
    ) -> Result<Self, CallError> {
        check_name(&options.name).map_err(CallError::Invalid)?;
        if !CHANNELS.contains(&options.channels) {
            return Err(CallError::Invalid(format!(
                "a call has 1 to 8 channels, not {}",
                options.channels
            )));
        }
        if let Some(room) = &options.room {
            check_room_name(room).map_err(CallError::Invalid)?;
            if !matches!(purpose, Purpose::Join(_)) {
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
        Ok(Self { purpose, options, transport, event_loop, handle, chat })
    }

    fn setup(&self) -> Result<Setup, CallError> {
        let CallOptions { name, room, key, channels, music, .. } = self.options.clone();
        let role = match self.purpose {
            Purpose::Answer => Role::First,
            Purpose::Dial(address) | Purpose::Join(address) => Role::Second {
                to: Route::media(address),
                format: Format::OPUS,
                frames: Format::OPUS.rate as usize / 50,
            },
        };
        let wall_clock = self.event_loop.clock.wall_clock;
        let mut config = plain_config(role, Delay::Adaptive, wall_clock, None, Some(name.clone()));
        config.set_sound(music, channels.into());
        let token = u128::from_le_bytes(random_bytes()?);
        let kind = match self.purpose {
            Purpose::Answer | Purpose::Dial(_) => Kind::Call,
            Purpose::Join(_) => {
                Kind::Guest(Applicant { name, room, token, ..Applicant::default() })
            }
        };
        Ok(Setup { kind, config, key: key.map(|Key(key)| key) })
    }
}

impl fmt::Debug for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call").field("purpose", &self.purpose).finish_non_exhaustive()
    }
}

impl fmt::Debug for CallHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CallHandle").finish_non_exhaustive()
    }
}
