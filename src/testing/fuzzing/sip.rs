//! A phone that waits and one that calls, each given a stranger's messages.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::base::route::{Port, Route, SipTransport};
use crate::base::time::Time;
use crate::endpoint::sip::{Account, CODECS, Phone, PhoneSetup, SipConfig, SipNetwork};
use crate::endpoint::{Endpoint, Role};
use crate::io::defaults::plain_config;
use crate::media::frames::Frames;
use crate::media::playout::Delay;
use crate::wire::sip::{Credentials, Framer, Message, Uri};

/// The addresses of every name.
pub(crate) const NAMED: [[u8; 4]; 2] = [[192, 0, 2, 8], [192, 0, 2, 9]];

/// A host at this address, which a test may change.
pub(crate) struct VirtualNetwork(pub Mutex<IpAddr>);

impl SipNetwork for VirtualNetwork {
    fn resolve(&self, uri: &Uri) -> Option<Result<Vec<Route>, String>> {
        let hosts = uri.ip().map_or(NAMED.map(IpAddr::from).into(), |ip| vec![ip]);
        let port = Port::Sip(uri.transport().unwrap_or(SipTransport::Udp));
        Some(Ok(hosts.into_iter().map(|ip| Route { port, remote: (ip, 5060).into() }).collect()))
    }

    fn local_address(&self, _: Route) -> SocketAddr {
        (*self.0.lock().unwrap(), 5060).into()
    }

    fn failure(&self, _: Route) -> Option<String> {
        None
    }
}

/// The usual settings of a phone at `ip`.
pub(crate) fn phone_setup(ip: IpAddr, callee: Option<&str>) -> PhoneSetup {
    let sip = SipConfig {
        network: Arc::new(VirtualNetwork(ip.into())),
        account: None,
        proxy: None,
        takes_any_caller: false,
        name: None,
        public: None,
        formats: CODECS.into(),
        packet: Duration::from_millis(20),
        is_stereo: false,
        requires_srtp: false,
        ring: Duration::from_secs(60),
        secret: ip.to_string().bytes().fold(0, |sum, byte| sum << 8 | u128::from(byte)),
    };
    let callee = callee.map(|uri| uri.parse().unwrap());
    PhoneSetup { sip, callee, port: 5004, keys: String::new(), sound_due: Duration::from_secs(3) }
}

pub(crate) fn account(uri: &str, registers: bool) -> Option<Account> {
    let credentials = Some(Credentials::new("ana".into(), "open sesame".into()));
    Some(Account { uri: uri.parse().unwrap(), credentials, registers })
}

pub(crate) fn phone(setup: PhoneSetup, now: Time) -> Phone {
    let mut config =
        plain_config(Role::First, Delay::Adaptive, Duration::ZERO, Some("phone".into()), None);
    config.seed = setup.sip.secret as u64;
    Phone::new(setup, config, now)
}

/// The messages are separated by `~`. In them, `$Name` stands for that header of the phone's last message.
pub fn sip(input: &[u8]) {
    let mut framer = Framer::default();
    input.chunks(97).try_for_each(|chunk| framer.push(chunk).map(drop));
    let route = Route { port: Port::Sip(SipTransport::Udp), remote: (NAMED[0], 5060).into() };
    for callee in [None, Some("sip:100@pbx.example")] {
        let mut setup = phone_setup([192, 0, 2, 1].into(), callee);
        setup.sip.account = account("sip:ana@pbx.example", callee.is_none());
        setup.sip.formats.rotate_left(1);
        setup.keys = "1".into();
        let mut now = Time::ZERO;
        let mut phone = phone(setup, now);
        let mut last = None;
        for message in input.split(|&byte| byte == b'~').take(16).chain([&[][..]; 2]) {
            now += Duration::from_secs(if message.is_empty() { 40 } else { 1 });
            phone.handle_timeout(now);
            if let Some(audio) = phone.audio()
                && let Some((spec, frames)) = audio.capture_block()
            {
                let mut block = Frames::new(spec);
                block.resize(frames);
                audio.handle_capture(now, &mut block);
            }
            drain(&mut phone, &mut last);
            let filled = |last: &Message| {
                let fill = |text: String, name| {
                    text.replace(&format!("${name}"), &last.header(name).unwrap_or_default())
                };
                ["Via", "From", "To", "Call-ID", "CSeq"]
                    .into_iter()
                    .fold(String::from_utf8_lossy(message).into(), fill)
            };
            let message = last
                .as_ref()
                .filter(|_| message.contains(&b'$'))
                .map_or(message.to_vec(), |last| filled(last).into());
            phone.handle_datagram(now, route, &message);
            drain(&mut phone, &mut last);
        }
    }
}

fn drain(phone: &mut Phone, last: &mut Option<Message>) {
    while let Some((_, datagram)) = phone.poll_transmit() {
        *last = Message::parse(datagram).or(last.take());
    }
    while phone.poll_event().is_some() {}
}
