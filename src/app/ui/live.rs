//! The live view: what its keys do, and when it is drawn.

use std::sync::Arc;
use std::time::Duration;

use mio::Waker;
use ratatui::crossterm::event::{
    Event,
    KeyCode::{self, Char},
    KeyEvent, KeyModifiers,
};

use super::log::{Log, Scroll};
use super::push_to_talk::PushToTalk;
use super::screen::{Entry, Screen};
use super::terminal::Terminal;
use super::{Console, draft};
use crate::base::time::Time;
use crate::endpoint::driver::{Observer, Switches, Volume, Volumes};
use crate::endpoint::{
    Command, CommandError, Controls, MemberRole, Moderation, Participant, Presence, RoomId,
    RoomStatus,
};
use crate::session::ReceptionStats;
use crate::wire::rtp::Ssrc;

const REDRAW: Duration = Duration::from_millis(100);
/// An empty room is redrawn less often, because only the terminal's size can change.
const IDLE_REDRAW: Duration = Duration::from_secs(1);
const VOLUME_STEP: u8 = 10;
const PAN_STEP: i8 = 25;

const KEYS: [&str; 8] = [
    "q quit",
    "m microphone",
    "t hold to talk",
    "s speaker",
    "↑↓ select",
    "space mute",
    "←→ volume",
    "<> pan",
];
const CHAT_KEYS: [&str; 1] = ["c chat"];
const PHONE_KEYS: [&str; 1] = ["0-9 * # dial"];
const ROOM_KEYS: [&str; 1] = ["Tab next room"];
const DRAFT_KEYS: [&str; 2] = ["Enter send", "Esc close chat"];
const CLIENT_KEYS: [&str; 1] = ["h raise hand"];
const MODERATOR_KEYS: [&str; 7] =
    ["u unheard by all", "d deaf to all", "P let speak", "X remove", "B ban", "L lock", "R record"];

/// What the live view shows, and which keys it offers.
#[derive(Default)]
pub(crate) struct ViewSettings {
    pub title: String,
    /// Lines that stay under the title. Without a view, they are printed once.
    pub pinned: Vec<String>,
    /// The user's name, or `None` for an operator who neither speaks nor listens.
    pub name: Option<String>,

    pub has_chat: bool,
}

/// A row that can be selected. It stays on one participant when rows move.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Selection {
    room: RoomId,
    /// `None` for the room's heading.
    ssrc: Option<Ssrc>,
}

impl Selection {
    fn of(entry: &Entry<'_>) -> Self {
        match entry {
            Entry::Room { id, .. } => Self { room: *id, ssrc: None },
            Entry::Participant { who, .. } => Self { room: who.room, ssrc: Some(who.ssrc) },
        }
    }
}

pub(crate) struct Live {
    terminal: Terminal,
    view: ViewSettings,
    selected: Selection,
    scroll: Scroll,
    /// While the chat line is open, every key goes to it. It stays open after a message is sent,
    /// so that the next line of a paste is not taken for commands on any terminal.
    draft: Option<String>,
    push_to_talk: PushToTalk,
    drawn: Option<Time>,
}

impl Live {
    /// Returns `None` if there is no terminal that can show the view.
    pub fn open(view: ViewSettings, waker: &Arc<Waker>, console: &mut Console) -> Option<Self> {
        let terminal = Terminal::open(console.terminal()?, waker)?;
        console.enter_screen();
        Some(Self {
            terminal,
            view,
            selected: Selection::default(),
            scroll: Scroll::default(),
            draft: None,

            push_to_talk: PushToTalk::default(),
            drawn: None,
        })
    }

    /// Acts on the keys that were pressed and draws the view. Returns when to do so again.
    pub fn update(
        &mut self,
        now: Time,
        endpoint: &mut dyn Controls,
        switches: &mut Switches,
        console: &mut Console,
    ) -> Time {
        while let Ok(event) = self.terminal.input.try_recv() {
            let outcome = match event {
                Event::Key(key) => self.press(now, key, endpoint, switches),
                Event::Paste(text) => text
                    .chars()
                    .map(|each| self.type_in(now, each, endpoint))
                    .fold(Ok(()), Result::and),
                _ => Ok(()),
            };
            if let Err(error) = outcome {
                console.warn(error.to_string());
            }
            self.drawn = None;
        }
        self.push_to_talk.handle_timeout(now, &mut switches.microphone_muted);
        let next = self.draw(now, endpoint, switches, console);
        self.push_to_talk.release.map_or(next, |release| release.min(next))
    }

