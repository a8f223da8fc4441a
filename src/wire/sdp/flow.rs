//! Which ways sound goes (RFC 3264 §5.1).

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Flow {
    pub sends: bool,
    pub receives: bool,
}

/// By whether it sends, and then by whether it receives.
const NAMES: [&str; 4] = ["inactive", "recvonly", "sendonly", "sendrecv"];

impl Flow {
    pub const BOTH: Self = Self { sends: true, receives: true };

    pub(super) fn named(attribute: &str) -> Option<Self> {
        let index = NAMES.iter().position(|name| *name == attribute)?;
        Some(Self { sends: index >= 2, receives: index % 2 == 1 })
    }

    pub(super) fn name(self) -> &'static str {
        NAMES[2 * usize::from(self.sends) + usize::from(self.receives)]
    }
}

impl Default for Flow {
    fn default() -> Self {
        Self::BOTH
    }
}
