//! Reading the formats that symphonia takes apart: FLAC, MP2, MP3, Ogg, WebM, M4A, AIFF, CAF and ADPCM.

use std::io;

use symphonia::core::codecs::audio::well_known::CODEC_ID_OPUS;
use symphonia::core::codecs::audio::{AudioCodecParameters, AudioDecoder, AudioDecoderOptions};
use symphonia::core::errors::Error;
use symphonia::core::formats::probe::Hint;
use symphonia::core::formats::well_known::{FORMAT_ID_CAF, FORMAT_ID_MKV};
use symphonia::core::formats::{FormatOptions, FormatReader, TrackType};
use symphonia::core::io::{MediaSource, MediaSourceStream};
use symphonia::core::meta::MetadataOptions;
use symphonia::core::packet::Packet;

use super::{Decode, Piece, checked_rate};
use crate::base::error::invalid;
use crate::media::codec::{Decoder, Models};
use crate::media::dsp::finite;
use crate::media::frames::{Frames, SampleSpec};
use crate::wire::payload::Format;

/// Damaged frames are skipped, but this many in a row mean that the file is not audio.
const MAX_DAMAGED_FRAMES: usize = 16;
/// Matroska need not say how long its last packet is.
const MAX_PACKET_SECONDS: f64 = 0.2;

enum Codec {
    Symphonia(Box<dyn AudioDecoder>),
    /// symphonia has no Opus decoder. `pre_skip` frames at the start are not part of the sound (RFC 7845 §4.2).
    Opus {
        decoder: Decoder,
        pre_skip: usize,
    },
}

struct Track {
    id: u32,
    codec: Codec,
    /// Frames that the header promises and that have not come yet.
    remaining: Option<u64>,
}

pub(super) struct CompressedReader {
    container: Box<dyn FormatReader>,
    track: Track,
    /// Where the latest packet of any track ends, in the container's units of time.
    reached: i64,
}

/// The pre-skip in an Opus header. MP4's has version 0 and is big-endian.
fn pre_skip_in(header: &[u8]) -> Option<u16> {
    match *header.strip_prefix(b"OpusHead")? {
        [0, _, high, low, ..] | [_, _, low, high, ..] => Some(u16::from_le_bytes([low, high])),
        _ => None,
    }
}

fn new_decoder(parameters: &AudioCodecParameters) -> io::Result<Box<dyn AudioDecoder>> {
    let decoder = symphonia::default::get_codecs()
        .make_audio_decoder(parameters, &AudioDecoderOptions::default());
    decoder.map_err(|error| invalid(format!("conf cannot decode its sound ({error})")))
}

impl Track {
    fn first_in(container: &dyn FormatReader) -> io::Result<Self> {
        let track = container.default_track(TrackType::Audio);
        let parameters = track.and_then(|track| track.codec_params.as_ref()?.audio());
        let (track, parameters) =
            track.zip(parameters).ok_or_else(|| invalid("it holds no audio"))?;
        // ffmpeg overstates the length of CAF, whose reader notices a cut by itself.
        let is_caf = container.format_info().format == FORMAT_ID_CAF;
        let mut remaining = track.num_frames.filter(|_| !is_caf);
        let codec = match parameters.codec {
            CODEC_ID_OPUS
                if parameters.channels.as_ref().is_some_and(|channels| channels.count() > 2) =>
            {
                return Err(invalid("it is Opus with more than two channels"));
            }
            CODEC_ID_OPUS => {
                let is_mono = parameters.channels.as_ref().is_some_and(|it| it.count() == 1);
                // A container that does not state the delay counts it in the track's length.
                let pre_skip = track.delay.unwrap_or_else(|| {
                    let frames =
                        parameters.extra_data.as_deref().and_then(pre_skip_in).unwrap_or(0);
                    remaining = remaining.map(|all| all.saturating_sub(frames.into()));
                    frames.into()
                });
                Codec::Opus {
                    decoder: Decoder::new(Format::OPUS, is_mono, Models::None),
                    pre_skip: pre_skip as usize,
                }
            }
            _ => Codec::Symphonia(new_decoder(parameters)?),
        };
        Ok(Self { id: track.id, codec, remaining })
    }

