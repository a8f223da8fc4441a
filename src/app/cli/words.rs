//! Reads the command line: cleans up its words before clap parses them, and clap's errors after.

use std::env;
use std::ffi::OsString;

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{Arg, CommandFactory, Parser};

use super::args::Cli;

impl Cli {
    /// Exits with status 2 on a wrong command line.
    pub fn read() -> Self {
        Self::from_words(env::args_os()).unwrap_or_else(|error| {
            // To a script, a verb that is misspelt has failed like one that is refused.
            if error.use_stderr()
                && env::args_os().nth(1).is_some_and(|command| command == "control")
            {
                let _there_is_nowhere_else = error.print();
                std::process::exit(1);
            }
            error.exit()
        })
    }

    pub fn from_words(words: impl Iterator<Item = OsString>) -> Result<Self, clap::Error> {
        Self::try_parse_from(words.map(with_hyphens)).map_err(|mut error| {
            // clap names an option by its long form, and most people type the short one.
            if error.kind() != ErrorKind::ArgumentConflict
                && let Some(ContextValue::String(named)) = error.get(ContextKind::InvalidArg)
                && let Some(long) = named.strip_prefix("--").and_then(|rest| rest.split(' ').next())
                && let Some(short) = option_named(long).and_then(|option| option.get_short())
            {
                let both = ContextValue::String(format!("-{short}, {named}"));
                error.insert(ContextKind::InvalidArg, both);
            }
            error
        })
    }
}

fn option_named(long: &str) -> Option<Arg> {
    let cli = Cli::command();
    let mut options = cli.get_subcommands().flat_map(clap::Command::get_arguments);
    options.find(|option| option.get_long() == Some(long)).cloned()
}

/// Replaces the leading dashes of an option pasted from a PDF or a word processor with hyphens.
fn with_hyphens(argument: OsString) -> OsString {
    let Some(text) = argument.to_str() else { return argument };
    let is_dash = |character| matches!(character, '-' | '\u{2010}'..='\u{2015}' | '\u{2212}');
    let rest = text.trim_start_matches(is_dash);
    let dashes = &text[..text.len() - rest.len()];
    if dashes.is_ascii() || !rest.starts_with(|first: char| first.is_ascii_alphabetic()) {
        return argument;
    }
    // Typesetting also joins two hyphens into one dash.
    let name = rest.split('=').next().unwrap_or(rest);
    let long = dashes.chars().count() > 1
        || matches!(name, "help" | "version")
        || option_named(name).is_some();
    format!("{}{rest}", if long { "--" } else { "-" }).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pasted_dashes_become_hyphens() {
        for (pasted, meant) in [
            ("–m226.0.0.100", "-m226.0.0.100"),
            ("−c", "-c"),
            ("––reorder", "--reorder"),
            ("–reorder", "--reorder"),
            ("—input=a–b.wav", "--input=a–b.wav"),
            ("a–b.wav", "a–b.wav"),
            ("– Ana –", "– Ana –"),
            ("--", "--"),
        ] {
            assert_eq!(with_hyphens(pasted.into()), meant);
        }
    }
}
