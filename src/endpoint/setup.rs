//! Builds an endpoint and its link from settings, for the command and for the library alike.

use std::net::SocketAddr;

use super::call::Call;
use super::group::Group;
use super::key::Key;
use super::link::Link;
use super::room::{Applicant, Guest, Host, RoomConfig, Service};
#[cfg(feature = "sip")]
use super::sip::{Phone, PhoneSetup};
use super::{Config, Endpoint, Role};
use crate::base::route::Port;
use crate::base::time::Time;
use crate::session::Numbering;
use crate::wire::rtp::Ssrc;

/// Beyond its places, a callee keeps keys for so many who wait, or are about to be refused.
const MAX_WAITING_CALLERS: usize = 16;

#[derive(Clone)]
pub(crate) enum Kind {
    Call,
    Guest(Applicant),
    Group {
        own_address: SocketAddr,
    },
    /// `operator_rate` is the sample rate of the operator's sound, if they take part.
    Host {
        rooms: Vec<RoomConfig>,
        operator_rate: Option<u32>,
        service: Service,
    },
    #[cfg(feature = "sip")]
    Phone(Box<PhoneSetup>),
}

#[derive(Clone)]
pub(crate) struct Setup {
    pub kind: Kind,
    pub config: Config,
    pub key: Option<Key>,
}

impl Setup {
    pub fn link(&self, now: Time) -> Link {
        match (self.config.role, &self.kind) {
            (_, Kind::Host { rooms, service, .. }) => {
                // As many again may have just left.
                Link::server(self.key.clone(), 2 * service.places(rooms) + MAX_WAITING_CALLERS)
            }
            #[cfg(feature = "sip")]
            (_, Kind::Phone(_)) => Link::default(),
            (Role::First, _) => Link::callee(self.key.clone(), MAX_WAITING_CALLERS),
            (Role::Second { to, .. }, kind) => {
                let may_try_tcp = matches!(kind, Kind::Guest(_)) && to.port == Port::Media;
                match kind {
                    Kind::Guest(Applicant { invitation: Some(invitation), .. }) => {
                        Link::invited(invitation, to, may_try_tcp, now)
                    }
                    _ => Link::caller(self.key.clone(), to, may_try_tcp, now),
                }
            }
        }
    }

    pub fn endpoint(&self, now: Time) -> Box<dyn Endpoint> {
        let is_private = self.key.is_some();
        let mut config = self.config.clone();
        // A link's keys go with one address.
        config.multiplex |= is_private;
        // Only the two-party call has fixed numbers (RFC 3550 §5.1).
        if !matches!(self.kind, Kind::Call) {
            let mut random = fastrand::Rng::with_seed(config.seed).fork();
            config.identity.ssrc = Ssrc(random.u32(..));
            config.sending.numbering = Numbering::random(&mut random);
        }
        match self.kind.clone() {
            Kind::Call => Box::new(Call::new(config, now).watching_peer(now, is_private)),
            #[cfg(feature = "sip")]
            Kind::Phone(setup) => Box::new(Phone::new(*setup, config, now)),
            Kind::Guest(applicant) => Box::new(Guest::new(applicant, config, now)),
            Kind::Group { own_address } => Box::new(Group::new(config, own_address, now)),
            Kind::Host { rooms, operator_rate, service } => {
                Box::new(Host::serving(rooms, service, config, operator_rate, now))
            }
        }
    }
}
