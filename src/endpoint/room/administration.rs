//! Commands for a server: from its operator, and from moderators.

use std::collections::VecDeque;

use super::directory::{Ban, Grant, MAX_MEMBERS, MAX_ROOMS, Rules, invitation_id};
use super::protocol::{Message, ModeratorCommand, check_room_name};
use super::router::{RemoteCommand, Router};
use super::server::{Refusal, RoomConfig, Server};
use crate::base::time::Time;
use crate::base::token_bucket::TokenBucket;
use crate::endpoint::{
    CommandError, FrameLength, InvitationStatus, Key, MemberRole, Moderation, Notice, RoomId,
    RoomStatus, fold_name,
};

const MAX_INVITATIONS: usize = 10_000;
/// A moderator makes no more once a room has so many, so that one room cannot use them all up.
const MAX_INVITATIONS_BY_MODERATORS: usize = 250;
/// The most mutes, and the most bans, that a room keeps.
const MAX_LISTED: usize = 1000;
/// For so many seconds after it has expired, an invitation is kept so that its bearer is told why.
const EXPIRED_KEPT: u64 = 7 * 24 * 3600;
const MAX_OUTCOMES: usize = 64;

pub(super) const ONLY_THE_OPERATOR: &str = "only the server's operator may invite a moderator";

type Outcome = Result<(), CommandError>;

fn refused(why: impl Into<String>) -> Outcome {
    Err(CommandError::Refused(why.into()))
}

/// What an invitation is to be. The fields are those of a [`Grant`].
pub(super) struct Terms {
    pub key: Key,
    pub role: MemberRole,
    pub expires: Option<u64>,
    pub maker: Option<String>,
}

pub(super) struct Administration {
    /// The port, the size and the frames of a room that a command opens.
    template: RoomConfig,
    may_record: bool,
    /// Whether the directory has changed since it was last stored.
    pub has_changed: bool,
    /// The last command of each moderator, by token, so that a repeated one is only answered.
    outcomes: VecDeque<(String, u32, Option<String>)>,
    /// A command may wait for another thread, and is written to the disk.
    remote_commands: TokenBucket,
}

impl Administration {
    pub fn new(template: RoomConfig, may_record: bool) -> Self {
        Self {
            template: RoomConfig { group: None, ..template },
            may_record,
            has_changed: true,
            outcomes: VecDeque::new(),
            remote_commands: TokenBucket::new(20, 10),
        }
    }

    /// Opens a room whose rules are in the directory.
    pub fn reopen(&self, now: Time, router: &mut Router, name: String) -> RoomId {
        let half = |half: u8| u128::from(router.secret.keyed((&name, now - Time::ZERO, half)));
        let secret = half(0) << 64 | half(1);
        let rules = router.directory.rooms.get(&name.to_ascii_lowercase());
        let frame = rules.and_then(|rules| rules.frame_ms).unwrap_or(self.template.frame);
        router.open(now, RoomConfig { name: Some(name), secret, frame, ..self.template.clone() })
    }

    pub fn open(
        &mut self,
        now: Time,
        router: &mut Router,
        name: String,
        private: bool,
        max: Option<usize>,
        frame_ms: Option<FrameLength>,
    ) -> Outcome {
        check_room_name(&name).map_err(CommandError::Refused)?;
        let max = max.unwrap_or(self.template.max_members);
        if router.room_named(&name).is_some() {
            return refused(format!("the room {name} is open already"));
        } else if name == RoomStatus::UNNAMED {
            return refused(format!("{name} stands for the room that has no name"));
        } else if router.rooms.len() >= MAX_ROOMS {
            return refused(format!("a server holds up to {MAX_ROOMS} rooms"));
        } else if !(1..=MAX_MEMBERS).contains(&max) {
            return refused(format!("a room takes 1 to {MAX_MEMBERS} participants"));
        }
        let key = name.to_ascii_lowercase();
        router.directory.forget_room(&key);
        router
            .directory
            .rooms
            .insert(key, Rules { opened: true, private, max, frame_ms, ..Rules::default() });
        let id = self.reopen(now, router, name);
        self.note_change(router, id, Notice::Opened);
        Ok(())
    }

    pub fn close(&mut self, now: Time, router: &mut Router, id: RoomId) -> Outcome {
        router.rules(id).ok_or(CommandError::NoSuchRoom)?;
        router.placement.change(id, |room| {
            room.remove_all(
                now,
                |_| true,
                &Refusal::new("room", "the room has been closed").in_detail("closed"),
            );
            room.close(now);
            room.outbox.notify(Notice::Closed);
        });
        router.forget(id);
        self.has_changed = true;
        Ok(())
    }

