//! `conf first --sip` and `conf second sip:…`: one SIP call at a time.

mod key_pad;
mod line;
mod sound;

use std::net::SocketAddr;
use std::time::Duration;

use line::Line;
use sound::Sound;

use super::agent::{
    Agent, CallEvent, CallId, Cause, MAX_CLOSING_TIME, PROBE_AFTER, Peer, SipEvent,
};
use super::settings::SipConfig;
use crate::base::error::Unanswered;
use crate::base::route::{Port, Route};
use crate::base::time::Time;
use crate::endpoint::{
    AudioPath, Command, CommandError, Config, Controls, Ending, Endpoint, Event, Notice, Outbox,
    Participant, PhoneNotice,
};
use crate::session::Numbering;
use crate::wire::rtp::{Packet, Ssrc};
use crate::wire::sip::{Status, Uri};

/// After the input's end, the peer's jitter buffer gets this long to play it.
const PLAY_OUT: Duration = Duration::from_millis(300);
/// A call to which no sound has come at all draws a warning after the first, and ends after the second.
const SILENCE_TOLD_AFTER: Duration = Duration::from_secs(5);
const MAX_SILENCE: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub(crate) struct PhoneSetup {
    pub sip: SipConfig,
    /// `None` waits for calls.
    pub callee: Option<Uri>,
    /// Ours for RTP.
    pub port: u16,
    /// To press once a call is answered.
    pub keys: String,
    /// A call that lasts this long has failed if no sound has come.
    pub sound_due: Duration,
}

pub(crate) struct Phone {
    setup: PhoneSetup,
    config: Config,
    agent: Agent,
    line: Option<Line>,
    random: fastrand::Rng,
    /// Since when we are saying goodbye to everybody.
    closing: Option<Time>,
    ending: Option<Ending>,
    outbox: Outbox,
    ignored: u64,
}

impl Phone {
    pub fn new(setup: PhoneSetup, config: Config, now: Time) -> Self {
        let mut agent = Agent::new(setup.sip.clone(), now);
        let id = setup.callee.clone().map(|callee| agent.dial(now, callee, setup.port));
        let peer = setup.callee.as_ref().map(Peer::called);
        Self {
            line: id.zip(peer).map(|(id, peer)| Line::new(id, peer, now)),
            random: fastrand::Rng::with_seed(config.seed),
            setup,
            config,
            agent,
            closing: None,
            ending: None,
            outbox: Outbox::default(),
            ignored: 0,
        }
    }

    fn notify(&mut self, notice: PhoneNotice) {
        self.outbox.notify(Notice::Phone(notice));
    }

    /// Acts on what the agent has to tell, and sees whether all is over.
    fn settle(&mut self, now: Time) {
        while let Some(event) = self.agent.poll_event() {
            match event {
                SipEvent::Notice(notice) => self.notify(notice),
                SipEvent::Unregistrable(by, why) => {
                    self.ending = Some(Ending::Refused { by, why, is_removal: true })
                }
                SipEvent::Call(id, event)
                    if self.line.as_ref().is_some_and(|line| line.id == id) =>
                {
                    self.handle_event(now, event)
                }
                SipEvent::Call(id, event) => self.handle_caller(now, id, event),
            }
        }
        let line = self.line.as_ref();
        let ended = line.and_then(|line| line.ended.as_ref());
        if ended.is_some()
            && (!self.config.stays || self.setup.callee.is_some())
            && self.closing.is_none()
        {
            self.closing = Some(now);
            self.agent.close(now);
        }
        let Some(since) = self.closing.or(ended.map(|&(_, since)| since)) else { return };
        let is_said = if self.closing.is_some() {
            self.agent.is_closed()
        } else {
            line.is_none_or(|line| self.agent.is_over(line.id))
        };
        let is_played = self.sound().is_none_or(|sound| sound.call.is_over());
        if self.ending.is_none() && is_played && (is_said || now - since >= MAX_CLOSING_TIME) {
            self.ending = Some(line.map_or(Ending::HungUp, |line| self.ending_of(line)));
        }
    }

