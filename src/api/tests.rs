//! Channels in virtual time, through the public interface.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::{Duration, Instant, UNIX_EPOCH};

use crate::base::time::Time;
use crate::io::impair::{Emulator, Impairment};
use crate::{Advice, ChannelId, Event, Payload, Session, Settings};

const MS: Duration = Duration::from_millis(1);
const PACKET: Duration = Duration::from_millis(20);
const GROUP: [u8; 4] = [226, 0, 0, 100];

/// The nth channel of a host, or of the group.
fn address(ip: [u8; 4], nth: usize) -> SocketAddr {
    (ip, 5004 + 2 * nth as u16).into()
}

fn host(n: usize) -> [u8; 4] {
    [192, 0, 2, n as u8]
}

/// With its source.
type Datagram = (SocketAddr, Vec<u8>);

struct Host {
    session: Session,
    channels: Vec<ChannelId>,
    /// With the place of their channel in `channels`.
    events: Vec<(Instant, usize, Event)>,
}

struct Network {
    start: Instant,
    now: Instant,
    hosts: Vec<Host>,
    /// Into each host, for each channel.
    links: HashMap<(usize, usize), Emulator<Datagram>>,
}

impl Network {
    fn of(hosts: usize) -> Self {
        let start = Instant::now();
        let host = |n: usize| {
            // No two clocks agree.
            let wall_clock = UNIX_EPOCH + Duration::from_secs(1_800_000_000 + 977 * n as u64);
            let session =
                Session::new(&format!("user{n}@host"), &format!("User {n}"), start, wall_clock);
            Host { session, channels: Vec::new(), events: Vec::new() }
        };
        Self { start, now: start, hosts: (0..hosts).map(host).collect(), links: HashMap::new() }
    }

    /// Host 0 calls host 1 on a new channel.
    fn connect(&mut self, clock_rate: u32, change: impl Fn(&mut Settings)) {
        let there = address(host(1), self.hosts[1].channels.len());
        for (n, mut settings) in [Settings::to(there, clock_rate), Settings::at(there, clock_rate)]
            .into_iter()
            .enumerate()
        {
            change(&mut settings);
            self.open(n, settings);
        }
    }

    fn open(&mut self, n: usize, settings: Settings) {
        let Host { session, channels, .. } = &mut self.hosts[n];
        self.links.insert(
            (n, channels.len()),
            Emulator::new(Impairment { seed: n as u64, ..Impairment::default() }),
        );
        channels.push(session.add_channel(self.now, settings).unwrap());
    }

    fn way_to(&mut self, n: usize, channel: usize) -> &mut Impairment {
        &mut self.links.get_mut(&(n, channel)).unwrap().impairment
    }

    fn send(&mut self, n: usize, channel: usize, marker: bool, data: &[u8]) {
        let Host { session, channels, .. } = &mut self.hosts[n];
        session.send(channels[channel], self.now, marker, data).unwrap();
    }

    /// Host 0 sends its packets' numbers on all its channels.
    fn stream(&mut self, numbers: std::ops::Range<u32>) {
        for number in numbers {
            (0..self.hosts[0].channels.len())
                .for_each(|channel| self.send(0, channel, number % 7 == 0, &number.to_be_bytes()));
            self.run(PACKET);
        }
    }

