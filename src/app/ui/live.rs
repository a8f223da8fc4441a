//! The live view: what its keys do, and when it is drawn.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use mio::Waker;

use super::Console;
use super::draft::Draft;
use super::screen::Screen;
use super::terminal::{Key, Terminal};
use crate::base::time::Time;
use crate::endpoint::{Command, Controls, Participant};
use crate::io::event_loop::Switches;
use crate::session::ReceptionStats;
use crate::wire::rtp::Ssrc;

const REDRAW: Duration = Duration::from_millis(100);
/// With nobody there, only a change of the terminal's size is waited for.
const IDLE_REDRAW: Duration = Duration::from_secs(1);
const VOLUME_STEP: u8 = 10;
const LOUDEST: u8 = 200;

const KEYS: [&str; 6] =
    ["q quit", "m microphone", "s speaker", "↑↓ select", "space mute", "←→ volume"];
const CHAT_KEYS: [&str; 1] = ["c chat"];
const DRAFT_KEYS: [&str; 2] = ["Enter send", "Esc back to the keys"];
const OPERATOR_KEYS: [&str; 3] = ["u unheard by all", "d deaf to all", "X remove"];

/// Whose view it is.
#[derive(Default)]
pub(crate) struct ViewSettings {
    pub title: String,
    /// Lines that stay under the title. Without a view, they are printed once.
    pub pinned: Vec<String>,
    /// `None` for an operator who takes no part.
    pub name: Option<String>,
    pub is_operator: bool,
    pub has_chat: bool,
}

/// How loud the user wants somebody.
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
    draft: Draft,
    /// By name, so that they outlast a rejoin.
    volumes: HashMap<String, Volume>,
    drawn: Option<Time>,
    frame: String,
}

impl Live {
    /// `None` without a terminal.
    pub fn open(view: ViewSettings, waker: &Arc<Waker>, console: &mut Console) -> Option<Self> {
        let terminal = Terminal::take(waker)?;
        console.enter_screen();
        Some(Self {
            terminal,
            view,
            selected: None,
            draft: Draft::default(),
            volumes: HashMap::new(),
            drawn: None,
            frame: String::new(),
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
        while let Ok(key) = self.terminal.keys.try_recv() {
            self.press(now, key, endpoint, switches);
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
        let draft = self.draft.text();
        let mut keys = KEYS.to_vec();
        keys.splice(1..1, CHAT_KEYS.into_iter().filter(|_| self.view.has_chat));
        keys.extend(OPERATOR_KEYS.into_iter().filter(|_| self.view.is_operator));
        let selected =
            others.iter().position(|(other, _)| Some(other.ssrc) == self.selected).unwrap_or(0);
        // A key acts on who is shown as selected, not on whoever has taken that row since.
        self.selected = others.get(selected).map(|(other, _)| other.ssrc);
        let screen = Screen {
            title: &self.view.title,
            pinned: &self.view.pinned,
            own,
            speaker_muted: switches.speaker_muted,
            others: &others,
            selected,
            log: console.log(),
            draft: draft.as_deref(),
            keys: if draft.is_some() { &DRAFT_KEYS } else { &keys },
        };
        let (width, height) = self.terminal.size();
        let frame = format!("\x1b[H\x1b[2K{}", screen.lines(width, height).join("\r\n\x1b[2K"));
        if frame != self.frame && console.draw(&frame) {
            self.frame = frame;
        }
        now + if others.is_empty() && self.view.name.is_none() { IDLE_REDRAW } else { REDRAW }
    }

    /// A volume follows its participant to a new name, or to a new SSRC.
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

    fn press(&mut self, now: Time, key: Key, endpoint: &mut dyn Controls, switches: &mut Switches) {
        match key {
            _ if self.draft.text().is_some() => {
                self.draft.press(key).iter().for_each(|text| endpoint.say(now, text))
            }
            Key::Character(b'c' | b'\r' | b'\n') if self.view.has_chat => self.draft.open(),
            Key::Character(b'q') => endpoint.hang_up(now),
            Key::Character(b'm') => switches.microphone_muted ^= true,
            Key::Character(b's') => switches.speaker_muted ^= true,
            _ => {
                if let Some(command) = self.command_for(key, &endpoint.participants()) {
                    endpoint.handle_command(now, command);
                }
            }
        }
    }

    fn command_for(&mut self, key: Key, others: &[Participant]) -> Option<Command> {
        let index = others.iter().position(|other| Some(other.ssrc) == self.selected)?;
        let Participant { ssrc, silenced, deafened, .. } = others[index];
        let volume = self.volumes.entry(others[index].name.clone()).or_insert(Volume {
            ssrc,
            percent: 100,
            muted: false,
        });
        let Volume { percent, muted, .. } = volume;
        match key {
            Key::Up | Key::Character(b'k') => {
                self.selected = Some(others[index.saturating_sub(1)].ssrc)
            }
            Key::Down | Key::Character(b'j') => self.selected = Some(others.get(index + 1)?.ssrc),
            Key::Character(b'u') if self.view.is_operator => {
                return Some(Command::Silence(ssrc, !silenced));
            }
            Key::Character(b'd') if self.view.is_operator => {
                return Some(Command::Deafen(ssrc, !deafened));
            }
            Key::Character(b'X') if self.view.is_operator => return Some(Command::Remove(ssrc)),
            Key::Character(b' ') => *muted ^= true,
            Key::Left | Key::Character(b'-') => {
                (*percent, *muted) = (percent.saturating_sub(VOLUME_STEP), false)
            }
            Key::Right | Key::Character(b'+' | b'=') => {
                (*percent, *muted) = ((*percent + VOLUME_STEP).min(LOUDEST), false)
            }
            Key::Character(_) | Key::Escape => return None,
        }
        (self.selected == Some(ssrc)).then_some(Command::SetVolume(ssrc, volume.heard()))
    }
}
