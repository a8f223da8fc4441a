//! Answers a user agent's questions about names and addresses, and never blocks.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use mio::Waker;
use socket2::{Domain, Socket, Type};

use super::srv;
use crate::base::route::{Port, Route, SipTransport};
use crate::endpoint::sip::SipNetwork;
use crate::io::net::address::source_for;
use crate::wire::sip::Uri;

/// The result of a lookup is kept for this long, for all who wait for it.
const KEPT: Duration = Duration::from_secs(5);
const MAX_ADDRESSES: usize = 8;
/// Each table of what is known of routes is cleared at this size.
const MAX_ROUTES: usize = 256;

type Found = Result<Vec<Route>, String>;

#[derive(Default)]
struct Tables {
    /// `None` while a thread looks it up.
    lookups: HashMap<String, Option<(Found, Instant)>>,
    /// The name that a server's certificate must have: the URI's, not the SRV record's (RFC 5922 §4).
    names: HashMap<Route, String>,
    failures: HashMap<Route, String>,
    /// A message names its connection's port before that is open, so the socket is bound early.
    prepared: HashMap<Route, (u16, Socket)>,
    connected: HashMap<Route, u16>,
}

#[derive(Clone)]
pub(crate) struct SipHost {
    /// Where SIP over UDP is taken.
    address: SocketAddr,
    tables: Arc<Mutex<Tables>>,
    waker: Arc<Waker>,
}

fn insert<T>(table: &mut HashMap<Route, T>, route: Route, value: T) {
    if table.len() >= MAX_ROUTES {
        table.clear();
    }
    table.insert(route, value);
}

impl SipHost {
    pub(super) fn new(address: SocketAddr, waker: Arc<Waker>) -> Self {
        Self { address, tables: Arc::default(), waker }
    }

    fn tables(&self) -> MutexGuard<'_, Tables> {
        self.tables.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn server_name(&self, route: Route) -> String {
        self.tables().names.get(&route).cloned().unwrap_or_else(|| route.remote.ip().to_string())
    }

    /// The socket for a new connection along this route.
    pub(super) fn socket_for(&self, route: Route) -> io::Result<Socket> {
        let prepared = self.tables().prepared.remove(&route);
        prepared.map_or_else(|| self.bind(route), Ok).map(|(_, socket)| socket)
    }

    pub(super) fn note_open(&self, route: Route, port: u16) {
        let mut tables = self.tables();
        tables.connected.insert(route, port);
        tables.failures.remove(&route);
    }

    pub(super) fn note_closed(&self, route: Route) {
        self.tables().connected.remove(&route);
    }

    pub(super) fn note_failure(&self, route: Route, why: String) {
        insert(&mut self.tables().failures, route, why);
    }

    fn bind(&self, route: Route) -> io::Result<(u16, Socket)> {
        let socket = Socket::new(Domain::for_address(route.remote), Type::STREAM, None)?;
        socket.bind(&SocketAddr::new(self.bound_ip(route), 0).into())?;
        Ok((socket.local_addr()?.as_socket().map_or(0, |local| local.port()), socket))
    }

    fn bound_ip(&self, route: Route) -> IpAddr {
        match route.remote {
            remote if remote.is_ipv4() == self.address.is_ipv4() => self.address.ip(),
            SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        }
    }

    /// A peer that is given a connection's own port sends its requests on that connection.
    fn stream_port(&self, route: Route) -> Option<u16> {
        let mut tables = self.tables();
        let prepared = || tables.prepared.get(&route).map(|&(port, _)| port);
        tables.connected.get(&route).copied().or_else(prepared).or_else(|| {
            let (port, socket) = self.bind(route).ok()?;
            insert(&mut tables.prepared, route, (port, socket));
            Some(port)
        })
    }
}

impl SipNetwork for SipHost {
    fn resolve(&self, uri: &Uri) -> Option<Found> {
        if let Some(ip) = uri.ip() {
            return Some(routes_to(
                &ip.to_string(),
                uri.port(),
                uri.transport().unwrap_or(SipTransport::Udp),
            ));
        }
        let key = uri.domain().to_string();
        let mut tables = self.tables();
        tables
            .lookups
            .retain(|_, done| done.as_ref().is_none_or(|(_, time)| time.elapsed() < KEPT));
        if let Some(lookup) = tables.lookups.get(&key) {
            return lookup.as_ref().map(|(found, _)| found.clone());
        }
        let (host, uri, own_key) = (self.clone(), uri.clone(), key.clone());
        let spawned = thread::Builder::new().name("resolve".into()).spawn(move || {
            let found = look_up(&uri);
            let mut tables = host.tables();
            found.iter().flatten().for_each(|&route| insert(&mut tables.names, route, uri.host()));
            tables.lookups.insert(own_key, Some((found, Instant::now())));
            host.waker.wake()
        });
        tables.lookups.extend(spawned.is_ok().then_some((key, None)));
        spawned.err().map(|cause| Err(format!("cannot look up a name: {cause}")))
    }

    fn local_address(&self, route: Route) -> SocketAddr {
        let bound = self.bound_ip(route);
        let routed = bound.is_unspecified().then(|| source_for(route.remote, None).ok()).flatten();
        let port =
            (route.port != Port::Sip(SipTransport::Udp)).then(|| self.stream_port(route)).flatten();
        SocketAddr::new(
            routed.map_or(bound, |source| source.ip()),
            port.unwrap_or(self.address.port()),
        )
    }

    fn failure(&self, route: Route) -> Option<String> {
        self.tables().failures.get(&route).cloned()
    }
}

/// RFC 3263 §4, without NAPTR. It blocks.
fn look_up(uri: &Uri) -> Found {
    let host = uri.host();
    let transports =
        uri.transport().map_or(vec![SipTransport::Udp, SipTransport::Tcp], |only| vec![only]);
    let mut routes = Vec::new();
    for &transport in transports.iter().filter(|_| uri.port().is_none() && host.contains('.')) {
        let service = match transport {
            SipTransport::Udp => "_sip._udp",
            SipTransport::Tcp => "_sip._tcp",
            SipTransport::Tls => "_sips._tcp",
        };
        let Some(targets) = srv::look_up(&format!("{service}.{host}")) else { break };
        routes.extend(
            targets
                .iter()
                .flat_map(|(target, port)| routes_to(target, Some(*port), transport))
                .flatten(),
        );
    }
    if routes.is_empty() { routes_to(&host, uri.port(), transports[0]) } else { Ok(routes) }
}

/// IPv4 comes first, since every server listens on it.
fn routes_to(host: &str, port: Option<u16>, transport: SipTransport) -> Found {
    let found = (host, port.unwrap_or(transport.usual_port())).to_socket_addrs();
    let mut addresses =
        Vec::from_iter(found.map_err(|cause| format!("cannot find the host {host}: {cause}"))?);
    addresses.retain(|address| !address.ip().is_multicast() && !address.ip().is_unspecified());
    addresses.sort_by_key(SocketAddr::is_ipv6);
    addresses.truncate(MAX_ADDRESSES);
    let routes = Vec::from_iter(
        addresses.into_iter().map(|remote| Route { port: Port::Sip(transport), remote }),
    );
    if routes.is_empty() {
        Err(format!("{host} is not the address of one host"))
    } else {
        Ok(routes)
    }
}