    fn run(&mut self, length: Duration) {
        for _ in 0..length.as_millis() {
            let time = Time::ZERO + (self.now - self.start);
            for (n, Host { session, channels, events }) in self.hosts.iter_mut().enumerate() {
                for (nth, &channel) in channels.iter().enumerate() {
                    while let Some((from, data)) =
                        self.links.get_mut(&(n, nth)).unwrap().receive(time)
                    {
                        session.handle_datagram(self.now, channel, from, &data);
                    }
                }
                if session.poll_timeout().is_some_and(|due| due <= self.now) {
                    session.handle_timeout(self.now);
                    assert!(session.poll_timeout().unwrap() > self.now, "a loop would spin");
                }
                let nth = |id| channels.iter().position(|&channel| channel == id).unwrap();
                events.extend(
                    std::iter::from_fn(|| session.poll_event())
                        .map(|(id, event)| (self.now, nth(id), event)),
                );
                while let Some(transmit) = session.poll_transmit() {
                    let mut from = address(host(n), nth(transmit.channel));
                    from.set_port(from.port() + u16::from(transmit.from_rtcp_port));
                    for (&(to, channel), link) in &mut self.links {
                        let is_addressed = transmit.to.ip().is_multicast()
                            || transmit.to.ip() == address(host(to), 0).ip();
                        if is_addressed && transmit.to.port() & !1 == address(GROUP, channel).port()
                        {
                            link.send(time, transmit.data.len(), (from, transmit.data.to_vec()));
                        }
                    }
                }
            }
            self.now += MS;
        }
    }

    fn played(&self, n: usize, channel: usize) -> Vec<(Instant, &Payload)> {
        let on_channel = self.hosts[n].events.iter().filter(|(_, nth, _)| *nth == channel);
        on_channel
            .filter_map(|(time, _, event)| {
                if let Event::Payload(payload) = event { Some((*time, payload)) } else { None }
            })
            .collect()
    }

    fn names_at(&self, n: usize) -> Vec<String> {
        let Host { session, channels, .. } = &self.hosts[n];
        let mut names = Vec::from_iter(
            session.participants(channels[0]).into_iter().filter_map(|other| other.name),
        );
        names.sort();
        names
    }

    fn group(hosts: usize, change: impl Fn(&mut Settings)) -> Self {
        let mut network = Self::of(hosts);
        let mut settings = Settings::to(address(GROUP, 0), 8000);
        change(&mut settings);
        (0..hosts).for_each(|n| network.open(n, settings.clone()));
        network
    }
}

fn number(payload: &Payload) -> u32 {
    u32::from_be_bytes(payload.data[..4].try_into().unwrap())
}

#[test]
fn payloads_play_in_order_and_evenly_through_jitter_loss_and_duplicates() {
    let mut network = Network::of(2);
    network.connect(90_000, |_| {});
    *network.way_to(1, 0) =
        Impairment { loss: 0.05, duplicate: 0.02, jitter: 60 * MS, ..Impairment::default() };
    network.stream(0..1500);
    let played = network.played(1, 0);
    for pair in played[200..].windows(2) {
        let [(earlier, first), (later, second)] = *pair else { unreachable!() };
        let step = number(second) - number(first);
        assert_eq!((second.missing, second.marker), (step - 1, number(second).is_multiple_of(7)));
        assert_eq!(second.timestamp.wrapping_sub(first.timestamp), step * 1800);
        assert!((later - earlier).abs_diff(step * PACKET) <= 3 * MS, "{:?}", later - earlier);
    }
    assert!(played.len() > 1380, "{}", played.len());

    let Host { session, channels, .. } = &network.hosts[1];
    let [sender] = &session.participants(channels[0])[..] else { panic!() };
    assert_eq!(
        (sender.cname.as_deref(), sender.name.as_deref()),
        (Some("user0@host"), Some("User 0"))
    );
    assert!(
        (20..80).contains(&sender.lost) && (12..30).contains(&sender.jitter.as_millis()),
        "{sender:?}"
    );
    assert!((55..70).contains(&sender.buffer.as_millis()), "{sender:?}");
}

#[test]
fn a_share_of_late_packets_buys_a_shorter_buffer() {
    let buffers = [0.002, 0.3].map(|late_share| {
        let mut network = Network::of(2);
        network.connect(8000, |settings| settings.late_share = late_share);
        network.way_to(1, 0).jitter = 100 * MS;
        network.stream(0..500);
        network.hosts[1].session.participants(network.hosts[1].channels[0])[0].buffer
    });
    assert!(buffers[1] + 15 * MS < buffers[0], "{buffers:?}");
}

