//! A room's mix: who is in it, and the packets that carry it.
//!
//! Only a few talkers are decoded, chosen by the level in their packets' headers. Everyone who
//! only listens shares one encoding for each format, so a listener costs little but its datagrams.

use std::net::SocketAddr;
use std::time::Duration;

use super::member::Member;
use crate::base::time::{Time, frames_in};
use crate::endpoint::ReceptionStats;
use crate::endpoint::call::{Outbox, Route};
use crate::endpoint::mix::{self, Limiter, Talker};
use crate::media::codec::{Encoder, Quality};
use crate::media::pace::MAX_CATCH_UP;
use crate::media::playout::{self, Audio};
use crate::wire::payload::Format;
use crate::wire::rtp::{Header, Sequence, Ssrc, Timestamp};

pub(super) const FRAME: Duration = Duration::from_millis(20);
const FRAMES_PER_SECOND: u64 = 50;
/// With the operator, their SSRCs fit the 15 that a header can name.
const MAX_TALKERS: usize = 12;
/// How long a talker keeps their seat in silence, and with it what is known of their network.
const SEAT_KEPT: Duration = Duration::from_secs(10);
/// The same where a seat costs a unicast stream in place of the group's.
const SEAT_KEPT_WITH_GROUP: Duration = Duration::from_secs(2);
/// After so much silence, a seat goes to anyone who wants it.
const SEAT_LENT_AFTER: Duration = Duration::from_secs(1);
/// A newcomer unseats the quietest talker by being so many decibels louder.
const UNSEATS: u8 = 6;

/// One mix in one format, encoded.
pub(super) struct EncodedMix {
    format: Format,
    encoder: Encoder,
    limiter: Limiter,
    /// The frame that `payload` holds, and who can be heard in it.
    frame: Option<u64>,
    payload: Vec<u8>,
    sources: Vec<Ssrc>,
}

impl EncodedMix {
    fn new(format: Format, quality: Quality) -> Self {
        let encoder = Encoder::new(format, quality);
        Self {
            format,
            encoder,
            limiter: Limiter::default(),
            frame: None,
            payload: Vec::new(),
            sources: Vec::new(),
        }
    }

    /// Mixes and encodes `frame`, unless that is done.
    fn prepare(
        &mut self,
        frame: u64,
        seats: &[Seat],
        volume: impl Fn(Ssrc) -> u8,
        sum: &mut Vec<f32>,
    ) {
        if self.frame.replace(frame) == Some(frame) {
            return;
        }
        let rate = self.format.rate;
        sum.clear();
        sum.resize(frame_length(frame, rate), 0.0);
        self.sources.clear();
        for Seat { ssrc, talker } in seats.iter().filter(|seat| volume(seat.ssrc) > 0) {
            mix::add(sum, talker.sound(rate), volume(*ssrc));
            self.sources.extend(talker.is_audible().then_some(*ssrc));
        }
        self.limiter.apply(sum, rate, self.sources.len());
        self.payload.clear();
        self.encoder.encode(sum, &mut self.payload);
    }
}

/// At a rate such as 11025 Hz, frames differ by a sample.
fn frame_length(frame: u64, rate: u32) -> usize {
    (frame_start(frame + 1, rate) - frame_start(frame, rate)) as usize
}

fn frame_start(frame: u64, rate: u32) -> u64 {
    frame * u64::from(rate) / FRAMES_PER_SECOND
}

struct Seat {
    ssrc: Ssrc,
    talker: Talker,
}

pub(super) struct Mixer {
    pub ssrc: Ssrc,
    /// Where the common mix goes once for all, and in which format.
    pub group: Option<(SocketAddr, Format)>,
    playout: playout::Settings,
    measured: bool,
    quality: Quality,
    seats: Vec<Seat>,
    shared: Vec<EncodedMix>,
    /// When the next frame is due, while anyone is there.
    due: Option<Time>,
    frame: u64,
    sequence: Sequence,
    first_timestamp: Timestamp,
    rates: Vec<(u32, usize)>,
    sum: Vec<f32>,
}

