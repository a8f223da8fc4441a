//! Another member of a group.

use std::net::SocketAddr;
use std::time::Duration;

use crate::mix::Talker;
use crate::rtcp::{Compound, Item, NtpTime, Packet, ReportBlock};
use crate::rtp::Ssrc;
use crate::session::Outbox;
use crate::time::Time;

/// An SSRC stays with its address until that has been silent for so long.
const CLAIM: Duration = Duration::from_secs(1);

const NAME_PATIENCE: Duration = Duration::from_secs(7);

pub(super) struct Peer {
    pub ssrc: Ssrc,
    pub talker: Option<Talker>,
    /// In percent.
    pub volume: u8,
    pub round_trip: Option<Duration>,
    pub left: Option<Time>,
    /// Where its RTP and its RTCP last came from, and when.
    addresses: [Option<(SocketAddr, Time)>; 2],
    met: Time,
    /// NAME, or else CNAME, or else the address of a sender that tells neither.
    names: [Option<String>; 3],
    last_report: Option<(NtpTime, Time)>,
}

impl Peer {
    pub fn new(now: Time, ssrc: Ssrc) -> Self {
        Self {
            ssrc,
            talker: None,
            volume: 100,
            round_trip: None,
            left: None,
            addresses: [None; 2],
            met: now,
            names: [const { None }; _],
            last_report: None,
        }
    }

    /// Returns whether a packet from there is this peer's.
    pub fn hear(&mut self, now: Time, from: SocketAddr, is_rtcp: bool) -> bool {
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

    pub fn heard(&self) -> Time {
        self.addresses.iter().flatten().fold(self.met, |last, &(_, heard)| last.max(heard))
    }

    pub fn spoke(&self) -> Time {
        self.addresses[0].map_or(self.met, |(_, heard)| heard)
    }

    pub fn given_name(&self) -> Option<String> {
        self.names.iter().flatten().next().cloned()
    }

    /// Returns whether it has just come to be known by its address.
    pub fn give_up_on_name(&mut self, now: Time) -> bool {
        let is_time = now - self.met > NAME_PATIENCE && self.names.iter().all(Option::is_none);
        if is_time {
            self.names[2] = Some(self.name());
        }
        is_time
    }

    pub fn name(&self) -> String {
        let address =
            || self.addresses.iter().flatten().next().map(|(address, _)| address.ip().to_string());
        self.given_name().or_else(address).unwrap_or_default()
    }

    /// Takes in its RTCP, and returns its block on `own`.
    pub fn read(
        &mut self,
        now: Time,
        compound: Compound<'_>,
        own: Ssrc,
        ntp_time: NtpTime,
        outbox: &mut Outbox,
    ) -> Option<ReportBlock> {
        let mut on_us = None;
        for packet in compound.packets() {
            match packet {
                Packet::Report(report) => {
                    self.last_report = report.sender.map(|sender| (sender.ntp_time, now));
                    on_us = on_us.or(report.blocks().find(|block| block.ssrc == own));
                }
                Packet::Description(description) => {
                    for (_, item, text) in description
                        .items()
                        .filter(|&(ssrc, item, _)| ssrc == self.ssrc && item != Item::Tool)
                    {
                        self.names[usize::from(item == Item::Cname)] =
                            Some(String::from_utf8_lossy(text).into());
                    }
                }
                Packet::Bye(bye) if bye.sources().any(|ssrc| ssrc == self.ssrc) => {
                    self.left = Some(now);
                    self.talker.iter_mut().for_each(|talker| {
                        talker.receiver.playout.drain(&mut |mark| outbox.mark(mark))
                    });
                }
                Packet::Bye(_) | Packet::Other(_) => {}
            }
        }
        self.round_trip = on_us.and_then(|block| block.round_trip(ntp_time)).or(self.round_trip);
        on_us
    }

    pub fn report(&mut self, now: Time) -> Option<ReportBlock> {
        Some(
            self.talker
                .as_mut()?
                .receiver
                .reception
                .report(self.ssrc)?
                .answering(self.last_report, now),
        )
    }
}