#[test]
fn with_150_ms_more_on_one_channel_skew_settles_within_a_packet() {
    for (slow, jitter) in [(0, 0), (1, 0), (1, 30)] {
        let mut network = Network::of(2);
        [48_000, 90_000].into_iter().for_each(|clock_rate| network.connect(clock_rate, |_| {}));
        network.way_to(1, slow).delay = 150 * MS;
        network.way_to(1, 1).jitter = jitter * MS;
        let [first, second] = network.hosts[1].channels[..] else { unreachable!() };
        // What the library says, and what a stopwatch says.
        let skews = |network: &Network| {
            let [these, those] = [0, 1].map(|channel| network.played(1, channel));
            let last = number(these.last().unwrap().1).min(number(those.last().unwrap().1));
            let time = |played: &[(Instant, &Payload)]| {
                (played.iter().rfind(|(_, payload)| number(payload) == last).unwrap().0
                    - network.start)
                    .as_secs_f64()
            };
            [
                network.hosts[1].session.skew(first, second, "user0@host").unwrap(),
                time(&these) - time(&those),
            ]
        };
        network.stream(0..150);
        let expected = if slow == 0 { 0.15 } else { -0.15 };
        assert!(
            skews(&network).iter().all(|skew| (skew - expected).abs() < 0.04),
            "{:?}",
            skews(&network)
        );

        network.hosts[1].session.synchronise(first, second);
        for round in 0..40 {
            network.stream(150 + 25 * round..175 + 25 * round);
            assert!(
                skews(&network).iter().all(|skew| skew.abs() < PACKET.as_secs_f64() / 2.0),
                "{:?}",
                skews(&network)
            );
        }
    }
}

#[test]
fn a_channel_waits_no_longer_once_its_slow_partner_is_removed() {
    let mut network = Network::of(2);
    (0..2).for_each(|_| network.connect(8000, |_| {}));
    network.way_to(1, 1).delay = 300 * MS;
    let [fast, slow] = network.hosts[1].channels[..] else { unreachable!() };
    network.hosts[1].session.synchronise(fast, slow);
    network.stream(0..200);
    assert!(number(network.played(1, 0).last().unwrap().1) < 186);
    network.hosts[1].session.remove_channel(network.now, slow);
    network.stream(200..250);
    assert!(number(network.played(1, 0).last().unwrap().1) > 247);
    assert_eq!(
        network.hosts[1].session.send(slow, network.now, false, &[]).unwrap_err().kind(),
        ErrorKind::NotFound
    );
}

#[test]
fn advice_follows_the_shares_of_all_receivers() {
    let mut network = Network::group(5, |settings| {
        (settings.thresholds.congested, settings.thresholds.weight) = (0.5, 0.2)
    });
    let advice = |network: &Network| network.hosts[0].session.advice(network.hosts[0].channels[0]);
    assert_eq!(advice(&network), Advice::Hold);
    for (losses, expected) in [
        ([0.0, 0.0, 0.0, 0.0], Advice::Raise),
        ([0.07, 0.0, 0.0, 0.0], Advice::Hold),
        ([0.3, 0.0, 0.0, 0.0], Advice::Raise),
        ([0.3, 0.3, 0.0, 0.0], Advice::Lower),
    ] {
        (1..).zip(losses).for_each(|(n, loss)| network.way_to(n, 0).loss = loss);
        network.stream(0..1000);
        assert_eq!(advice(&network), expected, "{losses:?}");
    }
}

