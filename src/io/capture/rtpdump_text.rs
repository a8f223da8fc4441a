//! What `rtpdump -F ascii`, `hex`, `rtcp` and `short` print, turned back into datagrams.
//!
//! ```text
//! 44.02 RTP len=172 from=192.0.2.1:5004 v=2 p=0 x=0 cc=0 m=1 pt=0 seq=7 ts=160 ssrc=0x1 data=57…
//! 44.03 RTCP len=28 from=192.0.2.1:5005
//!  (SR ssrc=0x1 p=0 count=0 len=6
//!   ntp=3167928311.3622222025 ts=180 psent=1 osent=160
//!  )
//! ```
//!
//! A line of `short` is the time, the timestamp and the sequence number. A minus before it is the marker.

use std::io::{self, BufRead};
use std::net::SocketAddr;
use std::time::Duration;

use super::{Outcome, Record, Visit};
use crate::base::error::invalid;
use crate::base::route::Port;
use crate::base::text::Lines;
use crate::wire::rtcp::{BYE, DESCRIPTION, RECEIVER_REPORT, SENDER_REPORT};
use crate::wire::rtp::{Header, PayloadType, Sequence, Ssrc, Timestamp};

/// In the order of their numbers, from 1.
const ITEMS: [&str; 8] = ["CNAME", "NAME", "EMAIL", "PHONE", "LOC", "TOOL", "NOTE", "PRIV"];
const MAX_RECENT_SSRCS: usize = 16;
const MAX_DATAGRAM: usize = 65535;
/// A file with no packet in so many lines is something else.
const MAX_LINES_BEFORE: u64 = 1000;

pub(super) fn read(source: impl BufRead, visit: Visit<'_>) -> Outcome {
    let mut lines = Lines::new(source)?;
    let mut open = None::<Entry>;
    let mut number = 0;
    let mut fault = None;
    let mut ssrcs = Vec::new();
    let mut previous = None;
    while let Some((line, ended)) = lines.read()? {
        if let Some((time, header)) = short_line(&line).filter(|_| open.is_none()) {
            number += 1;
            let previous = previous.replace(header.sequence);
            if ended || previous.is_none_or(|previous| !lacks_digits(header.sequence, previous)) {
                let mut data = Vec::new();
                header.write(&mut data);
                visit(&Record {
                    number,
                    time,
                    port: Some(Port::Media),
                    data: &data,
                    size: data.len(),
                    is_numbers_only: true,
                    ..Record::default()
                });
            } else {
                fault = Some(io::ErrorKind::UnexpectedEof.into());
            }
        } else if let Some(mut entry) = Entry::begin(&line, number + 1) {
            number += 1;
            if entry.port == Port::Media
                && (!entry.add_rtp(&line) || (!ended && entry.lacks_its_end(&line, &ssrcs)))
            {
                let damaged = invalid(format!("line {} lacks a field", lines.number));
                fault = fault.or(Some(if ended {
                    damaged
                } else {
                    io::ErrorKind::UnexpectedEof.into()
                }));
                continue;
            }
            if let Some(ssrc) = self::number(&line, "ssrc").filter(|ssrc| !ssrcs.contains(ssrc)) {
                ssrcs.truncate(MAX_RECENT_SSRCS);
                ssrcs.insert(0, ssrc);
            }
            if let Some(done) = open.replace(entry) {
                done.finish(visit);
            }
        } else if let Some(entry) = open.as_mut().filter(|entry| entry.port == Port::Control) {
            entry.add_rtcp(&line);
        } else if number == 0 && lines.number > MAX_LINES_BEFORE {
            break;
        } else if !ended && !line.is_empty() {
            fault = fault.or(Some(io::ErrorKind::UnexpectedEof.into()));
        }
    }
    match open {
        _ if number == 0 => {
            return Err(invalid(
                "it is not rtpdump, its text, pcap or pcapng; if Wireshark opens it, save it from there as pcapng",
            ));
        }
        Some(entry) if entry.depth > 0 || entry.is_short_of_packets() => {
            fault = Some(io::ErrorKind::UnexpectedEof.into())
        }
        Some(entry) => entry.finish(visit),
        None => {}
    }
    Ok(fault.map_or(Ok(()), Err))
}

fn short_line(line: &str) -> Option<(Duration, Header)> {
    let [time, timestamp, sequence] = Vec::from_iter(line.split_whitespace().take(4))[..] else {
        return None;
    };
    let seconds: f64 = time.parse().ok().filter(|_| time.contains('.'))?;
    let header = Header {
        marker: time.starts_with('-'),
        payload_type: PayloadType(0),
        sequence: Sequence(sequence.parse().ok()?),
        timestamp: Timestamp(timestamp.parse().ok()?),
        ssrc: Ssrc(0),
    };
    Some((Duration::try_from_secs_f64(seconds.abs()).ok()?, header))
}

