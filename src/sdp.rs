//! The part of SDP (RFC 8866) that names payload types.
//!
//! Reading is lenient on purpose: real files have lines out of order, missing or indented, and
//! ffmpeg prints a heading above its own.

use std::io::{self, BufRead};
use std::net::SocketAddr;
use std::time::Duration;

use crate::codec::{Encoding, Mapping, MappingError, PayloadMap};
use crate::error::invalid;
use crate::rtp::PayloadType;
use crate::text::Lines;

const MOST_LINES: u64 = 10_000;

/// The audio types that conf can use, the preferred one first. At least one is a codec.
pub(crate) fn read(source: impl BufRead) -> io::Result<Vec<Mapping>> {
    let mut lines = Lines::new(source)?;
    let (mut listed, mut defined, mut refused) = (Vec::new(), Vec::new(), Vec::new());
    let mut in_audio = true;
    while let Some((line, _)) = lines.read()?.filter(|_| lines.number <= MOST_LINES) {
        let Some((kind, value)) = line.split_once('=') else { continue };
        let (attribute, detail) = value.split_once(':').unwrap_or((value, ""));
        let is = |text: &str, name: &str| text.trim().eq_ignore_ascii_case(name);
        if is(kind, "m") {
            let mut words = value.split_whitespace();
            in_audio = words.next().is_some_and(|media| is(media, "audio"));
            let numbers = words.skip(2).filter_map(|word| word.parse().ok()).map(PayloadType);
            listed.extend(numbers.filter(|_| in_audio));
        } else if is(kind, "a") && is(attribute, "rtpmap") && in_audio {
            let (number, description) =
                detail.trim().split_once(char::is_whitespace).unwrap_or((detail, ""));
            match Mapping::parse(number, description) {
                Ok(mapping) => defined.push(mapping),
                // An offer lists codecs in the hope that one of them is known.
                Err(
                    error @ (MappingError::Unknown(_)
                    | MappingError::Range(_)
                    | MappingError::Fixed(_)),
                ) => {
                    listed.retain(|listed| number.parse() != Ok(listed.0));
                    refused.push(format!("line {}: {error}", lines.number));
                }
                Err(error) => {
                    return Err(invalid(format!("line {} ({line}): {error}", lines.number)));
                }
            }
        }
    }
    let known = PayloadMap::new(defined.clone());
    let mut mappings: Vec<_> = listed.iter().filter_map(|&number| known.get(number)).collect();
    mappings.extend(defined.iter().filter(|mapping| !listed.contains(&mapping.payload_type())));
    if mappings.iter().any(|mapping| mapping.format().is_some()) {
        return Ok(mappings);
    }
    Err(invalid(match (refused.first(), listed.first()) {
        (Some(reason), _) => format!("it has no codec that conf knows ({reason})"),
        (None, Some(number)) => format!("it has no a=rtpmap line for payload type {number}"),
        (None, None) => {
            "it has no m=audio line and no a=rtpmap line, so it is not SDP for audio".into()
        }
    }))
}

/// Describes audio that arrives at `to`.
pub(crate) fn write(
    to: SocketAddr,
    ttl: u8,
    mappings: &[Mapping],
    packet: Option<Duration>,
) -> String {
    let (ip, port) = (to.ip(), to.port());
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
            add(format!("fmtp:{number} useinbandfec=1"));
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
    use crate::codec::Format;

    fn described(text: &str) -> Result<Vec<String>, String> {
        let mappings = read(text.as_bytes()).map_err(|error| error.to_string())?;
        Ok(mappings.iter().map(|mapping| format!("{}={mapping}", mapping.payload_type())).collect())
    }

    #[test]
    fn an_offer_gives_its_usable_audio_types_in_order() {
        let offer = "SDP:\nv=0\nm=video 9 RTP/AVP 96\na=rtpmap:96 H264/90000\n\n\
                     m=audio 5004 RTP/AVP 100 96 8 101\n  a=rtpmap:101 telephone-event/8000\n\
                     a=rtpmap:100 speex/8000\nA = RTPMAP: 96\tOPUS/48000/2 \na=fmtp:96 stereo=1\n";
        assert_eq!(
            described(offer).unwrap(),
            ["96=opus/48000/2", "8=PCMA/8000", "101=telephone-event/8000"]
        );
    }

    #[test]
    fn each_refusal_names_its_cause() {
        for (text, cause) in [
            ("hello", "not SDP"),
            ("m=audio 1 RTP/AVP 97", "payload type 97"),
            ("m=audio 1 RTP/AVP 97\na=rtpmap:97 AMR/8000", "line 2: AMR is not one of"),
            ("m=audio 1 RTP/AVP 97\na=rtpmap:97 L16/96000", "5000 to 48000"),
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
            &mappings,
            Some(Duration::from_millis(20)),
        );
        assert!(sdp.contains("c=IN IP4 226.0.0.100/4\r\n") && sdp.ends_with("a=ptime:20\r\n"));
        assert_eq!(read(sdp.as_bytes()).unwrap(), mappings);
    }
}
