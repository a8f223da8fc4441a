use super::IncidentKind::{Loss, Pause, Stall, Unsent};
use super::*;
use crate::wire::rtp::{PayloadType, Ssrc, Timestamp};

#[derive(Clone, Copy)]
struct Sent {
    millis: u32,
    number: u32,
    stamp_millis: u32,
    marker: bool,
}

/// The incidents of 20 s in packets of 20 ms, as kind, start and sound in milliseconds.
fn incidents(change: impl Fn(&mut Vec<Sent>)) -> Vec<(IncidentKind, u128, u128)> {
    let sent =
        |n: u32| Sent { millis: 20 * n, number: 65_000 + n, stamp_millis: 20 * n, marker: false };
    let mut packets = Vec::from_iter((0..1000).map(sent));
    change(&mut packets);
    packets.sort_by_key(|packet| packet.millis);
    let [known, unknown] = [Some(Duration::from_millis(20)), None].map(|length| {
        let mut continuity = Continuity::default();
        for &Sent { millis, number, stamp_millis, marker } in &packets {
            let header = Header {
                marker,
                payload_type: PayloadType(0),
                sequence: Sequence(number as u16),
                timestamp: Timestamp(stamp_millis.wrapping_mul(8)),
                ssrc: Ssrc(1),
            };
            let packet =
                SoundPacket { header, clock_rate: 8000, length, size: 160, is_opus: false };
            continuity.note_sound(Time::ZERO + Duration::from_millis(millis.into()), packet);
        }
        let millis = |time: Duration| (time.as_micros() + 500) / 1000;
        let brief =
            |each: Incident| (each.kind, millis(each.start - Time::ZERO), millis(each.sound));
        let mut found = Vec::from_iter(continuity.arrivals().incidents.listed().map(brief));
        found.sort_by_key(|&(_, start, _)| start);
        found
    });
    assert_eq!(known, unknown);
    known
}

fn skip(packets: &mut [Sent], arrival: u32, stamp: u32, marker: bool) {
    packets[500].marker = marker;
    for packet in &mut packets[500..] {
        packet.millis += arrival;
        packet.stamp_millis += stamp;
    }
}

#[test]
fn losses_close_together_are_one_burst() {
    let lose = |packets: &mut Vec<Sent>| {
        packets.retain(|each| ![100, 101, 110, 127, 998].contains(&(each.millis / 20)))
    };
    assert_eq!(incidents(lose), [(Loss, 2000, 60), (Loss, 2540, 20), (Loss, 19_960, 20)]);
    assert_eq!(incidents(|packets| drop(packets.drain(100..500))), [(Loss, 2000, 8000)]);
}

#[test]
fn a_break_is_told_by_the_numbers_the_timestamps_and_the_marker() {
    let held_up = |packets: &mut Vec<Sent>| {
        packets[500..513].iter_mut().for_each(|each| each.millis = 10_260)
    };
    assert_eq!(incidents(held_up), [(Stall, 10_000, 260)]);
    for (arrival, stamp, marker, kind) in [
        (300, 300, false, Unsent),
        (300, 300, true, Pause),
        (300, 0, true, Pause),
        (300, 0, false, Stall),
        (30_000, 0, false, Pause),
    ] {
        let found = incidents(|packets| skip(packets, arrival, stamp, marker));
        assert_eq!(found, [(kind, 10_000, arrival.into())]);
    }
}

#[test]
fn reordering_duplicates_strays_and_restarts_are_no_incidents() {
    let changes: [fn(&mut Vec<Sent>); 6] = [
        |packets| [100, 101, 103].into_iter().for_each(|n| packets[n].millis += 90),
        |packets| packets.extend_from_within(..),
        |packets| packets.push(Sent { number: 1000, ..packets[300] }),
        |packets| packets[500..].iter_mut().for_each(|each| each.number += 2000),
        |packets| packets[500..].iter_mut().for_each(|each| each.number -= 2000),
        |packets| skip(packets, 0, 3_600_000, true),
    ];
    for (index, change) in changes.into_iter().enumerate() {
        assert_eq!(incidents(change), [], "{index}");
    }
}
