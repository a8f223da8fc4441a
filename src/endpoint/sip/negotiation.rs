//! Offer and answer (RFC 3264) for one stream of audio, with its keys (RFC 4568).

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::settings::{SipConfig, is_private};
use crate::wire::payload::{Format, Mapping};
use crate::wire::rtp::PayloadType;
use crate::wire::sdp::{self, Audio, Crypto, Flow, Section, Session};
use crate::wire::srtp::{MasterKey, Suite};

const SUITE: Suite = Suite::Aes128CmSha80;
/// The first is the number that most phones expect for keys.
const SPARE_TYPES: [u8; 6] = [101, 102, 103, 104, 105, 106];
const TELEPHONE_RATE: u32 = 8000;
const PACKET_LENGTHS: [Duration; 2] = [Duration::from_millis(10), Duration::from_millis(120)];

/// What both ends have agreed on.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Media {
    pub remote: SocketAddr,
    /// The same as `remote` if RTCP shares its port (RFC 5761).
    pub remote_rtcp: SocketAddr,
    /// Where the call's signalling comes from.
    pub signalling: IpAddr,
    pub is_behind_nat: bool,
    /// The codecs that both have, under the peer's numbers. The first is the one to send.
    pub formats: Vec<Format>,
    pub packet: Duration,
    /// The peer's type for telephone events, and its clock rate.
    pub events: Option<(PayloadType, u32)>,
    /// The types that may come.
    pub incoming: Vec<Mapping>,
    /// From our side.
    pub flow: Flow,
    pub peer_prefers_mono: bool,
    pub keys: Option<Keys>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Keys {
    pub own: MasterKey,
    pub peers: MasterKey,
}

impl Media {
    pub fn format(&self) -> Format {
        self.formats[0]
    }

    /// How many frames a packet of ours holds.
    pub fn frames(&self) -> usize {
        let format = self.format();
        let frames = (self.packet.as_secs_f64() * f64::from(format.rate)).round() as usize;
        format.answer_frames(frames)
    }
}

/// What the two ends cannot agree on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Mismatch {
    #[error("the other end offers no audio")]
    Medium,
    #[error("there is no common codec")]
    Codec,
    #[error("the other end does not encrypt its sound with a key that conf can use")]
    Key,
}

/// The two hosts of a call.
#[derive(Clone, Copy)]
pub(super) struct Hosts {
    /// As the peer reaches us, and as we know ourselves.
    pub advertised: IpAddr,
    pub local: IpAddr,
    pub peer: IpAddr,
}

pub(super) struct Negotiation {
    /// Our port for RTP.
    pub port: u16,
    formats: Vec<Format>,
    packet: Duration,
    is_stereo: bool,
    requires_srtp: bool,
    /// Enough for the key of any suite.
    key_material: [u8; 64],
    /// The description that we gave last.
    session: Session,
}

impl Negotiation {
    /// `random` must be unpredictable. `is_secure` is for a `sips:` call.
    pub fn new(config: &SipConfig, is_secure: bool, id: u32, random: [u8; 64]) -> Self {
        Self {
            port: 0,
            formats: config.formats.clone(),
            packet: config.packet,
            is_stereo: config.is_stereo,
            requires_srtp: config.requires_srtp || is_secure,
            key_material: random,
            session: Session { id, ..Session::default() },
        }
    }

    /// Returns an offer of all that we have. A type keeps the number that it has had.
    pub fn offer(&mut self, hosts: Hosts) -> String {
        let mut mappings = self.session.audio.mappings.clone();
        let wanted = self.formats.iter().map(|&format| Mapping::Audio(format));
        let mut rates = Vec::from_iter(self.formats.iter().map(|format| format.clock_rate()));
        rates.sort_by_key(|&rate| (rate != TELEPHONE_RATE, rate));
        rates.dedup();
        let events =
            rates.into_iter().map(|rate| Mapping::Events(PayloadType(SPARE_TYPES[0]), rate));
        for mapping in wanted.chain(events) {
            let numbers = [mapping.payload_type()].into_iter().chain(SPARE_TYPES.map(PayloadType));
            let mut free =
                numbers.filter(|&number| mappings.iter().all(|it| it.payload_type() != number));
            if let Some(number) =
                free.next().filter(|_| !mappings.iter().any(|&it| is_same(it, mapping)))
            {
                mappings.push(numbered(mapping, number));
            }
        }
        let last = &self.session.audio;
        let is_new = last.mappings.is_empty();
        let audio = Audio {
            mappings,
            flow: Flow::BOTH,
            profile: match () {
                () if !is_new => last.profile.clone(),
                () if self.requires_srtp => "RTP/SAVP".into(),
                () => "RTP/AVP".into(),
            },
            key: last.key.clone().or_else(|| self.key(1, SUITE).filter(|_| self.requires_srtp)),
            is_multiplexed: last.is_multiplexed,
            ..self.plain_audio()
        };
        self.describe(Session { host: Some(hosts.advertised), audio, ..self.session.clone() })
    }

