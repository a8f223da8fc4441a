//! `conf join`: a two-party call with the room's mix, and its chat.

use std::net::SocketAddr;
use std::time::Duration;

use super::SoundTerms;
use super::backlog::Backlog;
use super::chat::Line;
use super::client::{Applicant, FromRoom, JoinRequest, RoomClient};
use super::poor_links::PoorLinks;
use super::protocol::MAX_KEPT;
use super::topic::Topic;
use crate::base::route::Route;
use crate::base::time::{Time, duration_of};
use crate::endpoint::audio::Sending;
use crate::endpoint::call::Call;
use crate::endpoint::config::MAX_SILENCE;
use crate::endpoint::diagnosis::{Place, sentence};
use crate::endpoint::{
    AudioPath, Command, CommandError, Config, Controls, Ending, Endpoint, Event, FrameLength,
    Notice, Participant, Presence, Role, RoomStatus, Statistics,
};
use crate::session::{Identity, ReceptionStats};
use crate::wire::payload::Content;
use crate::wire::rtp::{Packet, Ssrc};

/// After hanging up, how long a guest waits for the recorder's next request, and for the last.
const MAX_RECORDER_SILENCE: Duration = Duration::from_secs(8);
const MAX_LEAVING_TIME: Duration = Duration::from_secs(90);

/// A guest that has hung up, and sends what the recording lacks.
#[derive(Clone, Copy)]
struct Leaving {
    since: Time,
    give_up: Time,
    is_told: bool,
}

pub(crate) struct Guest {
    config: Config,
    applicant: Applicant,
    client: RoomClient,
    /// Each time that the room admits us, we get a new SSRC and so begin a new call.
    call: Option<Call>,
    backlog: Backlog,
    leaving: Option<Leaving>,
    poor_links: PoorLinks,
    /// The time of the current turn.
    now: Time,
    until: Option<Time>,
    ignored: u64,
}

impl Guest {
    /// `config.role` is a second that calls the server.
    pub fn new(applicant: Applicant, config: Config, now: Time) -> Self {
        let Role::Second { to, format, frames } = config.role else {
            unreachable!("a guest calls")
        };
        let request = JoinRequest {
            applicant: applicant.clone(),
            history: true,
            format,
            multicast: true,
            topics: &[Topic::Chat],
            identity: config.identity.clone(),
        };
        let mut client = RoomClient::new(now, to, request);
        let backlog = Backlog::new(config.sending.numbering.sequence);
        let packet = match applicant.follows_frames {
            true => FrameLength::SHORTEST.duration(),
            false => duration_of(frames as u64, format.rate),
        };
        client.set_sound(SoundTerms::of(&config, packet));
        client.accept_pauses();
        client.set_kept(backlog.range());
        Self {
            config,
            applicant,
            client,
            backlog,
            leaving: None,
            poor_links: PoorLinks::default(),
            now,
            call: None,
            until: None,
            ignored: 0,
        }
    }

    /// Ends the call with the mix, and says which lines of chat may not have arrived.
    fn end_call(&mut self, now: Time) {
        self.call.iter_mut().for_each(|call| call.hang_up(now));
        let chat = self.client.topics.get(Topic::Chat);
        let unconfirmed = chat
            .iter()
            .flat_map(|chat| chat.unacknowledged())
            .map(|text| Notice::Unconfirmed(String::from_utf8_lossy(text).into()));
        Vec::from_iter(unconfirmed).into_iter().for_each(|notice| self.client.notify(notice));
    }

    fn leave(&mut self, now: Time) {
        self.end_call(now);
        self.client.leave();
    }

    fn handle_missing(&mut self, now: Time, ranges: &[(u32, u16)], complete: u32) {
        self.backlog.handle_request(ranges);
        let Some(leaving) = &mut self.leaving else { return };
        leaving.give_up = (now + MAX_RECORDER_SILENCE).min(leaving.since + MAX_LEAVING_TIME);
        if complete == self.backlog.range()[1] {
            self.leave(now);
        } else if !ranges.is_empty() && !std::mem::replace(&mut leaving.is_told, true) {
            self.client.notify(Notice::CompletingTrack);
        }
    }

