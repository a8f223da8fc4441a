//! The RTCP side of a call: when we report, and what the peer has told us.

use std::time::Duration;

use super::outbox::{Event, Outbox, Route};
use super::sender::Sender;
use crate::base::time::Time;
use crate::base::trace::Mark;
use crate::wire::rtcp::{self, Compound, Item, NtpTime, Packet, ReportBlock};
use crate::wire::rtp::Ssrc;

const FIRST_INTERVAL: Duration = Duration::from_millis(500);
const INTERVAL: Duration = Duration::from_secs(5);
/// The reduced minimum of §6.2, for a sender that adapts. Two ends at 48 kbit/s stay within 5%.
const SHORT_INTERVAL: Duration = Duration::from_secs(1);

/// What an end says about itself.
#[derive(Clone, Debug)]
pub(crate) struct Identity {
    pub ssrc: Ssrc,
    pub items: Vec<(Item, String)>,
    /// The time since 1970 at [`Time::ZERO`].
    pub wall_clock: Duration,
}

impl Identity {
    pub fn ntp_time(&self, now: Time) -> NtpTime {
        NtpTime::from_unix(self.wall_clock + (now - Time::ZERO))
    }
}

/// What the peer's RTCP has told.
#[derive(Default)]
pub(super) struct News {
    pub leaves: bool,
    /// Its block on our stream, and a new measure of the round trip.
    pub reception: Option<(ReportBlock, Option<Duration>)>,
}

pub(super) struct Reports {
    interval: Duration,
    /// The round trip, and the report of ours that it was measured on.
    round_trip: Option<(Duration, u32)>,
    identity: Identity,
    random: fastrand::Rng,
    route: Option<Route>,
    due: Option<Time>,
    peer_items: [Option<Vec<u8>>; Item::ALL.len()],
    peer_report: Option<(NtpTime, Time)>,
}

impl Reports {
    pub fn new(identity: Identity, seed: u64, often: bool) -> Self {
        let random = fastrand::Rng::with_seed(seed);
        let peer_items = Default::default();
        let interval = if often { SHORT_INTERVAL } else { INTERVAL };
        Self {
            interval,
            round_trip: None,
            identity,
            random,
            route: None,
            due: None,
            peer_items,
            peer_report: None,
        }
    }

    pub fn ssrc(&self) -> Ssrc {
        self.identity.ssrc
    }

    pub fn due(&self) -> Option<Time> {
        self.due
    }

    pub fn round_trip(&self) -> Option<Duration> {
        self.round_trip.map(|(round_trip, _)| round_trip)
    }

    pub fn peer_item(&self, wanted: Item) -> Option<&[u8]> {
        self.peer_items.iter().zip(Item::ALL).find(|&(_, item)| item == wanted)?.0.as_deref()
    }

    /// Starts afresh with a new peer.
    pub fn start(&mut self, now: Time, route: Option<Route>) {
        (self.route, self.peer_items, self.peer_report) = (route, Default::default(), None);
        self.round_trip = None;
        self.schedule(now, FIRST_INTERVAL);
    }

    /// Goes on with the same peer, elsewhere.
    pub fn redirect(&mut self, now: Time, route: Option<Route>) {
        self.route = route;
        self.schedule(now, FIRST_INTERVAL);
    }

    /// Spread over half to one and a half of the mean, so that ends do not fall in step (§6.3.1).
    fn schedule(&mut self, now: Time, mean: Duration) {
        self.due = Some(now + mean.mul_f64(0.5 + self.random.f64()));
    }

    pub fn send(
        &mut self,
        now: Time,
        sender: &Sender,
        block: Option<ReportBlock>,
        leaving: bool,
        outbox: &mut Outbox,
    ) {
        self.schedule(now, self.interval);
        let Some(route) = self.route else { return };
        let block = block.map(|block| block.answering(self.peer_report, now));
        let Identity { ssrc, ref items, .. } = self.identity;
        let info = sender.info(now, self.identity.ntp_time(now));
        outbox.send(route, |out| {
            rtcp::write_report(out, ssrc, Some(&info), block.as_slice());
            rtcp::write_description(out, ssrc, items);
            if leaving {
                rtcp::write_bye(out, ssrc);
            }
        });
        outbox.mark(Mark::ReportSent);
    }

    /// Takes in RTCP from `peer`.
    pub fn receive(
        &mut self,
        now: Time,
        route: Route,
        peer: Ssrc,
        compound: Compound<'_>,
        outbox: &mut Outbox,
    ) -> News {
        outbox.mark(Mark::ReportReceived);
        // Reports stay with the host or the group that our audio goes to.
        if self.route.is_none_or(|ours| ours.remote.ip() == route.remote.ip()) {
            self.route = Some(route);
        }
        let mut news = News::default();
        for packet in compound.packets() {
            match packet {
                Packet::Report(report) if report.ssrc == peer => {
                    if let Some(sender) = report.sender {
                        self.peer_report = Some((sender.ntp_time, now));
                    }
                    if let Some(block) = report.blocks().find(|block| block.ssrc == self.ssrc()) {
                        news.reception = Some((block, self.measure_round_trip(now, &block)));
                    }
                }
                Packet::Description(description) => {
                    for (_, item, text) in description.items().filter(|&(ssrc, ..)| ssrc == peer) {
                        self.describe(item, text, outbox);
                    }
                }
                Packet::Bye(bye) => news.leaves |= bye.sources().any(|ssrc| ssrc == peer),
                Packet::Report(_) | Packet::Other(_) => {}
            }
        }
        news
    }

    /// Unless the block names the report that was measured last.
    fn measure_round_trip(&mut self, now: Time, block: &ReportBlock) -> Option<Duration> {
        let is_new = self.round_trip.is_none_or(|(_, measured)| measured != block.last_report);
        let round_trip = block.round_trip(self.identity.ntp_time(now)).filter(|_| is_new)?;
        Some(self.round_trip.insert((round_trip, block.last_report)).0)
    }

    fn describe(&mut self, item: Item, text: &[u8], outbox: &mut Outbox) {
        for (known, _) in self.peer_items.iter_mut().zip(Item::ALL).filter(|&(_, of)| of == item) {
            if known.as_deref() != Some(text) {
                *known = Some(text.to_vec());
                outbox.events.push_back(Event::Described(item, text.to_vec()));
            }
        }
    }
}
