//! `--control`, `--metrics` and `--state`: how programs work a call or a server, and what a server
//! keeps.

mod execute;
mod line;
mod metrics;
mod socket;
mod status;
mod verb;

use std::collections::BTreeMap;
use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::sync::mpsc::SyncSender;

use execute::{Context, Dial, Done};
use line::{Answer, Inquiries, Inquiry, Line};
pub(crate) use metrics::list;
use serde_json::{Value, json};
use socket::{ControlSocket, failure};
use verb::Action;
pub(crate) use verb::Verb;

use super::room_names::RoomNames;
use crate::base::error::{Error, Result};
use crate::base::time::Time;
use crate::endpoint::driver::Switches;
use crate::endpoint::{Controls, Notice, RecordingEvent, RoomId};
use crate::io::clock::Clock;
use crate::io::event_loop::EventLoop;
use crate::io::state_folder::StateFolder;
use crate::io::writer::Writers;

/// Commands take the loop's time, so only so many are done in one turn.
const MAX_AT_ONCE: usize = 4;

pub(crate) struct Control {
    pub state: Option<StateFolder>,
    /// Where browsers find the page, if there is one.
    pub page: Option<String>,
    /// A server that takes telephones has it.
    pub dial: Option<Box<Dial>>,
    pub room_names: RoomNames,
    clock: Clock,
    line: Line,
    inquiries: Inquiries,
    subscribers: Vec<SyncSender<Answer>>,
    /// Those who wait for a recording to start, or to be completed.
    waiting: Vec<(RoomId, Action, SyncSender<Answer>)>,
    /// How many events of each name there have been.
    counts: BTreeMap<&'static str, u64>,
    is_observed: bool,
    /// It is dropped last, when its connections have been told that no more answers come.
    _socket: Option<ControlSocket>,
}

impl Control {
    pub fn open(socket: Option<&Path>, event_loop: &EventLoop) -> Result<Self> {
        let (line, inquiries) = Line::new(event_loop.waker().clone());
        let open = |path: &Path| {
            ControlSocket::open(path, &line).map_err(|cause| Error::Listen {
                option: "--control",
                place: path.display().to_string(),
                cause,
            })
        };
        let socket = socket.map(open).transpose()?;
        Ok(Self {
            state: None,
            page: None,
            dial: None,
            room_names: RoomNames::default(),
            clock: event_loop.clock,
            line,
            inquiries,
            subscribers: Vec::new(),
            waiting: Vec::new(),
            counts: BTreeMap::new(),
            is_observed: socket.is_some(),
            _socket: socket,
        })
    }

    pub fn serve_metrics(&mut self, address: SocketAddr) -> Result<()> {
        let listener = TcpListener::bind(address).map_err(|cause| Error::Listen {
            option: "--metrics",
            place: address.to_string(),
            cause,
        })?;
        self.line.listen("metrics", move || Ok(listener.accept()?.0), metrics::serve)?;
        self.is_observed = true;
        Ok(())
    }

    /// Stores what has changed, and answers what has been asked. Returns whether more may be waiting.
    pub fn update(
        &mut self,
        now: Time,
        endpoint: &mut dyn Controls,
        switches: &mut Switches,
        files: &mut Writers,
    ) -> Result<bool> {
        self.store(endpoint, files)?;
        for _ in 0..MAX_AT_ONCE {
            let Ok((inquiry, asker)) = self.inquiries.try_recv() else { return Ok(false) };
            let status =
                |endpoint: &dyn Controls| status::status(endpoint, switches, self.state.as_ref());
            let mut after = Vec::new();
            let fields = match inquiry {
                Inquiry::Health => "ok\n".into(),
                Inquiry::Metrics => metrics::render(&status(endpoint), &self.counts).into(),
                Inquiry::Verb(Verb::Status) => success(status(endpoint)),
                Inquiry::Verb(Verb::Events) => {
                    self.subscribers.push(asker.clone());
                    success(json!({}))
                }
                Inquiry::Verb(verb) => {
                    let wall_clock = self.clock.since_1970(now);
                    let page = self.page.as_deref();
                    let dial = self.dial.as_deref();
                    let done =
                        Context { now, wall_clock, endpoint, switches, page, dial }.execute(verb);
                    if self.store(endpoint, files)? {
                        after.extend(self.state.as_ref().and_then(|state| state.directory.clone()));
                    }
                    match done {
                        Ok(Done::Now(fields)) => success(fields),
                        Ok(Done::Recording(room, action)) => {
                            self.waiting.push((room, action, asker));
                            continue;
                        }
                        Err(why) => failure(why),
                    }
                }
            };
            let _may_have_gone = asker.try_send(Answer { fields, after });
        }
        Ok(true)
    }

    pub fn handle_notice(&mut self, notice: &Notice) {
        if !self.is_observed {
            return;
        }
        let (kind, mut fields) = status::event(notice);
        *self.counts.entry(kind).or_default() += 1;
        let time = self.clock.since_1970(self.clock.now());
        fields["time"] = (time.as_millis() as f64 / 1e3).into();
        self.subscribers.retain(|reader| {
            reader.try_send(Answer { fields: fields.clone(), after: Vec::new() }).is_ok()
        });
    }

    /// Returns the folder of a recording that has started.
    pub fn handle_recording(
        &mut self,
        room: RoomId,
        event: &RecordingEvent,
        files: &mut Writers,
    ) -> Result<Option<String>> {
        let Some(state) = &mut self.state else { return Ok(None) };
        state.record(room, event, files)?;
        let Some(recording) = state.recordings.get(&room) else { return Ok(None) };
        let folder = || recording.folder.to_string_lossy().into_owned();
        // A start is answered once the first manifest is on its way to the disk.
        let done = match event {
            RecordingEvent::Started(_) => return Ok(Some(folder())),
            RecordingEvent::Sound(..) => return Ok(None),
            RecordingEvent::Manifest(_) => Action::Start,
            RecordingEvent::Ended => Action::Stop,
        };
        for (.., asker) in
            self.waiting.extract_if(.., |(of, action, _)| (*of, *action) == (room, done))
        {
            let fields = success(json!({ "folder": folder() }));
            let _may_have_gone = asker
                .try_send(Answer { fields, after: recording.writers.values().cloned().collect() });
        }
        Ok(None)
    }

    /// Returns whether the directory has changed.
    fn store(&mut self, endpoint: &mut dyn Controls, files: &mut Writers) -> Result<bool> {
        let Some(directory) = endpoint.take_changed_state() else { return Ok(false) };
        let rooms = endpoint.rooms();
        let no_first = rooms.first().is_none_or(|room| room.id != RoomId::FIRST).then(String::new);
        let names = rooms.into_iter().map(|room| room.name.unwrap_or_default());
        self.room_names.set(no_first.into_iter().chain(names).collect());
        self.state.iter_mut().try_for_each(|state| state.store(&directory, files)).map(|()| true)
    }
}

fn success(mut fields: Value) -> Value {
    fields["ok"] = true.into();
    fields
}
