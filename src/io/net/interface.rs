//! The network interface that multicast uses.

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::net::if_::if_nametoindex;
use socket2::Socket;

use crate::base::error::{Error, Result};

/// IPv4 names an interface by its address, IPv6 by its index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Interface {
    V4(Ipv4Addr),
    V6(u32),
}

impl Interface {
    pub const LOOPBACK: Self = Self::V4(Ipv4Addr::LOCALHOST);

    /// Leaves the choice to the routing table.
    pub fn any(group: IpAddr) -> Self {
        if group.is_ipv4() { Self::V4(Ipv4Addr::UNSPECIFIED) } else { Self::V6(0) }
    }

    /// Finds it by name or by address, in the family of `group`.
    pub fn find(wanted: &str, group: IpAddr) -> Result<Self> {
        let addresses = local_addresses()?;
        let usable = || addresses.iter().filter(|(_, ip)| ip.is_ipv4() == group.is_ipv4());
        match usable().find(|(name, ip)| name == wanted || wanted.parse() == Ok(*ip)) {
            Some((_, IpAddr::V4(ip))) => Ok(Self::V4(*ip)),
            Some((name, _)) => {
                Ok(Self::V6(if_nametoindex(name.as_str()).map_err(io::Error::from)?))
            }
            None => Err(Error::Interface {
                wanted: wanted.into(),
                family: if group.is_ipv4() { "IPv4" } else { "IPv6" },
                known: usable()
                    .map(|(name, ip)| format!("{name} ({ip})"))
                    .collect::<Vec<_>>()
                    .join(", "),
            }),
        }
    }

    pub fn send_groups_through(&self, socket: &Socket) -> io::Result<()> {
        match self {
            Self::V4(ip) => socket.set_multicast_if_v4(ip),
            Self::V6(index) => socket.set_multicast_if_v6(*index),
        }
    }
}

/// Without an interface, the routing table chooses.
pub(super) fn join(socket: &Socket, group: IpAddr, on: Option<Interface>) -> io::Result<()> {
    match (group, on) {
        (IpAddr::V4(group), Some(Interface::V4(ip))) => socket.join_multicast_v4(&group, &ip),
        (IpAddr::V4(group), _) => socket.join_multicast_v4(&group, &Ipv4Addr::UNSPECIFIED),
        (IpAddr::V6(group), Some(Interface::V6(index))) => socket.join_multicast_v6(&group, index),
        (IpAddr::V6(group), _) => socket.join_multicast_v6(&group, 0),
    }
}

/// Whether `ip` is 255.255.255.255 or the broadcast address of a local network.
pub(crate) fn is_broadcast(ip: IpAddr) -> bool {
    let of_network = |entry: InterfaceAddress| {
        Some(entry.address?.as_sockaddr_in()?.ip() | !entry.netmask?.as_sockaddr_in()?.ip())
    };
    ip == Ipv4Addr::BROADCAST
        || getifaddrs().is_ok_and(|all| all.filter_map(of_network).any(|broadcast| ip == broadcast))
}

/// The name and the index of the interface that has this address.
pub(super) fn owner_of(ip: IpAddr) -> Option<(String, u32)> {
    let (name, _) = local_addresses().ok()?.into_iter().find(|(_, own)| *own == ip)?;
    let index = if_nametoindex(name.as_str()).ok()?;
    Some((name, index))
}

pub(super) fn is_this_host(ip: IpAddr) -> bool {
    ip.is_loopback() || local_addresses().is_ok_and(|all| all.iter().any(|(_, own)| *own == ip))
}

/// This host's addresses in the family of `like`, widest scope first. IPv6 link-local addresses are
/// left out, since a URL cannot carry their zone.
#[cfg(feature = "web")]
pub(crate) fn own_addresses(like: IpAddr) -> Vec<IpAddr> {
    let is_usable = |ip: &IpAddr| match ip {
        IpAddr::V4(_) => like.is_ipv4(),
        IpAddr::V6(ip) => like.is_ipv6() && !ip.is_unicast_link_local(),
    };
    let mut all =
        Vec::from_iter(local_addresses().into_iter().flatten().map(|(_, ip)| ip).filter(is_usable));
    all.sort_by_key(IpAddr::is_loopback);
    all
}

fn local_addresses() -> io::Result<Vec<(String, IpAddr)>> {
    let named = getifaddrs()?.filter_map(|entry| {
        let address = entry.address?;
        let v4 = address.as_sockaddr_in().map(|v4| v4.ip().into());
        Some((entry.interface_name, v4.or(address.as_sockaddr_in6().map(|v6| v6.ip().into()))?))
    });
    Ok(named.collect())
}
