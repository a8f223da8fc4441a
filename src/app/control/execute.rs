//! What each verb does to a call or a server.

use std::time::Duration;

use serde_json::{Value, json};

use super::verb::{Action, InRoom, Member, Verb, Whom};
use crate::base::time::Time;
use crate::endpoint::driver::{MAX_VOLUME, Switches, Volume};
use crate::endpoint::room::invitation_id;
use crate::endpoint::{
    Command, CommandError, Controls, Invitation, MemberRole, Moderation, RoomId, RoomStatus,
};
use crate::media::mix::MAX_PAN;
use crate::wire::dtmf;

/// Calls a URI into the room of this name, or says what is wrong with the URI.
pub(crate) type Dial = dyn Fn(Option<String>, &str) -> Result<(), &'static str>;

pub(super) struct Context<'a> {
    pub now: Time,
    /// The time since 1970.
    pub wall_clock: Duration,
    pub endpoint: &'a mut dyn Controls,
    pub switches: &'a mut Switches,
    /// Where browsers find the page, if there is one.
    pub page: Option<&'a str>,
    pub dial: Option<&'a Dial>,
}

pub(super) enum Done {
    /// Has the fields of the answer.
    Now(Value),
    /// The answer waits for the room's files.
    Recording(RoomId, Action),
}

