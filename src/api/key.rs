//! The key of a private call.

use std::fs::File;
use std::io::{self, BufReader, ErrorKind};
use std::path::Path;
use std::{fmt, str};

use super::error::CallError;
use crate::endpoint;

/// The secret that both ends of a private call have. `conf key` makes one too.
///
/// ```
/// let key = conf::Key::generate()?;
/// let copy: conf::Key = key.reveal().parse()?;
/// assert!(copy.reveal() == key.reveal() && "1234".parse::<conf::Key>().is_err());
/// # Ok::<(), conf::CallError>(())
/// ```
#[derive(Clone)]
pub struct Key(pub(super) endpoint::Key);

impl Key {
    /// A new key, from the system's random numbers.
    pub fn generate() -> Result<Self, CallError> {
        Ok(Self(endpoint::Key::generate()?))
    }

    /// Reads a file as `--key-file` does.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, CallError> {
        let path = path.as_ref();
        let read = File::open(path).and_then(|file| endpoint::Key::read(BufReader::new(file)));
        read.map(Self).map_err(|cause| {
            let why = format!("cannot read {}: {cause}", path.display());
            match cause.kind() {
                ErrorKind::InvalidData => CallError::Invalid(why),
                kind => io::Error::new(kind, why).into(),
            }
        })
    }

    /// The key as 64 hexadecimal digits, which is how a key file holds it.
    pub fn reveal(&self) -> String {
        self.0.reveal()
    }
}

impl str::FromStr for Key {
    type Err = CallError;

    fn from_str(text: &str) -> Result<Self, CallError> {
        let key = endpoint::Key::parse(text.trim()).map(Self);
        key.ok_or_else(|| CallError::Invalid("a key is 64 hexadecimal digits".into()))
    }
}

/// Does not show the key.
impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Key").finish_non_exhaustive()
    }
}
