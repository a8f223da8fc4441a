//! Decides which source is the peer of a two-party call, and when another may replace it.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use crate::base::time::{Time, duration_of};
use crate::media::playout::{Audio, Held};
use crate::wire::rtcp::Compound;
use crate::wire::rtp::{Header, Ssrc};

const SILENCE_BEFORE_TAKEOVER: Duration = Duration::from_secs(2);
/// After this much silence, the peer's stream may continue from a new address, as when a NAT
/// rebinds.
const SILENCE_BEFORE_MOVE: Duration = Duration::from_millis(500);
/// How far a moved stream's timestamps may differ from the elapsed time.
const SAME_STREAM_TOLERANCE: Duration = Duration::from_millis(250);
/// For this long after a call, the rest of its peer's stream opens no new call.
const AFTER_CALL: Duration = Duration::from_secs(2);
const MAX_OTHER_SOURCES: usize = 16;
/// By how many packets one may be overtaken at the end of a call.
const MAX_OVERTAKING: i64 = 4;

/// Every `conf second` has the same SSRC, so the address is part of a source's identity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Origin {
    pub address: SocketAddr,
    pub ssrc: Ssrc,
}

pub(crate) enum Admission {
    /// The first audio of the call.
    Opens,
    Peer,
    /// The peer, at a new address.
    Moved,
    /// This source replaces the peer. Holds the source's previous packet, so that it is played too.
    TakesOver(Held),
    Stranger,
}

pub(crate) struct Handshake {
    /// Whether signalling has vouched for all packets, so that a new SSRC need not wait.
    pub is_signalled: bool,
    dialled: Option<IpAddr>,
    /// The duration of the peer's last packet. Silence limits are at least twice this, so that the
    /// gap between long packets is not taken for silence.
    block: Duration,
    peer: Option<(Origin, Time)>,
    /// The header and the arrival time of the peer's last audio packet.
    last_audio: Option<(Header, Time)>,
    /// The peer of the call before this one, and when that call ended.
    former_peer: Option<(Origin, Time)>,
    /// Where the peer's RTCP has come from.
    peer_control: Option<SocketAddr>,
    /// The last packet of each source that is on probation to replace the peer.
    candidates: VecDeque<(Origin, Held)>,
    /// Other addresses that have sent audio, newest first, with the time each was first seen.
    strangers: VecDeque<(SocketAddr, Time)>,
}

impl Handshake {
    pub fn new(dialled: Option<IpAddr>) -> Self {
        Self {
            is_signalled: false,
            dialled,
            block: Duration::ZERO,
            peer: None,
            last_audio: None,
            former_peer: None,
            peer_control: None,
            candidates: VecDeque::new(),
            strangers: VecDeque::new(),
        }
    }

    /// Makes this the handshake after `last`, whose peer may still have packets on their way.
    pub fn follow(&mut self, now: Time, last: &Self) {
        self.former_peer = last.peer().map(|peer| (peer, now));
        self.last_audio = last.last_audio;
    }

    /// Whether the packet is too far behind the peer's stream to have been merely overtaken.
    pub fn is_far_behind(&self, header: Header) -> bool {
        self.last_audio
            .is_some_and(|(last, _)| last.sequence.since(header.sequence) > MAX_OVERTAKING)
    }

    pub fn peer(&self) -> Option<Origin> {
        self.peer.map(|(source, _)| source)
    }

    /// Any RTP packet shows that the peer is live. Returns whether `source` is the peer.
    pub fn hear(&mut self, now: Time, source: Origin) -> bool {
        let is_peer = self.peer() == Some(source);
        if is_peer {
            self.peer = Some((source, now));
        }
        is_peer
    }

    pub fn admit(&mut self, now: Time, source: Origin, audio: &Audio<'_>) -> Admission {
        let admission = self.decide(now, source, audio);
        if !matches!(admission, Admission::Stranger) {
            self.block = audio.length().duration();
            self.last_audio = Some((audio.header, now));
        }
        admission
    }

