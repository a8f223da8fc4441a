//! Telephones in virtual time: against each other, and against a peer that each test plays by hand.

mod answering;
mod calling;
mod registering;
mod rooms;
mod sound;

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

use super::*;
use crate::base::error::Unanswered;
use crate::base::route::{Port, Route, SipTransport};
use crate::base::time::Time;
use crate::endpoint::{Command, Ending};
use crate::io::impair::{Emulator, Impairment};
use crate::testing::fuzzing::sip::{NAMED, account, phone, phone_setup};
use crate::testing::simulation::{Datagram, Node, World};
use crate::wire::payload::Format;
use crate::wire::rtp::{Header, Packet, PayloadType, Sequence, Ssrc, Timestamp};
use crate::wire::sip::Message;

const OWN: [u8; 4] = [192, 0, 2, 1];
const PEER: [u8; 4] = NAMED[0];
const CALLEE: &str = "sip:100@192.0.2.8";
const LEVEL: f32 = 0.15;

fn add_phone(
    world: &mut World,
    ip: [u8; 4],
    callee: Option<&str>,
    change: impl FnOnce(&mut PhoneSetup),
) -> usize {
    let mut setup = phone_setup(ip.into(), callee);
    change(&mut setup);
    world.add((ip, 5004).into(), phone(setup, world.now))
}

/// `media` is what follows `m=audio`, with `|` between its lines.
fn sdp(host: &str, media: &str) -> String {
    format!("v=0|o=- 1 1 IN IP4 {host}|s=-|c=IN IP4 {host}|t=0 0|m=audio {media}|")
        .replace('|', "\r\n")
}

fn usual_sdp() -> String {
    sdp("192.0.2.8", "6000 RTP/AVP 0 101|a=rtpmap:101 telephone-event/8000")
}

fn body_of(message: &Message) -> String {
    String::from_utf8(message.body().into()).unwrap()
}

/// One phone, and the peer that the test plays.
struct Script {
    world: World,
    /// Where the peer's messages come from.
    source: SocketAddr,
    sent: VecDeque<(SocketAddr, Message)>,
    /// Where the last message that was expected went.
    went_to: SocketAddr,
    media: Vec<Datagram>,
    /// The phone's side of the dialog, for the To of the peer's requests.
    to: String,
    from: String,
    call_id: String,
    sequence: u32,
}

impl Script {
    fn new(callee: Option<&str>, change: impl FnOnce(&mut PhoneSetup)) -> Self {
        let mut world = World::default();
        world.tap = Some(Vec::new());
        add_phone(&mut world, OWN, callee, change);
        world[0].tone = (410.0, LEVEL);
        let source = (PEER, 5060).into();
        Self {
            world,
            source,
            sent: VecDeque::new(),
            went_to: source,
            media: Vec::new(),
            to: "<sip:conf@192.0.2.1>".into(),
            from: "\"Bo\" <sip:bo@pbx.example>;tag=b".into(),
            call_id: "c".into(),
            sequence: 0,
        }
    }

    /// Returns the phone's INVITE too.
    fn calling() -> (Self, Message) {
        let mut script = Self::new(Some(CALLEE), |_| {});
        let invite = script.expect("INVITE");
        (script, invite)
    }

    /// The phone has answered an INVITE with these headers and this offer. Returns its answer too.
    fn answered(headers: &str, offer: &str) -> (Self, Message) {
        let mut script = Self::new(None, |_| {});
        let answer = script.ask("INVITE", headers, offer, "200");
        script.to = answer.header("To").unwrap();
        script.acknowledge("");
        (script, answer)
    }

    fn phone(&mut self) -> &mut Node {
        &mut self.world[0]
    }

    fn run(&mut self, seconds: f64) {
        self.world.run(seconds);
        for datagram in self.world.tap.replace(Vec::new()).unwrap() {
            match Message::parse(&datagram.bytes) {
                Some(message) => self.sent.push_back((datagram.to.remote, message)),
                None => self.media.push(datagram),
            }
        }
    }

    /// Takes the phone's next message with this method or status code, if it has sent one.
    fn take(&mut self, what: &str) -> Option<Message> {
        let is_it = |message: &Message| {
            message.status().map_or(message.method(), |code| code.to_string()) == what
        };
        let index = self.sent.iter().position(|(_, message)| is_it(message))?;
        let (to, message) = self.sent.remove(index)?;
        self.went_to = to;
        Some(message)
    }

