//! The SIP calls in a capture: who called whom, and what came of it.

use std::collections::HashMap;
use std::time::Duration;

#[cfg(feature = "sip")]
use crate::wire::sip::Message;
use crate::wire::srtp::MasterKey;

pub(super) const MAX_DIALOGS: usize = 100_000;
/// Longer texts are cut.
const MAX_TEXT: usize = 120;
const MAX_KEYS: usize = 32;
const MAX_CHANGES: usize = 64;
/// The sound follows a change of the session within this time.
const MAX_REACTION: Duration = Duration::from_secs(2);
const REQUEST_TERMINATED: u16 = 487;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Party {
    Caller,
    Callee,
}

impl Party {
    pub fn other(self) -> Self {
        if self == Self::Caller { Self::Callee } else { Self::Caller }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    NoResponse,
    /// There has been a provisional response, and no final one.
    Ringing,
    Answered(Duration),
    /// It was answered before the capture began, so either party may be the caller.
    InProgress,
    Cancelled,
    /// The status code, and the callee's own words.
    Failed(u16, String),
}

/// The texts are unchecked.
pub(crate) struct Dialog {
    pub caller: String,
    pub callee: String,
    pub began: Duration,
    pub outcome: Outcome,
    /// Who sent BYE, and when.
    pub ended: Option<(Party, Duration)>,
    /// Whether any SDP has turned a direction off, as a hold does.
    pub is_ever_one_way: bool,
    pub(super) keys: Vec<MasterKey>,
    caller_tag: String,
    /// The CSeq of the newest INVITE before the answer.
    attempt: u32,
    /// When the latest re-INVITEs and UPDATEs were sent.
    changes: Vec<Duration>,
}

impl Dialog {
    pub fn answered(&self) -> Option<Duration> {
        if let Outcome::Answered(time) = self.outcome { Some(time) } else { None }
    }

    /// Whether the session was changed at about this time, as for a hold or a transfer.
    pub(super) fn changes_at(&self, time: Duration) -> bool {
        self.changes.iter().any(|change| change.abs_diff(time) <= MAX_REACTION)
    }

    fn note_change(&mut self, time: Duration) {
        self.changes.push(time);
        self.changes.drain(..self.changes.len().saturating_sub(MAX_CHANGES));
    }

    pub fn address_of(&self, party: Party) -> &str {
        if party == Party::Caller { &self.caller } else { &self.callee }
    }

    pub(super) fn add_keys<'a>(&mut self, keys: impl Iterator<Item = &'a MasterKey>) {
        for key in keys {
            if !self.keys.contains(key) {
                self.keys.push(key.clone());
            }
        }
        self.keys.drain(..self.keys.len().saturating_sub(MAX_KEYS));
    }
}

/// One party of one dialog.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Participant {
    pub dialog: usize,
    pub party: Party,
}

#[derive(Default)]
pub(super) struct Dialogs {
    pub all: Vec<Dialog>,
    by_call_id: HashMap<String, usize>,
    pub is_full: bool,
}

impl Dialogs {
    #[cfg(not(feature = "sip"))]
    pub fn add(&mut self, _time: Duration, _text: &str) -> Option<Participant> {
        None
    }

    /// Takes a SIP message. Returns its author, if it belongs to a call.
    #[cfg(feature = "sip")]
    pub fn add(&mut self, time: Duration, text: &str) -> Option<Participant> {
        let message = Message::parse_head(text)?;
        let call_id = cut(&message.header("Call-ID")?);
        let method = message.method();
        let number = message.sequence();
        let status = message.status();
        let tag = cut(&message.tag("From").unwrap_or_default());
        let uri_in = |name| {
            let uri = message.address(name).map(|address| address.uri.to_string());
            Some(cut(uri.or_else(|| message.header(name))?.split(';').next()?))
        };

        let index = match self.by_call_id.get(&call_id) {
            Some(&index) => index,
            None if method != "INVITE" => return None,
            None if self.all.len() == MAX_DIALOGS => {
                self.is_full = true;
                return None;
            }
            None => {
                // Only a request within a dialog has a tag there (RFC 3261 §8.1.1.2).
                let is_in_progress = status.is_none() && message.tag("To").is_some();
                self.all.push(Dialog {
                    caller: uri_in("From")?,
                    callee: uri_in("To")?,
                    began: time,
                    outcome: if is_in_progress { Outcome::InProgress } else { Outcome::NoResponse },
                    ended: None,
                    is_ever_one_way: false,
                    keys: Vec::new(),
                    caller_tag: tag.clone(),
                    attempt: number,
                    changes: Vec::new(),
                });
                self.by_call_id.insert(call_id, self.all.len() - 1);
                self.all.len() - 1
            }
        };
        let dialog = &mut self.all[index];
        let requester = if tag == dialog.caller_tag { Party::Caller } else { Party::Callee };
        let is_established = matches!(dialog.outcome, Outcome::Answered(_) | Outcome::InProgress);
        match (method.as_str(), status) {
            ("BYE", None) => dialog.ended = dialog.ended.or(Some((requester, time))),
            ("INVITE" | "UPDATE", None) if is_established => dialog.note_change(time),
            _ if is_established => {}
            // The caller tries again, as after a challenge or a redirection.
            ("INVITE", None) if number > dialog.attempt => {
                dialog.attempt = number;
                dialog.outcome = Outcome::NoResponse;
            }
            // A proxy may number its own leg otherwise, so an answer always counts.
            ("INVITE", Some(code)) if number < dialog.attempt && code / 100 != 2 => {}
            ("CANCEL", None) => dialog.outcome = Outcome::Cancelled,
            ("INVITE", Some(code)) => {
                dialog.outcome = outcome_of(code, &message.reason(), time, &dialog.outcome)
            }
            _ => {}
        }
        let party = if status.is_some() { requester.other() } else { requester };
        Some(Participant { dialog: index, party })
    }
}

/// Takes a response to INVITE.
fn outcome_of(code: u16, reason: &str, time: Duration, before: &Outcome) -> Outcome {
    match code {
        ..200 if *before == Outcome::Cancelled => Outcome::Cancelled,
        ..200 => Outcome::Ringing,
        200..300 => Outcome::Answered(time),
        REQUEST_TERMINATED => Outcome::Cancelled,
        code => Outcome::Failed(code, cut(reason.trim())),
    }
}

fn cut(text: &str) -> String {
    text.chars().take(MAX_TEXT).collect()
}