    fn decide(&mut self, now: Time, source: Origin, audio: &Audio<'_>) -> Admission {
        if self.hear(now, source) {
            return Admission::Peer;
        }
        let Some((peer, heard)) = self.peer else {
            let has_just_left =
                |(former, ended): (Origin, Time)| former == source && now - ended < AFTER_CALL;
            if self.former_peer.is_some_and(has_just_left) && self.continues(now, audio) {
                return Admission::Stranger;
            }
            self.peer = Some((source, now));
            return Admission::Opens;
        };
        let is_signalled = self.is_signalled;
        let overlapped_with_peer = self.strangers.iter().any(|&(address, since)| {
            address == source.address && since + SAME_STREAM_TOLERANCE < heard
        });
        if now - heard >= SILENCE_BEFORE_MOVE.max(self.block * 2)
            && !overlapped_with_peer
            && self.continues(now, audio)
        {
            let dialled = self.dialled.map(|dialled| {
                if dialled == peer.address.ip() { source.address.ip() } else { dialled }
            });
            *self = Self { peer: Some((source, now)), is_signalled, ..Self::new(dialled) };
            return Admission::Moved;
        }
        // The dialled host takes priority over another that answered sooner.
        let is_dialled = |source: Origin| self.dialled == Some(source.address.ip());
        let min_silence = if is_signalled { Duration::ZERO } else { SILENCE_BEFORE_TAKEOVER };
        if now - heard >= min_silence.max(self.block * 2)
            || (is_dialled(source) && !is_dialled(peer))
        {
            // A takeover needs two consecutive packets, so that a stray packet cannot cause one
            // (RFC 3550 A.1).
            let known = self.candidates.iter().position(|(candidate, _)| *candidate == source);
            if let Some((_, held)) = known.and_then(|index| self.candidates.remove(index))
                && held.is_followed_by(audio)
            {
                *self = Self { peer: Some((source, now)), is_signalled, ..Self::new(self.dialled) };
                return Admission::TakesOver(held);
            }
            self.candidates.truncate(MAX_OTHER_SOURCES - 1);
            self.candidates.push_front((source, Held::new(audio)));
        }
        if source.address != peer.address
            && self.strangers.iter().all(|&(address, _)| address != source.address)
        {
            self.strangers.truncate(MAX_OTHER_SOURCES - 1);
            self.strangers.push_front((source.address, now));
        }
        Admission::Stranger
    }

    /// Whether `audio` continues the peer's stream: same SSRC, a later sequence number, and a
    /// timestamp that matches the elapsed time.
    fn continues(&self, now: Time, audio: &Audio<'_>) -> bool {
        self.last_audio.is_some_and(|(last, came)| {
            let ticks = audio.header.timestamp.since(last.timestamp).max(0) as u64;
            audio.header.ssrc == last.ssrc
                && audio.header.sequence.since(last.sequence) > 0
                && duration_of(ticks, audio.format.clock_rate()).abs_diff(now - came)
                    < SAME_STREAM_TOLERANCE
        })
    }

    /// Returns the peer's SSRC if `compound` comes from the peer.
    ///
    /// The peer's first RTCP may come from any port, as it does through a NAT, except from the
    /// ports of another program on its host.
    pub fn authenticate_rtcp(&mut self, from: SocketAddr, compound: Compound<'_>) -> Option<Ssrc> {
        let Some(peer) = self.peer() else {
            let dialled = self.dialled?;
            return compound.sender().filter(|_| dialled.is_multicast() || dialled == from.ip());
        };
        let owns_port = |rtp: &SocketAddr| {
            rtp.ip() == from.ip() && matches!(from.port().checked_sub(rtp.port()), Some(0 | 1))
        };
        let is_translated_port = match self.peer_control {
            Some(known) => known == from,
            None => {
                peer.address.ip() == from.ip()
                    && !self.strangers.iter().any(|(address, _)| owns_port(address))
            }
        };
        if !(owns_port(&peer.address) || is_translated_port) || !compound.is_from(peer.ssrc) {
            return None;
        }
        self.peer_control = Some(from);
        Some(peer.ssrc)
    }
}
