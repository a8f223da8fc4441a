//! What an end is like unless the user says otherwise. Its name comes from this host.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use nix::unistd::{User, gethostname, getuid};

use crate::endpoint::audio::Sending;
use crate::endpoint::{Config, Role};
use crate::media::playout::{Delay, PlayoutConfig};
use crate::session::Identity;
use crate::session::rate::Thresholds;
use crate::wire::payload::PayloadMap;
use crate::wire::rtcp::Item;

pub(crate) const CONTRACT_DELAY: Delay = Delay::Fixed(Duration::from_millis(100));

/// An end with the default of every option but its delay and its names.
pub(crate) fn plain_config(
    role: Role,
    delay: Delay,
    wall_clock: Duration,
    cname: Option<String>,
    name: Option<String>,
) -> Config {
    let host = gethostname().unwrap_or_else(|_| "localhost".into());
    let mut items =
        vec![(Item::Cname, cname.unwrap_or_else(|| format!("{}@{}", user_name(), host.display())))];
    items.extend(name.map(|name| (Item::Name, name)));
    items.push((Item::Tool, concat!("conf ", env!("CARGO_PKG_VERSION")).into()));
    Config {
        role,
        identity: Identity { ssrc: role.ssrc(), items, wall_clock },
        payloads: PayloadMap::default(),
        sending: Sending {
            adaptation: (delay == Delay::Adaptive).then(Thresholds::default),
            ..Sending::default()
        },
        playout: PlayoutConfig::new(delay),
        gain: 1.0,
        duration: None,
        statistics: false,
        multiplex: false,
        stays: false,
        seed: random(),
    }
}

/// A seed for the core.
pub(crate) fn random() -> u64 {
    RandomState::new().hash_one(())
}

pub(crate) fn user_name() -> String {
    User::from_uid(getuid()).ok().flatten().map_or_else(|| getuid().to_string(), |user| user.name)
}