    /// Every caller is answered while the line is free, and the first to acknowledge that gets it.
    /// So an INVITE from a false address keeps nobody out.
    fn handle_caller(&mut self, now: Time, id: CallId, event: CallEvent) {
        match (event, self.agent.peer(id)) {
            (CallEvent::Offered(_), _) if self.line.is_some() => {
                self.agent.refuse(now, id, Status::BUSY)
            }
            (CallEvent::Offered(_), _) => self.agent.answer(now, id, self.setup.port),
            (CallEvent::Answered, Some(peer)) if self.line.is_none() => {
                self.line = Some(Line::new(id, peer.clone(), now));
                self.handle_event(now, CallEvent::MediaChanged);
                self.handle_event(now, CallEvent::Answered);
            }
            (CallEvent::Answered, _) => self.agent.hang_up(now, id, Cause::HungUp),
            _ => {}
        }
    }

    fn handle_event(&mut self, now: Time, event: CallEvent) {
        let Some(line) = &mut self.line else { return };
        let notice = match event {
            CallEvent::Ringing => {
                line.begin_ringing(self.setup.sip.formats[0].rate);
                PhoneNotice::Ringing
            }
            CallEvent::MediaChanged => return self.follow_media(now),
            CallEvent::Answered => {
                let Some(sound) = &line.sound else { return };
                line.answered = Some(now);
                line.probed = now;
                line.listening = now;
                line.until = self.config.duration.map(|duration| now + duration);
                line.key_pad.waiting.extend(self.setup.keys.chars());
                let answered = PhoneNotice::Answered {
                    name: line.peer.name.clone(),
                    uri: line.peer.uri.clone(),
                    format: sound.path.media.format(),
                    is_encrypted: sound.path.media.keys.is_some(),
                };
                if sound.path.media.flow.sends {
                    answered
                } else {
                    self.notify(answered);
                    PhoneNotice::Held(true)
                }
            }
            CallEvent::Key(key) => PhoneNotice::Key { name: line.peer.name.clone(), key },
            CallEvent::Ended(cause) => {
                match (&mut line.sound, &cause) {
                    (Some(sound), Cause::PeerLeft) => sound.call.handle_departure(now),
                    (Some(sound), _) => sound.call.hang_up(now),
                    (None, _) => {}
                }
                return line.ended = Some((cause, now));
            }
            CallEvent::Offered(_) => return,
        };
        self.notify(notice);
    }

    fn follow_media(&mut self, now: Time) {
        let Some(line) = &mut self.line else { return };
        let Some(media) = self.agent.media(line.id).cloned() else { return };
        let is_held = !media.flow.sends;
        let was_held = line.is_held();
        let sound = match &mut line.sound {
            Some(sound) => {
                sound.update(now, media);
                sound
            }
            None => {
                let mut config = Config {
                    duration: None,
                    stays: false,
                    seed: self.random.u64(..),
                    ..self.config.clone()
                };
                config.identity.ssrc = Ssrc(self.random.u32(..));
                config.sending.numbering = Numbering::random(&mut self.random);
                line.sound.insert(Sound::new(now, media, config))
            }
        };
        line.listening = now;
        if line.answered.is_none() {
            sound.open_nat(now);
        } else if is_held != was_held {
            self.notify(PhoneNotice::Held(is_held));
        }
    }

    /// How long the call has gone without any of the sound that it should get.
    fn soundless_time(line: &Line, now: Time) -> Option<Duration> {
        let path = &line.sound.as_ref()?.path;
        let is_due = path.media.flow.receives && path.media.flow.sends;
        let has_heard = path.heard_sound >= Some(line.answered?);
        (is_due && !has_heard).then(|| now - line.listening)
    }

