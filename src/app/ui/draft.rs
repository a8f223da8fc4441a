//! The chat message that the user is typing.

use std::mem::take;

use crate::endpoint::room::MAX_TEXT;

const BACKSPACE: char = '\x08';
const CTRL_U: char = '\x15';

/// Applies one typed or pasted character to `draft`. Returns a message if one is ready to send.
pub(super) fn edit(draft: &mut String, character: char) -> Option<String> {
    match character {
        '\r' | '\n' => return Some(take(draft)).filter(|text| !text.trim().is_empty()),
        '\t' => return edit(draft, ' '),
        BACKSPACE => drop(draft.pop()),
        CTRL_U => draft.clear(),
        _ if character.is_control() => {}
        // Text that is too long for one message continues in the next.
        _ if draft.len() + character.len_utf8() > MAX_TEXT => {
            return Some(std::mem::replace(draft, character.into()));
        }
        _ => draft.push(character),
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sent(typed: &str) -> Vec<String> {
        let mut draft = String::new();
        typed.chars().filter_map(|character| edit(&mut draft, character)).collect()
    }

    #[test]
    fn lines_are_edited_by_characters_and_none_is_lost() {
        assert_eq!(sent("olá\x08a\n\n oops\x15q\t東\x01\n"), ["ola", "q 東"]);
        let long = sent(&format!("{}\n", "é東".repeat(300)));
        assert!(long.iter().all(|line| line.len() <= MAX_TEXT));
        assert_eq!(long.concat(), "é東".repeat(300));
    }
}
