//! One participant, as the server knows them.

use std::time::Duration;

use super::level_check::LevelCheck;
use super::mix_pool::MixId;
use crate::base::route::{Outsider, Port, Route};
use crate::base::time::Time;
use crate::endpoint::audio::Transmitter;
use crate::endpoint::room::SoundTerms;
use crate::endpoint::room::roster::Subscription;
use crate::endpoint::{MemberRole, Presence};
use crate::media::dsp::LevelVad;
use crate::media::mix::Fader;
use crate::session::{RecentLoss, ReceptionStats, SentCounts, Source};
use crate::wire::payload::{Format, PayloadMap};
use crate::wire::rtp::{Sequence, Ssrc};

/// Each change costs a new encoder, decoder and resamplers.
const MIN_SOUND_CHANGE_INTERVAL: Duration = Duration::from_millis(900);

pub(super) type Member = Source<MemberState>;

pub(super) struct MemberState {
    /// Where they have shown that they can receive.
    pub route: Route,
    /// Of their sound in both directions.
    pub format: Format,
    pub sound: SoundTerms,
    next_sound_change: Time,
    pub identity: MemberIdentity,
    pub uplink: Uplink,
    pub downlink: Downlink,
}

pub(super) struct MemberIdentity {
    pub name: String,
    pub token: String,
    pub credentials: Credentials,
    pub is_browser: bool,
    /// When a newcomer first asked for their name.
    pub contested: Option<Time>,
    /// The roster's version when they came. It is 0 for an operator who is not listed.
    pub arrival: u64,
    /// As their last hello gave it, and as the roster has it.
    pub own_presence: Presence,
    pub presence: Presence,
}

/// Who a member is to the directory.
#[derive(Clone, Default)]
pub(in crate::endpoint::room) struct Credentials {
    pub role: MemberRole,
    /// Whether they are a guest only because a moderator has let them speak.
    pub is_promoted: bool,
    /// The id of their invitation.
    pub invitation: Option<String>,
    /// A hash that stays the same when they rejoin.
    pub client: String,
    /// What a ban keeps out: their network, or their device.
    pub origin: String,
}

/// What the member sends to the room.
#[derive(Default)]
pub(super) struct Uplink {
    pub payloads: PayloadMap,
    pub silenced: bool,
    /// In decibels below full scale, as their last packet said, unless that is known to be false.
    pub level: Option<u8>,
    /// When that packet came.
    pub level_time: Time,
    pub level_check: LevelCheck,
    pub vad: LevelVad,
    /// When their last report came.
    pub reported: Option<Time>,
    /// Their last hello's `kept` and `leaving`.
    pub kept: Option<[u32; 2]>,
    pub is_leaving: bool,
    pub newest: Option<Sequence>,
    pub recent_loss: RecentLoss,
}

/// What the room sends to the member.
#[derive(Default)]
pub(super) struct Downlink {
    pub roster: Subscription,
    pub accepts_multicast: bool,
    /// Whether they want everybody's statistics.
    pub watches: bool,
    /// By SSRC, and the wishes by name tag that some of them come from.
    pub faders: Vec<(u32, Fader)>,
    pub faders_by_name: Vec<(u32, Fader)>,
    /// For their next welcome.
    pub cookie: String,
    pub accepts_pauses: bool,
    /// For how many frames their mix has paused.
    pub paused_for: u32,
    /// How the mix arrives, by their last report.
    pub reception: Option<ReceptionStats>,
    pub deafened: bool,
    pub sent: SentCounts,
    /// The mix that their last frame came from.
    pub mix: Option<MixId>,
    /// Fits the mix to their link. It is made with their first frame.
    pub transmitter: Option<Box<Transmitter>>,
    /// How far their sequence numbers are behind the room's, from packets that held several frames and from pauses.
    pub skipped: u16,
}

impl MemberState {
    pub fn new(
        name: String,
        token: String,
        route: Route,
        (format, sound): (Format, SoundTerms),
    ) -> Self {
        Self {
            route,
            format,
            sound,
            next_sound_change: Time::ZERO,
            identity: MemberIdentity {
                name,
                token,
                credentials: Credentials::default(),
                is_browser: route.port == Port::Gateway(Outsider::Browser),
                contested: None,
                arrival: 0,
                own_presence: Presence::default(),
                presence: Presence::default(),
            },
            uplink: Uplink { payloads: PayloadMap::with_format(format), ..Uplink::default() },
            downlink: Downlink::default(),
        }
    }

    pub fn takes_usual_mix(&self) -> bool {
        !self.sound.music && !self.sound.wants_stereo
    }

    /// Returns whether their jitter buffer must begin anew. A change that comes too soon after the
    /// last waits for a later hello.
    pub fn set_sound(&mut self, now: Time, terms: SoundTerms) -> bool {
        if terms == self.sound || now < self.next_sound_change {
            return false;
        }
        self.next_sound_change = now + MIN_SOUND_CHANGE_INTERVAL;
        self.downlink.transmitter = None;
        let old = std::mem::replace(&mut self.sound, terms);
        (old.music, old.sends_stereo) != (terms.music, terms.sends_stereo)
    }
}

impl Member {
    pub(super) fn is_operator(&self) -> bool {
        self.state.route.port == Port::Local
    }

    pub(super) fn is_listener(&self) -> bool {
        self.state.identity.credentials.role == MemberRole::Listener
    }

    /// How they want to hear `talker`.
    pub(super) fn fader_of(&self, talker: Ssrc) -> Fader {
        let chosen = self.state.downlink.faders.iter().find(|(ssrc, _)| *ssrc == talker.0);
        if talker == self.ssrc || self.state.downlink.deafened {
            Fader::OFF
        } else {
            chosen.map_or(Fader::UNCHANGED, |&(_, fader)| fader)
        }
    }
}