    /// Returns our last description again, to refresh a session that does not change.
    pub fn repeat(&self) -> String {
        self.session.to_string()
    }

    /// Says whether an offer could be answered.
    pub fn check(&self, offer: &[u8]) -> Result<(), Mismatch> {
        self.choose(&sections(offer)).map(drop)
    }

    pub fn answer(&mut self, offer: &[u8], hosts: Hosts) -> Result<(String, Media), Mismatch> {
        let sections = sections(offer);
        let (index, formats) = self.choose(&sections)?;
        let section = &sections[index];
        let peers = section.keys.iter().min_by_key(|crypto| crypto.key.suite() != SUITE);
        let events = events_for(section, formats[0]);
        let events = events.map(|(number, rate)| Mapping::Events(number, rate));
        let audio = Audio {
            mappings: [Mapping::Audio(formats[0])].into_iter().chain(events).collect(),
            flow: flow_of(section),
            profile: section.profile.clone(),
            key: peers.and_then(|peers| self.key(peers.tag, peers.key.suite())),
            is_multiplexed: section.is_multiplexed,
            ..self.plain_audio()
        };
        let others = sections.iter().enumerate().filter(|&(other, _)| other != index);
        let declined = others.map(|(_, section)| section.declined()).collect();
        let host = Some(hosts.advertised);
        let text = self.describe(Session {
            host,
            audio,
            position: index,
            declined,
            ..self.session.clone()
        });
        Ok((text, self.media(section, formats, peers, hosts)))
    }

    /// Takes the answer to our offer.
    pub fn accept(&self, answer: &[u8], hosts: Hosts) -> Result<Media, Mismatch> {
        let sections = sections(answer);
        let (index, formats) = self.choose(&sections)?;
        let section = &sections[index];
        let own = self.session.audio.key.as_ref();
        let peers =
            own.and_then(|own| section.keys.iter().find(|it| it.key.suite() == own.key.suite()));
        if peers.is_none() && (section.is_encrypted || self.requires_srtp) {
            return Err(Mismatch::Key);
        }
        Ok(self.media(section, formats, peers, hosts))
    }

    /// Returns the section to use, and the codecs that it shares with us, in its order.
    fn choose(&self, sections: &[Section]) -> Result<(usize, Vec<Format>), Mismatch> {
        let judge = |section: &Section| {
            let is_rtp = ["RTP/AVP", "RTP/AVPF", "RTP/SAVP", "RTP/SAVPF"]
                .contains(&section.profile.to_ascii_uppercase().as_str());
            let is_group = section.host.is_some_and(|host| host.is_multicast());
            let is_ours = |format: &Format| {
                self.formats
                    .iter()
                    .any(|&ours| is_same(Mapping::Audio(ours), Mapping::Audio(*format)))
            };
            let formats = Vec::from_iter(
                section.listed_mappings().into_iter().filter_map(Mapping::format).filter(is_ours),
            );
            match () {
                () if !section.is_audio || section.port == 0 || is_group => Err(Mismatch::Medium),
                () if formats.is_empty() => Err(Mismatch::Codec),
                () if !is_rtp => Err(Mismatch::Key),
                () if section.keys.is_empty() && (section.is_encrypted || self.requires_srtp) => {
                    Err(Mismatch::Key)
                }
                () => Ok(formats),
            }
        };
        let verdicts = Vec::from_iter(sections.iter().map(judge));
        let usable =
            verdicts.iter().enumerate().filter_map(|(index, it)| Some((index, it.clone().ok()?)));
        let mismatches = verdicts.iter().filter_map(|verdict| verdict.as_ref().err().copied());
        let mismatch =
            mismatches.max_by_key(|&mismatch| mismatch as u8).unwrap_or(Mismatch::Medium);
        usable.min_by_key(|(index, _)| sections[*index].keys.is_empty()).ok_or(mismatch)
    }

