//! Where each end binds, so that both can live on one host.
//!
//! Linux gives a unicast datagram to the socket with the most specific address. So `conf first`
//! binds the wildcard, and `conf second` binds an address other than the one it calls.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use socket2::{Domain, Type};

use super::address::{SECOND_LOOPBACK, source_for};
use super::interface::{self, Interface, is_this_host};
use super::multicast::GroupWatch;
use super::port_conflicts::has_conflict;
use super::{Socket, SocketOptions, TcpConnections, Transport};
use crate::base::error::{Error, Result};
use crate::base::route::{Port, Route};
use crate::base::time::Time;
use crate::endpoint::driver::NetworkEvent;
use crate::io::platform;

const REDIAL_INTERVAL: Duration = Duration::from_millis(200);

impl SocketOptions {
    /// Sets how a socket sends to a group.
    pub(super) fn configure_multicast(
        &self,
        socket: &socket2::Socket,
        group: SocketAddr,
        interface: Option<Interface>,
    ) -> io::Result<()> {
        interface.unwrap_or(Interface::any(group.ip())).send_groups_through(socket)?;
        match group {
            SocketAddr::V4(_) => socket.set_multicast_ttl_v4(self.ttl.into()),
            SocketAddr::V6(_) => socket.set_multicast_hops_v6(self.ttl.into()),
        }
    }

    fn interface_for(
        &self,
        group: IpAddr,
        warn: &mut dyn FnMut(String),
    ) -> Result<Option<Interface>> {
        if let Some(wanted) = &self.interface {
            return Interface::find(wanted, group).map(Some);
        }
        if group.is_ipv4() && source_for((group, 1).into(), None).is_err() {
            warn(format!(
                "no route leads to {group}, so the group stays inside this host until one does; \
                 --interface chooses a network"
            ));
            return Ok(Some(Interface::LOOPBACK));
        }
        Ok(None)
    }
}

/// Opens the sockets of `conf first`.
pub(crate) fn listen(
    settings: &SocketOptions,
    group: Option<IpAddr>,
    warn: &mut dyn FnMut(String),
) -> Result<Transport> {
    let watch = group.and_then(|group| GroupWatch::new((group, settings.port).into(), settings));
    let interface = group.map(|group| settings.interface_for(group, warn)).transpose()?.flatten();
    let v4 = Pair::bind((Ipv4Addr::UNSPECIFIED, settings.port).into())?;
    let v6 = match Pair::bind((Ipv6Addr::UNSPECIFIED, v4.address.port()).into()) {
        Ok(v6) => Some(v6),
        Err(Error::Bind { address, cause }) if cause.kind() == io::ErrorKind::AddrInUse => {
            warn(format!("another program holds {address}, so only IPv4 callers get through"));
            None
        }
        Err(_no_ipv6_here) => None,
    };
    let joined = group.map(|group| Pair::join(group, v4.address.port(), interface)).transpose()?;
    let pairs = [Some(v4), v6, joined].into_iter().flatten().collect();
    Ok(Transport { group: watch, ..into_transport(pairs, warn)? })
}

/// A pair of ports that no other program may share.
pub(crate) fn bind_alone(address: SocketAddr) -> Result<Transport> {
    into_transport(vec![Pair::bind_as(address, false)?], &mut drop)
}

/// Binds the wildcard address at the port of `like`. Also binds the other family if possible.
pub(crate) fn bind_everywhere(like: SocketAddr) -> Result<Transport> {
    let v4 = bind((Ipv4Addr::UNSPECIFIED, like.port()).into(), false);
    let chosen = v4.as_ref().ok().and_then(|v4| v4.local_addr().ok()?.as_socket());
    let v6 = bind((Ipv6Addr::UNSPECIFIED, chosen.unwrap_or(like).port()).into(), false);
    let (needed, extra) = if like.is_ipv4() { (v4?, v6.ok()) } else { (v6?, v4.ok()) };
    let sockets = [needed].into_iter().chain(extra).map(|socket| Socket::new(socket, Port::Media));
    Ok(Transport { sockets: sockets.collect::<io::Result<_>>()?, ..Transport::default() })
}

/// Opens the sockets for a SIP call's sound. SDP tells the peer their port, so any will do if this
/// one is taken.
pub(crate) fn bind_for_phone(port: u16) -> Result<Transport> {
    let alone = |ip: IpAddr, port| Pair::bind_as((ip, port).into(), false);
    let v4 = alone(Ipv4Addr::UNSPECIFIED.into(), port)
        .or_else(|_| alone(Ipv4Addr::UNSPECIFIED.into(), 0))?;
    let v6 = alone(Ipv6Addr::UNSPECIFIED.into(), v4.address.port()).ok();
    into_transport([v4].into_iter().chain(v6).collect(), &mut drop)
}

