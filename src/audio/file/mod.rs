//! Audio files, streamed in and out.

mod compressed;
mod pipe;
#[cfg(test)]
mod tests;
mod wav;
mod writer;

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

pub(crate) use writer::WavWriter;

use super::Signal;
use crate::dsp::Resampler;
use crate::error::{Error, Result, invalid};

const RATES: RangeInclusive<u32> = 1000..=768_000;

/// What one read of a file gave.
enum Piece {
    /// Mono samples at this rate.
    Samples(u32),
    /// A pipe has nothing just now.
    Pending,
    End,
}

trait Decode: Send {
    /// Appends the next few samples. `UnexpectedEof` says that the file was cut short.
    fn read(&mut self, out: &mut Vec<f32>) -> io::Result<Piece>;
}

fn checked_rate(rate: u32) -> io::Result<u32> {
    let (lowest, highest) = (RATES.start(), RATES.end());
    let error = || invalid(format!("its rate is {rate} Hz, not within {lowest} to {highest}"));
    RATES.contains(&rate).then_some(rate).ok_or_else(error)
}

/// Knows the kind of file by its first bytes.
fn decoder_for(path: &Path) -> io::Result<Box<dyn Decode>> {
    let file = File::open(path)?;
    let metadata = file.metadata()?;
    let size = metadata.is_file().then_some(metadata.len());
    let mut magic = Vec::new();
    (&file).take(12).read_to_end(&mut magic)?;
    let whole = Cursor::new(magic.clone()).chain(file);
    let named_mp3 = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("mp3"));
    let other = |kind| invalid(format!("it is {kind}, and conf reads WAV, FLAC and MP3"));
    let decoder: Box<dyn Decode> = match &magic[..] {
        [] => return Err(invalid("it is empty")),
        [b'R', b'I', b'F', b'F', ..] | [b'R', b'F', b'6', b'4', ..] => {
            Box::new(wav::WavReader::new(whole, size)?)
        }
        [b'R', b'I', b'F', b'X', ..] => return Err(other("big-endian RIFX")),
        [b'O', b'g', b'g', b'S', ..] => return Err(other("Ogg")),
        [b'F', b'O', b'R', b'M', ..] => return Err(other("AIFF")),
        [b'.', b's', b'n', b'd', ..] => return Err(other("Sun AU")),
        [_, _, _, _, b'f', b't', b'y', b'p', ..] => return Err(other("MP4")),
        [b'f', b'L', b'a', b'C', ..] | [b'I', b'D', b'3', ..] | [0xff, 0xe0..=0xfd, ..] => {
            Box::new(compressed::CompressedReader::new(whole)?)
        }
        _ if named_mp3 => Box::new(compressed::CompressedReader::new(whole)?),
        _ => return Err(other("no known kind of audio file")),
    };
    if size.is_some() { Ok(decoder) } else { Ok(Box::new(pipe::ReadAhead::new(decoder)?)) }
}

/// A file at whatever rate the call wants, and silence after it.
pub(super) struct FileSignal {
    path: PathBuf,
    /// `None` after the end.
    decoder: Option<Box<dyn Decode>>,
    /// Samples as the file has them, and their rate.
    decoded: (Vec<f32>, u32),
    resampler: Resampler,
    converted: Vec<f32>,
    warning: Option<String>,
}

impl FileSignal {
    pub fn open(path: &Path) -> Result<Self> {
        let decoder =
            decoder_for(path).map_err(|cause| Error::Read { path: path.into(), cause })?;
        let mut signal = Self {
            path: path.into(),
            decoder: Some(decoder),
            decoded: (Vec::new(), *RATES.start()),
            resampler: Resampler::default(),
            converted: Vec::new(),
            warning: None,
        };
        // A file that cannot be decoded should fail now, not when the call has begun.
        signal.decode()?;
        Ok(signal)
    }

    /// Returns whether there may be more right away.
    fn decode(&mut self) -> Result<bool> {
        let Some(decoder) = &mut self.decoder else { return Ok(false) };
        match decoder.read(&mut self.decoded.0) {
            Ok(Piece::Samples(rate)) => {
                self.decoded.1 = rate;
                return Ok(true);
            }
            Ok(Piece::Pending) => return Ok(false),
            Ok(Piece::End) => {}
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                self.warning =
                    Some(format!("{} holds less than its header says", self.path.display()));
            }
            Err(cause) => return Err(Error::Read { path: self.path.clone(), cause }),
        }
        self.decoder = None;
        self.resampler.finish(&mut self.converted);
        Ok(false)
    }

    /// Converts beyond `frames`, so that the end is known when the last sample goes out.
    fn convert(&mut self, rate: u32, frames: usize) -> Result<()> {
        while self.converted.len() <= frames && (!self.decoded.0.is_empty() || self.decode()?) {
            self.resampler.retune(self.decoded.1, rate, &mut self.converted);
            self.resampler.push(&self.decoded.0, &mut self.converted);
            self.decoded.0.clear();
        }
        Ok(())
    }
}

impl Signal for FileSignal {
    fn fill(&mut self, rate: u32, block: &mut [f32]) -> Result<()> {
        self.convert(rate, block.len())?;
        block.fill(0.0);
        // A pipe that lags gets whole blocks of silence, rather than a hole in each.
        if self.converted.len() >= block.len() || self.decoder.is_none() {
            let frames = self.converted.len().min(block.len());
            block[..frames].copy_from_slice(&self.converted[..frames]);
            self.converted.drain(..frames);
        }
        Ok(())
    }

    fn skip(&mut self, rate: u32, mut frames: u64) -> Result<()> {
        while frames > 0 {
            self.convert(rate, 0)?;
            let skipped = frames.min(self.converted.len() as u64);
            self.converted.drain(..skipped as usize);
            frames = if skipped == 0 { 0 } else { frames - skipped };
        }
        Ok(())
    }

    fn has_ended(&self) -> bool {
        self.decoder.is_none() && self.converted.is_empty()
    }

    fn take_warning(&mut self) -> Option<String> {
        self.warning.take()
    }
}
