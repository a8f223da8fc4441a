//! What each signal does.

use std::{fs, io, thread};

use nix::sys::signal::{SigSet, Signal, raise};

use crate::app::ui::restore_terminal;
use crate::io::event_loop::HangUp;

/// These still kill, but only once the terminal has been put back.
const FATAL: [Signal; 4] = [Signal::SIGQUIT, Signal::SIGUSR1, Signal::SIGUSR2, Signal::SIGALRM];

/// Threads inherit what is blocked, so this comes before the first of them.
pub(super) fn prepare() {
    let fatal = SigSet::from_iter(FATAL);
    // A file that outgrows `ulimit -f` should be an error like a full disk, not a death.
    // SIGXCPU comes when a real-time callback overstays the limit that rtkit demands.
    // crossterm handles SIGWINCH, which would interrupt system calls in any thread. The live view
    // reads the terminal's size for each frame, so it does not need the signal.
    let mut blocked = fatal | Signal::SIGXFSZ | Signal::SIGXCPU | Signal::SIGWINCH;
    // The handler for hanging up would undo `nohup`.
    if is_ignored(Signal::SIGHUP) {
        blocked.add(Signal::SIGHUP);
    }
    let _ = blocked.thread_block();
    let watch = move || {
        while let Ok(signal) = fatal.wait() {
            if !is_ignored(signal) {
                restore_terminal();
                let _ = fatal.thread_unblock().and(raise(signal));
            }
        }
    };
    if thread::Builder::new().name("signals".into()).spawn(watch).is_err() {
        let _ = fatal.thread_unblock();
    }
}

/// Has SIGINT, SIGTERM and SIGHUP end these calls.
pub(super) fn hang_up(calls: Vec<HangUp>) -> io::Result<()> {
    ctrlc::set_handler(move || calls.iter().for_each(HangUp::request)).map_err(io::Error::other)
}

fn is_ignored(signal: Signal) -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    ignored.is_some_and(|mask| mask & 1 << (signal as u8 - 1) != 0)
}
