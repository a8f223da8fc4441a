//! A WAV reader that tolerates the faulty headers left by recorders, editors and pipes.
//!
//! This is our own because symphonia's reader believes the lengths in the header: it refuses some
//! that a pipe leaves, and drops the last samples after others.

use std::io::{self, BufRead, BufReader, Read};

use byteorder::{ByteOrder, LittleEndian};

use super::{Decode, Piece, RawFormat, checked_rate};
use crate::base::error::invalid;
use crate::media::codec::{from_a_law, from_mu_law, from_offset_byte};
use crate::media::dsp::{finite, from_i16};
use crate::media::frames::{Frames, SampleSpec};

/// Programs that cannot seek back write a length near the largest, signed or unsigned.
const PLACEHOLDER_LENGTHS: u64 = 0x7fff_0000;
const READ_SIZE: usize = 4096;

#[derive(Clone, Copy)]
struct Layout {
    rate: u32,
    channels: usize,
    /// Bytes in a sample.
    width: usize,
    convert: fn(&[u8]) -> f32,
}

impl Layout {
    fn parse(chunk: &[u8]) -> io::Result<Self> {
        const EXTENSIBLE: u16 = 0xfffe;
        let too_short = || invalid("its fmt chunk is too short");
        let word = |at| chunk.get(at..at + 2).map(LittleEndian::read_u16).ok_or_else(too_short);
        let channels = word(2)?;
        let frame_size = word(12)?;
        let bits = word(14)?;
        let tag = if word(0)? == EXTENSIBLE { word(24)? } else { word(0)? };
        if channels == 0 {
            return Err(invalid("it has no channels"));
        }
        // Samples are left-justified, so only the container's width matters.
        let width = usize::from((frame_size / channels).max(bits.div_ceil(8)));
        let convert: fn(&[u8]) -> f32 = match (tag, width) {
            (1, 1) => |bytes| from_offset_byte(bytes[0]),
            (1, 2..=8) => |bytes| {
                LittleEndian::read_int(bytes, bytes.len()) as f32
                    / (1u64 << (8 * bytes.len() - 1)) as f32
            },
            (3, 4) => LittleEndian::read_f32,
            (3, 8) => |bytes| LittleEndian::read_f64(bytes) as f32,
            (6, 1) => |bytes| from_a_law(bytes[0]),
            (7, 1) => |bytes| from_mu_law(bytes[0]),
            (1 | 3 | 6 | 7, _) => return Err(invalid(format!("its samples have {bits} bits"))),
            _ => return Err(unknown_encoding(tag)),
        };
        let rate = checked_rate(LittleEndian::read_u32(&chunk[4..]))?;
        Ok(Self { rate, channels: channels.into(), width, convert })
    }
}

fn unknown_encoding(tag: u16) -> io::Error {
    let name = match tag {
        // The caller has another reader for ADPCM.
        0x02 | 0x11 => return io::ErrorKind::Unsupported.into(),
        0x31 => "GSM".into(),
        0x55 => "MP3 inside WAV".into(),
        _ => format!("format {tag:#06x}"),
    };
    invalid(format!("its samples are {name}, and conf reads PCM, float, µ-law, A-law and ADPCM"))
}

pub(super) struct WavReader<R> {
    source: BufReader<R>,
    layout: Layout,
    /// Bytes of samples still to come, if the header knows.
    remaining: Option<u64>,
    bytes: Vec<u8>,
}

impl<R: Read> WavReader<R> {
    /// Samples with no header.
    pub fn raw(source: R, RawFormat { rate, channels }: RawFormat) -> Self {
        let convert = |bytes: &[u8]| from_i16(LittleEndian::read_i16(bytes));
        let layout = Layout { rate, channels: channels.into(), width: 2, convert };
        Self { source: BufReader::new(source), layout, remaining: None, bytes: Vec::new() }
    }

    /// `file_size` is `None` for a pipe.
    pub fn new(source: R, file_size: Option<u64>) -> io::Result<Self> {
        let mut source = BufReader::new(source);
        let (layout, remaining) = find_samples(&mut source, file_size).map_err(|error| {
            let cut = error.kind() == io::ErrorKind::UnexpectedEof;
            if cut { invalid("it ends before its data chunk") } else { error }
        })?;
        Ok(Self { source, layout, remaining, bytes: Vec::new() })
    }
}

/// Reads up to the first sample. Returns the layout, and the length of the samples if it is known.
fn find_samples(
    source: &mut impl BufRead,
    file_size: Option<u64>,
) -> io::Result<(Layout, Option<u64>)> {
    let mut riff = [0; 12];
    source.read_exact(&mut riff)?;
    if &riff[8..] != b"WAVE" {
        return Err(invalid("it is a RIFF file, but not WAV"));
    }
    let riff_end = 8 + u64::from(LittleEndian::read_u32(&riff[4..]));
    let mut position = 12;
    let mut layout = None;
    let mut long_length = None;
    loop {
        let mut header = [0; 8];
        source.read_exact(&mut header)?;
        position += 8;
        let length = u64::from(LittleEndian::read_u32(&header[4..]));
        if &header[..4] == b"data" {
            let layout = layout.ok_or_else(|| invalid("no fmt chunk comes before its data"))?;
            let length = long_length.unwrap_or(length);
            let known = match length {
                // A length of 0 is a placeholder, unless the RIFF size shows later chunks.
                0 => position < riff_end && riff_end < PLACEHOLDER_LENGTHS,
                1..PLACEHOLDER_LENGTHS => true,
                _ => file_size.is_some_and(|size| length <= size),
            };
            return Ok((layout, known.then_some(length)));
        }
        let mut chunk = source.take(length);
        let mut start = Vec::new();
        (&mut chunk).take(40).read_to_end(&mut start)?;
        io::copy(&mut chunk, &mut io::sink())?;
        match &header[..4] {
            b"fmt " => layout = Some(Layout::parse(&start)?),
            b"ds64" => long_length = start.get(8..16).map(LittleEndian::read_u64),
            _ => {}
        }
        // Some writers forget the byte that pads a chunk to an even length.
        let padded =
            length % 2 == 1 && !source.fill_buf()?.first().is_none_or(u8::is_ascii_alphabetic);
        source.consume(padded.into());
        position += length + u64::from(padded);
    }
}

impl<R: Read + Send> Decode for WavReader<R> {
    fn read(&mut self, out: &mut Frames) -> io::Result<Piece> {
        let Layout { rate, channels, width, convert } = self.layout;
        // At most 20 ms, so that a live pipe is not kept waiting.
        let frames = (READ_SIZE / (channels * width)).clamp(1, rate as usize / 50);
        let wanted = self.remaining.unwrap_or(u64::MAX).min((frames * channels * width) as u64);
        self.bytes.clear();
        let got = (&mut self.source).take(wanted).read_to_end(&mut self.bytes)? as u64;
        if got == 0 {
            let cut_short = self.remaining.is_some_and(|remaining| remaining > 0);
            return if cut_short {
                Err(io::ErrorKind::UnexpectedEof.into())
            } else {
                Ok(Piece::End)
            };
        }
        self.remaining = self.remaining.map(|remaining| remaining - got);
        let whole = self.bytes.len() - self.bytes.len() % (channels * width);
        out.reset(SampleSpec::new(rate, channels), 0);
        out.samples.extend(self.bytes[..whole].chunks_exact(width).map(convert).map(finite));
        Ok(Piece::Sound)
    }
}
