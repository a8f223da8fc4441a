//! What a browser may ask for, and what it may not.

use super::access::{AccessControl, invitation_for};
use super::http::{Then, answer};
use super::location::Location;
use super::self_signed;
use super::settings::SiteConfig;
use super::webrtc::WebRtcConfig;
use crate::base::time::Time;
use crate::endpoint::Key;
use crate::io::clock::Clock;

fn settings(listener: &str, public: Option<&str>) -> SiteConfig {
    SiteConfig {
        open_rooms: Default::default(),
        address: listener.parse().unwrap(),
        name: None,
        public: public.map(|public| public.parse().unwrap()),
        public_sound: Vec::new(),
        certificate: None,
        key: None,
        dscp: Default::default(),
        rooms: vec!["Red".into(), "room".into(), "talk".into()],
    }
}

/// For a page on loopback, which needs no certificate.
fn access_at(public: Option<&str>) -> AccessControl {
    settings("127.0.0.1:8080", public).access(&mut |warning| panic!("{warning}")).unwrap()
}

fn access() -> AccessControl {
    access_at(None)
}

fn with_certificate(access: AccessControl, name: &str) -> AccessControl {
    let tls = self_signed::parse(&self_signed::generate(&[name]).unwrap()).unwrap();
    AccessControl { tls: Some(tls), ..access }
}

fn get(access: &AccessControl, path: &str) -> String {
    let request = format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n");
    String::from_utf8(answer(request.as_bytes(), false, access).unwrap().bytes).unwrap()
}

fn status(access: &AccessControl, is_encrypted: bool, path: &str, host: &str, origin: &str) -> u16 {
    let socket = "Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==";
    let forged = "X-Forwarded-Host: other.example\r\nX-Forwarded-Proto: https\r\nForwarded: host=other.example";
    let request = format!(
        "GET {path} HTTP/1.1\r\nhost: {host}\r\nOrigin: {origin}\r\n{socket}\r\n{forged}\r\n\r\n"
    );
    let response = answer(request.as_bytes(), is_encrypted, access).unwrap();
    let status = str::from_utf8(&response.bytes[9..12]).unwrap().parse().unwrap();
    assert_eq!(response.then == Then::Socket(origin.into()), status == 101);
    status
}

#[test]
fn only_our_own_names_and_our_own_page_are_served() {
    for (path, host, origin, expected) in [
        ("/?x", "127.0.0.1:8080", "", 200),
        ("/main.js", "[::1]:8080", "", 200),
        ("/", "LOCALHOST", "", 200),
        ("/../Cargo.toml", "localhost", "", 404),
        ("/", "localhost.example:8080", "", 421),
        ("/", "127.0.0.1.example", "", 421),
        ("/", "", "", 421),
        ("/room", "localhost:8080", "http://localhost:8080", 101),
        ("/room", "localhost:8080", "http://localhost:8081", 403),
        ("/room", "localhost:8080", "null", 403),
        ("/room", "localhost:8080", "", 403),
        ("/room", "rebound.example", "http://rebound.example", 421),
    ] {
        assert_eq!(
            status(&access(), false, path, host, origin),
            expected,
            "{path} {host} {origin}"
        );
    }
}

#[test]
fn with_a_certificate_nothing_is_served_in_the_clear() {
    let access = with_certificate(access(), "*.lab.example");
    assert_eq!(status(&access, true, "/room", "a.lab.example", "https://a.lab.example"), 101);
    assert_eq!(status(&access, true, "/room", "a.lab.example", "http://a.lab.example"), 403);
    assert_eq!(status(&access, false, "/room", "a.lab.example", "https://a.lab.example"), 307);
    assert_eq!(status(&access, true, "/", "other.example", ""), 421);
}

#[test]
fn behind_a_proxy_only_the_configured_origin_may_connect() {
    let access = with_certificate(access_at(Some("https://example.org:443/talk")), "a");
    for (path, host, origin, expected) in [
        ("/talk/room", "example.org", "https://example.org", 101),
        ("/room", "127.0.0.1:8080", "https://example.org", 101),
        ("/room", "example.org", "http://example.org", 403),
        ("/room", "example.org", "https://example.org:8443", 403),
        ("/room", "example.org", "https://other.example", 403),
        ("/room", "127.0.0.1:8080", "https://127.0.0.1:8080", 403),
        ("/room", "other.example", "https://example.org", 421),
    ] {
        assert_eq!(status(&access, false, path, host, origin), expected, "{host} {origin}");
    }
}

