//! Writing sound as 16-bit samples: to a WAV file that is valid at every moment, or to a pipe.

use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::RawFormat;
use crate::base::error::Result;
use crate::base::time::frames_in;
use crate::io::writer::{Amount, Content, FileFormat, Writer, Writers};
use crate::media::dsp::{Resampler, to_i16};
use crate::media::pace::Sound;
use crate::wire::wav::{self, SAMPLE_SIZE};

/// What the header says until the first sound tells the true rate.
const PROVISIONAL_RATE: u32 = 8000;

/// More silence at once might not fit the writer's queue.
const MAX_SILENCE: Duration = Duration::from_secs(60);

struct SoundFormat {
    rate: OnceLock<u32>,
    channels: u16,
    is_raw: bool,
}

impl SoundFormat {
    fn rate(&self) -> u32 {
        self.rate.get().copied().unwrap_or(PROVISIONAL_RATE)
    }

    fn frame_size(&self) -> u16 {
        self.channels * SAMPLE_SIZE
    }
}

impl FileFormat for SoundFormat {
    fn content(&self) -> Content {
        Content::Sound
    }

    fn header(&self, length: Option<u64>) -> Vec<u8> {
        if self.is_raw { Vec::new() } else { wav::header(self.rate(), self.channels, length) }
    }

    fn describe(&self, amount: Amount) -> String {
        let seconds = amount.bytes as f64 / f64::from(self.rate() * u32::from(self.frame_size()));
        format!("{seconds:.2} s of sound")
    }
}

/// WAV is mono, at the rate of the first sound. Other sound is converted to the file's rate.
pub(crate) struct SoundWriter {
    writer: Writer,
    format: Arc<SoundFormat>,
    resampler: Resampler,
    converted: Vec<f32>,
    bytes: Vec<u8>,
}

impl SoundWriter {
    pub fn create(path: &Path, raw: Option<RawFormat>, writers: &mut Writers) -> Result<Self> {
        let format = Arc::new(SoundFormat {
            rate: raw.map_or_else(OnceLock::new, |raw| raw.rate.into()),
            channels: raw.map_or(1, |raw| raw.channels),
            is_raw: raw.is_some(),
        });
        let writer = writers.create(path, format.clone())?;
        Ok(Self {
            writer,
            format,
            resampler: Resampler::default(),
            converted: Vec::new(),
            bytes: Vec::new(),
        })
    }

    pub fn write(&mut self, sound: &Sound<'_>) {
        let rate = *self.format.rate.get_or_init(|| sound.rate);
        self.resampler.retune(sound.rate, rate, &mut self.converted);
        self.resampler.push(sound.samples, &mut self.converted);
        self.write_converted();
    }

    /// Fails once anything could not be written.
    pub fn check(&self) -> Result<()> {
        self.writer.check()
    }

    /// Fills a stall of this process. The reader of a pipe has waited through it already.
    pub fn write_silence(&mut self, length: Duration) {
        const PIECE: u64 = 4096;
        if self.writer.is_stream() {
            return;
        }
        let frames = frames_in(length.min(MAX_SILENCE), self.format.rate());
        for done in (0..frames).step_by(PIECE as usize) {
            self.converted.resize(PIECE.min(frames - done) as usize, 0.0);
            self.write_converted();
        }
    }

    /// Writes what the resampler still holds.
    pub fn flush(&mut self) {
        std::mem::take(&mut self.resampler).finish(&mut self.converted);
        self.write_converted();
    }

    fn write_converted(&mut self) {
        self.bytes.clear();
        for sample in self.converted.drain(..).map(to_i16) {
            (0..self.format.channels).for_each(|_| self.bytes.extend(sample.to_le_bytes()));
        }
        if !self.bytes.is_empty() {
            self.writer.write(&self.bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::os::unix::fs::FileExt;
    use std::process::Command;

    use super::*;

    /// The file is sparse, so its gigabytes cost nothing.
    #[test]
    fn ffprobe_reads_the_length_on_both_sides_of_4_gib() {
        let format = SoundFormat { rate: 48_000.into(), channels: 1, is_raw: false };
        let last_riff = (1 << 32) - 74;
        for (length, magic) in
            [(96_000, b"RIFF"), (last_riff, b"RIFF"), (last_riff + 2, b"RF64"), (9 << 30, b"RF64")]
        {
            let path = tempfile::NamedTempFile::new().unwrap();
            let header = format.header(Some(length));
            assert!(header.starts_with(magic) && header.len() == 80);
            let file = File::create(&path).unwrap();
            file.write_all_at(&header, 0).unwrap();
            file.set_len(80 + length).unwrap();
            let mut ffprobe = Command::new("ffprobe");
            ffprobe.args("-v warning -show_entries stream=duration_ts -of csv=p=0".split(' '));
            let output = ffprobe.arg(path.path()).output().expect("scripts/test installs ffprobe");
            assert_eq!(String::from_utf8_lossy(&output.stdout).trim(), (length / 2).to_string());
            assert_eq!(String::from_utf8_lossy(&output.stderr), "");
        }
    }
}
