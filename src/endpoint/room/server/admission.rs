//! Who may come into a room. Nothing is kept of a stranger until they are let in.

use std::collections::{HashMap, VecDeque};

use super::frame::FRAME;
use super::member::{Credentials, Member};

use crate::base::time::{Time, frames_in};
use crate::base::token_bucket::TokenBucket;
use crate::endpoint::room::protocol::{Hello, Message, REMOVED, name_tag};
use crate::endpoint::{check_name, fold_name};
use crate::media::mix::Fader;
use crate::wire::payload::{Format, Mapping};
use crate::wire::rtp::Ssrc;

const MAX_REMEMBERED: usize = 256;
/// A full room may come back twice over at once, and after that so many may come each second.
const MAX_JOINS_PER_SECOND: u32 = 20;
/// A frame of L16 in stereo at 48 kHz. No overload step makes datagrams smaller, so only a few
/// members may have larger ones.
const MAX_USUAL_PAYLOAD: usize = 3840;
const MAX_OVERSIZED: usize = 16;

#[derive(Clone)]
pub(in crate::endpoint::room) struct Refusal {
    reason: &'static str,
    detail: Option<&'static str>,
    pub text: String,
}

impl Refusal {
    pub fn new(reason: &'static str, text: impl ToString) -> Self {
        Self { reason, detail: None, text: text.to_string().chars().take(200).collect() }
    }

    pub fn in_detail(self, detail: &'static str) -> Self {
        Self { detail: Some(detail), ..self }
    }

    /// A client does not try again after this or the next two.
    pub fn removed() -> Self {
        Self::new(REMOVED, "the operator has removed you")
    }

    pub fn banned() -> Self {
        Self::new(REMOVED, "you are banned from this room").in_detail("banned")
    }

    pub fn revoked() -> Self {
        Self::new(REMOVED, "your invitation has been revoked").in_detail("revoked")
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        let detail = self.detail.map(String::from);
        Message::Refused { reason: self.reason.into(), detail, text: self.text.clone() }.write(out);
    }
}

/// A hello from a proved address that may ask for this room, and what the directory says of it.
pub(in crate::endpoint::room) struct Ticket {
    pub hello: Hello,
    pub cookie: String,
    pub credentials: Credentials,
    pub silenced: bool,
    pub deafened: bool,
    /// Why they may not come in, unless they are in already.
    pub bar: Option<Refusal>,
}

/// What outlasts a rejoin: the numbering, which SRTP needs to go on.
struct Departed {
    token: String,
    skipped: u16,
}

pub(super) struct Admission {
    max_guests: usize,
    /// By [`fold_name`].
    names: HashMap<String, Ssrc>,
    /// By [`name_tag`].
    tags: HashMap<u32, Ssrc>,
    pub browsers: usize,
    /// Newest first.
    departed: VecDeque<Departed>,
    /// The tokens of members who have gone, and what those who were removed are told.
    gone: VecDeque<(String, Option<Refusal>)>,
    joins: TokenBucket,
    /// How many members have an oversized format.
    oversized: usize,
}

impl Admission {
    pub fn new(max_guests: usize) -> Self {
        Self {
            tags: HashMap::new(),
            browsers: 0,
            max_guests,
            names: HashMap::new(),
            departed: VecDeque::new(),
            gone: VecDeque::new(),
            joins: TokenBucket::new(2 * max_guests + 20, MAX_JOINS_PER_SECOND),
            oversized: 0,
        }
    }

    /// The newcomer's format, or why not. `None` for a hello that was overtaken by its own goodbye.
    pub fn consider(
        &mut self,
        now: Time,
        ticket: &Ticket,
        guests: usize,
    ) -> Option<Result<Format, Refusal>> {
        match self.gone.iter().find(|(token, _)| *token == ticket.hello.token) {
            Some((_, removal)) => removal.clone().map(Err),
            None => {
                Some(ticket.bar.clone().map_or_else(|| self.judge(now, &ticket.hello, guests), Err))
            }
        }
    }

    fn judge(&mut self, now: Time, hello: &Hello, guests: usize) -> Result<Format, Refusal> {
        check_name(&hello.name).map_err(|why| Refusal::new("name", why))?;
        let mapping = Mapping::parse(&hello.payload_type.to_string(), &hello.format)
            .map_err(|why| Refusal::new("format", why))?;
        let format = mapping
            .format()
            .ok_or_else(|| Refusal::new("format", format!("{mapping} is not a codec")))?;
        if !format.suits_rooms() {
            return Err(Refusal::new(
                "format",
                format!("a room does not take {format}; use -yopus"),
            ));
        }
        if self.bearer_of(&hello.name).is_some() {
            return Err(Refusal::new("taken", format!("the name {} is taken", hello.name)));
        }
        self.check_place(guests)?;
        if is_oversized(format) && self.oversized >= MAX_OVERSIZED {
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

    pub fn check_place(&self, guests: usize) -> Result<(), Refusal> {
        let refusal = || Refusal::new("full", format!("the room is full; it takes {guests}"));
        (guests < self.max_guests).then_some(()).ok_or_else(refusal)
    }

    pub fn bearer_of(&self, name: &str) -> Option<Ssrc> {
        self.names.get(&fold_name(name)).copied()
    }

    /// Turns faders by name tag into faders by SSRC, for those who are here.
    pub fn by_ssrc(&self, by_name: &[(u32, Fader)]) -> impl Iterator<Item = (u32, Fader)> {
        by_name.iter().filter_map(|(tag, fader)| Some((self.tags.get(tag)?.0, *fader)))
    }

    pub fn note_arrival(&mut self, member: &mut Member) {
        let identity = &member.state.identity;
        let index = self.departed.iter().position(|departed| departed.token == identity.token);
        let departed = index.and_then(|index| self.departed.remove(index));
        member.state.downlink.skipped = departed.map_or(0, |departed| departed.skipped);
        self.names.insert(fold_name(&identity.name), member.ssrc);
        self.tags.insert(name_tag(&identity.name), member.ssrc);
        self.oversized += usize::from(is_oversized(member.state.format));
        self.browsers += usize::from(identity.is_browser);
    }

    pub fn note_departure(&mut self, member: &Member) {
        let identity = &member.state.identity;
        self.names.remove(&fold_name(&identity.name));
        self.tags.remove(&name_tag(&identity.name));
        self.oversized -= usize::from(is_oversized(member.state.format));
        self.browsers -= usize::from(identity.is_browser);
        let skipped = member.state.downlink.skipped;
        if skipped != 0 {
            self.departed.truncate(MAX_REMEMBERED - 1);
            self.departed.push_front(Departed { token: identity.token.clone(), skipped });
        }
    }

    /// No hello with this token gets in again.
    pub fn bar(&mut self, token: String, removal: Option<Refusal>) {
        self.gone.truncate(MAX_REMEMBERED - 1);
        self.gone.push_front((token, removal));
    }
}

fn is_oversized(format: Format) -> bool {
    format.payload_size(frames_in(FRAME, format.rate) as usize) > Some(MAX_USUAL_PAYLOAD)
}
