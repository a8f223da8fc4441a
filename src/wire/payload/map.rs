//! What each payload type stands for.

use std::fmt;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::{Encoding, Format, Unplayable};
use crate::wire::red::{self, Blocks};
use crate::wire::rtp::{Packet, PayloadType};

pub(crate) const PCM_RATES: RangeInclusive<u32> = 5000..=96000;
pub(crate) const CHANNELS: RangeInclusive<u8> = 1..=8;
const FIRST_DYNAMIC: PayloadType = PayloadType(96);
const EVENT_SIZE: usize = 4;
const TELEPHONE_RATE: u32 = 8000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mapping {
    Audio(Format),
    /// Comfort noise (RFC 3389), on a clock of this rate.
    Noise(PayloadType, u32),
    /// Telephone events (RFC 4733), on a clock of this rate.
    Events(PayloadType, u32),
    /// Redundant audio (RFC 2198), on a clock of this rate.
    Redundant(PayloadType, u32),
    Unplayable(Unplayable),
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum MappingError {
    #[error("a payload type is a number from 0 to 127, but not 64 to 95, which RTCP needs")]
    PayloadType,
    #[error("expected NAME/RATE[/CHANNELS], such as PCMU/16000")]
    Syntax,
    #[error("{0} is not one of PCMU, PCMA, L8, L16, L24, G722, opus, red, CN and telephone-event")]
    Unknown(String),
    #[error("{0} runs at 5000 to 96000 Hz, with 1 to 8 channels")]
    Range(&'static str),
    #[error("this codec is always {0}")]
    Fixed(Format),
}

impl Mapping {
    pub const STATIC_NOISE: Self = Self::Noise(PayloadType(13), 8000);

    /// From the two halves of an `rtpmap`, such as `96` and `L16/16000/2`.
    pub fn parse(number: &str, description: &str) -> Result<Self, MappingError> {
        Self::parse_any(number, description)?.1
    }

    /// Like [`Self::parse`], but an unsupported codec is not an error.
    pub fn describe(number: &str, description: &str) -> Result<Self, MappingError> {
        let (named, playable) = Self::parse_any(number, description)?;
        Ok(playable.unwrap_or(Self::Unplayable(named)))
    }

    /// Returns the type both as an unplayable name and as conf would play it.
    fn parse_any(
        number: &str,
        description: &str,
    ) -> Result<(Unplayable, Result<Self, MappingError>), MappingError> {
        let payload_type = number.trim().parse().ok().map(PayloadType);
        let payload_type = payload_type
            .filter(|&number| number.0 < 128 && !number.collides_with_rtcp())
            .ok_or(MappingError::PayloadType)?;
        let Rtpmap { name, rate, channels } =
            Rtpmap::parse(description).ok_or(MappingError::Syntax)?;
        let is = |known: &str| name.eq_ignore_ascii_case(known);
        let encoding = match Encoding::named(name) {
            // G.711's two laws are told apart by their static types.
            None if is("G711") || is("G.711") => [Format::PCMU, Format::PCMA]
                .into_iter()
                .find_map(|law| (law.payload_type == payload_type).then_some(law.encoding)),
            named => named,
        };
        let is_event = is("telephone-event") || is("telephone-events");
        let rate = match (rate, encoding) {
            (Some(rate), _) => rate,
            (None, Some(Encoding::Opus)) => Format::OPUS.rate,
            (None, Some(Encoding::L8 | Encoding::L16 | Encoding::L24)) => {
                return Err(MappingError::Syntax);
            }
            (None, _) => TELEPHONE_RATE,
        };
        let playable = match encoding {
            Some(encoding) => audio_format(encoding, rate, channels)
                .map(|format| Self::Audio(Format { payload_type, ..format })),
            None if is("CN") => Ok(Self::Noise(payload_type, rate)),
            None if is_event => Ok(Self::Events(payload_type, rate)),
            None if is("red") => Ok(Self::Redundant(payload_type, rate)),
            None => Err(MappingError::Unknown(name.into())),
        };
        Ok((Unplayable::new(payload_type, name, rate, channels), playable))
    }

    pub fn payload_type(self) -> PayloadType {
        match self {
            Self::Audio(format) => format.payload_type,
            Self::Noise(payload_type, _)
            | Self::Events(payload_type, _)
            | Self::Redundant(payload_type, _) => payload_type,
            Self::Unplayable(unplayable) => unplayable.payload_type,
        }
    }

    pub fn clock_rate(self) -> u32 {
        match self {
            Self::Audio(format) => format.clock_rate(),
            Self::Noise(_, rate) | Self::Events(_, rate) | Self::Redundant(_, rate) => rate,
            Self::Unplayable(unplayable) => unplayable.clock_rate,
        }
    }

    /// The same type under SRTP.
    pub fn encrypted(self) -> Unplayable {
        let mut unplayable = match self {
            Self::Unplayable(unplayable) => unplayable,
            _ => {
                let description = self.to_string();
                let name = description.split('/').next().unwrap_or_default();
                Unplayable::new(
                    self.payload_type(),
                    name,
                    self.clock_rate(),
                    self.format().map_or(1, |format| format.channels),
                )
            }
        };
        unplayable.is_encrypted = true;
        unplayable
    }

    pub fn format(self) -> Option<Format> {
        if let Self::Audio(format) = self { Some(format) } else { None }
    }
}

/// `NAME[/RATE[/CHANNELS]]`. RFC 8866 §6.6 demands the rate, but not every device gives it.
struct Rtpmap<'a> {
    name: &'a str,
    rate: Option<u32>,
    channels: u8,
}

impl<'a> Rtpmap<'a> {
    fn parse(description: &'a str) -> Option<Self> {
        let mut parts = description.trim().trim_end_matches(['/', ';']).split('/').map(str::trim);
        let name = parts.next().filter(|name| !name.is_empty())?;
        let rate = parts.next().map(str::parse).transpose().ok()?;
        let channels = parts.next().map_or(Ok(1), str::parse).ok()?;
        (rate != Some(0) && parts.next().is_none()).then_some(Self { name, rate, channels })
    }
}

/// The format that an `rtpmap` means, allowing for the usual mistakes. Its payload type is not set.
fn audio_format(encoding: Encoding, rate: u32, channels: u8) -> Result<Format, MappingError> {
    let fixed = |format: Format, fits: bool| {
        (fits && channels <= 2).then_some(format).ok_or(MappingError::Fixed(format))
    };
    match encoding {
        // G.722 is often given its sampling rate or its bitrate in place of its clock rate.
        Encoding::G722 => fixed(Format::G722, matches!(rate, 8000 | 16000 | 64000)),
        // Against RFC 7587 §4.1, some senders run the clock at the rate of their sound.
        Encoding::Opus => {
            let format = fixed(Format::OPUS, PCM_RATES.contains(&rate))?;
            Ok(format.with_clock_rate(rate).unwrap_or(format))
        }
        _ if PCM_RATES.contains(&rate) && CHANNELS.contains(&channels) => {
            Ok(Format::new(FIRST_DYNAMIC.0, encoding, rate, channels))
        }
        _ => Err(MappingError::Range(encoding.name())),
    }
}

/// As in SDP's `rtpmap`.
impl fmt::Display for Mapping {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Audio(format) => format.fmt(f),
            Self::Noise(_, rate) => write!(f, "CN/{rate}"),
            Self::Events(_, rate) => write!(f, "telephone-event/{rate}"),
            Self::Redundant(_, rate) => write!(f, "red/{rate}"),
            Self::Unplayable(unplayable) => unplayable.fmt(f),
        }
    }
}

