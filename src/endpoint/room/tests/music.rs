//! Stereo and music, in calls and in rooms.

use std::time::Duration;

use super::*;
use crate::endpoint::FrameLength;
use crate::endpoint::call::Call;
use crate::io::impair::{Emulator, Impairment};
use crate::media::mix::Fader;
use crate::testing::measure::{largest_click, level_at};
use crate::testing::simulation::Node;

const LEFT: f64 = 520.0;
const RIGHT: f64 = 1310.0;
const PCM: Format = Format { rate: 48000, ..Format::L16_STEREO };

fn musician(name: &str, to: &str, format: Format, frames: usize) -> Config {
    let mut config = config(name, to, format);
    config.role = Role::Second { to: Route::media(to.parse().unwrap()), format, frames };
    config.set_sound(true, 2);
    config
}

fn play(node: &mut Node, amplitude: f32) {
    (node.tone, node.right_hertz) = ((LEFT, amplitude), Some(RIGHT));
}

/// The levels of one frequency in the last 100 ms of the left and the right channel, in decibels
/// against `amplitude`.
fn sides(node: &Node, hertz: f64, amplitude: f32) -> [f32; 2] {
    [&node.heard, &node.heard_right].map(|heard| {
        let last = Vec::from_iter(heard.range(heard.len() - node.rate as usize / 10..).copied());
        decibels(level_at(&last, hertz, node.rate) / amplitude)
    })
}

#[track_caller]
fn expect_stereo(node: &Node, amplitude: f32) {
    let ([left, in_right], [in_left, right]) =
        (sides(node, LEFT, amplitude), sides(node, RIGHT, amplitude));
    assert!(left.abs() < 1.5 && right.abs() < 1.5, "{left} and {right} dB");
    assert!(in_left < -30.0 && in_right < -30.0, "{in_left} and {in_right} dB on the wrong side");
}

/// Node 0 hears node 1.
fn call(format: Format, frames: usize) -> World {
    let mut world = World::default();
    let second = musician("b", SERVER, format, frames);
    let mut first = Config { role: Role::First, ..second.clone() };
    first.identity.ssrc = Role::First.ssrc();
    world.add(SERVER.parse().unwrap(), Call::new(first, world.now));
    world.add(address(0), Call::new(second, world.now));
    play(&mut world[1], 0.3);
    world
}

fn delayed(millis: u64) -> Emulator<Datagram> {
    Emulator::new(Impairment { delay: Duration::from_millis(millis), ..Impairment::default() })
}

/// What the jitter buffer at node 0 holds.
fn buffered(world: &World) -> Duration {
    world[0].endpoint.participants()[0].stats.unwrap().buffer.unwrap().0
}

/// The tone has no click, and its pitch stays within 5 cents.
#[track_caller]
fn expect_unbroken(world: &mut World, seconds: u32) {
    for second in 0..seconds {
        world.run(1.0);
        let heard = world[0].recent(Duration::from_millis(1020));
        assert!(largest_click(&heard, LEFT, 48000) < 0.001, "a click in second {second}");
        let crossings =
            heard.windows(2).enumerate().filter(|(_, pair)| pair[0] < 0.0 && pair[1] >= 0.0);
        let times = Vec::from_iter(
            crossings.map(|(at, pair)| at as f64 + f64::from(pair[0] / (pair[0] - pair[1]))),
        );
        for period in times.windows(2).map(|pair| pair[1] - pair[0]) {
            let cents = 1200.0 * (48000.0 / period / LEFT).log2();
            assert!(cents.abs() < 5.0, "{cents} cents in second {second}");
        }
    }
}

#[test]
fn a_call_is_stereo_in_every_length_of_packet() {
    for (format, frames) in [(Format::OPUS, 960), (Format::OPUS, 120), (PCM, 120)] {
        let mut world = call(format, frames);
        world.run(5.0);
        expect_stereo(&world[0], 0.3);
    }
}

#[test]
fn drift_is_taken_up_by_resampling() {
    for (frames, drift) in [(960, 0.001), (960, -0.001), (120, 0.0003), (120, -0.0003)] {
        let mut world = call(PCM, frames);
        world[1].host.drift = drift;
        world.run(3.0);
        let before = buffered(&world);
        expect_unbroken(&mut world, 40);
        let left_alone = Duration::from_secs(40).mul_f64(f64::abs(drift));
        assert!(buffered(&world).abs_diff(before) < left_alone.mul_f32(0.6), "{frames} {drift}");
    }
}

#[test]
fn a_faster_route_is_followed_with_nothing_cut() {
    let mut world = call(PCM, 240);
    world[1].link = delayed(80);
    world.run(3.0);
    let before = buffered(&world);
    // One millisecond at a time, so that no packet overtakes another.
    for millis in (40..80).rev() {
        world[1].link.impairment.delay = Duration::from_millis(millis);
        world.run(0.01);
    }
    assert!(buffered(&world) > before + Duration::from_millis(25));
    expect_unbroken(&mut world, 30);
    assert!(buffered(&world) < before + Duration::from_millis(5));
}

