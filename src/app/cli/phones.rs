//! `conf first --sip`, `conf second sip:…` and `conf serve --sip`.

use std::env;
use std::fs::File;
use std::io::{self, BufReader};
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::channel;
use std::time::Duration;

use super::args::{CallOptions, First, LineOptions, Second, Serve, SipOptions};
use super::calls::Connection;
use super::keys::read_secret;
use super::options::Defaults;
use super::run::Plan;
use super::{Failure, call};
use crate::app::control::Control;
use crate::app::public_address::PublicAddress;
use crate::app::ui::Console;
use crate::base::error::invalid;
use crate::base::route::{Route, SipTransport};
use crate::base::text::Lines;
use crate::endpoint::sip::{Account, Bridge, CODECS, PhoneSetup, SipConfig};
use crate::endpoint::{Kind, Role, random_bytes};
use crate::io::audio::OutputChoice;
use crate::io::event_loop::phones::{PhoneGateway, Signalling};
use crate::io::event_loop::{EventLoop, Gateway};
use crate::io::net::sip::{PortPool, SipSockets};
use crate::io::net::tls::Tls;
use crate::io::net::{self, Target};
use crate::wire::payload::{Format, PayloadMap};
use crate::wire::sip::{Credentials, Uri};

const PASSWORD_VARIABLE: &str = "CONF_SIP_PASSWORD";
const MAX_PASSWORD_FILE: u64 = 1 << 12;
const NO_KEYS: &str =
    "SIP, because telephones cannot take it; a sips: address or --srtp encrypts a call";
const RING: Duration = Duration::from_secs(60);
const PACKET: Duration = Duration::from_millis(20);
const MEDIA_PORTS: RangeInclusive<u16> = 40_000..=49_999;
/// A call with no sound from the peer has failed after so long: if somebody listens, and if not.
const SOUND_DUE: [Duration; 2] = [Duration::from_secs(3), Duration::from_secs(10)];

/// What the three commands have in common.
struct Agent<'a> {
    sip: &'a SipOptions,
    call: &'a CallOptions,
    public: Option<&'a PublicAddress>,
    certificate: Option<(&'a PathBuf, &'a PathBuf)>,
    /// Whether it waits for calls.
    listens: bool,
    is_tcp: bool,
}

impl<'a> Agent<'a> {
    fn of_line(
        sip: &'a SipOptions,
        line: &'a LineOptions,
        call: &'a CallOptions,
        is_tcp: bool,
    ) -> Result<Self, Failure> {
        let certificate = line.cert.as_ref().zip(line.cert_key.as_ref());
        call.check_with(&[
            ("--cert", line.cert.as_deref()),
            ("--cert-key", line.cert_key.as_deref()),
            ("--password-file", sip.password_file.as_deref()),
        ])?;
        Ok(Self {
            sip,
            call,
            public: line.public_address.as_ref(),
            certificate,
            listens: true,
            is_tcp,
        })
    }

    fn uri(&self, text: &str, flag: &str) -> Result<Uri, Failure> {
        // The text is not quoted, since it may hold a password.
        let uri: Uri = text
            .parse()
            .map_err(|why| Failure::Usage(format!("invalid value for '{flag}': {why}")))?;
        Ok(if self.is_tcp && !uri.is_secure() {
            uri.with_parameter("transport", Some("tcp"))
        } else {
            uri
        })
    }

    fn account(&self, text: &str, console: &mut Console) -> Result<Account, Failure> {
        let uri = self.uri(text, "--account")?;
        let own = uri
            .user()
            .ok_or_else(|| Failure::invalid(text, "--account", "expected sip:USER@HOST"))?;
        let password = match &self.sip.password_file {
            Some(path) => Some(read_secret(path, "password", read_password, console)?),
            None => env::var(PASSWORD_VARIABLE).ok(),
        };
        let user = self.sip.auth_user.clone().unwrap_or(own);
        Ok(Account {
            uri,
            credentials: password.map(|password| Credentials::new(user, password)),
            registers: self.listens,
        })
    }

