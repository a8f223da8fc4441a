//! Any number of endpoints in virtual time, each with a microphone, a speaker and a link of its own.

use std::collections::VecDeque;
use std::f64::consts::TAU;
use std::net::SocketAddr;
use std::ops::{Index, IndexMut};
use std::time::Duration;

use crate::base::route::{Port, Route, SipTransport};
use crate::base::time::Time;
use crate::endpoint::driver::{Hooks, VirtualHost};
use crate::endpoint::link::Link;
use crate::endpoint::{Command, CommandError, Endpoint, Event, Notice, Setup};
use crate::io::impair::{Emulator, Impairment};
use crate::media::frames::{Frames, Sound};
use crate::testing::measure::level_at;

const MAX_HEARD_SECONDS: usize = 10;
const SIP_PORT: u16 = SipTransport::Udp.usual_port();

#[derive(Clone)]
pub struct Datagram {
    pub from: SocketAddr,
    pub to: Route,
    pub bytes: Vec<u8>,
}

pub struct Node {
    pub endpoint: Box<dyn Endpoint>,
    /// Of its RTP. Its RTCP has the next port.
    pub address: SocketAddr,
    pub groups: Vec<SocketAddr>,
    /// Whether it takes phones' sound at any further port.
    pub has_numbered_ports: bool,
    /// The frequency and the amplitude of what the microphone hears.
    pub tone: (f64, f32),
    /// The frequency in a second channel, if it differs.
    pub right_hertz: Option<f64>,

    /// For what it sends.
    pub link: Emulator<Datagram>,
    /// For what it receives, if that has a link of its own.
    pub downlink: Option<Emulator<(Route, Vec<u8>)>>,
    /// Ports on which nothing gets in or out.
    pub blocked: Vec<Port>,
    /// A stopped process does nothing, and what comes waits for it.
    pub stopped: bool,
    /// The last seconds that the speaker played, and their rate.
    pub heard: VecDeque<f32>,
    /// The same of its last channel.
    pub heard_right: VecDeque<f32>,
    pub rate: u32,
    /// When the speaker's sound last rose from silence.
    pub onset: Option<Time>,
    /// But for marks and statistics.
    pub events: Vec<Event>,
    /// Why the process would have failed.
    pub failure: Option<String>,
    pub host: VirtualHost,
    phases: [f64; 2],
    last_sound: Time,
    inbox: Vec<(Time, Route, Vec<u8>)>,
}

impl Node {
    /// The amplitude of `hertz` in the last half second that the speaker played.
    pub fn hears(&self, hertz: f64) -> f32 {
        // In short pieces, since playout may cut or repeat a period between them.
        let recent = self.recent(Duration::from_millis(500));
        let pieces = recent.chunks_exact(self.rate as usize / 10);
        let mut levels: Vec<_> = pieces.map(|piece| level_at(piece, hertz, self.rate)).collect();
        levels.sort_by(f32::total_cmp);
        levels.get(levels.len() / 2).copied().unwrap_or(0.0)
    }

    pub fn recent(&self, length: Duration) -> Vec<f32> {
        let frames = (length.as_secs_f64() * f64::from(self.rate)) as usize;
        self.heard.range(self.heard.len().saturating_sub(frames)..).copied().collect()
    }

    /// What it would have printed.
    pub fn log(&self) -> Vec<String> {
        let line = |event: &Event| match event {
            Event::Notice(notice) => Some(notice.to_string()),

            _ => None,
        };
        self.events.iter().filter_map(line).chain(self.failure.clone()).collect()
    }

    /// How many lines of its log have these words.
    pub fn logged(&self, words: &str) -> usize {
        self.log().iter().filter(|line| line.contains(words)).count()
    }

    pub fn ignored(&self) -> u64 {
        self.host.driver.ignored(&*self.endpoint)
    }

    /// Gives a command, and logs a failure as the live view would.
    pub fn command(&mut self, now: Time, command: Command) {
        if let Err(CommandError::NotSent { why, text }) = self.endpoint.handle_command(now, command)
        {
            self.events.push(Event::Notice(Notice::NotPassedOn { why, text }));
        }
    }

