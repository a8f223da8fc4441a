//! How loud, and from which side, the user wants to hear each of the others.

use std::collections::HashMap;
use std::time::Duration;

use crate::base::time::Time;
use crate::endpoint::{Command, CommandError, Controls, Participant, RoomId};
use crate::media::mix::{Fader, MAX_PAN};
use crate::wire::rtp::Ssrc;

pub(crate) const MAX_VOLUME: u8 = 200;
/// How often the participants are checked for a new name or SSRC.
const FOLLOW_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub(crate) struct Volume {
    pub percent: u8,
    pub muted: bool,
    pan: i8,
    /// The SSRC for which the endpoint has this volume. `None` while they are away.
    ssrc: Option<Ssrc>,
}

impl Volume {
    /// Also ends any muting.
    pub fn set(&mut self, percent: u8) {
        self.percent = percent.min(MAX_VOLUME);
        self.muted = false;
    }

    pub fn set_pan(&mut self, pan: i8) {
        self.pan = pan.clamp(-MAX_PAN, MAX_PAN);
    }

    pub fn move_pan(&mut self, step: i8) {
        self.set_pan(self.pan.saturating_add(step));
    }

    fn heard(&self) -> Fader {
        Fader { volume: if self.muted { 0 } else { self.percent }, pan: self.pan }
    }
}

#[derive(Default)]
pub(crate) struct Volumes {
    /// Of all that is played, in percent.
    pub overall: Option<u8>,
    /// By name in lower case, so that a participant who rejoins keeps theirs.
    by_name: HashMap<String, Volume>,
    next_follow: Time,
}

impl Volumes {
    /// An operator hears only the first room, and so has no volumes in the others.
    pub fn of(&self, who: &Participant) -> Fader {
        let volume = self.by_name.get(&who.name.to_lowercase());
        volume.filter(|_| who.room == RoomId::FIRST).map_or(Fader::UNCHANGED, Volume::heard)
    }

    pub fn all(&self) -> Vec<(String, Fader)> {
        self.by_name.iter().map(|(name, volume)| (name.clone(), volume.heard())).collect()
    }

    pub fn change(
        &mut self,
        now: Time,
        who: &Participant,
        endpoint: &mut dyn Controls,
        change: impl FnOnce(&mut Volume),
    ) -> Result<(), CommandError> {
        if who.room != RoomId::FIRST {
            return Err(CommandError::Refused("the operator hears only the first room".into()));
        }
        let usual = Volume { percent: 100, muted: false, pan: 0, ssrc: None };
        let volume = self.by_name.entry(who.name.to_lowercase()).or_insert(usual);
        change(volume);
        volume.ssrc = Some(who.ssrc);
        endpoint.handle_command(now, Command::SetFader(who.ssrc, volume.heard()))
    }

    /// A new endpoint knows no volumes.
    pub(super) fn forget_members(&mut self) {
        self.by_name.values_mut().for_each(|volume| volume.ssrc = None);
    }

    /// Keeps each participant's volume when their name or their SSRC changes.
    pub(super) fn follow(&mut self, now: Time, endpoint: &mut dyn Controls) {
        if self.by_name.is_empty() || now < self.next_follow {
            return;
        }
        self.next_follow = now + FOLLOW_INTERVAL;
        let mut others = endpoint.participants();
        others.retain(|other| other.room == RoomId::FIRST);
        for volume in self.by_name.values_mut() {
            volume.ssrc.take_if(|ssrc| others.iter().all(|other| other.ssrc != *ssrc));
        }
        for Participant { name, ssrc, .. } in others {
            let name = name.to_lowercase();
            let is_renamed =
                |old: &String, volume: &mut Volume| volume.ssrc == Some(ssrc) && *old != name;
            let renamed = self.by_name.extract_if(is_renamed).next();
            self.by_name.extend(renamed.map(|(_, volume)| (name.clone(), volume)));
            if let Some(volume) = self.by_name.get_mut(&name)
                && volume.ssrc.replace(ssrc) != Some(ssrc)
            {
                let _may_just_have_left =
                    endpoint.handle_command(now, Command::SetFader(ssrc, volume.heard()));
            }
        }
    }
}
