//! `conf serve`, `conf join` and `conf group`.

use std::net::{Ipv4Addr, SocketAddr};

use super::Failure;
use super::args::{self, CallOptions};
use super::calls::Connection;
use super::destination::Destination;
use super::keys::{MULTICAST, read_invitation};
use super::options::Defaults;
use super::page::Page;
use super::rooms;
use super::run::Plan;
use crate::app::control::Control;
use crate::app::ui::{Console, ViewSettings};
use crate::base::route::{Port, Route};
use crate::endpoint::check_name;
use crate::endpoint::driver::{Observer, Throttle};
use crate::endpoint::random_bytes;
use crate::endpoint::room::Applicant;
use crate::endpoint::{Kind, Role};
use crate::io::audio::{InputChoice, OutputChoice};
use crate::io::defaults::user_name;
use crate::io::event_loop::EventLoop;
use crate::io::net;
use crate::wire::payload::Format;

const DEFAULT_METRICS_PORT: u16 = 9504;

pub(super) fn serve(serve: &args::Serve, console: &mut Console) -> Result<(), Failure> {
    let options = &serve.call;
    let port = serve.call.port;
    options.check_with(&[
        ("--cert", serve.page.cert.as_deref()),
        ("--cert-key", serve.page.cert_key.as_deref()),
        ("--password-file", serve.sip.password_file.as_deref()),
    ])?;
    options.name.as_ref().map(|_| nickname(options)).transpose()?;
    let (payloads, format, _) = serve.format.choose(options, Format::OPUS)?;
    let key = options.key(serve.multicast.map(|_| MULTICAST), console)?;
    let rooms = serve.room_settings(format)?;
    let takes_part =
        options.sound(Defaults::Server) != (InputChoice::Silence, OutputChoice::Discard);
    let event_loop = EventLoop::new()?;
    let (service, state) = serve.service(&event_loop)?;
    let mut control = Control::open(options.control.as_deref(), &event_loop)?;
    let Page { mut gateways, directions, url } =
        super::page::open(serve, key.as_ref(), &control.room_names, &event_loop, console)?;
    control.page = url;
    let mut greeting = rooms::greeting(&rooms, takes_part);
    if serve.sip.is_on() {
        let (gateway, address) = super::phones::gateway(serve, &mut control, &event_loop, console)?;
        gateways.push(gateway);
        greeting += &format!(". Telephones dial port {}", address.port());
    } else {
        let ports = serve.sip_ports.as_ref().map(|_| "--sip-ports");
        Failure::without_sip(serve.sip.given(None).or(ports), "--sip")?;
    }
    control.state = state;
    if let Some(target) = &serve.metrics {
        control.serve_metrics(target.resolve_as_given(DEFAULT_METRICS_PORT)?)?;
    }
    let plan = Plan {
        key,
        view: Some(ViewSettings {
            title: format!("conf serve, port {port}"),
            name: takes_part.then(|| options.name.clone().unwrap_or_else(|| "operator".into())),
            pinned: directions,

            has_chat: true,
        }),
        greeting: Some(greeting),
        throttle: Throttle::new(serve.max),
        control: Some(control),
        gateways,
        ..Plan::new(options, Defaults::Server, payloads)
    };
    let network = options.network();
    let places = service.places(&rooms);
    plan.run(event_loop, console, move |warn: &mut dyn FnMut(String)| {
        let group = rooms[0].group.map(|(group, _)| group);
        Ok(Connection {
            transport: net::serve(&network, group, places, warn)?,
            address: (Ipv4Addr::UNSPECIFIED, port).into(),
            role: Role::First,
            kind: Kind::Host {
                rooms: rooms.clone(),
                operator_rate: takes_part.then_some(format.rate),
                service: service.clone(),
            },
        })
    })
}

pub(super) fn join(join: &args::Join, console: &mut Console) -> Result<(), Failure> {
    let options = &join.call;
    options.check_with(&[("--invite-file", join.invite_file.as_deref())])?;
    let name = nickname(options)?;
    let (payloads, format, frames) = join.format.choose(options, Format::OPUS)?;
    let Destination { server, room } = join.destination.clone();
    let place = server.label(options.port)
        + &room.as_ref().map(|room| format!("/{room}")).unwrap_or_default();
    let invitation =
        join.invite_file.as_deref().map(|path| read_invitation(path, console)).transpose()?;
    let plan = Plan {
        key: if invitation.is_some() { None } else { options.key(None, console)? },
        stays: join.stay,
        view: Some(ViewSettings {
            title: format!("conf join {place}"),
            name: Some(name.clone()),
            has_chat: true,
            ..ViewSettings::default()
        }),
        greeting: Some(format!("Asking {place} to let {name} in")),
        ..Plan::new(options, Defaults::Conference, payloads)
    };
    let network = options.network();
    let follows_frames = options.music && join.format.length.is_none();
    let port = if join.tcp { Port::Stream } else { Port::Media };
    plan.run(EventLoop::new()?, console, move |_: &mut dyn FnMut(String)| {
        let address = server.resolve(network.port)?;
        if address.ip().is_multicast() {
            return Err(Failure::Usage(format!(
                "{} is a group: join takes the server's address, and `conf group` needs no server",
                address.ip()
            )));
        }
        let token = u128::from_le_bytes(random_bytes()?);
        Ok(Connection {
            transport: net::dial_room(&network, address)?,
            address,
            role: Role::Second { to: Route { port, remote: address }, format, frames },
            kind: Kind::Guest(Applicant {
                name: name.clone(),
                room: room.clone(),
                token,
                invitation: invitation.clone(),
                follows_frames,
                ..Applicant::default()
            }),
        })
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
    let plan = Plan {
        stays: group.stay,
        view: Some(ViewSettings {
            title: format!("conf group {address}"),
            name: Some(name),
            ..ViewSettings::default()
        }),
        ..Plan::new(options, Defaults::Conference, payloads)
    };
    let network = options.network();
    plan.run(EventLoop::new()?, console, move |warn: &mut dyn FnMut(String)| {
        let (transport, own_address) = net::join_group(&network, address, warn)?;
        let role = Role::Second { to: Route::media(address), format, frames };
        Ok(Connection { transport, address, role, kind: Kind::Group { own_address } })
    })
}

fn nickname(options: &CallOptions) -> Result<String, Failure> {
    let name = options.name.clone().unwrap_or_else(user_name);
    check_name(&name).map_err(|allowed| Failure::invalid(&name, "--name", &allowed))?;
    Ok(name)
}
