//! `conf first` and `conf second`.

use std::net::{Ipv4Addr, SocketAddr};

use super::Failure;
use super::args::{CallOptions, First, Second};
use super::keys::MULTICAST;
use super::run::{Kind, Plan, user_name};
use crate::codec::{Format, PayloadMap};
use crate::event_loop::{EventLoop, Observer};
use crate::net::{self, Transport};
use crate::private::{Key, Part};
use crate::session::{Port, Role, Route, Session};
use crate::ui::{Console, Viewer};

/// The peer, and those who wait to take over from it.
const MOST_CALLERS: usize = 16;

pub(super) fn first(first: &First, console: &mut Console) -> Result<(), Failure> {
    let options = &first.call;
    options.check()?;
    let (payloads, _) = options.types.load()?;
    let key = options.key(first.multicast.map(|_| MULTICAST), console)?;
    let transport = match first.tcp {
        true => Transport::default().with_tcp_listener(options.port, 1)?,
        false => net::listen(&options.network(), first.multicast, &mut |text| console.warn(text))?,
    };
    let address =
        SocketAddr::new(first.multicast.unwrap_or(Ipv4Addr::UNSPECIFIED.into()), options.port);
    run(options, Role::First, key, payloads, transport, address, console)
}

pub(super) fn second(second: &Second, console: &mut Console) -> Result<(), Failure> {
    let options = &second.call;
    options.check()?;
    let (payloads, format, frames) = second.format.choose(options, Format::L8)?;
    let address = second.address.resolve(options.port)?;
    let key = options.key(
        (address.ip().is_multicast() || net::is_broadcast(address.ip())).then_some(MULTICAST),
        console,
    )?;
    let (port, transport) = match second.tcp {
        true if address.ip().is_multicast() => {
            return Err(Failure::Usage("--tcp cannot reach a multicast group".into()));
        }
        true => (Port::Stream, Transport::connected(address)?),
        false => {
            (Port::Media, net::dial(&options.network(), address, &mut |text| console.warn(text))?)
        }
    };
    run(
        options,
        Role::Second { to: Route { port, remote: address }, format, frames },
        key,
        payloads,
        transport,
        address,
        console,
    )
}

fn run(
    options: &CallOptions,
    role: Role,
    key: Option<Key>,
    payloads: PayloadMap,
    transport: Transport,
    address: SocketAddr,
    console: &mut Console,
) -> Result<(), Failure> {
    if options.interface.is_some() && !address.ip().is_multicast() {
        console.warn("--interface is for multicast, and has no effect on this call".into());
    }
    let (title, greeting) = match role {
        Role::First => (
            format!("conf first, port {}", address.port()),
            Some(format!("Waiting for a call on port {}", address.port())),
        ),
        Role::Second { .. } => (format!("conf second {address}"), None),
    };
    let viewer = options.ui.then(|| Viewer {
        title,
        name: Some(options.name.clone().unwrap_or_else(user_name)),
        ..Viewer::default()
    });
    let part = match role {
        Role::First => Part::Callee { most_callers: MOST_CALLERS },
        Role::Second { to, .. } => Part::Caller { to, may_try_tcp: false },
    };
    let privacy = key.map(|key| (key, part));
    let plan = Plan {
        options,
        kind: Kind::Call,
        role,
        payloads,
        transport,
        address,
        viewer,
        greeting,
        privacy,
        annex: None,
        capacity: 1,
    };
    plan.run(EventLoop::new()?, console, |config, _, now| {
        Box::new(Session::new(config, now).expect_answer(now))
    })
}
