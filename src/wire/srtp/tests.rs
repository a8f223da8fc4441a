use std::net::UdpSocket;
use std::process::Stdio;
use std::time::Duration;

use super::*;
use crate::testing::ffmpeg;

fn context() -> Context {
    Context::new(&[7; _]).unwrap()
}

/// With a CSRC and a header extension.
fn rtp(sequence: u16) -> Vec<u8> {
    [&[0x91, 0][..], &sequence.to_be_bytes(), &[1; 12], b"\xbe\xde\0\x01\x10\x7f\0\0sound"].concat()
}

fn hex(text: &str) -> Vec<u8> {
    data_encoding::HEXLOWER.decode(text.replace(' ', "").as_bytes()).unwrap()
}

/// RFC 7714 §16 and §17 give the session key and salt themselves.
fn rfc_7714_context() -> Context {
    let cipher = || Flow::new(Cipher::gcm(&Vec::from_iter(0..16), b"Quid pro quo").unwrap());
    Context { rtp: cipher(), rtcp: cipher(), ..context() }
}

#[track_caller]
fn expect_both_ways(mut sender: Context, plain: &str, protected: &str) {
    let mut packet = hex(plain);
    sender.protect(&mut packet).unwrap();
    assert_eq!(packet, hex(protected));
    rfc_7714_context().unprotect(&mut packet).unwrap();
    assert_eq!(packet, hex(plain));
}

#[test]
fn rtp_matches_rfc_7714_section_16_1() {
    expect_both_ways(
        rfc_7714_context(),
        "8040f17b 8041f8d3 5501a0b2 47616c6c 69612065 7374206f 6d6e6973 20646976 69736120 \
         696e2070 61727465 73207472 6573",
        "8040f17b 8041f8d3 5501a0b2 f24de3a3 fb34de6c acba861c 9d7e4bca be633bd5 0d294e6f \
         42a5f47a 51c7d19b 36de3adf 8833899d 7f27beb1 6a9152cf 765ee439 0cce",
    );
}

#[test]
fn rtcp_matches_rfc_7714_section_17_1() {
    let mut sender = rfc_7714_context();
    sender.rtcp.admit(*b"Mars", 0x5d3).unwrap();
    expect_both_ways(
        sender,
        "81c8000d 4d617273 4e545031 4e545032 52545020 0000042a 0000e930 4c756e61 deadbeef \
         deadbeef deadbeef deadbeef deadbeef",
        "81c8000d 4d617273 63e94885 dcdab67c a727d766 2f6b7e99 7ff5c0f7 6c06f32d c676a5f1 \
         730d6fda 4ce09b46 86303ded 0bb9275b c84aa458 96cf4d2f c5abf872 45d9eade 800005d4",
    );
}

/// The packet of RFC 7714 §17.3 is authentic, but a private call takes nothing that came in the clear.
#[test]
fn rtcp_that_is_only_tagged_is_refused_in_a_private_call() {
    let mut packet =
        hex("81c8000d 4d617273 4e545031 4e545032 52545020 0000042a 0000e930 4c756e61 deadbeef \
         deadbeef deadbeef deadbeef deadbeef 841dd968 3dd78ec9 2ae58790 125f62b3 000005d4");
    assert_eq!(rfc_7714_context().unprotect(&mut packet), None);
    let mut foreign = Context { purpose: Purpose::ForeignCall, ..rfc_7714_context() };
    assert_eq!(foreign.unprotect(&mut packet).map(|()| packet.len()), Some(52));
}

/// The vectors are those of RFC 3711 B.3, RFC 6188 §7.2 and RFC 9335 A.2.
#[test]
fn session_keys_match_the_rfcs() {
    for (suite, master, session) in [
        (
            Suite::Aes128CmSha80,
            "e1f97a0d3e018be0d64fa32c06de4139 0ec675ad498afeebb6960b3aabe6",
            [
                "c61e7a93744f39ee10734afe3ff7a087",
                "cebe321f6ff7716b6fd4ab49af256a156d38baa4",
                "30cbbc08863d8c85d49db34a9ae1",
            ],
        ),
        (
            Suite::Aes256CmSha80,
            "f0f04914b513f2763a1b1fa130f10e2998f6f6e43e4309d1e622a0e332b9f1b6 \
             3b04803de51ee7c96423ab5b78d2",
            [
                "5ba1064e30ec51613cad926c5a28ef731ec7fb397f70a960653caf06554cd8c4",
                "fd9c32d39ed5fbb5a9dc96b30818454d1313dc05",
                "fa31791685ca444a9e07c6c64e93",
            ],
        ),
        (
            Suite::Aes128Gcm,
            "000102030405060708090a0b0c0d0e0f a0a1a2a3a4a5a6a7a8a9aaab",
            ["077c6143cb221bc355ff23d5f984a16e", "", "9af3e95364ebac9c99c5a7c4"],
        ),
    ] {
        let master = MasterKey::new(suite, &hex(master)).unwrap();
        for (label, expected) in (0..).zip(session.map(hex)) {
            assert_eq!(master.derive(label, expected.len()), Some(expected));
        }
    }
}

