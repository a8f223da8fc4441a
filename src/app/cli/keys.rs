//! Reads a call's key from a file or the environment. No option takes the key itself, because
//! other users can see a process's command line.

use std::env;
use std::fs::File;
use std::io::{self, BufReader};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::Failure;
use super::args::CallOptions;
use crate::app::ui::Console;
use crate::base::error::Error;
use crate::endpoint::driver::Observer;
use crate::endpoint::{Invitation, Key};

const VARIABLE: &str = "CONF_KEY";

pub(super) const MULTICAST: &str =
    "multicast or broadcast, because encryption is set up between exactly two ends";

impl CallOptions {
    /// Returns the key, if one is given. `unprotectable` names a feature in use that cannot be
    /// encrypted, with the reason; a key is then an error.
    pub(super) fn key(
        &self,
        unprotectable: Option<&str>,
        console: &mut Console,
    ) -> Result<Option<Key>, Failure> {
        let Some(source) = self.key_source() else { return Ok(None) };
        let for_a_player = self
            .sdp_out
            .as_ref()
            .map(|_| "--sdp-out, because no player can decrypt a private call");
        if let Some(what) = unprotectable.or(for_a_player) {
            return Err(refuse_key(source, what));
        }
        match &self.key_file {
            Some(path) => read(path, console).map(Some),
            None => Key::read(env::var_os(VARIABLE).unwrap_or_default().as_encoded_bytes())
                .map(Some)
                .map_err(|cause| Failure::Usage(format!("cannot use {VARIABLE}: {cause}"))),
        }
    }

    /// Where the key comes from, if there is one.
    pub(super) fn key_source(&self) -> Option<&'static str> {
        self.key_file
            .as_ref()
            .map(|_| "--key-file")
            .or_else(|| env::var_os(VARIABLE).map(|_| VARIABLE))
    }
}

pub(super) fn refuse_key(source: &str, unprotectable: &str) -> Failure {
    Failure::Usage(format!("the key in {source} cannot be used with {unprotectable}"))
}

fn read(path: &Path, console: &mut Console) -> Result<Key, Failure> {
    if path.to_str().and_then(Key::parse).is_some() {
        let remedy = "other users may have seen this key on the command line, so make a new one with `conf key`";
        return Err(Failure::Usage(format!("--key-file takes a file's name, not a key; {remedy}")));
    }
    read_secret(path, "key", Key::read, console)
}

pub(super) fn read_invitation(path: &Path, console: &mut Console) -> Result<Invitation, Failure> {
    if Invitation::read(path.as_os_str().as_encoded_bytes()).is_ok() && !path.exists() {
        let remedy = "other users may have seen this one on the command line";
        return Err(Failure::Usage(format!(
            "--invite-file takes a file's name, not an invitation; {remedy}"
        )));
    }
    read_secret(path, "invitation", Invitation::read, console)
}

pub(super) fn read_secret<T>(
    path: &Path,
    what: &str,
    read: fn(BufReader<File>) -> io::Result<T>,
    console: &mut Console,
) -> Result<T, Failure> {
    let failure = |cause| Error::Read { path: path.into(), cause };
    let file = File::open(path).map_err(failure)?;
    let is_exposed =
        file.metadata().is_ok_and(|about| about.is_file() && about.mode() & 0o004 != 0);
    let secret = read(BufReader::new(file)).map_err(failure)?;
    if is_exposed {
        console.warn(format!(
            "other users can read the {what} in {}; run `chmod 600` on the file to prevent that",
            path.display()
        ));
    }
    Ok(secret)
}
