//! Members' names: which are allowed, and which count as the same.

const MAX_CHARACTERS: usize = 64;
/// So that a hello with the longest name still fits in a datagram.
const MAX_BYTES: usize = 128;

pub(crate) fn check_name(name: &str) -> Result<(), String> {
    if fold_name(name).is_empty() {
        Err("a name needs a letter or a sign that can be seen".into())
    } else if name.chars().count() > MAX_CHARACTERS || name.len() > MAX_BYTES {
        Err(format!("a name has up to {MAX_CHARACTERS} characters, and {MAX_BYTES} bytes of UTF-8"))
    } else if name.trim() != name || name.contains(char::is_control) {
        Err("a name has no control character, and no space at either end".into())
    } else {
        Ok(())
    }
}

/// Two names are the same if this is: case, invisible characters and the width of spaces do not count.
pub(crate) fn fold_name(name: &str) -> String {
    let visible = name.replace(is_invisible, "").to_lowercase();
    Vec::from_iter(visible.split_whitespace()).join(" ")
}

/// Unicode's default ignorable code points, and the blank Braille pattern.
fn is_invisible(character: char) -> bool {
    matches!(
        character,
        '\u{ad}' | '\u{34f}' | '\u{61c}' | '\u{2800}' | '\u{3164}' | '\u{feff}' | '\u{ffa0}'
            | '\u{115f}'..='\u{1160}'
            | '\u{17b4}'..='\u{17b5}'
            | '\u{180b}'..='\u{180f}'
            | '\u{200b}'..='\u{200f}'
            | '\u{202a}'..='\u{202e}'
            | '\u{2060}'..='\u{206f}'
            | '\u{fe00}'..='\u{fe0f}'
            | '\u{fff0}'..='\u{fff8}'
            | '\u{1bca0}'..='\u{1bca3}'
            | '\u{1d173}'..='\u{1d17a}'
            | '\u{e0000}'..='\u{e0fff}'
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_look_alike_are_one_and_a_blank_one_is_none() {
        for alike in ["Ana B", "a\u{200b}na b", "ana\u{a0}b\u{2060}", "ana  b", "\u{3164} ana b"] {
            assert_eq!(fold_name(alike), "ana b");
        }
        for blank in ["", "   ", "\u{200b}", "\u{3164}\u{2800}"] {
            assert!(check_name(blank).is_err_and(|why| why.contains("can be seen")), "{blank:?}");
        }
    }

    #[test]
    fn a_cyrillic_name_may_be_as_long_as_a_latin_one() {
        for (letter, most) in [("a", 64), ("я", 64), ("語", 42)] {
            assert_eq!(check_name(&letter.repeat(most)), Ok(()));
            assert!(check_name(&letter.repeat(most + 1)).is_err());
        }
    }
}
