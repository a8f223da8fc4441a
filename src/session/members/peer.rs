//! Another member of a session.

use std::net::SocketAddr;
use std::time::Duration;

use crate::base::time::Time;
use crate::wire::rtcp::{Compound, Item, NtpTime, Packet, ReportBlock, SenderInfo};
use crate::wire::rtp::Ssrc;

/// An SSRC stays with its address until that has been silent for so long.
const CLAIM: Duration = Duration::from_secs(1);

const NAME_PATIENCE: Duration = Duration::from_secs(7);

pub(crate) struct Peer<S> {
    pub ssrc: Ssrc,
    /// What becomes of its RTP.
    pub stream: Option<S>,
    pub name: Option<String>,
    pub cname: Option<String>,
    pub round_trip: Option<Duration>,
    /// Its last sender report, and when that came.
    pub last_report: Option<(SenderInfo, Time)>,
    pub left: Option<Time>,
    /// Where its RTP and its RTCP last came from, and when.
    addresses: [Option<(SocketAddr, Time)>; 2],
    met: Time,
    /// Whether it has told no name for so long that its address will have to do.
    is_nameless: bool,
}

impl<S> Peer<S> {
    pub(super) fn new(now: Time, ssrc: Ssrc) -> Self {
        Self {
            ssrc,
            stream: None,
            name: None,
            cname: None,
            round_trip: None,
            last_report: None,
            left: None,
            addresses: [None; 2],
            met: now,
            is_nameless: false,
        }
    }

    /// Returns whether a packet from there is this peer's.
    pub(super) fn hear(&mut self, now: Time, from: SocketAddr, is_rtcp: bool) -> bool {
        let is_claimed = |index: usize| {
            let conflicts = |known: SocketAddr| {
                if index == usize::from(is_rtcp) { known != from } else { known.ip() != from.ip() }
            };
            self.addresses[index]
                .is_some_and(|(known, heard)| conflicts(known) && now - heard < CLAIM)
        };
        let is_ours = self.left.is_none() && !is_claimed(0) && !is_claimed(1);
        if is_ours {
            self.addresses[usize::from(is_rtcp)] = Some((from, now));
        }
        is_ours
    }

    pub(super) fn heard(&self) -> Time {
        self.addresses.iter().flatten().fold(self.met, |last, &(_, heard)| last.max(heard))
    }

    pub fn spoke(&self) -> Time {
        self.addresses[0].map_or(self.met, |(_, heard)| heard)
    }

    /// Where its RTP comes from, or its RTCP.
    pub fn address(&self, of_rtcp: bool) -> Option<SocketAddr> {
        self.addresses[usize::from(of_rtcp)].map(|(address, _)| address)
    }

    /// `None` while a better one may yet come.
    pub fn settled_label(&self) -> Option<String> {
        (self.is_nameless || self.name.is_some() || self.cname.is_some()).then(|| self.label())
    }

    /// Returns whether it has just come to be known by its address.
    pub fn give_up_on_name(&mut self, now: Time) -> bool {
        let is_time = now - self.met > NAME_PATIENCE
            && !self.is_nameless
            && self.name.is_none()
            && self.cname.is_none();
        self.is_nameless |= is_time;
        is_time
    }

    /// NAME, or else CNAME, or else the address.
    pub fn label(&self) -> String {
        let address = || Some(self.address(false).or(self.address(true))?.ip().to_string());
        self.name.as_ref().or(self.cname.as_ref()).cloned().or_else(address).unwrap_or_default()
    }

    /// Takes in its RTCP, and returns its block on `own`.
    pub(super) fn read(
        &mut self,
        now: Time,
        compound: Compound<'_>,
        own: Ssrc,
        ntp_time: NtpTime,
    ) -> Option<ReportBlock> {
        let mut on_us = None;
        for packet in compound.packets() {
            match packet {
                Packet::Report(report) if report.ssrc == self.ssrc => {
                    self.last_report =
                        report.sender.map(|sender| (sender, now)).or(self.last_report);
                    on_us = on_us.or(report.blocks().find(|block| block.ssrc == own));
                }
                Packet::Description(description) => {
                    for (_, item, text) in
                        description.items().filter(|&(ssrc, ..)| ssrc == self.ssrc)
                    {
                        let text = || Some(String::from_utf8_lossy(text).into());
                        match item {
                            Item::Name => self.name = text(),
                            Item::Cname => self.cname = text(),
                            Item::Tool => {}
                        }
                    }
                }
                Packet::Bye(bye) if bye.sources().any(|ssrc| ssrc == self.ssrc) => {
                    self.left = Some(now)
                }
                Packet::Report(_) | Packet::Bye(_) | Packet::Other(_) => {}
            }
        }
        self.round_trip = on_us.and_then(|block| block.round_trip(ntp_time)).or(self.round_trip);
        on_us
    }
}
