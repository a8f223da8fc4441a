//! The fuzz targets that need the command line's insides.

use std::cell::RefCell;
use std::ffi::OsString;
use std::fs::File;
use std::os::unix::ffi::OsStringExt;

use super::args::{Cli, Command};
use crate::app::ui::Console;
use crate::io::writer::Urgency;
use crate::testing::fuzzing::Scratch;
use crate::wire::payload::Format;

/// A command line, with spaces between its words.
pub fn options(input: &[u8]) {
    let words = input.split(|&byte| byte == b' ').map(|word| OsString::from_vec(word.into()));
    let (format, options) = match Cli::from_words(["conf".into()].into_iter().chain(words)) {
        Ok(Cli { command: Command::Second(second) }) => (second.format, second.call),
        Ok(Cli { command: Command::Join(join) }) => (join.format, join.call),
        Ok(_) => return,
        Err(error) => return assert!(!error.to_string().is_empty()),
    };
    // Only this option would have a file opened.
    if let Some(Ok((payloads, format, frames))) =
        options.types.sdp.is_none().then(|| format.choose(&options, Format::L8))
    {
        assert!(frames > 0 && format.payload_size(frames) < Some(1 << 16));
        assert_eq!(
            payloads.get(format.payload_type).and_then(|mapping| mapping.format()),
            Some(format)
        );
    }
}

/// A capture or a log of statistics, through all that `conf inspect` does.
pub fn captures(input: &[u8]) {
    thread_local! {
        static CONSOLE: RefCell<Console> = {
            let nowhere = || File::create("/dev/null").unwrap();
            RefCell::new(Console::new(nowhere(), nowhere(), Urgency::Patient).unwrap())
        };
    }
    let capture = Scratch::holding(input);
    let page = Scratch::holding(&[]);
    let html = format!("--html={}", page.0.display());
    for options in [
        ["--check", "--json"],
        ["--check", "--trace"],
        ["-k0", &html],
        ["--all-packets", "--trace"],
    ] {
        let words = ["conf", "inspect", capture.0.to_str().unwrap()].into_iter().chain(options);
        let Command::Inspect(inspect) = Cli::from_words(words.map(OsString::from)).unwrap().command
        else {
            unreachable!()
        };
        let _ = CONSOLE.with_borrow_mut(|console| super::inspect::run(&inspect, console));
    }
}
