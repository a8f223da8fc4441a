//! Audio formats, and how much of each goes in a packet.

use std::fmt;
use std::time::Duration;

use super::opus;
use crate::base::time::{duration_of, frames_in};
use crate::wire::rtp::{HEADER_SIZE, PayloadType};

/// What UDP over IPv4 leaves for a payload.
const MAX_PAYLOAD: usize = 65507 - HEADER_SIZE;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Encoding {
    L8,
    L16,
    L24,
    Pcmu,
    Pcma,
    G722,
    Opus,
}

impl Encoding {
    pub const ALL: [Self; 7] =
        [Self::L8, Self::L16, Self::L24, Self::Pcmu, Self::Pcma, Self::G722, Self::Opus];

    /// Whether each sample is coded by itself, so that any block is cheap to decode alone.
    pub fn is_pcm(self) -> bool {
        !matches!(self, Self::G722 | Self::Opus)
    }

    /// As SDP spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::L8 => "L8",
            Self::L16 => "L16",
            Self::L24 => "L24",
            Self::Pcmu => "PCMU",
            Self::Pcma => "PCMA",
            Self::G722 => "G722",
            Self::Opus => "opus",
        }
    }

    /// Also knows the names that phones and cameras use in place of the registered ones.
    pub fn named(name: &str) -> Option<Self> {
        match name.replace(['.', '-', '_'], "").to_ascii_uppercase().as_str() {
            "G711U" | "G711MU" | "G711ULAW" | "ULAW" | "MULAW" => Some(Self::Pcmu),
            "G711A" | "G711ALAW" | "ALAW" => Some(Self::Pcma),
            "G72264" => Some(Self::G722),
            "XOPUS" | "XGSTOPUSDRAFTSPITTKA00" => Some(Self::Opus),
            name => Self::ALL.into_iter().find(|each| each.name().eq_ignore_ascii_case(name)),
        }
    }

    /// A byte that, repeated, decodes to silence or as near as the encoding allows.
    pub fn silent_byte(self) -> u8 {
        match self {
            Self::L8 => 128,
            Self::L16 | Self::L24 => 0,
            Self::Pcmu => 0xff,
            Self::Pcma => 0xd5,
            Self::G722 => 0xfd,
            Self::Opus => 0xf8,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Format {
    pub payload_type: PayloadType,
    pub encoding: Encoding,
    /// Frames a second.
    pub rate: u32,
    /// Channels on the wire.
    pub channels: u8,
    /// Frames in each tick of the RTP clock.
    pub frames_per_tick: u8,
}

impl Format {
    pub const L8: Self = Self::new(100, Encoding::L8, 8000, 1);
    pub const L16: Self = Self::new(11, Encoding::L16, 44100, 1);
    pub const L16_STEREO: Self = Self::new(10, Encoding::L16, 44100, 2);
    pub const PCMU: Self = Self::new(0, Encoding::Pcmu, 8000, 1);
    pub const PCMA: Self = Self::new(8, Encoding::Pcma, 8000, 1);
    /// Its RTP clock runs at half its sample rate (RFC 3551 §4.5.2).
    pub const G722: Self = Self { frames_per_tick: 2, ..Self::new(9, Encoding::G722, 16000, 1) };
    /// Always named as two channels, whatever it carries (RFC 7587 §7).
    pub const OPUS: Self = Self::new(111, Encoding::Opus, opus::RATE, 2);

    pub(super) const fn new(payload_type: u8, encoding: Encoding, rate: u32, channels: u8) -> Self {
        Self {
            payload_type: PayloadType(payload_type),
            encoding,
            rate,
            channels,
            frames_per_tick: 1,
        }
    }

    /// A PCM format at another rate, on the first dynamic type.
    pub fn at_rate(self, rate: u32) -> Self {
        if rate == self.rate { self } else { Self { payload_type: PayloadType(96), rate, ..self } }
    }

    /// The same sound on another RTP clock, if a tick of that is a whole number of frames.
    pub fn with_clock_rate(self, clock_rate: u32) -> Option<Self> {
        let frames_per_tick = self.rate.checked_div(clock_rate)?.try_into().ok()?;
        self.rate.is_multiple_of(clock_rate).then_some(Self { frames_per_tick, ..self })
    }

    /// Whether it is one of the lab call's two formats.
    pub fn is_lab(self) -> bool {
        self == Self::L8 || self == Self::L16
    }

    /// A room's Opus always has the standard clock.
    pub fn suits_rooms(self) -> bool {
        self.encoding != Encoding::Opus || self.clock_rate() == opus::RATE
    }

    pub fn clock_rate(self) -> u32 {
        self.rate / u32::from(self.frames_per_tick)
    }

    /// The smallest whole piece of a payload, as bytes and frames. Opus has none.
    fn unit(self) -> Option<(usize, usize)> {
        let channels = usize::from(self.channels);
        match self.encoding {
            Encoding::L8 | Encoding::Pcmu | Encoding::Pcma => Some((channels, 1)),
            Encoding::L16 => Some((2 * channels, 1)),
            Encoding::L24 => Some((3 * channels, 1)),
            Encoding::G722 => Some((1, 2)),
            Encoding::Opus => None,
        }
    }

    /// The size of a payload that holds `frames`, if that is fixed.
    pub fn payload_size(self, frames: usize) -> Option<usize> {
        self.unit().map(|(bytes, unit)| frames / unit * bytes)
    }

    /// The frames in a payload of `size` bytes, if its size tells.
    pub fn frames_in_size(self, size: usize) -> Option<usize> {
        let (bytes, frames) = self.unit()?;
        (size > 0 && size.is_multiple_of(bytes)).then_some(size / bytes * frames)
    }

    /// The frames in `payload`, or `None` if it is not audio of this format.
    pub fn frames_in(self, payload: &[u8]) -> Option<usize> {
        match self.encoding {
            Encoding::Opus => opus::frames_in(payload),
            _ => self.frames_in_size(payload.len()),
        }
    }

    /// Whether `payload` has several channels.
    pub fn is_multichannel(self, payload: &[u8]) -> bool {
        if self.encoding == Encoding::Opus { opus::is_stereo(payload) } else { self.channels > 1 }
    }

    /// The frames in a block for a `wanted` packet duration. The error says what is allowed.
    pub fn block_frames(self, wanted: Duration) -> Result<usize, String> {
        let Some((bytes, unit)) = self.unit() else {
            let exact = |&frames: &usize| duration_of(frames as u64, self.rate) == wanted;
            let millis = opus::BLOCKS.map(|frames| (frames as f32 / 48.0).to_string());
            let allowed = || format!("Opus has packets of {} ms", millis.join(", "));
            return opus::BLOCKS.into_iter().find(exact).ok_or_else(allowed);
        };
        let in_powers_of_two = self.is_lab();
        let most = MAX_PAYLOAD / bytes * unit;
        let too_many = if in_powers_of_two { most.next_power_of_two() } else { most + unit } as u64;
        match frames_in(wanted, self.rate) {
            frames if !(unit as u64..too_many).contains(&frames) => {
                let longest = (too_many * 1000 - 1) / u64::from(self.rate);
                Err(format!("1 to {longest} ms of {self} fit a datagram"))
            }
            frames if in_powers_of_two => Ok(1 << frames.ilog2()),
            frames => Ok(frames as usize / unit * unit),
        }
    }

    /// The block length to send to a peer whose blocks have `frames`.
    pub fn answer_frames(self, frames: usize) -> usize {
        match self.encoding {
            Encoding::Opus => {
                opus::BLOCKS.into_iter().rfind(|&ours| ours <= frames).unwrap_or(frames)
            }
            _ => frames,
        }
    }
}

/// As in SDP's `rtpmap`.
impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.encoding.name(), self.clock_rate())?;
        if self.channels > 1 { write!(f, "/{}", self.channels) } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn block(format: Format, millis: f64) -> Result<usize, String> {
        format.block_frames(Duration::from_micros((millis * 1e3) as u64))
    }

    #[test]
    fn l8_and_l16_round_down_to_a_power_of_two_and_the_rest_do_not() {
        let l8 = Format::L8;
        let l16 = Format::L16;
        for (format, millis, bytes) in [
            (l8, 1.0, 8),
            (l8, 15.0, 64),
            (l8, 16.0, 128),
            (l8, 20.0, 128),
            (l8, 8191.0, 32768),
            (l16, 1.0, 64),
            (l16, 20.0, 1024),
            (l16, 743.0, 32768),
            (Format::PCMU, 20.0, 160),
            (Format::G722, 30.0, 240),
            (Format::L16_STEREO, 20.0, 3528),
            (Format { rate: 11025, ..l8 }, 20.0, 220),
        ] {
            let frames = block(format, millis).unwrap();
            assert_eq!(format.payload_size(frames), Some(bytes), "{format} at {millis} ms");
        }
        assert_eq!((block(Format::OPUS, 2.5), block(Format::OPUS, 60.0)), (Ok(120), Ok(2880)));
    }

    #[test]
    fn a_duration_that_a_format_lacks_names_those_it_has() {
        for (format, millis, allowed) in [
            (Format::L8, 8192.0, "1 to 8191 ms of L8/8000 fit a datagram"),
            (Format::L16, 744.0, "1 to 743 ms of L16/44100 fit a datagram"),
            (Format::L16_STEREO, 372.0, "1 to 371 ms of L16/44100/2 fit a datagram"),
            (Format::OPUS, 30.0, "Opus has packets of 2.5, 5, 10, 20, 40, 60, 80, 100, 120 ms"),
        ] {
            assert_eq!(block(format, millis), Err(allowed.into()));
        }
    }

    #[test]
    fn empty_payloads_and_half_frames_are_not_audio() {
        assert_eq!(Format::L8.frames_in(&[]), None);
        assert_eq!(Format::OPUS.frames_in(&[]), None);
        assert_eq!(Format::L16.frames_in(&[0; 3]), None);
        assert_eq!(Format::L16_STEREO.frames_in(&[0; 6]), None);
        assert_eq!(Format::L16.frames_in(&[0; 4]), Some(2));
    }

    #[test]
    fn an_opus_duration_that_we_cannot_make_is_answered_with_a_shorter() {
        assert_eq!(Format::OPUS.answer_frames(1440), 960);
    }
}
