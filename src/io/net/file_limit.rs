//! The limit on open files, of which each TCP connection takes one.

use std::time::Duration;
use std::{fs, io};

use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::base::time::Time;

/// For the sound devices, the files and the page's sockets, which are opened later.
const RESERVED: usize = 24;
/// Connections that are turned away no further apart than this draw one warning.
const SAME_SHORTAGE: Duration = Duration::from_secs(60);
const REMEDY: &str = "raise it with `ulimit -n`, or with LimitNOFILE= in a systemd unit";

/// Raises the limit as far as it goes, and returns how many connections fit. Warns if that is fewer
/// than `places`. The usual limit of 1024 only protects `select`, which conf does not use.
pub(super) fn spare_files(places: usize, warn: &mut dyn FnMut(String)) -> io::Result<usize> {
    let (usual, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    let limit = setrlimit(Resource::RLIMIT_NOFILE, most, most).map_or(usual, |()| most);
    let needed = RESERVED + fs::read_dir("/dev/fd").map_or(RESERVED, Iterator::count);
    let spare = usize::try_from(limit).unwrap_or(usize::MAX).saturating_sub(needed).max(1);
    if spare < places {
        warn(format!(
            "the limit of {limit} open files allows only {spare} of the {places} participants to come over \
             TCP or in a browser; {REMEDY}, to at least {}",
            needed + places
        ));
    }
    Ok(spare)
}

/// Says, but not too often, that a connection was turned away for lack of files.
#[derive(Default)]
pub(crate) struct FileShortage {
    last: Option<Time>,
    is_new: bool,
}

impl FileShortage {
    pub fn note(&mut self, now: Time) {
        self.is_new |= self.last.replace(now).is_none_or(|last| now - last > SAME_SHORTAGE);
    }

    /// Takes any error from `accept`.
    pub fn note_error(&mut self, now: Time, error: &io::Error) {
        if let Some(Errno::EMFILE | Errno::ENFILE) = error.raw_os_error().map(Errno::from_raw) {
            self.note(now);
        }
    }

    pub fn poll_warning(&mut self) -> Option<String> {
        let warning =
            || format!("a connection was turned away, at the limit on open files; {REMEDY}");
        std::mem::take(&mut self.is_new).then(warning)
    }
}
