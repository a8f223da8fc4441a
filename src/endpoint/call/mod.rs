//! One end of a two-party call: `conf first` and `conf second`.

mod condition;
mod handshake;
mod interface;
mod liveness;
mod receive;
mod signalled;
#[cfg(test)]
pub(crate) mod tests;

use std::net::SocketAddr;
use std::time::Duration;

use condition::Condition;
use handshake::Handshake;
use liveness::{Liveness, Silence};

use super::audio::{FEEDBACK_INTERVAL, Receiver, Sender, UnplayableWarnings, send_feedback};
use super::{Config, Ending, Event, Notice, Outbox, Role};
use crate::base::route::Route;
use crate::base::time::Time;
use crate::media::frames::Frames;
use crate::media::mix::Fader;
use crate::session::{Numbering, RtpSession, Timing, USUAL_INTERVAL};
use crate::wire::payload::{Format, SrtpDetector};

/// The mean time until the first report to a new peer.
const FIRST_REPORT: Duration = Duration::from_millis(500);
/// The reduced minimum of RFC 3550 §6.2, for an end that adapts. Two ends at 48 kbit/s stay within 5%.
const SHORT_INTERVAL: Duration = Duration::from_secs(1);

enum State {
    Waiting,
    Talking {
        sender: Box<Sender>,
        until: Option<Time>,
    },
    /// The peer has left, and what it sent is being played out.
    Draining {
        since: Time,
    },
    Over(Ending),
}

pub(crate) struct Call {
    config: Config,
    state: State,
    handshake: Handshake,
    /// Its only source is the peer.
    session: RtpSession<()>,
    /// Where our RTCP goes.
    rtcp_route: Option<Route>,
    receiver: Option<Receiver>,
    outbox: Outbox,
    unplayable: UnplayableWarnings,
    srtp: SrtpDetector,
    key_offer_reported: bool,
    /// `None` inside a room, whose protocol notices silence itself.
    liveness: Option<Liveness>,
    /// Whether the output is running, and so needs silence while there is nothing to play.
    is_output_running: bool,
    /// Whether the peer has asked for no sound.
    is_held: bool,
    condition: Condition,
    ignored: u64,
    fader: Fader,
    pulled: Frames,
    faded: Frames,
}

impl Call {
    pub fn new(config: Config, now: Time) -> Self {
        let dialled = match config.role {
            Role::First => None,
            Role::Second { to, .. } => Some(to.remote.ip()),
        };
        let capabilities = config.capabilities();
        let timing = Timing::Fixed(if capabilities.gives_feedback {
            SHORT_INTERVAL
        } else {
            USUAL_INTERVAL
        });
        let mut call = Self {
            state: State::Waiting,
            handshake: Handshake::new(dialled),
            session: RtpSession::new(
                now,
                config.identity.clone(),
                config.sending.numbering,
                timing,
                config.seed,
            ),
            rtcp_route: None,
            receiver: None,
            outbox: Outbox::default(),
            unplayable: UnplayableWarnings::default(),
            srtp: SrtpDetector::default(),
            key_offer_reported: false,
            liveness: None,
            is_output_running: false,
            is_held: false,
            condition: Condition::default(),
            ignored: 0,
            fader: Fader::UNCHANGED,
            pulled: Frames::default(),
            faded: Frames::default(),
            config,
        };
        call.session.capabilities = capabilities;
        if let Role::Second { to, format, frames } = call.config.role {
            call.report_to(now, to);
            call.send_to(now, to, format, frames);
        }
        call
    }

    /// Has the call notice a silent peer. `is_answered` says that the link has reached it already.
    pub fn watching_peer(mut self, now: Time, is_answered: bool) -> Self {
        let called = matches!(self.config.role, Role::Second { .. }).then_some(now);
        let liveness = self.liveness.insert(Liveness::new(called, self.config.stays));
        if is_answered && called.is_some() {
            liveness.note_heard(now);
        }
        self
    }

