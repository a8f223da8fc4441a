//! Makes a command's call, and with `--stay` one call after another.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::Failure;
use super::report::Reporter;
use crate::base::error::{Error, Result, Unanswered};
use crate::base::retry::BackOff;
use crate::endpoint::Key;
use crate::endpoint::driver::{Driver, Input, Io, Observer, Output};
use crate::endpoint::{Config, Ending, Kind, Role, Setup};
use crate::io::defaults::random;
use crate::io::event_loop::{EventLoop, Sockets};
use crate::io::net::{Dscp, Transport};

/// A call that has lasted this long shows that the trouble before it is over.
const MIN_GOOD_CALL: Duration = Duration::from_secs(10);

/// Open sockets, and the endpoint that is to run on them.
pub(super) struct Connection {
    pub transport: Transport,
    /// Where the call is, as far as that is known yet.
    pub address: SocketAddr,
    pub role: Role,
    pub kind: Kind,
}

/// Looks up the peer and opens the sockets. It may block, and is given a way to warn.
pub(super) trait Connect:
    Fn(&mut dyn FnMut(String)) -> Result<Connection, Failure> + Send + Sync + 'static
{
}

impl<F: Fn(&mut dyn FnMut(String)) -> Result<Connection, Failure> + Send + Sync + 'static> Connect
    for F
{
}

/// Whether waiting may cure it: the network, a name, the peer or a sound device is not there.
pub(super) fn is_passing(failure: &Failure) -> bool {
    let Failure::Run(error) = failure else { return false };
    match error {
        Error::Bind { cause, .. } => cause.kind() == ErrorKind::AddrNotAvailable,
        Error::Resolve { .. }
        | Error::Unreachable { .. }
        | Error::Connect { .. }
        | Error::Join { .. }
        | Error::Interface { .. }
        | Error::Ended(_)
        | Error::Unanswered(Unanswered::Busy | Unanswered::NoAnswer, _)
        | Error::DeviceLost { .. } => true,
        _ => false,
    }
}

/// All that outlasts a call.
pub(super) struct Calls<'a> {
    pub event_loop: EventLoop,
    pub driver: Driver,
    pub network: Sockets,
    pub input: Box<dyn Input>,
    pub output: Box<dyn Output>,
    pub reporter: Reporter<'a>,
    pub config: Config,
    pub key: Option<Key>,
    pub dscp: Dscp,
}

/// What comes after a call that has ended well.
enum Next {
    Exit,
    CallAgain,
}

impl Calls<'_> {
    pub fn run(
        &mut self,
        mut connection: Result<Connection, Failure>,
        connect: Arc<dyn Connect>,
    ) -> Result<(), Failure> {
        let clock = self.event_loop.clock;
        let mut back_off = BackOff::default();
        // Each cause is told once, so that a long outage does not fill the log.
        let mut told = HashSet::new();
        loop {
            let began = clock.now();
            let outcome = connection.and_then(|connection| Ok(self.converse(connection)?));
            if clock.now() - began >= MIN_GOOD_CALL {
                back_off = BackOff::default();
                told.clear();
            }
            let line = match outcome {
                Ok(Next::Exit) => return Ok(()),
                Ok(Next::CallAgain) => "the peer has hung up; calling again".into(),
                Err(failure) if self.config.stays && is_passing(&failure) => {
                    format!("{failure} (trying again)")
                }
                Err(failure) => return Err(failure),
            };
            if told.insert(line.clone()) {
                self.reporter.warn(line);
            }
            self.network.transport = Transport::default();
            let pause = back_off.next_pause(random());
            let connect = connect.clone();
            let try_again = move || {
                thread::sleep(pause);
                let mut warnings = Vec::new();
                (connect(&mut |text| warnings.push(text)), warnings)
            };
            let switches = &mut self.driver.switches;
            let Some((next, warnings)) =
                self.event_loop.wait_for(try_again, &mut self.reporter, switches)?
            else {
                return Ok(());
            };
            let is_new = |warning: &String| told.insert(warning.clone());
            warnings.into_iter().filter(is_new).for_each(|warning| self.reporter.warn(warning));
            connection = next;
        }
    }

    /// Makes one call. A first that stays answers every call that comes to its sockets.
    fn converse(&mut self, connection: Connection) -> Result<Next> {
        let Connection { transport, role, kind, .. } = connection;
        let clock = self.event_loop.clock;
        let mut config = Config { role, seed: random(), ..self.config.clone() };
        config.identity.ssrc = role.ssrc();
        let mut setup = Setup { kind, config, key: self.key.clone() };
        if let Kind::Guest(applicant) = &mut setup.kind {
            applicant.watch = self.reporter.live.is_some();
            applicant.faders = self.driver.switches.volumes.all();
        }
        self.network.transport = transport.marked(self.dscp);
        self.driver.connect(setup.link(clock.now()));
        let mut endpoint = setup.endpoint(clock.now());
        loop {
            let mut io = Io {
                network: &mut self.network,
                input: &mut *self.input,
                output: &mut *self.output,
                observer: &mut self.reporter,
            };
            let outcome = self.event_loop.run(&mut self.driver, &mut *endpoint, &mut io);
            let is_last = !self.config.stays || self.driver.switches.has_quit;
            if !is_last {
                self.input.stop();
                self.output.stop();
            }
            if let Some(sentence) = endpoint.diagnosis() {
                self.reporter.warn(format!("the call was poor. {sentence}"));
            }
            match (outcome, role) {
                (Ok(summary), _) => self.reporter.console.summarise(&summary),
                (Err(Error::Ended(why)), Role::First) if !is_last => self.reporter.warn(why),
                (Err(error), _) => return Err(error),
            }
            // A pipe cannot be played again, so every later call would end at once.
            if is_last || (self.driver.ends_with_input && self.input.has_ended()) {
                return Ok(Next::Exit);
            }
            if let Role::Second { .. } = role {
                let has_peer_left = endpoint.ending() == Some(&Ending::PeerLeft);
                return Ok(if has_peer_left { Next::CallAgain } else { Next::Exit });
            }
            self.driver.restart(clock.now(), &mut *endpoint);
            self.reporter.console.say("The call has ended; waiting for the next");
        }
    }
}
