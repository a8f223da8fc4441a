//! The SDP inside a capture's SIP, RTSP and SAP, and which streams each section of it describes.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use super::dialogs::{Dialogs, Participant};
use crate::base::text::header_value;
use crate::io::capture::Record;
use crate::wire::payload::Mapping;
use crate::wire::sdp::{self, Section};
use crate::wire::srtp::MasterKey;

/// The most addresses for which SDP is kept. A new call at an address replaces the previous one.
pub(super) const MAX_ADDRESSES: usize = 100_000;
const SAP_PORT: u16 = 9875;
/// A stream that begins later than this after a BYE belongs to another call.
const MAX_TIME_AFTER_BYE: Duration = Duration::from_secs(2);
const ONE_WAY_SIGNS: [&str; 4] = ["a=sendonly", "a=recvonly", "a=inactive", "c=IN IP4 0.0.0.0"];

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Key {
    Address(SocketAddr),
    /// An interleaved channel of an RTSP connection, by the client's address (RFC 2326 §10.12).
    Channel(SocketAddr, u8),
    /// The addresses of an RTSP server and its client, for when the SETUP is not in the capture.
    Hosts(IpAddr, IpAddr),
}

/// What SDP says of one address or channel.
#[derive(Default)]
struct Media {
    types: Vec<Mapping>,
    keys: Vec<MasterKey>,
    author: Option<Participant>,
}

impl Media {
    fn of<'a>(sections: impl Iterator<Item = &'a Section> + Clone) -> Self {
        Self {
            types: sections.clone().flat_map(Section::mappings).collect(),
            keys: sections
                .flat_map(|section| &section.keys)
                .map(|crypto| crypto.key.clone())
                .collect(),
            author: None,
        }
    }
}

#[derive(Default)]
pub(super) struct Signalling {
    media: HashMap<Key, Rc<Media>>,
    pub dialogs: Dialogs,
    /// Keys that the user has given, for any stream.
    pub own_keys: Vec<MasterKey>,
    /// What each RTSP connection has described, by its client's address.
    presentations: HashMap<SocketAddr, Vec<Section>>,
    /// Incremented for each description, so that streams know when to look up their types again.
    pub version: u64,
}

impl Signalling {
    pub fn is_full(&self) -> bool {
        self.media.len() + self.presentations.len() > MAX_ADDRESSES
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
        let is_sip = is_text && first_line.contains("SIP/2.0");
        let author = is_sip.then(|| self.dialogs.add(record.time, &message)).flatten();
        let Some(start) = message.find("v=0").filter(|_| !is_text || is_rtsp || is_sip) else {
            return;
        };
        let Ok((sections, _)) = sdp::sections(&message.as_bytes()[start..]) else { return };
        self.version += 1;
        if let Some(author) = author {
            let dialog = &mut self.dialogs.all[author.dialog];
            dialog.is_ever_one_way |=
                ONE_WAY_SIGNS.iter().any(|sign| message[start..].contains(sign));
            dialog.add_keys(sections.iter().flat_map(|it| &it.keys).map(|crypto| &crypto.key));
        }
        if is_rtsp {
            let media = Media { types: unambiguous(&sections), ..Media::of(sections.iter()) };
            self.media.insert(Key::Hosts(from.ip(), to.ip()), media.into());
            // SDP comes in a server's reply to DESCRIBE, or in a recording client's ANNOUNCE
            // request.
            let client = if first_line.starts_with("RTSP/") { to } else { from };
            self.presentations.insert(client, sections.clone());
        }
        for section in sections.iter().filter(|section| section.port != 0) {
            // Sections that share a port (RFC 8843) share its types.
            let mut sharing = Vec::from_iter(
                sections
                    .iter()
                    .filter(|other| (other.host, other.port) == (section.host, section.port)),
            );
            // If a port is offered with and without SRTP, the packets themselves must show which it is.
            sharing.sort_by_key(|other| (other.is_encrypted, !std::ptr::eq(*other, section)));
            let media = Rc::new(Media { author, ..Media::of(sharing.into_iter()) });
            // Behind a NAT, the address in the SDP is not the one that packets have.
            let sender = (is_text && !is_rtsp).then_some(from.ip());
            for host in sender.into_iter().chain(section.host) {
                self.media.insert(Key::Address(SocketAddr::new(host, section.port)), media.clone());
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
        self.media
            .extend(channel.or(port).map(|key| (key, Media::of([section].into_iter()).into())));
        self.version += 1;
    }

    /// Returns the payload types for this packet's stream. SDP lists what its author receives, so
    /// the destination's types take priority.
    pub fn types_of(&self, record: &Record<'_>) -> Vec<Mapping> {
        self.media_of(record)
            .into_iter()
            .flatten()
            .flat_map(|media| &media.types)
            .copied()
            .collect()
    }

    /// Returns who sends this packet's stream, if that is part of a SIP call.
    pub fn sender_of(&self, record: &Record<'_>) -> Option<Participant> {
        let [to, from, _] = self.media_of(record).map(|media| media?.author);
        let to = to.map(|receiver| Participant { party: receiver.party.other(), ..receiver });
        let is_going_on = |sender: &Participant| {
            let ended = self.dialogs.all[sender.dialog].ended;
            ended.is_none_or(|(_, time)| record.time.saturating_sub(time) < MAX_TIME_AFTER_BYE)
        };
        // Where only one of the addresses has been used again, the later call is the right one.
        [to, from].into_iter().flatten().filter(is_going_on).max_by_key(|sender| sender.dialog)
    }

    /// Returns the keys that this packet may be encrypted with. NAT may hide the sender's address,
    /// so all keys of the call are tried.
    pub fn keys_of(&self, record: &Record<'_>) -> impl Iterator<Item = &MasterKey> + use<'_> {
        let of_media = self.media_of(record).into_iter().flatten().flat_map(|media| {
            let of_call = media.author.map(|author| &self.dialogs.all[author.dialog].keys);
            media.keys.iter().chain(of_call.into_iter().flatten())
        });
        of_media.chain(&self.own_keys)
    }

    /// What is known of the packet's destination, of its source, and of the two hosts.
    fn media_of(&self, record: &Record<'_>) -> [Option<&Media>; 3] {
        let Some((from, to)) = record.from.zip(record.to) else { return [None; 3] };
        let [to_key, from_key] = [to, from].map(|address| {
            record.channel.map_or(Key::Address(address), |channel| Key::Channel(address, channel))
        });
        [to_key, from_key, Key::Hosts(from.ip(), to.ip())]
            .map(|key| self.media.get(&key).map(Rc::as_ref))
    }
}

/// Merges the payload types of all sections. A camera may use one number for both video and audio,
/// and then the unplayable meaning wins, so that video is never played as audio.
fn unambiguous(sections: &[Section]) -> Vec<Mapping> {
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
