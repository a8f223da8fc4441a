//! A server's rooms and who may enter them: all that outlasts a restart.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::protocol::check_room_name;
use crate::base::route::KeyId;
use crate::endpoint::{FrameLength, Invitation, Key, MemberRole};

pub(crate) const MAX_ROOMS: usize = 1024;
pub(crate) const MAX_MEMBERS: usize = 10_000;
/// Fields may be added within a version. None is ever removed or given another meaning.
const VERSION: u64 = 1;

/// No field that keeps anybody out has a default, so that a damaged file cannot open a private room.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Directory {
    /// By name in lower case. A room with no name has an empty one.
    pub(super) rooms: BTreeMap<String, Rules>,
    /// By id.
    pub(super) invitations: BTreeMap<String, Grant>,
}

/// Members' names are folded, as by [`fold_name`](crate::endpoint::fold_name).
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Rules {
    pub name: String,
    /// Whether a command opened it. Any other room is open only while the command line names it.
    pub opened: bool,
    pub private: bool,
    pub max: usize,
    /// Without it, the room has the frames of the server's command line.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub frame_ms: Option<FrameLength>,
    pub locked: bool,
    pub muted: BTreeSet<String>,
    pub deafened: BTreeSet<String>,
    /// Several people may have been banned under one name.
    pub bans: BTreeMap<String, Vec<Ban>>,
    /// Hashes of the listeners' clients that have been let to speak.
    #[serde(default)]
    pub promoted: BTreeSet<String>,
    /// Hashes of the clients that were in the room at its last lock or ban. Neither keeps them out.
    pub inside: BTreeSet<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Ban {
    /// Their address, or behind a proxy a hash of their device's id.
    pub origin: String,
    pub invitation: Option<String>,
}

/// What an invitation allows.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Grant {
    /// In lower case.
    pub room: String,
    pub role: MemberRole,
    /// In seconds since 1970.
    #[serde(deserialize_with = "Option::deserialize")]
    pub expires: Option<u64>,
    /// A hash of the invitation, which is the key of a terminal's link.
    pub key: String,
    /// The id of the moderator's invitation, if a moderator has made this one.
    pub maker: Option<String>,
}

pub(crate) fn invitation_id(key: KeyId) -> String {
    format!("{key:016x}")
}

impl Directory {
    pub fn parse(text: &str) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u64,
        }
        let damaged = |cause: serde_json::Error| format!("it is damaged ({cause})");
        let Versioned { version } = serde_json::from_str(text).map_err(damaged)?;
        if version != VERSION {
            return Err(format!(
                "it is of version {version}, and this conf reads version {VERSION}"
            ));
        }
        let directory: Self = serde_json::from_str(text).map_err(damaged)?;
        directory.check().map_err(|cause| format!("it is damaged ({cause})"))?;
        Ok(directory)
    }

    pub fn to_text(&self) -> String {
        #[derive(Serialize)]
        struct Versioned<'a> {
            version: u64,
            #[serde(flatten)]
            directory: &'a Directory,
        }
        let versioned = Versioned { version: VERSION, directory: self };
        serde_json::to_string_pretty(&versioned).expect("these types always serialise") + "\n"
    }

    /// The rooms that commands have opened.
    pub fn opened_rooms(&self) -> impl Iterator<Item = &str> {
        self.rooms.values().filter(|rules| rules.opened).map(|rules| &rules.name[..])
    }

    /// Returns the invitation's id, and what it allows.
    pub(super) fn find(&self, shown: &str) -> Option<(&String, &Grant)> {
        let key = Invitation::parse(shown)?.key();
        let found = self.invitations.get_key_value(&invitation_id(key.id()));
        found.filter(|(_, grant)| grant.key == key.reveal())
    }

    pub(super) fn find_by_pin(&self, pin: &str) -> Option<(&String, &Grant)> {
        let pin = Some(pin).filter(|pin| pin.len() == Invitation::PIN_LENGTH)?.parse().ok()?;
        self.invitations.iter().find(|(_, grant)| Invitation::pin_of(&grant.key) == Some(pin))
    }

    pub(super) fn key(&self, id: KeyId) -> Option<Key> {
        Key::parse(&self.invitations.get(&invitation_id(id))?.key)
    }

    pub(super) fn forget_room(&mut self, room: &str) {
        self.rooms.remove(room);
        self.invitations.retain(|_, grant| grant.room != room);
    }

    fn check(&self) -> Result<(), String> {
        for (room, rules) in &self.rooms {
            let is_named = check_room_name(&rules.name).is_ok();
            let is_valid = *room == rules.name.to_ascii_lowercase()
                && (is_named || (room.is_empty() && !rules.opened))
                && (1..=MAX_MEMBERS).contains(&rules.max);
            if !is_valid {
                return Err(format!("the room {room:?} has a wrong name or size"));
            }
        }
        for (id, grant) in &self.invitations {
            let fits_key = Key::parse(&grant.key).is_some_and(|key| invitation_id(key.id()) == *id);
            if !fits_key || !self.rooms.contains_key(&grant.room) {
                return Err(format!("the invitation {id:?} has a wrong key or room"));
            }
        }
        Ok(())
    }
}
