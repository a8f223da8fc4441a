//! All that a session knows of one other participant.

use std::net::SocketAddr;
use std::time::Duration;

use super::arrivals::ArrivalLog;
use super::rate::Path;
use super::reception::{Reception, ReceptionStats};
use crate::base::time::Time;
use crate::wire::rtcp::{Capabilities, Compound, Item, NtpTime, Packet, ReportBlock, SenderInfo};
use crate::wire::rtp::{Sequence, Ssrc};

/// An SSRC belongs to its address until that address has been silent for this long.
const ADDRESS_TIME_OUT: Duration = Duration::from_secs(1);
/// A source that has sent no report in this long is taken to want no feedback.
const CAPABILITIES_TIME_OUT: Duration = Duration::from_secs(4);

/// The value is how far its port is above the RTP port (RFC 3550 §11).
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Component {
    Rtp = 0,
    Rtcp = 1,
}

/// What a receiver reports about our stream.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Feedback {
    /// The share lost since its last report.
    pub loss: f32,
    /// In timestamp ticks.
    pub jitter: u32,
    /// `None` unless this report gives a new measurement.
    pub round_trip: Option<Duration>,
}

/// What one compound RTCP packet has changed.
#[derive(Default)]
pub(crate) struct Received {
    pub feedback: Option<Feedback>,
    /// The block about our stream that `feedback` comes from.
    pub block: Option<ReportBlock>,
    /// The SDES items that have new text.
    pub new_items: Vec<Item>,
    pub is_bye: bool,
}

pub(crate) struct Source<S> {
    pub ssrc: Ssrc,
    /// What the session's owner keeps for it.
    pub state: S,
    pub reception: Reception,
    pub round_trip: Option<Duration>,
    /// The loss that it reports of our stream, smoothed.
    pub reported_loss: Option<f32>,
    /// Its last sender report, and when that came.
    pub last_report: Option<(SenderInfo, Time)>,
    pub first_heard: Time,
    pub heard: Time,
    /// When its BYE came.
    pub left: Option<Time>,
    /// What its last report said that it understands. `None` before its first.
    pub capabilities: Option<Capabilities>,
    /// The way from us to it, if we adapt to that.
    pub path: Option<Box<Path>>,
    /// While it wants feedback, or has not said yet.
    pub(super) arrivals: Option<ArrivalLog>,
    /// In the order of [`Item::ALL`].
    items: [Option<Vec<u8>>; Item::ALL.len()],
    /// The report of ours that `round_trip` was measured on.
    measured_report: Option<u32>,
    /// Where each [`Component`] last came from, and when.
    addresses: [Option<(SocketAddr, Time)>; 2],
}

impl<S> Source<S> {
    pub(super) fn new(now: Time, ssrc: Ssrc, state: S) -> Self {
        Self {
            ssrc,
            state,
            reception: Reception::default(),
            round_trip: None,
            reported_loss: None,
            last_report: None,
            first_heard: now,
            heard: now,
            left: None,
            capabilities: None,
            path: None,
            arrivals: Some(ArrivalLog::default()),
            items: Default::default(),
            measured_report: None,
            addresses: [None; 2],
        }
    }

    /// The bytes of an SDES item, as the source sent them.
    pub fn item(&self, wanted: Item) -> Option<&[u8]> {
        self.items.iter().zip(Item::ALL).find(|&(_, item)| item == wanted)?.0.as_deref()
    }

    pub fn text(&self, item: Item) -> Option<String> {
        self.item(item).map(|text| String::from_utf8_lossy(text).into())
    }

    /// Its NAME, or else its CNAME.
    pub fn name(&self) -> Option<String> {
        self.text(Item::Name).or_else(|| self.text(Item::Cname))
    }

    pub fn address(&self, component: Component) -> Option<SocketAddr> {
        self.addresses[component as usize].map(|(address, _)| address)
    }

    /// Whether it has sent RTP in the last `period`.
    pub fn is_sending(&self, now: Time, period: Duration) -> bool {
        self.addresses[Component::Rtp as usize].is_some_and(|(_, heard)| now - heard < period)
    }

    pub fn capabilities(&self) -> Capabilities {
        self.capabilities.unwrap_or_default()
    }

