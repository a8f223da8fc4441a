//! Cuts a stream into the WAV files that follow each other in it.
//!
//! A program that writes to a pipe cannot know its file's length. So a file ends where the next
//! one's signature begins. Sound has those eight bytes by chance once in millions of years.

use std::io::{self, Read};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// `?` stands for any byte.
const SIGNATURES: [&[u8; SIGNATURE_SIZE]; 2] = [b"RIFF????WAVE", b"RF64????WAVE"];
const SIGNATURE_SIZE: usize = 12;
const READ_SIZE: usize = 4096;

/// Reads up to the end of the current file. Its clones share their position, since a decoder keeps
/// the one that it is given.
#[derive(Clone)]
pub(super) struct Splitter(Arc<Mutex<Buffered>>);

struct Buffered {
    source: Box<dyn Read + Send>,
    bytes: Vec<u8>,
    /// Whether `bytes` begins with the current file's own first byte. `None` before the first file.
    is_at_start: Option<bool>,
    has_ended: bool,
}

impl Splitter {
    pub fn new(source: impl Read + Send + 'static) -> Self {
        let buffered = Buffered {
            source: Box::new(source),
            bytes: Vec::new(),
            is_at_start: None,
            has_ended: false,
        };
        Self(Arc::new(Mutex::new(buffered)))
    }

    /// Skips the rest of the current file. Returns whether another follows.
    pub fn next_file(&mut self) -> io::Result<bool> {
        if self.lock().is_at_start.is_some() {
            io::copy(self, &mut io::sink())?;
        }
        let mut buffered = self.lock();
        buffered.is_at_start = Some(true);
        Ok(buffered.available()? > 0)
    }

    fn lock(&self) -> MutexGuard<'_, Buffered> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Buffered {
    /// Waits for bytes that surely belong to the current file, and returns how many there are.
    fn available(&mut self) -> io::Result<usize> {
        loop {
            let may_be_next = |&at: &usize| {
                let rest = &self.bytes[at..];
                let fits = |signature: &[u8; _]| {
                    signature
                        .iter()
                        .zip(rest)
                        .all(|(wanted, byte)| *wanted == b'?' || wanted == byte)
                };
                SIGNATURES.into_iter().any(fits)
                    && (rest.len() >= SIGNATURE_SIZE || !self.has_ended)
            };
            let from = usize::from(self.is_at_start == Some(true));
            let size = (from..self.bytes.len()).find(may_be_next).unwrap_or(self.bytes.len());
            if size > 0 || self.has_ended || self.bytes.len() >= SIGNATURE_SIZE {
                return Ok(size);
            }
            let mut more = [0; READ_SIZE];
            match self.source.read(&mut more) {
                Ok(0) => self.has_ended = true,
                Ok(size) => self.bytes.extend(&more[..size]),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
    }
}

impl Read for Splitter {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let mut buffered = self.lock();
        let size = buffered.available()?.min(out.len());
        out[..size].copy_from_slice(buffered.bytes.drain(..size).as_slice());
        if size > 0 {
            buffered.is_at_start = Some(false);
        }
        Ok(size)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Cursor;

    use super::*;

    /// Gives its bytes a few at a time.
    struct Trickle(Cursor<Vec<u8>>, usize);

    impl Read for Trickle {
        fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
            self.0.read(&mut out[..self.1])
        }
    }

    #[test]
    fn files_are_found_wherever_the_reads_end() {
        let files: [&[u8]; 4] = [
            b"tag R",
            b"RIFF\0\0\0\0WAVE RIFF....WEBP RIF",
            b"RF64\xff\xff\xff\xffWAVE",
            b"RIFF1234WAVE RIFF1234WAV",
        ];
        for step in 1..=40 {
            let mut splitter = Splitter::new(Trickle(Cursor::new(files.concat()), step));
            let mut found = Vec::new();
            while splitter.next_file().unwrap() {
                splitter.read_to_end(found.push_mut(Vec::new())).unwrap();
            }
            assert_eq!(found, files, "{step} bytes at a time");
        }
    }
}
