//! `-kauto`.

use super::*;
use crate::media::dsp::{Tone, to_i16};
use crate::media::playout::{Concealment, PlayoutConfig};
use crate::testing::measure::{decibels, largest_click, rms};

const RATE: u32 = 8000;
const HERTZ: f64 = 440.0;

/// A first that hears an unbroken sine in 20 ms packets of 16-bit samples.
struct Listener {
    end: End,
    tone: Tone,
    sent: u64,
    in_flight: Vec<(Time, Vec<u8>)>,
    /// How much later than it should the sender's clock makes each packet, in nanoseconds.
    drift: i64,
    gain: f32,
}

impl Listener {
    fn new(playout: PlayoutConfig) -> Self {
        let payloads = PayloadMap::new(vec![Mapping::parse("96", "L16/8000").unwrap()]);
        let mut end =
            End::new(Config { playout, payloads, statistics: true, ..config(Role::First, 0) });
        end.sound = Some(Vec::new());
        Self {
            end,
            tone: Tone::new(HERTZ, RATE),
            sent: 0,
            in_flight: Vec::new(),
            drift: 0,
            gain: 1.0,
        }
    }

    fn adaptive() -> Self {
        Self::new(PlayoutConfig::new(Delay::Adaptive))
    }

    /// Runs for `seconds`. `transit` gives each packet's milliseconds on the way, unless it is lost.
    fn run(&mut self, seconds: u64, mut transit: impl FnMut(u64) -> Option<u64>) -> &mut Self {
        for index in 0..50 * seconds {
            let now =
                Time::ZERO + Duration::from_nanos(self.sent * (20_000_000 + self.drift) as u64);
            let payload: Vec<u8> = self
                .tone
                .by_ref()
                .take(160)
                .flat_map(|sample| to_i16(sample * self.gain).to_be_bytes())
                .collect();
            let packet = Rtp::block(0).numbered(self.sent, 160 * self.sent).carrying(96, &payload);
            self.in_flight.extend(
                transit(index).map(|millis| (now + Duration::from_millis(millis), packet.bytes())),
            );
            self.in_flight.sort_by_key(|&(arrival, _)| arrival);
            for (arrival, datagram) in self.in_flight.extract_if(.., |(arrival, _)| *arrival <= now)
            {
                self.end.receive(arrival, media(SECOND), &datagram);
            }
            self.end.run_until(now);
            self.sent += 1;
        }
        self
    }

    /// Sends silence over a clean network.
    fn pause(&mut self, seconds: u64) -> &mut Self {
        self.gain = 0.0;
        self.run(seconds, |_| Some(0)).gain = 1.0;
        self
    }

    fn statistics(&self) -> Vec<&Statistics> {
        self.end
            .events
            .iter()
            .filter_map(|event| if let Event::Statistics(each) = event { Some(each) } else { None })
            .collect()
    }

    /// From the sender's clock to the output, in milliseconds, by what has been added and removed.
    fn delay(&self) -> f64 {
        let receiver = self.end.call.receiver.as_ref().unwrap();
        let ahead = (self.end.host.speaker.deadline(Time::ZERO, Duration::ZERO).unwrap()
            - self.end.now)
            .as_secs_f64();
        1e3 * (ahead + receiver.playout.level().duration().as_secs_f64())
            + 20.0 * self.in_flight.len() as f64
    }

    fn target(&self) -> u128 {
        self.statistics().last().unwrap().target.as_millis()
    }

    fn concealed_since(&self, second: usize) -> u128 {
        self.statistics()[second..].iter().map(|each| each.concealed.as_millis()).sum()
    }

    /// Once the network is known.
    fn largest_click(&self) -> f32 {
        largest_click(&self.end.sound.as_ref().unwrap()[8 * RATE as usize..], HERTZ, RATE)
    }
}

#[test]
fn a_clean_network_gets_almost_no_delay() {
    let mut listener = Listener::adaptive();
    listener.run(10, |n| Some(n % 2));
    assert!(listener.delay() < 30.0, "{}", listener.delay());
    assert_eq!(listener.target(), 25);
    assert_eq!(
        (listener.concealed_since(0), listener.end.trace().replace('+', "")),
        (0, String::new())
    );
}

