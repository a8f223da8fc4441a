//! The terminal under a live view: keys in, and its settings put back at the end.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::fd::AsFd;
use std::sync::mpsc::{Receiver, channel};
use std::sync::{Arc, Mutex};
use std::thread;

use mio::Waker;
use nix::sys::termios::{self, LocalFlags, SetArg, SpecialCharacterIndices, Termios};
use nix::unistd::{getpgrp, tcgetpgrp};

/// To the alternate screen, with no cursor and no wrapping; and back.
pub(super) const ENTER: &str = "\x1b[?1049h\x1b[?25l\x1b[?7l";
pub(super) const LEAVE: &str = "\x1b[?7h\x1b[?25h\x1b[?1049l";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Key {
    Up,
    Down,
    Left,
    Right,
    Escape,
    /// One byte of it, in UTF-8.
    Character(u8),
}

/// The terminal that has been taken, and its settings before that.
static TAKEN: Mutex<Option<(File, Termios)>> = Mutex::new(None);

/// Returns the terminal, if its settings were still to be put back.
fn restore_settings() -> Option<File> {
    let (terminal, before) = TAKEN.lock().ok()?.take()?;
    termios::tcsetattr(&terminal, SetArg::TCSANOW, &before).ok().map(|()| terminal)
}

/// For an end that will run no destructor, or whose last words must stay on the screen.
pub(crate) fn rescue_terminal() {
    if restore_settings().is_some() {
        let _terminal_has_gone = nix::unistd::write(io::stdout(), LEAVE.as_bytes());
    }
}

pub(super) struct Terminal {
    keyboard: File,
    pub keys: Receiver<Key>,
}

impl Terminal {
    /// `None` where there is no terminal that can do this, or this process is in its background.
    pub fn take(waker: &Arc<Waker>) -> Option<Self> {
        if !io::stdout().is_terminal()
            || std::env::var_os("TERM").is_some_and(|kind| kind == "dumb")
        {
            return None;
        }
        let stdin = io::stdin().as_fd().try_clone_to_owned().ok().filter(IsTerminal::is_terminal);
        let keyboard = stdin.map(File::from).or_else(|| File::open("/dev/tty").ok())?;
        if tcgetpgrp(&keyboard).is_ok_and(|foreground| foreground != getpgrp()) {
            return None;
        }
        let before = termios::tcgetattr(&keyboard).ok()?;
        let mut reader = keyboard.try_clone().ok()?;
        let mut ours = before.clone();
        ours.local_flags.remove(LocalFlags::ICANON | LocalFlags::ECHO);
        // Ctrl-C still hangs up. Ctrl-Z would leave the terminal as we have set it.
        for (index, value) in
            [(SpecialCharacterIndices::VSUSP, 0), (SpecialCharacterIndices::VMIN, 1)]
        {
            ours.control_chars[index as usize] = value;
        }
        *TAKEN.lock().ok()? = Some((keyboard.try_clone().ok()?, before));
        termios::tcsetattr(&keyboard, SetArg::TCSANOW, &ours).ok()?;

        let (sender, keys) = channel();
        let waker = waker.clone();
        let terminal = Self { keyboard, keys };
        let read = move || {
            let mut bytes = [0; 64];
            while let Ok(size @ 1..) = reader.read(&mut bytes)
                && parse(&bytes[..size]).into_iter().all(|key| sender.send(key).is_ok())
                && waker.wake().is_ok()
            {}
        };
        thread::Builder::new().name("keys".into()).spawn(read).ok().map(|_| terminal)
    }

    /// Columns and rows.
    pub fn size(&self) -> (usize, usize) {
        terminal_size::terminal_size_of(&self.keyboard)
            .map_or((80, 24), |(width, height)| (width.0.into(), height.0.into()))
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        restore_settings();
    }
}

/// Escape sequences other than the arrows are passed over whole, so that none acts as a letter.
fn parse(mut bytes: &[u8]) -> Vec<Key> {
    let mut keys = Vec::new();
    loop {
        bytes = match bytes {
            [] => return keys,
            [0x1b, b'[' | b'O', rest @ ..] => {
                let end = rest.iter().position(|&byte| byte >= b'@');
                let arrow =
                    end.and_then(|end| b"ABDC".iter().position(|&queued| queued == rest[end]));
                keys.extend(arrow.map(|arrow| [Key::Up, Key::Down, Key::Left, Key::Right][arrow]));
                end.map_or(&[], |end| &rest[end + 1..])
            }
            [0x1b, rest @ ..] => {
                keys.push(Key::Escape);
                // With Alt, a letter follows at once.
                rest.get(1..).unwrap_or_default()
            }
            [byte, rest @ ..] => {
                keys.push(Key::Character(*byte));
                rest
            }
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arrows_are_keys_and_other_sequences_are_not() {
        assert_eq!(
            parse(b"m\x1b[A\x1bOD\x1b[15~\x1bOS\x1b[1;5C"),
            [Key::Character(b'm'), Key::Up, Key::Left, Key::Right]
        );
    }
}
