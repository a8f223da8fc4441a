//! The messages that the server sends on a room's chat channel, and its history of them.

use std::collections::VecDeque;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::endpoint::Notice;

pub(crate) const MAX_TEXT: usize = 500;
const MAX_HISTORY_LINES: usize = 100;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub(super) enum Line {
    /// Tells the sender why `text` was not relayed. `text` is empty if a picture was refused.
    Refused { refused: String, text: String },
    Said {
        ssrc: u32,
        name: String,
        text: String,
        /// Counts the room's lines. Only members who asked for the history get it.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        id: Option<u32>,
        /// Whether the line comes from the history.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        earlier: bool,
    },
    /// `shared` is the new picture's media type.
    Shared { ssrc: u32, name: String, shared: String },
}

impl Line {
    pub fn parse(payload: &[u8]) -> Option<Self> {
        serde_json::from_slice(payload).ok()
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("these types always serialise")
    }

    pub fn id(&self) -> Option<u32> {
        match self {
            Self::Said { id, .. } => *id,
            Self::Refused { .. } | Self::Shared { .. } => None,
        }
    }

    /// Builds a refusal that quotes `payload`, truncated to the size of a chat message.
    pub fn refusal(why: &str, payload: &[u8]) -> Self {
        let text = String::from_utf8_lossy(payload).replace(char::is_control, " ");
        Self::Refused {
            refused: why.into(),
            text: text[..text.floor_char_boundary(MAX_TEXT)].into(),
        }
    }
}

impl From<Line> for Notice {
    fn from(line: Line) -> Self {
        match line {
            Line::Refused { refused, text } => Self::NotPassedOn { why: refused, text },
            Line::Said { name, text, earlier: true, .. } => Self::SaidEarlier { name, text },
            Line::Said { name, text, .. } => Self::Said { name, text },
            Line::Shared { name, .. } => Self::Shared(name),
        }
    }
}

/// The last lines that were said in a room.
pub(super) struct History {
    /// Oldest first, as a latecomer gets them.
    lines: VecDeque<Arc<[u8]>>,
    pub next_id: u32,
}

impl History {
    /// `first_id` must be random, so that no client takes a restarted server's lines for ones that
    /// it has.
    pub fn new(first_id: u32) -> Self {
        Self { lines: VecDeque::new(), next_id: first_id }
    }

    /// Adds the payload of the line with `next_id`.
    pub fn push(&mut self, payload: Arc<[u8]>) {
        if self.lines.len() == MAX_HISTORY_LINES {
            self.lines.pop_front();
        }
        self.lines.push_back(payload);
        self.next_id = self.next_id.wrapping_add(1);
    }

    /// Returns the lines from `first_id` on, or all of them.
    pub fn lines(&self, first_id: Option<u32>) -> VecDeque<Arc<[u8]>> {
        let wanted =
            first_id.map_or(MAX_HISTORY_LINES, |id| self.next_id.wrapping_sub(id) as usize);
        self.lines.range(self.lines.len().saturating_sub(wanted)..).cloned().collect()
    }
}

/// Finds the lines that a client gets a second time. After a rejoin, the server repeats those whose
/// acknowledgement it missed.
#[derive(Default)]
pub(super) struct DuplicateFilter {
    newest_id: Option<u32>,
}

impl DuplicateFilter {
    pub fn is_new(&mut self, payload: &[u8]) -> bool {
        let Some(id) = Line::parse(payload).and_then(|line| line.id()) else { return true };
        let is_new = self
            .newest_id
            .is_none_or(|newest| newest.wrapping_sub(id) as usize >= MAX_HISTORY_LINES);
        if is_new {
            self.newest_id = Some(id);
        }
        is_new
    }
}

pub(super) fn check_text(payload: &[u8]) -> Result<&str, String> {
    let is_valid = |text: &&str| {
        text.len() <= MAX_TEXT && !text.trim().is_empty() && !text.contains(char::is_control)
    };
    str::from_utf8(payload)
        .ok()
        .filter(is_valid)
        .ok_or_else(|| format!("a message is one line of 1 to {MAX_TEXT} bytes of text"))
}