    /// Returns when the next frame is due.
    fn draw(
        &mut self,
        now: Time,
        endpoint: &mut dyn Controls,
        switches: &Switches,
        console: &Console,
    ) -> Time {
        if let Some(next) = self.drawn.map(|drawn| drawn + REDRAW).filter(|&next| now < next) {
            return next;
        }
        self.drawn = Some(now);
        let others = endpoint.participants();
        let is_idle = others.is_empty() && self.view.name.is_none();
        let all_rooms = endpoint.rooms();
        let rooms = with_headings(&all_rooms);
        let entries = entries(rooms, others, &switches.volumes);
        let current = all_rooms.iter().find(|room| room.id == self.selected.room);
        let own = self.view.name.as_ref().map(|name| Participant {
            room: RoomId::FIRST,
            ssrc: Ssrc(0),
            name: format!("{name} (you)"),
            stats: Some(ReceptionStats {
                level: switches.level,
                ..endpoint.own_stats().unwrap_or_default()
            }),
            presence: Presence::default()
                .with(Presence::MUTED, switches.microphone_muted)
                .with(Presence::HAND_RAISED, current.is_some_and(|room| room.is_hand_raised)),
            standing: None,
        });
        let mut keys = KEYS.to_vec();
        keys.splice(1..1, CHAT_KEYS.into_iter().filter(|_| self.view.has_chat));
        keys.extend(
            CLIENT_KEYS.into_iter().filter(|_| current.is_some_and(|room| room.own_role.is_some())),
        );
        keys.extend(MODERATOR_KEYS.into_iter().filter(|_| current.is_some_and(may_moderate)));
        keys.extend(PHONE_KEYS.into_iter().filter(|_| endpoint.has_key_pad()));
        keys.extend(ROOM_KEYS.into_iter().filter(|_| rooms.len() > 1));
        // If the selected participant has left, the selection stays in their room, and so does the chat.
        let rows = || entries.iter().map(Selection::of);
        let selected = rows()
            .position(|row| row == self.selected)
            .or_else(|| rows().position(|row| row.room == self.selected.room))
            .unwrap_or(0);
        self.selected = rows().nth(selected).unwrap_or_default();
        let name_of = |id| rooms.iter().find(|room| room.id == id).map(RoomStatus::label);
        let no_log = Log::default();
        let screen = Screen {
            title: &self.view.title,
            is_recording: current.is_some_and(|room| room.is_recording),
            is_locked: current.is_some_and(|room| room.is_locked),
            pinned: &self.view.pinned,
            own,
            own_room: name_of(RoomId::FIRST),
            speaker_muted: switches.speaker_muted,
            entries: &entries,
            selected,
            log: console.log().unwrap_or(&no_log),
            draft: self.draft.as_deref(),
            draft_room: name_of(self.selected.room),
            keys: if self.draft.is_some() { &DRAFT_KEYS } else { &keys },
        };
        // A terminal that has not taken the previous frame yet skips this one.
        if console.is_idle()
            && let Some(text) =
                self.terminal.encode(screen.render(self.terminal.area(), &mut self.scroll))
        {
            console.draw(&text);
        }
        now + if is_idle { IDLE_REDRAW } else { REDRAW }
    }

    /// Adds a character to the chat line. Does nothing while that is closed.
    fn type_in(
        &mut self,
        now: Time,
        character: char,
        endpoint: &mut dyn Controls,
    ) -> Result<(), CommandError> {
        let Some(message) = self.draft.as_mut().and_then(|draft| draft::edit(draft, character))
        else {
            return Ok(());
        };
        self.scroll.follow();
        endpoint.handle_command(now, Command::Say(self.selected.room, message))
    }

    fn press(
        &mut self,
        now: Time,
        key: KeyEvent,
        endpoint: &mut dyn Controls,
        switches: &mut Switches,
    ) -> Result<(), CommandError> {
        let key = match key.code {
            // Esc followed quickly by another key arrives as that key with Alt.
            Char(_) if key.modifiers.contains(KeyModifiers::ALT) => KeyCode::Esc,
            // Control keys become their ASCII codes, so that Ctrl-U is not taken for `u`.
            Char(letter) if key.modifiers.contains(KeyModifiers::CONTROL) => {
                Char((letter as u8 & 0x1f).into())
            }
            KeyCode::Enter => Char('\n'),
            KeyCode::Tab => Char('\t'),
            KeyCode::Backspace => Char('\x08'),
            other => other,
        };
        match key {
            KeyCode::Esc => self.draft = None,
            KeyCode::PageUp => self.scroll.page_up(),
            KeyCode::PageDown => self.scroll.page_down(),
            Char(character) if self.draft.is_some() => {
                return self.type_in(now, character, endpoint);
            }
            _ if self.draft.is_some() => {}
            Char('c' | '\n') if self.view.has_chat => self.draft = Some(String::new()),
            Char('q') => switches.has_quit = true,
            Char('m') => {
                self.push_to_talk.release = None;
                switches.microphone_muted ^= true;
            }
            Char('t') => self.push_to_talk.press(now, &mut switches.microphone_muted),
            Char('h') => {
                if let Some(room) = endpoint.rooms().pop().filter(|room| room.own_role.is_some()) {
                    return endpoint.handle_command(now, Command::RaiseHand(!room.is_hand_raised));
                }
            }
            Char(key @ ('0'..='9' | '*' | '#')) if endpoint.has_key_pad() => {
                return endpoint.handle_command(now, Command::PressKeys(key.into()));
            }
            Char('s') => switches.speaker_muted ^= true,
            KeyCode::Up | Char('k') => self.move_selection(-1, endpoint, &switches.volumes),
            KeyCode::Down | Char('j') => self.move_selection(1, endpoint, &switches.volumes),
            Char('\t') => {
                let rooms = endpoint.rooms();
                let rooms = with_headings(&rooms);
                if let Some(next) =
                    rooms.iter().find(|room| room.id > self.selected.room).or(rooms.first())
                {
                    self.selected = Selection { room: next.id, ssrc: None };
                }
            }
            _ => return self.act_on_selection(now, key, endpoint, &mut switches.volumes),
        }
        Ok(())
    }