/// One socket, which no other program may share.
pub(super) fn bind_one(address: SocketAddr) -> Result<Transport> {
    Ok(Transport {
        sockets: vec![Socket::new(bind(address, false)?, Port::Media)?],
        ..Transport::default()
    })
}

/// Opens the sockets of `conf second`.
pub(crate) fn dial(
    settings: &SocketOptions,
    to: SocketAddr,
    warn: &mut dyn FnMut(String),
) -> Result<Transport> {
    let group = to.ip().is_multicast();
    let watch = GroupWatch::new(to, settings);
    let interface = if group { settings.interface_for(to.ip(), warn)? } else { None };
    let mut source = source_for(to, interface.as_ref())
        .map_err(|cause| Error::Unreachable { to: to.ip(), cause })?;
    source.set_port(settings.port);

    let ports_overlap = settings.port != 0 && settings.port.abs_diff(to.port()) <= 1;
    let pair = if ports_overlap && is_this_host(to.ip()) {
        bind_beside_first(source, to, warn)?
    } else {
        Pair::bind(source)?
    };
    for socket in pair.sockets.iter().filter(|_| group) {
        settings.configure_multicast(socket, to, interface)?;
    }
    Ok(Transport {
        dialled: Some((settings.clone(), Time::ZERO)),
        group: watch,
        ..into_transport(vec![pair], warn)?
    })
}

/// The sockets of a room: one port, which it shares with nobody.
pub(crate) fn serve(
    settings: &SocketOptions,
    group: Option<SocketAddr>,
    participants: usize,
    warn: &mut dyn FnMut(String),
) -> Result<Transport> {
    let watch = group.and_then(|group| GroupWatch::new(group, settings));
    let v4 = bind((Ipv4Addr::UNSPECIFIED, settings.port).into(), false)?;
    let v6 = bind((Ipv6Addr::UNSPECIFIED, settings.port).into(), false).ok();
    if let Some(group) = group.filter(|group| group.ip().is_multicast()) {
        let socket = if group.is_ipv4() { &v4 } else { v6.as_ref().unwrap_or(&v4) };
        settings.configure_multicast(socket, group, settings.interface_for(group.ip(), warn)?)?;
    }
    let sockets = [v4]
        .into_iter()
        .chain(v6)
        .map(|socket| Socket::new(socket, Port::Media))
        .collect::<io::Result<_>>()?;
    Transport { sockets, group: watch, ..Transport::default() }.with_tcp_listener(
        settings.port,
        participants,
        warn,
    )
}

/// Opens a room client's sockets. Binding the wildcard lets it survive a change of address.
pub(crate) fn dial_room(settings: &SocketOptions, server: SocketAddr) -> Result<Transport> {
    source_for(server, None).map_err(|cause| Error::Unreachable { to: server.ip(), cause })?;
    let any: IpAddr =
        if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let sockets = vec![Socket::new(bind((any, 0).into(), false)?, Port::Media)?];
    Ok(Transport {
        sockets,
        streams: TcpConnections::on_demand(),
        interface: settings.interface.clone(),
        ..Transport::default()
    })
}

/// Opens a group member's sockets and returns its source address, whose ephemeral port tells it
/// from other members on this host.
pub(crate) fn join_group(
    settings: &SocketOptions,
    group: SocketAddr,
    warn: &mut dyn FnMut(String),
) -> Result<(Transport, SocketAddr)> {
    let mut transport = dial(&SocketOptions { port: 0, ..settings.clone() }, group, warn)?;
    let joined =
        Pair::join(group.ip(), group.port(), settings.interface_for(group.ip(), &mut drop)?)?;
    for socket in joined.sockets {
        transport.sockets.push(Socket::new(socket, Port::Group)?);
    }
    let own_address = transport.sockets[0].local;
    Ok((transport, own_address))
}

impl Transport {
    /// After a failure to send: if this host's address has changed, the sockets move to the new one.
    pub(super) fn redial(&mut self, now: Time, route: Route) {
        let Some((settings, next_try)) = self
            .dialled
            .as_mut()
            .filter(|(_, next_try)| route.port == Port::Media && *next_try <= now)
        else {
            return;
        };
        *next_try = now + REDIAL_INTERVAL;
        if !is_this_host(self.sockets[0].local.ip())
            && let Ok(moved) = dial(settings, route.remote, &mut drop)
            && !moved.sockets[0].local.ip().is_loopback()
        {
            self.move_to(moved);
        }
    }

    /// Sends from the sockets of `moved`, in place of its own.
    pub(super) fn move_to(&mut self, moved: Self) {
        let moved = moved.marked(self.dscp);
        self.events.push_back(NetworkEvent::Moved(moved.sockets[0].local));
        self.sockets.retain(|socket| socket.port == Port::Group);
        self.sockets.splice(..0, moved.sockets);
    }