#[test]
fn packets_open_once_in_any_order_across_a_wrap() {
    let mut sender = context();
    let mut receiver = context();
    let numbers = [65533, 65534, 65535, 0, 1];
    let sent = numbers.map(|sequence| {
        let mut packet = rtp(sequence);
        sender.protect(&mut packet).unwrap();
        assert!(packet[..24] == rtp(sequence)[..24] && &packet[24..29] != b"sound");
        packet
    });
    for index in [0, 3, 1, 4, 2] {
        let mut packet = sent[index].clone();
        assert_eq!(receiver.unprotect(&mut packet).map(|()| packet), Some(rtp(numbers[index])));
        assert_eq!(receiver.unprotect(&mut sent[index].clone()), None);
    }
}

const BYE: [u8; 12] = [0x81, 203, 0, 2, 0, 0, 0, 1, 1, b'x', 0, 0];

fn key(suite: Suite) -> MasterKey {
    MasterKey::new(suite, &Vec::from_iter((0..).take(suite.master_size()))).unwrap()
}

fn protected(sender: &mut Context, mut packet: Vec<u8>) -> Vec<u8> {
    sender.protect(&mut packet).unwrap();
    packet
}

fn opened(receiver: &mut Context, mut packet: Vec<u8>) -> Option<Vec<u8>> {
    receiver.unprotect(&mut packet).map(|()| packet)
}

#[test]
fn no_changed_cut_or_repeated_packet_opens() {
    let keys = Suite::ALL.into_iter().flat_map(|suite| {
        let mut unusual = key(suite).with_mki(258, 4).unwrap();
        unusual.encrypts_rtcp = false;
        [key(suite), unusual]
    });
    for key in keys {
        for plain in [rtp(9), BYE.to_vec()] {
            let packet = protected(&mut Context::with_key(&key).unwrap(), plain.clone());
            let mut receiver = Context::with_key(&key).unwrap();
            let expect_refusal = |receiver: &mut Context, bad: &[u8]| {
                let mut tried = bad.to_vec();
                assert_eq!(receiver.unprotect(&mut tried), None, "{key:?} {bad:?}");
                assert!(key.suite().is_gcm() || tried == bad);
            };
            for bit in 0..8 * packet.len() {
                let mut changed = packet.clone();
                changed[bit / 8] ^= 1 << (bit % 8);
                expect_refusal(&mut receiver, &changed);
                expect_refusal(&mut receiver, &packet[..bit / 8]);
            }
            assert_eq!(opened(&mut receiver, packet.clone()), Some(plain));
            expect_refusal(&mut receiver, &packet);
        }
    }
}

#[test]
fn a_capture_may_begin_late_and_hold_old_packets_twice() {
    for key in Suite::ALL.map(key) {
        let mut sender = Context::with_key(&key).unwrap();
        let number = |n: usize| (n * 20_000) as u16;
        let sent = Vec::from_iter((0..400).map(|n| protected(&mut sender, rtp(number(n)))));
        let bye = protected(&mut sender, BYE.to_vec());
        let mut reader = Context::for_capture(&key).unwrap();
        for n in [300, 301, 301, 300, 302, 399, 5] {
            assert_eq!(opened(&mut reader, sent[n].clone()), Some(rtp(number(n))));
            assert_eq!(opened(&mut reader, bye.clone()), Some(BYE.to_vec()));
        }
        let mut plain = [rtp(1), vec![7; 20]].concat();
        assert_eq!(reader.unprotect(&mut plain), None);
        assert_eq!(plain, [rtp(1), vec![7; 20]].concat());
    }
}

#[test]
fn what_ffmpeg_sends_across_a_wrap_opens() {
    for key in [Suite::Aes128CmSha80, Suite::Aes128CmSha32].map(key) {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
        let address = socket.local_addr().unwrap();
        ffmpeg::run(
            &format!(
                "-f lavfi -i anullsrc=r=8000:cl=mono:n=400 -t 0.2 -c:a pcm_mulaw -f rtp -seq 65534 \
                 -srtp_out_suite {} -srtp_out_params {} srtp://{address}?rtcpport={}",
                key.suite().name(),
                data_encoding::BASE64.encode(key.key_and_salt()),
                address.port()
            ),
            Stdio::null(),
        );
        let mut reader = Context::for_capture(&key).unwrap();
        let mut receive = || {
            let mut datagram = [0; 1500];
            let size = socket.recv(&mut datagram).unwrap();
            opened(&mut reader, datagram[..size].to_vec()).unwrap()
        };
        let report = receive();
        assert_eq!((report.len(), &report[20..]), (28, &[0; 8][..]));
        for _ in 0..4 {
            assert_eq!(receive()[HEADER_SIZE..], [0xff; 400]);
        }
    }
}

#[test]
fn an_index_is_admitted_once_and_only_while_it_is_recent() {
    let mut window = ReplayWindow::default();
    let admitted = [2, 1, 2, 1, 1060, 36, 37, 37, 1026, u64::MAX, 1060]
        .map(|index| u8::from(window.admit(index)));
    assert_eq!(admitted, [1, 1, 0, 0, 1, 0, 1, 0, 1, 1, 0]);
}