    fn ending_of(&self, line: &Line) -> Ending {
        let Some((cause, since)) = line.ended.clone() else { return Ending::HungUp };
        match cause {
            Cause::Busy(why) => Ending::Unanswered(Unanswered::Busy, why),
            Cause::NoAnswer(why) => Ending::Unanswered(Unanswered::NoAnswer, why),
            Cause::Failed(why) => Ending::Failed(why),
            _ if line.answered.is_none() => {
                Ending::Unanswered(Unanswered::GivenUp, "hung up before an answer".into())
            }
            _ if Self::soundless_time(line, since)
                .is_some_and(|time| time >= self.setup.sound_due) =>
            {
                Ending::Failed(PhoneNotice::NoSound.to_string())
            }
            Cause::HungUp => Ending::HungUp,
            Cause::PeerLeft => Ending::PeerLeft,
        }
    }

    /// When the peer is asked whether it is still there, unless something comes from it before.
    fn probe_time(line: &Line) -> Option<Time> {
        let heard = line.sound.as_ref()?.path.heard.unwrap_or(Time::ZERO);
        line.answered.map(|_| heard.max(line.probed) + PROBE_AFTER)
    }

    fn watch_line(&mut self, now: Time) {
        let Some(line) = self.line.as_mut().filter(|line| line.ended.is_none()) else { return };
        line.keys_to_signal.drain(..).for_each(|key| self.agent.send_key(now, line.id, key));
        let has_keys = !line.key_pad.is_idle() || self.agent.is_sending_keys(line.id);
        if line.has_input_ended && (line.is_held() || !has_keys) {
            line.until = Time::soonest(line.until, Some(now + PLAY_OUT));
        }
        if Self::probe_time(line).is_some_and(|due| due <= now) {
            line.probed = now;
            self.agent.probe(now, line.id);
        }
        let soundless = Self::soundless_time(line, now).unwrap_or_default();
        if line.until.is_some_and(|until| until <= now) || soundless >= MAX_SILENCE {
            self.agent.hang_up(now, line.id, Cause::HungUp);
        } else if soundless >= SILENCE_TOLD_AFTER
            && !std::mem::replace(&mut line.is_silence_told, true)
        {
            self.notify(PhoneNotice::NoSound);
        }
    }

    fn sound(&self) -> Option<&Sound> {
        self.line.as_ref()?.sound.as_ref()
    }

    fn sound_mut(&mut self) -> Option<&mut Sound> {
        self.line.as_mut()?.sound.as_mut()
    }
}

impl Endpoint for Phone {
    /// The registration goes on.
    fn restart(&mut self, _now: Time) {
        self.line = None;
        self.ending = None;
    }

    fn set_own_address(&mut self, address: SocketAddr) {
        self.sound_mut().into_iter().for_each(|sound| sound.call.set_own_address(address));
    }

    fn handle_datagram(&mut self, now: Time, route: Route, datagram: &[u8]) -> bool {
        if self.line.is_none() && route.port == Port::Media && Packet::parse(datagram).is_ok() {
            self.agent.handle_early_sound(route.remote.ip(), None);
            self.settle(now);
        }
        let (is_used, key) = match route.port {
            Port::Sip(_) => (self.agent.handle_datagram(now, route, datagram), None),
            _ => {
                self.sound_mut().map_or((false, None), |sound| sound.receive(now, route, datagram))
            }
        };
        key.into_iter().for_each(|key| self.handle_event(now, CallEvent::Key(key)));
        self.ignored += u64::from(!is_used);
        self.settle(now);
        is_used
    }

    fn handle_disconnect(&mut self, now: Time, route: Route) {
        self.agent.handle_disconnect(now, route);
        self.settle(now);
    }

    fn handle_stall(&mut self, now: Time) {
        self.sound_mut().into_iter().for_each(|sound| sound.call.handle_stall(now));
    }

    /// The keys are still to be sent.
    fn handle_input_end(&mut self, _now: Time) {
        self.line.iter_mut().for_each(|line| line.has_input_ended = true);
    }

    fn handle_timeout(&mut self, now: Time) {
        self.sound_mut().into_iter().for_each(|sound| sound.call.handle_timeout(now));
        self.agent.handle_timeout(now);
        self.watch_line(now);
        self.settle(now);
    }

