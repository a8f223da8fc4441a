//! The live view: what its keys do, and when it is drawn.

use std::collections::HashMap;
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
use crate::endpoint::driver::{Observer, Switches};
use crate::endpoint::{Command, Controls, NamedRoom, Participant, RoomId};
use crate::session::ReceptionStats;
use crate::wire::rtp::Ssrc;

const REDRAW: Duration = Duration::from_millis(100);
/// An empty room is redrawn less often, because only the terminal's size can change.
const IDLE_REDRAW: Duration = Duration::from_secs(1);
const VOLUME_STEP: u8 = 10;
const MAX_VOLUME: u8 = 200;

const KEYS: [&str; 7] = [
    "q quit",
    "m microphone",
    "t hold to talk",
    "s speaker",
    "↑↓ select",
    "space mute",
    "←→ volume",
];
const CHAT_KEYS: [&str; 1] = ["c chat"];
const ROOM_KEYS: [&str; 1] = ["Tab next room"];
const DRAFT_KEYS: [&str; 2] = ["Enter send", "Esc close chat"];
const OPERATOR_KEYS: [&str; 3] = ["u unheard by all", "d deaf to all", "X remove"];

/// What the live view shows, and which keys it offers.
#[derive(Default)]
pub(crate) struct ViewSettings {
    pub title: String,
    /// Lines that stay under the title. Without a view, they are printed once.
    pub pinned: Vec<String>,
    /// The user's name, or `None` for an operator who neither speaks nor listens.
    pub name: Option<String>,
    pub is_operator: bool,
    pub has_chat: bool,
}

/// The playout volume that the user has set for one participant.
struct Volume {
    /// The SSRC for which the endpoint has this volume. `None` while they are away.
    ssrc: Option<Ssrc>,
    percent: u8,
    muted: bool,
}

