//! Session timers (RFC 4028): one end refreshes a call, and the other hangs up if it does not.

use std::time::Duration;

use crate::base::time::Time;
use crate::wire::sip::Message;

/// In seconds, as the headers have them (§4).
pub(super) const USUAL_INTERVAL: u32 = 1800;
pub(super) const MIN_INTERVAL: u32 = 90;
/// The end that does not refresh hangs up this long before the session expires (§10).
const MAX_MARGIN: Duration = Duration::from_secs(32);

#[derive(Clone, Copy)]
pub(super) struct SessionTimer {
    pub interval: u32,
    pub is_refresher: bool,
    pub due: Time,
}

impl SessionTimer {
    fn new(now: Time, interval: u32, is_refresher: bool) -> Self {
        let length = Duration::from_secs(interval.max(2).into());
        let wait = if is_refresher { length / 2 } else { length - MAX_MARGIN.min(length / 3) };
        Self { interval, is_refresher, due: now + wait }
    }

    pub fn restarted(self, now: Time) -> Self {
        Self::new(now, self.interval, self.is_refresher)
    }

    /// Reads a 2xx to our INVITE or UPDATE (§7.2).
    pub fn of_response(now: Time, response: &Message) -> Option<Self> {
        Some(Self::new(now, response.number("Session-Expires")?, !names_refresher(response, "uas")))
    }

    /// Reads an INVITE or UPDATE that we accept (§9).
    pub fn of_request(now: Time, request: &Message) -> Option<Self> {
        let is_peers_task = supports_timers(request) && names_refresher(request, "uac");
        Some(Self::new(now, request.number("Session-Expires")?, !is_peers_task))
    }

    /// Says in our 2xx to `request` what has been chosen.
    pub fn confirm(self, request: &Message, response: Message) -> Message {
        let refresher = if self.is_refresher { "uas" } else { "uac" };
        let response =
            response.with("Session-Expires", format!("{};refresher={refresher}", self.interval));
        response.with_each("Require", supports_timers(request).then_some("timer"))
    }
}

/// Whether a request asks for refreshes more often than it may.
pub(super) fn is_too_brief(request: &Message) -> bool {
    supports_timers(request)
        && request.number("Session-Expires").is_some_and(|it| it < MIN_INTERVAL)
}

fn supports_timers(request: &Message) -> bool {
    request.has_word("Supported", "timer") || request.has_word("Require", "timer")
}

fn names_refresher(message: &Message, who: &str) -> bool {
    let value = message.header("Session-Expires").unwrap_or_default();
    value.replace(' ', "").to_ascii_lowercase().contains(&format!("refresher={who}"))
}
