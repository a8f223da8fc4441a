//! Congestion control and repair, in whole calls over an emulated link that loses RTCP too.

use super::sending::babble;
use super::*;
use crate::io::impair::{Emulator, Impairment};
use crate::media::frames::{Frames, Sound};
use crate::media::pace::RecordingClock;
use crate::session::rate::Thresholds;
use crate::wire::rtp::is_rtcp;
use crate::wire::{red, rtx};

const MS: Duration = Duration::from_millis(1);
const TCP: usize = usize::MAX;
const TCP_SEGMENT: usize = 1472;

/// Each step of the bench comes once its millisecond has been recorded.
fn end_of(millis: u64) -> Time {
    at(millis + 1)
}

fn link(rate: Option<u32>) -> Impairment {
    Impairment { rate, delay: 20 * MS, ..Impairment::default() }
}

fn lossy(loss: f64, burst: Option<f64>, seed: u64) -> Impairment {
    Impairment { loss, burst, seed, ..link(None) }
}

/// What one call's sender did in one second.
#[derive(Clone, Copy, Default)]
struct Second {
    /// Of RTP, with all headers.
    bits: usize,
    packets: usize,
    arrived: usize,
    redundant: usize,
    resent: usize,
    /// The longest wait at the bottleneck, and how many packets waited for 50 ms or more.
    queue: Duration,
    queued: usize,
}

impl std::fmt::Debug for Second {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "{}k/{}ms/-{}",
            self.bits / 1000,
            self.queue.as_millis(),
            self.packets - self.arrived
        )
    }
}

fn kilobits(seconds: &[Second]) -> usize {
    seconds.iter().map(|second| second.bits).sum::<usize>() / seconds.len() / 1000
}

/// In percent. On a narrow link, one RTCP packet alone can hold up the next RTP packet for that long.
fn waited_50_ms(seconds: &[Second]) -> usize {
    100 * seconds.iter().map(|second| second.queued).sum::<usize>()
        / seconds.iter().map(|second| second.packets).sum::<usize>()
}

/// A call in which only second talks.
struct Pair {
    ends: [Call; 2],
    speech: Box<dyn Iterator<Item = f32>>,
    hosts: [VirtualHost; 2],
    inboxes: [Vec<(Route, Vec<u8>)>; 2],
    /// Whether first decodes and plays, which most tests can spare.
    has_speaker: bool,
    statistics: Vec<Statistics>,
    log: Vec<Second>,
}

/// A download that halves its window at a loss, as TCP Reno does.
#[derive(Default)]
struct Download {
    window: f64,
    /// The numbers of the segments under way, each with the time when it was sent.
    flight: std::collections::VecDeque<(usize, Time)>,
    sent: usize,
    recovered: usize,
    delivered: usize,
}

/// Calls, and perhaps a download, whose senders share one link.
struct Bench {
    pairs: Vec<Pair>,
    /// Each datagram has its call's index, its port and the second in which it was sent.
    forward: Emulator<(usize, Port, Vec<u8>, usize)>,
    back: Emulator<(usize, Port, Vec<u8>, usize)>,
    download: Option<Download>,
    millis: u64,
}

impl Bench {
    fn new(impairment: Impairment) -> Self {
        let back = Impairment { seed: !impairment.seed, ..impairment };
        Self {
            pairs: Vec::new(),
            forward: Emulator::new(impairment),
            back: Emulator::new(back),
            download: None,
            millis: 0,
        }
    }

    fn with_call(impairment: Impairment) -> Self {
        let mut bench = Self::new(impairment);
        bench.add(Format::OPUS, |_| {});
        bench
    }

    fn add(&mut self, format: Format, change_first: impl Fn(&mut Config)) -> &mut Pair {
        let frames = format.block_frames(20 * MS).unwrap();
        let ends = [Role::First, Role::Second { to: media(FIRST), format, frames }].map(|role| {
            let mut config = Config {
                playout: PlayoutConfig::new(Delay::Adaptive),
                statistics: true,
                ..config(role, 0)
            };
            config.playout.concealment = playout::Concealment::Plain;
            config.sending.adaptation = Some(Thresholds::default());
            config.sending.quality.effort = 0;
            config.seed = self.pairs.len() as u64;
            if matches!(role, Role::First) {
                change_first(&mut config);
            }
            Call::new(config, end_of(self.millis))
        });
        let mut hosts = <[VirtualHost; 2]>::default();
        hosts[1].microphone = Some(RecordingClock::new(at(self.millis)));
        let speech = Box::new(babble(format.rate, self.pairs.len() as u64));
        let log = vec![Second::default(); self.millis as usize / 1000];
        self.pairs.push(Pair {
            ends,
            speech,
            hosts,
            inboxes: Default::default(),
            has_speaker: false,
            statistics: Vec::new(),
            log,
        });
        self.pairs.last_mut().unwrap()
    }

