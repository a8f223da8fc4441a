//! What the operator has asked for, and what follows from it: the page's address, its certificate,
//! and the lines to print.

use std::net::SocketAddr;
use std::path::PathBuf;

use super::access::{AccessControl, invitation_for};
use super::location::Location;
use super::self_signed;
use crate::app::public_address::PublicAddress;
use crate::app::room_names::RoomNames;
use crate::base::error::Result;
use crate::endpoint::Key;
use crate::io::net;
use crate::io::net::Dscp;
use crate::io::net::tls::Tls;

pub(crate) struct SiteConfig {
    pub address: SocketAddr,
    /// The host name that the user gave for `address`, if any.
    pub name: Option<String>,
    pub public: Option<PublicAddress>,
    /// Where browsers send sound, if that is not the host of `public`.
    pub public_sound: Vec<SocketAddr>,
    /// The files of the certificate and of its key.
    pub certificate: Option<(PathBuf, PathBuf)>,
    pub key: Option<Key>,
    pub dscp: Dscp,
    /// Empty if the server's only room has no name.
    pub rooms: Vec<String>,
    pub open_rooms: RoomNames,
}

impl SiteConfig {
    pub(super) fn access(&self, warn: &mut dyn FnMut(String)) -> Result<AccessControl> {
        let location = match &self.public {
            Some(public) => Location::public(public, self.has_tls(), self.address),
            None => Location::direct(self.has_tls(), self.own_host(), self.address.port()),
        };
        if !location.is_secure() {
            warn("browsers give the microphone only to an https:// page, so visitors can only listen".into());
        }
        let host = nix::unistd::gethostname()
            .ok()
            .and_then(|host| host.into_string().ok())
            .filter(|host| host.is_ascii());
        let of_host = host.into_iter().flat_map(|host| [format!("{host}.local"), host]);
        let names = Vec::from_iter(of_host.chain(self.name.clone()).chain(["localhost".into()]));
        let tls = match &self.certificate {
            Some((chain, key)) => Some(Tls::load(chain, key)?),
            None if self.has_tls() => Some(self_signed::load_or_make(
                self_signed::state_folder().as_deref(),
                &location.host,
                &[self.own_ips(), names.clone()].concat(),
                warn,
            )?),
            None => None,
        };
        self.open_rooms.set(self.rooms.clone());
        Ok(AccessControl {
            location,
            names,
            tls,
            invitation: self.key.as_ref().map(invitation_for),
            rooms: self.open_rooms.clone(),
        })
    }

    /// Returns the ICE candidates at the public address, or none if that is not known.
    pub(super) fn public_candidates(
        &self,
        location: &Location,
        warn: &mut dyn FnMut(String),
    ) -> Vec<SocketAddr> {
        if self.public.is_none() || !self.public_sound.is_empty() {
            return self.public_sound.clone();
        }
        location.resolve_candidates(self.address.port()).unwrap_or_else(|cause| {
            warn(format!(
                "cannot find the public IP address of {}: {cause}; behind NAT, the page's sound \
                 will go over TCP, unless a second --public-address gives that IP address",
                location.host
            ));
            Vec::new()
        })
    }

    /// Returns the lines to print at startup.
    pub(super) fn directions(
        &self,
        access: &AccessControl,
        candidates: &[SocketAddr],
    ) -> Vec<String> {
        let AccessControl { location, invitation, tls, .. } = access;
        let fragment =
            invitation.as_ref().map(|code| format!("#invite={code}")).unwrap_or_default();
        let rooms = if self.rooms.is_empty() { &[String::new()] } else { &self.rooms[..] };
        let link = |room| format!("The page is at {}{room}{fragment}", location.url());
        let mut lines = Vec::from_iter(rooms.iter().map(link));
        if location.is_proxied {
            let own =
                Location::direct(self.certificate.is_some(), self.own_host(), self.address.port());
            lines.push(format!("A reverse proxy there passes requests on to {}", own.url()));
        }
        if !candidates.is_empty() {
            let candidates = Vec::from_iter(candidates.iter().map(ToString::to_string));
            lines.push(format!("Browsers send sound over UDP to {}", candidates.join(" or ")));
        }
        if let (Some(tls), None) = (tls, &self.certificate) {
            let whose = if location.is_proxied { "Without a proxy, the" } else { "Its" };
            lines.push(format!(
                "{whose} certificate is self-signed, with the SHA-256 fingerprint {}",
                tls.fingerprint()
            ));
        }
        lines
    }

    fn has_tls(&self) -> bool {
        self.certificate.is_some() || !self.address.ip().is_loopback()
    }

    fn own_ips(&self) -> Vec<String> {
        let ip = self.address.ip();
        let all = if ip.is_unspecified() { net::own_addresses(ip) } else { Vec::new() };
        let all = if all.is_empty() { vec![ip] } else { all };
        all.iter().map(ToString::to_string).collect()
    }

    fn own_host(&self) -> String {
        self.name.clone().unwrap_or_else(|| self.own_ips().swap_remove(0))
    }
}