#[test]
fn one_short_stall_of_a_busy_host_raises_the_target_for_a_while() {
    let mut listener = Listener::adaptive();
    listener.run(30, |_| Some(0)).run(2, |n| Some(if n == 5 { 11 } else { 0 }));
    assert_eq!(listener.target(), 31);
    listener.run(5, |n| Some(if n == 200 { 11 } else { 0 }));
    assert_eq!(listener.concealed_since(32), 0);
    assert_eq!(listener.run(15, |_| Some(0)).target(), 25);
}

#[test]
fn the_delay_that_a_stall_leaves_goes_in_the_next_pause() {
    let mut listener = Listener::adaptive();
    listener.run(20, |_| Some(0)).pause(1);
    listener.run(4, |n| Some(120u64.saturating_sub(20 * n)));
    assert!(listener.delay() > 120.0, "{}", listener.delay());
    assert!(listener.statistics().iter().all(|each| each.removed.is_zero()));
    assert!(listener.pause(1).delay() < 45.0, "{}", listener.delay());
    assert!(!listener.end.marks.contains('d'));
}

#[test]
fn jitter_raises_the_delay_and_calm_brings_it_down_under_unbroken_sound() {
    let mut listener = Listener::adaptive();
    let mut random = fastrand::Rng::with_seed(1);
    listener.run(30, |_| Some(random.u64(..100)));
    assert!((100.0..145.0).contains(&listener.delay()), "{}", listener.delay());
    assert!(listener.end.marks.contains('s') && listener.concealed_since(8) == 0);
    listener.run(20, |_| Some(0));
    assert!(listener.delay() < 40.0, "{}", listener.delay());
    assert!(listener.largest_click() < 0.01, "{}", listener.largest_click());
}

#[test]
fn a_stall_loses_no_sound_and_its_delay_does_not_stay() {
    for (stall, max_removed_at_once) in [(200, 0), (3000, 3000)] {
        let mut listener = Listener::adaptive();
        listener
            .run(12, |_| Some(0))
            .run(4, |n| Some((stall as u64).saturating_sub(20 * n)))
            .run(4, |_| Some(0));
        assert!(
            !listener.end.marks.contains('d') && listener.delay() < 40.0,
            "{stall}: {}",
            listener.delay()
        );
        assert!(
            listener
                .statistics()
                .iter()
                .all(|each| each.removed.as_millis() <= 250 + max_removed_at_once)
        );
    }
}

#[test]
fn stalls_that_come_again_and_again_are_ridden_out() {
    let mut listener = Listener::adaptive();
    listener.run(60, |n| Some(120u64.saturating_sub(20 * (n % 150))));
    assert_eq!(listener.concealed_since(12), 0);
    assert!(listener.target() < 150 && !listener.end.marks.contains('d'));
    listener.run(20, |_| Some(0));
    assert!(listener.target() < 30);
}

#[test]
fn a_stream_that_comes_in_bursts_of_half_a_second_is_heard_from_the_third() {
    let mut listener = Listener::adaptive();
    listener.run(12, |n| Some(500 - 20 * (n % 26)));
    assert_eq!(listener.concealed_since(2), 0);
}

#[test]
fn a_longer_route_is_not_taken_for_jitter() {
    let mut listener = Listener::adaptive();
    listener.run(5, |_| Some(0)).run(5, |_| Some(300));
    assert!(
        listener.delay() < 300.0 + 40.0 && listener.concealed_since(7) == 0,
        "{}",
        listener.delay()
    );
    assert!(listener.run(5, |_| Some(0)).delay() < 45.0, "{}", listener.delay());
}

#[test]
fn an_hour_of_drift_keeps_the_delay_within_10_ms_and_makes_no_click() {
    for parts_per_million in [-200, 200] {
        let mut listener = Listener::adaptive();
        listener.drift = -20 * parts_per_million;
        listener.run(10, |_| Some(0));
        let delays: Vec<f64> = (0..3600).map(|_| listener.run(1, |_| Some(0)).delay()).collect();
        let (least, most) = delays
            .iter()
            .fold((f64::MAX, 0f64), |(least, most), &delay| (least.min(delay), most.max(delay)));
        assert!(most - least < 10.0, "{least} to {most} ms");
        assert!(
            listener.largest_click() < 0.002 && listener.concealed_since(0) == 0,
            "{}",
            listener.largest_click()
        );
        assert!(
            (listener.statistics().last().unwrap().drift.unwrap() - parts_per_million as f64).abs()
                < 5.0
        );
    }
}

