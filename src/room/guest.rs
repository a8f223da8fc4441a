//! `conf join`: a two-party call with the room's mix, kept up by a hello every second.

use std::net::SocketAddr;
use std::time::Duration;

use super::member::from_status;
use super::protocol::{Changes, Hello, Message, Welcome, is_control};
use super::roster::Names;
use crate::codec::Format;
use crate::endpoint::{Command, Endpoint, Health, Participant};
use crate::playout::{Need, Request};
use crate::rtp::{Packet, Ssrc};
use crate::session::{
    Config, Event, Identity, Notice, Outbox, Port, Role, Route, Sending, Session, Sound,
};
use crate::time::Time;

const HELLO_INTERVAL: Duration = Duration::from_secs(1);
/// While there is no answer, or no sound, which may mean that our address has changed.
const QUICK_INTERVAL: Duration = Duration::from_millis(250);
const TCP_AFTER: Duration = Duration::from_millis(1500);
const GIVE_UP_AFTER: Duration = Duration::from_secs(5);
const LOST_AFTER: Duration = Duration::from_secs(3);
const GROUP_PATIENCE: Duration = Duration::from_millis(1500);
const MOST_VOLUMES: usize = 32;

/// How the server may be reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ways {
    UdpOrTcp,
    Tcp,
}

/// One stay in the room, under one SSRC.
struct Stay {
    session: Session,
    ssrc: Ssrc,
    mix_ssrc: Ssrc,
    names: Names,
    /// The group that the mix comes to, and when it last did.
    group: Option<(SocketAddr, Time)>,
}

pub(crate) struct Guest {
    config: Config,
    block: (Format, usize),
    ways: Ways,
    /// By the way that answered last.
    server: Route,
    /// Whether hellos go both ways, since the one in use has fallen silent.
    searching: bool,
    hello: Hello,
    stay: Option<Stay>,
    started: Time,
    until: Option<Time>,
    said_hello: Option<Time>,
    answered: Option<Time>,
    heard_mix: Time,
    lost: bool,
    /// Whether the operator has silenced us, and deafened us.
    muted: (bool, bool),
    over: bool,
    healths: Vec<(Ssrc, Health)>,
    outbox: Outbox,
    has_played: bool,
    silence: Vec<f32>,
    ignored: u64,
}

impl Guest {
    /// `config.role` is a second that calls the server. `token` must not be guessed.
    pub fn new(
        config: Config,
        name: String,
        token: u128,
        ways: Ways,
        watch: bool,
        now: Time,
    ) -> Self {
        let Role::Second { to, format, frames } = config.role else {
            unreachable!("a guest calls")
        };
        let hello = Hello {
            name,
            token: format!("{token:032x}"),
            payload_type: format.payload_type.0,
            format: format.to_string(),
            multicast: true,
            watch,
            ..Hello::default()
        };
        Self {
            config,
            block: (format, frames),
            ways,
            server: Route {
                port: if ways == Ways::Tcp { Port::Stream } else { Port::Media },
                ..to
            },
            searching: false,
            hello,
            stay: None,
            started: now,
            until: None,
            said_hello: None,
            answered: None,
            heard_mix: now,
            lost: false,
            muted: (false, false),
            over: false,
            healths: Vec::new(),
            outbox: Outbox::default(),
            has_played: false,
            silence: vec![0.0; format.rate as usize / 100],
            ignored: 0,
        }
    }

    fn next_hello(&self) -> Time {
        let Some(said) = self.said_hello else { return self.started };
        let all_is_well = self.stay.is_some() && self.answered >= Some(said - HELLO_INTERVAL);
        if all_is_well {
            (said + HELLO_INTERVAL).min(said.max(self.heard_mix) + QUICK_INTERVAL)
        } else {
            said + QUICK_INTERVAL
        }
    }

    /// Only silence that lasts through our own hellos counts, not a stall of this process.
    fn silence(&self) -> Duration {
        let heard = self.heard_mix.max(self.answered.unwrap_or(self.started));
        self.said_hello.map_or(Duration::ZERO, |said| said - heard)
    }

    fn say_hello(&mut self, now: Time) {
        self.searching = self.ways == Ways::UdpOrTcp && self.silence() >= TCP_AFTER;
        self.said_hello = Some(now);
        (self.hello.ssrc, self.hello.roster) =
            self.stay.as_ref().map_or((None, 0), |stay| (Some(stay.ssrc.0), stay.names.version));
        let message = Message::Hello(self.hello.clone());
        for port in [Port::Media, Port::Stream] {
            if self.searching || port == self.server.port {
                self.outbox.send(Route { port, ..self.server }, |out| message.write(out));
            }
        }
    }

    fn notify(&mut self, notice: Notice) {
        self.outbox.events.push_back(Event::Notice(notice));
    }

    fn fail(&mut self, why: String) {
        self.over = true;
        self.outbox.events.push_back(Event::Failed(why));
    }

