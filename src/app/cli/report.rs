//! Where the events of a calling command go: to the console, the live view and the logs.

use super::Failure;
use super::sdp_out::SdpOut;
use crate::app::ui::{Console, Live};
use crate::base::time::Time;
use crate::endpoint::driver::{Observer, Switches};
use crate::endpoint::{Controls, Event, Notice};
use crate::io::stats_log::StatsLog;
use crate::io::writer::Writers;

pub(super) struct Reporter<'a> {
    pub console: &'a mut Console,
    pub live: Option<Live>,
    pub sdp: Option<SdpOut>,
    pub stats: Option<StatsLog>,
    pub files: Writers,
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
            _ => {}
        }
        self.console.notice(event);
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
        self.files.take_notices().for_each(|notice| self.console.notice(&Event::Notice(notice)));
        Some(self.live.as_mut()?.update(now, endpoint, switches, self.console))
    }
}
