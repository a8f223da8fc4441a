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

use super::screen::Screen;
use super::terminal::Terminal;
use super::{Console, draft};
use crate::base::time::Time;
use crate::endpoint::{Command, Controls, Participant};
use crate::io::event_loop::Switches;
use crate::session::ReceptionStats;
use crate::wire::rtp::Ssrc;

const REDRAW: Duration = Duration::from_millis(100);
/// An empty room is redrawn less often, because only the terminal's size can change.
const IDLE_REDRAW: Duration = Duration::from_secs(1);
const VOLUME_STEP: u8 = 10;
const MAX_VOLUME: u8 = 200;

const KEYS: [&str; 6] =
    ["q quit", "m microphone", "s speaker", "↑↓ select", "space mute", "←→ volume"];
const CHAT_KEYS: [&str; 1] = ["c chat"];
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
    ssrc: Ssrc,
    percent: u8,
    muted: bool,
}

impl Volume {
    fn heard(&self) -> u8 {
        if self.muted { 0 } else { self.percent }
    }
}

pub(crate) struct Live {
    terminal: Terminal,
    view: ViewSettings,
    selected: Option<Ssrc>,
    /// While the chat line is open, every key goes to it. It stays open after a message is sent,
    /// so that the next line of a paste is not taken for commands on any terminal.
    draft: Option<String>,
    /// Volumes are stored by name, so that a participant who rejoins keeps the same one.
    volumes: HashMap<String, Volume>,
    drawn: Option<Time>,
}

impl Live {
    /// Returns `None` if there is no terminal that can show the view.
    pub fn open(view: ViewSettings, waker: &Arc<Waker>, console: &mut Console) -> Option<Self> {
        let terminal = Terminal::open(waker)?;
        console.enter_screen();
        Some(Self {
            terminal,
            view,
            selected: None,
            draft: None,
            volumes: HashMap::new(),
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
            match event {
                Event::Key(key) => self.press(now, key, endpoint, switches),
                Event::Paste(text) => {
                    text.chars().for_each(|each| self.type_in(now, each, endpoint))
                }
                _ => {}
            }
            self.drawn = None;
        }
        if let Some(next) = self.drawn.map(|drawn| drawn + REDRAW).filter(|&next| now < next) {
            return next;
        }
        self.drawn = Some(now);
        let others: Vec<_> = endpoint
            .participants()
            .into_iter()
            .map(|other| self.with_volume(now, other, endpoint))
            .collect();
        let own = self.view.name.as_ref().map(|name| Participant {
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
        let selected =
            others.iter().position(|(other, _)| Some(other.ssrc) == self.selected).unwrap_or(0);
        // The selection is kept as an SSRC, so that it stays on one participant when rows move.
        self.selected = others.get(selected).map(|(other, _)| other.ssrc);
        let screen = Screen {
            title: &self.view.title,
            pinned: &self.view.pinned,
            own,
            speaker_muted: switches.speaker_muted,
            others: &others,
            selected,
            log: console.log(),
            draft: self.draft.as_deref(),
            keys: if self.draft.is_some() { &DRAFT_KEYS } else { &keys },
        };
        // A terminal that has not taken the previous frame yet skips this one.
        if console.is_idle()
            && let Some(text) = self.terminal.encode(screen.render(self.terminal.area()))
        {
            console.draw(&text);
        }
        now + if others.is_empty() && self.view.name.is_none() { IDLE_REDRAW } else { REDRAW }
    }

    /// Looks up a participant's volume, and carries it over if their name or SSRC has changed.
    fn with_volume(
        &mut self,
        now: Time,
        other: Participant,
        endpoint: &mut dyn Controls,
    ) -> (Participant, u8) {
        let renamed = self
            .volumes
            .extract_if(|name, volume| volume.ssrc == other.ssrc && *name != other.name)
            .next();
        self.volumes.extend(renamed.map(|(_, volume)| (other.name.clone(), volume)));
        let Some(volume) = self.volumes.get_mut(&other.name) else { return (other, 100) };
        if std::mem::replace(&mut volume.ssrc, other.ssrc) != other.ssrc {
            endpoint.handle_command(now, Command::SetVolume(other.ssrc, volume.heard()));
        }
        (other, volume.heard())
    }

    /// Adds a character to the chat line. Does nothing while that is closed.
    fn type_in(&mut self, now: Time, character: char, endpoint: &mut dyn Controls) {
        if let Some(message) = self.draft.as_mut().and_then(|text| draft::edit(text, character)) {
            endpoint.say(now, &message);
        }
    }

    fn press(
        &mut self,
        now: Time,
        key: KeyEvent,
        endpoint: &mut dyn Controls,
        switches: &mut Switches,
    ) {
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
            Char(character) if self.draft.is_some() => self.type_in(now, character, endpoint),
            _ if self.draft.is_some() => {}
            Char('c' | '\n') if self.view.has_chat => self.draft = Some(String::new()),
            Char('q') => endpoint.hang_up(now),
            Char('m') => switches.microphone_muted ^= true,
            Char('s') => switches.speaker_muted ^= true,
            _ => {
                if let Some(command) = self.command_for(key, &endpoint.participants()) {
                    endpoint.handle_command(now, command);
                }
            }
        }
    }

    fn command_for(&mut self, key: KeyCode, others: &[Participant]) -> Option<Command> {
        let index = others.iter().position(|other| Some(other.ssrc) == self.selected)?;
        let Participant { ssrc, silenced, deafened, .. } = others[index];
        let volume = self.volumes.entry(others[index].name.clone()).or_insert(Volume {
            ssrc,
            percent: 100,
            muted: false,
        });
        let Volume { percent, muted, .. } = volume;
        match key {
            KeyCode::Up | Char('k') => self.selected = Some(others[index.saturating_sub(1)].ssrc),
            KeyCode::Down | Char('j') => self.selected = Some(others.get(index + 1)?.ssrc),
            Char('u') if self.view.is_operator => {
                return Some(Command::Silence(ssrc, !silenced));
            }
            Char('d') if self.view.is_operator => {
                return Some(Command::Deafen(ssrc, !deafened));
            }
            Char('X') if self.view.is_operator => return Some(Command::Remove(ssrc)),
            Char(' ') => *muted ^= true,
            KeyCode::Left | Char('-') => {
                (*percent, *muted) = (percent.saturating_sub(VOLUME_STEP), false)
            }
            KeyCode::Right | Char('+' | '=') => {
                (*percent, *muted) = ((*percent + VOLUME_STEP).min(MAX_VOLUME), false)
            }
            _ => return None,
        }
        (self.selected == Some(ssrc)).then_some(Command::SetVolume(ssrc, volume.heard()))
    }
}
