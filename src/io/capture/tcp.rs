//! TCP reassembly: extracts packets and signalling messages from captured connections.
//!
//! A connection is tracked from the first segment that starts with a known framing. So a capture
//! may begin mid-connection or lack a segment, and other traffic costs no memory.

use std::collections::HashMap;
use std::net::SocketAddr;

use byteorder::{BigEndian, ByteOrder};

use super::census::Census;
use crate::base::text::header_value;
use crate::wire::rtp::is_media;

/// The most flows tracked at once. Beyond this, the least recently active half is dropped.
pub(super) const MAX_CONNECTIONS: usize = 1024;
/// How much may wait for a missing segment, and how long a message of SIP or RTSP may be.
pub(super) const MAX_WAITING: usize = 64 * 1024;
const MAX_WAITING_SEGMENTS: usize = 64;
const FIN_OR_RST: u8 = 0x05;
const SYN: u8 = 0x02;

/// A packet or a message, and RTSP's channel for it if it has one.
type Deliver<'a> = &'a mut dyn FnMut(&[u8], Option<u8>);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Framing {
    /// Each packet follows its length (RFC 4571).
    Lengths,
    /// Messages of SIP or RTSP, and packets between them (RFC 2326 §10.12).
    Messages,
    /// TURN's channel data and STUN's messages (RFC 8656 §12.5).
    Turn,
}

enum Unit<'a> {
    /// A complete packet or message, which occupies `size` bytes of the stream.
    Whole {
        size: usize,
        data: &'a [u8],
        channel: Option<u8>,
    },
    Incomplete,
    Invalid,
}

impl Framing {
    fn of(bytes: &[u8]) -> Option<Self> {
        let length = |at: usize| usize::from(BigEndian::read_u16(&bytes[at..]));
        let first_line = || {
            bytes
                .split(|&byte| byte == b'\r')
                .next()
                .filter(|line| line.len() < 2048)
                .unwrap_or_default()
        };
        let names = |protocol: &[u8]| {
            first_line().starts_with(protocol) || first_line().ends_with(protocol)
        };
        match *bytes {
            [b'$', _, _, _, ref packet @ ..] if is_media(packet) && length(2) >= 8 => {
                Some(Self::Messages)
            }
            [0x40..=0x4f, _, 0..=5, _, ref packet @ ..] if is_media(packet) => Some(Self::Turn),
            [b'A'..=b'Z', ..] if names(b"SIP/2.0") || names(b"RTSP/1.0") || names(b"RTSP/2.0") => {
                Some(Self::Messages)
            }
            [_, _, ref packet @ ..]
                if is_media(packet) && length(0) >= 8 && length(0) <= packet.len().max(1500) =>
            {
                Some(Self::Lengths)
            }
            _ => None,
        }
    }

    fn next(self, bytes: &[u8]) -> Unit<'_> {
        let whole = |start: usize, length: usize, size: usize, channel| match bytes.len() >= size {
            true => Unit::Whole { size, data: &bytes[start..start + length], channel },
            false => Unit::Incomplete,
        };
        let length = |high, low| usize::from(u16::from_be_bytes([high, low]));
        match (self, bytes) {
            // All that shares a port with RTP starts with a byte below 192 (RFC 7983 §7).
            (Self::Lengths, &[high, low, 192..=255, ..]) if length(high, low) > 0 => Unit::Invalid,
            (Self::Lengths, &[high, low, ..]) => {
                whole(2, length(high, low), 2 + length(high, low), None)
            }
            (Self::Turn, &[0x40..=0x7f, _, high, low, ..]) => {
                whole(4, length(high, low), 4 + length(high, low).next_multiple_of(4), None)
            }
            (Self::Turn, &[0..=3, _, high, low, ..]) => whole(0, 0, 20 + length(high, low), None),
            (Self::Messages, &[b'$', channel, high, low, ..]) => {
                whole(4, length(high, low), 4 + length(high, low), Some(channel))
            }
            // SIP keeps a connection alive with empty lines.
            (Self::Messages, [b'\r' | b'\n', ..]) => whole(0, 0, 1, None),
            (Self::Messages, [b'A'..=b'Z', ..]) => {
                let Some(end) = bytes.windows(4).position(|four| four == b"\r\n\r\n") else {
                    return if bytes.len() > MAX_WAITING / 4 {
                        Unit::Invalid
                    } else {
                        Unit::Incomplete
                    };
                };
                let head = String::from_utf8_lossy(&bytes[..end]);
                let body = header_value(&head, "Content-Length").or(header_value(&head, "l"));
                match body.map_or(Ok(0), str::parse::<usize>) {
                    Ok(body @ ..=MAX_WAITING) => whole(0, end + 4 + body, end + 4 + body, None),
                    _ => Unit::Invalid,
                }
            }
            _ if bytes.len() < 4 => Unit::Incomplete,
            _ => Unit::Invalid,
        }
    }
}

/// One direction of a connection.
struct TcpFlow {
    framing: Framing,
    /// The sequence number of the next byte.
    next: u32,
    /// The start of a unit.
    unfinished: Vec<u8>,
    /// Out-of-order segments, waiting for a missing earlier one.
    waiting: Vec<(u32, Vec<u8>)>,
    last_seen: u64,
}

