//! One RTP session (RFC 3550), with no I/O and no clock.
//!
//! A call, a group, a room's server and a library channel each own an [`RtpSession`]. They differ
//! only in which sources they admit, and in where they send.

mod arrivals;
mod continuity;
mod drift;
mod incidents;
mod missing;
mod outgoing;
pub(crate) mod rate;
mod recent_loss;
mod reception;
mod report_timer;
mod reported;
mod source;
mod splice;
mod table;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

pub(crate) use continuity::{Arrivals, Continuity, LATE, SoundPacket};
pub(crate) use incidents::{Incident, IncidentKind};
pub(crate) use missing::MissingPackets;
pub(crate) use outgoing::{Numbering, Outgoing, SentCounts};
pub(crate) use recent_loss::RecentLoss;
pub(crate) use reception::{Reception, ReceptionStats, Validity};
use report_timer::{Census, ReportTimer};
pub(crate) use report_timer::{Timing, USUAL_INTERVAL};
pub(crate) use reported::Reported;
pub(crate) use source::{Component, Feedback, Received, Source};
pub(crate) use splice::Splice;
pub(crate) use table::SourceTable;

use crate::base::time::Time;
use crate::wire::rtcp::{self, Capabilities, Compound, Item, NtpTime, ReportBlock, SenderInfo};
use crate::wire::rtp::{Header, Sequence, Ssrc};

/// The most sources that `identify` admits.
const MAX_SOURCES: usize = 256;
/// The most report blocks that fit one report.
const MAX_BLOCKS: usize = 31;
/// A source that sends no RTP for this long no longer counts as a sender.
pub(crate) const IDLE: Duration = Duration::from_secs(10);
/// A source is kept this long after its BYE, so that its late packets do not make a new one (§6.2.1).
const KEPT_AFTER_BYE: Duration = Duration::from_secs(1);

/// What an end says about itself in RTCP.
#[derive(Clone, Debug)]
pub(crate) struct Identity {
    pub ssrc: Ssrc,
    pub items: Vec<(Item, String)>,
    /// The time since 1970 at [`Time::ZERO`].
    pub wall_clock: Duration,
}

impl Identity {
    pub fn since_1970(&self, now: Time) -> Duration {
        self.wall_clock + (now - Time::ZERO)
    }

    pub fn ntp_time(&self, now: Time) -> NtpTime {
        NtpTime::from_unix(self.since_1970(now))
    }

    pub fn item(&self, wanted: Item) -> Option<&str> {
        self.items.iter().find(|(item, _)| *item == wanted).map(|(_, text)| &text[..])
    }
}

/// What an RTCP report is to say.
#[derive(Clone, Copy)]
pub(crate) struct Report {
    pub clock_rate: u32,
    /// `None` makes it a receiver report.
    pub sent: Option<SentCounts>,
    /// The one source to report on. `None` is all of them.
    pub about: Option<Ssrc>,
    pub is_leaving: bool,
}

/// `S` is what the owner keeps for each source. It goes when the source does.
pub(crate) struct RtpSession<S> {
    pub identity: Identity,
    pub outgoing: Outgoing,
    pub sources: SourceTable<S>,
    pub timer: ReportTimer,
    /// What our reports say that we understand.
    pub capabilities: Capabilities,
    /// Where our RTP comes from, once that is known.
    pub own_address: Option<SocketAddr>,
    /// When this process last went on after a stall.
    resumed: Time,
    /// The last packets of sources that are on probation, newest first.
    probation: VecDeque<(Ssrc, Sequence)>,
    /// The source that the next report begins with, so that all get their turn (§6.4).
    first_reported: usize,
    blocks: Vec<ReportBlock>,
    random: fastrand::Rng,
}

impl<S> RtpSession<S> {
    pub fn new(
        now: Time,
        identity: Identity,
        numbering: Numbering,
        timing: Timing,
        seed: u64,
    ) -> Self {
        Self {
            outgoing: Outgoing::new(identity.ssrc, numbering),
            identity,
            sources: SourceTable::default(),
            timer: ReportTimer::new(now, timing, seed),
            capabilities: Capabilities::default(),
            own_address: None,
            resumed: Time::ZERO,
            probation: VecDeque::new(),
            first_reported: 0,
            blocks: Vec::new(),
            random: fastrand::Rng::with_seed(!seed),
        }
    }

    pub fn ssrc(&self) -> Ssrc {
        self.identity.ssrc
    }

    /// Whether we send from this address. A multicast group returns our own packets to us.
    pub fn is_own_address(&self, from: SocketAddr, component: Component) -> bool {
        self.own_address.is_some_and(|own| {
            own.ip() == from.ip() && from.port().checked_sub(own.port()) == Some(component as u16)
        })
    }

    /// Whether RTCP under our SSRC is somebody else's, which its CNAME shows (§8.2).
    pub fn has_other_cname(&self, compound: Compound<'_>) -> bool {
        let ours = self.identity.item(Item::Cname).map(str::as_bytes);
        compound.packets().any(|packet| match packet {
            rtcp::Packet::Description(description) => {
                description.items().any(|(_, item, text)| item == Item::Cname && Some(text) != ours)
            }
            _ => false,
        })
    }

