//! One participant, as the server knows them.

use std::time::Duration;

use super::mixer::EncodedMix;
use super::protocol::Status;
use crate::base::time::Time;
use crate::endpoint::ReceptionStats;
use crate::endpoint::call::{Reception, Route};
use crate::wire::payload::Format;
use crate::wire::rtcp::{NtpTime, ReportBlock};
use crate::wire::rtp::Ssrc;

pub(super) struct Member {
    pub ssrc: Ssrc,
    pub name: String,
    pub token: String,
    /// Where they have shown that they can receive.
    pub route: Route,
    pub format: Format,
    pub heard: Time,
    /// When a newcomer first asked for their name.
    pub contested: Option<Time>,
    /// The roster's version at their arrival, the one they have, and the newest they were sent.
    pub arrival: u64,
    pub acknowledged: u64,
    pub told: u64,
    pub takes_multicast: bool,
    pub watches: bool,
    pub volumes: Vec<(u32, u8)>,
    pub silenced: bool,
    pub deafened: bool,
    pub reception: Option<Reception>,
    /// In decibels below full scale, as their last packet said.
    pub level: Option<u8>,
    /// Their last sender report, and when it came.
    pub last_report: Option<(NtpTime, Time)>,
    pub round_trip: Option<Duration>,
    /// Packets and octets sent to them.
    pub sent: (u32, u32),
    /// A mix of their own, while the common one would not do.
    pub feed: Option<EncodedMix>,
}

impl Member {
    pub fn new(
        now: Time,
        ssrc: Ssrc,
        name: String,
        token: String,
        route: Route,
        format: Format,
    ) -> Self {
        Self {
            ssrc,
            name,
            token,
            route,
            format,
            heard: now,
            contested: None,
            arrival: 0,
            acknowledged: 0,
            told: 0,
            takes_multicast: false,
            watches: false,
            volumes: Vec::new(),
            silenced: false,
            deafened: false,
            reception: None,
            level: None,
            last_report: None,
            round_trip: None,
            sent: (0, 0),
            feed: None,
        }
    }

    /// How loud they want to hear `talker`, in percent.
    pub fn volume_of(&self, talker: Ssrc) -> u8 {
        let chosen = self.volumes.iter().find(|(ssrc, _)| *ssrc == talker.0);
        if talker == self.ssrc || self.deafened {
            0
        } else {
            chosen.map_or(100, |&(_, percent)| percent)
        }
    }

    pub fn report(&mut self, now: Time) -> Option<ReportBlock> {
        Some(self.reception.as_mut()?.report(self.ssrc)?.answering(self.last_report, now))
    }

    pub fn stats(&self) -> ReceptionStats {
        let stats = self.reception.as_ref().map(|reception| reception.stats(self.round_trip));
        ReceptionStats { level: self.level.filter(|_| !self.silenced), ..stats.unwrap_or_default() }
    }
}

pub(super) fn to_status(ssrc: Ssrc, stats: &ReceptionStats) -> Status {
    let millis = |duration: Duration| duration.as_millis().min(u16::MAX.into()) as u16;
    let (buffer, target) =
        stats.buffer.map(|(buffer, target)| (millis(buffer), millis(target))).unzip();
    (
        ssrc.0,
        stats.level,
        buffer,
        target,
        (stats.loss * 1e3) as u16,
        millis(stats.jitter),
        stats.round_trip.map(millis),
    )
}

pub(super) fn from_status(
    (ssrc, level, buffer, target, loss, jitter, round_trip): Status,
) -> (Ssrc, ReceptionStats) {
    let time = |millis: u16| Duration::from_millis(millis.into());
    let buffer = buffer.map(time).zip(target.map(time));
    (
        Ssrc(ssrc),
        ReceptionStats {
            level,
            buffer,
            loss: f32::from(loss) / 1e3,
            jitter: time(jitter),
            round_trip: round_trip.map(time),
        },
    )
}
