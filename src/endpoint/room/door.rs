//! Judges a hello by the directory, before its room sees it.

use std::net::{IpAddr, Ipv6Addr};

use ring::digest::{SHA256, digest};

use super::directory::{Directory, Grant, Rules, invitation_id};
use super::protocol::Hello;
use super::server::{Credentials, Refusal, Ticket};
use crate::base::escape::hex;
use crate::base::route::{Outsider, Port, Route};
use crate::endpoint::{Invitation, MemberRole, fold_name};
use crate::wire::secure;

/// One subscriber has a whole /64 of IPv6.
const IPV6_NETWORK: u128 = u128::MAX << 64;

impl Directory {
    /// The id and the grant of the invitation that came along `route`, if one did.
    pub(super) fn check_invitation(
        &self,
        route: Route,
        shown: Option<&str>,
    ) -> Result<Option<(&String, &Grant)>, Refusal> {
        let refusal = |detail, text| Err(Refusal::new("invitation", text).in_detail(detail));
        let is_phone = route.port == Port::Gateway(Outsider::Phone);
        let find = |shown| if is_phone { self.find_by_pin(shown) } else { self.find(shown) };
        match (shown.map(find), route.port) {
            // An invitation's key is no key to the server.
            (None, Port::Invited { .. }) => refusal("missing", "the hello lacks its invitation"),
            (None, _) => Ok(None),
            (Some(None), _) if shown.and_then(Invitation::parse).is_none() => refusal(
                "missing",
                "this room is private; you need the invitation link that its server prints",
            ),
            (Some(None), _) => refusal("revoked", secure::Refusal::UnknownInvitation.text()),
            (Some(Some(found)), Port::Gateway(_)) => Ok(Some(found)),
            (Some(Some(found)), Port::Invited { key, .. }) if invitation_id(key) == *found.0 => {
                Ok(Some(found))
            }
            (Some(Some(_)), _) => {
                refusal("missing", "an invitation must be sent under its own key")
            }
        }
    }

    /// `since_1970` is the time in seconds.
    pub(super) fn judge(
        &self,
        since_1970: u64,
        route: Route,
        rules: &Rules,
        hello: Hello,
        cookie: String,
    ) -> Result<Ticket, Refusal> {
        let invited = self.check_invitation(route, hello.invitation.as_deref())?;
        let outsider = hello.outsider.as_ref().filter(|_| route.port.is_internal());
        let is_vouched_for = outsider.is_some_and(|outsider| outsider.is_vouched_for);
        match invited {
            Some((_, grant)) if !grant.room.eq_ignore_ascii_case(&rules.name) => {
                return Err(for_another_room());
            }
            None if rules.private && !is_vouched_for => {
                let text =
                    "this room is private; you need an invitation, as a link or for --invite-file";
                return Err(Refusal::new("invitation", text).in_detail("missing"));
            }
            _ => {}
        }
        let device = outsider.and_then(|outsider| outsider.device.as_deref());
        let client = hash(outsider.map_or(&hello.token, |outsider| &outsider.client));
        let role = invited.map_or(MemberRole::Guest, |(_, grant)| grant.role);
        let is_promoted = role == MemberRole::Listener && rules.promoted.contains(&client);
        let credentials = Credentials {
            role: if is_promoted { MemberRole::Guest } else { role },
            is_promoted,
            invitation: invited.map(|(id, _)| id.clone()),
            client,
            origin: device.map_or_else(|| network_of(route.remote.ip()), hash),
        };
        let name = fold_name(&hello.name);
        let expires = invited.and_then(|(_, grant)| grant.expires);
        let bar = if rules.inside.contains(&credentials.client) {
            None
        } else if is_banned(
            rules,
            &name,
            &credentials,
            invited.and_then(|(_, grant)| grant.maker.as_ref()),
        ) {
            Some(Refusal::banned())
        } else if expires.is_some_and(|expires| expires <= since_1970) && !is_vouched_for {
            let text = "the invitation has expired; ask for a new one";
            Some(Refusal::new("invitation", text).in_detail("expired"))
        } else if rules.locked && credentials.role != MemberRole::Moderator && !is_vouched_for {
            Some(Refusal::new("locked", "the room is locked"))
        } else {
            None
        };
        let silenced = rules.muted.contains(&name);
        let deafened = rules.deafened.contains(&name);
        Ok(Ticket { hello, cookie, credentials, silenced, deafened, bar })
    }
}

pub(super) fn for_another_room() -> Refusal {
    Refusal::new("invitation", "the invitation is for another room").in_detail("other_room")
}

/// Another invitation is its maker's word that its bearer is somebody else, unless the maker is banned.
fn is_banned(rules: &Rules, name: &str, who: &Credentials, maker: Option<&String>) -> bool {
    let mut bans = rules.bans.values().flatten();
    match &who.invitation {
        Some(own) => {
            bans.filter_map(|ban| ban.invitation.as_ref()).any(|id| id == own || Some(id) == maker)
        }
        None => rules.bans.contains_key(name) || bans.any(|ban| ban.origin == who.origin),
    }
}

fn network_of(ip: IpAddr) -> String {
    match ip.to_canonical() {
        IpAddr::V4(ip) => ip.to_string(),
        IpAddr::V6(ip) => format!("{}/64", Ipv6Addr::from_bits(ip.to_bits() & IPV6_NETWORK)),
    }
}

fn hash(secret: &str) -> String {
    hex(&digest(&SHA256, secret.as_bytes()).as_ref()[..16])
}
