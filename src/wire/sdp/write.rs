//! Writing SDP: for a player, and as an offer or an answer.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use super::{Crypto, Flow};
use crate::wire::payload::{Encoding, Mapping};

/// A section of audio.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Audio {
    pub port: u16,
    pub profile: String,
    pub mappings: Vec<Mapping>,
    /// For Opus, whose name does not say (RFC 7587 §6.1).
    pub is_stereo: bool,
    pub packet: Option<Duration>,
    pub key: Option<Crypto>,
    pub is_multiplexed: bool,
    pub flow: Flow,
}

impl fmt::Display for Audio {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "m=audio {} {}", self.port, self.profile)?;
        self.mappings.iter().try_for_each(|mapping| write!(f, " {}", mapping.payload_type()))?;
        f.write_str("\r\n")?;
        for mapping in &self.mappings {
            let number = mapping.payload_type();
            write!(f, "a=rtpmap:{number} {mapping}\r\n")?;
            match mapping {
                Mapping::Audio(format) if format.encoding == Encoding::Opus => {
                    let stereo = if self.is_stereo { ";stereo=1;sprop-stereo=1" } else { "" };
                    write!(f, "a=fmtp:{number} useinbandfec=1{stereo}\r\n")?;
                }
                Mapping::Events(..) => write!(f, "a=fmtp:{number} 0-15\r\n")?,
                _ => {}
            }
        }
        if let Some(packet) = self.packet {
            write!(f, "a=ptime:{}\r\n", (packet.as_secs_f64() * 1e3).round().max(1.0))?;
        }
        self.key.iter().try_for_each(|key| write!(f, "a=crypto:{key}\r\n"))?;
        f.write_str(if self.is_multiplexed { "a=rtcp-mux\r\n" } else { "" })
    }
}

fn family(ip: IpAddr) -> &'static str {
    if ip.is_ipv4() { "IP4" } else { "IP6" }
}

/// Describes audio that arrives at `to`.
pub(crate) fn write(
    to: SocketAddr,
    ttl: u8,
    is_stereo: bool,
    mappings: &[Mapping],
    packet: Option<Duration>,
) -> String {
    let ip = to.ip();
    let family = family(ip);
    let origin = if ip.is_ipv4() { "127.0.0.1" } else { "::1" };
    let scope = if ip.is_ipv4() && ip.is_multicast() { format!("/{ttl}") } else { String::new() };
    let audio = Audio {
        port: to.port(),
        profile: "RTP/AVP".into(),
        mappings: mappings.into(),
        is_stereo,
        packet,
        ..Audio::default()
    };
    format!(
        "v=0\r\no=- 0 0 IN {family} {origin}\r\ns=conf\r\nc=IN {family} {ip}{scope}\r\nt=0 0\r\n{audio}"
    )
}

/// An offer or an answer.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Session {
    pub id: u32,
    pub version: u64,
    pub host: Option<IpAddr>,
    pub audio: Audio,
    /// The `m=` lines of the other sections, and how many of them come before the audio.
    pub declined: Vec<String>,
    pub position: usize,
}

impl fmt::Display for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { id, version, audio, .. } = self;
        let host = self.host.unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        let address = format!("IN {} {host}", family(host));
        write!(f, "v=0\r\no=- {id} {version} {address}\r\ns=conf\r\nc={address}\r\nt=0 0\r\n")?;
        let (before, after) = self.declined.split_at(self.position.min(self.declined.len()));
        write!(f, "{}{audio}a={}\r\n{}", before.concat(), audio.flow.name(), after.concat())
    }
}