    fn run(&mut self, seconds: u64) -> &[Second] {
        let start = self.millis as usize / 1000;
        for _ in 0..seconds {
            self.pairs.iter_mut().for_each(|pair| pair.log.push(Second::default()));
            (0..1000).for_each(|_| self.step());
        }
        &self.pairs[0].log[start..]
    }

    fn step(&mut self) {
        let now = end_of(self.millis);
        let second = self.millis as usize / 1000;
        while let Some((call, port, datagram, sent)) = self.forward.receive(now) {
            if call == TCP {
                self.back.send_without_loss(now, 12, (TCP, port, Vec::new(), sent));
                continue;
            }
            self.pairs[call].log[sent].arrived += usize::from(!is_rtcp(&datagram));
            let route = if port == Port::Media { media(SECOND) } else { control(SECOND) };
            self.pairs[call].inboxes[0].push((route, datagram));
        }
        while let Some((call, port, datagram, number)) = self.back.receive(now) {
            match &mut self.download {
                Some(download) if call == TCP => download.acknowledge(number),
                _ if call == TCP => {}
                _ => {
                    let route = if port == Port::Media { media(FIRST) } else { control(FIRST) };
                    self.pairs[call].inboxes[1].push((route, datagram));
                }
            }
        }
        while let Some(number) = self.download.as_mut().and_then(|download| download.send(now)) {
            self.forward.send(now, TCP_SEGMENT, (TCP, Port::Stream, Vec::new(), number));
        }
        for (call, pair) in self.pairs.iter_mut().enumerate() {
            for (route, datagram) in pair.turn(1, self.millis) {
                if let Ok(Packet { header, .. }) = Packet::parse(&datagram) {
                    let log = &mut pair.log[second];
                    log.bits += 8 * (28 + datagram.len());
                    log.packets += 1;
                    log.redundant += usize::from(header.payload_type == red::PAYLOAD_TYPE);
                    log.resent += usize::from(header.payload_type == rtx::PAYLOAD_TYPE);
                    log.queue = log.queue.max(self.forward.queue(now));
                    log.queued += usize::from(self.forward.queue(now) >= 50 * MS);
                }
                self.forward.send(now, datagram.len(), (call, route.port, datagram, second));
            }
            for (route, datagram) in pair.turn(0, self.millis) {
                self.back.send(now, datagram.len(), (call, route.port, datagram, second));
            }
        }
        self.millis += 1;
    }
}

impl Pair {
    /// Gives first (0) or second (1) a turn, and returns what it sends.
    fn turn(&mut self, end: usize, millis: u64) -> Vec<(Route, Vec<u8>)> {
        let now = end_of(millis);
        let call = &mut self.ends[end];
        let is_first = end == 0;
        // first has no microphone, but a packet now and then lets it measure the round trip.
        if let Some((spec, frames)) =
            call.capture_block().filter(|_| is_first && millis.is_multiple_of(500))
        {
            call.handle_capture(now, &mut Frames { spec, samples: vec![0.0; frames] });
        }
        let inbox = std::mem::take(&mut self.inboxes[end]);
        let mut sent = Vec::new();
        let mut record = |_, block: &mut Frames| block.fill_with(|| self.speech.next().unwrap());
        let mut play = |_: &Sound<'_>| Ok(());
        let hooks = Hooks {
            arrivals: &mut inbox.iter().map(|(route, datagram)| (now, *route, &datagram[..])),
            send: &mut |route, datagram| sent.push((route, datagram.to_vec())),
            record: (!is_first).then_some(&mut record),
            play: (is_first && self.has_speaker).then_some(&mut play),
            notice: &mut |event| {
                if let Event::Statistics(statistics) = event {
                    self.statistics.push(statistics.clone());
                }
            },
        };
        self.hosts[end].turn(now, call, hooks).unwrap();
        sent
    }
}

impl Download {
    fn send(&mut self, now: Time) -> Option<usize> {
        if self.flight.front().is_some_and(|&(_, sent)| now - sent > 1500 * MS) {
            self.flight.clear();
            self.window = 1.0;
        }
        (self.flight.len() < self.window.max(1.0) as usize).then(|| {
            self.sent += 1;
            self.flight.push_back((self.sent, now));
            self.sent
        })
    }