    /// Logs an RTP packet for feedback. The log begins before the source has asked for it, since
    /// the first packets are the ones that show the path without a queue.
    pub fn note_arrival(&mut self, now: Time, sequence: Sequence) {
        if self.capabilities.is_none() && now - self.first_heard > CAPABILITIES_TIME_OUT {
            self.arrivals = None;
        }
        self.arrivals.iter_mut().for_each(|log| log.note(now, sequence));
    }

    /// Whether it is time to tell it when its packets came.
    pub fn is_feedback_due(&self, now: Time, interval: Duration) -> bool {
        let log = self.arrivals.as_ref().filter(|_| self.capabilities().wants_feedback);
        log.is_some_and(|log| now - log.reported >= interval && log.settled(now) > 0)
    }

    pub fn write_feedback(&mut self, now: Time, own: Ssrc, ntp_time: NtpTime, out: &mut Vec<u8>) {
        self.arrivals.iter_mut().for_each(|log| log.write(now, ntp_time, own, self.ssrc, out));
    }

    pub fn stats(&self) -> ReceptionStats {
        ReceptionStats { round_trip: self.round_trip, ..self.reception.stats() }
    }

    /// Returns whether a packet from this address is the source's own.
    pub(super) fn note_address(
        &mut self,
        now: Time,
        from: SocketAddr,
        component: Component,
    ) -> bool {
        let conflicts = |other: Component| {
            self.addresses[other as usize].is_some_and(|(known, heard)| {
                let differs =
                    if other == component { known != from } else { known.ip() != from.ip() };
                differs && now - heard < ADDRESS_TIME_OUT
            })
        };
        let is_own =
            self.left.is_none() && !conflicts(Component::Rtp) && !conflicts(Component::Rtcp);
        if is_own {
            self.addresses[component as usize] = Some((from, now));
            self.heard = self.heard.max(now);
        }
        is_own
    }

    pub(super) fn handle_rtcp(
        &mut self,
        now: Time,
        compound: Compound<'_>,
        own: Ssrc,
        ntp_time: NtpTime,
    ) -> Received {
        let mut received = Received::default();
        self.heard = self.heard.max(now);
        for packet in compound.packets() {
            match packet {
                Packet::Report(report) if report.ssrc == self.ssrc => {
                    self.last_report =
                        report.sender.map(|sender| (sender, now)).or(self.last_report);
                    if let Some(block) = report.blocks().find(|block| block.ssrc == own) {
                        received.feedback = Some(self.handle_block(&block, ntp_time));
                        received.block = Some(block);
                    }
                }
                Packet::Description(description) => {
                    for (ssrc, item, text) in description.items() {
                        if ssrc == self.ssrc && self.item(item) != Some(text) {
                            let slots = self.items.iter_mut().zip(Item::ALL);
                            slots
                                .filter(|&(_, of)| of == item)
                                .for_each(|(slot, _)| *slot = Some(text.into()));
                            received.new_items.push(item);
                        }
                    }
                }
                Packet::Bye(bye) => received.is_bye |= bye.sources().any(|ssrc| ssrc == self.ssrc),
                Packet::Report(_) | Packet::Other(_) => {}
            }
        }
        if compound.has_report() {
            let wants_feedback =
                self.capabilities.insert(Capabilities::read(compound)).wants_feedback;
            self.arrivals = wants_feedback.then(|| self.arrivals.take().unwrap_or_default());
        }
        self.left = self.left.or(received.is_bye.then_some(now));
        received
    }

    fn handle_block(&mut self, block: &ReportBlock, ntp_time: NtpTime) -> Feedback {
        let is_new = self.measured_report != Some(block.last_report);
        let round_trip = block.round_trip(ntp_time).filter(|_| is_new);
        if round_trip.is_some() {
            self.round_trip = round_trip;
            self.measured_report = Some(block.last_report);
        }
        Feedback { loss: f32::from(block.fraction_lost) / 256.0, jitter: block.jitter, round_trip }
    }

    pub(super) fn report(&mut self, now: Time) -> Option<ReportBlock> {
        let last_report = self.last_report.map(|(sender, came)| (sender.ntp_time, came));
        Some(self.reception.report(self.ssrc)?.answering(last_report, now))
    }
}
