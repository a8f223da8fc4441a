//! A visitor's sound over the page's WebSocket, for when WebRTC's UDP does not get through.
//!
//! ICE over TCP would need a port of its own that the visitor can reach. The WebSocket passes every
//! proxy and firewall that the page itself passes. `page/tcp-audio.js` is the other end.

use std::collections::VecDeque;
use std::time::Duration;

use super::feedback::BrowserArrival;
use super::webrtc::padded_payload;
use crate::base::time::Time;
use crate::wire::payload::Format;
use crate::wire::red;
use crate::wire::rtp::{Header, Packet, Sequence, Ssrc, Timestamp};

/// The mix is dropped while an acknowledgement is this much later than the two round trips that it
/// takes after a loss. A proxy's buffers would otherwise hold minutes of it.
const MAX_LATENESS: Duration = Duration::from_secs(1);
/// The round trip until the first acknowledgement.
const ASSUMED_ROUND_TRIP: Duration = Duration::from_secs(2);
/// The size limit of an Opus frame (RFC 6716 §3.2.1), with its first byte.
const MAX_PAYLOAD: usize = 1276;

struct Sent {
    number: u32,
    sequence: Sequence,
    time: Time,
}

#[derive(Default)]
pub(super) struct TcpAudio {
    unacknowledged: VecDeque<Sent>,
    min_round_trip: Option<Duration>,
    pub mix: Ssrc,
    /// The page's newest packet, which it needs to know for a limit like [`MAX_LATENESS`].
    pub received: Option<Sequence>,
}

impl TcpAudio {
    /// Returns the Opus in a packet of the mix, unless that is to be dropped. The page will
    /// acknowledge it by `number`.
    pub fn play(&mut self, now: Time, number: u32, datagram: &[u8]) -> Option<Vec<u8>> {
        let limit = 2 * self.min_round_trip.unwrap_or(ASSUMED_ROUND_TRIP) + MAX_LATENESS;
        if self.unacknowledged.front().is_some_and(|oldest| now - oldest.time > limit) {
            return None;
        }
        let mix = Packet::parse(datagram).ok()?;
        let opus = match mix.header.payload_type {
            red::PAYLOAD_TYPE => red::Blocks::parse(mix)?.primary.payload.to_vec(),
            _ => padded_payload(&mix, datagram.len()),
        };
        self.mix = mix.header.ssrc;
        self.unacknowledged.push_back(Sent { number, sequence: mix.header.sequence, time: now });
        Some(opus)
    }

    /// Takes the numbers of the packets that have reached the page, each with its time there in
    /// milliseconds. Returns them as feedback, so that the room adapts to the link.
    pub fn acknowledge(&mut self, now: Time, heard: &[(u32, u32)]) -> Vec<BrowserArrival> {
        Vec::from_iter(heard.iter().filter_map(|&(number, millis)| {
            let index = self.unacknowledged.iter().position(|sent| sent.number == number)?;
            let Sent { sequence, time, .. } = self.unacknowledged.drain(..=index).next_back()?;
            let round_trip = now - time;
            self.min_round_trip = Some(self.min_round_trip.unwrap_or(round_trip).min(round_trip));
            Some(BrowserArrival { sequence, time: Some(Duration::from_millis(millis.into())) })
        }))
    }

    /// Reads a message of the page. Returns the header of `member`'s RTP, the audio level and the Opus.
    pub fn record<'a>(
        &mut self,
        message: &'a [u8],
        member: Ssrc,
    ) -> Option<(Header, u8, &'a [u8])> {
        let (&sequence, rest) = message.split_first_chunk()?;
        let (&timestamp, rest) = rest.split_first_chunk()?;
        let (&level, opus) = rest.split_first().filter(|(_, opus)| opus.len() <= MAX_PAYLOAD)?;
        let header = Header {
            marker: false,
            payload_type: Format::OPUS.payload_type,
            sequence: Sequence(u16::from_be_bytes(sequence)),
            timestamp: Timestamp(u32::from_be_bytes(timestamp)),
            ssrc: member,
        };
        self.received = Some(header.sequence);
        Some((header, level, opus))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPOKEN: [u8; 9] = [0, 7, 0, 0, 3, 192, 30, 0xf8, 0xff];

    #[test]
    fn a_message_of_the_page_becomes_rtp_and_a_short_or_long_one_does_not() {
        let mut audio = TcpAudio::default();
        let (header, level, payload) = audio.record(&SPOKEN, Ssrc(8)).unwrap();
        assert_eq!((header.sequence.0, header.timestamp.0, header.ssrc.0), (7, 960, 8));
        assert_eq!((level, payload), (30, &[0xf8, 0xff][..]));
        assert!((0..7).all(|size| audio.record(&SPOKEN[..size], Ssrc(8)).is_none()));
        assert!(audio.record(&[0; 2000], Ssrc(8)).is_none());
    }

    #[test]
    fn a_slow_page_gets_all_of_the_mix_and_a_stalled_one_only_a_little() {
        for round_trip in [1, 100] {
            let mut audio = TcpAudio::default();
            let mut mix = Vec::new();
            audio.record(&SPOKEN, Ssrc(16)).unwrap().0.write(&mut mix);
            let at = |n: u32| Time::ZERO + Duration::from_millis(20) * n;
            for n in 0..500u32 {
                if let Some(heard) = n.checked_sub(round_trip) {
                    assert_eq!(audio.acknowledge(at(n), &[(heard, 20 * n)]).len(), 1);
                }
                assert!(audio.play(at(n), n, &mix).is_some());
            }
            let played = (500..1000).filter(|&n| audio.play(at(n), n, &mix).is_some());
            let last = played.max().unwrap();
            assert_eq!(last, 550 + round_trip);
            assert_eq!(audio.acknowledge(at(1000), &[(999, 0), (last, u32::MAX)]).len(), 1);
            assert!(audio.play(at(1000), 1000, &mix).is_some());
        }
    }
}