    /// Takes a new SSRC after a collision (§8.2). The owner has sent a BYE for the old one.
    pub fn change_ssrc(&mut self) {
        self.identity.ssrc = Ssrc(self.random.u32(..));
        self.outgoing = Outgoing::new(self.identity.ssrc, Numbering::random(&mut self.random));
    }

    /// Random bytes may pass for one RTP packet, but not for two in sequence (§A.1).
    pub fn has_passed_probation(&mut self, header: Header) -> bool {
        let has_passed = self.probation.iter().any(|&(ssrc, sequence)| {
            ssrc == header.ssrc && (1..=3).contains(&header.sequence.since(sequence))
        });
        self.probation.truncate(MAX_SOURCES - 1);
        self.probation.push_front((header.ssrc, header.sequence));
        has_passed
    }

    /// Finds or adds the source of a packet. `None` if its SSRC is in use at another address
    /// (§8.2), or if the table is full.
    pub fn identify(
        &mut self,
        now: Time,
        ssrc: Ssrc,
        from: SocketAddr,
        component: Component,
    ) -> Option<&mut Source<S>>
    where
        S: Default,
    {
        if self.sources.get(ssrc).is_none() && self.sources.len() >= MAX_SOURCES {
            return None;
        }
        let source = self.sources.get_or_insert(now, ssrc, S::default);
        source.note_address(now, from, component).then_some(source)
    }

    /// Takes in the RTCP of a source that is in the table.
    pub fn handle_rtcp(&mut self, now: Time, ssrc: Ssrc, compound: Compound<'_>) -> Received {
        let Some(source) = self.sources.get_mut(ssrc) else { return Received::default() };
        let received =
            source.handle_rtcp(now, compound, self.identity.ssrc, self.identity.ntp_time(now));
        if !compound.is_feedback() {
            self.timer.note_size(compound.size());
        }
        if received.is_bye {
            self.timer.note_departure(now, || 1 + self.sources.present().count());
        }
        received
    }

    pub fn is_report_due(&mut self, now: Time) -> bool {
        let we_send = self.outgoing.is_sending();
        self.timer.is_due(now, || {
            let senders = self.sources.present().filter(|source| source.is_sending(now, IDLE));
            Census {
                members: 1 + self.sources.present().count(),
                senders: senders.count() + usize::from(we_send),
                we_send,
            }
        })
    }

    /// Appends a compound packet: a sender or a receiver report, SDES, and perhaps BYE.
    pub fn write_report(&mut self, now: Time, report: Report, out: &mut Vec<u8>) {
        let Report { clock_rate, sent, about, is_leaving } = report;
        let sent = sent.map(|SentCounts { packets, octets }| SenderInfo {
            ntp_time: self.identity.ntp_time(now),
            timestamp: self.outgoing.timestamp_at(now, clock_rate),
            packets,
            octets,
        });
        self.blocks.clear();
        if let Some(ssrc) = about {
            self.blocks.extend(self.sources.get_mut(ssrc).and_then(|source| source.report(now)));
        } else {
            let count = self.sources.len();
            for index in (0..count).map(|turn| (self.first_reported + turn) % count) {
                if self.blocks.len() == MAX_BLOCKS {
                    self.first_reported = index;
                    break;
                }
                self.blocks.extend(self.sources[index].report(now));
            }
        }
        let start = out.len();
        rtcp::write_report(out, self.identity.ssrc, sent.as_ref(), &self.blocks);
        rtcp::write_description(out, self.identity.ssrc, &self.identity.items);
        self.capabilities.write(out, self.identity.ssrc);
        self.outgoing.note_report();
        self.timer.note_size(out.len() - start);
        if is_leaving {
            rtcp::write_bye(out, self.identity.ssrc);
        }
    }

    /// A sender report on all that we have sent, with a block for each source.
    pub fn usual_report(&self, clock_rate: u32, is_leaving: bool) -> Report {
        Report { clock_rate, sent: Some(self.outgoing.counts), about: None, is_leaving }
    }

    /// When there is a report to consider, or a source to forget after its BYE.
    pub fn poll_timeout(&self) -> Option<Time> {
        let leavers = self.sources.iter().filter_map(|source| Some(source.left? + KEPT_AFTER_BYE));
        leavers.chain(self.timer.due).min()
    }

    /// What the sources sent during a stall of this process may have overflowed the socket, so their
    /// silence counts from its end.
    pub fn handle_stall(&mut self, now: Time) {
        self.resumed = now;
    }

    pub fn silence_of(&self, source: &Source<S>, now: Time) -> Duration {
        now - source.heard.max(self.resumed)
    }

    /// Removes and returns a source that has said BYE, or has been silent for too long (§6.3.5).
    pub fn poll_departed(&mut self, now: Time) -> Option<Source<S>> {
        let time_out = self.timer.time_out(self.sources.len() + 1);
        let gone = self.sources.iter().find(|source| {
            source.left.map_or(self.silence_of(source, now) > time_out, |left| {
                now - left >= KEPT_AFTER_BYE
            })
        })?;
        self.sources.remove(gone.ssrc)
    }
}
