//! A moderator's commands. They go to the server one at a time, each until it is answered.

use std::collections::VecDeque;
use std::time::Duration;

use super::RoomClient;
use crate::base::time::Time;
use crate::endpoint::room::administration::ONLY_THE_OPERATOR;
use crate::endpoint::room::protocol::{Hello, Message, ModeratorCommand};
use crate::endpoint::{CommandError, Invitation, MemberRole, Moderation, fold_name};

const RETRY: Duration = Duration::from_millis(250);
const MAX_WAITING: usize = 32;

impl RoomClient {
    /// Asks the server. A failure there comes as a notice.
    pub fn moderate(&mut self, what: Moderation) -> Result<(), CommandError> {
        self.check_is_moderator()?;
        if let Moderation::Mute(name)
        | Moderation::Deafen(name)
        | Moderation::Remove(name)
        | Moderation::Ban(name) = &what
            && self.members().all(|other| fold_name(&other.name) != fold_name(name))
        {
            return Err(CommandError::NoSuchName(name.clone()));
        }
        self.commands.push(ModeratorCommand::Moderate(what))
    }

    /// `expires` is in seconds since 1970.
    pub fn invite(
        &mut self,
        invitation: &Invitation,
        role: MemberRole,
        expires: Option<u64>,
    ) -> Result<(), CommandError> {
        self.check_is_moderator()?;
        if role == MemberRole::Moderator {
            return Err(CommandError::Refused(ONLY_THE_OPERATOR.into()));
        }
        self.commands.push(ModeratorCommand::Invite {
            key: invitation.key().reveal(),
            role,
            expires,
        })
    }

    fn check_is_moderator(&self) -> Result<(), CommandError> {
        let refusal = || CommandError::Refused("only a moderator may do that".into());
        (self.role == Some(MemberRole::Moderator)).then_some(()).ok_or_else(refusal)
    }
}

#[derive(Default)]
pub(super) struct CommandQueue {
    waiting: VecDeque<ModeratorCommand>,
    answered: u32,
    due: Time,
}

impl CommandQueue {
    fn push(&mut self, command: ModeratorCommand) -> Result<(), CommandError> {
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

    /// Returns whether that was the outcome that we waited for.
    pub fn handle_outcome(&mut self, id: u32) -> bool {
        let is_awaited = id == self.answered + 1 && self.waiting.pop_front().is_some();
        if is_awaited {
            self.answered = id;
            self.due = Time::ZERO;
        }
        is_awaited
    }
}
