//! `conf first` and `conf second`: from options to a running call.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::time::Duration;

use nix::unistd::{User, gethostname, getuid};

use super::args::{CallOptions, First, Second};
use super::{Failure, files};
use crate::audio::{InputChoice, OutputChoice};
use crate::clock::Clock;
use crate::codec::{Format, PayloadMap};
use crate::event_loop::{Call, EventLoop, Observer};
use crate::net::{self, Transport};
use crate::playout;
use crate::rtcp::Item;
use crate::rtp::PayloadType;
use crate::session::{Config, Identity, Role, Session};
use crate::ui::Console;

pub(super) fn first(first: &First, console: &mut Console) -> Result<(), Failure> {
    let options = &first.call;
    options.check()?;
    let transport =
        net::listen(&options.network(), first.multicast, &mut |text| console.warn(text))?;
    run(options, Role::First, transport, console)
}

pub(super) fn second(second: &Second, console: &mut Console) -> Result<(), Failure> {
    let options = &second.call;
    let (format, frames) = block(&second.payload, &second.length)?;
    options.check()?;
    if let Some(InputChoice::Tone(hertz)) = options.input
        && hertz >= f64::from(format.rate / 2)
    {
        let limit = format.rate / 2;
        return Err(Failure::Usage(format!(
            "--input tone:{hertz}: {format} carries tones below {limit} Hz"
        )));
    }
    let to = second.address.resolve(options.port)?;
    let transport = net::dial(&options.network(), to, &mut |text| console.warn(text))?;
    run(options, Role::Second { to, format, frames }, transport, console)
}

/// The format and the frames in a block, from `-y` and `-l`.
fn block(payload: &str, length: &str) -> Result<(Format, usize), Failure> {
    let invalid = |value, flag, allowed| {
        Failure::Usage(format!("invalid value '{value}' for '{flag}': {allowed}"))
    };
    let format =
        payload.parse().ok().and_then(|number| PayloadMap::default().get(PayloadType(number)));
    let format =
        format.ok_or_else(|| invalid(payload, "-y", "expected 100 (L8) or 11 (L16)".into()))?;
    let millis = length.parse().ok().filter(|millis: &f64| *millis >= 1.0);
    let wanted = Duration::from_micros((millis.unwrap_or(0.0) * 1e3) as u64);
    Ok((format, format.block_frames(wanted).map_err(|allowed| invalid(length, "-l", allowed))?))
}

fn run(
    options: &CallOptions,
    role: Role,
    transport: Transport,
    console: &mut Console,
) -> Result<(), Failure> {
    let event_loop = EventLoop::new()?;
    let (waker, clock) = (event_loop.waker(), event_loop.clock);
    let input = options.input.as_ref().unwrap_or(&InputChoice::Device(None)).open(waker)?;
    // Last of all that can fail, since it replaces a file.
    let output =
        options.output.as_ref().unwrap_or(&OutputChoice::Device(None)).open(waker, clock)?;
    let hang_up = event_loop.hang_up();
    ctrlc::set_handler(move || hang_up.request()).map_err(io::Error::other)?;

    if options.trace {
        console.start_trace();
    }
    if let Role::First = role {
        console.inform(format_args!("Waiting for a call on port {}", transport.port()));
    }
    let config = Config {
        playout: playout::Settings { delay: options.buffer, reorder: options.reorder },
        gain: f32::from(options.volume) / 100.0,
        duration: options.duration,
        ..plain_config(role, clock, options.cname.clone(), options.name.clone())
    };
    let session = Session::new(config, clock.now());
    let call = Call {
        session,
        transport,
        input,
        output,
        impaired: None,
        ends_with_input: options.hang_up,
    };
    let summary = event_loop.run(call, console)?;
    console.summarise(&summary);
    Ok(())
}

/// An end with the default of every option but its names.
pub(super) fn plain_config(
    role: Role,
    clock: Clock,
    cname: Option<String>,
    name: Option<String>,
) -> Config {
    let mut items = vec![(Item::Cname, cname.unwrap_or_else(user_at_host))];
    items.extend(name.map(|name| (Item::Name, name)));
    items.push((Item::Tool, concat!("conf ", env!("CARGO_PKG_VERSION")).into()));
    Config {
        role,
        identity: Identity { ssrc: role.ssrc(), items, wall_clock: clock.wall_clock },
        payloads: PayloadMap::default(),
        playout: playout::Settings { delay: Duration::from_millis(100), reorder: false },
        gain: 1.0,
        duration: None,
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
        files::check_distinct(&[("--input", input)], &[("--output", output)])
    }
}
