//! Who may come into a room. Nothing is kept of a stranger until they are let in.

use std::collections::{HashMap, VecDeque};
use std::hash::{Hash, Hasher};

use byteorder::{BigEndian, ByteOrder};
use ring::hmac;

use super::frame::FRAME;
use super::member::{Downlink, Member, Uplink};
use crate::base::route::Route;
use crate::base::time::{Time, frames_in};
use crate::base::token_bucket::TokenBucket;
use crate::endpoint::room::protocol::{Hello, Message, REMOVED, check_name};
use crate::wire::payload::{Format, Mapping};
use crate::wire::rtp::Ssrc;

/// A cookie is good in the period in which it was made, and in the next.
const COOKIE_PERIOD: u64 = 60;
const MAX_REMEMBERED: usize = 256;
/// A full room may come back twice over at once, and after that so many may come each second.
const MAX_JOINS_PER_SECOND: u32 = 20;
/// A frame of L16 in stereo at 48 kHz. No overload step makes datagrams smaller, so only a few
/// members may have larger ones.
const MAX_USUAL_PAYLOAD: usize = 3840;
const MAX_OVERSIZED: usize = 16;

pub(super) struct Refusal {
    reason: &'static str,
    pub text: String,
}

impl Refusal {
    pub fn new(reason: &'static str, text: impl ToString) -> Self {
        Self { reason, text: text.to_string().chars().take(200).collect() }
    }

    pub fn removed() -> Self {
        Self::new(REMOVED, "the operator has removed you")
    }

    pub fn write(self, out: &mut Vec<u8>) {
        Message::Refused { reason: self.reason.into(), text: self.text }.write(out);
    }
}

/// HMAC-SHA256 of any value that can be hashed.
struct Mac(hmac::Context);

impl Hasher for Mac {
    fn write(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    fn finish(&self) -> u64 {
        BigEndian::read_u64(self.0.clone().sign().as_ref())
    }
}

/// What outlasts a rejoin: the operator's muting, and the numbering, which SRTP needs to go on.
struct Departed {
    name: String,
    token: String,
    silenced: bool,
    deafened: bool,
    skipped: u16,
}

pub(super) struct Admission {
    secret: hmac::Key,
    max_guests: usize,
    /// In lower case.
    names: HashMap<String, Ssrc>,
    /// Newest first.
    departed: VecDeque<Departed>,
    /// The tokens of members who have gone, and whether the operator removed them.
    gone: VecDeque<(String, bool)>,
    joins: TokenBucket,
    /// How many members have an oversized format.
    oversized: usize,
}

impl Admission {
    pub fn new(secret: u128, max_guests: usize) -> Self {
        Self {
            secret: hmac::Key::new(hmac::HMAC_SHA256, &secret.to_le_bytes()),
            max_guests,
            names: HashMap::new(),
            departed: VecDeque::new(),
            gone: VecDeque::new(),
            joins: TokenBucket::new(2 * max_guests + 20, MAX_JOINS_PER_SECOND),
            oversized: 0,
        }
    }

    /// A number that nobody without the secret can work out.
    pub fn keyed(&self, value: impl Hash) -> u64 {
        let mut hasher = Mac(hmac::Context::with_key(&self.secret));
        value.hash(&mut hasher);
        hasher.finish()
    }

    /// Returns the cookie for `route`, and whether `shown` is a valid one. Only somebody who can
    /// receive there learns it, so it proves their address.
    pub fn cookie(&self, now: Time, route: Route, shown: &str) -> (String, bool) {
        let of = |period: u64| format!("{:016x}", self.keyed((route, period)));
        let period = (now - Time::ZERO).as_secs() / COOKIE_PERIOD;
        let current = of(period);
        let is_good = shown == current || shown == of(period.wrapping_sub(1));
        (current, is_good)
    }

    /// The newcomer's format, or why not. `None` for a hello that was overtaken by its own goodbye.
    pub fn consider(
        &mut self,
        now: Time,
        hello: &Hello,
        guests: usize,
    ) -> Option<Result<Format, Refusal>> {
        match self.gone.iter().find(|(token, _)| *token == hello.token) {
            Some((_, removed)) => removed.then(|| Err(Refusal::removed())),
            None => Some(self.judge(now, hello, guests)),
        }
    }

    fn judge(&mut self, now: Time, hello: &Hello, guests: usize) -> Result<Format, Refusal> {
        check_name(&hello.name).map_err(|why| Refusal::new("name", why))?;
        let mapping = Mapping::parse(&hello.payload_type.to_string(), &hello.format)
            .map_err(|why| Refusal::new("format", why))?;
        let format = mapping
            .format()
            .ok_or_else(|| Refusal::new("format", format!("{mapping} is not a codec")))?;
        if self.bearer_of(&hello.name).is_some() {
            Err(Refusal::new("taken", format!("the name {} is taken", hello.name)))
        } else if guests >= self.max_guests {
            Err(Refusal::new("full", format!("the room is full; it takes {guests}")))
        } else if is_oversized(format) && self.oversized >= MAX_OVERSIZED {
            let text = format!(
                "the room takes only {MAX_OVERSIZED} members with packets as large as those of \
                 {format}; use fewer channels or another codec"
            );
            Err(Refusal::new("format", text))
        } else if !self.joins.take(now) {
            Err(Refusal::new("busy", "too many are joining at once; try again"))
        } else {
            Ok(format)
        }
    }

    pub fn bearer_of(&self, name: &str) -> Option<Ssrc> {
        self.names.get(&name.to_lowercase()).copied()
    }

    pub fn note_arrival(&mut self, member: &mut Member) {
        let name = member.state.identity.name.to_lowercase();
        let index = self.departed.iter().position(|departed| departed.name == name);
        if let Some(departed) = index.and_then(|index| self.departed.remove(index)) {
            member.state.uplink.silenced = departed.silenced;
            member.state.downlink.deafened = departed.deafened;
            member.state.downlink.skipped =
                if departed.token == member.state.identity.token { departed.skipped } else { 0 };
        }
        self.names.insert(name, member.ssrc);
        self.oversized += usize::from(is_oversized(member.state.format));
    }

    pub fn note_departure(&mut self, member: &Member) {
        let Uplink { silenced, .. } = member.state.uplink;
        let Downlink { deafened, skipped, .. } = member.state.downlink;
        let name = member.state.identity.name.to_lowercase();
        self.names.remove(&name);
        self.oversized -= usize::from(is_oversized(member.state.format));
        if silenced || deafened || skipped != 0 {
            self.departed.truncate(MAX_REMEMBERED - 1);
            self.departed.push_front(Departed {
                name,
                token: member.state.identity.token.clone(),
                silenced,
                deafened,
                skipped,
            });
        }
    }

    /// No hello with this token gets in again.
    pub fn bar(&mut self, token: String, removed: bool) {
        self.gone.truncate(MAX_REMEMBERED - 1);
        self.gone.push_front((token, removed));
    }
}

fn is_oversized(format: Format) -> bool {
    format.payload_size(frames_in(FRAME, format.rate) as usize) > Some(MAX_USUAL_PAYLOAD)
}
