//! The terminal that shows the live view: its settings, its input, and the frames sent to it.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::sync::mpsc::{Receiver, channel};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use mio::Waker;
use nix::sys::termios::{self, LocalFlags, SetArg, SpecialCharacterIndices, Termios};
use nix::unistd::{getpgrp, tcgetpgrp};
use ratatui::backend::{Backend, CrosstermBackend};
use ratatui::buffer::{Buffer, Cell};
use ratatui::crossterm::event::{self, Event};
use ratatui::crossterm::terminal::window_size;
use ratatui::layout::Rect;

/// Switches to the alternate screen, with no cursor, no line wrapping, and bracketed paste.
pub(super) const ENTER: &str = "\x1b[?1049h\x1b[?25l\x1b[?7l\x1b[?2004h";
/// Undoes [`ENTER`].
pub(super) const LEAVE: &str = "\x1b[?2004l\x1b[?7h\x1b[?25h\x1b[?1049l";
/// How often the input thread checks that the terminal is still open.
const INPUT_TIMEOUT: Duration = Duration::from_millis(250);
/// Limits the memory of a frame, whatever size the terminal reports.
const MAX_AREA: Rect = Rect::new(0, 0, 500, 200);
/// One frame in so many is sent whole, to erase anything that another program has printed.
const FULL_FRAME_INTERVAL: u64 = 20;

static IN_USE: Mutex<Option<InUse>> = Mutex::new(None);

struct InUse {
    keyboard: File,
    screen: File,
    original: Termios,
}

/// Restores the terminal's settings. Returns its screen, or `None` if there was nothing to restore.
fn restore_settings() -> Option<File> {
    let InUse { keyboard, screen, original } = IN_USE.lock().ok()?.take()?;
    termios::tcsetattr(&keyboard, SetArg::TCSANOW, &original).ok().map(|()| screen)
}

/// Restores the terminal at once, before a fatal signal or the message of a panic.
pub(crate) fn restore_terminal() {
    if let Some(screen) = restore_settings() {
        let _ = nix::unistd::write(screen, LEAVE.as_bytes());
    }
}

pub(super) struct Terminal {
    pub input: Receiver<Event>,
    shown: Buffer,
    frames: u64,
}

impl Terminal {
    /// Returns `None` if there is no suitable terminal, or if this process runs in the background.
    pub fn open(screen: &File, waker: &Arc<Waker>) -> Option<Self> {
        if std::env::var("TERM").is_ok_and(|kind| kind == "dumb") {
            return None;
        }
        // crossterm chooses where to read keys in the same way.
        let stdin = io::stdin().as_fd().try_clone_to_owned().ok().filter(IsTerminal::is_terminal);
        let keyboard = stdin.map(File::from).or_else(|| File::open("/dev/tty").ok())?;
        if tcgetpgrp(&keyboard).is_ok_and(|foreground| foreground != getpgrp()) {
            return None;
        }
        // Unlike raw mode, this keeps Ctrl-C a signal, which reaches every process of a pipeline.
        // Ctrl-Z is disabled, because it would leave the shell with these settings.
        let mut settings = termios::tcgetattr(&keyboard).ok()?;
        *IN_USE.lock().ok()? = Some(InUse {
            keyboard: keyboard.try_clone().ok()?,
            screen: screen.try_clone().ok()?,
            original: settings.clone(),
        });
        settings.local_flags.remove(LocalFlags::ICANON | LocalFlags::ECHO);
        settings.control_chars[SpecialCharacterIndices::VSUSP as usize] = 0;
        settings.control_chars[SpecialCharacterIndices::VMIN as usize] = 1;
        let (sender, input) = channel();
        let terminal = Self { input, shown: Buffer::default(), frames: 0 };
        termios::tcsetattr(&keyboard, SetArg::TCSANOW, &settings).ok()?;

        let waker = waker.clone();
        let read = move || {
            while keyboard.is_terminal() {
                if event::poll(INPUT_TIMEOUT).ok()? {
                    sender.send(event::read().ok()?).ok()?;
                    waker.wake().ok()?;
                }
            }
            Some(())
        };
        thread::Builder::new().name("keys".into()).spawn(read).ok().map(|_| terminal)
    }

    pub fn area(&self) -> Rect {
        let size = window_size().ok().filter(|size| size.columns > 0 && size.rows > 0);
        let (width, height) = size.map_or((80, 24), |size| (size.columns, size.rows));
        Rect::new(0, 0, width, height).intersection(MAX_AREA)
    }

    /// Returns the text that changes the screen to `frame`, or `None` if it shows that already.
    pub fn encode(&mut self, frame: Buffer) -> Option<String> {
        if frame == self.shown {
            return None;
        }
        self.frames += 1;
        if frame.area != self.shown.area || self.frames.is_multiple_of(FULL_FRAME_INTERVAL) {
            // The view never uses this background, so every cell counts as changed.
            let unknown = Cell::default().set_bg(ratatui::style::Color::Red).clone();
            self.shown = Buffer::filled(frame.area, unknown);
        }
        let mut bytes = Vec::new();
        CrosstermBackend::new(&mut bytes).draw(self.shown.diff_iter(&frame)).ok()?;
        self.shown = frame;
        String::from_utf8(bytes).ok()
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        restore_settings();
    }
}
