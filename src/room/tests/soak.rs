//! A room that runs past the wrap of a 48 kHz timestamp, which takes 24.9 hours.

use super::*;

/// One who stays.
fn resident(room: &mut Room, format: Format, drift: f64) -> usize {
    let (n, mut config) = (room.guests.len(), config("", SERVER, format));
    config.sending.skip_silence = n == 0;
    config.statistics = true;
    let node = room.world.add(
        address(n),
        Guest::new(config, format!("r{n}"), n as u128, Ways::UdpOrTcp, false, room.world.now),
    );
    room.world[node].drift = drift;
    room.guests.push(node);
    node
}

/// Half an hour of talk and pauses over a bad network, with a visitor, and then a minute of calm.
/// Returns the delay each way after that.
fn half_an_hour(
    room: &mut Room,
    [near, far]: [usize; 2],
    random: &mut fastrand::Rng,
) -> [Duration; 2] {
    let end = room.world.now + Duration::from_secs(1800);
    let weather = |room: &mut Room, loss, jitter| {
        for node in [room.server, near, far] {
            let link = &mut room.world[node].link.impairment;
            (link.loss, link.jitter) = (loss, Duration::from_millis(jitter));
        }
    };
    weather(room, 0.03, random.u64(..60));
    let visitor = room.join(Format::PCMU, Ways::UdpOrTcp);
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
fn after_30_hours_memory_and_delay_are_where_they_began() {
    let (mut room, mut random) = (Room::new(settings(), &[]), fastrand::Rng::with_seed(1));
    let residents = [
        resident(&mut room, Format::L8.at_rate(48000), 150e-6),
        resident(&mut room, Format::L8.at_rate(48000), -150e-6),
    ];
    let (mut held, mut marks) = (0, Vec::with_capacity(60));
    for _ in 0..60 {
        let mut delays = [Duration::ZERO; 2];
        held += allocation_counter::measure(|| {
            delays = half_an_hour(&mut room, residents, &mut random)
        })
        .bytes_current;
        marks.push((held, delays));
    }
    // The simulator keeps a slot for each visitor, and buffers take some hours to meet their worst case.
    let ((early, _), (late, _)) = (marks[9], marks[59]);
    assert!(late - early < 64_000, "{early} bytes after 5 hours, {late} after 30");
    let usual = marks[0].1;
    assert!(
        marks.iter().all(|(_, delays)| (0..2)
            .all(|way| delays[way].abs_diff(usual[way]) < Duration::from_millis(25))),
        "{marks:?}"
    );
    assert_eq!(room.world[room.server].endpoint.participants().len(), 2);
    println!("{marks:?}");
}