    #[track_caller]
    fn expect_within(&mut self, seconds: u32, what: &str) -> Message {
        for _ in 0..=10 * seconds {
            self.run(0.1);
            if let Some(message) = self.take(what) {
                return message;
            }
        }
        panic!("no {what} among {:?}; the log is {:?}", self.sent, self.world[0].log());
    }

    #[track_caller]
    fn expect(&mut self, what: &str) -> Message {
        self.expect_within(0, what)
    }

    fn count(&mut self, what: &str) -> usize {
        std::iter::from_fn(|| self.take(what)).count()
    }

    /// `head` has `|` between its lines.
    fn inject(&mut self, head: &str, body: &str) {
        let kind = if body.starts_with("v=0") { "|Content-Type: application/sdp" } else { "" };
        let head = format!("{head}{kind}|Content-Length: {}", body.len())
            .replace("||", "|")
            .replace('|', "\r\n");
        let to = Route {
            port: Port::Sip(SipTransport::Udp),
            remote: (self.world[0].address.ip(), 5060).into(),
        };
        self.world.inject(&Datagram {
            from: self.source,
            to,
            bytes: format!("{head}\r\n\r\n{body}").into(),
        });
    }

    /// A status may be followed by `;tag=…`.
    fn respond(&mut self, request: &Message, status: &str, headers: &str, body: &str) {
        let (status, tag) = status.split_once(";tag=").unwrap_or((status, "x"));
        let [via, from, to, call_id, sequence] =
            ["Via", "From", "To", "Call-ID", "CSeq"].map(|name| request.header(name).unwrap());
        let to = if to.contains("tag=") { to } else { format!("{to};tag={tag}") };
        self.inject(&format!("SIP/2.0 {status}|Via: {via}|From: {from}|To: {to}|Call-ID: {call_id}|CSeq: {sequence}|{headers}"), body);
    }

    fn request(&mut self, method: &str, headers: &str, body: &str) {
        self.sequence += u32::from(method != "ACK");
        let Self { source, to, from, call_id, sequence, .. } = self;
        let head = format!(
            "{method} sip:conf@192.0.2.1 SIP/2.0|Via: SIP/2.0/UDP {source};branch=z9hG4bK{call_id}{method}{sequence}|Max-Forwards: 70|\
             From: {from}|To: {to}|Call-ID: {call_id}|CSeq: {sequence} {method}|Contact: <sip:bo@{source}>|{headers}"
        );
        self.inject(&head, body);
    }

    #[track_caller]
    fn ask(&mut self, method: &str, headers: &str, body: &str, status: &str) -> Message {
        self.request(method, headers, body);
        self.expect(status)
    }

    fn acknowledge(&mut self, body: &str) {
        self.request("ACK", "", body);
        self.run(0.1);
    }

    /// Sends a 500 Hz square wave in PCMU.
    fn talk(&mut self, from: SocketAddr, ssrc: u32, seconds: f64) {
        for _ in 0..(50.0 * seconds) as usize {
            let block = ((self.world.now - Time::ZERO).as_millis() / 20) as u32 + 1000 * ssrc;
            let mut bytes = Vec::new();
            let timestamp = Timestamp(160 * block);
            Header {
                marker: false,
                payload_type: PayloadType(0),
                sequence: Sequence(block as u16),
                timestamp,
                ssrc: Ssrc(ssrc),
            }
            .write(&mut bytes);
            bytes.extend((0..160).map(|n| if n % 16 < 8 { 0xa0 } else { 0x20 }));
            self.world.inject(&Datagram { from, to: Route::media((OWN, 5004).into()), bytes });
            self.run(0.02);
        }
    }

    /// Where the RTP of the next second goes, its type, and its payload's size.
    fn stream(&mut self) -> Option<(String, u8, usize)> {
        self.media.clear();
        self.run(1.0);
        let describe = |datagram: &Datagram| {
            let packet = Packet::parse(&datagram.bytes).ok()?;
            Some((
                datagram.to.remote.to_string(),
                packet.header.payload_type.0,
                packet.payload.len(),
            ))
        };
        self.media.iter().rev().find_map(describe)
    }

    fn ending(&mut self) -> Option<Ending> {
        self.run(3.0);
        self.phone().endpoint.ending().cloned()
    }

    fn hang_up(&mut self) {
        self.phone().host.driver.switches.has_quit = true;
    }
}
