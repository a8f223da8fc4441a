//! Escapes untrusted text, so that it is safe to print on a terminal.

use std::fmt::Write;

/// Whether the character could move the cursor, start a line, or reorder the text around it.
fn is_harmful(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Returns one line of JSON, with the same characters escaped as in [`printable`].
pub(crate) fn json_text(value: &serde_json::Value) -> String {
    let escape = |character| {
        if is_harmful(character) {
            format!("\\u{:04x}", u32::from(character))
        } else {
            character.into()
        }
    };
    value.to_string().chars().map(escape).collect()
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub(crate) fn printable(text: &[u8]) -> String {
    let mut safe = String::new();
    for chunk in text.utf8_chunks() {
        for character in chunk.valid().chars() {
            if is_harmful(character) {
                safe.extend(character.escape_default());
            } else {
                safe.push(character);
            }
        }
        for byte in chunk.invalid() {
            let _ = write!(safe, "\\x{byte:02x}");
        }
    }
    safe
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_harmful_characters_are_escaped() {
        assert_eq!(printable("José 東京 'a'".as_bytes()), "José 東京 'a'");
        assert_eq!(printable(b"\x1b[2J\r\n+\x00\x9b"), r"\u{1b}[2J\r\n+\u{0}\x9b");
        assert_eq!(json_text(&"é\u{9b}\n".into()), r#""é\u009b\n""#);
        assert_eq!(printable("\u{9b}\u{202e}".as_bytes()), r"\u{9b}\u{202e}");
    }
}