impl TcpFlow {
    /// Appends a segment. Returns false if the stream no longer fits its framing.
    fn push(&mut self, sequence: u32, payload: &[u8], deliver: Deliver<'_>) -> bool {
        let repeated = self.next.wrapping_sub(sequence) as usize;
        let Some(new) = payload.get(repeated..) else { return true };
        self.next = self.next.wrapping_add(new.len() as u32);
        self.unfinished.extend(new);
        let mut rest = &self.unfinished[..];
        loop {
            match self.framing.next(rest) {
                Unit::Whole { size, data, channel } => {
                    if !data.is_empty() {
                        deliver(data, channel);
                    }
                    rest = &rest[size..];
                }
                Unit::Incomplete => break,
                Unit::Invalid => return false,
            }
        }
        self.unfinished.drain(..self.unfinished.len() - rest.len());
        true
    }

    fn lead(&self, sequence: u32) -> i32 {
        sequence.wrapping_sub(self.next) as i32
    }

    /// Passes over a hole, to the first waiting segment that begins a unit.
    fn skip_hole(&mut self) -> bool {
        self.unfinished.clear();
        let starts =
            self.waiting.iter().filter(|(_, payload)| Framing::of(payload) == Some(self.framing));
        let start =
            starts.map(|&(sequence, _)| sequence).min_by_key(|&sequence| self.lead(sequence));
        start.map(|start| self.next = start).is_some()
    }

    fn push_waiting(&mut self, deliver: Deliver<'_>) -> bool {
        while let Some(index) =
            self.waiting.iter().position(|&(sequence, _)| self.lead(sequence) <= 0)
        {
            let (sequence, payload) = self.waiting.swap_remove(index);
            if !self.push(sequence, &payload, deliver) {
                return false;
            }
        }
        true
    }
}

fn payload_of(segment: &[u8]) -> &[u8] {
    segment.get(12).and_then(|size| segment.get(4 * usize::from(size >> 4)..)).unwrap_or_default()
}

#[derive(Default)]
pub(super) struct Connections {
    flows: HashMap<(SocketAddr, SocketAddr), TcpFlow>,
    segments: u64,
}

impl Connections {
    /// Whether `push` would have a use for the segment.
    pub fn wants(&self, way: (SocketAddr, SocketAddr), segment: &[u8]) -> bool {
        self.flows.contains_key(&way) || Framing::of(payload_of(segment)).is_some()
    }

    /// Takes a whole TCP segment that goes `way`, from one address to another.
    pub fn push(
        &mut self,
        way: (SocketAddr, SocketAddr),
        segment: &[u8],
        census: &mut Census,
        deliver: Deliver<'_>,
    ) {
        let Some((header, _)) = segment.split_first_chunk::<20>() else { return };
        let sequence = BigEndian::read_u32(&header[4..]);
        let flags = header[13];
        let payload = payload_of(segment);
        self.segments += 1;
        if flags & SYN != 0 {
            self.flows.remove(&way);
        }
        if !self.flows.contains_key(&way) {
            let Some(framing) = Framing::of(payload) else { return };
            self.make_room(census);
            self.flows.insert(
                way,
                TcpFlow {
                    framing,
                    next: sequence,
                    unfinished: Vec::new(),
                    waiting: Vec::new(),
                    last_seen: 0,
                },
            );
        }
        let Some(flow) = self.flows.get_mut(&way) else { return };
        flow.last_seen = self.segments;
        let mut is_sound = true;
        if flow.lead(sequence) <= 0 {
            is_sound = flow.push(sequence, payload, deliver);
        } else if !payload.is_empty() {
            flow.waiting.push((sequence, payload.to_vec()));
        }
        let waiting: usize = flow.waiting.iter().map(|(_, payload)| payload.len()).sum();
        is_sound = is_sound && flow.push_waiting(deliver);
        let is_over = flags & FIN_OR_RST != 0;
        if is_sound
            && !flow.waiting.is_empty()
            && (is_over || waiting > MAX_WAITING || flow.waiting.len() > MAX_WAITING_SEGMENTS)
        {
            census.abandoned += 1;
            is_sound = flow.skip_hole() && flow.push_waiting(deliver);
        }
        if !is_sound || is_over {
            self.flows.remove(&way);
        }
    }

    /// At the end of the capture, gives what still waits behind holes.
    pub fn finish(
        &mut self,
        census: &mut Census,
        mut deliver: impl FnMut((SocketAddr, SocketAddr), &[u8], Option<u8>),
    ) {
        let mut flows: Vec<_> =
            self.flows.drain().filter(|(_, flow)| !flow.waiting.is_empty()).collect();
        flows.sort_by_key(|(_, flow)| flow.last_seen);
        for (way, mut flow) in flows {
            census.abandoned += 1;
            while flow.skip_hole()
                && flow.push_waiting(&mut |data, channel| deliver(way, data, channel))
            {}
        }
    }

    fn make_room(&mut self, census: &mut Census) {
        if self.flows.len() >= MAX_CONNECTIONS {
            let mut times: Vec<_> = self.flows.values().map(|flow| flow.last_seen).collect();
            let median = *times.select_nth_unstable(MAX_CONNECTIONS / 2).1;
            // A flow dropped between two units loses nothing, since it is detected again.
            let unfinished = |flow: &&TcpFlow| {
                flow.last_seen < median && !(flow.unfinished.is_empty() && flow.waiting.is_empty())
            };
            census.abandoned += self.flows.values().filter(unfinished).count() as u64;
            self.flows.retain(|_, flow| flow.last_seen >= median);
        }
    }
}
