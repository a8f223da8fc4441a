//! Standard output and standard error: the trace, call events, and warnings.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::panic;
use std::time::Duration;

use super::log::Log;
use super::printable;

use super::terminal::{ENTER, LEAVE, restore_terminal};

use crate::base::route::{Port, Route};
use crate::base::time::duration_of;
use crate::base::trace::Mark;
use crate::endpoint::driver::{Observer, Summary};
use crate::endpoint::{Event, Notice, Xruns};
use crate::io::net::largest_unfragmented;
use crate::io::writer::{Urgency, Writer};
use crate::wire::rtp::HEADER_SIZE;

pub(crate) struct Console {
    out: Writer,
    /// `None` when it is the same file as `out`, so that one queue keeps all lines in order.
    err: Option<Writer>,
    /// Where `out` goes, if that is a terminal.
    terminal: Option<File>,
    tracing: bool,
    counts: [u64; Mark::ALL.len()],
    /// Whether the last line printed still lacks its newline.
    line_open: bool,
    warned_of_fragments: bool,
    /// While the live view is shown, the latest lines are kept here instead of being printed.
    log: Option<Log>,
}

impl Console {
    /// Takes over standard output and standard error. Descriptor 2 is redirected to `/dev/null`,
    /// because ALSA and its plug-ins print their own diagnostics there. With `sound_is_piped`, all
    /// text goes to standard error.
    pub fn take_over(urgency: Urgency, sound_is_piped: bool) -> io::Result<Self> {
        let err = File::from(io::stderr().as_fd().try_clone_to_owned()?);
        let out = if sound_is_piped {
            err.try_clone()?
        } else {
            io::stdout().as_fd().try_clone_to_owned()?.into()
        };
        let for_panics = err.try_clone()?;
        panic::set_hook(Box::new(move |panic| {
            restore_terminal();
            drop(writeln!(&for_panics, "conf: {panic}"));
        }));
        if let Ok(nothing) = File::options().write(true).open("/dev/null") {
            nix::unistd::dup2_stderr(nothing)?;
        }
        Self::new(out, err, urgency)
    }

    pub fn new(out: File, err: File, urgency: Urgency) -> io::Result<Self> {
        let identity = |file: &File| file.metadata().map(|about| (about.dev(), about.ino()));
        let apart = identity(&out)? != identity(&err)?;
        Ok(Self {
            terminal: out.is_terminal().then(|| out.try_clone()).transpose()?,
            out: Writer::for_console(out, urgency)?,
            err: apart.then(|| Writer::for_console(err, urgency)).transpose()?,
            tracing: false,
            counts: [0; _],
            line_open: false,
            warned_of_fragments: false,
            log: None,
        })
    }

    pub fn start_trace(&mut self) {
        self.tracing = true;
    }

    pub fn mark(&mut self, mark: Mark) {
        self.counts[mark as usize] += 1;
        if self.tracing {
            self.print(mark.symbol().encode_utf8(&mut [0; 4]));
            self.line_open = true;
        }
    }

    pub(super) fn enter_screen(&mut self) {
        self.print(ENTER);
        self.log = Some(Log::default());
    }

    /// Closes the live view, and prints its warnings again so that they stay on the screen.
    pub fn leave_screen(&mut self) {
        let Some(log) = self.log.take() else { return };
        self.print(LEAVE);
        log.lines.iter().filter(|line| line.starts_with("warning")).for_each(|line| self.say(line));
    }

    pub(super) fn log(&self) -> Option<&Log> {
        self.log.as_ref()
    }

    /// Whether all earlier output has been passed to the writing thread.
    pub(super) fn is_idle(&self) -> bool {
        self.out.is_idle()
    }

    pub(super) fn draw(&self, frame: &str) {
        self.print(frame);
    }

    pub fn say(&mut self, line: impl Display) {
        if let Some(log) = &mut self.log {
            return log.push(line.to_string());
        }
        self.end_marks();
        self.print(&format!("{line}\n"));
    }

    /// Prints a status line. On a terminal, it overwrites the previous one.
    pub fn update(&mut self, line: impl Display) {
        if !self.is_terminal() {
            return self.say(line);
        }
        self.print(&format!("\r{line}"));
        self.line_open = true;
    }