/// What a packet holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Content {
    /// The format and the number of frames.
    Audio(Format, usize),
    Noise,
    /// A telephone event (RFC 4733).
    Event,
    /// A keep-alive, or a payload that does not fit its format.
    Other,
    Unknown,
}

/// The payload types that a session knows: those that the user defined, and then the built-in ones.
#[derive(Clone, Debug, Default)]
pub(crate) struct PayloadMap {
    /// Shared, so that a copy for each packet allocates nothing.
    defined: Option<Arc<[Mapping]>>,
    /// Whether the peer has asked for mono Opus.
    pub prefers_mono: bool,
}

impl PayloadMap {
    const BUILT_IN: [Mapping; 8] = [
        Mapping::Audio(Format::L8),
        Mapping::Audio(Format::L16),
        Mapping::Audio(Format::PCMU),
        Mapping::Audio(Format::PCMA),
        Mapping::Audio(Format::G722),
        Mapping::Audio(Format::L16_STEREO),
        Mapping::Audio(Format::OPUS),
        Mapping::STATIC_NOISE,
    ];

    /// Of two definitions of one type, the earlier holds.
    pub fn new(defined: Vec<Mapping>) -> Self {
        Self { defined: (!defined.is_empty()).then(|| defined.into()), prefers_mono: false }
    }

