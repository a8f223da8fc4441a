//! The RTCP side of a call: when we report, and what the peer has told us.

use std::time::Duration;

use super::outbox::{Event, Outbox, Route};
use super::sender::Sender;
use crate::rtcp::{self, COMPACT_RATE, Compound, Item, NtpTime, Packet, ReportBlock};
use crate::rtp::Ssrc;
use crate::time::{Time, frames_in};
use crate::trace::Mark;

const FIRST_INTERVAL: Duration = Duration::from_millis(500);
const INTERVAL: Duration = Duration::from_secs(5);

/// What an end says about itself.
#[derive(Clone, Debug)]
pub(crate) struct Identity {
    pub ssrc: Ssrc,
    pub items: Vec<(Item, String)>,
    /// The time since 1970 at [`Time::ZERO`].
    pub wall_clock: Duration,
}

pub(super) struct Reports {
    identity: Identity,
    random: fastrand::Rng,
    route: Option<Route>,
    due: Option<Time>,
    peer_items: [Option<Vec<u8>>; Item::ALL.len()],
    peer_report: Option<(NtpTime, Time)>,
}

impl Reports {
    pub fn new(identity: Identity, seed: u64) -> Self {
        let random = fastrand::Rng::with_seed(seed);
        let peer_items = Default::default();
        Self { identity, random, route: None, due: None, peer_items, peer_report: None }
    }

    pub fn ssrc(&self) -> Ssrc {
        self.identity.ssrc
    }

    pub fn due(&self) -> Option<Time> {
        self.due
    }

    pub fn peer_is_conf(&self) -> bool {
        let mut items = self.peer_items.iter().zip(Item::ALL);
        items.any(|(text, item)| {
            item == Item::Tool && text.as_ref().is_some_and(|text| text.starts_with(b"conf "))
        })
    }

    /// Starts afresh with a new peer.
    pub fn start(&mut self, now: Time, route: Option<Route>) {
        (self.route, self.peer_items, self.peer_report) = (route, Default::default(), None);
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
        self.schedule(now, INTERVAL);
        let Some(route) = self.route else { return };
        let block = block.map(|mut block| {
            if let Some((sent, received)) = self.peer_report {
                block.last_report = sent.compact();
                block.delay_since_last_report = frames_in(now - received, COMPACT_RATE) as u32;
            }
            block
        });
        let Identity { ssrc, ref items, wall_clock } = self.identity;
        let info = sender.info(now, NtpTime::from_unix(wall_clock + (now - Time::ZERO)));
        outbox.send(route, |out| {
            rtcp::write_sender_report(out, ssrc, &info, block.as_slice());
            rtcp::write_description(out, ssrc, items);
            if leaving {
                rtcp::write_bye(out, ssrc);
            }
        });
        outbox.mark(Mark::ReportSent);
    }

    /// Takes in RTCP from `peer`. Returns whether it says goodbye.
    pub fn receive(
        &mut self,
        now: Time,
        route: Route,
        peer: Ssrc,
        compound: Compound<'_>,
        outbox: &mut Outbox,
    ) -> bool {
        outbox.mark(Mark::ReportReceived);
        // Reports stay with the host or the group that our audio goes to.
        if self.route.is_none_or(|ours| ours.remote.ip() == route.remote.ip()) {
            self.route = Some(route);
        }
        let mut leaves = false;
        for packet in compound.packets() {
            match packet {
                Packet::Report(report) if report.ssrc == peer => {
                    if let Some(sender) = report.sender {
                        self.peer_report = Some((sender.ntp_time, now));
                    }
                }
                Packet::Description(description) => {
                    for (_, item, text) in description.items().filter(|&(ssrc, ..)| ssrc == peer) {
                        self.describe(item, text, outbox);
                    }
                }
                Packet::Bye(bye) => leaves |= bye.sources().any(|ssrc| ssrc == peer),
                Packet::Report(_) | Packet::Other(_) => {}
            }
        }
        leaves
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
