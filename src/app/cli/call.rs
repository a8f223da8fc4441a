//! `conf first` and `conf second`.

use std::net::{Ipv4Addr, SocketAddr};

use super::Failure;
use super::args::{CallOptions, First, Second};
use super::keys::MULTICAST;
use super::run::{Kind, Plan, user_name};
use crate::app::ui::{Console, ViewSettings};
use crate::base::route::{Port, Route};
use crate::endpoint::Role;
use crate::endpoint::call::Call;
use crate::endpoint::private::{Key, Part};
use crate::io::event_loop::{EventLoop, Observer, Throttle};
use crate::io::net::{self, Transport};
use crate::wire::payload::{Format, Mapping, PayloadMap};
use crate::wire::rtp::PayloadType;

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
    run(
        options,
        Calling { role: Role::First, redundancy: None },
        key,
        payloads,
        transport,
        address,
        console,
    )
}

pub(super) fn second(second: &Second, console: &mut Console) -> Result<(), Failure> {
    let options = &second.call;
    options.check()?;
    let (payloads, format, frames) = second.format.choose(options, Format::L8)?;
    let redundancy = second.red.then(|| redundant_type(&payloads, format)).transpose()?;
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
        Calling {
            role: Role::Second { to: Route { port, remote: address }, format, frames },
            redundancy,
        },
        key,
        payloads,
        transport,
        address,
        console,
    )
}

fn redundant_type(payloads: &PayloadMap, format: Format) -> Result<PayloadType, Failure> {
    let clock_rate = format.clock_rate();
    let mut mappings = payloads.mappings();
    let found =
        mappings.find(|&mapping| mapping == Mapping::Redundant(mapping.payload_type(), clock_rate));
    found.map(Mapping::payload_type).ok_or_else(|| {
        Failure::Usage(format!(
            "--red needs a type for redundancy at both ends, such as --rtpmap 121=red/{clock_rate}"
        ))
    })
}

struct Calling {
    role: Role,
    /// The payload type for redundant audio, if that is to be sent.
    redundancy: Option<PayloadType>,
}

fn run(
    options: &CallOptions,
    Calling { role, redundancy }: Calling,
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
    let view = options.ui.then(|| ViewSettings {
        title,
        name: Some(options.name.clone().unwrap_or_else(user_name)),
        ..ViewSettings::default()
    });
    let part = match role {
        Role::First => Part::FOR_FIRST,
        Role::Second { to, .. } => Part::Caller { to, may_try_tcp: false },
    };
    let is_private = key.is_some();
    let privacy = key.map(|key| (key, part));
    let plan = Plan {
        options,
        kind: Kind::Call,
        role,
        payloads,
        transport,
        address,
        view,
        greeting,
        privacy,
        http_server: None,
        throttle: Throttle::new(1),
    };
    plan.run(EventLoop::new()?, console, move |mut config, _, now| {
        config.sending.redundancy = redundancy;
        let call = Call::new(config, now);
        // A private call begins only when its handshake has been answered.
        Box::new(if is_private { call } else { call.expect_answer(now) })
    })
}