    fn begin_call(&mut self, now: Time, ssrc: Ssrc) {
        self.until = self
            .until
            .or(self.config.duration.map(|duration| now + duration))
            .filter(|_| self.leaving.is_none());
        let mut config = Config {
            identity: Identity { ssrc, ..self.config.identity.clone() },
            duration: None,
            multiplex: true,
            sending: Sending {
                tell_level: true,
                skip_digital_silence: self.client.role.is_some(),
                // To a recorder, the calls are one stream.
                numbering: self
                    .call
                    .as_ref()
                    .map_or(self.config.sending.numbering, Call::numbering),
                ..self.config.sending
            },
            ..self.config.clone()
        };
        if let Role::Second { to, format, frames } = &mut config.role {
            *to = self.client.server;
            if self.applicant.follows_frames {
                *frames = format.block_frames(self.client.frame.duration()).unwrap_or(*frames);
            }
        }
        let mut call = Call::new(config, now);
        self.call.iter().for_each(|last| call.continue_from(last));
        self.call = Some(call);
    }
}

impl Endpoint for Guest {
    fn restart(&mut self, now: Time) {
        *self = Self::new(self.applicant.clone(), self.config.clone(), now);
    }

    fn handle_datagram(&mut self, now: Time, route: Route, datagram: &[u8]) -> bool {
        let used = match self.client.handle_datagram(now, route, datagram) {
            Some(FromRoom::Admission(ssrc)) => {
                self.begin_call(now, ssrc);
                true
            }
            Some(FromRoom::Audio) => self
                .call
                .as_mut()
                .is_some_and(|call| call.handle_datagram(now, self.client.server, datagram)),
            Some(FromRoom::Missing { ranges, complete }) => {
                self.handle_missing(now, &ranges, complete);
                true
            }
            other => other.is_some(),
        };
        self.ignored += u64::from(!used);
        used
    }

    fn handle_disconnect(&mut self, _now: Time, route: Route) {
        self.client.handle_disconnect(route);
    }

    fn handle_stall(&mut self, now: Time) {
        self.client.handle_stall(now);
        self.call.iter_mut().for_each(|call| call.handle_stall(now));
    }

    fn handle_timeout(&mut self, now: Time) {
        self.now = now;
        if self.client.is_recording {
            self.backlog.note_recording(now);
        }
        if self.until.take_if(|until| *until <= now).is_some() {
            self.hang_up(now);
        }
        if self.leaving.is_some_and(|leaving| leaving.give_up <= now) && !self.is_over() {
            self.client.notify(Notice::TrackIncomplete);
            self.leave(now);
        }
        while let Some(ssrc) = self.client.ssrc()
            && let Some(packet) = self.backlog.next_packet(now, ssrc, self.leaving.is_some())
        {
            self.client.send_kept(&packet);
        }
        self.client.set_kept(self.backlog.range());
        if self.leaving.is_some() && !self.call.as_ref().is_some_and(Call::has_transmit) {
            self.client.begin_leaving(now);
        }
        // Giving up would lose what a recording lacks.
        let patience = if self.client.is_recording { MAX_KEPT } else { MAX_SILENCE };
        if self.config.stays && !self.is_over() && self.client.silence() >= patience {
            self.end_call(now);
            self.client.end(Ending::after_silence(self.client.server.remote, patience));
        }
        if let Some(round_trip) = self.call.as_ref().and_then(Call::round_trip) {
            self.client.set_round_trip(round_trip);
        }
        let own = self.client.ssrc();
        let others = self.client.members().filter(|member| Some(member.ssrc) != own);
        let poor = others.filter(|member| member.presence.has(Presence::POOR_LINK));
        self.poor_links.sample(now, poor.map(|member| member.name.as_str()));
        self.client.handle_timeout(now);
        if let Some(call) = self.call.as_mut().filter(|_| !self.client.is_over()) {
            call.handle_timeout(now);
        }
    }

    fn poll_timeout(&self) -> Option<Time> {
        let others = [
            self.call.as_ref().and_then(Call::poll_timeout),
            self.until,
            self.backlog.poll_timeout(self.leaving.is_some()),
            self.leaving.map(|leaving| {
                if self.client.is_leaving() { leaving.give_up } else { leaving.since }
            }),
        ];
        Some(others.into_iter().flatten().fold(self.client.poll_timeout()?, Time::min))
    }