    /// Receives from a room's multicast or broadcast address, in place of any earlier one.
    pub fn listen_to(&mut self, group: SocketAddr) -> Result<()> {
        self.sockets.retain(|socket| socket.port != Port::Group);
        let settings =
            SocketOptions { port: group.port(), interface: self.interface.clone(), ttl: 0 };
        self.group = GroupWatch::new(group, &settings);
        let socket = if group.ip().is_multicast() {
            join(group, settings.interface_for(group.ip(), &mut drop)?)?
        } else {
            bind(group, true)?
        };
        self.sockets.push(Socket::new(socket, Port::Group)?);
        Ok(())
    }
}

/// A socket that gets this group's datagrams and no others, and never sends.
pub(super) fn join(
    mut address: SocketAddr,
    interface: Option<Interface>,
) -> Result<socket2::Socket> {
    let group = address.ip();
    if let (SocketAddr::V6(address), Some(Interface::V6(index))) = (&mut address, interface) {
        address.set_scope_id(index);
    }
    let socket = bind(address, true).map_err(|error| match error {
        Error::Bind { cause, .. } if cause.kind() != io::ErrorKind::AddrInUse => {
            Error::Join { group, cause }
        }
        other => other,
    })?;
    interface::join(&socket, group, interface).map_err(|cause| Error::Join { group, cause })?;
    Ok(socket)
}

fn bind_beside_first(
    mut source: SocketAddr,
    first: SocketAddr,
    warn: &mut dyn FnMut(String),
) -> Result<Pair> {
    if first.is_ipv4() {
        let other =
            if first.ip() == SECOND_LOOPBACK { [127, 0, 0, 3].into() } else { SECOND_LOOPBACK };
        if let Ok(pair) = Pair::bind((other, source.port()).into()) {
            return Ok(pair);
        }
    }
    source.set_port(0);
    let pair = Pair::bind(source)?;
    let taken = first.port();
    let port = pair.address.port();
    warn(format!(
        "first has port {taken} on this host's only such address, so second takes port {port}"
    ));
    Ok(pair)
}

/// An RTP socket and its RTCP socket.
struct Pair {
    address: SocketAddr,
    sockets: [socket2::Socket; 2],
    /// Either port, if another program has bound it too.
    shared_port: Option<u16>,
}

impl Pair {
    fn bind(address: SocketAddr) -> Result<Self> {
        Self::bind_as(address, true)
    }

    fn bind_as(address: SocketAddr, shared: bool) -> Result<Self> {
        if address.port() == 0 {
            return Self::bind_anywhere(address);
        }
        let mut control = address;
        control.set_port(address.port() + 1);
        let shared_port =
            [address, control].into_iter().find(|&at| has_conflict(at)).map(|at| at.port());
        Ok(Self { address, sockets: [bind(address, shared)?, bind(control, shared)?], shared_port })
    }

    fn join(group: IpAddr, port: u16, interface: Option<Interface>) -> Result<Self> {
        let sockets =
            [join((group, port).into(), interface)?, join((group, port + 1).into(), interface)?];
        Ok(Self { address: (group, port).into(), sockets, shared_port: None })
    }

    fn bind_anywhere(any: SocketAddr) -> Result<Self> {
        for _ in 0..100 {
            let media = bind(any, false)?;
            let Some(address) = media.local_addr()?.as_socket() else { break };
            let mut above = address;
            above.set_port(address.port() | 1);
            // An odd port makes this bind fail, as it should: RTP takes the even one (RFC 3550 §11).
            if let Ok(control) = bind(above, false) {
                return Ok(Self { address, sockets: [media, control], shared_port: None });
            }
        }
        Err(Error::Bind { address: any, cause: io::ErrorKind::AddrInUse.into() })
    }
}

fn bind(address: SocketAddr, shared: bool) -> Result<socket2::Socket> {
    let open = || {
        let socket = socket2::Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        socket.set_reuse_address(shared)?;
        socket.set_reuse_port(shared)?;
        socket.set_nonblocking(true)?;
        if address.is_ipv4() {
            socket.set_broadcast(true)?;
        } else {
            socket.set_only_v6(true)?;
        }
        if address.ip().is_unspecified() {
            platform::exclude_multicast(&socket, address)?;
        }
        socket.bind(&address.into())?;
        Ok(socket)
    };
    open().map_err(|cause| Error::Bind { address, cause })
}

fn into_transport(pairs: Vec<Pair>, warn: &mut dyn FnMut(String)) -> Result<Transport> {
    if let Some(port) = pairs.iter().find_map(|pair| pair.shared_port) {
        warn(format!(
            "port {port} is shared with another program, which may steal packets; \
             -p chooses another port"
        ));
    }
    let mut sockets = Vec::new();
    for pair in pairs {
        for (socket, port) in pair.sockets.into_iter().zip([Port::Media, Port::Control]) {
            sockets.push(Socket::new(socket, port)?);
        }
    }
    sockets.sort_by_key(|socket| socket.port == Port::Control);
    Ok(Transport { sockets, ..Transport::default() })
}
