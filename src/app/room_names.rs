//! The names of a server's open rooms, which commands change and the page looks up.

use std::sync::{Arc, Mutex, PoisonError};

/// The first is that of the room for those who name none. It is empty if that room has no name, or
/// is closed.
#[derive(Clone, Default)]
pub(crate) struct RoomNames(Arc<Mutex<Vec<String>>>);

impl RoomNames {
    pub fn set(&self, names: Vec<String>) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = names;
    }

    /// Returns a room's name as the operator spelled it. No name means the first room.
    #[cfg(feature = "web")]
    pub fn find(&self, name: Option<&str>) -> Option<String> {
        let names = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let found =
            names.iter().find(|room| name.is_none_or(|name| room.eq_ignore_ascii_case(name)));
        found.filter(|room| !room.is_empty()).cloned()
    }
}