    fn acknowledge(&mut self, number: usize) {
        self.delivered += 1;
        self.window += 1.0 / self.window.max(1.0);
        while let Some((oldest, _)) = self.flight.pop_front_if(|(oldest, _)| *oldest <= number) {
            if oldest < number && oldest > self.recovered {
                self.window = (self.window / 2.0).max(2.0);
                self.recovered = self.sent;
            }
        }
    }
}

#[test]
fn at_a_bottleneck_it_backs_off_in_a_second_keeps_the_queue_short_and_comes_back_in_ten() {
    let unhindered = Bench::with_call(link(Some(200_000))).run(62).to_vec();
    for (before, narrow, most_waited) in
        [(5, 36_000, 2), (6, 28_000, 2), (7, 22_000, 8), (8, 42_000, 2)]
    {
        let mut bench = Bench::with_call(link(Some(200_000)));
        bench.run(before);
        bench.forward.impairment.rate = Some(narrow);
        let log = bench.run(40).to_vec();
        let narrow = narrow as usize / 1000;
        assert!(kilobits(&log[1..2]) < narrow, "{log:?}");
        let waited = waited_50_ms(&log[3..]);
        assert!(
            waited < most_waited && kilobits(&log[5..]) >= narrow * 8 / 10,
            "{waited}%: {log:?}"
        );
        assert!(
            log[3..39]
                .iter()
                .all(|second| second.arrived == second.packets && second.redundant == 0),
            "{log:?}"
        );
        bench.forward.impairment.rate = Some(200_000);
        let log = bench.run(14);
        let full = kilobits(&unhindered[before as usize + 50..][..4]);
        // libopus waits for a pause before it widens its band, so the bytes may lag a little.
        assert!(kilobits(&log[10..]) >= full * 85 / 100, "{full}k if never hindered: {log:?}");
        assert!(log[10..].iter().all(|second| second.packets == 50), "{log:?}");
    }
}

#[test]
fn a_queue_that_was_full_before_anyone_listened_is_found() {
    let mut bench = Bench::with_call(Impairment { loss: 1.0, ..link(Some(30_000)) });
    bench.run(2);
    bench.forward.impairment.loss = 0.0;
    bench.back.impairment.loss = 0.0;
    let log = bench.run(25);
    assert!(waited_50_ms(&log[8..]) < 5, "{log:?}");
}

#[test]
fn a_peer_that_only_reports_gets_plain_packets_at_a_rate_that_fits() {
    let mut bench = Bench::new(link(Some(200_000)));
    bench.add(Format::OPUS, |_| {}).ends[0].session.capabilities = Default::default();
    bench.forward.impairment.loss = 0.15;
    let log = bench.run(12);
    assert!(
        kilobits(&log[6..]) >= 36 && log.iter().all(|second| second.redundant + second.resent == 0),
        "{log:?}"
    );
    bench.forward.impairment = link(Some(30_000));
    let log = bench.run(50);
    let [packets, arrived] = [|second: &Second| second.packets, |second: &Second| second.arrived]
        .map(|count| log[10..49].iter().map(count).sum::<usize>());
    assert!(arrived * 100 > packets * 98 && kilobits(&log[10..]) >= 19, "{log:?}");
}

#[test]
fn jitter_and_stalls_do_not_lower_the_rate() {
    let mut bench = Bench::with_call(link(None));
    let full = kilobits(bench.run(5));
    bench.forward.impairment.jitter = 60 * MS;
    let log = bench.run(30);
    assert!(
        log.windows(3).all(|seconds| kilobits(seconds) >= full * 85 / 100),
        "{full}k at first: {log:?}"
    );
}

#[test]
fn two_calls_share_a_link() {
    let mut bench = Bench::with_call(link(Some(64_000)));
    bench.run(7);
    bench.add(Format::OPUS, |_| {});
    bench.run(60);
    let logs = [0, 1].map(|call| &bench.pairs[call].log[20..]);
    assert!(logs.iter().all(|log| kilobits(log) >= 20), "{logs:?}");
    assert!(logs.iter().all(|log| waited_50_ms(log) < 15), "{logs:?}");
}

#[test]
fn a_call_and_a_download_both_get_through() {
    for rate in [150_000, 1_000_000] {
        let mut bench = Bench::with_call(link(Some(rate)));
        let full = kilobits(bench.run(5));
        bench.download = Some(Download::default());
        let log = bench.run(60).to_vec();
        let downloaded = bench.download.take().unwrap().delivered * TCP_SEGMENT * 8 / 60;
        assert!(
            kilobits(&log) >= full * 6 / 10 && downloaded >= rate as usize * 4 / 10,
            "{downloaded} bit/s beside {log:?}"
        );
        let log = bench.run(14);
        assert!(kilobits(&log[10..]) >= full * 9 / 10, "{log:?}");
    }
}

