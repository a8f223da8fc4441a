//! Programs that are not ours read what conf makes.

use std::fs;

use crate::support::*;

#[test]
fn the_c_header_reads_our_packets() {
    let folder = Folder::new();
    let peer = Peer::new();
    fs::write(folder.path("rtp.h.reference"), include_str!("../../rtp.h.reference")).unwrap();
    fs::write(folder.path("read.c"), include_str!("read_packets.c")).unwrap();
    folder.run("cc -std=c11 -pedantic -Wall -Wextra -Werror read.c -o read");

    let mut second =
        folder.start(&peer.second(&format!("-c -y11 -k9000 --cname ana@lab --name Ana {QUIET}")));
    let packet = [peer.receive(), peer.receive(), peer.receive()].into_iter().last().unwrap();
    // A duplicate makes the loss negative.
    [300, 301, 301].iter().for_each(|&n| peer.send(&rtp(100, n, u32::from(n) * 8, &[128; 8])));
    peer.send_bye();
    let sent = second.ends_with(0).marks(".").len();
    let reports = peer.reports_until_bye();
    fs::write(folder.path("rtp"), &packet).unwrap();
    fs::write(folder.path("rtcp"), reports.concat()).unwrap();

    let read = folder.run(&format!("{} rtp rtcp", folder.path("read").display()));
    let timestamp = rtp_types::RtpPacket::parse(&packet).unwrap().timestamp();
    for expected in [
        &format!("RTP v2 p0 x0 cc0 m0 type 11 seq 2 timestamp {timestamp} ssrc 1 payload 1024\n"),
        &format!("SR v2 ssrc 1 packets {sent} octets {}\n", 1024 * sent),
        "block ssrc 77 lost -1 highest 301\n",
        "SDES 1 ana@lab\nSDES 2 Ana\nBYE ssrc 1\n",
    ] {
        assert!(read.contains(expected), "no {expected} in {read}");
    }
}
