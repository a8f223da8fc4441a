//! Reads a call's key from a file or the environment. No option takes the key itself, because
//! other users can see a process's command line.

use std::env;
use std::fs::File;
use std::io::BufReader;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::Failure;
use super::args::CallOptions;
use crate::app::ui::Console;
use crate::base::error::Error;
use crate::endpoint::private::Key;
use crate::io::event_loop::Observer;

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
        let variable = env::var_os(VARIABLE);
        let source = match (&self.key_file, &variable) {
            (None, None) => return Ok(None),
            (Some(_), _) => "--key-file",
            (None, Some(_)) => VARIABLE,
        };
        let for_a_player = self
            .sdp_out
            .as_ref()
            .map(|_| "--sdp-out, because no player can decrypt a private call");
        if let Some(what) = unprotectable.or(for_a_player) {
            return Err(Failure::Usage(format!("the key in {source} cannot be used with {what}")));
        }
        match &self.key_file {
            Some(path) => read(path, console).map(Some),
            None => Key::read(variable.unwrap_or_default().as_encoded_bytes())
                .map(Some)
                .map_err(|cause| Failure::Usage(format!("cannot use {VARIABLE}: {cause}"))),
        }
    }
}

fn read(path: &Path, console: &mut Console) -> Result<Key, Failure> {
    if path.to_str().and_then(Key::parse).is_some() {
        let remedy = "other users may have seen this key on the command line, so make a new one with `conf key`";
        return Err(Failure::Usage(format!("--key-file takes a file's name, not a key; {remedy}")));
    }
    let failure = |cause| Error::Read { path: path.into(), cause };
    let file = File::open(path).map_err(failure)?;
    let key = Key::read(BufReader::new(&file)).map_err(failure)?;
    if file.metadata().is_ok_and(|about| about.is_file() && about.mode() & 0o004 != 0) {
        console.warn(format!(
            "other users can read the key in {}; run `chmod 600` on the file to prevent that",
            path.display()
        ));
    }
    Ok(key)
}