    /// Selects the row that is `step` rows further down, if there is one.
    fn move_selection(&mut self, step: isize, endpoint: &dyn Controls, volumes: &Volumes) {
        let rooms = endpoint.rooms();
        let entries = entries(with_headings(&rooms), endpoint.participants(), volumes);
        let current = entries.iter().position(|entry| Selection::of(entry) == self.selected);
        if let Some(entry) = current.and_then(|index| entries.get(index.checked_add_signed(step)?))
        {
            self.selected = Selection::of(entry);
        }
    }

    fn act_on_selection(
        &self,
        now: Time,
        key: KeyCode,
        endpoint: &mut dyn Controls,
        volumes: &mut Volumes,
    ) -> Result<(), CommandError> {
        let Selection { room, ssrc } = self.selected;
        let who = endpoint
            .participants()
            .into_iter()
            .find(|other| other.room == room && Some(other.ssrc) == ssrc);
        let moderated =
            endpoint.rooms().into_iter().find(|status| status.id == room && may_moderate(status));
        if let Some(what) = moderated.and_then(|room| moderation_for(key, &room, who.as_ref())) {
            return endpoint.handle_command(now, Command::Moderate(room, what));
        }
        let change: fn(&mut Volume) = match key {
            Char(' ') => |volume| volume.muted ^= true,
            KeyCode::Left | Char('-') => {
                |volume| volume.set(volume.percent.saturating_sub(VOLUME_STEP))
            }
            KeyCode::Right | Char('+' | '=') => |volume| volume.set(volume.percent + VOLUME_STEP),
            Char('<' | ',') => |volume| volume.move_pan(-PAN_STEP),
            Char('>' | '.') => |volume| volume.move_pan(PAN_STEP),
            _ => return Ok(()),
        };
        // An operator hears only the first room.
        who.filter(|_| room == RoomId::FIRST)
            .map_or(Ok(()), |who| volumes.change(now, &who, endpoint, change))
    }
}

fn may_moderate(room: &RoomStatus) -> bool {
    room.own_role.is_none_or(|role| role == MemberRole::Moderator)
}

fn moderation_for(
    key: KeyCode,
    room: &RoomStatus,
    who: Option<&Participant>,
) -> Option<Moderation> {
    let name = || Some(who?.name.clone());
    Some(match key {
        Char('u') if who?.presence.has(Presence::SILENCED) => Moderation::Unmute(name()?),
        Char('u') => Moderation::Mute(name()?),
        Char('d') if who?.presence.has(Presence::DEAFENED) => Moderation::Undeafen(name()?),
        Char('d') => Moderation::Deafen(name()?),
        Char('P') if who?.presence.has(Presence::PROMOTED) => Moderation::Demote(name()?),
        Char('P') => Moderation::Promote(name()?),
        Char('X') => Moderation::Remove(name()?),
        Char('B') => Moderation::Ban(name()?),
        Char('L') if room.is_locked => Moderation::Unlock,
        Char('L') => Moderation::Lock,
        Char('R') if room.is_recording => Moderation::StopRecording,
        Char('R') => Moderation::StartRecording,
        _ => return None,
    })
}

/// A client's room has no heading, nor has a server's only room if that has no name.
fn with_headings(rooms: &[RoomStatus]) -> &[RoomStatus] {
    match rooms {
        [only] if only.own_role.is_some() || only.name.is_none() => &[],
        all => all,
    }
}

/// Returns the rows of the table. `others` are in the order of their rooms.
fn entries<'a>(
    rooms: &'a [RoomStatus],
    others: Vec<Participant>,
    volumes: &Volumes,
) -> Vec<Entry<'a>> {
    let entry = |who: Participant| Entry::Participant { fader: volumes.of(&who), who };
    let mut others = others.into_iter();
    let mut entries = Vec::new();
    for room in rooms {
        let count = others.as_slice().partition_point(|other| other.room == room.id);
        entries.push(Entry::Room { id: room.id, name: room.label(), count });
        entries.extend(others.by_ref().take(count).map(entry));
    }
    entries.extend(others.map(entry));
    entries
}