    /// A built-in format needs no definition, which saves each packet of a crowd a cache miss.
    pub fn with_format(format: Format) -> Self {
        let mapping = Mapping::Audio(format);
        Self::new(if Self::BUILT_IN.contains(&mapping) { Vec::new() } else { vec![mapping] })
    }

    pub fn redefine(&mut self, mapping: Mapping) {
        self.defined = Some([&[mapping], self.defined()].concat().into());
    }

    fn defined(&self) -> &[Mapping] {
        self.defined.as_deref().unwrap_or_default()
    }

    pub fn get(&self, payload_type: PayloadType) -> Option<Mapping> {
        let mut all = self.defined().iter().chain(&Self::BUILT_IN).copied();
        let known = all.find(|mapping| mapping.payload_type() == payload_type);
        known.or_else(|| Unplayable::of_static(payload_type).map(Mapping::Unplayable))
    }

    /// A copy that also looks in `more`, after the user's definitions and before the built-in ones.
    pub fn with_fallback(&self, more: &[Mapping]) -> Self {
        Self::new([self.defined(), more].concat())
    }

    /// Why conf does not play this type, as a sentence without its full stop.
    pub fn why_unplayable(&self, payload_type: PayloadType) -> String {
        match self.get(payload_type) {
            Some(Mapping::Unplayable(unplayable)) => unplayable.reason(),
            Some(other) => format!(
                "payload type {payload_type} is {other}, and holds no audio that conf knows"
            ),
            None => format!(
                "payload type {payload_type} is unknown; if it is PCMU, PCMA, L8, L16, L24, G722 or opus, --rtpmap defines it"
            ),
        }
    }