    fn turn(&mut self, now: Time, tap: &mut Option<Vec<Datagram>>, spares: &mut Spares) {
        while let Some((route, bytes)) = self.downlink.as_mut().and_then(|link| link.receive(now)) {
            self.inbox.push((now, route, bytes));
        }
        let send = &mut |to: Route, bytes: &[u8]| {
            let mut from = self.address;
            from.set_port(match to.port {
                Port::Sip(_) => SIP_PORT,
                Port::Numbered(port) => port,
                other => from.port() + u16::from(other == Port::Control),
            });
            let datagram = Datagram { from, to, bytes: spares.copy_of(bytes) };
            tap.iter_mut().for_each(|tap| tap.push(datagram.clone()));
            match to.port {
                port if self.blocked.contains(&port) => {}
                Port::Stream => self.link.send_without_loss(now, bytes.len(), datagram),
                _ => self.link.send(now, bytes.len(), datagram),
            }
        };
        let record = &mut |_, block: &mut Frames| {
            let (hertz, amplitude) = self.tone;
            let rate = f64::from(block.spec.rate);
            let pitches = [hertz, self.right_hertz.unwrap_or(hertz)];
            for frame in block.frames_mut() {
                for ((sample, phase), hertz) in frame.iter_mut().zip(&mut self.phases).zip(pitches)
                {
                    *phase = (*phase + hertz / rate).fract();
                    *sample = if amplitude == 0.0 {
                        0.0
                    } else {
                        amplitude * ((TAU * *phase) as f32).sin()
                    };
                }
            }
        };
        let play = &mut |sound: &Sound<'_>| {
            let left = sound.channel(0);
            if let Some(index) = left.iter().position(|sample| sample.abs() > 0.05) {
                if now - self.last_sound > Duration::from_millis(200) {
                    self.onset = Some(now + sound.spec.duration(index));
                }
                self.last_sound = now;
            }
            self.rate = sound.spec.rate;
            let right = sound.channel(sound.spec.channels - 1);
            for (heard, samples) in [(&mut self.heard, left), (&mut self.heard_right, right)] {
                heard.extend(&*samples);
                heard.drain(..heard.len().saturating_sub(MAX_HEARD_SECONDS * self.rate as usize));
            }
            Ok(())
        };
        let hooks = Hooks {
            arrivals: &mut self
                .inbox
                .iter()
                .map(|(time, route, bytes)| (*time, *route, &bytes[..])),
            send,
            record: Some(record),
            play: Some(play),
            notice: &mut |event| {
                if !matches!(event, Event::Mark(_) | Event::Statistics(_)) {
                    self.events.push(event.clone());
                }
            },
        };
        if let Err(error) = self.host.turn(now, &mut *self.endpoint, hooks) {
            self.failure.get_or_insert(error.to_string());
        }
        spares.0.extend(self.inbox.drain(..).map(|(.., bytes)| bytes));
        if let Some(group) = self.host.group.take() {
            self.groups = vec![group];
        }
    }

    /// The port on which this node gets `datagram`, if it does.
    fn port_for(&self, datagram: &Datagram) -> Option<Port> {
        let to = datagram.to.remote;
        let port = match to.port().checked_sub(self.address.port()) {
            _ if self.groups.contains(&to) => Port::Group,
            _ if to.ip() != self.address.ip() => return None,
            Some(0) if datagram.to.port == Port::Stream => Port::Stream,
            Some(0) => Port::Media,
            Some(1) => Port::Control,
            _ if to.port() == SIP_PORT => Port::Sip(SipTransport::Udp),
            _ if self.has_numbered_ports => Port::Numbered(to.port()),
            _ => return None,
        };
        (!self.blocked.contains(&port)).then_some(port)
    }
}

/// Buffers for datagrams. They are reused, so that a test can count the endpoints' own allocations.
#[derive(Default)]
struct Spares(Vec<Vec<u8>>);

impl Spares {
    fn copy_of(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut copy = self.0.pop().unwrap_or_else(|| Vec::with_capacity(2048));
        bytes.clone_into(&mut copy);
        copy
    }
}

/// An endpoint, and the link under it.
pub struct Stack {
    pub link: Link,
    pub endpoint: Box<dyn Endpoint>,
}

impl Stack {
    pub fn new(setup: &Setup, now: Time) -> Self {
        Self { link: setup.link(now), endpoint: setup.endpoint(now) }
    }
}

impl<E: Endpoint + 'static> From<E> for Stack {
    fn from(endpoint: E) -> Self {
        Self { link: Link::default(), endpoint: Box::new(endpoint) }
    }
}

