//! What each signal does.

use std::sync::OnceLock;
use std::{io, thread};

use nix::sys::signal::{SigSet, Signal, raise};

use crate::app::ui::restore_terminal;
use crate::io::event_loop::HangUp;
use crate::io::platform::is_signal_ignored;
use crate::io::writer::Writers;

/// These signals kill the process as usual, but only after the terminal has been restored.
const FATAL: [Signal; 3] = [Signal::SIGQUIT, Signal::SIGUSR2, Signal::SIGALRM];

/// The files that SIGUSR1 reopens.
static FILES: OnceLock<Writers> = OnceLock::new();

/// Sets up signal handling. Call it before starting any thread, because threads inherit the mask.
pub(super) fn prepare() {
    let fatal = SigSet::from_iter(FATAL);
    // With SIGXFSZ blocked, a write beyond `ulimit -f` fails instead of killing the process.
    // SIGXCPU is sent when a real-time audio callback exceeds the CPU limit that rtkit requires.
    // crossterm handles SIGWINCH, which would interrupt system calls in any thread. The live view
    // reads the terminal's size for each frame, so it does not need the signal.
    let awaited = fatal | Signal::SIGUSR1;
    let mut blocked = awaited | Signal::SIGXFSZ | Signal::SIGXCPU | Signal::SIGWINCH;
    // `nohup` ignores SIGHUP. Blocking it keeps the handler in `hang_up` from overriding that.
    if is_signal_ignored(Signal::SIGHUP) {
        blocked.add(Signal::SIGHUP);
    }
    let _ = blocked.thread_block();
    let watch = move || {
        while let Ok(signal) = awaited.wait() {
            if signal == Signal::SIGUSR1 {
                FILES.get().into_iter().for_each(Writers::reopen);
            } else if !is_signal_ignored(signal) {
                restore_terminal();
                let _ = fatal.thread_unblock().and(raise(signal));
            }
        }
    };
    if thread::Builder::new().name("signals".into()).spawn(watch).is_err() {
        let _ = fatal.thread_unblock();
    }
}

/// Makes SIGINT, SIGTERM and SIGHUP hang up these calls.
pub(super) fn hang_up(calls: Vec<HangUp>) -> io::Result<()> {
    ctrlc::set_handler(move || calls.iter().for_each(HangUp::request)).map_err(io::Error::other)
}

/// Makes SIGUSR1 reopen these files, as logrotate expects.
pub(super) fn reopen(files: Writers) {
    FILES.get_or_init(|| files);
}