/// Whether a sequence number was cut off: with more digits, it would follow `previous` more closely.
fn lacks_digits(sequence: Sequence, previous: Sequence) -> bool {
    let expected = Sequence(previous.0.wrapping_add(1));
    let distance = |number: u16| Sequence(number).since(expected).abs();
    let digits = u32::from(sequence.0);
    let longer = [10, 100, 1000, 10_000].into_iter().flat_map(|by| digits * by..(digits + 1) * by);
    digits != 0
        && longer
            .map_while(|number| u16::try_from(number).ok())
            .any(|number| distance(number) < distance(sequence.0))
}

/// The value of `name=…` among the words of a line.
fn field<'a>(line: &'a str, name: &str) -> Option<&'a str> {
    let mut words =
        line.split(|character: char| character.is_whitespace() || matches!(character, '(' | ')'));
    words.find_map(|word| word.strip_prefix(name)?.strip_prefix('='))
}

/// Negative numbers wrap, as they were on the wire.
fn number(line: &str, name: &str) -> Option<u32> {
    let text = field(line, name)?;
    let value =
        text.strip_prefix("0x").map_or_else(|| text.parse(), |hex| i64::from_str_radix(hex, 16));
    value.ok().map(|value| value as u32)
}

fn unhex(text: &str) -> impl Iterator<Item = u8> {
    (0..text.len() / 2).map_while(|at| u8::from_str_radix(text.get(2 * at..2 * at + 2)?, 16).ok())
}

/// One datagram, as far as its lines have been read.
struct Entry {
    number: u64,
    time: Duration,
    from: Option<SocketAddr>,
    port: Port,
    size: usize,
    data: Vec<u8>,
    /// Where the RTCP packet being read ends, by its header.
    packet_end: usize,
    /// RTCP packets whose closing line is yet to come.
    depth: u8,
    malformed: bool,
}

impl Entry {
    fn begin(line: &str, count: u64) -> Option<Self> {
        let mut words = line.split_whitespace();
        let time = Duration::try_from_secs_f64(words.next()?.parse().ok()?).ok()?;
        let port = match words.next()? {
            "RTP" | "VATD" => Port::Media,
            "RTCP" | "VATC" => Port::Control,
            _ => return None,
        };
        // Reading from a file, rtpdump prints where it listened in place of the source.
        let from = field(line, "from").and_then(|from| from.parse::<SocketAddr>().ok());
        let from = from.filter(|from| !from.ip().is_unspecified() && !from.ip().is_multicast());
        let size = (number(line, "len")? as usize).min(MAX_DATAGRAM);
        let malformed = line.contains("invalid version") || line.contains("confid=");
        Some(Self {
            number: count,
            time,
            from,
            port,
            size,
            data: Vec::new(),
            packet_end: 0,
            depth: 0,
            malformed,
        })
    }

    /// Returns whether the line had all that it should.
    fn add_rtp(&mut self, line: &str) -> bool {
        let names = ["v", "p", "x", "cc", "m", "pt", "seq", "ts", "ssrc"];
        let fields: Option<Vec<_>> = names.iter().map(|name| number(line, name)).collect();
        let Some(&[version, padding, extension, csrcs, marker, kind, sequence, timestamp, ssrc]) =
            fields.as_deref()
        else {
            // Of other versions rtpdump prints no field that we could use.
            self.data = vec![0];
            return self.malformed
                || line.contains("RTP version wrong")
                || line.contains("too short");
        };
        let flags = version << 6 | padding << 5 | extension << 4 | csrcs;
        self.add_words([flags << 24 | (marker << 7 | kind) << 16 | sequence, timestamp, ssrc]);
        self.add_words((0..csrcs & 0xf).map(|n| number(line, &format!("csrc[{n}]")).unwrap_or(0)));
        if extension != 0 {
            self.add_words([
                number(line, "ext_type").unwrap_or(0) << 16 | number(line, "ext_len").unwrap_or(0)
            ]);
            self.data.extend(unhex(field(line, "ext_data").unwrap_or("")));
        }
        self.data.extend(unhex(field(line, "data").unwrap_or("")));
        true
    }

