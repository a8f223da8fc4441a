//! How loud, and from which side, a client wants to hear the others. Each hello carries that to the mixer.

use super::RoomClient;
use crate::base::time::Time;
use crate::endpoint::CommandError;
use crate::endpoint::room::protocol::{Hello, MAX_MESSAGE, MAX_VOLUMES, Message, name_tag};
use crate::endpoint::room::roster::RosterEntry;
use crate::media::mix::Fader;
use crate::wire::rtp::Ssrc;

impl RoomClient {
    pub fn set_fader(&mut self, now: Time, ssrc: Ssrc, fader: Fader) -> Result<(), CommandError> {
        let member = self.members().find(|other| other.ssrc == ssrc);
        let name = member.ok_or(CommandError::NoSuchMember)?.name.to_lowercase();
        let mut faders = self.faders.clone();
        faders.retain(|(other, _)| *other != name);
        faders.insert(0, (name, fader));
        self.set_faders(now, faders);
        Ok(())
    }

    /// Replaces all faders. They are by name, and the most important come first.
    pub fn set_faders(&mut self, now: Time, faders: Vec<(String, Fader)>) {
        let faders = those_that_fit(faders);
        if faders != self.faders {
            self.faders = faders;
            self.send_hello(now);
        }
    }

    pub(super) fn add_faders(&self, hello: &mut Hello) {
        if self.membership().is_none() || self.role.is_some() {
            let tagged = self.faders.iter().map(|(name, fader)| (name_tag(name), fader));
            let volumes = tagged.clone().map(|(tag, fader)| (tag, fader.volume));
            hello.by_name = volumes.filter(|&(_, volume)| volume != 100).collect();
            let pans = tagged.map(|(tag, fader)| (tag, fader.pan));
            hello.pans = pans.filter(|&(_, pan)| pan != 0).collect();
            hello.sound.wants_stereo |= !hello.pans.is_empty();
            while !hello.pans.is_empty() && size_of_hello(hello) > MAX_MESSAGE {
                hello.pans.pop();
            }
        } else if !self.faders.is_empty() {
            let volume = |member: &RosterEntry| {
                let name = member.name.to_lowercase();
                Some((member.ssrc.0, self.faders.iter().find(|(of, _)| *of == name)?.1.volume))
            };
            hello.volumes = self.members().filter_map(volume).collect();
        }
    }
}

fn size_of_hello(hello: &Hello) -> usize {
    let mut bytes = Vec::new();
    Message::Hello(hello.clone()).write(&mut bytes);
    bytes.len()
}

pub(super) fn those_that_fit(faders: Vec<(String, Fader)>) -> Vec<(String, Fader)> {
    let changed = faders.into_iter().filter(|&(_, fader)| fader != Fader::UNCHANGED);
    changed.take(MAX_VOLUMES).map(|(name, fader)| (name.to_lowercase(), fader)).collect()
}
