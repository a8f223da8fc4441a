//! The messages that the server sends on a room's chat channel.

use serde::{Deserialize, Serialize};

use crate::endpoint::Notice;

pub(crate) const MAX_TEXT: usize = 500;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub(super) enum Line {
    /// Tells the sender why `text` was not relayed. `text` is empty if a picture was refused.
    Refused {
        refused: String,
        text: String,
    },
    Said {
        ssrc: u32,
        name: String,
        text: String,
    },
    /// `shared` is the new picture's media type.
    Shared {
        ssrc: u32,
        name: String,
        shared: String,
    },
}

impl Line {
    pub fn parse(payload: &[u8]) -> Option<Self> {
        serde_json::from_slice(payload).ok()
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("these types always serialise")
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
            Line::Said { name, text, .. } => Self::Said { name, text },
            Line::Shared { name, .. } => Self::Shared(name),
        }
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
