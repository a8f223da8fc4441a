//! A line of chat while it is typed.

use super::terminal::Key;
use crate::endpoint::room::MAX_TEXT;

const BACKSPACE: [u8; 2] = [0x08, 0x7f];
const CTRL_U: u8 = 0x15;

/// While it is open, it has all the keys.
#[derive(Default)]
pub(super) struct Draft(Option<Vec<u8>>);

impl Draft {
    pub fn open(&mut self) {
        self.0 = Some(Vec::new());
    }

    /// Without a character that is not whole yet.
    pub fn text(&self) -> Option<String> {
        Some(self.0.as_ref()?.utf8_chunks().map(|chunk| chunk.valid()).collect())
    }

    /// Returns a line to send. The draft stays open after it, so that the next line of a paste is
    /// not taken for commands.
    pub fn press(&mut self, key: Key) -> Option<String> {
        let mut text = self.text()?;
        let bytes = self.0.as_mut()?;
        match key {
            Key::Escape => self.0 = None,
            Key::Character(b'\r' | b'\n') => {
                bytes.clear();
                return Some(text).filter(|text| !text.trim().is_empty());
            }
            Key::Character(CTRL_U) => bytes.clear(),
            Key::Character(byte) if BACKSPACE.contains(&byte) => {
                text.pop();
                *bytes = text.into();
            }
            // What is too long for a message goes on in the next.
            Key::Character(byte @ (b' '..0x80 | 0xc0..)) if bytes.len() + 4 > MAX_TEXT => {
                *bytes = vec![byte];
                return Some(text);
            }
            Key::Character(b'\t') => bytes.push(b' '),
            Key::Character(byte @ b' '..) if bytes.len() < MAX_TEXT => bytes.push(byte),
            _ => {}
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sent(typed: &str) -> Vec<String> {
        let mut draft = Draft::default();
        draft.open();
        typed.bytes().filter_map(|byte| draft.press(Key::Character(byte))).collect()
    }

    #[test]
    fn lines_are_edited_by_characters_and_none_is_lost() {
        assert_eq!(sent("olá\x7fa\n\n oops\x15q\t東\x01\n"), ["ola", "q 東"]);
        let long = sent(&format!("{}\n", "é東".repeat(300)));
        assert!(
            long.iter().all(|line| line.len() <= MAX_TEXT) && long.concat() == "é東".repeat(300)
        );
    }
}
