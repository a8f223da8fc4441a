//! RTCP.

use super::*;
use crate::wire::rtcp::ReportBlock;

/// The packet types, the sender's counts, and the block on the peer.
fn dissect(datagram: &[u8]) -> (String, SenderInfo, Option<ReportBlock>) {
    let packets: Vec<_> = Compound::parse(datagram).unwrap().packets().collect();
    let rtcp::Packet::Report(report) = packets[0] else { panic!("the report comes first") };
    let kinds = packets.iter().map(|packet| match packet {
        rtcp::Packet::Report(_) => "SR",
        rtcp::Packet::Description(_) => " SDES",
        rtcp::Packet::Bye(_) => " BYE",
        rtcp::Packet::Other(_) => " other",
    });
    (kinds.collect(), report.sender.unwrap(), report.blocks().next())
}

#[test]
fn reports_come_within_a_second_and_then_every_five_on_average() {
    let mut end = End::new(config(calling(FIRST), 100));
    end.run_until(at(1_000_000));
    let times: Vec<_> = end.sent_on(Port::Control).map(|&(time, ..)| time).collect();
    assert!(times[0] < at(1000) && (190..210).contains(&times.len()));
    assert!(times.windows(2).all(|pair| (2500..7500).contains(&(pair[1] - pair[0]).as_millis())));
    for (time, route, datagram) in end.sent_on(Port::Control) {
        let (kinds, sender, block) = dissect(datagram);
        let elapsed = *time - Time::ZERO;
        let packets = (elapsed.as_millis() / 16) as u32;
        assert_eq!((*route, &kinds[..], block), (control(FIRST), "SR SDES", None));
        assert_eq!((sender.packets, sender.octets), (packets, packets * 128));
        assert_eq!(sender.ntp_time, NtpTime::from_unix(Duration::from_secs(1000) + elapsed));
        assert_eq!(u128::from(sender.timestamp.0), (elapsed.as_nanos() + 62_500) / 125_000);
    }
}

#[test]
fn the_block_tells_loss_jitter_and_the_last_report() {
    let mut end = End::first(100);
    end.hear(stream([65530], 0).map(|(_, packet)| (0, packet))).run_until(at(900));
    // A quarter is lost, and transit times alternate by 4 ms, across the wrap.
    let kept = (1..=100).filter(|n| n % 4 != 1).zip(0..);
    end.hear(kept.map(|(n, index)| (900 + n * BLOCK + 4 * (index % 2), Rtp::block(65530 + n))));
    end.receive(at(2510), control(SECOND), &report(1, "peer"));
    end.call.hang_up(at(2760));
    end.turn();
    let (kinds, _, block) = dissect(&end.sent.last().unwrap().2);
    let block = block.unwrap();
    assert_eq!((&kinds[..], block.ssrc, block.highest_sequence), ("SR SDES BYE", Ssrc(1), 65630));
    assert_eq!((block.fraction_lost, block.cumulative_lost), (64, 25));
    assert_eq!((block.last_report, block.delay_since_last_report), (0x2222_3333, 1 << 14));
    assert!((31..=37).contains(&block.jitter), "{}", block.jitter);
}

#[test]
fn a_stray_or_a_restart_is_not_reported_as_loss() {
    let stray = (50, Rtp::block(1000));
    let anew = (20..40).map(|n| (n * BLOCK, Rtp::block(n + 20000)));
    let mut end = End::first(100);
    end.hear(stream(0..20, 0).chain([stray]).chain(anew)).hear_bye();
    for (.., datagram) in end.sent_on(Port::Control) {
        assert_eq!(dissect(datagram).2.unwrap().cumulative_lost, 0);
    }
}

#[test]
fn reports_go_to_where_the_peers_came_from() {
    let through_nat = Route { port: Port::Control, remote: "192.0.2.2:40000".parse().unwrap() };
    for route in [through_nat, media(SECOND)] {
        let mut end = End::first(100);
        end.hear(stream(0..3, 0)).receive(at(50), route, &report(1, "peer"));
        end.run_until(at(1000));
        let (_, taken, _) =
            end.sent.iter().find(|(.., datagram)| datagram[1] == rtcp::SENDER_REPORT).unwrap();
        assert_eq!(*taken, route);
    }
}

#[test]
fn second_keeps_sending_to_its_group() {
    const GROUP: &str = "226.0.0.100:5004";
    let mut end = End::new(config(calling(GROUP), 100));
    end.receive(at(20), media(FIRST), &Rtp::block(0).by(0).bytes());
    end.receive(at(30), control(FIRST), &report(0, "peer"));
    end.run_until(at(10_000));
    assert!(end.marks.contains('<') && end.marks.contains('>'));
    assert!(end.sent.iter().all(|(_, route, _)| [media(GROUP), control(GROUP)].contains(route)));
}

#[test]
fn the_peers_names_are_shown_when_they_change() {
    let mut end = End::new(config(calling(FIRST), 100));
    for cname in ["ana@lab", "ana@lab", "ana@home"] {
        end.receive(at(10), control(FIRST), &report(0, cname));
    }
    let shown = |text: &str| Event::Described(Item::Cname, text.into());
    assert_eq!(end.events[1..], [shown("ana@lab"), shown("ana@home")]);
}

#[test]
fn duration_counts_from_the_calls_start() {
    let mut end =
        End::new(Config { duration: Some(Duration::from_secs(2)), ..config(Role::First, 100) });
    end.hear(stream(0..9, 7000)).run_until(at(60_000));
    let (time, _, last) = end.sent.last().unwrap();
    assert_eq!(
        (*time, &dissect(last).0[..], end.sent_packets().len()),
        (at(9000), "SR SDES BYE", 125)
    );
    assert!(end.call.is_over());
}

#[test]
fn silence_from_the_peer_ends_nothing() {
    let mut end = End::first(100);
    end.hear(stream(0..9, 0)).run_until(at(600_001));
    assert_eq!((end.call.is_over(), end.sent_packets().len()), (false, 37_500));
}
