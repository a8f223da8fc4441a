//! Writing a WAV file that is valid at every moment.

use std::fs::File;
use std::io::{self, BufWriter, Seek};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::base::error::{Error, Result};
use crate::base::time::frames_in;
use crate::media::dsp::{Resampler, to_i16};
use crate::media::pace::Sound;

/// What the header says until the first sound tells the true rate.
const PROVISIONAL_RATE: u32 = 8000;
/// The header's length is updated after this much audio.
const CHECKPOINT: Duration = Duration::from_millis(250);
/// The RIFF size is 32 bits and includes the header.
const MAX_SAMPLES: usize = (u32::MAX as usize - 44) / 2;

/// 16-bit mono, at the rate of the first sound. Later sound is converted to that.
pub(crate) struct WavWriter {
    path: PathBuf,
    file: File,
    /// `None` until the first audio is written.
    wav: Option<hound::WavWriter<BufWriter<File>>>,
    resampler: Resampler,
    pending: Vec<f32>,
    unsaved: usize,
}

impl WavWriter {
    pub fn create(path: &Path) -> Result<Self> {
        let create = || {
            let file = File::create(path)?;
            begin(&file, PROVISIONAL_RATE)?.finalize()?;
            Ok(file)
        };
        let file = create().map_err(|error| failure(path, error))?;
        let resampler = Resampler::default();
        Ok(Self { path: path.into(), file, wav: None, resampler, pending: Vec::new(), unsaved: 0 })
    }

    pub fn write(&mut self, sound: &Sound<'_>) -> Result<()> {
        if self.wav.is_none() {
            self.wav =
                Some(begin(&self.file, sound.rate).map_err(|error| failure(&self.path, error))?);
        }
        self.resampler.retune(sound.rate, self.rate(), &mut self.pending);
        self.resampler.push(sound.samples, &mut self.pending);
        self.save(false)
    }

    pub fn write_silence(&mut self, length: Duration) -> Result<()> {
        const PIECE: u64 = 4096;
        let frames = frames_in(length, self.rate());
        (0..frames).step_by(PIECE as usize).try_for_each(|done| {
            self.pending.resize(PIECE.min(frames - done) as usize, 0.0);
            self.save(false)
        })
    }

    pub fn close(mut self) -> Result<()> {
        self.resampler.finish(&mut self.pending);
        self.save(true)
    }

    fn rate(&self) -> u32 {
        self.wav.as_ref().map_or(PROVISIONAL_RATE, |wav| wav.spec().sample_rate)
    }

    fn save(&mut self, last: bool) -> Result<()> {
        let checkpoint = frames_in(CHECKPOINT, self.rate()) as usize;
        let Some(wav) = &mut self.wav else { return Ok(()) };
        let mut save = || {
            if wav.len() as usize + self.pending.len() > MAX_SAMPLES {
                return Err(io::Error::other("a WAV file holds at most 4 GiB").into());
            }
            self.unsaved += self.pending.len();
            self.pending.drain(..).try_for_each(|sample| wav.write_sample(to_i16(sample)))?;
            if last || self.unsaved >= checkpoint {
                self.unsaved = 0;
                wav.flush()?;
            }
            Ok(())
        };
        save().map_err(|error| failure(&self.path, error))
    }
}

fn begin(mut file: &File, sample_rate: u32) -> hound::Result<hound::WavWriter<BufWriter<File>>> {
    file.rewind()?;
    let sample_format = hound::SampleFormat::Int;
    let spec = hound::WavSpec { channels: 1, sample_rate, bits_per_sample: 16, sample_format };
    let mut wav = hound::WavWriter::new(BufWriter::new(file.try_clone()?), spec)?;
    wav.flush()?;
    Ok(wav)
}

fn failure(path: &Path, error: hound::Error) -> Error {
    let cause = match error {
        hound::Error::IoError(cause) => cause,
        other => io::Error::other(other),
    };
    Error::Write { path: path.into(), cause }
}
