//! Key presses as telephone events (RFC 4733).

use super::rtp::{Header, Packet, Timestamp};

/// The keys, indexed by event code (§3.2).
const KEYS: &[u8; 16] = b"0123456789*#ABCD";
const END: u8 = 0x80;
const RESERVED: u8 = 0x40;
/// An event this long goes on under a new timestamp (§2.5.1.3).
const LONG_EVENT: u16 = 0xf000;
/// Some senders give a press its whole duration from the start, and then a round one.
const TEN_MILLISECONDS: u16 = 80;
/// A repeated end packet may arrive after this many later presses have begun.
const MAX_RECENT: usize = 4;

/// In keys to send, this waits for a second.
pub(crate) const PAUSE: char = ',';
/// The level of our presses, in −dBm0.
const VOLUME: u8 = 10;

/// Reads a key as SIP's INFO names it: by itself, or by its event code.
pub(crate) fn key_named(name: &str) -> Option<char> {
    let by_code = name.parse::<usize>().ok().and_then(|code| KEYS.get(code));
    by_code
        .or_else(|| KEYS.iter().find(|&&key| name.as_bytes().eq_ignore_ascii_case(&[key])))
        .map(|&key| key.into())
}

/// Checks keys that a user wants sent, and returns them as they are spelt here.
pub(crate) fn parse_keys(text: &str) -> Result<String, &'static str> {
    let key = |typed: char| key_named(&typed.to_string()).or((typed == PAUSE).then_some(PAUSE));
    let keys = text.chars().map(key).collect::<Option<String>>().filter(|keys| !keys.is_empty());
    keys.ok_or("the keys are 0 to 9, *, # and A to D, and a comma waits for a second")
}