    pub fn invite(
        &mut self,
        now: Time,
        router: &mut Router,
        room: RoomId,
        terms: Terms,
    ) -> Outcome {
        let Terms { key, role, expires, maker } = terms;
        let name = router.rooms.get(&room).ok_or(CommandError::NoSuchRoom)?.key.clone();
        let long_ago = router.wall_clock(now).saturating_sub(EXPIRED_KEPT);
        let invitations = &mut router.directory.invitations;
        invitations.retain(|_, grant| grant.expires.is_none_or(|expires| expires > long_ago));
        let id = invitation_id(key.id());
        let of_room = invitations.values().filter(|grant| grant.room == name);
        if invitations.len() >= MAX_INVITATIONS {
            return refused(format!(
                "a server keeps up to {MAX_INVITATIONS} invitations; revoke some"
            ));
        } else if invitations.contains_key(&id) {
            return refused("that invitation exists already");
        } else if maker.is_some() && role == MemberRole::Moderator {
            return refused(ONLY_THE_OPERATOR);
        } else if maker.is_some() && of_room.count() >= MAX_INVITATIONS_BY_MODERATORS {
            return refused(format!(
                "the room has {MAX_INVITATIONS_BY_MODERATORS} invitations; ask the operator to revoke some"
            ));
        }
        // A moderator must not be able to outlast their own invitation.
        let makers_end = maker.as_ref().and_then(|maker| invitations.get(maker)?.expires);
        let expires = expires.into_iter().chain(makers_end).min();
        invitations
            .insert(id.clone(), Grant { room: name, role, expires, key: key.reveal(), maker });
        self.note_change(router, room, Notice::Invited { id, role });
        Ok(())
    }

    /// Also revokes the invitations that were made with this one.
    pub fn revoke(&mut self, now: Time, router: &mut Router, id: String) -> Outcome {
        let invitations = &mut router.directory.invitations;
        let Some(grant) = invitations.remove(&id) else {
            return refused(format!("no invitation has the id {id}; `status` lists them"));
        };
        let made = invitations.extract_if(.., |_, grant| grant.maker.as_ref() == Some(&id));
        let ids = Vec::from_iter([id.clone()].into_iter().chain(made.map(|(id, _)| id)));
        self.has_changed = true;
        let Some(room) = router.room_named(&grant.room) else { return Ok(()) };
        router.placement.change(room, |room| {
            for id in ids {
                room.remove_all(
                    now,
                    |who| who.invitation.as_ref() == Some(&id),
                    &Refusal::revoked(),
                );
                room.outbox.notify(Notice::Revoked(id));
            }
        });
        Ok(())
    }

    /// `by` is a moderator's name.
    pub fn moderate(
        &mut self,
        now: Time,
        router: &mut Router,
        id: RoomId,
        what: Moderation,
        by: Option<String>,
    ) -> Outcome {
        if what == Moderation::StartRecording && !self.may_record {
            return refused(
                "this server keeps no recordings; its operator can start it with --state DIR",
            );
        }
        let rules =
            router.rooms.get(&id).and_then(|room| router.directory.rooms.get_mut(&room.key));
        let rules = rules.ok_or(CommandError::NoSuchRoom)?;
        let outcome = router.placement.change(id, |room| {
            apply(now, room, rules, &what)?;
            // A removal has a line of its own.
            if by.is_some() || !matches!(what, Moderation::Remove(_)) {
                room.outbox.notify(Notice::Moderated { what, by });
            }
            Ok(())
        });
        outcome.unwrap_or(Err(CommandError::NoSuchRoom)).inspect(|()| self.has_changed = true)
    }

    /// Only an invitation's own link and a gateway can bring a command, so its sender's address is
    /// proved. Returns whether it came from a moderator.
    pub fn handle_remote(
        &mut self,
        now: Time,
        router: &mut Router,
        command: RemoteCommand,
    ) -> bool {
        let RemoteCommand { route, token, invitation, id, command } = command;
        let Ok(Some((maker, grant))) = router.directory.check_invitation(route, Some(&invitation))
        else {
            return false;
        };
        let room = router.room_named(&grant.room).filter(|_| grant.role == MemberRole::Moderator);
        let maker = Some(maker.clone());
        let last = self.outcomes.iter().find(|(of, ..)| *of == token);
        let error = match (room, last) {
            (None, _) => Some("only a moderator may do that".into()),
            (_, Some((_, done, error))) if *done >= id => error.clone(),
            _ if !self.remote_commands.take(now) => return true,
            (Some(room), _) => {
                let name =
                    router.placement.change(room, |room| room.moderator_with(&token)).flatten();
                // A moderator who has been dropped tries again after rejoining.
                let Some(name) = name else { return false };
                let outcome = match command {
                    ModeratorCommand::Moderate(what) => {
                        self.moderate(now, router, room, what, Some(name))
                    }
                    ModeratorCommand::Invite { key, role, expires } => match Key::parse(&key) {
                        Some(key) => {
                            self.invite(now, router, room, Terms { key, role, expires, maker })
                        }
                        None => refused("the invitation's key is damaged"),
                    },
                };
                let error = outcome.err().map(|why| why.to_string().chars().take(200).collect());
                self.outcomes.retain(|(of, ..)| *of != token);
                self.outcomes.truncate(MAX_OUTCOMES - 1);
                self.outcomes.push_front((token, id, error.clone()));
                error
            }
        };
        router.outbox.send(route, |out| Message::Outcome { id, error }.write(out));
        room.is_some()
    }