    /// Splits a redundant audio packet (RFC 2198) into blocks. Any other packet is one block.
    pub fn blocks<'a>(&self, packet: &Packet<'a>) -> Blocks<'a> {
        let payload_type = packet.header.payload_type;
        let blocks = match self.get(payload_type) {
            Some(Mapping::Redundant(..)) => Blocks::parse(*packet),
            // Where its usual type is not defined, a payload must look like redundancy to count as that.
            None if payload_type == red::PAYLOAD_TYPE => Blocks::parse(*packet).filter(|blocks| {
                matches!(self.content(&blocks.primary, None), Content::Audio(..) | Content::Noise)
            }),
            _ => None,
        };
        blocks.unwrap_or(Blocks::plain(*packet))
    }

    pub fn mappings(&self) -> impl Iterator<Item = Mapping> {
        let all = self.defined().iter().chain(&Self::BUILT_IN).copied();
        all.filter(|&mapping| {
            !matches!(mapping, Mapping::Unplayable(_))
                && self.get(mapping.payload_type()) == Some(mapping)
        })
    }

    /// By number, by name, or by name and rate as in `L16/44100/2`.
    pub fn find(&self, wanted: &str) -> Option<Format> {
        let stereo = wanted.to_lowercase().strip_suffix("stereo").map(str::to_owned);
        let encoding =
            Encoding::named(stereo.as_deref().unwrap_or(wanted).trim_end_matches([' ', '-', '_']));
        self.mappings().filter_map(Mapping::format).find(|&format| {
            let number = format.payload_type.to_string();
            (encoding == Some(format.encoding) && (stereo.is_none() || format.channels == 2))
                || wanted.parse() == Ok(format.payload_type.0)
                || Mapping::parse(&number, wanted) == Ok(Mapping::Audio(format))
        })
    }

    /// The type for comfort noise on this clock, if the user has defined one.
    pub fn defined_noise(&self, clock_rate: u32) -> Option<PayloadType> {
        let fits =
            |mapping: &&Mapping| matches!(mapping, Mapping::Noise(_, rate) if *rate == clock_rate);
        self.defined().iter().find(fits).map(|mapping| mapping.payload_type())
    }

    /// `current` is the payload type of the stream's audio so far.
    pub fn content(&self, packet: &Packet<'_>, current: Option<PayloadType>) -> Content {
        let payload_type = packet.header.payload_type;
        let size = packet.payload.len();
        // Phones put telephone events on any dynamic type, ours included.
        let is_event = payload_type >= FIRST_DYNAMIC
            && current != Some(payload_type)
            && (size == EVENT_SIZE || (size == 2 * EVENT_SIZE && current.is_some()));
        match self.get(payload_type) {
            Some(Mapping::Noise(..)) => Content::Noise,
            Some(Mapping::Events(..)) => Content::Event,
            _ if is_event => Content::Event,
            Some(Mapping::Audio(format)) => format
                .frames_in(packet.payload)
                .map_or(Content::Other, |frames| Content::Audio(format, frames)),
            None | Some(Mapping::Unplayable(_)) if !packet.payload.is_empty() => Content::Unknown,
            _ => Content::Other,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_format_is_found_by_number_or_name() {
        let map = PayloadMap::new(vec![Mapping::parse("96", "pcma/16000").unwrap()]);
        for (wanted, payload_type) in [
            ("0", 0),
            ("pcmu", 0),
            ("G.722", 9),
            ("L8", 100),
            ("L16", 11),
            ("L16-stereo", 10),
            ("L16/44100/2", 10),
            ("Opus", 111),
            ("PCMA", 96),
            ("PCMA/8000", 8),
        ] {
            assert_eq!(
                map.find(wanted).map(|format| format.payload_type.0),
                Some(payload_type),
                "{wanted}"
            );
        }
        assert!(["13", "42", "GSM", "", "stereo"].iter().all(|wanted| map.find(wanted).is_none()));
    }

    #[test]
    fn a_definition_replaces_a_built_in_one() {
        let map = PayloadMap::new(vec![Mapping::parse("100", "telephone-event/8000").unwrap()]);
        assert_eq!((map.find("100"), map.find("L8")), (None, None));
    }

    #[test]
    fn usual_mistakes_are_read_as_they_are_meant() {
        for (number, description, meant) in [
            ("96", "OPUS/16000", "opus/16000/2"),
            ("96", "opus/8000/1", "opus/8000/2"),
            ("96", "opus/44100/2", "opus/48000/2"),
            ("96", "opus", "opus/48000/2"),
            ("96", "X-GST-OPUS-DRAFT-SPITTKA-00/48000", "opus/48000/2"),
            ("9", "g.722/16000/2", "G722/8000"),
            ("0", "PCMU", "PCMU/8000"),
            ("96", "G.711U/8000/", "PCMU/8000"),
            ("8", "G711/8000", "PCMA/8000"),
            ("101", "telephone-event", "telephone-event/8000"),
        ] {
            assert_eq!(Mapping::parse(number, description).unwrap().to_string(), meant);
        }
    }

    #[test]
    fn each_bad_definition_has_its_error() {
        for (number, description, error) in [
            ("128", "L8/8000", MappingError::PayloadType),
            ("72", "L8/8000", MappingError::PayloadType),
            ("96", "L8", MappingError::Syntax),
            ("96", "CN/0", MappingError::Syntax),
            ("96", "GSM/8000", MappingError::Unknown("GSM".into())),
            ("96", "L16/4999", MappingError::Range("L16")),
            ("96", "L16/8000/0", MappingError::Range("L16")),
            ("96", "opus/48000/6", MappingError::Fixed(Format::OPUS)),
            ("96", "G7221/16000", MappingError::Unknown("G7221".into())),
            ("96", "G722/44100", MappingError::Fixed(Format::G722)),
        ] {
            assert_eq!(Mapping::parse(number, description), Err(error));
        }
    }
}