    /// Whether an unterminated last line was cut off in or after its SSRC.
    fn lacks_its_end(&self, line: &str, ssrcs: &[u32]) -> bool {
        let ends_in_ssrc = line.rsplit(' ').next().is_some_and(|word| word.starts_with("ssrc="));
        (field(line, "data").is_some() && self.data.len() < self.size)
            || (number(line, "x") == Some(1) && field(line, "ext_len").is_none())
            || (ends_in_ssrc
                && !ssrcs.is_empty()
                && number(line, "ssrc").is_none_or(|ssrc| !ssrcs.contains(&ssrc)))
    }

    fn is_short_of_packets(&self) -> bool {
        self.port == Port::Control && !self.malformed && self.packet_end < self.size
    }

    fn add_rtcp(&mut self, line: &str) {
        let of = |name| number(line, name).unwrap_or(0);
        match line.split_whitespace().next().unwrap_or("") {
            "(SR" => self.begin_packet(SENDER_REPORT, line),
            "(RR" => self.begin_packet(RECEIVER_REPORT, line),
            "(SDES" => self.begin_packet(DESCRIPTION, line),
            "(BYE" => self.begin_packet(BYE, line),
            // The length is not printed, so assume the minimum.
            "(?" => {
                self.data.resize(self.packet_end, 0);
                self.add_words([0x8000_0001 | of("pt") << 16, of("src")]);
                self.packet_end = self.data.len();
                self.size = self.packet_end;
            }
            ")" => self.depth = 0,
            "Illegal" => self.malformed = true,
            word if word.starts_with("ntp=") => {
                let halves = field(line, "ntp").unwrap_or("").split('.').chain(["0"]).take(2);
                self.add_words(halves.map(|half| half.parse().unwrap_or(0)));
                self.add_words([of("ts"), of("psent"), of("osent")]);
            }
            word if word.starts_with("(ssrc=") => {
                let fraction = field(line, "fraction")
                    .and_then(|text| text.parse::<f64>().ok())
                    .unwrap_or(0.0);
                let loss =
                    u32::from((fraction * 256.0).round() as u8) << 24 | of("lost") & 0xff_ffff;
                self.add_words([
                    of("ssrc"),
                    loss,
                    of("last_seq"),
                    of("jit"),
                    of("lsr"),
                    of("dlsr"),
                ]);
            }
            word if word.starts_with("(ssrc[") => {
                self.add_words((0..32).map_while(|n| number(line, &format!("ssrc[{n}]"))));
            }
            word if word.starts_with("reason=") => self.depth = 0,
            word if word.starts_with("(src=") => {
                self.add_words([of("src")]);
                self.add_items(line);
            }
            _ => {}
        }
    }

    fn begin_packet(&mut self, kind: u8, line: &str) {
        let of = |name| number(line, name).unwrap_or(0);
        let words = of("len") & 0xffff;
        self.data.resize(self.packet_end, 0);
        // Padding is not printed, and so becomes zeros within the packet.
        self.add_words([0x8000_0000 | (of("count") & 0x1f) << 24 | u32::from(kind) << 16 | words]);
        self.packet_end = (self.data.len() + 4 * words as usize).min(MAX_DATAGRAM);
        self.add_words(number(line, "ssrc"));
        self.depth = 1;
    }

    /// Quotes in a text are not escaped, so it ends where the next item or the line does.
    fn add_items(&mut self, line: &str) {
        let mut starts: Vec<_> = (ITEMS.iter().zip(1u8..))
            .filter_map(|(name, kind)| {
                line.find(&format!(" {name}=\"")).map(|at| (at, at + name.len() + 3, kind))
            })
            .collect();
        starts.sort_unstable();
        for (index, &(_, start, kind)) in starts.iter().enumerate() {
            let end = starts.get(index + 1).map_or(line.len(), |next| next.0);
            let text = line.get(start..end).unwrap_or("");
            let text = text.rsplit_once('"').map_or(text, |(text, _)| text);
            let text = &text[..text.floor_char_boundary(255)];
            self.data.extend([kind, text.len() as u8]);
            self.data.extend(text.as_bytes());
        }
        self.data.resize((self.data.len() + 1).next_multiple_of(4), 0);
    }

    fn add_words(&mut self, words: impl IntoIterator<Item = u32>) {
        self.data.extend(words.into_iter().flat_map(u32::to_be_bytes));
        self.data.truncate(MAX_DATAGRAM);
    }

    fn finish(mut self, visit: Visit<'_>) {
        if self.port == Port::Control {
            // An extra byte keeps a packet malformed if rtpdump reported it so.
            self.data.resize(self.packet_end + usize::from(self.malformed), 0);
            self.size = self.data.len();
        }
        let Self { number, time, from, port, size, .. } = self;
        let data = &self.data[..size.min(self.data.len())];
        visit(&Record { number, time, from, port: Some(port), data, size, ..Record::default() });
    }
}