#[test]
fn a_plain_name_for_a_page_on_loopback_is_a_proxy_s_https_origin() {
    let access = access_at(Some("example.org"));
    for (origin, expected) in [("https://example.org", 101), ("http://example.org", 403)] {
        assert_eq!(status(&access, false, "/room", "example.org", origin), expected, "{origin}");
    }
}

#[test]
fn a_path_names_a_room_or_a_file_with_or_without_the_proxy_s_prefix() {
    let proxied = access_at(Some("https://example.org/talk/"));
    let page = r#"<base href="/talk/">"#;
    for prefix in ["", "/", "/talk"] {
        for (path, status, words) in [
            ("/", 200, page),
            ("/red", 200, page),
            ("/RED/?x", 200, page),
            ("/room", 200, page),
            ("/talk", 200, page),
            ("/main.js", 200, "text/javascript"),
            ("/green", 404, page),
            ("/red).", 307, "Location: red\r\n"),
            ("/green.", 404, "Check that the link is whole"),
            ("/<b>", 404, "Check that the link is whole"),
            ("/red/main.js", 404, "Check that the link is whole"),
        ] {
            let response = get(&proxied, &format!("{prefix}{path}"));
            let fits =
                response.starts_with(&format!("HTTP/1.1 {status}")) && response.contains(words);
            assert!(fits, "{prefix}{path}: {response}");
        }
    }
    assert!(get(&access(), "/red/").contains("Location: ../red\r\n"));
    let secure = with_certificate(access(), "a");
    assert!(get(&secure, "/red").contains("Location: https://localhost/red\r\n"));
}

#[test]
fn the_public_address_gives_the_link_and_the_candidates() {
    for (listener, public, url, candidates) in [
        ("0.0.0.0:8443", "192.0.2.1", "https://192.0.2.1:8443/", "[192.0.2.1:8443]"),
        ("0.0.0.0:8443", "[2001:db8::1]:443", "https://[2001:db8::1]/", "[[2001:db8::1]:443]"),
        ("127.0.0.1:80", "192.0.2.1", "https://192.0.2.1/", "[192.0.2.1:80, 192.0.2.1:443]"),
        ("0.0.0.0:81", "http://192.0.2.1/a", "http://192.0.2.1/a/", "[192.0.2.1:81, 192.0.2.1:80]"),
        ("127.0.0.1:80", "127.0.0.1:81", "https://127.0.0.1:81/", "[]"),
    ] {
        let listener = listener.parse().unwrap();
        let location = Location::public(&public.parse().unwrap(), true, listener);
        let found = location.resolve_candidates(listener.port()).unwrap();
        assert_eq!((&*location.url(), &*format!("{found:?}")), (url, candidates));
    }
}

#[test]
fn each_room_has_a_link_with_the_one_invitation() {
    let key = Key::parse(&"7".repeat(64));
    let settings = SiteConfig { key, ..settings("127.0.0.1:8080", Some("https://example.org/a")) };
    let lines = settings.directions(&settings.access(&mut drop).unwrap(), &[]);
    let link = |room| {
        format!(
            "The page is at https://example.org/a/{room}#invite=7647323e76d22cf54d4e6fd84e0ab2c1"
        )
    };
    assert_eq!(lines[..3], ["Red", "room", "talk"].map(link));
    assert_eq!(lines[3..], ["A reverse proxy there passes requests on to http://127.0.0.1:8080/"]);
}

#[test]
fn a_request_that_never_ends_is_refused() {
    let begun = format!("GET / HTTP/1.1\r\nCookie: {}", "x".repeat(20_000));
    assert!(answer(&begun.as_bytes()[..1000], false, &access()).is_none());
    assert!(answer(begun.as_bytes(), false, &access()).unwrap().bytes.starts_with(b"HTTP/1.1 431"));
}

#[test]
fn a_connection_stays_open_only_where_the_next_request_is_sure_to_begin() {
    for (request, stays) in [
        ("GET / HTTP/1.1\r\nHost: localhost\r\n\r\n", true),
        ("HEAD /none.js HTTP/1.1\r\nHost: localhost\r\n\r\n", true),
        ("GET / HTTP/1.0\r\nHost: localhost\r\n\r\n", false),
        ("HEAD / HTTP/1.1\r\nHost: localhost\r\nConnection: Close\r\n\r\n", false),
        ("GET / HTTP/1.1\r\nHost: localhost\r\ncontent-length: 5\r\n\r\n", false),
        ("POST / HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n", false),
        ("GET / HTTP/1.1\r\nHost: localhost\r\n\r\nGET", false),
        ("\0", false),
    ] {
        let response = answer(request.as_bytes(), false, &access()).unwrap();
        let (head, body) = str::from_utf8(&response.bytes).unwrap().split_once("\r\n\r\n").unwrap();
        assert_eq!(response.then == Then::NextRequest, stays, "{request}");
        assert_eq!(head.ends_with("\r\nConnection: close"), !stays, "{request}");
        assert_eq!(body.is_empty(), request.starts_with(['H', 'P']), "{request}");
    }
}

