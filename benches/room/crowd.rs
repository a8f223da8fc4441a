//! Many participants on one thread, each with a socket of its own and its own moment in the 20 ms.

use std::net::UdpSocket;
use std::thread::sleep;
use std::time::{Duration, Instant};

use audio_codec::Decoder as _;
use serde_json::json;

use crate::TALKERS;
use crate::participant::Participant;
use crate::support::*;
use crate::voices::{Block, Voices};

const TICK: Duration = Duration::from_millis(1);
const TICKS_IN_BLOCK: usize = 20;
const WARM_UP: Duration = Duration::from_secs(6);
const STEPS_IN_SECOND: usize = 20;
const JOINS_IN_STEP: usize = 10;

/// What the participants do, besides sending their sound.
#[derive(Clone, Copy, PartialEq)]
pub enum Behaviour {
    Listen,
    /// All but the talkers send no sound.
    SendNothing,
    MuteOneTalker,
    /// Each gives each talker another volume.
    SetVolumes,
    /// All but the talkers have a PCM format and a sample rate of their own.
    UseOwnFormats,
    /// All but the talkers join in the first second that is measured.
    JoinAtOnce,
    /// They are in rooms of this size, named `0`, `1` and so on, each with its own talkers.
    MeetInRoomsOf(usize),
}

pub struct Outcome {
    pub size: usize,
    pub cores: f64,
    pub megabytes: f64,
    /// Of the participant who got the least of the packets due to them.
    pub worst_share: f64,
    /// Between two packets to one participant.
    pub longest_gap: Duration,
    /// From sending each beep until the last participant has it.
    pub delays: Vec<Duration>,
}

pub struct Crowd<'a> {
    voices: &'a Voices,
    behaviour: Behaviour,
    participants: Vec<Participant>,
    beep_sent: Option<Instant>,
    delays: Vec<Duration>,
}

fn ticks(time: Duration) -> usize {
    time.div_duration_f64(TICK) as usize
}

impl<'a> Crowd<'a> {
    fn new(voices: &'a Voices, behaviour: Behaviour, participants: Vec<Participant>) -> Self {
        Self { voices, behaviour, participants, beep_sent: None, delays: Vec::new() }
    }

    /// Plain RTP, on sockets that are connected to a server which expects it.
    pub fn plain(sockets: Vec<UdpSocket>, voices: &'a Voices) -> Self {
        let (payload_type, _, rate) = voices.codec.format();
        let participant = |(socket, ssrc)| Participant::new(socket, Some(ssrc), payload_type, rate);
        Self::new(
            voices,
            Behaviour::Listen,
            sockets.into_iter().zip(1..).map(participant).collect(),
        )
    }

    pub fn joining(port: u16, size: usize, voices: &'a Voices, behaviour: Behaviour) -> Self {
        let guest = |n: usize| match behaviour {
            Behaviour::UseOwnFormats if n >= TALKERS => {
                let (name, width) = [("L16", 2), ("PCMA", 1), ("L8", 1), ("PCMU", 1)][n % 4];
                let rate = 5000 + (43000 * n / size) as u32;
                let mut guest = Participant::guest(port, n, (96, &format!("{name}/{rate}"), rate));
                guest.silence =
                    Some(Block { level: 127, payload: vec![0; rate as usize / 50 * width] });
                guest
            }
            Behaviour::MeetInRoomsOf(each) => {
                let mut guest = Participant::guest(port, n, voices.codec.format());
                guest.hello.as_mut().unwrap()["room"] = (n / each).to_string().into();
                guest
            }
            _ => Participant::guest(port, n, voices.codec.format()),
        };
        let mut guests = Vec::from_iter((0..size).map(guest));
        if behaviour == Behaviour::JoinAtOnce {
            let first_measured = ticks(WARM_UP) / TICKS_IN_BLOCK;
            guests[TALKERS..].iter_mut().for_each(|guest| guest.joins_at = first_measured);
        }
        Self::new(voices, behaviour, guests)
    }