#[test]
fn a_slower_route_breaks_live_music_once() {
    for millis in [3, 5, 7, 12] {
        let mut world = call(PCM, 120);
        world.run(3.0);
        world[1].link.impairment.delay = Duration::from_millis(millis);
        world.run(0.1);
        expect_unbroken(&mut world, 4);
    }
}

#[test]
fn live_music_returns_to_its_delay_at_once_after_a_stall() {
    let mut world = call(PCM, 120);
    world.run(3.0);
    let before = buffered(&world);
    world[1].stopped = true;
    world.run(0.08);
    world[1].stopped = false;
    world.run(0.1);
    assert!(buffered(&world) < before + Duration::from_millis(5));
}

#[test]
fn excess_delay_goes_at_once_in_true_silence() {
    let mut world = call(PCM, 960);
    world[1].tone.1 = 0.0;
    world[1].link = delayed(200);
    world.run(3.0);
    world[1].link.impairment.delay = Duration::ZERO;
    world.run(3.0);
    assert!(world.delay(1, 0) < Duration::from_millis(40));
}

impl Room {
    fn for_music(frame: FrameLength) -> Self {
        Self::new(RoomConfig { frame, ..settings() }, &[])
    }

    /// They are silent, and follow the room's frames.
    fn join_musician(&mut self, format: Format) -> usize {
        let (n, now) = (self.guests.len(), self.world.now);
        let name = format!("g{n}");
        let config = musician(&name, SERVER, format, 960);
        let applicant =
            Applicant { name, token: n as u128, follows_frames: true, ..Applicant::default() };
        *self.guests.push_mut(self.world.add(address(n), Guest::new(applicant, config, now)))
    }
}

#[test]
fn those_who_ask_get_stereo_and_the_others_a_downmix_however_quiet() {
    for (frame, amplitude) in
        [(FrameLength::USUAL, 0.3), (FrameLength::USUAL, 0.001), (FrameLength::SHORTEST, 0.3)]
    {
        let mut room = Room::for_music(frame);
        let [player, opus, pcm] =
            [Format::OPUS, Format::OPUS, PCM].map(|it| room.join_musician(it));
        let mono = room.join(Format::L16, Transports::UdpOrTcp);
        room.world[mono].tone.1 = 0.0;
        play(&mut room.world[player], amplitude);
        room.world.run(15.0);
        expect_stereo(&room.world[opus], amplitude);
        expect_stereo(&room.world[pcm], amplitude);
        for level in
            [LEFT, RIGHT].into_iter().flat_map(|hertz| sides(&room.world[mono], hertz, amplitude))
        {
            assert!((level + 6.0).abs() < 1.5, "{level} dB");
        }
    }
}

#[test]
fn a_quiet_musician_is_heard_in_a_crowd() {
    let mut room = Room::new(settings(), &[Format::PCMA; 14]);
    room.guests.clone().into_iter().for_each(|guest| room.world[guest].tone.1 = 0.0);
    let [player, listener] = [(); 2].map(|()| room.join_musician(Format::OPUS));
    play(&mut room.world[player], 0.0005);
    room.world.run(15.0);
    expect_stereo(&room.world[listener], 0.0005);
}

#[test]
fn in_short_frames_only_musicians_get_short_packets() {
    let mut room = Room::for_music(FrameLength::SHORTEST);
    let [a, b] = [(); 2].map(|()| room.join_musician(Format::OPUS));
    let odd = [Format::OPUS, Format::G722, Format::L16.at_rate(11025)];
    odd.into_iter().for_each(|format| _ = room.join(format, Transports::UdpOrTcp));
    room.world.run(3.0);
    for (n, &guest) in room.guests.iter().enumerate() {
        assert_eq!(
            tones_at(&room.world, guest),
            Vec::from_iter((2..5).filter(|&other| other != n))
        );
    }
    let sent = traffic(&mut room.world);
    for (n, wanted) in [400, 400, 50, 50, 50].into_iter().enumerate() {
        let packets = rtp_to(&sent, address(n));
        assert!(packets.len().abs_diff(wanted) <= 1, "{} packets to {n}", packets.len());
        assert!(
            packets
                .windows(2)
                .all(|pair| pair[1].header.sequence == pair[0].header.sequence.next())
        );
    }
    room.guests.clone().into_iter().for_each(|guest| room.world[guest].tone.1 = 0.0);
    let delay = room.world.delay(a, b);
    assert!(delay < Duration::from_millis(17), "{delay:?}");
}

#[test]
fn a_pan_moves_a_person_for_one_listener() {
    let mut room = Room::new(settings(), &[Format::OPUS; 2]);
    let mut config = config("ana", SERVER, Format::OPUS);
    config.playout.downmix = false;
    let guest =
        applying(None, config, "ana".into(), 9, Transports::UdpOrTcp, false, room.world.now);
    let ana = room.world.add(address(9), guest);
    room.world.run(2.0);
    room.command(ana, Command::SetFader(room.ssrc("g0"), Fader { volume: 100, pan: -100 }));
    let [left, right] = sides(&room.world[ana], TONES[0], LEVEL);
    assert!((left - 3.0).abs() < 1.5 && right < -25.0, "{left} and {right} dB");
    assert!(sides(&room.world[ana], TONES[1], LEVEL).iter().all(|level| level.abs() < 1.5));
    room.expect_all_hear_the_others();
}
