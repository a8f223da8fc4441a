//! A member's presence: what the others see of them, besides their name and their sound.

use serde::{Deserialize, Serialize};

/// A set of flags. Their values are those of the room protocol.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Presence(u32);

impl Presence {
    /// They have turned their own microphone off.
    pub const MUTED: Self = Self(1);
    pub const HAND_RAISED: Self = Self(2);
    pub const POOR_LINK: Self = Self(4);
    /// The operator or a moderator has stopped others from hearing them.
    pub const SILENCED: Self = Self(8);
    /// The operator or a moderator has stopped them from hearing others.
    pub const DEAFENED: Self = Self(16);
    pub const LISTENER: Self = Self(32);
    pub const MODERATOR: Self = Self(64);
    /// They came as a listener, and have been let to speak.
    pub const PROMOTED: Self = Self(128);

    pub fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    pub fn with(self, flag: Self, is_set: bool) -> Self {
        Self(if is_set { self.0 | flag.0 } else { self.0 & !flag.0 })
    }

    /// The flags that a client may set for itself.
    pub fn own_part(self) -> Self {
        Self(self.0 & (Self::MUTED.0 | Self::HAND_RAISED.0 | Self::POOR_LINK.0))
    }

    /// Whether the server mixes none of their sound.
    pub fn is_unheard(self) -> bool {
        self.has(Self::SILENCED) || self.has(Self::LISTENER)
    }
}
