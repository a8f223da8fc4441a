//! Joins a browser's sound over UDP and over TCP into one RTP stream.

use std::time::Duration;

use super::messages::Figures;
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::Outbox;
use crate::session::{RecentLoss, Reception, Splice};
use crate::wire::payload::Format;
use crate::wire::rtp::Header;

/// What comes over TCP so soon after a packet over UDP is left over from before the switch.
const UDP_PRECEDENCE: Duration = Duration::from_millis(200);
const PACKET: Duration = Duration::from_millis(20);

/// One numbering of the browser's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Leg {
    /// Has the SSRC of the peer connection's stream.
    Udp(u32),
    /// Counts the times that the page has turned to TCP.
    Tcp(u32),
}

pub(super) struct Uplink {
    pub room: Route,
    splice: Splice<Leg>,
    reception: Reception,
    recent_loss: RecentLoss,
    figures: Figures,
}

impl Uplink {
    pub fn new(room: Route) -> Self {
        Self {
            room,
            splice: Splice::default(),
            reception: Reception::default(),
            recent_loss: RecentLoss::default(),
            figures: Figures::default(),
        }
    }

    /// `level` is in −dBov.
    pub fn forward(
        &mut self,
        now: Time,
        leg: Leg,
        header: Header,
        level: Option<u8>,
        payload: &[u8],
        to_room: &mut Outbox,
    ) {
        if let (Some((Leg::Udp(_), time)), Leg::Tcp(_)) = (self.splice.newest(), leg)
            && now - time < UDP_PRECEDENCE
        {
            return;
        }
        let header = self.splice.renumber(now, leg, header, Format::OPUS.clock_rate());
        self.reception.update(header.sequence);
        self.reception.time(now, &header, Format::OPUS.clock_rate());
        to_room.send(self.room, |out| {
            match level {
                Some(level) => header.write_with_level(level.min(127), out),
                None => header.write(out),
            }
            out.extend(payload);
        });
    }

    /// They change once a second, so that a quiet room has little to tell its pages.
    pub fn figures(&mut self, now: Time, buffer: Option<Duration>) -> Figures {
        if self.recent_loss.update(now, &self.reception) {
            let is_arriving =
                self.splice.newest().is_some_and(|(_, time)| now - time < 50 * PACKET);
            let millis = |time: Duration| time.as_millis() as u64;
            self.figures = Figures {
                loss: self.recent_loss.share().filter(|_| is_arriving),
                jitter: is_arriving.then(|| millis(self.reception.stats().jitter)),
                buffer: buffer.filter(|_| is_arriving).map(millis),
            };
        }
        self.figures
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::rtp::{Packet, Sequence, Ssrc, Timestamp};

    #[test]
    fn a_switch_of_path_is_a_pause_and_never_loss() {
        let mut uplink = Uplink::new(Route::media(([192, 0, 2, 1], 1).into()));
        let mut to_room = Outbox::default();
        let mut random = fastrand::Rng::with_seed(1);
        let mut now = Time::ZERO;
        let mut last = None;
        for switch in 0..200 {
            let leg = if switch % 2 == 0 { Leg::Udp(7) } else { Leg::Tcp(switch) };
            let mut header = Header {
                marker: false,
                payload_type: Format::OPUS.payload_type,
                sequence: Sequence(random.u16(..)),
                timestamp: Timestamp(random.u32(..)),
                ssrc: Ssrc(8),
            };
            now += 20 * PACKET;
            for n in 0..100 {
                now += PACKET;
                header.sequence = header.sequence.next();
                header.timestamp.0 = header.timestamp.0.wrapping_add(960);
                uplink.forward(now, leg, header, Some(30), &[0xf8], &mut to_room);
                if switch % 2 == 0 {
                    uplink.forward(now, Leg::Tcp(0), header, None, &[], &mut to_room);
                }
                let sent = Packet::parse(to_room.next_datagram().unwrap().1).unwrap().header;
                assert!(!to_room.has_datagram());
                if let Some(last) = last.replace(sent) {
                    let steps =
                        (sent.sequence.since(last.sequence), sent.timestamp.since(last.timestamp));
                    assert_eq!(steps, (1, if n == 0 { 21 * 960 } else { 960 }));
                }
                assert_eq!(uplink.figures(now, None).loss.unwrap_or(0.0), 0.0);
            }
        }
    }
}
