//! Says in plain words why our call has been refused.

use super::Call;
use crate::endpoint::sip::agent::event::Cause;
use crate::endpoint::sip::agent::stack::Stack;
use crate::wire::sip::Message;

impl Call {
    pub(super) fn cause_of_refusal(
        &self,
        stack: &Stack,
        code: u16,
        response: &Message,
        has_rung: bool,
    ) -> Cause {
        let callee = &self.peer.uri;
        let status = response.status_line();
        let failure = |why: &str| Cause::Failed(format!("cannot call {callee}: {why} ({status})"));
        match code {
            486 | 600 => Cause::Busy(format!("{callee} is busy ({status})")),
            603 | 607 | 608 => Cause::Busy(format!("{callee} has declined the call ({status})")),
            408 | 480 | 487 if has_rung => {
                Cause::NoAnswer(format!("no answer from {callee} ({status})"))
            }
            300..=302 if self.is_secure => {
                failure("it is redirected to an address that is not sips:")
            }
            _ if code < 400 => failure("it is redirected to an address that conf cannot call"),
            401 | 407 if !self.is_trusted => {
                failure("it is redirected to a server that asks for a password")
            }
            401 | 407 => failure(stack.refusal_of_password()),
            403 => failure("the call is forbidden, or the password is wrong"),
            404 | 410 | 484 | 604 => failure("no such number"),
            408 | 480 => failure("it cannot be reached now"),
            415 | 488 | 606 if self.is_secure || stack.config.requires_srtp => {
                failure("no common codec, or it does not take SRTP")
            }
            415 | 488 | 606 => failure("no common codec, or it demands --srtp"),
            _ => failure("the call is refused"),
        }
    }
}