    pub fn is_terminal(&self) -> bool {
        self.terminal.is_some()
    }

    pub(super) fn terminal(&self) -> Option<&File> {
        self.terminal.as_ref()
    }

    /// Prints a line only on a terminal, so that scripts get only the documented output.
    pub fn inform(&mut self, line: impl Display) {
        if self.is_terminal() {
            self.say(line);
        }
    }

    pub fn fail(&mut self, error: impl Display) {
        self.leave_screen();
        self.complain("error", error);
    }

    pub fn summarise(&mut self, summary: &Summary) {
        if !self.tracing {
            return;
        }
        self.say_playout_time("Theoretical", summary.played);
        self.say_playout_time("Actual", summary.measured);
        self.say_counts(&Mark::ALL);
        self.counts = [0; _];
        self.say(format_args!("  {:>7}  datagrams ignored", summary.ignored));
        let Xruns { overruns, underruns } = summary.xruns;
        for (count, kind) in [(overruns, "microphone overruns"), (underruns, "speaker underruns")] {
            count.into_iter().for_each(|count| self.say(format_args!("  {count:>7}  {kind}")));
        }
    }

    pub fn say_playout_time(&mut self, kind: &str, time: Duration) {
        self.say(format_args!("{kind} playout time: {:.3} s", time.as_secs_f64()));
    }

    pub fn say_counts(&mut self, marks: &[Mark]) {
        for &mark in marks {
            let count = self.counts[mark as usize];
            self.say(format_args!("{} {count:>7}  {}", mark.symbol(), mark.meaning()));
        }
    }

    fn complain(&mut self, level: &str, message: impl Display) {
        self.end_marks();
        let message = printable(message.to_string().as_bytes());
        if self.log.is_some() {
            return self.say(format_args!("{level}: {message}"));
        }
        self.err.as_ref().unwrap_or(&self.out).write(format!("{level}: {message}\n").as_bytes());
    }

    fn print(&self, text: &str) {
        self.out.write(text.as_bytes());
    }

    fn end_marks(&mut self) {
        if std::mem::take(&mut self.line_open) {
            self.print("\n");
        }
    }
}

impl Observer for Console {
    fn notice(&mut self, event: &Event) {
        match *event {
            Event::Mark(mark) => self.mark(mark),
            Event::Statistics(_) | Event::Recording(..) => {}
            Event::Notice(ref notice) if notice.is_warning() => self.warn(notice.to_string()),
            // The live view already lists who is present.
            Event::Notice(Notice::Present(_)) if self.log.is_some() => {}
            Event::Notice(ref notice) => self.say(printable(notice.to_string().as_bytes())),

            Event::Sending { to: Route { port, remote: to }, format, frames } => {
                let millis = duration_of(frames as u64, format.rate).as_secs_f64() * 1e3;
                self.inform(format_args!("Sending {format} to {to}, {millis:.2} ms per packet"));
                let size = format.payload_size(frames).unwrap_or(0);
                if port == Port::Media
                    && HEADER_SIZE + size > largest_unfragmented(to)
                    && !self.warned_of_fragments
                {
                    self.warned_of_fragments = true;
                    self.warn(format!(
                        "IP will fragment blocks of {size} bytes; the caller can avoid that with a smaller -l"
                    ));
                }
            }
            Event::TakenOver(address) => {
                self.say(format_args!("{address} takes over the call"));
            }
            Event::Described(item, ref text) => {
                self.say(format_args!("Peer {}: {}", item.label(), printable(text)));
            }
            Event::Unplayable { from, ref why } => self.warn(format!("ignoring {from}: {why}")),
        }
    }

    fn warn(&mut self, warning: String) {
        self.complain("warning", warning);
    }

    fn shows_each_packet(&self) -> bool {
        self.tracing
    }
}

impl Drop for Console {
    fn drop(&mut self) {
        self.leave_screen();
        self.end_marks();
        for writer in self.err.iter().chain([&self.out]) {
            let _there_is_nowhere_to_say_so = writer.close();
        }
    }
}