    fn lose_server(&mut self) {
        if self.stay.is_some() && !std::mem::replace(&mut self.lost, true) {
            self.notify(Notice::ServerLost);
        }
    }

    fn handle_message(&mut self, now: Time, route: Route, message: Message) {
        (self.answered, self.searching) = (Some(now), false);
        if std::mem::replace(&mut self.server, route) != route && route.port == Port::Stream {
            self.notify(Notice::FellBackToTcp);
        }
        match message {
            Message::Challenge { cookie } if cookie != self.hello.cookie && cookie.len() <= 64 => {
                self.hello.cookie = cookie;
                self.say_hello(now);
            }
            Message::Welcome(welcome) => self.handle_welcome(now, welcome),
            Message::Refused { text, .. } => self.fail(format!("{} refuses: {text}", route.remote)),
            Message::Roster(page) => self.handle_roster(now, page),
            Message::Status { members } => {
                self.healths = members.into_iter().map(from_status).collect()
            }
            Message::Closed => self.lose_server(),
            Message::Challenge { .. } | Message::Hello(_) | Message::Leave { .. } => {}
        }
    }

    fn handle_welcome(
        &mut self,
        now: Time,
        Welcome { ssrc, mix_ssrc, group, cookie, silenced, deafened, .. }: Welcome,
    ) {
        let (ssrc, mix_ssrc, was_lost) =
            (Ssrc(ssrc), Ssrc(mix_ssrc), std::mem::take(&mut self.lost));
        self.hello.cookie = cookie.chars().take(64).collect();
        if self.stay.as_ref().is_none_or(|stay| (stay.ssrc, stay.mix_ssrc) != (ssrc, mix_ssrc)) {
            let again = self.stay.is_some();
            self.notify(Notice::Welcomed { route: self.server, ssrc, again });
            self.until = self.until.or(self.config.duration.map(|duration| now + duration));
            let config = Config {
                role: Role::Second { to: self.server, format: self.block.0, frames: self.block.1 },
                identity: Identity { ssrc, ..self.config.identity.clone() },
                duration: None,
                multiplex: true,
                sending: Sending { tell_level: true, ..self.config.sending },
                ..self.config.clone()
            };
            self.stay = Some(Stay {
                session: Session::new(config, now),
                ssrc,
                mix_ssrc,
                names: Names::default(),
                group: None,
            });
        } else if was_lost {
            self.notify(Notice::ServerBack);
        }
        if std::mem::replace(&mut self.muted, (silenced, deafened)) != self.muted {
            self.notify(Notice::Muted { silenced, deafened });
        }
        if let Some(stay) =
            self.stay.as_mut().filter(|stay| stay.group.map(|(known, _)| known) != group)
        {
            stay.group = group.map(|group| (group, now));
            self.outbox.events.extend(group.map(Event::Listen));
        }
    }

    fn handle_roster(&mut self, now: Time, page: Changes) {
        let Some(stay) = self.stay.as_mut().filter(|stay| stay.ssrc.0 == page.ssrc) else { return };
        let more = page.more;
        if !stay.names.apply(page) {
            return;
        }
        if more {
            return self.say_hello(now);
        }
        self.hello
            .volumes
            .retain(|(ssrc, _)| stay.names.members.iter().any(|(member, _)| member.0 == *ssrc));
        let names = stay.names.members.iter().map(|(_, name)| name.clone()).collect();
        self.notify(Notice::Present(names));
    }

    /// Returns whether it was the room's.
    fn handle_media(&mut self, now: Time, route: Route, datagram: &[u8]) -> bool {
        let Some(stay) = &mut self.stay else { return false };
        let mix = Packet::parse(datagram).ok().filter(|packet| packet.header.ssrc == stay.mix_ssrc);
        match (route.port, mix, &mut stay.group) {
            (Port::Group, Some(packet), Some((_, heard))) => {
                *heard = now;
                // A packet with our own voice in it has a twin without, by unicast.
                if packet.sources().any(|source| source == stay.ssrc) {
                    return true;
                }
            }
            _ if route != self.server => return false,
            _ => {}
        }
        if mix.is_some() {
            self.heard_mix = now;
        }
        stay.session.handle_datagram(now, self.server, datagram)
    }
}

impl Endpoint for Guest {
    fn handle_datagram(&mut self, now: Time, route: Route, datagram: &[u8]) -> bool {
        let from_server =
            route == self.server || (self.searching && route.remote == self.server.remote);
        if !self.over
            && from_server
            && is_control(datagram)
            && let Ok(message) = Message::parse(datagram)
        {
            self.handle_message(now, route, message);
            return true;
        }
        let used = !self.over && self.handle_media(now, route, datagram);
        self.ignored += u64::from(!used);
        used
    }

    fn handle_disconnect(&mut self, _now: Time, route: Route) {
        if route == self.server && !self.over {
            self.lose_server();
        }
    }