impl Mixer {
    pub fn new(
        random: u64,
        group: Option<(SocketAddr, Format)>,
        playout: playout::Settings,
        measured: bool,
        quality: Quality,
    ) -> Self {
        let mut random = fastrand::Rng::with_seed(random);
        Self {
            ssrc: Ssrc(random.u32(..)),
            group,
            playout,
            measured,
            quality,
            seats: Vec::new(),
            shared: Vec::new(),
            due: None,
            frame: 0,
            sequence: Sequence(random.u16(..)),
            first_timestamp: Timestamp(random.u32(..)),
            rates: Vec::new(),
            sum: Vec::new(),
        }
    }

    pub fn due(&self) -> Option<Time> {
        self.due
    }

    /// An empty room makes no frames.
    pub fn run(&mut self, now: Time, occupied: bool) {
        self.due = occupied.then(|| self.due.unwrap_or(now + FRAME));
    }

    pub fn talker(&mut self, ssrc: Ssrc) -> Option<&mut Talker> {
        self.seats.iter_mut().find(|seat| seat.ssrc == ssrc).map(|seat| &mut seat.talker)
    }

    pub fn stats(&self, member: &Member) -> ReceptionStats {
        let seat = self.seats.iter().find(|seat| seat.ssrc == member.ssrc);
        let plain = member.stats();
        seat.map_or(plain, |seat| ReceptionStats {
            loss: plain.loss,
            ..seat.talker.stats(member.round_trip)
        })
    }

    /// How long this member's voice waits here before it is mixed.
    pub fn wait_of(&self, ssrc: Ssrc) -> Duration {
        let seat = self.seats.iter().find(|seat| seat.ssrc == ssrc);
        seat.map_or(Duration::ZERO, |seat| seat.talker.receiver.playout.levels().1.duration())
    }

    pub fn unseat(&mut self, ssrc: Ssrc) {
        self.seats.retain(|seat| seat.ssrc != ssrc);
    }

    /// The timestamp that goes with the next frame, on this clock.
    fn timestamp(&self, clock_rate: u32) -> Timestamp {
        self.first_timestamp.after(frame_start(self.frame, clock_rate))
    }

    /// For a sender report, whose two times are of one moment (RFC 3550 §6.4.1).
    pub fn timestamp_at(&self, now: Time, clock_rate: u32) -> Timestamp {
        let (due, ticks) = (self.due.unwrap_or(now), |time| frames_in(time, clock_rate));
        self.timestamp(clock_rate).after(ticks(now - due)).before(ticks(due - now))
    }

    /// Whether the group's stream is the one for this member, when they are not talking.
    pub fn serves_by_group(&self, member: &Member) -> bool {
        let is_usual = member.volumes.is_empty() && !member.deafened;
        member.takes_multicast
            && is_usual
            && self.group.is_some_and(|(_, format)| format == member.format)
    }

    /// Takes a member's audio, if they have a seat or earn one. A packet without a `level` may be
    /// anything, so it gets a seat that is free or idle.
    pub fn hear(
        &mut self,
        now: Time,
        audio: &Audio<'_>,
        level: Option<u8>,
        members: usize,
        outbox: &mut Outbox,
    ) {
        let (ssrc, is_loud) =
            (audio.header.ssrc, level.is_some_and(|level| level <= ReceptionStats::TALKING));
        if let Some(seat) = self.seats.iter_mut().find(|seat| seat.ssrc == ssrc) {
            seat.talker.receiver.handle_audio(now, audio, &mut |mark| outbox.mark(mark));
            return;
        }
        if !is_loud && level.is_some() && !self.seats_all(members) {
            return;
        }
        if self.seats.len() == MAX_TALKERS {
            let gives_way = |seat: &&Seat| {
                // One who has only just sat down has yet to be heard.
                let is_judged = seat.talker.is_audible() || seat.talker.silent_for(now) > FRAME * 2;
                let outshouted = is_judged
                    && level
                        .is_some_and(|level| level.saturating_add(UNSEATS) <= seat.talker.level());
                outshouted || seat.talker.silent_for(now) > SEAT_LENT_AFTER
            };
            let Some(quietest) =
                self.seats.iter().filter(gives_way).max_by_key(|seat| seat.talker.level())
            else {
                return;
            };
            self.unseat(quietest.ssrc);
        }
        let talker = Talker::new(self.playout, self.measured, now, audio, outbox);
        self.seats.push(Seat { ssrc, talker });
    }