    pub fn run(mut self, server: &Process, length: Duration) -> Outcome {
        self.assemble();
        let start = Instant::now();
        let warm_up = ticks(WARM_UP);
        (0..warm_up / 2).for_each(|tick| self.tick(start, tick));
        self.set_volumes();
        (warm_up / 2..warm_up).for_each(|tick| self.tick(start, tick));
        self.take_counts();
        self.delays.clear();
        let before = server.cpu_time();
        let measuring = Instant::now();
        (warm_up..ticks(WARM_UP + length)).for_each(|tick| self.tick(start, tick));
        let cpu = server.cpu_time() - before;
        let elapsed = measuring.elapsed();
        // One packet may be under way at either end of the count.
        let due = ticks(elapsed) / TICKS_IN_BLOCK - 1;
        let (fewest, longest_gap) = self.take_counts();
        assert!(self.participants.iter().all(|participant| participant.ssrc.is_some()));
        Outcome {
            size: self.participants.len(),
            cores: cpu.div_duration_f64(elapsed),
            megabytes: server.peak_megabytes(),
            worst_share: fewest.min(due) as f64 / due as f64,
            longest_gap,
            delays: self.delays,
        }
    }

    /// A large crowd comes a few at a time, as people do.
    fn assemble(&mut self) {
        let is_early = |guest: &&mut Participant| guest.hello.is_some() && guest.joins_at == 0;
        let mut guests = Vec::from_iter(self.participants.iter_mut().filter(is_early));
        for step in 1..=guests.len().div_ceil(JOINS_IN_STEP) + 2 * STEPS_IN_SECOND {
            for (index, guest) in guests.iter_mut().enumerate().take(step * JOINS_IN_STEP) {
                guest.receive(|_| {});
                if guest.ssrc.is_none() || (step + index).is_multiple_of(STEPS_IN_SECOND) {
                    guest.keep_alive();
                }
            }
            sleep(Duration::from_secs(1) / STEPS_IN_SECOND as u32);
        }
    }

    fn set_volumes(&mut self) {
        let talkers = Vec::from_iter(self.participants[..TALKERS].iter().map(|talker| talker.ssrc));
        let mut random = fastrand::Rng::with_seed(1);
        for hello in self.participants.iter_mut().filter_map(|guest| guest.hello.as_mut()) {
            match self.behaviour {
                Behaviour::MuteOneTalker => hello["volumes"] = json!([[talkers[0], 0]]),
                Behaviour::SetVolumes => {
                    let volumes = talkers.iter().map(|ssrc| json!([ssrc, random.u8(0..=200)]));
                    hello["volumes"] = volumes.collect();
                }
                _ => {}
            }
        }
    }

    /// Since the last time: the fewest packets that anyone who was there has got, and the longest gap.
    fn take_counts(&mut self) -> (usize, Duration) {
        let (mut fewest, mut longest_gap) = (usize::MAX, Duration::ZERO);
        for participant in &mut self.participants {
            participant.receive(|_| {});
            longest_gap = longest_gap.max(std::mem::take(&mut participant.longest_gap));
            let received = std::mem::take(&mut participant.received);
            if participant.joins_at == 0 {
                fewest = fewest.min(received);
            }
        }
        (fewest, longest_gap)
    }

    fn tick(&mut self, start: Instant, tick: usize) {
        sleep((start + TICK * tick as u32).saturating_duration_since(Instant::now()));
        let n = tick / TICKS_IN_BLOCK;
        let all = self.participants.iter_mut().enumerate();
        let due = all.skip(tick % TICKS_IN_BLOCK).step_by(TICKS_IN_BLOCK);
        for (index, participant) in due.filter(|(_, participant)| n >= participant.joins_at) {
            // The guests' hellos are spread over the second.
            let turn = n + index * 7 / TICKS_IN_BLOCK;
            let block = match self.behaviour {
                Behaviour::MeetInRoomsOf(each) => self.voices.block(index % each, n + index),
                _ => self.voices.block(index, n),
            };
            if turn.is_multiple_of(5) {
                participant.receive(|_| {});
            }
            if turn.is_multiple_of(50) {
                participant.keep_alive();
            }
            if self.voices.beeps && block.level < 20 {
                self.beep_sent = Some(Instant::now());
            }
            if index < TALKERS || self.behaviour != Behaviour::SendNothing {
                participant.send(n, block);
            }
        }
        if self.voices.beeps {
            self.participants.last_mut().unwrap().receive(|payload| {
                let mut samples = [0; 160];
                audio_codec::pcma::PcmaDecoder::new().decode_into(payload, &mut samples).unwrap();
                let onset = samples
                    .iter()
                    .position(|&sample| sample > 8000)
                    .and_then(|index| Some((index, self.beep_sent.take()?)));
                self.delays.extend(onset.map(|(index, sent)| {
                    sent.elapsed() + Duration::from_micros(125) * index as u32
                }));
            });
        }
    }
}
