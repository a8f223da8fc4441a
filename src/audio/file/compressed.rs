//! Reading FLAC and MP3.

use std::io::{self, Read};

use symphonia::core::codecs::audio::{AudioCodecParameters, AudioDecoder, AudioDecoderOptions};
use symphonia::core::errors::Error;
use symphonia::core::formats::probe::Hint;
use symphonia::core::formats::{FormatOptions, FormatReader, TrackType};
use symphonia::core::io::{MediaSourceStream, ReadOnlySource};
use symphonia::core::meta::MetadataOptions;

use super::{Decode, Piece, checked_rate};
use crate::dsp::downmix;
use crate::error::invalid;

/// Players pass over a damaged frame. So many in a row mean that this is not audio.
const MOST_DAMAGED_FRAMES: usize = 16;

pub(super) struct CompressedReader {
    container: Box<dyn FormatReader>,
    decoder: Box<dyn AudioDecoder>,
    /// Frames that the header promises and that have not come yet.
    remaining: u64,
    interleaved: Vec<f32>,
}

fn new_decoder(parameters: &AudioCodecParameters) -> Result<Box<dyn AudioDecoder>, Error> {
    symphonia::default::get_codecs().make_audio_decoder(parameters, &AudioDecoderOptions::default())
}

impl CompressedReader {
    pub fn new(source: impl Read + Send + Sync + 'static) -> io::Result<Self> {
        let not_audio = |error: Error| invalid(format!("it is not valid FLAC or MP3 ({error})"));
        let stream =
            MediaSourceStream::new(Box::new(ReadOnlySource::new(source)), Default::default());
        let container = symphonia::default::get_probe()
            .probe(&Hint::new(), stream, FormatOptions::default(), MetadataOptions::default())
            .map_err(not_audio)?;
        let track = container.default_track(TrackType::Audio);
        let parameters = track.and_then(|track| track.codec_params.as_ref()?.audio());
        let decoder = new_decoder(parameters.ok_or_else(|| invalid("it holds no audio"))?)
            .map_err(not_audio)?;
        let remaining = track.and_then(|track| track.num_frames).unwrap_or(0);
        Ok(Self { container, decoder, remaining, interleaved: Vec::new() })
    }
}

impl Decode for CompressedReader {
    fn read(&mut self, out: &mut Vec<f32>) -> io::Result<Piece> {
        for _ in 0..MOST_DAMAGED_FRAMES {
            let mut packet = match self.container.next_packet() {
                Ok(Some(packet)) => packet,
                Ok(None) if self.remaining == 0 => return Ok(Piece::End),
                Ok(None) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Err(Error::IoError(error)) => return Err(error),
                Err(error) => return Err(invalid(error.to_string())),
            };
            // Files joined end to end go on past the length that the first one states.
            if self.remaining == 0 {
                packet.trim_end = Default::default();
            }
            if self.decoder.decode(&packet).is_err() {
                // A decoder keeps to its first rate and channels, and joined files may not.
                self.decoder = new_decoder(self.decoder.codec_params())
                    .map_err(|error| invalid(error.to_string()))?;
                if self.decoder.decode(&packet).is_err() {
                    continue;
                }
            }
            let audio = self.decoder.last_decoded();
            audio.copy_to_vec_interleaved(&mut self.interleaved);
            let frames = self.interleaved.chunks_exact(audio.spec().channels().count().max(1));
            self.remaining = self.remaining.saturating_sub(frames.len() as u64);
            out.extend(frames.map(|frame| downmix(frame.iter().copied())));
            return checked_rate(audio.spec().rate()).map(Piece::Samples);
        }
        Err(invalid("its frames are damaged"))
    }
}