    fn open(
        &self,
        event_loop: &EventLoop,
        console: &mut Console,
    ) -> Result<(SipConfig, SipSockets), Failure> {
        let Self { sip, call, .. } = *self;
        call.key(Some(NO_KEYS), console)?;
        let account = sip.account.as_deref().map(|text| self.account(text, console)).transpose()?;
        let proxy = sip.proxy.as_deref().map(|text| self.uri(text, "--proxy")).transpose()?;
        let public = self.public.map(|public| {
            let target: Target = public
                .host
                .parse()
                .map_err(|why: String| Failure::invalid(&public.host, "--public-address", &why))?;
            Ok::<_, Failure>((target.resolve(1)?.ip(), public.port))
        });
        let usual = SipTransport::Udp.usual_port();
        let anywhere =
            SocketAddr::from((Ipv4Addr::UNSPECIFIED, if self.listens { usual } else { 0 }));
        let address =
            sip.sip.as_ref().map_or(Ok(anywhere), |target| target.resolve_as_given(usual))?;
        let certificate = self.certificate.map(|(chain, key)| Tls::load(chain, key)).transpose()?;
        let mut sockets =
            SipSockets::open(address, event_loop.registry(), event_loop.waker().clone())?;
        if self.listens || certificate.is_some() {
            sockets.listen(certificate.map(|tls| tls.config))?;
        }
        let config = SipConfig {
            network: Arc::new(sockets.host.clone()),
            account,
            proxy,
            takes_any_caller: sip.any_caller,
            name: call.name.clone(),
            public: public.transpose()?,
            formats: CODECS.into(),
            packet: PACKET,
            is_stereo: call.channels() > Some(1),
            requires_srtp: sip.srtp,
            ring: sip.ring.unwrap_or(RING),
            secret: u128::from_le_bytes(random_bytes()?),
        };
        Ok((config, sockets))
    }
}

/// The password is the first line that is not empty. No error quotes it.
fn read_password(file: BufReader<File>) -> io::Result<String> {
    let mut lines = Lines::new(io::Read::take(file, MAX_PASSWORD_FILE))?;
    while let Some((line, _)) = lines.read()? {
        if !line.is_empty() {
            return Ok(line);
        }
    }
    Err(invalid("it holds no password"))
}

pub(super) fn first(first: &First, console: &mut Console) -> Result<(), Failure> {
    if first.multicast.is_some() {
        return Err(Failure::Usage(
            "-m cannot be used with SIP, since a telephone calls one host".into(),
        ));
    }
    let event_loop = EventLoop::new()?;
    let (config, sockets) = Agent::of_line(&first.sip, &first.line, &first.call, first.tcp)?
        .open(&event_loop, console)?;
    let port = sockets.address.port();
    let plan = Plan {
        greeting: Some(format!("Waiting for a SIP call on port {port}")),
        ..plan(&first.call, format!("conf first, SIP port {port}"), first.stay, sockets)
    };
    run(plan, setup(config, None, &first.line, &first.call), event_loop, console)
}

pub(super) fn second(second: &Second, callee: &str, console: &mut Console) -> Result<(), Failure> {
    if second.red {
        return Err(Failure::Usage(
            "--red cannot be used with SIP, since conf does not offer it there".into(),
        ));
    }
    let agent = Agent {
        listens: false,
        ..Agent::of_line(&second.sip, &second.line, &second.call, second.tcp)?
    };
    let callee = agent.uri(callee, "<ADDRESS>")?;
    let (_, format, frames) = second.format.choose(&second.call, Format::OPUS)?;
    let event_loop = EventLoop::new()?;
    let (mut config, sockets) = agent.open(&event_loop, console)?;
    if second.format.payload.is_some() || format != Format::OPUS {
        config.formats = vec![format];
    }
    config.packet = format.spec(1).duration(frames);
    let plan = Plan {
        greeting: Some(format!("Calling {}", callee.identity())),
        ..plan(&second.call, format!("conf second {}", callee.identity()), second.stay, sockets)
    };
    run(plan, setup(config, Some(callee), &second.line, &second.call), event_loop, console)
}

