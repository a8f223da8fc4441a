//! `conf serve`, `conf join` and `conf group`.

use std::net::{Ipv4Addr, SocketAddr};

use super::Failure;
use super::args::{self, CallOptions};
use super::keys::MULTICAST;
use super::page::Page;
use super::rooms;
use super::run::{Kind, Plan, user_name};
use crate::app::ui::{Console, ViewSettings};
use crate::base::route::{Port, Route};
use crate::endpoint::Role;
use crate::endpoint::group::Group;
use crate::endpoint::private::{Part, random_bytes};
use crate::endpoint::room::{self, Guest, Host, Transports};
use crate::io::audio::{InputChoice, OutputChoice};
use crate::io::event_loop::{EventLoop, Observer, Throttle};
use crate::io::net;
use crate::wire::payload::Format;

pub(super) fn serve(serve: &args::Serve, console: &mut Console) -> Result<(), Failure> {
    let options = &serve.call;
    let port = serve.call.port;
    options.check_beside(&[
        ("--cert", serve.page.cert.as_deref()),
        ("--cert-key", serve.page.cert_key.as_deref()),
    ])?;
    options.name.as_ref().map(|_| nickname(options)).transpose()?;
    let (payloads, format, _) = serve.format.choose(options, Format::OPUS)?;
    let key = options.key(serve.multicast.map(|_| MULTICAST), console)?;
    let rooms = serve.room_settings(format)?;
    let capacity = rooms.len() * serve.max;
    let group = rooms[0].group.map(|(group, _)| group);
    let transport =
        net::serve(&options.network(), group, capacity, &mut |text| console.warn(text))?;
    let event_loop = EventLoop::new()?;
    let Page { http_server, directions } =
        super::page::open(serve, key.as_ref(), &event_loop, console)?;
    let takes_part = options.sound(Kind::Server) != (InputChoice::Silence, OutputChoice::Discard);
    let name = takes_part.then(|| options.name.clone().unwrap_or_else(|| "operator".into()));
    let plan = Plan {
        options,
        kind: Kind::Server,
        role: Role::First,
        payloads,
        transport,
        address: (Ipv4Addr::UNSPECIFIED, port).into(),
        view: Some(ViewSettings {
            title: format!("conf serve, port {port}"),
            name,
            pinned: directions,
            rooms: serve.rooms.clone(),
            is_operator: true,
            has_chat: true,
        }),
        greeting: Some(rooms::greeting(&rooms, takes_part)),
        // Some have just left, and some are about to be told that the room is full.
        privacy: key.map(|key| (key, Part::Callee { max_callers: 2 * capacity + 16 })),
        throttle: Throttle::for_rooms(&serve.rooms, serve.max),
        http_server,
    };
    plan.run(event_loop, console, move |config, _, now| {
        Box::new(Host::with_rooms(rooms, config, takes_part.then_some(format.rate), now))
    })
}

pub(super) fn join(join: &args::Join, console: &mut Console) -> Result<(), Failure> {
    let options = &join.call;
    options.check()?;
    let name = nickname(options)?;
    let (payloads, format, frames) = join.format.choose(options, Format::OPUS)?;
    let room = join.destination.room.clone();
    let address = join.destination.server.resolve(options.port)?;
    if address.ip().is_multicast() {
        return Err(Failure::Usage(format!(
            "{} is a group: join takes the server's address, and `conf group` needs no server",
            address.ip()
        )));
    }
    let place = room.as_ref().map_or(address.to_string(), |room| format!("{address}/{room}"));
    let to = Route { port: if join.tcp { Port::Stream } else { Port::Media }, remote: address };
    let plan = Plan {
        options,
        kind: Kind::Conference,
        role: Role::Second { to, format, frames },
        privacy: options
            .key(None, console)?
            .map(|key| (key, Part::Caller { to, may_try_tcp: true })),
        throttle: Throttle::new(100),
        http_server: None,
        payloads,
        transport: net::dial_room(&options.network(), address)?,
        address,
        view: Some(ViewSettings {
            title: format!("conf join {place}"),
            name: Some(name.clone()),
            has_chat: true,
            ..ViewSettings::default()
        }),
        greeting: Some(format!("Asking {place} to let {name} in")),
    };
    let transports = if join.tcp { Transports::Tcp } else { Transports::UdpOrTcp };
    let token = u128::from_le_bytes(random_bytes()?);
    plan.run(EventLoop::new()?, console, move |config, watch, now| {
        Box::new(Guest::in_room(room, config, name, token, transports, watch, now))
    })
}

pub(super) fn group(group: &args::Group, console: &mut Console) -> Result<(), Failure> {
    let options = &group.call;
    options.check()?;
    let name = nickname(options)?;
    let (payloads, format, frames) = group.format.choose(options, Format::OPUS)?;
    options.key(Some(MULTICAST), console)?;
    if group.format.rate.is_some() {
        console.warn(format!("nothing tells the others that payload type {} is {format}; they need the same -y and --rate", format.payload_type));
    }
    let address = SocketAddr::new(group.group, options.port);
    let (transport, own_address) =
        net::join_group(&options.network(), address, &mut |text| console.warn(text))?;
    let plan = Plan {
        options,
        kind: Kind::Conference,
        role: Role::Second { to: Route::media(address), format, frames },
        payloads,
        transport,
        address,
        view: Some(ViewSettings {
            title: format!("conf group {address}"),
            name: Some(name),
            ..ViewSettings::default()
        }),
        greeting: None,
        privacy: None,
        throttle: Throttle::new(100),
        http_server: None,
    };
    plan.run(EventLoop::new()?, console, move |config, _, now| {
        Box::new(Group::new(config, own_address, now))
    })
}

fn nickname(options: &CallOptions) -> Result<String, Failure> {
    let name = options.name.clone().unwrap_or_else(user_name);
    room::check_name(&name).map_err(|allowed| Failure::invalid(&name, "--name", &allowed))?;
    Ok(name)
}