    fn poll_timeout(&self) -> Option<Time> {
        let line = self.line.as_ref();
        let going_on = line.filter(|line| line.ended.is_none());
        let ended = self.closing.or(line.and_then(|line| Some(line.ended.as_ref()?.1)));
        let deadlines = [
            self.agent.poll_timeout(),
            self.sound().and_then(|sound| sound.call.poll_timeout()),
            going_on.and_then(|line| line.until),
            going_on.and_then(Self::probe_time),
            ended
                .map(|since| since + MAX_CLOSING_TIME)
                .filter(|_| self.sound().is_none_or(|sound| sound.call.is_over())),
        ];
        deadlines.into_iter().flatten().min().filter(|_| self.ending.is_none())
    }

    fn poll_transmit(&mut self) -> Option<(Route, &[u8])> {
        if let Some(sound) = self.line.as_mut().and_then(|line| line.sound.as_mut()) {
            while let Some(sent) = sound.poll_transmit() {
                sent.into_iter().for_each(|(route, datagram)| {
                    self.outbox.send(route, |out| out.extend(datagram))
                });
            }
        }
        self.outbox.next_datagram().or_else(|| self.agent.poll_transmit())
    }

    fn poll_event(&mut self) -> Option<Event> {
        self.outbox.events.pop_front().or_else(|| {
            // SIP has named the peer, and has said when it moves.
            let is_news =
                |event: &Event| !matches!(event, Event::Described(..) | Event::TakenOver(_));
            std::iter::from_fn(|| self.sound_mut()?.call.poll_event()).find(is_news)
        })
    }

    fn audio(&mut self) -> Option<&mut dyn AudioPath> {
        Some(self.line.as_mut().filter(|line| !line.is_played_out())?)
    }

    fn is_live(&self) -> bool {
        self.sound().is_some_and(|sound| sound.call.is_live())
    }

    fn ending(&self) -> Option<&Ending> {
        self.ending.as_ref()
    }

    fn diagnosis(&self) -> Option<String> {
        self.sound()?.call.diagnosis_with(&self.line.as_ref()?.peer.name)
    }

    fn ignored(&self) -> u64 {
        self.ignored
    }
}

impl Controls for Phone {
    fn participants(&self) -> Vec<Participant> {
        let Some(line) = self.line.as_ref().filter(|line| line.answered.is_some()) else {
            return Vec::new();
        };
        let heard = self.sound().and_then(|sound| sound.call.participants().pop());
        let peer = heard.unwrap_or_else(|| Participant::new(Ssrc(0), String::new(), None));
        vec![Participant { name: line.peer.name.clone(), ..peer }]
    }

    fn has_key_pad(&self) -> bool {
        true
    }

    fn handle_command(&mut self, now: Time, command: Command) -> Result<(), CommandError> {
        let line =
            self.line.as_mut().filter(|line| line.answered.is_some() && line.ended.is_none());
        match (command, line) {
            (Command::PressKeys(_), None) => {
                Err(CommandError::Refused("there is no call to send keys in".into()))
            }
            (Command::PressKeys(keys), Some(line))
                if line.key_pad.waiting.len() + keys.len() > key_pad::MAX_WAITING =>
            {
                Err(CommandError::Refused("too many keys are waiting to be sent".into()))
            }
            (Command::PressKeys(keys), Some(line)) => {
                line.key_pad.waiting.extend(keys.chars());
                Ok(())
            }
            (command, _) => {
                self.sound_mut().ok_or(CommandError::Unsupported)?.call.handle_command(now, command)
            }
        }
    }

    fn hang_up(&mut self, now: Time) {
        // Between two calls, the driver hangs up the one that is over.
        if self.ending.is_none() && self.closing.is_none() {
            self.closing = Some(now);
            self.agent.close(now);
            self.sound_mut().into_iter().for_each(|sound| sound.call.hang_up(now));
            self.settle(now);
        }
    }
}