#[test]
fn each_way_of_concealing_is_better_than_the_one_before() {
    let error = |concealment| {
        let mut listener = Listener::new(PlayoutConfig {
            concealment,
            ..PlayoutConfig::new(Delay::Fixed(Duration::from_millis(60)))
        });
        listener.run(4, |n| (n % 20 != 10).then_some(0));
        let heard = listener.end.sound.unwrap();
        decibels(rms(&heard
            .iter()
            .zip(Tone::new(HERTZ, RATE))
            .map(|(heard, said)| heard - said)
            .collect::<Vec<_>>()))
    };
    let [silence, waveform] = [Concealment::Silence, Concealment::Waveform].map(error);
    assert!(
        waveform < silence - 25.0 && waveform < error(Concealment::Repeat) - 25.0,
        "{waveform} against {silence}"
    );
}

#[test]
fn loss_makes_playout_wait_for_the_packet_after_the_gap() {
    let mut listener = Listener::adaptive();
    listener.run(20, |n| (n % 20 != 10).then_some(0));
    assert!(
        listener.end.trace()[500..]
            .replace("sx", "")
            .replace('t', "")
            .bytes()
            .all(|mark| mark == b'+')
    );
    let last = *listener.statistics().last().unwrap();
    assert!(
        (2..=3).contains(&last.lost) && last.concealed.as_millis() == 20 * last.lost as u128,
        "{last:?}"
    );
    assert!(
        last.target == Duration::from_millis(33)
            && (last.bitrate - 128_000.0 * 0.95).abs() < 3000.0,
        "{last:?}"
    );
}

#[test]
fn a_restart_a_pause_and_an_outage_end_at_the_usual_delay() {
    for (sequence, timestamp) in [(0, 0), (100, 400 * 128), (400, 400 * 128)] {
        let mut end = End::new(Config {
            playout: PlayoutConfig::new(Delay::Adaptive),
            ..config(Role::First, 0)
        });
        let later = (0..300).map(|n| {
            ((400 + n) * BLOCK, Rtp::block(n).numbered(sequence + n, timestamp + n * 128))
        });
        end.hear(stream(0..100, 0).chain(later));
        let last_arrival = end.now;
        end.hear_bye();
        let &(time, _, last) = end.played.last().unwrap();
        assert!(
            last == label(299) && time - last_arrival < Duration::from_millis(30),
            "{sequence}: {:?}",
            time - last_arrival
        );
    }
}

proptest::proptest! {
    // Each case answers in Opus, which takes a while.
    #![proptest_config(proptest::test_runner::Config::with_cases(48))]

    #[test]
    fn no_packets_keep_a_good_stream_from_being_heard(
        packets in proptest::collection::vec((0..400u64, 0..40u64, 0..9000u64, proptest::sample::select(vec![100u8, 11, 9, 111, 13]), 0..600usize), 1..40),
    ) {
let mut end = End::new(Config { playout: PlayoutConfig::new(Delay::Adaptive), ..config(Role::First, 0) });
let mut millis = 0;
        for (wait, sequence, timestamp, payload_type, size) in packets {
            millis += wait;
            end.hear([(millis, Rtp::block(0).numbered(sequence, timestamp).carrying(payload_type, &vec![9; size]))]);
        }
        end.hear(stream(0..200, millis)).hear_bye();
        proptest::prop_assert_eq!(end.played.last().unwrap().2, label(199));
    }
}

#[test]
fn a_second_after_a_lone_outage_the_delay_is_as_before() {
    // What was sent in 2 s comes all at once, or only its last 200 ms do, as over TCP.
    for kept in [0, 90] {
        let mut listener = Listener::adaptive();
        let before = listener.run(12, |_| Some(0)).delay();
        listener.run(2, |n| (n >= kept).then_some(2000 - 20 * n));
        for _ in 0..10 {
            let delay = listener.run(1, |_| Some(0)).delay();
            assert!((delay - before).abs() < 15.0, "{kept}: {before} ms, then {delay}");
        }
    }
}

#[test]
fn outages_that_come_again_and_again_are_mostly_ridden_out() {
    let mut listener = Listener::adaptive();
    listener.run(60, |n| Some(460u64.saturating_sub(20 * (n % 200))));
    assert!(listener.concealed_since(20) < 40_000 / 64, "{}", listener.concealed_since(20));
}