    fn note_change(&mut self, router: &mut Router, room: RoomId, notice: Notice) {
        self.has_changed = true;
        router.placement.change(room, |room| room.outbox.notify(notice));
    }
}

fn apply(now: Time, room: &mut Server, rules: &mut Rules, what: &Moderation) -> Outcome {
    let find = |room: &Server, name: &String| {
        room.member_named(name).ok_or(CommandError::NoSuchName(name.clone()))
    };
    match what {
        Moderation::Mute(name)
        | Moderation::Unmute(name)
        | Moderation::Deafen(name)
        | Moderation::Undeafen(name) => {
            let is_uplink = matches!(what, Moderation::Mute(_) | Moderation::Unmute(_));
            let list = if is_uplink { &mut rules.muted } else { &mut rules.deafened };
            let key = fold_name(name);
            let member = find(room, name);
            if let Moderation::Mute(_) | Moderation::Deafen(_) = what {
                member.clone()?;
                if list.len() >= MAX_LISTED {
                    return refused(format!("a room keeps up to {MAX_LISTED} mutes"));
                }
                list.insert(key.clone());
            } else if !list.remove(&key) {
                // A mute can be lifted while its member is away.
                member.clone()?;
            }
            if let Ok((ssrc, _)) = member {
                room.set_muting(
                    now,
                    ssrc,
                    rules.muted.contains(&key),
                    rules.deafened.contains(&key),
                );
            }
        }
        Moderation::Remove(name) => {
            let (ssrc, who) = find(room, name)?;
            rules.inside.remove(&who.client);
            rules.promoted.remove(&who.client);
            room.remove(now, ssrc, &Refusal::removed());
        }
        Moderation::Ban(name) => {
            let (ssrc, who) = find(room, name)?;
            if rules.bans.values().flatten().count() >= MAX_LISTED {
                return refused(format!(
                    "a room keeps up to {MAX_LISTED} bans; lift some with `unban`"
                ));
            }
            room.remove(now, ssrc, &Refusal::banned());
            rules.promoted.remove(&who.client);
            let ban = Ban { origin: who.origin, invitation: who.invitation };
            rules.bans.entry(fold_name(name)).or_default().push(ban);
            if rules.inside.len() >= MAX_MEMBERS {
                rules.inside.clear();
            }
            rules.inside.extend(room.clients());
            rules.inside.remove(&who.client);
        }
        Moderation::Unban(name) => {
            if rules.bans.remove(&fold_name(name)).is_none() {
                return refused(format!("nobody named {name} is banned"));
            }
        }
        Moderation::Promote(name) | Moderation::Demote(name) => {
            let (ssrc, who) = find(room, name)?;
            let promotes = matches!(what, Moderation::Promote(_));
            if promotes && who.role != MemberRole::Listener {
                return refused(format!("{name} may speak already"));
            } else if promotes && !room.has_hand_raised(ssrc) {
                // A listener relies on not being heard, and may have left the microphone on.
                return refused(format!("{name} has not raised a hand"));
            } else if !promotes && !who.is_promoted {
                return refused(format!("{name} is no listener who was let to speak"));
            }
            if rules.promoted.len() >= MAX_LISTED {
                rules.promoted = room.clients().filter(|it| rules.promoted.contains(it)).collect();
            }
            rules.promoted.remove(&who.client);
            rules.promoted.extend(promotes.then_some(who.client));
            room.set_promoted(now, ssrc, promotes);
            let key = fold_name(name);
            room.set_muting(now, ssrc, rules.muted.contains(&key), rules.deafened.contains(&key));
        }
        Moderation::Lock | Moderation::Unlock => {
            rules.locked = *what == Moderation::Lock;
            rules.inside =
                room.clients().filter(|_| rules.locked || !rules.bans.is_empty()).collect();
            room.is_locked = rules.locked;
            room.welcome_all();
        }
        Moderation::StartRecording => return room.start_recording(now),
        Moderation::StopRecording => return room.stop_recording(now),
    }
    Ok(())
}

/// Every open room, in the order of their ids.
pub(super) fn status(router: &Router) -> Vec<RoomStatus> {
    let mut all = Vec::new();
    router.placement.inspect(|room| {
        all.extend(router.rules(room.id).map(|rules| RoomStatus {
            id: room.id,
            name: room.name().map(String::from),
            is_locked: rules.locked,
            is_recording: room.is_recording(),
            is_hand_raised: false,
            own_role: None,
            is_private: rules.private,
            max_members: rules.max,
            is_degraded: room.is_degraded(),
            banned: rules.bans.keys().cloned().collect(),
            invitations: Vec::new(),
        }))
    });
    all.sort_by_key(|room| room.id);
    for (id, &Grant { ref room, role, expires, .. }) in &router.directory.invitations {
        let index = router
            .room_named(room)
            .and_then(|id| all.binary_search_by_key(&id, |room| room.id).ok());
        index.into_iter().for_each(|index| {
            all[index].invitations.push(InvitationStatus { id: id.clone(), role, expires })
        });
    }
    all
}