    fn poll_transmit(&mut self) -> Option<(Route, &[u8])> {
        // The call's BYE ends our membership, so chat goes before it.
        let is_next = |call: &&mut Call| call.has_transmit() && !self.client.topics.has_transmit();
        match self.call.as_mut().filter(is_next) {
            // The client may have changed from UDP to TCP since the call began.
            Some(call) => {
                let (_, datagram) = call.poll_transmit()?;
                // A retransmission has another SSRC, and the call's last packets may follow our goodbye.
                let own = Packet::parse(datagram)
                    .ok()
                    .filter(|packet| Some(packet.header.ssrc) == self.client.ssrc());
                if let Some(packet) = own {
                    let primary = self.config.payloads.blocks(&packet).primary;
                    let is_audio =
                        matches!(self.config.payloads.content(&primary, None), Content::Audio(..));
                    let payload =
                        if is_audio && !self.client.is_silenced() { primary.payload } else { &[] };
                    self.backlog.push(self.now, primary.header, packet.audio_level(), payload);
                }
                Some((self.client.server, datagram))
            }
            None => self.client.poll_transmit(),
        }
    }

    fn poll_event(&mut self) -> Option<Event> {
        while let Some((_, payload)) = self.client.poll_payload() {
            Line::parse(&payload.data).into_iter().for_each(|line| self.client.notify(line.into()));
        }
        let of_call = || {
            std::iter::from_fn(|| self.call.as_mut()?.poll_event())
                .find(|event| !matches!(event, Event::Described(..)))
        };
        Some(match self.client.poll_event().or_else(of_call)? {
            Event::Notice(notice @ Notice::Welcomed { .. }) => {
                Event::Notice(notice.in_room(self.client.room.as_deref()))
            }
            Event::Statistics(statistics) => Event::Statistics(Statistics {
                name: Some(self.applicant.name.clone()),
                room: self.client.room.clone(),
                ..statistics
            }),
            other => other,
        })
    }

    fn audio(&mut self) -> Option<&mut dyn AudioPath> {
        self.call.as_mut().filter(|_| !self.client.is_over() && self.leaving.is_none())?.audio()
    }

    fn is_live(&self) -> bool {
        self.call.as_ref().is_some_and(Call::is_live)
    }

    fn round_trip(&self) -> Option<Duration> {
        self.client.round_trip()
    }

    fn multicast_group(&self) -> Option<SocketAddr> {
        self.client.multicast_group()
    }

    fn ending(&self) -> Option<&Ending> {
        self.client.ending()
    }

    fn diagnosis(&self) -> Option<String> {
        let own = self.call.as_ref()?.condition().clauses("the room", Place::OwnLink);
        let others = self.poor_links.clauses();
        match (own.is_empty(), others.is_empty()) {
            (true, true) => None,
            (true, false) => Some(sentence(&[vec!["your link was fine".into()], others].concat())),
            (false, _) => Some(sentence(&[own, others].concat())),
        }
    }

    fn ignored(&self) -> u64 {
        self.ignored
    }
}

impl Controls for Guest {
    fn handle_command(&mut self, now: Time, command: Command) -> Result<(), CommandError> {
        match command {
            Command::SetFader(ssrc, fader) => self.client.set_fader(now, ssrc, fader),
            Command::Moderate(_, what) => self.client.moderate(what),
            Command::Invite { invitation, role, expires, .. } => {
                self.client.invite(&invitation, role, expires)
            }
            Command::RaiseHand(is_raised) => {
                self.client.set_presence(now, Presence::HAND_RAISED, is_raised);
                Ok(())
            }
            Command::Say(_, text) => {
                let sent = self.client.topics.send(now, Topic::Chat, false, text.as_bytes());
                sent.map_err(|why| CommandError::NotSent { why: why.to_string(), text })
            }
            _ => Err(CommandError::Unsupported),
        }
    }

    fn set_microphone_muted(&mut self, now: Time, is_muted: bool) {
        self.client.set_presence(now, Presence::MUTED, is_muted);
    }

    fn hang_up(&mut self, now: Time) {
        if self.is_over() || self.leaving.is_some() {
            return;
        }
        if !self.client.is_recording {
            return self.leave(now);
        }
        // The last packets are still in the call's outbox, so the hello waits for the next turn.
        self.leaving =
            Some(Leaving { since: now, give_up: now + MAX_RECORDER_SILENCE, is_told: false });
        self.until = None;
    }

    fn rooms(&self) -> Vec<RoomStatus> {
        Vec::from_iter(self.client.status())
    }

    fn own_stats(&self) -> Option<ReceptionStats> {
        self.call.as_ref()?.participants().pop()?.stats
    }

    fn participants(&self) -> Vec<Participant> {
        self.client.everybody().filter(|other| Some(other.ssrc) != self.client.ssrc()).collect()
    }
}
