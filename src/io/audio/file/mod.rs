//! Audio files, streamed in and out.

mod compressed;
mod pipe;
mod splitter;
#[cfg(test)]
mod tests;
mod wav;
mod writer;

use std::fs::{self, File};
use std::io::{self, Cursor, Read};
use std::ops::RangeInclusive;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use compressed::CompressedReader;
use symphonia::core::io::ReadOnlySource;
pub(crate) use writer::{FileLayout, SoundWriter};

use super::Signal;
use crate::base::error::{Error, Result, invalid};
use crate::endpoint::Notice;
use crate::media::dsp::Resampler;
use crate::media::frames::{Frames, SampleSpec};

pub(crate) const STANDARD_INPUT: &str = "/dev/stdin";
const ID3V1_SIZE: u64 = 128;
const RATES: RangeInclusive<u32> = 1000..=768_000;

/// Interleaved 16-bit little-endian samples, with no header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RawFormat {
    pub rate: u32,
    pub channels: u16,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct ReadOptions {
    pub raw: Option<RawFormat>,
    /// Whether a named pipe ends when its writer closes it, and waits for no other.
    pub ends_with_writer: bool,
}

/// What one read of a file gave.
enum Piece {
    Sound,
    /// A pipe has nothing just now.
    Pending,
    /// A file in a pipe has ended, and another may follow.
    EndOfFile,
    End,
}

trait Decode: Send {
    /// Puts the next few frames in the empty `out`. `UnexpectedEof` says that the file was cut short.
    fn read(&mut self, out: &mut Frames) -> io::Result<Piece>;

    /// Whether more sound may come after an error.
    fn outlasts_errors(&self) -> bool {
        false
    }
}

fn empty() -> io::Error {
    invalid("it is empty")
}

fn checked_rate(rate: u32) -> io::Result<u32> {
    let lowest = RATES.start();
    let highest = RATES.end();
    let error = || invalid(format!("its rate is {rate} Hz, not within {lowest} to {highest}"));
    RATES.contains(&rate).then_some(rate).ok_or_else(error)
}

/// An ID3v1 tag after a FLAC stream would spoil its last frame.
fn ends_in_tag(file: &File, size: u64) -> bool {
    let mut mark = [0; 3];
    size >= ID3V1_SIZE
        && file.read_exact_at(&mut mark, size - ID3V1_SIZE).is_ok()
        && &mark == b"TAG"
}

/// The first twelve bytes after any ID3v2 tags, which programs put before every kind of file.
fn first_bytes(file: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut magic = Vec::new();
    loop {
        file.take(10 - magic.len() as u64).read_to_end(&mut magic)?;
        let [b'I', b'D', b'3', _, _, flags, ref size @ ..] = magic[..] else { break };
        let size = size.iter().fold(0, |size, &byte| size << 7 | u64::from(byte & 0x7f));
        let footer = if flags & 0x10 != 0 { 10 } else { 0 };
        io::copy(&mut file.take(size + footer), &mut io::sink())?;
        magic.clear();
    }
    file.take(2).read_to_end(&mut magic)?;
    Ok(magic)
}

/// symphonia multiplies the bytes in a packet unchecked, and allocates the result.
fn check_caf(mut file: impl Read) -> io::Result<()> {
    let mut start = [0; 40];
    file.read_exact(&mut start).map_err(|_| invalid("it is cut short within its header"))?;
    match start {
        [.., 0, 0, _, _] => Ok(()),
        _ => Err(invalid("it is CAF with packets of 64 KiB or more")),
    }
}

fn open_decoder(path: &Path, options: ReadOptions) -> io::Result<Box<dyn Decode>> {
    let about = fs::metadata(path)?;
    if !about.is_file() && !about.is_dir() {
        return Ok(Box::new(pipe::PipeReader::open(path, options)?));
    }
    let file = File::open(path)?;
    if let Some(raw) = options.raw {
        return Ok(Box::new(wav::WavReader::raw(file, raw)));
    }
    let audio_end = ends_in_tag(&file, about.len()).then(|| about.len() - ID3V1_SIZE);
    let mut file = file.take(u64::MAX);
    let magic = first_bytes(&mut file)?;
    if let Some(end) = audio_end.filter(|_| !magic.starts_with(b"R")) {
        file.set_limit(end.saturating_sub(u64::MAX - file.limit()));
    }
    decoder_for(path, magic, file, Some(about.len()))
}