impl Volume {
    fn heard(&self) -> u8 {
        if self.muted { 0 } else { self.percent }
    }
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
    /// Volumes are stored by name, so that a participant who rejoins keeps the same one.
    volumes: HashMap<String, Volume>,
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
            volumes: HashMap::new(),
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
            let commands = match event {
                Event::Key(key) => Vec::from_iter(self.press(now, key, endpoint, switches)),
                Event::Paste(text) => text.chars().filter_map(|each| self.type_in(each)).collect(),
                _ => Vec::new(),
            };
            for command in commands {
                if let Err(error) = endpoint.handle_command(now, command) {
                    console.warn(error.to_string());
                }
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
        for volume in self.volumes.values_mut() {
            volume.ssrc.take_if(|ssrc| others.iter().all(|other| other.ssrc != *ssrc));
        }
        others.iter().for_each(|other| self.carry_volume_over(now, other, endpoint));
        let rooms = endpoint.rooms();
        let entries = entries(&rooms, others, &self.volumes);
        let own = self.view.name.as_ref().map(|name| Participant {
            room: RoomId::FIRST,
            ssrc: Ssrc(0),
            name: format!("{name} (you)"),
            stats: Some(ReceptionStats {
                level: switches.level,
                ..endpoint.own_stats().unwrap_or_default()
            }),
            silenced: switches.microphone_muted,
            deafened: false,
        });
        let mut keys = KEYS.to_vec();
        keys.splice(1..1, CHAT_KEYS.into_iter().filter(|_| self.view.has_chat));
        keys.extend(OPERATOR_KEYS.into_iter().filter(|_| self.view.is_operator));
        keys.extend(ROOM_KEYS.into_iter().filter(|_| rooms.len() > 1));
        // If the selected participant has left, the selection stays in their room, and so does the chat.
        let rows = || entries.iter().map(Selection::of);
        let selected = rows()
            .position(|row| row == self.selected)
            .or_else(|| rows().position(|row| row.room == self.selected.room))
            .unwrap_or(0);
        self.selected = rows().nth(selected).unwrap_or_default();
        let name_of = |id| rooms.iter().find(|room| room.id == id).map(|room| &room.name[..]);
        let no_log = Log::default();
        let screen = Screen {
            title: &self.view.title,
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

    /// Keeps a participant's volume if their name or SSRC has changed.
    fn carry_volume_over(&mut self, now: Time, other: &Participant, endpoint: &mut dyn Controls) {
        if !is_heard(other) {
            return;
        }
        let renamed = self
            .volumes
            .extract_if(|name, volume| volume.ssrc == Some(other.ssrc) && *name != other.name)
            .next();
        self.volumes.extend(renamed.map(|(_, volume)| (other.name.clone(), volume)));
        let Some(volume) = self.volumes.get_mut(&other.name) else { return };
        if volume.ssrc.replace(other.ssrc) != Some(other.ssrc) {
            let _may_just_have_left =
                endpoint.handle_command(now, Command::SetVolume(other.ssrc, volume.heard()));
        }
    }

    /// Adds a character to the chat line. Does nothing while that is closed.
    fn type_in(&mut self, character: char) -> Option<Command> {
        let message = draft::edit(self.draft.as_mut()?, character)?;
        self.scroll.follow();
        Some(Command::Say(self.selected.room, message))
    }

    fn press(
        &mut self,
        now: Time,
        key: KeyEvent,
        endpoint: &dyn Controls,
        switches: &mut Switches,
    ) -> Option<Command> {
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
            Char(character) if self.draft.is_some() => return self.type_in(character),
            _ if self.draft.is_some() => {}
            Char('c' | '\n') if self.view.has_chat => self.draft = Some(String::new()),
            Char('q') => switches.has_quit = true,
            Char('m') => {
                self.push_to_talk.release = None;
                switches.microphone_muted ^= true;
            }
            Char('t') => self.push_to_talk.press(now, &mut switches.microphone_muted),
            Char('s') => switches.speaker_muted ^= true,
            KeyCode::Up | Char('k') => self.move_selection(-1, endpoint),
            KeyCode::Down | Char('j') => self.move_selection(1, endpoint),
            Char('\t') => {
                let rooms = endpoint.rooms();
                let next =
                    rooms.iter().find(|room| room.id > self.selected.room).or(rooms.first())?;
                self.selected = Selection { room: next.id, ssrc: None };
            }
            _ => return self.command_for(key, &endpoint.participants()),
        }
        None
    }

    /// Selects the row that is `step` rows further down, if there is one.
    fn move_selection(&mut self, step: isize, endpoint: &dyn Controls) {
        let rooms = endpoint.rooms();
        let entries = entries(&rooms, endpoint.participants(), &self.volumes);
        let current = entries.iter().position(|entry| Selection::of(entry) == self.selected);
        if let Some(entry) = current.and_then(|index| entries.get(index.checked_add_signed(step)?))
        {
            self.selected = Selection::of(entry);
        }
    }

    fn command_for(&mut self, key: KeyCode, others: &[Participant]) -> Option<Command> {
        let Selection { room, ssrc } = self.selected;
        let who = others.iter().find(|other| other.room == room && Some(other.ssrc) == ssrc)?;
        match key {
            Char('u') if self.view.is_operator => Some(Command::Silence(who.id(), !who.silenced)),
            Char('d') if self.view.is_operator => Some(Command::Deafen(who.id(), !who.deafened)),
            Char('X') if self.view.is_operator => Some(Command::Remove(who.id())),
            _ if is_heard(who) => self.change_volume(key, who),
            _ => None,
        }
    }

    fn change_volume(&mut self, key: KeyCode, who: &Participant) -> Option<Command> {
        let usual = Volume { ssrc: Some(who.ssrc), percent: 100, muted: false };
        let volume = self.volumes.entry(who.name.clone()).or_insert(usual);
        let Volume { percent, muted, .. } = volume;
        match key {
            Char(' ') => *muted ^= true,
            KeyCode::Left | Char('-') => {
                *percent = percent.saturating_sub(VOLUME_STEP);
                *muted = false;
            }
            KeyCode::Right | Char('+' | '=') => {
                *percent = (*percent + VOLUME_STEP).min(MAX_VOLUME);
                *muted = false;
            }
            _ => return None,
        }
        Some(Command::SetVolume(who.ssrc, volume.heard()))
    }
}

/// An operator hears only the first room, and so sets no volume in the others.
fn is_heard(who: &Participant) -> bool {
    who.room == RoomId::FIRST
}

/// Returns the rows of the table. `others` are in the order of their rooms.
fn entries<'a>(
    rooms: &'a [NamedRoom],
    others: Vec<Participant>,
    volumes: &HashMap<String, Volume>,
) -> Vec<Entry<'a>> {
    let entry = |who: Participant| {
        let volume = volumes.get(&who.name).filter(|_| is_heard(&who)).map_or(100, Volume::heard);
        Entry::Participant { who, volume }
    };
    let mut others = others.into_iter();
    let mut entries = Vec::new();
    for NamedRoom { id, name } in rooms {
        let count = others.as_slice().partition_point(|other| other.room == *id);
        entries.push(Entry::Room { id: *id, name, count });
        entries.extend(others.by_ref().take(count).map(entry));
    }
    entries.extend(others.map(entry));
    entries
}