#[test]
fn loss_brings_repair_within_twice_the_bytes_and_it_goes_with_the_loss() {
    for (format, impairment, most_concealed, most_delay) in [
        (Format::OPUS, lossy(0.15, None, 1), 0.01, 100),
        (Format::OPUS, lossy(0.10, Some(2.5), 2), 0.025, 120),
        (Format::OPUS, lossy(0.25, Some(3.0), 3), 0.07, 160),
        (Format::OPUS, Impairment { delay: 150 * MS, ..lossy(0.15, None, 4) }, 0.012, 100),
        (Format::PCMU, lossy(0.10, None, 5), 0.025, 120),
        (Format::PCMU, Impairment { delay: 150 * MS, ..lossy(0.10, None, 6) }, 0.025, 100),
        (Format::L16, lossy(0.10, None, 7), 0.025, 120),
    ] {
        let mut bench = Bench::new(Impairment { loss: 0.0, burst: None, ..impairment });
        bench.add(format, |_| {}).has_speaker = true;
        let clean = kilobits(bench.run(10));
        bench.forward.impairment = impairment;
        bench.back.impairment = impairment;
        let log = bench.run(36).to_vec();
        let statistics = &bench.pairs[0].statistics[16..];
        let concealed = statistics.iter().map(|second| second.concealed.as_secs_f32()).sum::<f32>()
            / statistics.len() as f32;
        let mut targets = Vec::from_iter(statistics.iter().map(|second| second.target.as_millis()));
        targets.sort();
        let case = format!(
            "{format}, {impairment:?}: {concealed} concealed, {targets:?}, {clean}k and then {log:?}"
        );
        assert!(concealed < most_concealed && targets[targets.len() / 2] <= most_delay, "{case}");
        assert!((clean + 1..=2 * clean).contains(&kilobits(&log[6..])), "{case}");

        bench.forward.impairment = Impairment { loss: 0.0, burst: None, ..impairment };
        let log = bench.run(12);
        assert!(log[9..].iter().all(|second| second.redundant + second.resent == 0), "{case}");
    }
}

#[test]
fn redundancy_stays_within_a_narrow_links_rate() {
    let mut bench = Bench::with_call(Impairment { loss: 0.1, ..link(Some(56_000)) });
    let log = bench.run(60);
    assert!(
        waited_50_ms(&log[10..]) < 10 && log[10..].iter().all(|second| second.redundant > 0),
        "{log:?}"
    );
}

#[test]
fn a_receiver_with_a_fixed_delay_is_sent_nothing_new() {
    let mut bench = Bench::new(lossy(0.15, None, 1));
    bench.add(Format::PCMU, |config| {
        config.playout = PlayoutConfig::new(Delay::Fixed(100 * MS));
        config.sending.adaptation = None;
    });
    assert!(bench.run(20)[1..].iter().all(|second| second.bits == 50 * 8 * 200));
}

#[test]
fn opus_with_vad_sends_one_tiny_packet_and_then_only_updates() {
    let mut config =
        config(Role::Second { to: media(FIRST), format: Format::OPUS, frames: 960 }, 100);
    config.sending.skip_silence = true;
    let mut call = Call::new(config, at(0));
    let mut speech = babble(48000, 1);
    let mut random = fastrand::Rng::with_seed(1);
    let mut sent = Vec::new();
    for block in 0..500 {
        let talks = !(100..400).contains(&block);
        let samples = Vec::from_iter((0..960).map(|_| {
            0.002 * (random.f32() - 0.5) + if talks { speech.next().unwrap() } else { 0.0 }
        }));
        call.handle_capture(at(20 * block), &mut Frames::mono(48000, samples));
        while let Some((_, datagram)) = call.poll_transmit() {
            let Packet { header, .. } = Packet::parse(datagram).unwrap();
            assert_eq!(
                (usize::from(header.sequence.0), u64::from(header.timestamp.0)),
                (sent.len(), 960 * block)
            );
            sent.push(block);
        }
    }
    let sent_in =
        |blocks: std::ops::Range<u64>| sent.iter().filter(|block| blocks.contains(block)).count();
    assert!((10..=40).contains(&sent_in(150..400)) && sent_in(400..500) > 80, "{sent:?}");
}
