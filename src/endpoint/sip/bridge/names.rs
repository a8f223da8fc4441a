//! The names under which phones are listed.

use std::collections::HashSet;

use crate::endpoint::{check_name, fold_name};

/// Leaves room for a number, within what a room takes.
const MAX_CHARACTERS: usize = 56;
const MAX_BYTES: usize = 120;

/// Returns a caller's own text as a name that a room takes.
pub(super) fn tidy(text: &str) -> String {
    let name =
        String::from_iter(text.replace(char::is_control, " ").trim().chars().take(MAX_CHARACTERS));
    let name = name[..name.floor_char_boundary(MAX_BYTES)].trim_end();
    if check_name(name).is_ok() { name.into() } else { "phone".into() }
}

/// Many phones share a name, such as Anonymous, so the later ones get numbers.
#[derive(Default)]
pub(super) struct Names(HashSet<String>);

impl Names {
    /// The first `skipped` free ones are known to be somebody else's.
    pub fn claim(&mut self, name: &str, skipped: usize) -> String {
        let numbered = (2..).map(|number| format!("{name} ({number})"));
        let mut free = [name.to_owned()]
            .into_iter()
            .chain(numbered)
            .filter(|it| !self.0.contains(&fold_name(it)));
        let name = free.nth(skipped).unwrap_or_default();
        self.0.insert(fold_name(&name));
        name
    }

    pub fn release(&mut self, name: &str) {
        self.0.remove(&fold_name(name));
    }
}