    /// In a small room nobody is too quiet to be heard.
    fn seats_all(&self, members: usize) -> bool {
        members <= MAX_TALKERS && self.group.is_none()
    }

    /// Sends the next frame to everyone, if it is due.
    pub fn send_frame(&mut self, now: Time, members: &mut [Member], outbox: &mut Outbox) -> bool {
        let Some(mut due) = self.due.filter(|&due| due <= now) else { return false };
        if now - due > MAX_CATCH_UP {
            self.frame += ((now - due).as_millis() / FRAME.as_millis()) as u64;
            due = now;
            self.seats.iter_mut().for_each(|seat| seat.talker.receiver.playout.note_stall());
        }
        self.advance_talkers(due, members, outbox);
        if let Some((group, format)) = self.group {
            // It names all who are in it, however quiet, so that each knows to wait for their own.
            let (header, feed) = (self.header(format), self.shared_feed(format));
            let sources = self.seats.iter().map(|seat| seat.ssrc);
            outbox.send(Route::media(group), |out| {
                header.write_mixed(sources, out);
                out.extend(&self.shared[feed].payload);
            });
        }
        members.iter_mut().for_each(|member| self.send_to(member, outbox));
        self.shared.retain(|feed| feed.frame == Some(self.frame));
        (self.due, self.frame, self.sequence) =
            (Some(due + FRAME), self.frame + 1, self.sequence.next());
        true
    }

    fn advance_talkers(&mut self, due: Time, members: &[Member], outbox: &mut Outbox) {
        self.rates.clear();
        for format in
            members.iter().map(|member| member.format).chain(self.group.map(|(_, format)| format))
        {
            if self.rates.iter().all(|&(rate, _)| rate != format.rate) {
                self.rates.push((format.rate, frame_length(self.frame, format.rate)));
            }
        }
        let kept = if self.group.is_some() { SEAT_KEPT_WITH_GROUP } else { SEAT_KEPT };
        let all_stay = self.seats_all(members.len());
        self.seats.retain_mut(|seat| {
            seat.talker.advance(due, &self.rates, outbox);
            all_stay || seat.talker.silent_for(due) < kept
        });
    }

    fn send_to(&mut self, member: &mut Member, outbox: &mut Outbox) {
        let (format, header) = (member.format, self.header(member.format));
        let mut own = member.feed.take();
        let feed = if self.seats.iter().any(|seat| member.volume_of(seat.ssrc) != 100) {
            let feed = own.get_or_insert_with(|| EncodedMix::new(format, self.quality));
            feed.prepare(self.frame, &self.seats, |talker| member.volume_of(talker), &mut self.sum);
            &*feed
        } else {
            own = None;
            let index = self.shared_feed(format);
            &self.shared[index]
        };
        member.sent =
            (member.sent.0.wrapping_add(1), member.sent.1.wrapping_add(feed.payload.len() as u32));
        if self.seats.iter().any(|seat| seat.ssrc == member.ssrc) || !self.serves_by_group(member) {
            outbox.send(member.route, |out| {
                header.write_mixed(feed.sources.iter().copied(), out);
                out.extend(&feed.payload);
            });
        }
        member.feed = own;
    }

    /// The index of the common mix in this format, encoded for the current frame.
    fn shared_feed(&mut self, format: Format) -> usize {
        let index =
            self.shared.iter().position(|feed| feed.format == format).unwrap_or_else(|| {
                self.shared.push(EncodedMix::new(format, self.quality));
                self.shared.len() - 1
            });
        self.shared[index].prepare(self.frame, &self.seats, |_| 100, &mut self.sum);
        index
    }

    /// All streams share their numbering, so a guest can take each packet from either of two.
    fn header(&self, format: Format) -> Header {
        let timestamp = self.timestamp(format.clock_rate());
        Header {
            marker: false,
            payload_type: format.payload_type,
            sequence: self.sequence,
            timestamp,
            ssrc: self.ssrc,
        }
    }
}