/// Invitation links that users already have must keep working.
#[test]
fn an_invitation_follows_from_the_key_alone() {
    let invitation = invitation_for(&Key::parse(&"7".repeat(64)).unwrap());
    assert_eq!(invitation, "7647323e76d22cf54d4e6fd84e0ab2c1");
    let access = AccessControl { invitation: Some(invitation.clone()), ..access() };
    assert!(access.admits(&invitation) && !access.admits("") && !access.admits(&invitation[1..]));
}

const OFFER: &str = "v=0\no=- 1 2 IN IP4 127.0.0.1\ns=-\nt=0 0\na=group:BUNDLE 0\n\
    m=audio 9 UDP/TLS/RTP/SAVPF 109 63 0\nc=IN IP4 0.0.0.0\na=ice-ufrag:abcd\na=ice-pwd:0123456789abcdefghijklmn\n\
    a=candidate:1 1 udp 2122260223 192.0.2.2 50000 typ host\n\
    a=fingerprint:sha-256 00:01:02:03:04:05:06:07:08:09:0A:0B:0C:0D:0E:0F:10:11:12:13:14:15:16:17:18:19:1A:1B:1C:1D:1E:1F\n\
    a=setup:actpass\na=mid:0\na=extmap:1 urn:ietf:params:rtp-hdrext:ssrc-audio-level\n\
    a=extmap:4 urn:ietf:params:rtp-hdrext:sdes:mid\na=sendrecv\na=msid:- t\na=rtcp-mux\n\
    a=rtpmap:109 opus/48000/2\na=fmtp:109 minptime=10;useinbandfec=1\na=rtpmap:63 red/48000/2\na=fmtp:63 109/109\n\
    a=rtpmap:0 PCMU/8000\na=ssrc:77 cname:c\n";

#[test]
fn an_offer_is_answered_with_opus_and_no_corrupted_one_causes_a_panic() {
    let webrtc = WebRtcConfig::new(Clock::start()).unwrap();
    let ours = ["192.0.2.1:8080".parse().unwrap()];
    let accept = |offer: &str| {
        let (mut peer_connection, answer) =
            webrtc.accept(Time::ZERO, &offer.replace('\n', "\r\n"), &ours)?;
        peer_connection.turn(
            Time::ZERO,
            crate::wire::rtp::Ssrc(8),
            &mut super::uplink::Uplink::new(crate::base::route::Route::media(ours[0])),
            None,
            &mut Default::default(),
            &mut Default::default(),
        );
        Ok::<_, String>(answer)
    };
    let answer = accept(OFFER).unwrap();
    assert!(
        ["109 opus/48000/2", "192.0.2.1 8080", "ice-lite", "audio-level"]
            .iter()
            .all(|words| answer.contains(words)),
        "{answer}"
    );
    assert!(accept(&format!("{OFFER}m=video 9 UDP/TLS/RTP/SAVPF 96\n")).is_err());

    let words = Vec::from_iter(OFFER.split_inclusive([' ', ':', '/', '\n', '=']));
    let odd = [
        "0",
        "255",
        "127",
        "15",
        "4294967296",
        "-1",
        "é",
        "",
        &"9".repeat(300),
        "a=rid:x send\n",
        "a=simulcast:send x\n",
        "a=ssrc-group:FID 77 77\n",
        "a=inactive\n",
        "a=ice-lite\n",
    ];
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let mut bent = Vec::from_iter(words.iter().map(|&word| word.to_owned()));
        for _ in 0..random.u8(1..4) {
            let at = random.usize(..bent.len());
            let ending = String::from_iter(bent[at].chars().last());
            match random.u8(..3) {
                0 => bent[at] = format!("{}{ending}", random.choice(odd).unwrap()),
                1 => bent[at] += random.choice(odd).unwrap(),
                _ => bent[at] = (*random.choice(&words).unwrap()).into(),
            }
        }
        let offer = bent.concat();
        assert!(
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| accept(&offer))).is_ok(),
            "{offer}"
        );
    }
}
