//! A moderator's commands. They go to the server one at a time, each until it is answered.

use std::collections::VecDeque;
use std::time::Duration;

use crate::base::time::Time;
use crate::endpoint::room::protocol::{Hello, Message};
use crate::endpoint::{CommandError, Moderation};

const RETRY: Duration = Duration::from_millis(250);
const MAX_WAITING: usize = 32;

#[derive(Default)]
pub(super) struct CommandQueue {
    waiting: VecDeque<Moderation>,
    answered: u32,
    due: Time,
}

impl CommandQueue {
    pub fn push(&mut self, command: Moderation) -> Result<(), CommandError> {
        if self.waiting.len() == MAX_WAITING {
            return Err(CommandError::Refused(
                "the server has not answered the earlier commands yet".into(),
            ));
        }
        self.waiting.push_back(command);
        Ok(())
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        (!self.waiting.is_empty()).then_some(self.due)
    }

    pub fn next_message(&mut self, now: Time, hello: &Hello) -> Option<Message> {
        let command = self.waiting.front().filter(|_| self.due <= now)?.clone();
        self.due = now + RETRY;
        let invitation = hello.invitation.clone()?;
        Some(Message::Command {
            token: hello.token.clone(),
            invitation,
            id: self.answered + 1,
            command,
        })
    }

    pub fn is_awaiting(&self, id: u32) -> bool {
        !self.waiting.is_empty() && id == self.answered + 1
    }

    pub fn handle_outcome(&mut self, id: u32) {
        if self.is_awaiting(id) {
            self.waiting.pop_front();
            self.answered = id;
            self.due = Time::ZERO;
        }
    }
}