    fn capture_block(&self) -> Option<(u32, usize)> {
        self.stay.as_ref().filter(|_| !self.over)?.session.capture_block()
    }

    fn handle_capture(&mut self, now: Time, block: &mut [f32]) {
        self.stay.iter_mut().for_each(|stay| stay.session.handle_capture(now, block));
    }

    fn handle_capture_gap(&mut self, now: Time, frames: u64) {
        self.stay.iter_mut().for_each(|stay| stay.session.handle_capture_gap(now, frames));
    }

    fn handle_output_stall(&mut self) {
        self.stay.iter_mut().for_each(|stay| stay.session.handle_output_stall());
    }

    fn handle_timeout(&mut self, now: Time) {
        if self.until.is_some_and(|until| until <= now) {
            self.hang_up(now);
        }
        if self.over {
            return;
        }
        match &mut self.stay {
            None if now - self.started >= GIVE_UP_AFTER => {
                let ways = if self.ways == Ways::Tcp { "TCP" } else { "UDP or TCP" };
                return self.fail(format!(
                    "no room answers at {} over {ways}; is `conf serve` running there?",
                    self.server.remote
                ));
            }
            None => {}
            Some(stay) => stay.session.handle_timeout(now),
        }
        if now < self.next_hello() {
            return;
        }
        if self.silence() > LOST_AFTER {
            self.lose_server();
        }
        let answered = self.answered.unwrap_or(now);
        let unheard = self
            .stay
            .as_mut()
            .and_then(|stay| stay.group.take_if(|(_, heard)| answered - *heard > GROUP_PATIENCE));
        if let Some((group, _)) = unheard {
            self.hello.multicast = false;
            self.notify(Notice::MulticastUnheard(group));
        }
        self.say_hello(now);
    }

    fn handle_command(&mut self, now: Time, command: Command) {
        if let Command::SetVolume(ssrc, percent) = command {
            self.hello.volumes.retain(|(other, _)| *other != ssrc.0);
            self.hello.volumes.truncate(MOST_VOLUMES - 1);
            self.hello.volumes.splice(..0, (percent != 100).then_some((ssrc.0, percent)));
            self.say_hello(now);
        }
    }

    fn hang_up(&mut self, now: Time) {
        if std::mem::replace(&mut self.over, true) {
            return;
        }
        self.stay.iter_mut().for_each(|stay| stay.session.hang_up(now));
        if self.answered.is_some() {
            self.outbox.send(self.server, |out| {
                Message::Leave { token: self.hello.token.clone() }.write(out)
            });
        }
    }

    fn play(&mut self, request: Request) -> Option<Sound<'_>> {
        // Between two stays, the output still wants its sound.
        let between = (self.has_played && request.need == Need::Now)
            .then_some(Sound { rate: self.block.0.rate, samples: &self.silence });
        let sound = self.stay.as_mut()?.session.play(request);
        self.has_played |= sound.is_some();
        sound.or(between)
    }

    fn at_hand(&self) -> Duration {
        self.stay.as_ref().map_or(Duration::ZERO, |stay| stay.session.at_hand())
    }

    fn poll_timeout(&self) -> Option<Time> {
        let of_session = self.stay.as_ref().and_then(|stay| stay.session.poll_timeout());
        [self.until, Some(self.next_hello()), of_session]
            .into_iter()
            .flatten()
            .min()
            .filter(|_| !self.over)
    }

    fn poll_transmit(&mut self) -> Option<(Route, &[u8])> {
        // A stay outlasts a change from UDP to TCP.
        let media = self.stay.as_mut().and_then(|stay| stay.session.poll_transmit());
        media.map(|(_, datagram)| (self.server, datagram)).or_else(|| self.outbox.next_datagram())
    }

    fn poll_event(&mut self) -> Option<Event> {
        let of_session = || {
            std::iter::from_fn(|| self.stay.as_mut()?.session.poll_event())
                .find(|event| !matches!(event, Event::Described(..)))
        };
        self.outbox.events.pop_front().or_else(of_session)
    }

    fn is_over(&self) -> bool {
        self.over
    }

    fn ignored(&self) -> u64 {
        self.ignored
    }

    fn own_health(&self) -> Option<Health> {
        self.stay.as_ref()?.session.participants().pop()?.health
    }

    fn participants(&self) -> Vec<Participant> {
        let Some(stay) = &self.stay else { return Vec::new() };
        let describe = |(ssrc, name): &(Ssrc, String)| {
            let health = self
                .healths
                .iter()
                .find(|(known, _)| known == ssrc && !self.lost)
                .map(|&(_, health)| health);
            Participant {
                ssrc: *ssrc,
                name: name.clone(),
                health,
                silenced: false,
                deafened: false,
            }
        };
        stay.names.members.iter().filter(|(ssrc, _)| *ssrc != stay.ssrc).map(describe).collect()
    }
}
