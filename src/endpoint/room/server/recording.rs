//! A room's side of a recording: who is recorded, who is told, and the requests for kept packets.

use super::Server;
use super::media::member_at;
use crate::base::date::utc_date;
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::room::protocol::{KeptPacket, Message};
use crate::endpoint::room::recorder::{Recorder, Talker};
use crate::endpoint::{CommandError, Event, RecordingEvent};
use crate::wire::rtp::Ssrc;

/// It is listed among the members, under the SSRC of the mix. So a client that knows nothing of
/// recordings shows it too, for as long as one lasts.
const IN_ROSTER: &str = "(this room is being recorded)";

pub(super) struct Recording {
    pub recorder: Recorder,
    /// The roster's version when it began.
    arrival: u64,
}

impl Server {
    pub fn is_recording(&self) -> bool {
        self.recording.as_ref().is_some_and(|recording| recording.recorder.is_running())
    }

    pub fn start_recording(&mut self, now: Time) -> Result<(), CommandError> {
        if self.recording.is_some() {
            let why = if self.is_recording() {
                "the room is being recorded already"
            } else {
                "the last recording is still being completed; try again in a moment"
            };
            return Err(CommandError::Refused(why.into()));
        }
        let wall_clock = self.session.identity.since_1970(now);
        let folder = format!("{}-{}", self.name().unwrap_or("room"), utc_date(wall_clock));
        self.outbox.events.push_back(Event::Recording(self.id, RecordingEvent::Started(folder)));
        self.recording = Some(Recording {
            recorder: Recorder::new(now, wall_clock, self.settings.name.clone()),
            arrival: self.roster.arrive(self.session.ssrc(), IN_ROSTER),
        });
        for ssrc in Vec::from_iter(self.session.sources.iter().map(|member| member.ssrc)) {
            self.add_to_recording(now, ssrc);
        }
        self.welcome_all();
        Ok(())
    }

    /// The files are completed once the missing packets have come.
    pub fn stop_recording(&mut self, now: Time) -> Result<(), CommandError> {
        let Some(recording) = self.recording.as_mut().filter(|it| it.recorder.is_running()) else {
            return Err(CommandError::Refused("the room is not being recorded".into()));
        };
        recording.recorder.stop(now);
        self.roster.depart(now, recording.arrival);
        self.welcome_all();
        Ok(())
    }

    /// Completes the files at once.
    pub(super) fn end_recording(&mut self, now: Time) {
        let Some(Recording { mut recorder, .. }) = self.recording.take() else { return };
        let mut emit = |event| self.outbox.events.push_back(Event::Recording(self.id, event));
        recorder.stop(now);
        recorder.write(now, true, &mut emit);
        emit(RecordingEvent::Ended);
    }

    pub(super) fn add_to_recording(&mut self, now: Time, ssrc: Ssrc) {
        let member = self.session.sources.get(ssrc).filter(|member| !member.is_listener());
        let Some((recording, member)) = self.recording.as_mut().zip(member) else { return };
        let identity = &member.state.identity;
        let uplink = &member.state.uplink;
        let talker = Talker {
            ssrc,
            name: if identity.name.is_empty() { "operator" } else { &identity.name },
            token: &identity.token,
            format: member.state.format,
            is_stereo: member.state.sound.sends_stereo,
            is_muted: uplink.silenced,
            kept: uplink.kept,
            newest: uplink.newest,
        };
        recording.recorder.add(now, talker);
    }

    pub(super) fn handle_kept(
        &mut self,
        now: Time,
        route: Route,
        packet: &KeptPacket<'_>,
    ) -> Option<()> {
        member_at(&mut self.session.sources, packet.ssrc, route)?.heard = now;
        self.recording.as_mut()?.recorder.handle_kept(packet);
        Some(())
    }

    pub(super) fn tend_recording(&mut self, now: Time) {
        let Some(recording) = &mut self.recording else { return };
        if recording.recorder.is_complete(now) {
            return self.end_recording(now);
        }
        recording.recorder.write(now, false, |event| {
            self.outbox.events.push_back(Event::Recording(self.id, event))
        });
        // A member who is leaving gets a round for each hello.
        let staying = self.guests().filter(|member| !member.state.uplink.is_leaving);
        for ssrc in Vec::from_iter(staying.map(|member| member.ssrc)) {
            self.request_kept(now, ssrc);
        }
    }

    /// A member who is leaving is answered even if nothing is missing, since they wait for that.
    pub(super) fn request_kept(&mut self, now: Time, ssrc: Ssrc) {
        let Some(member) = self.session.sources.get(ssrc) else { return };
        let uplink = &member.state.uplink;
        let Some(kept) = uplink.kept else { return };
        let round_trip = member.round_trip.unwrap_or_default();
        let request = self
            .recording
            .as_mut()
            .and_then(|it| it.recorder.request(now, ssrc, kept, round_trip, uplink.is_leaving));
        let (ranges, complete) = request.unwrap_or((Vec::new(), kept[1]));
        if uplink.is_leaving || !ranges.is_empty() {
            self.outbox
                .send(member.state.route, |out| Message::Missing { ranges, complete }.write(out));
        }
    }
}