/// Chooses a decoder by the file's first bytes, `magic`. `size` is `None` for a pipe.
fn decoder_for(
    path: &Path,
    magic: Vec<u8>,
    rest: impl Read + Send + Sync + 'static,
    size: Option<u64>,
) -> io::Result<Box<dyn Decode>> {
    let whole = Cursor::new(magic.clone()).chain(rest);
    let named_mp3 = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("mp3"));
    let other = |kind| {
        invalid(format!(
            "it is {kind}, and conf reads WAV, AIFF, CAF, FLAC, MP3, Ogg, WebM and M4A; ffmpeg converts others"
        ))
    };
    // These formats are read by seeking, or at least from their start again.
    let reopened = |kind| match size {
        Some(_) => CompressedReader::new(Box::new(File::open(path)?), kind),
        None => {
            Err(invalid(format!("it is {kind}, which conf reads from a file but not from a pipe")))
        }
    };
    let streamed =
        |source, kind| CompressedReader::new(Box::new(ReadOnlySource::new(source)), kind);
    Ok(match &magic[..] {
        [] => return Err(empty()),
        [b'R', b'I', b'F', b'F', ..] | [b'R', b'F', b'6', b'4', ..] => {
            match wav::WavReader::new(whole, size) {
                Err(error) if error.kind() == io::ErrorKind::Unsupported => {
                    Box::new(reopened("ADPCM WAV")?)
                }
                reader => Box::new(reader?),
            }
        }
        [b'R', b'I', b'F', b'X', ..] => return Err(other("big-endian RIFX")),
        [b'O', b'g', b'g', b'S', ..] => Box::new(streamed(whole, "Ogg Opus or Vorbis")?),
        [b'F', b'O', b'R', b'M', ..] => Box::new(reopened("AIFF")?),
        [b'c', b'a', b'f', b'f', ..] => {
            check_caf(whole)?;
            Box::new(reopened("CAF")?)
        }
        // As a stream, so that a file that has lost its index still plays.
        [0x1a, 0x45, 0xdf, 0xa3, ..] => Box::new(streamed(whole, "WebM or Matroska")?),
        [b'.', b's', b'n', b'd', ..] => return Err(other("Sun AU")),
        [_, _, _, _, b'f', b't', b'y', b'p', ..] => Box::new(reopened("M4A")?),
        [0xff, 0xf0 | 0xf1 | 0xf8 | 0xf9, ..] => Box::new(streamed(whole, "AAC")?),
        [0xff, 0xf4 | 0xf5 | 0xfc | 0xfd, ..] => Box::new(streamed(whole, "MP2")?),
        [b'f', b'L', b'a', b'C', ..] | [0xff, 0xe0..=0xfb, ..] => {
            Box::new(streamed(whole, "FLAC or MP3")?)
        }
        _ if named_mp3 => Box::new(streamed(whole, "FLAC or MP3")?),
        _ => return Err(other("no known kind of audio file")),
    })
}

/// A file converted to the call's rate and channels, followed by silence.
pub(crate) struct FileSignal {
    path: PathBuf,
    options: ReadOptions,
    /// `None` after the end.
    decoder: Option<Box<dyn Decode>>,
    /// Sound as the file has it.
    decoded: Frames,
    resampler: Resampler,
    converted: Frames,
    /// Whether `converted` ends where a file does, so that nothing more is to be waited for.
    is_complete: bool,
    notice: Option<Notice>,
}

impl FileSignal {
    pub fn open(path: &Path, options: ReadOptions) -> Result<Self> {
        let failure = |cause| Error::Read { path: path.into(), cause };
        let mut signal = Self {
            path: path.into(),
            options,
            decoder: Some(open_decoder(path, options).map_err(failure)?),
            decoded: Frames::default(),
            resampler: Resampler::default(),
            converted: Frames::default(),
            is_complete: false,
            notice: None,
        };
        // A file that cannot be decoded should fail now, not when the call has begun.
        signal.decode().map_err(failure)?;
        Ok(signal)
    }

    /// Returns whether there may be more right away.
    fn decode(&mut self) -> io::Result<bool> {
        let Some(decoder) = &mut self.decoder else { return Ok(false) };
        let piece = decoder.read(&mut self.decoded);
        let goes_on = match piece {
            Ok(Piece::Sound) => {
                self.is_complete = false;
                return Ok(true);
            }
            Ok(Piece::Pending) => return Ok(false),
            Ok(Piece::EndOfFile) => true,
            Ok(Piece::End) => false,
            Err(_) => decoder.outlasts_errors(),
        };
        self.decoder.take_if(|_| !goes_on);
        self.is_complete = true;
        self.resampler.finish(&mut self.converted);
        match piece {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                let what = format!("{} holds less than its header says", self.path.display());
                self.notice = Some(Notice::DamagedInput(what));
                Ok(goes_on)
            }
            other => other.map(|_| goes_on),
        }
    }

    /// Resamples more than `frames`, so that the end of the file is detected with its last sample.
    fn convert(&mut self, spec: SampleSpec, frames: usize) {
        self.converted.set_spec(spec);
        while self.converted.len() <= frames {
            if self.decoded.is_empty() {
                match self.decode() {
                    Ok(true) if self.decoded.is_empty() => continue,
                    Ok(true) => {}
                    Ok(false) => return,
                    Err(cause) => {
                        return self.report(Error::Read { path: self.path.clone(), cause });
                    }
                }
            }
            self.resampler.push(self.decoded.view(), &mut self.converted);
            self.decoded.clear();
        }
    }

    fn report(&mut self, error: Error) {
        self.notice = Some(Notice::UnreadableInput(error.to_string()));
    }
}

impl Signal for FileSignal {
    fn fill(&mut self, block: &mut Frames) {
        self.convert(block.spec, block.len());
        block.samples.fill(0.0);
        // A pipe that lags gets whole blocks of silence, rather than a hole in each.
        if self.converted.len() >= block.len() || self.is_complete {
            let frames = self.converted.len().min(block.len());
            block
                .slice_mut(..frames)
                .samples
                .copy_from_slice(self.converted.slice(..frames).samples);
            self.converted.remove(..frames);
        }
    }

    fn skip(&mut self, spec: SampleSpec, mut frames: u64) {
        while frames > 0 {
            self.convert(spec, 0);
            let skipped = frames.min(self.converted.len() as u64);
            self.converted.remove(..skipped as usize);
            frames = if skipped == 0 { 0 } else { frames - skipped };
        }
    }

    /// A pipe goes on where it was.
    fn rewind(&mut self) {
        if self.path.is_file() {
            match Self::open(&self.path, self.options) {
                Ok(fresh) => *self = fresh,
                Err(error) => self.report(error),
            }
        }
    }

    fn has_ended(&self) -> bool {
        self.decoder.is_none() && self.converted.is_empty()
    }

    fn poll_notice(&mut self) -> Option<Notice> {
        self.notice.take()
    }
}
