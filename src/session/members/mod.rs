//! Who takes part in an RTP session with no server, and our reports to them (RFC 3550 §6.3, §8.2).
//!
//! `conf group` and the library's channels differ only in what they make of a member's stream.

mod interval;
mod peer;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

pub(crate) use interval::USUAL_INTERVAL;
use interval::{Census, Schedule};
pub(crate) use peer::Peer;

use crate::base::time::Time;
use crate::endpoint::call::{Identity, Reception};
use crate::wire::rtcp::{self, Compound, ReportBlock, SenderInfo};
use crate::wire::rtp::{Header, Sequence, Ssrc};

const MAX_PEERS: usize = 256;
const MAX_BLOCKS: usize = 31;
/// A member that sends no RTP for this long is no longer counted as a sender.
pub(crate) const IDLE: Duration = Duration::from_secs(10);
/// After a BYE, how long the rest plays out and stragglers are known for what they are.
const FAREWELL: Duration = Duration::from_secs(1);

/// A member's stream.
pub(crate) trait Received {
    fn reception(&mut self) -> &mut Reception;
}

pub(crate) struct Members<S> {
    pub own: Identity,
    pub peers: Vec<Peer<S>>,
    /// The last packets of sources that have no stream yet.
    newcomers: VecDeque<(Ssrc, Sequence)>,
    schedule: Schedule,
    /// The peer that the next report begins with, so that all get their turn (§6.4).
    first_reported: usize,
}

impl<S: Received> Members<S> {
    /// `bitrate` is the whole session's, and `interval` the shortest mean between our reports.
    pub fn new(now: Time, own: Identity, bitrate: u32, interval: Duration, seed: u64) -> Self {
        let schedule = Schedule::new(now, bitrate, interval, seed);
        Self { own, peers: Vec::new(), newcomers: VecDeque::new(), schedule, first_reported: 0 }
    }

    pub fn present(&self) -> impl Iterator<Item = &Peer<S>> {
        self.peers.iter().filter(|peer| peer.left.is_none())
    }

    pub fn find(&self, ssrc: Ssrc) -> Option<&Peer<S>> {
        self.peers.iter().find(|peer| peer.ssrc == ssrc)
    }

    /// The peer that sent this, unless its SSRC is another's (§8.2).
    pub fn identify(
        &mut self,
        now: Time,
        ssrc: Ssrc,
        from: SocketAddr,
        is_rtcp: bool,
    ) -> Option<usize> {
        let index = match self.peers.iter().position(|peer| peer.ssrc == ssrc) {
            Some(index) => index,
            None if self.peers.len() == MAX_PEERS => return None,
            None => {
                self.peers.push(Peer::new(now, ssrc));
                self.peers.len() - 1
            }
        };
        self.peers[index].hear(now, from, is_rtcp).then_some(index)
    }

    /// Random bytes may pass for a packet, but not for two in a row (§A.1).
    pub fn has_passed_probation(&mut self, header: Header) -> bool {
        let follows = |&(ssrc, sequence): &(Ssrc, Sequence)| {
            ssrc == header.ssrc && (1..=3).contains(&header.sequence.since(sequence))
        };
        let has_passed = self.newcomers.iter().any(follows);
        self.newcomers.truncate(MAX_PEERS - 1);
        self.newcomers.push_front((header.ssrc, header.sequence));
        has_passed
    }

    /// Takes in a peer's RTCP, and returns its block on our stream.
    pub fn read(&mut self, now: Time, index: usize, compound: Compound<'_>) -> Option<ReportBlock> {
        self.schedule.note_size(compound.size());
        let block = self.peers[index].read(now, compound, self.own.ssrc, self.own.ntp_time(now));
        if self.peers[index].left.is_some() {
            self.schedule.note_departure(now, 1 + self.present().count());
        }
        block
    }

    pub fn is_report_due(&mut self, now: Time, we_send: bool) -> bool {
        let senders =
            self.present().filter(|peer| peer.stream.is_some() && now - peer.spoke() < IDLE);
        let senders = senders.count() + usize::from(we_send);
        self.schedule.is_due(now, Census { members: 1 + self.present().count(), senders, we_send })
    }

    /// A sender report with `sent`, and else a receiver report.
    pub fn write_report(
        &mut self,
        now: Time,
        sent: Option<SenderInfo>,
        leaving: bool,
        out: &mut Vec<u8>,
    ) {
        let (start, mut blocks, count) = (out.len(), Vec::new(), self.peers.len());
        for index in (0..count).map(|turn| (self.first_reported + turn) % count) {
            if blocks.len() == MAX_BLOCKS {
                self.first_reported = index;
                break;
            }
            let Peer { ssrc, stream, last_report, .. } = &mut self.peers[index];
            let block = stream.as_mut().and_then(|stream| stream.reception().report(*ssrc));
            let last_report = last_report.map(|(sender, came)| (sender.ntp_time, came));
            blocks.extend(block.map(|block| block.answering(last_report, now)));
        }
        rtcp::write_report(out, self.own.ssrc, sent.as_ref(), &blocks);
        rtcp::write_description(out, self.own.ssrc, &self.own.items);
        if leaving {
            rtcp::write_bye(out, self.own.ssrc);
        }
        self.schedule.note_size(out.len() - start);
    }

    /// When there is a report to consider, or a leaver to forget.
    pub fn due(&self) -> Time {
        let farewells = self.peers.iter().filter_map(|peer| Some(peer.left? + FAREWELL));
        farewells.fold(self.schedule.due, Time::min)
    }

    /// Returns those who have left, or have been silent for too long.
    pub fn forget_the_absent(&mut self, now: Time) -> Vec<Peer<S>> {
        let time_out = self.schedule.time_out(self.peers.len() + 1);
        let is_gone = |peer: &mut Peer<S>| {
            peer.left.map_or(now - peer.heard() > time_out, |left| now - left >= FAREWELL)
        };
        self.peers.extract_if(.., is_gone).collect()
    }
}
