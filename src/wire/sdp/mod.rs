//! The part of SDP (RFC 8866) that describes sound, its addresses and its keys.
//!
//! Reading is lenient on purpose: real files have lines out of order, missing or indented, and
//! ffmpeg prints a heading above its own.

mod crypto;
mod flow;
mod write;

use std::io::{self, BufRead};
use std::net::IpAddr;
use std::time::Duration;

use crate::base::error::invalid;
use crate::base::text::Lines;
use crate::wire::payload::{Format, Mapping, PayloadMap, Unplayable};
use crate::wire::rtp::PayloadType;
pub(crate) use crypto::Crypto;
pub(crate) use flow::Flow;
pub(crate) use write::{Audio, Session, write};

const MAX_LINES: u64 = 10_000;
const MAX_TYPES: usize = 128;
const MAX_KEYS: usize = 16;
/// Media sections beyond this number are ignored.
const MAX_SECTIONS: usize = 64;

/// One `m=` line and what follows it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Section {
    pub is_audio: bool,
    /// Where this medium is received.
    pub host: Option<IpAddr>,
    pub port: u16,
    /// RTSP's name for it (RFC 2326 §C.1.1).
    pub control: Option<String>,
    /// The keys with which its author may send. Best-effort offers have them under RTP/AVP too.
    pub keys: Vec<Crypto>,
    /// Whether its profile is a secure one, such as RTP/SAVP.
    pub is_encrypted: bool,
    pub profile: String,
    /// From its author's side.
    pub flow: Flow,
    /// The length of packet that its author wants, and the longest that it takes.
    pub packet: Option<Duration>,
    pub max_packet: Option<Duration>,
    /// RFC 3605 and RFC 5761.
    pub rtcp_port: Option<u16>,
    pub is_multiplexed: bool,
    /// Whether it says `stereo=1`.
    pub takes_stereo: bool,
    /// Two more words of the `m=` line.
    medium: String,
    first_format: String,
    /// Whether it says `stereo=0` (RFC 7587 §6.1).
    prefers_mono: bool,
    listed: Vec<PayloadType>,
    defined: Vec<Mapping>,
}

impl Section {
    /// `session` has what was said before the first section.
    fn begin(line: &str, session: &Self) -> Self {
        let mut words = line.split_whitespace();
        let medium = token(words.next());
        let port = words.next().and_then(|port| port.split('/').next()?.parse().ok()).unwrap_or(0);
        let profile = token(words.next());
        Self {
            is_audio: is(&medium, "audio"),
            host: session.host,
            port,
            is_encrypted: profile.to_ascii_uppercase().contains("SAVP"),
            profile,
            flow: session.flow,
            packet: session.packet,
            medium,
            first_format: token(words.clone().next()),
            listed: words
                .filter_map(|word| word.parse().ok())
                .map(PayloadType)
                .take(MAX_TYPES)
                .collect(),
            ..Self::default()
        }
    }

    /// Takes an attribute that says how the sound is carried.
    fn note_carriage(&mut self, attribute: &str, detail: &str) {
        let number = detail.split_whitespace().next().unwrap_or_default();
        let length = || Duration::try_from_secs_f64(number.parse::<f64>().ok()? / 1e3).ok();
        match attribute.trim().to_ascii_lowercase().as_str() {
            "ptime" => self.packet = length(),
            "maxptime" => self.max_packet = length(),
            "rtcp" => self.rtcp_port = number.parse().ok().filter(|&port| port > 0),
            "rtcp-mux" => self.is_multiplexed = true,
            other => self.flow = Flow::named(other).unwrap_or(self.flow),
        }
    }

    /// The line with which an answer declines it (RFC 3264 §6).
    pub fn declined(&self) -> String {
        format!("m={} 0 {} {}\r\n", self.medium, self.profile, self.first_format)
    }

    /// The types in its `m=` line, as they are once decrypted.
    pub fn listed_mappings(&self) -> Vec<Mapping> {
        let known = PayloadMap::new(self.defined.clone());
        self.listed.iter().filter_map(|&number| known.get(number)).collect()
    }

    /// Its types, the preferred one first.
    pub fn mappings(&self) -> Vec<Mapping> {
        let mut mappings = self.plain_mappings();
        if self.is_encrypted {
            mappings.iter_mut().for_each(|each| *each = Mapping::Unplayable(each.encrypted()));
        }
        mappings
    }

    /// Its types as they are once decrypted.
    pub fn plain_mappings(&self) -> Vec<Mapping> {
        let unlisted =
            self.defined.iter().filter(|mapping| !self.listed.contains(&mapping.payload_type()));
        self.listed_mappings().into_iter().chain(unlisted.copied()).collect()
    }
}