fn plan(options: &CallOptions, title: String, stays: bool, sockets: SipSockets) -> Plan<'_> {
    let gateways: Vec<Box<dyn Gateway>> = vec![Box::new(Signalling(sockets))];
    Plan {
        defaults: Defaults::Phone,
        stays,
        gateways,
        ..call::plan(options, PayloadMap::default(), title)
    }
}

fn setup(
    sip: SipConfig,
    callee: Option<Uri>,
    line: &LineOptions,
    options: &CallOptions,
) -> PhoneSetup {
    let sound_due = SOUND_DUE[usize::from(options.output == Some(OutputChoice::Discard))];
    PhoneSetup {
        sip,
        callee,
        port: options.port,
        keys: line.dtmf.clone().unwrap_or_default(),
        sound_due,
    }
}

fn run(
    plan: Plan<'_>,
    setup: PhoneSetup,
    event_loop: EventLoop,
    console: &mut Console,
) -> Result<(), Failure> {
    plan.run(event_loop, console, move |warn: &mut dyn FnMut(String)| {
        let transport = net::bind_for_phone(setup.port)?;
        let address =
            transport.local_address().unwrap_or((Ipv4Addr::UNSPECIFIED, setup.port).into());
        if address.port() != setup.port && setup.sip.public.is_some() {
            warn(format!(
                "port {} is taken, so the sound comes to port {}, which the NAT may not forward",
                setup.port,
                address.port()
            ));
        }
        let mut setup = PhoneSetup { port: address.port(), ..setup.clone() };
        // Tags and keys must differ from those of the last attempt.
        setup.sip.secret = u128::from_le_bytes(random_bytes()?);
        let format = setup.sip.formats[0];
        // The answer gives the real address and format.
        let role = match setup.callee {
            Some(_) => Role::Second {
                to: Route::media(address),
                format,
                frames: format.rate as usize / 50,
            },
            None => Role::First,
        };
        Ok(Connection { transport, address, role, kind: Kind::Phone(setup.into()) })
    })
}

/// Also returns where it listens.
pub(super) fn gateway(
    serve: &Serve,
    control: &mut Control,
    event_loop: &EventLoop,
    console: &mut Console,
) -> Result<(Box<dyn Gateway>, SocketAddr), Failure> {
    let Serve { sip, call, page, .. } = serve;
    // A public port is the page's or the room's, and a second address is the one that leads here.
    let public = page.public_address.get(1).or(page.public_address.first());
    let public = public.map(|public| PublicAddress { port: None, ..public.clone() });
    let certificate = page.cert.as_ref().zip(page.cert_key.as_ref());
    let agent =
        Agent { sip, call, public: public.as_ref(), certificate, listens: true, is_tcp: false };
    let (config, sockets) = agent.open(event_loop, console)?;
    let config = SipConfig { is_stereo: false, ..config };
    let ports = PortPool::new(
        serve.sip_ports.clone().unwrap_or(MEDIA_PORTS),
        call.dscp(false, false),
        event_loop.registry(),
    )?;
    let clock = event_loop.clock;
    let identity = call.config(Defaults::Server, PayloadMap::default(), clock.wall_clock).identity;
    let bridge = Bridge::new(config, identity, !serve.rooms.is_empty(), ports, clock.now());
    let (dial, dialled) = channel();
    control.dial = Some(Box::new(move |room, callee| {
        dial.send((room, callee.parse()?)).map_err(|_| "the server is stopping")
    }));
    SipSockets::prepare_tls();
    let address = sockets.address;
    Ok((Box::new(PhoneGateway::new(bridge, sockets, dialled)), address))
}