    /// Puts the packet's sound in the empty `out`. Returns false if the packet is damaged.
    fn decode(&mut self, packet: &Packet, out: &mut Frames) -> io::Result<bool> {
        match &mut self.codec {
            Codec::Opus { decoder, pre_skip } => {
                if Format::OPUS.frames_in(&packet.data).is_none() {
                    return Ok(false);
                }
                decoder.decode(&packet.data, out);
                let end = out.len().saturating_sub(packet.trim_end.get() as usize);
                let start = end.min(*pre_skip);
                *pre_skip -= start;
                out.resize(end);
                out.remove(..start);
            }
            Codec::Symphonia(decoder) => {
                if decoder.decode(packet).is_err() {
                    // Concatenated files may change rate or channels, which needs a new decoder.
                    *decoder = new_decoder(decoder.codec_params())?;
                    if decoder.decode(packet).is_err() {
                        return Ok(false);
                    }
                }
                let audio = decoder.last_decoded();
                let channels = audio.spec().channels().count().max(1);
                out.spec = SampleSpec::new(checked_rate(audio.spec().rate())?, channels);
                audio.copy_to_vec_interleaved(&mut out.samples);
                out.samples.iter_mut().for_each(|sample| *sample = finite(*sample));
            }
        }
        Ok(true)
    }
}

impl CompressedReader {
    /// `kind` is what the file's first bytes say that it is.
    pub fn new(source: Box<dyn MediaSource>, kind: &str) -> io::Result<Self> {
        let stream = MediaSourceStream::new(source, Default::default());
        let container = symphonia::default::get_probe()
            .probe(&Hint::new(), stream, FormatOptions::default(), MetadataOptions::default())
            .map_err(|error| invalid(format!("it is not valid {kind} ({error})")))?;
        Ok(Self { track: Track::first_in(&*container)?, container, reached: 0 })
    }

    /// A stream of Matroska has no mark at its end, and browsers state no size. Only a duration,
    /// if there is one, shows that the file was cut short.
    fn may_end_here(&self) -> bool {
        let about = self.container.media_info();
        let missing = about.duration.zip(about.time_base).map_or(0.0, |(duration, unit)| {
            let seconds = f64::from(unit.numer.get()) / f64::from(unit.denom.get());
            (duration.get() as f64 - self.reached as f64) * seconds
        });
        self.container.format_info().format == FORMAT_ID_MKV && missing <= MAX_PACKET_SECONDS
    }
}

impl Decode for CompressedReader {
    fn read(&mut self, out: &mut Frames) -> io::Result<Piece> {
        let mut damaged = 0;
        while damaged < MAX_DAMAGED_FRAMES {
            let next = self.container.next_packet();
            if let Ok(Some(packet)) = &next {
                let end = packet.pts.get().saturating_add_unsigned(packet.dur.get());
                self.reached = self.reached.max(end);
            }
            let mut packet = match next {
                Ok(Some(packet)) if packet.track_id == self.track.id => packet,
                Ok(Some(_)) => continue,
                Ok(None) if self.track.remaining.is_none_or(|frames| frames == 0) => {
                    return Ok(Piece::End);
                }
                Ok(None) => return Err(io::ErrorKind::UnexpectedEof.into()),
                // Ogg files may be chained.
                Err(Error::ResetRequired) => {
                    self.track = Track::first_in(&*self.container)?;
                    continue;
                }
                Err(Error::IoError(error))
                    if error.kind() == io::ErrorKind::UnexpectedEof && self.may_end_here() =>
                {
                    return Ok(Piece::End);
                }
                Err(Error::IoError(error)) => return Err(error),
                Err(error) => return Err(invalid(error.to_string())),
            };
            // MP3 files joined end to end go on past the length that the first one states.
            if self.track.remaining == Some(0) {
                packet.trim_end = Default::default();
            }
            if self.track.decode(&packet, out)? {
                self.track.remaining =
                    self.track.remaining.map(|frames| frames.saturating_sub(out.len() as u64));
                return Ok(Piece::Sound);
            }
            damaged += 1;
        }
        Err(invalid("its frames are damaged"))
    }
}
