//! Push-to-talk. A terminal reports no release of a key, so the key counts as held while it repeats.

use std::time::Duration;

use crate::base::time::Time;

/// A keyboard waits up to 660 ms before its first repeat, and then repeats ten times a second or more.
const MAX_FIRST_REPEAT: Duration = Duration::from_millis(750);
const MAX_REPEAT: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct PushToTalk {
    /// While the key is held: when it counts as released.
    pub release: Option<Time>,
}

impl PushToTalk {
    /// Opens a muted microphone. One that is open anyway stays so after the release.
    pub fn press(&mut self, now: Time, is_muted: &mut bool) {
        if self.release.is_some() {
            self.release = Some(now + MAX_REPEAT);
        } else if std::mem::take(is_muted) {
            self.release = Some(now + MAX_FIRST_REPEAT);
        }
    }

    pub fn handle_timeout(&mut self, now: Time, is_muted: &mut bool) {
        *is_muted |= self.release.take_if(|release| *release <= now).is_some();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The milliseconds in which the microphone is open.
    fn open_while(mut is_muted: bool, is_pressed: impl Fn(u64) -> bool) -> Vec<u64> {
        let mut key = PushToTalk::default();
        let is_open = |&millis: &u64| {
            let now = Time::ZERO + Duration::from_millis(millis);
            if is_pressed(millis) {
                key.press(now, &mut is_muted);
            }
            key.handle_timeout(now, &mut is_muted);
            !is_muted
        };
        (0..4000).filter(is_open).collect()
    }

    #[test]
    fn a_held_key_keeps_the_microphone_open_without_a_gap() {
        let held = |millis| millis == 100 || (760..=2000).contains(&millis) && millis % 40 == 0;
        assert_eq!(open_while(true, held), Vec::from_iter(100..2250));
        assert_eq!(open_while(true, |millis| millis == 100), Vec::from_iter(100..850));
        assert_eq!(open_while(false, held), Vec::from_iter(0..4000));
    }
}
