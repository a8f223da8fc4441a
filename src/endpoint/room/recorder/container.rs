//! The file of a track: Ogg for Opus, which is stored as it was sent, and WAV for every other codec.

use crate::base::time::MediaTime;
use crate::endpoint::Patch;
use crate::media::frames::SampleSpec;
use crate::wire::ogg::OggWriter;
use crate::wire::payload::opus::{self, BLOCKS};
use crate::wire::payload::{Encoding, Format};

/// Of a silence in WAV, only so many bytes are written, to cover what was there before. The file
/// system fills the rest with zeros.
const MAX_WRITTEN_SILENCE: usize = 1 << 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Opus,
    /// Its blocks are samples, as the file has them.
    Wav(SampleSpec),
}

impl Kind {
    pub fn of(format: Format, is_stereo: bool) -> Self {
        match format.encoding {
            Encoding::Opus => Self::Opus,
            _ if is_stereo => Self::Wav(format.spec(format.channels.into())),
            _ => Self::Wav(SampleSpec::mono(format.rate)),
        }
    }

    pub fn extension(self) -> &'static str {
        if self == Self::Opus { "opus" } else { "wav" }
    }

    pub fn spec(self) -> SampleSpec {
        if let Self::Wav(spec) = self { spec } else { SampleSpec::mono(opus::RATE) }
    }

    fn rate(self) -> u32 {
        self.spec().rate
    }
}

/// A place in the file. A clone writes the file anew from there.
#[derive(Clone)]
pub(super) struct Container {
    kind: Kind,
    ogg: Option<OggWriter>,
    frames: u64,
    /// The bytes that have not been handed out yet, and where they belong.
    offset: u64,
    unwritten: Vec<u8>,
}

impl Container {
    pub fn new(kind: Kind, title: &str) -> Self {
        let mut unwritten = Vec::new();
        let ogg = (kind == Kind::Opus).then(|| OggWriter::begin(title, &mut unwritten));
        if ogg.is_none() {
            unwritten = kind.spec().wav_header(Some(0));
        }
        Self { kind, ogg, frames: 0, offset: 0, unwritten }
    }

    pub fn length(&self) -> MediaTime {
        MediaTime::from_ticks(self.frames as i64, self.kind.rate())
    }

    /// Adds a block that would begin `early` by so much. Returns false if it is left out for that.
    /// Samples are trimmed instead.
    pub fn push(&mut self, block: &[u8], length: MediaTime, early: MediaTime) -> bool {
        let frames = length.frames(self.kind.rate());
        match &mut self.ogg {
            Some(_) if early > MediaTime::ZERO => return false,
            Some(ogg) => {
                ogg.push(block, frames, &mut self.unwritten);
                self.frames += frames as u64;
            }
            None => {
                let size = self.kind.spec().frame_size();
                let rest = block.get(size * early.frames(self.kind.rate())..).unwrap_or_default();
                self.unwritten.extend(rest);
                self.frames += (rest.len() / size) as u64;
            }
        }
        true
    }

    /// Adds silence, to within 2.5 ms.
    pub fn fill(&mut self, length: MediaTime, patches: &mut Vec<Patch>) {
        let mut frames = length.frames(self.kind.rate());
        let Some(ogg) = &mut self.ogg else {
            self.frames += frames as u64;
            let size = frames * self.kind.spec().frame_size();
            self.unwritten.resize(self.unwritten.len() + size.min(MAX_WRITTEN_SILENCE), 0);
            if size > MAX_WRITTEN_SILENCE {
                self.cut(patches);
                self.offset += (size - MAX_WRITTEN_SILENCE) as u64;
            }
            return;
        };
        // A short gap is concealed, which is smoother than silence (RFC 7845 §4.1).
        let is_short = frames <= BLOCKS[5];
        let mut packet = Vec::new();
        while let Some(&block) = BLOCKS.iter().rfind(|&&block| block <= frames) {
            packet.clear();
            if is_short || block < BLOCKS[3] {
                opus::write_empty(block, &mut packet);
            } else {
                opus::write_silence(block, &mut packet);
            }
            ogg.push(&packet, block, &mut self.unwritten);
            self.frames += block as u64;
            frames -= block;
        }
    }

    /// Hands out all that has been added, so that a clone can go on from here.
    pub fn cut(&mut self, patches: &mut Vec<Patch>) {
        self.ogg.iter_mut().for_each(|ogg| ogg.end_page(&mut self.unwritten));
        let bytes = std::mem::take(&mut self.unwritten);
        let offset = self.offset;
        self.offset += bytes.len() as u64;
        match patches.last_mut().filter(|last| last.offset + last.bytes.len() as u64 == offset) {
            Some(last) => last.bytes.extend(bytes),
            None => patches.push(Patch { offset, bytes, is_end: false }),
        }
    }

    /// Makes the file end here, and be valid. With `is_last`, nothing more will be added.
    pub fn commit(&mut self, is_last: bool, patches: &mut Vec<Patch>) {
        if let Some(ogg) = self.ogg.as_mut().filter(|_| is_last) {
            // The last packet makes up for what a player skips at the start.
            let frames = BLOCKS[2];
            let mut packet = Vec::new();
            opus::write_empty(frames, &mut packet);
            ogg.push(&packet, frames, &mut self.unwritten);
            ogg.end_stream(&mut self.unwritten);
        }
        self.cut(patches);
        patches.last_mut().into_iter().for_each(|last| last.is_end = true);
        let header = match self.kind {
            Kind::Wav(spec) => Some(spec.wav_header(Some(self.frames * spec.frame_size() as u64))),
            Kind::Opus => self.ogg.as_ref().and_then(OggWriter::revised_first_page),
        };
        patches.extend(header.map(|bytes| Patch { offset: 0, bytes, is_end: false }));
    }
}
