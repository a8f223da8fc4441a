//! Makes the room's mix every 20 ms, and sends it to each member.
//!
//! Everyone who only listens shares one encoder for each format, so a listener costs little more
//! than their datagrams.

use std::net::SocketAddr;
use std::time::Duration;

use super::encoded_mix::EncodedMix;
use super::member::{Member, MemberState};
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::audio::{ActiveSpeakers, Admit};
use crate::endpoint::{Config, Outbox};
use crate::media::codec::Quality;
use crate::media::pace::MAX_CATCH_UP;
use crate::session::{Outgoing, ReceptionStats, RtpSession};
use crate::wire::payload::Format;
use crate::wire::rtp::Header;

const FRAME: Duration = Duration::from_millis(20);
/// With the operator, their SSRCs fit the 15 CSRCs of a header.
const MAX_SPEAKERS: usize = 12;
/// How long a silent speaker stays active, and so keeps their jitter buffer's estimate of the network.
const SPEAKER_KEPT: Duration = Duration::from_secs(10);
/// The same with multicast, where each active speaker needs a unicast stream besides.
const SPEAKER_KEPT_WITH_GROUP: Duration = Duration::from_secs(2);

pub(super) struct Mixer {
    pub speakers: ActiveSpeakers,
    /// Where the common mix goes once for all, and in which format.
    pub group: Option<(SocketAddr, Format)>,
    /// When the next frame is due, while anyone is there.
    pub due: Option<Time>,
    quality: Quality,
    shared: Vec<EncodedMix>,
    /// Each sample rate in use, and the length of the current frame at that rate.
    rates: Vec<(u32, usize)>,
    sum: Vec<f32>,
}

impl Mixer {
    pub fn new(group: Option<(SocketAddr, Format)>, config: &Config) -> Self {
        Self {
            speakers: ActiveSpeakers::new(MAX_SPEAKERS, config.playout, config.statistics),
            group,
            due: None,
            quality: config.sending.quality.for_mixer(),
            shared: Vec::new(),
            rates: Vec::new(),
            sum: Vec::new(),
        }
    }

    /// An empty room makes no frames.
    pub fn run(&mut self, now: Time, occupied: bool) {
        self.due = occupied.then(|| self.due.unwrap_or(now + FRAME));
    }

    pub fn stats(&self, member: &Member) -> ReceptionStats {
        let level = member.state.level.filter(|_| !member.state.silenced);
        self.speakers.stats(member).unwrap_or(ReceptionStats { level, ..member.stats() })
    }

    /// In a small room, nobody is too quiet to be mixed.
    pub fn admission(&self, members: usize) -> Admit {
        if members <= MAX_SPEAKERS && self.group.is_none() { Admit::Anyone } else { Admit::Talking }
    }

    /// Whether the multicast stream is the one for this member, when they are not talking.
    pub fn serves_by_group(&self, member: &MemberState) -> bool {
        let is_usual = member.volumes.is_empty() && !member.deafened;
        member.takes_multicast
            && is_usual
            && self.group.is_some_and(|(_, format)| format == member.format)
    }

    /// Sends the next frame to everyone, if it is due.
    pub fn send_frame(
        &mut self,
        now: Time,
        session: &mut RtpSession<MemberState>,
        outbox: &mut Outbox,
    ) -> bool {
        let Some(mut due) = self.due.filter(|&due| due <= now) else { return false };
        let RtpSession { outgoing, sources: members, .. } = session;
        outgoing.sampled.get_or_insert(due);
        if now - due > MAX_CATCH_UP {
            due += FRAME * ((now - due).as_millis() / FRAME.as_millis()) as u32;
            self.speakers.note_stall();
        }
        self.advance_speakers(due, outgoing, members, outbox);
        if let Some((group, format)) = self.group {
            let index = self.shared_mix(due, format);
            // It names every active speaker, however quiet, so that each knows to wait for their own mix.
            let sources = self.speakers.talkers.iter().map(|talker| talker.ssrc);
            outbox.send(Route::media(group), |out| {
                header(outgoing, due, format).write_mixed(sources, out);
                out.extend(&self.shared[index].payload);
            });
        }
        for member in members.iter_mut() {
            self.send_to(member, due, header(outgoing, due, member.state.format), outbox);
        }
        self.shared.retain(|mix| mix.frame == Some(due));
        outgoing.note_sent(0);
        self.due = Some(due + FRAME);
        true
    }

    fn advance_speakers(
        &mut self,
        due: Time,
        outgoing: &Outgoing,
        members: &[Member],
        outbox: &mut Outbox,
    ) {
        self.rates.clear();
        let formats = members.iter().map(|member| member.state.format);
        for Format { rate, .. } in formats.chain(self.group.map(|(_, format)| format)) {
            if self.rates.iter().all(|&(known, _)| known != rate) {
                // At a rate such as 11025 Hz, frames differ by a sample.
                let length = outgoing
                    .timestamp_at(due + FRAME, rate)
                    .since(outgoing.timestamp_at(due, rate));
                self.rates.push((rate, length as usize));
            }
        }
        let kept = if self.group.is_some() { SPEAKER_KEPT_WITH_GROUP } else { SPEAKER_KEPT };
        let all_stay = self.admission(members.len()) == Admit::Anyone;
        self.speakers.talkers.retain_mut(|talker| {
            talker.advance(due, &self.rates, outbox);
            all_stay || talker.silent_for(due) < kept
        });
    }

    fn send_to(&mut self, member: &mut Member, due: Time, header: Header, outbox: &mut Outbox) {
        let format = member.state.format;
        let mut own = member.state.mix.take();
        let mix = if self.speakers.talkers.iter().any(|talker| member.volume_of(talker.ssrc) != 100)
        {
            self.resize_sum(format);
            let mix = own.get_or_insert_with(|| EncodedMix::new(format, self.quality));
            mix.prepare(
                due,
                &self.speakers.talkers,
                |talker| member.volume_of(talker),
                &mut self.sum,
            );
            &*mix
        } else {
            own = None;
            let index = self.shared_mix(due, format);
            &self.shared[index]
        };
        member.state.sent.add(mix.payload.len());
        if self.speakers.get(member.ssrc).is_some() || !self.serves_by_group(&member.state) {
            outbox.send(member.state.route, |out| {
                header.write_mixed(mix.sources.iter().copied(), out);
                out.extend(&mix.payload);
            });
        }
        member.state.mix = own;
    }

    /// The index of the common mix in this format, encoded for the current frame.
    fn shared_mix(&mut self, due: Time, format: Format) -> usize {
        let index = self.shared.iter().position(|mix| mix.format == format).unwrap_or_else(|| {
            self.shared.push(EncodedMix::new(format, self.quality));
            self.shared.len() - 1
        });
        self.resize_sum(format);
        self.shared[index].prepare(due, &self.speakers.talkers, |_| 100, &mut self.sum);
        index
    }

    fn resize_sum(&mut self, format: Format) {
        let length = self.rates.iter().find(|&&(rate, _)| rate == format.rate);
        self.sum.resize(length.map_or(0, |&(_, length)| length), 0.0);
    }
}

/// All streams share their numbering, so a guest can take each packet from multicast or from unicast.
fn header(outgoing: &Outgoing, due: Time, format: Format) -> Header {
    outgoing.header(format.payload_type, outgoing.timestamp_at(due, format.clock_rate()), false)
}