#[test]
fn a_group_knows_who_is_there_and_who_has_gone() {
    let mut network = Network::group(4, |_| {});
    network.stream(0..150);
    assert_eq!(network.names_at(1), ["User 0", "User 2", "User 3"]);
    assert!(network.played(0, 0).is_empty() && (1..4).all(|n| network.played(n, 0).len() == 150));

    let channel = network.hosts[2].channels[0];
    network.hosts[2].session.remove_channel(network.now, channel);
    network.hosts.pop();
    network.run(2000 * MS);
    assert_eq!(network.names_at(1), ["User 0", "User 3"]);
    network.run(26_000 * MS);
    let left = network.hosts[1].events.iter().filter_map(|(.., event)| {
        if let Event::Left(other) = event { other.name.clone() } else { None }
    });
    assert_eq!(Vec::from_iter(left), ["User 2", "User 3"]);
}

#[test]
fn a_reliable_channel_loses_and_doubles_nothing_for_any_receiver() {
    let mut network = Network::group(3, |settings| settings.reliable = true);
    network.run(3000 * MS);
    for n in 0..3 {
        *network.way_to(n, 0) = Impairment {
            loss: 0.1,
            duplicate: 0.05,
            delay: 20 * MS,
            jitter: 30 * MS,
            ..Impairment::default()
        };
    }
    network.stream(0..1000);
    network.run(5000 * MS);
    for n in 1..3 {
        assert!(
            network
                .played(n, 0)
                .iter()
                .map(|(_, payload)| (number(payload), payload.missing))
                .eq((0..1000).map(|number| (number, 0)))
        );
    }
    assert_eq!(network.hosts[0].session.backlog(network.hosts[0].channels[0]), 0);
}

#[test]
fn a_stranger_does_not_hold_up_a_reliable_channel_to_a_host() {
    let mut network = Network::of(3);
    network.connect(8000, |settings| settings.reliable = true);
    network.open(2, Settings::to(address(host(0), 0), 8000));
    network.stream(0..100);
    assert_eq!((network.names_at(0).len(), network.played(1, 0).len()), (2, 100));
}

#[test]
fn a_taken_ssrc_is_given_up() {
    let mut network = Network::group(2, |_| {});
    network.stream(0..100);
    let taken = network.played(1, 0)[0].1.ssrc;
    let mut conflict = Vec::new();
    crate::wire::rtcp::write_report(&mut conflict, crate::wire::rtp::Ssrc(taken), None, &[]);
    crate::wire::rtcp::write_description(
        &mut conflict,
        crate::wire::rtp::Ssrc(taken),
        &[(crate::wire::rtcp::Item::Cname, "rival".into())],
    );
    let Host { session, channels, .. } = &mut network.hosts[0];
    session.handle_datagram(network.now, channels[0], address(host(9), 0), &conflict);
    network.stream(100..200);
    let (_, last) = *network.played(1, 0).last().unwrap();
    assert!(last.ssrc != taken && number(last) == 199);
}

#[test]
fn what_cannot_be_done_is_refused_with_its_cause() {
    let mut network = Network::of(2);
    network.connect(8000, |settings| settings.reliable = true);
    let now = network.now;
    let Host { session, channels, .. } = &mut network.hosts[0];
    assert_eq!(
        session.send(channels[0], now, false, &[0; 70_000]).unwrap_err().kind(),
        ErrorKind::InvalidInput
    );
    let refusal = (0..2000).find_map(|_| session.send(channels[0], now, false, b"x").err());
    assert_eq!(
        (refusal.unwrap().kind(), session.backlog(channels[0])),
        (ErrorKind::WouldBlock, 1024)
    );

    let mistakes: [(fn(&mut Settings), _); 4] = [
        (|settings| settings.payload_type = 72, "payload_type"),
        (|settings| settings.late_share = f32::NAN, "late_share"),
        (|settings| settings.max_delay = Duration::MAX, "an hour"),
        (|settings| settings.local = "[::]:0".parse().unwrap(), "family"),
    ];
    for (make, words) in mistakes {
        let mut settings = Settings::to(address(host(1), 0), 8000);
        make(&mut settings);
        assert!(session.add_channel(now, settings).unwrap_err().to_string().contains(words));
    }
}
