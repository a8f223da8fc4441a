//! A room over a long time. `scripts/soak` gives it 30 hours, in which a 48 kHz timestamp goes all
//! the way round. Otherwise it has 40 minutes, with timestamps that start just before their wrap.

use super::*;
use crate::wire::rtp::Timestamp;

const ROUND: Duration = Duration::from_secs(600);

/// One who stays.
fn resident(room: &mut Room, format: Format, drift: f64) -> usize {
    let n = room.guests.len();
    let mut config = config("", SERVER, format);
    config.sending.skip_silence = n == 0;
    config.sending.numbering.timestamp = Timestamp(0).before(48_000 * 900);
    config.statistics = true;
    let node = room.world.add(
        address(n),
        applying(
            None,
            config,
            format!("r{n}"),
            n as u128,
            Transports::UdpOrTcp,
            false,
            room.world.now,
        ),
    );
    room.world[node].host.drift = drift;
    room.guests.push(node);
    node
}

/// Talk and pauses over a bad network, with a visitor, and then a minute of calm.
/// Returns the delay each way after that.
fn one_round(
    room: &mut Room,
    [near, far]: [usize; 2],
    random: &mut fastrand::Rng,
) -> [Duration; 2] {
    let end = room.world.now + ROUND;
    let weather = |room: &mut Room, loss, jitter| {
        for node in [room.server, near, far] {
            let link = &mut room.world[node].link.impairment;
            link.loss = loss;
            link.jitter = Duration::from_millis(jitter);
        }
    };
    weather(room, 0.03, random.u64(..60));
    let visitor = room.join(Format::PCMU, Transports::UdpOrTcp);
    room.world.run(20.0);
    if random.bool() {
        let now = room.world.now;
        room.world[visitor].endpoint.hang_up(now);
        room.world.run(1.0);
    }
    room.world.kill(visitor);
    while room.world.now + Duration::from_secs(120) < end {
        room.world[random.choice([near, far]).unwrap()].tone = (random.f64() * 500.0 + 100.0, 0.3);
        room.world.run(1.0 + 2.0 * random.f64());
        [near, far].iter().for_each(|&node| room.world[node].tone.1 = 0.0);
        room.world.run(55.0 * random.f64());
    }
    weather(room, 0.0, 0);
    room.world.run((end - room.world.now).as_secs_f64() - 3.0);
    [room.server, near, far].iter().for_each(|&node| room.world[node].events = Vec::new());
    [room.world.delay(near, far), room.world.delay(far, near)]
}

#[test]
fn memory_and_delay_end_where_they_began() {
    let rounds = std::env::var("SOAK_HOURS").map_or(4, |hours| 6 * hours.parse::<usize>().unwrap());
    let mut room = Room::new(settings(), &[]);
    let mut random = fastrand::Rng::with_seed(1);
    let residents = [
        resident(&mut room, Format::L8.at_rate(48000), 150e-6),
        resident(&mut room, Format::L8.at_rate(48000), -150e-6),
    ];
    let mut held = 0;
    let mut marks = Vec::with_capacity(rounds);
    for _ in 0..rounds {
        let mut delays = [Duration::ZERO; 2];
        held +=
            allocation_counter::measure(|| delays = one_round(&mut room, residents, &mut random))
                .bytes_current;
        marks.push((held, delays));
    }
    // The simulator keeps a slot for each visitor, and buffers take a while to meet their worst case.
    let (early, _) = marks[rounds / 4];
    let (late, _) = marks[rounds - 1];
    println!(
        "bytes held, and the delays: {:?} at first, {:?} at the end",
        marks[0],
        marks[rounds - 1]
    );
    assert!(late - early < 64_000, "{early} bytes after a quarter of the time, {late} at the end");
    let usual = marks[0].1;
    assert!(
        marks.iter().all(|(_, delays)| (0..2)
            .all(|way| delays[way].abs_diff(usual[way]) < Duration::from_millis(25))),
        "{marks:?}"
    );
    assert_eq!(room.world[room.server].endpoint.participants().len(), 2);
}
