//! What the router needs of a room, in order to share a port among several.

use super::Server;
use super::admission::Refusal;
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::Notice;
use crate::endpoint::room::protocol::{Hello, Message, VERSION, check_room_name};
use crate::wire::rtp::Ssrc;

impl Server {
    pub fn name(&self) -> Option<&str> {
        self.settings.name.as_deref()
    }

    pub fn name_of(&self, member: Ssrc) -> Option<&str> {
        Some(&self.session.sources.get(member)?.state.identity.name)
    }

    pub fn routes(&self) -> impl Iterator<Item = Route> {
        self.guests().map(|member| member.state.route)
    }

    /// Returns whether the token was a member's.
    pub fn handle_leave(&mut self, now: Time, token: &str) -> bool {
        let Some(ssrc) = self.find(|member| member.state.identity.token == token) else {
            return false;
        };
        self.admission.bar(token.into(), false);
        self.dismiss(now, ssrc, Notice::Left);
        true
    }

    pub fn refuse_version(&mut self, route: Route) {
        let refusal = Refusal::new("version", format!("the server speaks version {VERSION}"));
        self.outbox.send(route, |out| refusal.write(out));
    }

    /// Answers a hello for a room that does not exist, and returns the line to log. The refusal may
    /// be longer than the hello, so it is sent only to an address that has answered a challenge.
    pub fn refuse_room(&mut self, now: Time, route: Route, hello: &Hello) -> Option<Notice> {
        let (cookie, is_proved) = self.admission.cookie(now, route, &hello.cookie);
        if !is_proved {
            self.outbox.send(route, |out| Message::Challenge { cookie }.write(out));
            return None;
        }
        let wanted = hello.room.as_deref().unwrap_or_default();
        let reason = match (check_room_name(wanted), self.name()) {
            (Err(allowed), _) => allowed,
            (Ok(()), Some(_)) => format!("there is no room named {wanted}"),
            (Ok(()), None) => {
                format!("there is no room named {wanted}; this server has no named rooms")
            }
        };
        self.outbox.send(route, |out| Refusal::new("room", &reason).write(out));
        Some(Notice::Refused { name: hello.name.chars().take(64).collect(), route, reason })
    }
}
