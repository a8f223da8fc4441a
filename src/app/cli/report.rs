//! Where the events of a calling command go: to the console, the live view and the logs.

use std::time::Duration;

use super::Failure;
use super::sdp_out::SdpOut;
use crate::app::control::Control;
use crate::app::ui::{Console, Live};
use crate::base::time::Time;
use crate::endpoint::driver::{Observer, Switches};
use crate::endpoint::{Controls, Event, Notice};
use crate::io::stats_log::StatsLog;
use crate::io::writer::Writers;

/// A recording has many files, and a crowd makes many turns.
const FILE_CHECK_INTERVAL: Duration = Duration::from_millis(10);

pub(super) struct Reporter<'a> {
    pub console: &'a mut Console,
    pub control: Control,
    pub live: Option<Live>,
    pub sdp: Option<SdpOut>,
    pub stats: Option<StatsLog>,
    pub files: Writers,
    pub next_file_check: Time,
    pub has_input_failed: bool,
}

impl Reporter<'_> {
    /// Closes the view and the files. Fails if the run did, or a file is not complete.
    pub fn finish(self, outcome: Result<(), Failure>) -> Result<(), Failure> {
        self.console.leave_screen();
        drop(self.live);
        let closed = close_files(&self.files, self.console);
        outcome.and(closed).and(if self.has_input_failed { Err(Failure::Reported) } else { Ok(()) })
    }
}

/// Says of each file that is not complete how much it lacks.
pub(super) fn close_files(files: &Writers, console: &mut Console) -> Result<(), Failure> {
    let errors = files.close();
    files.take_notices().for_each(|notice| console.notice(&Event::Notice(notice)));
    errors.iter().for_each(|error| console.fail(error));
    if errors.is_empty() { Ok(()) } else { Err(Failure::Reported) }
}

impl Observer for Reporter<'_> {
    fn notice(&mut self, event: &Event) {
        match *event {
            Event::Sending { to, format, frames } => {
                self.sdp.iter_mut().for_each(|sdp| sdp.update(to.remote, format, frames))
            }
            Event::Statistics(ref statistics) => {
                self.stats.iter().for_each(|log| log.write(statistics))
            }
            Event::Notice(Notice::UnreadableInput(_)) => self.has_input_failed = true,
            Event::Recording(room, ref event) => {
                match self.control.handle_recording(room, event, &mut self.files) {
                    Ok(Some(folder)) => {
                        self.console.notice(&Event::Notice(Notice::RecordingIn(folder)))
                    }
                    Ok(None) => {}
                    Err(error) => self.console.warn(error.to_string()),
                }
            }
            _ => {}
        }
        self.console.notice(event);
    }

    fn witness(&mut self, event: &Event) {
        if let Event::Notice(notice) = event {
            self.control.handle_notice(notice);
        }
    }

    fn warn(&mut self, warning: String) {
        self.console.warn(warning);
    }

    fn shows_each_packet(&self) -> bool {
        self.console.shows_each_packet()
    }

    fn update(
        &mut self,
        now: Time,
        endpoint: &mut dyn Controls,
        switches: &mut Switches,
    ) -> Option<Time> {
        if now >= self.next_file_check {
            self.next_file_check = now + FILE_CHECK_INTERVAL;
            for notice in self.files.take_notices() {
                self.control.handle_notice(&notice);
                self.console.notice(&Event::Notice(notice));
            }
        }
        let of_view =
            self.live.as_mut().map(|live| live.update(now, endpoint, switches, self.console));
        match self.control.update(now, endpoint, switches, &mut self.files) {
            Ok(has_more) => has_more.then_some(now).or(of_view),
            Err(error) => {
                self.console.warn(error.to_string());
                of_view
            }
        }
    }
}
