//! Unpacking gzip, with a guard against files that unpack to far more than any capture does.

use std::io::{self, BufRead, Read, Take};

use flate2::bufread::MultiGzDecoder;

/// A call of pure silence compresses 40 times, and gzip can reach 1000.
const MAX_EXPANSION: u64 = 200;
/// A file of any size may unpack to this much.
const MIN_ALLOWED: u64 = 16 << 20;
/// How far any part of a file may exceed `MAX_EXPANSION`. This bounds the work before a refusal,
/// however large the file is.
const MAX_EXCESS: u64 = 64 << 20;

pub(super) const MAGIC: [u8; 2] = [0x1f, 0x8b];

/// Fails with `FileTooLarge` beyond the limits.
pub(super) struct Unpacker<R> {
    /// `Take` counts the packed bytes.
    decoder: MultiGzDecoder<Take<R>>,
    /// What the rest of the file may unpack to.
    allowed: u64,
    /// A leaky bucket, which unpacked bytes fill and packed bytes drain.
    excess: u64,
}

impl<R: BufRead> Unpacker<R> {
    pub fn new(packed: R, size: u64) -> Self {
        Self {
            decoder: MultiGzDecoder::new(packed.take(u64::MAX)),
            allowed: MIN_ALLOWED.max(size.saturating_mul(MAX_EXPANSION)),
            excess: 0,
        }
    }

    /// Whether the file exceeds the limits from its start. Unpacking is much faster than parsing,
    /// and for an ordinary capture this stops after the first step.
    pub fn begins_too_large(mut self) -> bool {
        const STEP: u64 = 1 << 18;
        loop {
            match io::copy(&mut self.by_ref().take(STEP), &mut io::sink()) {
                Ok(STEP) if self.excess > 0 => {}
                Ok(_) => return false,
                Err(error) => return error.kind() == io::ErrorKind::FileTooLarge,
            }
        }
    }
}

impl<R: BufRead> Read for Unpacker<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let before = self.decoder.get_ref().limit();
        let size = self.decoder.read(buffer)?;
        let packed = before - self.decoder.get_ref().limit();
        self.excess = (self.excess + size as u64).saturating_sub(packed * MAX_EXPANSION);
        self.allowed = (self.allowed.checked_sub(size as u64))
            .filter(|_| self.excess <= MAX_EXCESS)
            .ok_or_else(too_large)?;
        Ok(size)
    }
}

pub(super) fn too_large() -> io::Error {
    let why = format!(
        "it, or a long part of it, unpacks to over {MAX_EXPANSION} times its size; if that is right, gunzip it first"
    );
    io::Error::new(io::ErrorKind::FileTooLarge, why)
}
