//! The SDP inside a capture's SIP, RTSP and SAP, and which streams each section of it describes.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use crate::base::text::header_value;
use crate::io::capture::Record;
use crate::wire::payload::Mapping;
use crate::wire::sdp::{self, Section};

/// The most addresses for which SDP is kept. A new call at an address replaces the previous one.
pub(super) const MAX_ADDRESSES: usize = 100_000;
const SAP_PORT: u16 = 9875;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Key {
    Address(SocketAddr),
    /// An interleaved channel of an RTSP connection, by the client's address (RFC 2326 §10.12).
    Channel(SocketAddr, u8),
    /// The addresses of an RTSP server and its client, for when the SETUP is not in the capture.
    Hosts(IpAddr, IpAddr),
}

#[derive(Default)]
pub(super) struct Signalling {
    types: HashMap<Key, Rc<[Mapping]>>,
    /// What each RTSP connection has described, by its client's address.
    presentations: HashMap<SocketAddr, Vec<Section>>,
    /// Incremented for each description, so that streams know when to look up their types again.
    pub version: u64,
}

impl Signalling {
    pub fn is_full(&self) -> bool {
        self.types.len() + self.presentations.len() > MAX_ADDRESSES
    }

    /// Takes a datagram or a message that is not RTP.
    pub fn add(&mut self, record: &Record<'_>) {
        let Some((from, to)) = record.from.zip(record.to) else { return };
        let is_text = record.data.first().is_some_and(u8::is_ascii_uppercase);
        if !is_text && to.port() != SAP_PORT {
            return;
        }
        let message = String::from_utf8_lossy(record.data);
        let first_line = message.lines().next().unwrap_or_default();
        let is_rtsp = is_text && first_line.contains("RTSP/");
        if is_rtsp && first_line.starts_with("SETUP ") {
            return self.add_setup(from, first_line, &message);
        }
        let Some(start) =
            message.find("v=0").filter(|_| !is_text || is_rtsp || first_line.contains("SIP/2.0"))
        else {
            return;
        };
        let Ok((sections, _)) = sdp::sections(&message.as_bytes()[start..]) else { return };
        self.version += 1;
        if is_rtsp {
            self.types.insert(Key::Hosts(from.ip(), to.ip()), unambiguous(&sections));
            // SDP comes in a server's reply to DESCRIBE, or in a recording client's ANNOUNCE
            // request.
            let client = if first_line.starts_with("RTSP/") { to } else { from };
            self.presentations.insert(client, sections.clone());
        }
        for (index, section) in sections.iter().enumerate().filter(|(_, section)| section.port != 0)
        {
            // Sections that share a port (RFC 8843) share its types.
            let sharing = sections
                .iter()
                .filter(|other| (other.host, other.port) == (section.host, section.port));
            let types: Rc<[Mapping]> = std::iter::once(&sections[index])
                .chain(sharing)
                .flat_map(Section::mappings)
                .collect();
            // Behind a NAT, the address in the SDP is not the one that packets have.
            let sender = (is_text && !is_rtsp).then_some(from.ip());
            for host in sender.into_iter().chain(section.host) {
                self.types.insert(Key::Address(SocketAddr::new(host, section.port)), types.clone());
            }
        }
    }

    /// Handles an RTSP SETUP, whose URL selects a media section and whose Transport header gives
    /// the client's port or channel (RFC 2326 §12.39).
    fn add_setup(&mut self, client: SocketAddr, request: &str, message: &str) {
        let url = request.split(' ').nth(1).unwrap_or_default();
        let sections = self.presentations.get(&client).map_or(&[][..], Vec::as_slice);
        let control = |section: &&Section| {
            section.control.as_ref().filter(|control| url.ends_with(*control)).map(String::len)
        };
        let named =
            sections.iter().filter(|section| control(section).is_some()).max_by_key(control);
        let Some((section, transport)) = named.zip(header_value(message, "Transport")) else {
            return;
        };
        let first_of = |name: &str| {
            transport.split([';', ',']).find_map(|part| part.strip_prefix(name)?.split('-').next())
        };
        let channel = first_of("interleaved=")
            .and_then(|channel| Some(Key::Channel(client, channel.parse().ok()?)));
        let port = first_of("client_port=")
            .and_then(|port| Some(Key::Address(SocketAddr::new(client.ip(), port.parse().ok()?))));
        self.types.extend(channel.or(port).map(|key| (key, section.mappings().into())));
        self.version += 1;
    }

    /// Returns the payload types for this packet's stream. SDP lists what its author receives, so
    /// the destination's types take priority.
    pub fn types_of(&self, record: &Record<'_>) -> Vec<Mapping> {
        let Some((from, to)) = record.from.zip(record.to) else { return Vec::new() };
        let own = [to, from].map(|address| {
            record.channel.map_or(Key::Address(address), |channel| Key::Channel(address, channel))
        });
        let keys = own.into_iter().chain([Key::Hosts(from.ip(), to.ip())]);
        keys.filter_map(|key| self.types.get(&key))
            .flat_map(|types| types.iter().copied())
            .collect()
    }
}

/// Merges the payload types of all sections. A camera may use one number for both video and audio,
/// and then the unplayable meaning wins, so that video is never played as audio.
fn unambiguous(sections: &[Section]) -> Rc<[Mapping]> {
    let all: Vec<_> = sections.iter().flat_map(Section::mappings).collect();
    let conflict = |mapping: &Mapping| {
        all.iter()
            .find(|other| {
                other.payload_type() == mapping.payload_type() && other.format().is_none()
            })
            .copied()
    };
    all.iter().map(|mapping| conflict(mapping).unwrap_or(*mapping)).collect()
}
