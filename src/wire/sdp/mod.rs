//! The part of SDP (RFC 8866) that names payload types and keys.
//!
//! Reading is lenient on purpose: real files have lines out of order, missing or indented, and
//! ffmpeg prints a heading above its own.

mod crypto;

use std::io::{self, BufRead};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use crate::base::error::invalid;
use crate::base::text::Lines;
use crate::wire::payload::{Encoding, Format, Mapping, PayloadMap, Unplayable};
use crate::wire::rtp::PayloadType;
pub(crate) use crypto::Crypto;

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
    /// Whether it says `stereo=0` (RFC 7587 §6.1).
    prefers_mono: bool,
    listed: Vec<PayloadType>,
    defined: Vec<Mapping>,
}

impl Section {
    fn begin(line: &str, host: Option<IpAddr>) -> Self {
        let mut words = line.split_whitespace();
        let is_audio = words.next().is_some_and(|media| is(media, "audio"));
        let port = words.next().and_then(|port| port.split('/').next()?.parse().ok()).unwrap_or(0);
        let is_encrypted =
            words.next().is_some_and(|profile| profile.to_ascii_uppercase().contains("SAVP"));
        let listed =
            words.filter_map(|word| word.parse().ok()).map(PayloadType).take(MAX_TYPES).collect();
        Self { is_audio, host, port, is_encrypted, listed, ..Self::default() }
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
        let known = PayloadMap::new(self.defined.clone());
        let unlisted =
            self.defined.iter().filter(|mapping| !self.listed.contains(&mapping.payload_type()));
        self.listed
            .iter()
            .filter_map(|&number| known.get(number))
            .chain(unlisted.copied())
            .collect()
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

fn is(text: &str, name: &str) -> bool {
    text.trim().eq_ignore_ascii_case(name)
}

/// The sections, and the first `rtpmap` line that made no sense. Lines before any `m=` count as audio.
pub(crate) fn sections(source: impl BufRead) -> io::Result<(Vec<Section>, Option<String>)> {
    let mut lines = Lines::new(source)?;
    let mut sections = Vec::new();
    let mut section = Section { is_audio: true, ..Section::default() };
    let mut session_host = None;
    let mut has_media = false;
    let mut fault = None;
    while let Some((line, _)) =
        lines.read()?.filter(|_| lines.number <= MAX_LINES && sections.len() < MAX_SECTIONS)
    {
        let Some((kind, value)) = line.split_once('=') else { continue };
        let (attribute, detail) = value.split_once(':').unwrap_or((value, ""));
        if is(kind, "m") {
            let mut next = Section::begin(value, session_host);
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
            session_host = if has_media { session_host } else { section.host };
        } else if is(kind, "a") && is(attribute, "fmtp") {
            section.prefers_mono |=
                detail.split([' ', ';']).any(|parameter| is(parameter, "stereo=0"));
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

/// Describes audio that arrives at `to`. `is_stereo` is for Opus, whose name does not say (RFC 7587 §6.1).
pub(crate) fn write(
    to: SocketAddr,
    ttl: u8,
    is_stereo: bool,
    mappings: &[Mapping],
    packet: Option<Duration>,
) -> String {
    let ip = to.ip();
    let port = to.port();
    let (family, origin) = if ip.is_ipv4() { ("IP4", "127.0.0.1") } else { ("IP6", "::1") };
    let scope = if ip.is_ipv4() && ip.is_multicast() { format!("/{ttl}") } else { String::new() };
    let numbers: Vec<_> =
        mappings.iter().map(|mapping| mapping.payload_type().to_string()).collect();
    let mut sdp = format!(
        "v=0\r\no=- 0 0 IN {family} {origin}\r\ns=conf\r\nc=IN {family} {ip}{scope}\r\nt=0 0\r\n\
         m=audio {port} RTP/AVP {}\r\n",
        numbers.join(" ")
    );
    let mut add = |attribute: String| sdp.extend(["a=", &attribute, "\r\n"]);
    for (mapping, number) in mappings.iter().zip(numbers) {
        add(format!("rtpmap:{number} {mapping}"));
        if mapping.format().is_some_and(|format| format.encoding == Encoding::Opus) {
            let stereo = if is_stereo { ";stereo=1;sprop-stereo=1" } else { "" };
            add(format!("fmtp:{number} useinbandfec=1{stereo}"));
        }
    }
    if let Some(packet) = packet {
        add(format!("ptime:{}", (packet.as_secs_f64() * 1e3).round().max(1.0)));
    }
    sdp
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
