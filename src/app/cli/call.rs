//! `conf first` and `conf second`.

use std::net::{Ipv4Addr, SocketAddr};

use super::Failure;
use super::args::{CallOptions, First, Second};
use super::calls::Connection;
use super::keys::{MULTICAST, refuse_key};
use super::options::Defaults;
use super::run::Plan;
use crate::app::ui::{Console, ViewSettings};
use crate::base::route::{Port, Route};
use crate::endpoint::driver::Throttle;
use crate::endpoint::{Kind, Role};
use crate::io::defaults::user_name;
use crate::io::event_loop::EventLoop;
use crate::io::net::{self, SocketOptions, Target, Transport};
use crate::wire::payload::{Format, Mapping, PayloadMap};
use crate::wire::rtp::PayloadType;

pub(super) fn first(first: &First, console: &mut Console) -> Result<(), Failure> {
    let First { multicast, tcp, stay, call: ref options, .. } = *first;
    Failure::without_sip(first.sip.given(Some(&first.line)), "--sip")?;
    options.check()?;
    let (payloads, _) = options.types.load()?;
    let network = options.network();
    let plan = Plan {
        key: options.key(multicast.map(|_| MULTICAST), console)?,
        stays: stay,
        dscp: options.dscp(true, stay),
        greeting: Some(format!("Waiting for a call on port {}", network.port)),
        ..plan(options, payloads, format!("conf first, port {}", network.port))
    };
    plan.run(EventLoop::new()?, console, move |warn: &mut dyn FnMut(String)| {
        let transport = match tcp {
            true => Transport::default().with_tcp_listener(network.port, 1, warn)?,
            false => net::listen(&network, multicast, warn)?,
        };
        let address =
            SocketAddr::new(multicast.unwrap_or(Ipv4Addr::UNSPECIFIED.into()), network.port);
        check_interface(&network, address, warn);
        Ok(Connection { transport, address, role: Role::First, kind: Kind::Call })
    })
}

pub(super) fn second(
    second: &Second,
    target: Target,
    console: &mut Console,
) -> Result<(), Failure> {
    let Second { tcp, stay, call: ref options, .. } = *second;
    Failure::without_sip(second.sip.given(Some(&second.line)), "an address such as sip:100@HOST")?;
    options.check()?;
    let (payloads, format, frames) = second.format.choose(options, Format::L8)?;
    let network = options.network();
    let key_source = options.key_source();
    let plan = Plan {
        redundancy: second.red.then(|| redundant_type(&payloads, format)).transpose()?,
        key: options.key(None, console)?,
        stays: stay,
        dscp: options.dscp([Format::L8, Format::L16].contains(&format), stay),
        ..plan(options, payloads, format!("conf second {}", target.label(network.port)))
    };
    plan.run(EventLoop::new()?, console, move |warn: &mut dyn FnMut(String)| {
        let address = target.resolve(network.port)?;
        let is_group = address.ip().is_multicast();
        if let Some(source) = key_source.filter(|_| is_group || net::is_broadcast(address.ip())) {
            return Err(refuse_key(source, MULTICAST));
        }
        let (port, transport) = match tcp {
            true if is_group => {
                return Err(Failure::Usage("--tcp cannot reach a multicast group".into()));
            }
            true => (Port::Stream, Transport::connected(address)?),
            false => (Port::Media, net::dial(&network, address, warn)?),
        };
        check_interface(&network, address, warn);
        let role = Role::Second { to: Route { port, remote: address }, format, frames };
        Ok(Connection { transport, address, role, kind: Kind::Call })
    })
}

pub(super) fn plan(options: &CallOptions, payloads: PayloadMap, title: String) -> Plan<'_> {
    let view = options.ui.then(|| ViewSettings {
        title,
        name: Some(options.name.clone().unwrap_or_else(user_name)),
        ..ViewSettings::default()
    });
    Plan { view, throttle: Throttle::new(1), ..Plan::new(options, Defaults::Call, payloads) }
}

fn check_interface(network: &SocketOptions, address: SocketAddr, warn: &mut dyn FnMut(String)) {
    if network.interface.is_some() && !address.ip().is_multicast() {
        warn("--interface is for multicast, and has no effect on this call".into());
    }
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