    /// Says that the peer is silent, or with `stays` gives it up.
    fn handle_silence(&mut self, now: Time, peer: SocketAddr, silence: Silence) {
        let notice = match (silence, self.config.stays) {
            (Silence::NoAnswer, false) => Notice::NoAnswer(peer),
            (Silence::Lasting(length), false) => Notice::PeerSilent(peer, length),
            // With no BYE, a first that has only just started goes on waiting.
            (Silence::NoAnswer, true) => {
                return self.end(now, Ending::Failed(format!("no answer from {peer}")));
            }
            (Silence::Lasting(length), true) => {
                self.report(now, true);
                return self.end(now, Ending::after_silence(peer, length));
            }
        };
        self.outbox.notify(notice);
    }

    fn end(&mut self, now: Time, ending: Ending) {
        self.state = State::Over(ending);
        if let Some((receiver, peer)) = self.receiver.as_mut().zip(self.session.sources.first_mut())
        {
            receiver.finish(now, peer, &mut self.outbox);
        }
    }

    /// The peer has left: says goodbye in return, and plays out what it sent.
    pub fn handle_departure(&mut self, now: Time) {
        if matches!(self.state, State::Talking { .. }) {
            self.report(now, true);
            self.state = State::Draining { since: now };
            if let Some(receiver) = &mut self.receiver {
                receiver.playout.drain(&mut |mark| self.outbox.mark(mark));
            }
        }
    }

    /// The numbers of our next packet.
    pub fn numbering(&self) -> Numbering {
        self.session.outgoing.numbering()
    }

    pub fn has_transmit(&self) -> bool {
        self.outbox.has_datagram()
    }

    /// Sends our reports along with the audio that takes this route, and the next one soon.
    fn report_to(&mut self, now: Time, media: Route) {
        self.rtcp_route = if self.config.multiplex { Some(media) } else { media.for_rtcp() };
        self.session.timer.start(now, FIRST_REPORT);
    }

    /// Starts our stream, or changes its destination or format. Its numbering goes on.
    fn send_to(&mut self, now: Time, to: Route, format: Format, frames: usize) {
        let until = match self.state {
            State::Waiting => self.config.duration.map(|duration| now + duration),
            State::Talking { until, .. } => until,
            State::Draining { .. } | State::Over(_) => return,
        };
        let mut sender = Box::new(Sender::new(to, self.config.sending, (format, frames)));
        sender.has_unknown_receivers = to.remote.ip().is_multicast();
        self.session.sources.iter_mut().for_each(|peer| peer.path = None);
        self.state = State::Talking { sender, until };
        self.session.outgoing.sampled.get_or_insert(now);
        self.outbox.events.push_back(Event::Sending { to, format, frames });
    }

    fn send_feedback(&mut self, now: Time) {
        // A room's pause has few packets, and feedback on each would cost more than they do.
        let is_paused = self.receiver.as_ref().is_some_and(|receiver| receiver.playout.is_paused());
        let is_spared = is_paused && self.config.sending.skip_digital_silence;
        let interval = if is_spared { SHORT_INTERVAL } else { FEEDBACK_INTERVAL };
        let RtpSession { identity, sources, capabilities, .. } = &mut self.session;
        if let (State::Talking { .. }, Some(route), Some(peer)) =
            (&self.state, self.rtcp_route, sources.first_mut())
            && capabilities.gives_feedback
        {
            send_feedback(
                now,
                identity,
                peer,
                self.receiver.as_mut(),
                interval,
                route,
                &mut self.outbox,
            );
        }
    }

    fn report(&mut self, now: Time, leaving: bool) {
        let (State::Talking { sender, .. }, Some(route)) = (&self.state, self.rtcp_route) else {
            return;
        };
        sender.send_report(now, &mut self.session, route, leaving, &mut self.outbox);
    }
}
