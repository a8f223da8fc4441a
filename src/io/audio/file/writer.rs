//! Writing sound: to a WAV file that is valid at every moment, or to a pipe.

use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::RawFormat;
use crate::base::error::Result;
use crate::base::time::frames_in;
use crate::io::writer::{Amount, Content, FileFormat, Writer, Writers};
use crate::media::codec::write_wav_samples;
use crate::media::dsp::Resampler;
use crate::media::frames::{Frames, SampleSpec, Sound};

/// What the header says until the first sound tells the true rate.
const PROVISIONAL_RATE: u32 = 8000;

/// More silence at once might not fit the writer's queue.
const MAX_SILENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Default)]
pub(crate) enum FileLayout {
    /// WAV in mono and 16 bits, at the rate of the first sound.
    #[default]
    Mono,
    /// WAV in so many channels, with the rate and the bits of the first sound.
    Channels(usize),
    Raw(RawFormat),
}

impl FileLayout {
    /// With the channels that the user has asked for, if any.
    pub fn wav(channels: Option<u8>) -> Self {
        channels.map_or(Self::Mono, |channels| Self::Channels(channels.into()))
    }

    fn spec(self, first: SampleSpec) -> SampleSpec {
        match self {
            Self::Mono => SampleSpec::mono(first.rate),
            Self::Channels(channels) => SampleSpec { channels, ..first },
            Self::Raw(raw) => SampleSpec::new(raw.rate, raw.channels.into()),
        }
    }
}

struct SoundFormat {
    layout: FileLayout,
    first: OnceLock<SampleSpec>,
}

impl SoundFormat {
    fn spec(&self) -> SampleSpec {
        self.layout.spec(self.first.get().copied().unwrap_or(SampleSpec::mono(PROVISIONAL_RATE)))
    }
}

impl FileFormat for SoundFormat {
    fn content(&self) -> Content {
        Content::Sound
    }

    fn header(&self, length: Option<u64>) -> Vec<u8> {
        if let FileLayout::Raw(_) = self.layout {
            Vec::new()
        } else {
            self.spec().wav_header(length)
        }
    }

    fn describe(&self, amount: Amount) -> String {
        let length = self.spec().duration(amount.bytes as usize / self.spec().frame_size());
        format!("{:.2} s of sound", length.as_secs_f64())
    }
}

/// Converts all sound to the file's rate and channels.
pub(crate) struct SoundWriter {
    writer: Writer,
    format: Arc<SoundFormat>,
    resampler: Resampler,
    converted: Frames,
    bytes: Vec<u8>,
}

impl SoundWriter {
    pub fn create(path: &Path, layout: FileLayout, writers: &mut Writers) -> Result<Self> {
        let format = Arc::new(SoundFormat { layout, first: OnceLock::new() });
        Ok(Self {
            writer: writers.create(path, format.clone())?,
            converted: Frames::new(format.spec()),
            format,
            resampler: Resampler::default(),
            bytes: Vec::new(),
        })
    }

    pub fn write(&mut self, sound: &Sound<'_>) {
        self.format.first.get_or_init(|| sound.spec);
        self.converted.set_spec(self.format.spec());
        self.resampler.push(*sound, &mut self.converted);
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
        let frames = frames_in(length.min(MAX_SILENCE), self.converted.spec.rate);
        for done in (0..frames).step_by(PIECE as usize) {
            self.converted.resize(PIECE.min(frames - done) as usize);
            self.write_converted();
        }
    }

    /// Writes what the resampler still holds.
    pub fn flush(&mut self) {
        self.resampler.finish(&mut self.converted);
        self.write_converted();
    }

    fn write_converted(&mut self) {
        self.bytes.clear();
        write_wav_samples(self.converted.view(), &mut self.bytes);
        self.converted.clear();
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
        let format =
            SoundFormat { layout: FileLayout::Mono, first: SampleSpec::mono(48_000).into() };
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
