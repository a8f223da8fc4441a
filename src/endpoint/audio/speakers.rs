//! Active speaker selection: which sources are decoded and mixed.
//!
//! Decoding costs far more than reading a header. So sources are chosen by the audio level in their
//! headers (RFC 6464), and the packets of all others are only counted.

use std::cmp::Reverse;
use std::time::Duration;

use super::incoming::Original;
use super::receiver::Receiver;
use super::talker::Talker;
use crate::base::time::Time;
use crate::base::token_bucket::TokenBucket;
use crate::endpoint::Outbox;
use crate::media::dsp::Activity;
use crate::media::playout::PlayoutConfig;
use crate::session::{ReceptionStats, Source, SourceTable, Validity};

use crate::wire::rtp::Ssrc;

/// A speaker who has been silent for this long gives way to anyone who talks.
const REPLACED_AFTER: Duration = Duration::from_secs(1);
/// A new speaker's level is not known until this much of their sound has been decoded.
const JUDGED_AFTER: Duration = Duration::from_millis(40);
/// A source replaces the quietest speaker by being this many decibels louder.
const REPLACING_MARGIN: u8 = 6;

/// Which place a source may take, if it is no active speaker yet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Admit {
    Never,
    ToFreePlace,
    /// A free one, or that of a speaker who sends only noise.
    OverNoise,
    /// A free one, or that of a speaker who is silent.
    OverSilence,
    /// Any of those, or that of a speaker who is much quieter. Only for a packet with a level.
    Competing,
}

impl Admit {
    /// For a source of which only the level is known.
    pub fn by_level(level: Option<u8>) -> Self {
        match level {
            None => Self::OverSilence,
            Some(level) if level > ReceptionStats::TALKING => Self::ToFreePlace,
            Some(_) => Self::Competing,
        }
    }
}

pub(crate) struct ActiveSpeakers {
    pub talkers: Vec<Talker>,
    capacity: usize,
    measured: bool,
    /// A new speaker costs a decoder and resamplers. These limit how often a place changes hands:
    /// for a voice, and for a source that may turn out to be noise.
    replacements: TokenBucket,
    trials: TokenBucket,
}

impl ActiveSpeakers {
    /// With `measured`, each speaker gives statistics.
    pub fn new(capacity: usize, measured: bool) -> Self {
        Self {
            talkers: Vec::new(),
            capacity,
            measured,
            replacements: TokenBucket::new(capacity, 20),
            trials: TokenBucket::new(1, 20),
        }
    }

    pub fn get(&self, ssrc: Ssrc) -> Option<&Talker> {
        self.talkers.iter().find(|talker| talker.ssrc == ssrc)
    }

    pub fn receiver(&mut self, ssrc: Ssrc) -> Option<&mut Receiver> {
        self.talkers
            .iter_mut()
            .find(|talker| talker.ssrc == ssrc)
            .map(|talker| &mut talker.receiver)
    }

    /// When a speaker's missing packet is next to be asked for.
    pub fn request_time<S>(&self, sources: &SourceTable<S>) -> Option<Time> {
        self.talkers
            .iter()
            .filter_map(|talker| talker.receiver.request_time(sources.get(talker.ssrc)?))
            .min()
    }

    pub fn remove(&mut self, ssrc: Ssrc) {
        self.talkers.retain(|talker| talker.ssrc != ssrc);
    }

    /// Those with the least claim give up the places that are no longer there.
    pub fn set_capacity(&mut self, capacity: usize) {
        self.capacity = capacity;
        while self.talkers.len() > capacity
            && let Some(last) = self.talkers.iter().max_by_key(|talker| rank(talker))
        {
            self.remove(last.ssrc);
        }
    }

    /// Counts a packet, and plays it if its source is an active speaker or becomes one.
    pub fn handle_rtp<S>(
        &mut self,
        now: Time,
        original: &Original<'_>,
        source: &mut Source<S>,
        admit: Admit,
        playout: PlayoutConfig,
        outbox: &mut Outbox,
    ) {
        let packet = original.primary();
        let audio = original.audio();
        if let Some(receiver) = self.receiver(source.ssrc) {
            let Some(audio) = audio else {
                return receiver.handle_non_audio(now, original, source);
            };
            receiver.handle_audio(now, &audio, source, outbox);
            receiver.handle_redundancy(now, original, outbox);
        } else if let Some(audio) =
            audio.filter(|_| self.make_room(now, packet.audio_level(), admit))
        {
            let receiver =
                Receiver::new(playout.for_mixer(), self.measured, now, &audio, source, outbox);
            self.talkers.push(Talker::new(now, source.ssrc, receiver, playout.is_music));
        } else {
            source.note_arrival(now, packet.header.sequence);
            let validity = source.reception.update(packet.header.sequence);
            if let Some(audio) = audio.filter(|_| validity != Validity::Stray) {
                source.reception.time(now, &audio.header, audio.format.clock_rate());
            }
        }
    }

    /// Gives the statistics that are due.
    pub fn handle_timeout<S>(
        &mut self,
        now: Time,
        sources: &mut SourceTable<S>,
        outbox: &mut Outbox,
    ) {
        for talker in &mut self.talkers {
            if let Some(source) = sources.get_mut(talker.ssrc) {
                talker.receiver.handle_timeout(now, source, outbox);
            }
        }
    }

    pub fn note_stall(&mut self) {
        self.talkers.iter_mut().for_each(|talker| talker.receiver.playout.note_stall());
    }

    /// With the level and the jitter buffer, if the source is an active speaker.
    pub fn stats<S>(&self, source: &Source<S>) -> Option<ReceptionStats> {
        let talker = self.get(source.ssrc)?;
        Some(ReceptionStats { level: Some(talker.level()), ..talker.receiver.stats(source) })
    }

    /// Returns whether a source at this level gets a place, which may be another speaker's.
    fn make_room(&mut self, now: Time, level: Option<u8>, admit: Admit) -> bool {
        if admit == Admit::Never || self.talkers.len() < self.capacity {
            return admit != Admit::Never;
        }
        let gives_way = |talker: &&Talker| {
            let is_judged = now - talker.since > talker.delay() + JUDGED_AFTER;
            let is_noise = talker.gate.activity == Activity::Noise;
            let is_silent = talker.silent_for(now) > REPLACED_AFTER;
            match (admit, level) {
                (Admit::OverNoise, _) => is_noise,
                (Admit::Competing, Some(level)) => {
                    let is_quieter = level.saturating_add(REPLACING_MARGIN) <= talker.peak_level();
                    talker.gate.activity < Activity::Voice || is_silent || (is_judged && is_quieter)
                }
                (Admit::OverSilence, _) => is_silent,
                _ => false,
            }
        };
        let last = self.talkers.iter().filter(gives_way);
        let last = last.max_by_key(|talker| (rank(talker), talker.silent_for(now)));
        let is_voice = admit == Admit::Competing;
        let limit = if is_voice { &mut self.replacements } else { &mut self.trials };
        let replaced = last.map(|talker| talker.ssrc).filter(|_| limit.take(now));
        replaced.inspect(|&ssrc| self.remove(ssrc)).is_some()
    }
}

/// Voices rank first, and among equals the loudest.
fn rank(talker: &Talker) -> (Reverse<Activity>, u8) {
    (Reverse(talker.gate.activity), talker.peak_level())
}