/// Returns the payload for a press that has lasted so many ticks.
pub(crate) fn write_event(key: char, ticks: u64, has_ended: bool) -> Option<[u8; 4]> {
    let code = KEYS.iter().position(|&known| char::from(known) == key)?;
    let [high, low] = u16::try_from(ticks).unwrap_or(u16::MAX).to_be_bytes();
    Some([code as u8, if has_ended { END | VOLUME } else { VOLUME }, high, low])
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct KeyEvent {
    code: u8,
    flags: u8,
    /// In timestamp ticks.
    duration: u16,
}

impl KeyEvent {
    /// `None` unless it is a key. Other events are tones and line signals.
    fn parse(payload: &[u8]) -> Option<Self> {
        let &[code, flags, high, low] = payload.first_chunk()?;
        let duration = u16::from_be_bytes([high, low]);
        (usize::from(code) < KEYS.len()).then_some(Self { code, flags, duration })
    }

    fn has_ended(self) -> bool {
        self.flags & END != 0
    }
}

/// Turns the packets of one stream into key presses. Each press takes many packets, and senders
/// differ in whether they set its timestamp, its marker bit and its end bit as they should.
#[derive(Default)]
pub(crate) struct KeyDetector {
    newest: Option<(Header, KeyEvent)>,
    /// Whether the press of `newest` has been returned.
    is_told: bool,
    recent: [Option<(Timestamp, u8)>; MAX_RECENT],
}

impl KeyDetector {
    /// Returns the key, once for each press. Unless the payload type `is_declared` to hold events,
    /// any four bytes may look like one, so it takes two packets that agree.
    pub fn add(&mut self, packet: &Packet<'_>, is_declared: bool) -> Option<char> {
        let header = packet.header;
        let event = KeyEvent::parse(packet.payload)
            .filter(|event| is_declared || event.flags & RESERVED == 0)
            // Some senders keep a NAT open with an event that is all zeros.
            .filter(|event| event.duration > 0 || event.has_ended() || header.marker)?;
        let press = Some((header.timestamp, event.code));
        let is_known = self.recent.contains(&press);
        let newest = self.newest.filter(|(newest, _)| newest.ssrc == header.ssrc);
        let is_overtaken = newest.is_some_and(|(newest, _)| {
            (-100..=0).contains(&header.sequence.since(newest.sequence))
        });
        let is_repeated_end = event.has_ended() && !header.marker && self.recent[0] != press;
        if is_known && (is_overtaken || is_repeated_end) {
            return None;
        }
        self.newest = Some((header, event));
        let same = newest.filter(|&last| !begins_press(last, (header, event)));
        if !is_known || same.is_none() {
            self.recent.rotate_right(1);
            self.recent[0] = press;
        }
        self.is_told &= same.is_some();
        let is_confirmed = same.is_some_and(|(last, before)| {
            let is_plausible = event.duration > before.duration
                || event.has_ended()
                || event.duration.is_multiple_of(TEN_MILLISECONDS);
            last.timestamp == header.timestamp && is_plausible && event.duration > 0
        });
        let is_whole = header.marker && event.has_ended() && event.duration > 0;
        let is_due = !self.is_told && (is_declared || is_confirmed || is_whole);
        self.is_told |= is_due;
        is_due.then(|| KEYS[usize::from(event.code)].into())
    }
}

fn begins_press((last, before): (Header, KeyEvent), (header, event): (Header, KeyEvent)) -> bool {
    let step = header.timestamp.since(last.timestamp);
    let growth = i64::from(event.duration) - i64::from(before.duration);
    match step {
        _ if event.code != before.code => true,
        _ if before.has_ended() && !event.has_ended() => true,
        // With its end lost, a press is still followed by the marker of the next.
        0 => header.marker && !last.marker && growth < 0,
        _ if header.marker && !last.marker => true,
        _ if before.duration >= LONG_EVENT && !before.has_ended() => false,
        // An end may be stamped with the time at which it was sent.
        1.. if event.has_ended() && !before.has_ended() && growth >= 0 => {
            step > event.duration.into()
        }
        // Some senders advance the timestamp within a press, by no more than it has lasted.
        _ => step < 0 || growth < 0 || (step >= before.duration.into() && step > growth),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::rtp::{PayloadType, Sequence, Ssrc};

    /// Each packet is its timestamp, whether it is marked, and its payload.
    type Sent = (u32, bool, [u8; 4]);

    fn keys(packets: &[Sent], order: impl Iterator<Item = usize>, is_declared: bool) -> String {
        let mut detector = KeyDetector::default();
        let key = |n: usize| {
            let &(timestamp, marker, payload) = packets.get(n)?;
            let mut bytes = Vec::new();
            Header {
                marker,
                payload_type: PayloadType(101),
                sequence: Sequence(n as u16),
                timestamp: Timestamp(timestamp),
                ssrc: Ssrc(1),
            }
            .write(&mut bytes);
            bytes.extend(payload);
            detector.add(&Packet::parse(&bytes).unwrap(), is_declared)
        };
        order.filter_map(key).collect()
    }

    /// 1, 1, 5 and 1, in seven packets each.
    fn presses(timestamp: fn(u32, u32) -> u32, marks: bool) -> Vec<Sent> {
        let packet = |n: u32| {
            let step = n % 7;
            let [high, low] = (160 * (step + 1).min(5) as u16).to_be_bytes();
            let payload =
                [[1, 1, 5, 1][n as usize / 7], if step < 4 { 10 } else { END }, high, low];
            (timestamp(n / 7, step), marks && step == 0, payload)
        };
        (0..28).map(packet).collect()
    }

    #[test]
    fn each_press_counts_once_whatever_the_timestamps_and_the_network_do() {
        let timestamps: [fn(u32, u32) -> u32; 3] =
            [|press, _| 4000 * press, |_, _| 7, |press, step| 4000 * press + 160 * step];
        for (index, timestamp) in timestamps.into_iter().enumerate() {
            for marks in [true, false] {
                let packets = presses(timestamp, marks);
                let orders: [Vec<usize>; 5] = [
                    (0..28).collect(),
                    (0..56).map(|n| n / 2).collect(),
                    (0..28).filter(|n| n % 7 != 0).collect(),
                    (0..28).filter(|n| n % 7 < 4 || (index == 1 && !marks)).collect(),
                    (0..28).map(|n| if index == 2 { n } else { n ^ 1 }).collect(),
                ];
                for order in orders {
                    assert_eq!(
                        keys(&packets, order.iter().copied(), true),
                        "1151",
                        "{index} {marks} {order:?}"
                    );
                }
                assert!(index == 2 || keys(&packets, 0..28, false) == "1151");
            }
        }
    }

    #[test]
    fn a_long_press_is_one_key() {
        let packets = [(0, true, [1, 10, 0xff, 0xff]), (0xffff, false, [1, 10, 0, 160])];
        assert_eq!(keys(&packets, 0..2, true), "1");
    }

    #[test]
    fn an_end_with_a_later_timestamp_and_a_keep_alive_are_no_new_keys() {
        let mut packets = presses(|_, step| if step < 4 { 0 } else { 160 * step + 160 }, true);
        packets.truncate(7);
        packets.extend((1..5).map(|n| (8000 * n, false, [0; 4])));
        assert_eq!(keys(&packets, 0..11, true), "1");
    }

    #[test]
    fn four_bytes_of_something_else_are_no_key() {
        let mut random = fastrand::Rng::with_seed(1);
        let noise = (0..5000).map(|n| (160 * n, false, random.u32(..).to_be_bytes()));
        assert_eq!(keys(&Vec::from_iter(noise), 0..5000, false), "");
        for payload in [[0; 4], [1, 2, 3, 4]] {
            for step in [0, 160] {
                let keep_alives = Vec::from_iter((0..50).map(|n| (step * n, false, payload)));
                assert_eq!(keys(&keep_alives, 0..50, false), "");
            }
        }
    }
}