    fn media(
        &self,
        section: &Section,
        formats: Vec<Format>,
        peers: Option<&Crypto>,
        hosts: Hosts,
    ) -> Media {
        // A stranger must not have sound sent to this host's own ports.
        let is_usable = |host: &IpAddr| {
            !host.is_unspecified()
                && (!host.is_loopback() || hosts.peer.is_loopback())
                && *host != IpAddr::from([255; 4])
        };
        let host = section.host.filter(is_usable).unwrap_or(hosts.peer);
        let is_multiplexed = section.is_multiplexed && self.session.audio.is_multiplexed;
        let rtcp_port = section.rtcp_port.unwrap_or(section.port.saturating_add(1));
        let [shortest, longest] = PACKET_LENGTHS;
        let packet = section.packet.map_or(self.packet, |packet| packet.clamp(shortest, longest));
        let own = self.session.audio.key.as_ref();
        Media {
            remote: SocketAddr::new(host, section.port),
            remote_rtcp: SocketAddr::new(
                host,
                if is_multiplexed { section.port } else { rtcp_port },
            ),
            signalling: hosts.peer,
            is_behind_nat: is_private(hosts.local) && !is_private(host),
            packet: section.max_packet.map_or(packet, |most| packet.min(most.max(shortest))),
            events: events_for(section, formats[0]),
            // Some ends send under their own numbers, and not under ours.
            incoming: [self.session.audio.mappings.clone(), section.listed_mappings()].concat(),
            flow: flow_of(section),
            peer_prefers_mono: !section.takes_stereo,
            keys: own
                .zip(peers)
                .map(|(own, peers)| Keys { own: own.key.clone(), peers: peers.key.clone() }),
            formats,
        }
    }

    fn plain_audio(&self) -> Audio {
        Audio {
            port: self.port,
            is_stereo: self.is_stereo,
            packet: Some(self.packet),
            ..Audio::default()
        }
    }

    fn key(&self, tag: u32, suite: Suite) -> Option<Crypto> {
        // Two suites must not share a key.
        let material = ring::hmac::Key::new(ring::hmac::HMAC_SHA512, &self.key_material);
        let bytes = ring::hmac::sign(&material, suite.name().as_bytes());
        Some(Crypto {
            tag,
            key: MasterKey::new(suite, bytes.as_ref().get(..suite.master_size())?)?,
        })
    }

    /// The version goes up only if something has changed (RFC 3264 §8).
    fn describe(&mut self, session: Session) -> String {
        if session != self.session {
            self.session = Session { version: self.session.version + 1, ..session };
        }
        self.session.to_string()
    }
}

fn sections(text: &[u8]) -> Vec<Section> {
    sdp::sections(text).map(|(sections, _)| sections).unwrap_or_default()
}

/// Returns what we do. The address 0.0.0.0 is the old way to ask for a hold (RFC 3264 §8.4).
fn flow_of(section: &Section) -> Flow {
    let is_held = section.host.is_some_and(|host| host.is_unspecified());
    Flow { sends: section.flow.receives && !is_held, receives: section.flow.sends }
}

/// Prefers the events that have the audio's clock (RFC 4733 §2.1).
fn events_for(section: &Section, format: Format) -> Option<(PayloadType, u32)> {
    let events = section.listed_mappings().into_iter().filter_map(|mapping| match mapping {
        Mapping::Events(number, rate) => Some((number, rate)),
        _ => None,
    });
    events.min_by_key(|&(_, rate)| rate != format.clock_rate())
}

/// Whether two types differ only in their numbers.
pub(super) fn is_same(one: Mapping, other: Mapping) -> bool {
    numbered(one, other.payload_type()) == other
}

fn numbered(mapping: Mapping, payload_type: PayloadType) -> Mapping {
    match mapping {
        Mapping::Audio(format) => Mapping::Audio(Format { payload_type, ..format }),
        Mapping::Events(_, rate) => Mapping::Events(payload_type, rate),
        other => other,
    }
}