/// G.711 on its static type is mono and 64 kbit/s, but devices claim two channels, or give the
/// bitrate as the rate. Any other rate is taken at its word, since cameras do send that.
fn corrected(mapping: Mapping) -> Mapping {
    let is_meant = |usual: &Format| {
        mapping.format().is_some_and(|format| {
            (format.payload_type, format.encoding) == (usual.payload_type, usual.encoding)
                && matches!(format.rate, 8000 | 64000)
        })
    };
    [Format::PCMU, Format::PCMA].into_iter().find(is_meant).map_or(mapping, Mapping::Audio)
}

/// A word of an `m=` line, made safe to repeat.
fn token(word: Option<&str>) -> String {
    word.unwrap_or("0").chars().filter(char::is_ascii_graphic).take(32).collect()
}

fn is(text: &str, name: &str) -> bool {
    text.trim().eq_ignore_ascii_case(name)
}

/// The sections, and the first `rtpmap` line that made no sense. Lines before any `m=` count as audio.
pub(crate) fn sections(source: impl BufRead) -> io::Result<(Vec<Section>, Option<String>)> {
    let mut lines = Lines::new(source)?;
    let mut sections = Vec::new();
    let mut section = Section { is_audio: true, ..Section::default() };
    let mut session = Section::default();
    let mut has_media = false;
    let mut fault = None;
    while let Some((line, _)) =
        lines.read()?.filter(|_| lines.number <= MAX_LINES && sections.len() < MAX_SECTIONS)
    {
        let Some((kind, value)) = line.split_once('=') else { continue };
        let (attribute, detail) = value.split_once(':').unwrap_or((value, ""));
        if is(kind, "m") {
            if !has_media {
                session = section.clone();
            }
            let mut next = Section::begin(value, &session);
            if std::mem::replace(&mut has_media, true) {
                sections.push(section);
            } else {
                next.defined = section.defined;
            }
            section = next;
        } else if is(kind, "c") {
            section.host = value
                .split_whitespace()
                .nth(2)
                .and_then(|host| host.split('/').next()?.parse().ok());
        } else if is(kind, "a") && is(attribute, "fmtp") {
            let says = |wanted| detail.split([' ', ';']).any(|parameter| is(parameter, wanted));
            section.prefers_mono |= says("stereo=0");
            section.takes_stereo |= says("stereo=1");
        } else if is(kind, "a") && is(attribute, "crypto") {
            section.keys.extend(Crypto::parse(detail).unwrap_or_default());
            section.keys.truncate(MAX_KEYS);
        } else if is(kind, "a") && is(attribute, "control") {
            section.control = Some(detail.trim().into());
        } else if is(kind, "a") && is(attribute, "rtpmap") && section.defined.len() < MAX_TYPES {
            let (number, description) =
                detail.trim().split_once(char::is_whitespace).unwrap_or((detail, ""));
            match Mapping::describe(number, description) {
                Ok(mapping) => section.defined.push(corrected(mapping)),
                Err(error) => {
                    // Record the type as unknown, so that the built-in type of that number is not
                    // assumed.
                    if let Ok(payload_type @ 96..128) = number.trim().parse() {
                        let unnamed =
                            Unplayable::new(PayloadType(payload_type), "unknown", 8000, 1);
                        section.defined.push(Mapping::Unplayable(unnamed));
                    }
                    fault = fault.or(section
                        .is_audio
                        .then(|| format!("line {} ({line}): {error}", lines.number)));
                }
            }
        } else if is(kind, "a") {
            section.note_carriage(attribute, detail);
        }
    }
    sections.push(section);
    Ok((sections, fault))
}

pub(crate) struct Description {
    /// The preferred one for audio is first.
    pub mappings: Vec<Mapping>,
    pub prefers_mono: bool,
}

