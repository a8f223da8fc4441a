//! How loud a client wants to hear the others. Each hello carries that to the mixer.

use super::RoomClient;
use crate::base::time::Time;
use crate::endpoint::CommandError;
use crate::endpoint::room::protocol::{Hello, MAX_VOLUMES, name_tag};
use crate::endpoint::room::roster::RosterEntry;
use crate::wire::rtp::Ssrc;

impl RoomClient {
    pub fn set_volume(&mut self, now: Time, ssrc: Ssrc, percent: u8) -> Result<(), CommandError> {
        let member = self.members().find(|other| other.ssrc == ssrc);
        let name = member.ok_or(CommandError::NoSuchMember)?.name.to_lowercase();
        let mut volumes = self.volumes.clone();
        volumes.retain(|(other, _)| *other != name);
        volumes.insert(0, (name, percent));
        self.set_volumes(now, volumes);
        Ok(())
    }

    /// Replaces all volumes. They are by name, in percent, and the most important come first.
    pub fn set_volumes(&mut self, now: Time, volumes: Vec<(String, u8)>) {
        let volumes = those_that_fit(volumes);
        if volumes != self.volumes {
            self.volumes = volumes;
            self.send_hello(now);
        }
    }

    pub(super) fn add_volumes(&self, hello: &mut Hello) {
        if self.membership().is_none() || self.role.is_some() {
            hello.by_name =
                self.volumes.iter().map(|(name, percent)| (name_tag(name), *percent)).collect();
        } else if !self.volumes.is_empty() {
            let volume = |member: &RosterEntry| {
                let name = member.name.to_lowercase();
                Some((member.ssrc.0, self.volumes.iter().find(|(of, _)| *of == name)?.1))
            };
            hello.volumes = self.members().filter_map(volume).collect();
        }
    }
}

pub(super) fn those_that_fit(volumes: Vec<(String, u8)>) -> Vec<(String, u8)> {
    let changed = volumes.into_iter().filter(|&(_, percent)| percent != 100);
    changed.take(MAX_VOLUMES).map(|(name, percent)| (name.to_lowercase(), percent)).collect()
}