impl Context<'_> {
    pub fn execute(&mut self, verb: Verb) -> Result<Done, String> {
        match verb {
            Verb::Status | Verb::Events => {}
            Verb::Open { room, private, max, length } => self.command(Command::Open {
                name: room,
                is_private: private,
                max_members: max,
                frame: length,
            })?,
            Verb::Close(InRoom { room }) => self.command(Command::Close(self.room(&room)?.id))?,
            Verb::Lock(InRoom { room }) => self.moderate(&room, Moderation::Lock)?,
            Verb::Unlock(InRoom { room }) => self.moderate(&room, Moderation::Unlock)?,
            Verb::Invite { room, role, expires } => {
                return self.invite(&room, role, expires).map(Done::Now);
            }
            Verb::Revoke { id } => self.command(Command::Revoke(id))?,
            Verb::Mute(whom) => self.mute(whom, true)?,
            Verb::Unmute(whom) => self.mute(whom, false)?,
            Verb::Remove(Member { room, name }) => {
                self.moderate(&room, Moderation::Remove(name))?
            }
            Verb::Ban(member) => return self.ban(member).map(Done::Now),
            Verb::Unban(Member { room, name }) => self.moderate(&room, Moderation::Unban(name))?,
            Verb::Promote(Member { room, name }) => {
                self.moderate(&room, Moderation::Promote(name))?
            }
            Verb::Demote(Member { room, name }) => {
                self.moderate(&room, Moderation::Demote(name))?
            }
            Verb::RaiseHand | Verb::LowerHand if self.endpoint.rooms().is_empty() => {
                return Err("a hand is raised in a room, at the socket of `conf join`".into());
            }
            Verb::RaiseHand => self.command(Command::RaiseHand(true))?,
            Verb::LowerHand => self.command(Command::RaiseHand(false))?,
            Verb::Say { room, text } => {
                let room = match (room, &self.endpoint.rooms()[..]) {
                    (Some(room), _) => self.room(&room)?.id,
                    (None, [only]) => only.id,
                    (None, []) => return Err("there is no room to say that in".into()),
                    (None, _) => return Err("name the room: say ROOM TEXT".into()),
                };
                self.command(Command::Say(room, text))?;
            }
            Verb::Record { room, action } => {
                let what = if action == Action::Start {
                    Moderation::StartRecording
                } else {
                    Moderation::StopRecording
                };
                self.moderate(&room, what)?;
                let room = self.room(&room)?;
                if room.own_role.is_none() {
                    return Ok(Done::Recording(room.id, action));
                }
            }
            Verb::Volume { percent, .. } if percent > MAX_VOLUME => {
                return Err(format!("a volume is 0 to {MAX_VOLUME} percent"));
            }
            Verb::Volume { name: None, percent } => self.switches.volumes.overall = Some(percent),
            Verb::Volume { name: Some(name), percent } => {
                self.change_volume(&name, |volume| volume.set(percent))?
            }
            Verb::Pan { position, .. } if !(-MAX_PAN..=MAX_PAN).contains(&position) => {
                return Err(format!(
                    "a position is -{MAX_PAN} for the left to {MAX_PAN} for the right"
                ));
            }
            Verb::Pan { name, position } => {
                self.change_volume(&name, |volume| volume.set_pan(position))?
            }
            Verb::Dial { room, uri } => {
                let dial = self.dial.ok_or("that verb is for the socket of `conf serve --sip`")?;
                dial(self.room(&room)?.name, &uri)?;
            }
            Verb::Dtmf { .. } if !self.endpoint.has_key_pad() => {
                return Err("keys are pressed in a call with a telephone".into());
            }
            Verb::Dtmf { keys } => self.command(Command::PressKeys(dtmf::parse_keys(&keys)?))?,
            Verb::HangUp => self.switches.has_quit = true,
        }
        Ok(Done::Now(json!({})))
    }

    fn command(&mut self, command: Command) -> Result<(), String> {
        self.endpoint.handle_command(self.now, command).map_err(|error| match error {
            CommandError::Unsupported => "that verb is for the socket of `conf serve`".into(),
            other => other.to_string(),
        })
    }

    fn room(&self, name: &str) -> Result<RoomStatus, String> {
        let rooms = self.endpoint.rooms();
        let is_named = |room: &&RoomStatus| {
            room.label().eq_ignore_ascii_case(if name.is_empty() {
                RoomStatus::UNNAMED
            } else {
                name
            })
        };
        rooms.iter().find(is_named).cloned().ok_or_else(|| match &rooms[..] {
            [] => format!("there is no room named {name}, or any other"),
            [RoomStatus { name: None, .. }] => format!(
                "there is no room named {name}; the only room has no name, so write - for it"
            ),
            _ => format!("there is no room named {name}; `status` lists the rooms"),
        })
    }

    fn moderate(&mut self, room: &str, what: Moderation) -> Result<(), String> {
        self.command(Command::Moderate(self.room(room)?.id, what))
    }

    fn mute(&mut self, whom: Whom, is_muted: bool) -> Result<(), String> {
        let is_server = self.endpoint.rooms().iter().any(|room| room.own_role.is_none());
        match (whom.room, whom.name) {
            (Some(room), Some(name)) => self.moderate(
                &room,
                if is_muted { Moderation::Mute(name) } else { Moderation::Unmute(name) },
            ),
            (None, Some(name)) if !is_server => {
                self.change_volume(&name, |volume| volume.muted = is_muted)
            }
            (None, None) => {
                self.switches.microphone_muted = is_muted;
                Ok(())
            }
            _ => Err("give both the room and the name".into()),
        }
    }

    fn change_volume(
        &mut self,
        name: &str,
        change: impl FnOnce(&mut Volume),
    ) -> Result<(), String> {
        let others = self.endpoint.participants();
        let who = others.iter().find(|other| other.is_named(name));
        let who = who.ok_or_else(|| format!("nobody else here is named {name}"))?;
        self.switches
            .volumes
            .change(self.now, who, self.endpoint, change)
            .map_err(|why| why.to_string())
    }

    fn invite(
        &mut self,
        room: &str,
        role: MemberRole,
        lifetime: Option<u64>,
    ) -> Result<Value, String> {
        let RoomStatus { id, name, .. } = self.room(room)?;
        let invitation = Invitation::generate().map_err(|cause| cause.to_string())?;
        let expires = lifetime
            .map(|seconds| seconds.saturating_add(self.wall_clock.as_secs_f64().ceil() as u64));
        self.command(Command::Invite { room: id, invitation: invitation.clone(), role, expires })?;
        let text = invitation.reveal();
        let link = self
            .page
            .map(|page| format!("{page}{}#invite={text}", name.as_deref().unwrap_or_default()));
        let id = invitation_id(invitation.key().id());
        let pin = self.dial.map(|_| invitation.pin());
        Ok(
            json!({ "id": id, "invitation": text, "link": link, "pin": pin, "room": name, "role": role, "expires": expires }),
        )
    }

    fn ban(&mut self, Member { room, name }: Member) -> Result<Value, String> {
        let id = self.room(&room)?.id;
        let mut others = self.endpoint.participants().into_iter();
        let who = others.find(|other| other.room == id && other.is_named(&name));
        self.command(Command::Moderate(id, Moderation::Ban(name)))?;
        Ok(json!({ "barred_invitation": who.and_then(|who| who.standing?.invitation) }))
    }
}