pub(crate) fn read(source: impl BufRead) -> io::Result<Description> {
    let (mut sections, fault) = sections(source)?;
    if let Some(fault) = fault {
        return Err(invalid(fault));
    }
    // Port 0 declines a section (RFC 3264 §6). Of an offer with and without SRTP, conf plays the plain.
    sections.sort_by_key(|section| (!section.is_audio, section.port == 0, section.is_encrypted));
    let mappings: Vec<_> = sections.iter().flat_map(Section::mappings).collect();
    let prefers_mono = sections.iter().any(|section| section.prefers_mono);
    match sections.iter().find_map(|section| section.listed.first()) {
        _ if !mappings.is_empty() => Ok(Description { mappings, prefers_mono }),
        Some(number) => Err(invalid(format!("it has no a=rtpmap line for payload type {number}"))),
        None => Err(invalid("it has no m= line and no a=rtpmap line, so it is not SDP")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn described(text: &str) -> Result<Vec<String>, String> {
        let read = read(text.as_bytes()).map_err(|error| error.to_string())?;
        Ok(read
            .mappings
            .iter()
            .map(|mapping| format!("{}={mapping}", mapping.payload_type()))
            .collect())
    }

    #[test]
    fn an_offer_gives_its_types_in_order() {
        let offer = "SDP:\nv=0\nm=video 9 RTP/AVP 96\na=rtpmap:96 H264/90000\n\n\
                     m=audio 5004 RTP/AVP 100 96 8 101\n  a=rtpmap:101 telephone-event/8000\n\
                     a=rtpmap:100 speex/8000\nA = RTPMAP: 96\tOPUS/48000/2 \na=fmtp:96 stereo=1\n";
        assert_eq!(
            described(offer).unwrap(),
            [
                "100=speex/8000",
                "96=opus/48000/2",
                "8=PCMA/8000",
                "101=telephone-event/8000",
                "96=H264/90000"
            ]
        );
    }

    #[test]
    fn what_conf_cannot_play_is_named_and_hides_the_built_in_type() {
        for (text, number, why) in [
            (
                "m=audio 1 RTP/AVP 100\na=rtpmap:100 speex/8000",
                100,
                "is speex/8000, which conf cannot play",
            ),
            ("m=audio 1 RTP/AVP 111\na=rtpmap:111 L16/192000/2", 111, "is L16/192000/2, which"),
            ("m=video 1 RTP/AVP 100\na=rtpmap:100 VP8/90000", 100, "is VP8/90000, which"),
            ("m=audio 1 RTP/SAVP 0", 0, "is PCMU/8000 encrypted with SRTP"),
            (
                "m=audio 1 UDP/TLS/RTP/SAVPF 111\na=rtpmap:111 opus/48000/2",
                111,
                "is opus/48000/2 encrypted",
            ),
        ] {
            let payloads = PayloadMap::new(read(text.as_bytes()).unwrap().mappings);
            assert!(payloads.why_unplayable(PayloadType(number)).contains(why), "{text}");
        }
        assert_eq!(
            described("m=audio 1 RTP/AVP 9\na=rtpmap:9 G722/16000").unwrap(),
            ["9=G722/8000"]
        );
    }

    #[test]
    fn keys_belong_to_their_section_whatever_its_profile() {
        let line = |tag| format!("a=crypto:{tag} AES_CM_128_HMAC_SHA1_80 inline:{:A<40}\n", "");
        let text = format!("m=audio 1 RTP/SAVP 0\n{}m=audio 2 RTP/AVP 0\n{}", line(1), line(2));
        let (sections, _) = sections(text.as_bytes()).unwrap();
        assert_eq!(sections.len(), 2);
        for (section, tag) in sections.iter().zip(1..) {
            assert_eq!(Vec::from_iter(section.keys.iter().map(|crypto| crypto.tag)), [tag]);
            assert_eq!(section.plain_mappings(), [Mapping::Audio(Format::PCMU)]);
        }
    }

    #[test]
    fn a_plain_section_wins_over_an_encrypted_one_unless_it_is_declined() {
        for (text, is_played) in [
            ("m=audio 2 RTP/SAVP 0\nm=audio 2 RTP/AVP 0", true),
            ("m=audio 2 RTP/AVP 0\nm=audio 4 RTP/SAVP 0", true),
            ("m=audio 0 RTP/AVP 0\nm=audio 2 RTP/SAVP 0", false),
        ] {
            let payloads = PayloadMap::new(read(text.as_bytes()).unwrap().mappings);
            assert_eq!(payloads.find("0").is_some(), is_played, "{text}");
        }
    }

    #[test]
    fn g711_on_its_static_type_is_mono() {
        let text = "a=rtpmap:0 PCMU/64000\na=rtpmap:8 PCMA/8000/2\na=rtpmap:96 PCMA/8000/2";
        assert_eq!(described(text).unwrap(), ["0=PCMU/8000", "8=PCMA/8000", "96=PCMA/8000/2"]);
    }

    #[test]
    fn each_refusal_names_its_cause() {
        for (text, cause) in [
            ("hello", "not SDP"),
            ("m=audio 1 RTP/AVP 97", "payload type 97"),
            ("m=audio 1 RTP/AVP 0 97\na=rtpmap:97 L16", "line 2 (a=rtpmap:97 L16): expected"),
        ] {
            assert!(described(text).unwrap_err().contains(cause), "{:?}", described(text));
        }
    }

    #[test]
    fn we_read_what_we_write() {
        let mappings =
            [Mapping::Audio(Format::OPUS), Mapping::Audio(Format::G722), Mapping::STATIC_NOISE];
        let sdp = write(
            "226.0.0.100:5004".parse().unwrap(),
            4,
            true,
            &mappings,
            Some(Duration::from_millis(20)),
        );
        assert!(sdp.contains("c=IN IP4 226.0.0.100/4\r\n") && sdp.ends_with("a=ptime:20\r\n"));
        assert!(sdp.contains("a=fmtp:111 useinbandfec=1;stereo=1;sprop-stereo=1\r\n"));
        assert_eq!(read(sdp.as_bytes()).unwrap().mappings, mappings);
        for (changed, prefers_mono) in [(";stereo=", true), ("sprop-stereo=", false)] {
            let sdp = sdp.replace(&format!("{changed}1"), &format!("{changed}0"));
            assert_eq!(read(sdp.as_bytes()).unwrap().prefers_mono, prefers_mono);
        }
    }
}