#[derive(Default)]
pub struct World {
    pub now: Time,
    /// Every datagram that is sent, for a test that asks.
    pub tap: Option<Vec<Datagram>>,
    nodes: Vec<Option<Box<Node>>>,
    spares: Spares,
}

impl World {
    /// Returns the node's number.
    pub fn add(&mut self, address: SocketAddr, stack: impl Into<Stack>) -> usize {
        let Stack { link, endpoint } = stack.into();
        let mut host = VirtualHost::default();
        host.driver.connect(link);
        let seed = self.nodes.len() as u64;
        self.nodes.push(Some(Box::new(Node {
            endpoint,
            address,
            groups: Vec::new(),
            has_numbered_ports: false,
            tone: (0.0, 0.0),
            right_hertz: None,
            link: Emulator::new(Impairment { seed, ..Impairment::default() }),
            downlink: None,
            blocked: Vec::new(),
            stopped: false,
            heard: VecDeque::new(),
            heard_right: VecDeque::new(),
            rate: 8000,
            onset: None,
            events: Vec::new(),
            failure: None,
            host,
            phases: [0.0; 2],
            last_sound: Time::ZERO,
            inbox: Vec::new(),
        })));
        self.nodes.len() - 1
    }

    /// As `kill -9` does.
    pub fn kill(&mut self, node: usize) {
        self.nodes[node] = None;
    }

    /// Delivers a datagram from nowhere.
    pub fn inject(&mut self, datagram: &Datagram) {
        for node in self.nodes.iter_mut().flatten() {
            if let Some(port) = node.port_for(datagram) {
                let route = Route { port, remote: datagram.from };
                let bytes = self.spares.copy_of(&datagram.bytes);
                match &mut node.downlink {
                    Some(link) => link.send(self.now, bytes.len(), (route, bytes)),
                    None => node.inbox.push((self.now, route, bytes)),
                }
            }
        }
    }

    pub fn run(&mut self, seconds: f64) {
        let end = self.now + Duration::from_secs_f64(seconds);
        // The test may have changed anything, so every node has a turn.
        for node in self.nodes.iter_mut().flatten().filter(|node| !node.stopped) {
            node.turn(self.now, &mut self.tap, &mut self.spares);
        }
        let mut steps_at_once = 0;
        while let Some((due, index)) = self.next_step().filter(|&(due, _)| due <= end) {
            steps_at_once = if due > self.now { 0 } else { steps_at_once + 1 };
            assert!(steps_at_once < 100_000, "node {index} spins");
            self.now = self.now.max(due);
            let now = self.now;
            let node = self.nodes[index].as_mut().unwrap();
            match node.link.receive(now) {
                Some(datagram) => {
                    self.inject(&datagram);
                    self.spares.0.push(datagram.bytes);
                }
                None => node.turn(now, &mut self.tap, &mut self.spares),
            }
        }
        self.now = end;
    }

    fn next_step(&self) -> Option<(Time, usize)> {
        let due = |node: &Node| {
            let turn = if node.inbox.is_empty() { node.host.due } else { Some(self.now) };
            let turn = Time::soonest(turn, node.downlink.as_ref().and_then(Emulator::next_arrival));
            Time::soonest(turn.filter(|_| !node.stopped), node.link.next_arrival())
        };
        self.nodes
            .iter()
            .enumerate()
            .filter_map(|(index, node)| Some((due(node.as_ref()?)?, index)))
            .min()
    }

    /// From the moment that a silent `talker` begins until `listener` plays it.
    pub fn delay(&mut self, talker: usize, listener: usize) -> Duration {
        self.run(0.5);
        // The microphone is read in whole blocks, so the tone begins with the one under way.
        let began = self[talker].host.microphone.as_ref().unwrap().deadline(Duration::ZERO);
        self[talker].tone = (1000.0, 0.5);
        self[listener].onset = None;
        self.run(1.0);
        self[talker].tone.1 = 0.0;
        self[listener].onset.expect("the tone is heard") - began
    }
}

impl Index<usize> for World {
    type Output = Node;

    fn index(&self, node: usize) -> &Node {
        self.nodes[node].as_ref().unwrap()
    }
}

impl IndexMut<usize> for World {
    fn index_mut(&mut self, node: usize) -> &mut Node {
        self.nodes[node].as_mut().unwrap()
    }
}
