//! `conf serve`, `conf join` and `conf group`.

use std::net::{Ipv4Addr, SocketAddr};

use super::Failure;
use super::args::{self, CallOptions};
use super::run::{Kind, Plan, random, user_name};
use crate::audio::{InputChoice, OutputChoice};
use crate::codec::Format;
use crate::event_loop::Observer;
use crate::net;
use crate::room::{self, Group, Guest, Host, Ways};
use crate::session::{Role, Route};
use crate::ui::{Console, Viewer};

pub(super) fn serve(serve: &args::Serve, console: &mut Console) -> Result<(), Failure> {
    let (options, port) = (&serve.call, serve.call.port);
    options.check()?;
    options.name.as_ref().map(|_| nickname(options)).transpose()?;
    let (payloads, format, _) = serve.format.choose(options, Format::OPUS)?;
    // Not the room's own port, where a broadcast would come back.
    let group = serve
        .multicast
        .map(|ip| SocketAddr::new(ip, if port < u16::MAX - 2 { port + 2 } else { port - 2 }));
    let transport = net::serve(&options.network(), group, &mut |text| console.warn(text))?;
    let takes_part = options.sound(Kind::Server) != (InputChoice::Silence, OutputChoice::Discard);
    let name = takes_part.then(|| options.name.clone().unwrap_or_else(|| "operator".into()));
    let settings = room::Settings {
        most_members: serve.max,
        port,
        group: group.map(|group| (group, format)),
        secret: secret(),
    };
    let to_group =
        group.map(|group| format!(", with the mix as {format} to {group}")).unwrap_or_default();
    let plan = Plan {
        options,
        kind: Kind::Server,
        role: Role::First,
        payloads,
        transport,
        address: (Ipv4Addr::UNSPECIFIED, port).into(),
        viewer: Some(Viewer { title: format!("conf serve, port {port}"), name, is_operator: true }),
        greeting: Some(format!("Serving a room on port {port}, over UDP and TCP{to_group}")),
    };
    plan.run(console, |config, _, now| {
        Box::new(Host::new(settings, config, takes_part.then_some(format.rate), now))
    })
}

pub(super) fn join(join: &args::Join, console: &mut Console) -> Result<(), Failure> {
    let options = &join.call;
    options.check()?;
    let (name, (payloads, format, frames)) =
        (nickname(options)?, join.format.choose(options, Format::OPUS)?);
    let address = join.host.resolve(options.port)?;
    if address.ip().is_multicast() {
        return Err(Failure::Usage(format!(
            "{} is a group: join takes the server's address, and `conf group` needs no server",
            address.ip()
        )));
    }
    let plan = Plan {
        options,
        kind: Kind::Conference,
        role: Role::Second { to: Route::media(address), format, frames },
        payloads,
        transport: net::visit(&options.network(), address)?,
        address,
        viewer: Some(Viewer {
            title: format!("conf join {address}"),
            name: Some(name.clone()),
            is_operator: false,
        }),
        greeting: Some(format!("Asking {address} to let {name} in")),
    };
    let ways = if join.tcp { Ways::Tcp } else { Ways::UdpOrTcp };
    plan.run(console, |config, watch, now| {
        Box::new(Guest::new(config, name, secret(), ways, watch, now))
    })
}

pub(super) fn group(group: &args::Group, console: &mut Console) -> Result<(), Failure> {
    let options = &group.call;
    options.check()?;
    let (name, (payloads, format, frames)) =
        (nickname(options)?, group.format.choose(options, Format::OPUS)?);
    let address = SocketAddr::new(group.group, options.port);
    let (transport, own_address) =
        net::attend_group(&options.network(), address, &mut |text| console.warn(text))?;
    let plan = Plan {
        options,
        kind: Kind::Conference,
        role: Role::Second { to: Route::media(address), format, frames },
        payloads,
        transport,
        address,
        viewer: Some(Viewer {
            title: format!("conf group {address}"),
            name: Some(name),
            is_operator: false,
        }),
        greeting: None,
    };
    plan.run(console, |mut config, _, now| {
        // A group's reports are too far apart to steer by, unless the user says otherwise.
        config.sending.adaptation = options.adapt.and_then(|asked| asked.0);
        Box::new(Group::new(config, own_address, now))
    })
}

fn nickname(options: &CallOptions) -> Result<String, Failure> {
    let name = options.name.clone().unwrap_or_else(user_name);
    room::check_name(&name).map_err(|allowed| Failure::invalid(&name, "--name", &allowed))?;
    Ok(name)
}

fn secret() -> u128 {
    u128::from(random()) << 64 | u128::from(random())
}
