//! The options for telephones.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use clap::Args;

use crate::app::cli::values;
use crate::app::public_address::PublicAddress;
use crate::io::net::Target;
use crate::wire::dtmf;

pub(super) const HEADING: &str = "Telephones";

/// Whom `conf second` calls.
#[derive(Clone, Debug)]
pub(in crate::app::cli) enum Callee {
    Host(Target),
    /// A SIP URI, as typed.
    Phone(String),
}

impl FromStr for Callee {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_scheme =
            |scheme: &str| ["sip", "sips"].contains(&scheme.to_ascii_lowercase().as_str());
        match text.split_once(':') {
            // A host may be named sip, and have a port.
            Some((scheme, rest)) if is_scheme(scheme) && rest.parse::<u16>().is_err() => {
                Ok(Self::Phone(text.into()))
            }
            _ => text.parse().map(Self::Host),
        }
    }
}

#[derive(Debug, Args)]
#[command(next_help_heading = HEADING)]
pub(in crate::app::cli) struct SipOptions {
    /// Take calls from telephones, by SIP over UDP and TCP. For second, this only chooses its own
    /// address [default: port 5060 of every address]
    #[arg(long, value_name = "ADDRESS:PORT", num_args = 0..=1, default_missing_value = "0.0.0.0", value_parser = values::page)]
    pub sip: Option<Target>,

    /// Your SIP identity, as in sip:door@pbx.example. first and serve register it there
    #[arg(long, value_name = "URI")]
    pub account: Option<String>,

    /// The file with the account's password [default: the environment variable CONF_SIP_PASSWORD]
    #[arg(long, value_name = "FILE", requires = "account")]
    pub password_file: Option<PathBuf>,

    /// The user name that goes with the password [default: the account's]
    #[arg(long, value_name = "NAME", requires = "account")]
    pub auth_user: Option<String>,

    /// Send calls and the registration through this outbound proxy, as in sip:proxy.example
    #[arg(long, value_name = "URI")]
    pub proxy: Option<String>,

    /// Also take calls that do not come through the account's registrar
    #[arg(long, requires = "account")]
    pub any_caller: bool,

    /// Encrypt the sound with SRTP, and refuse a call that cannot. The keys are safe only over TLS
    #[arg(long)]
    pub srtp: bool,

    /// Give up a call that is not answered within this many seconds [default: 60]
    #[arg(long, value_name = "SECONDS", value_parser = values::seconds)]
    pub ring: Option<Duration>,
}

/// What only first and second have.
#[derive(Debug, Args)]
#[command(next_help_heading = HEADING)]
pub(in crate::app::cli) struct LineOptions {
    /// Press these keys once the call is answered: 0 to 9, *, # and A to D. A comma waits for a second
    #[arg(long, value_name = "KEYS", value_parser = dtmf::parse_keys)]
    pub dtmf: Option<String>,

    /// Where phones reach this host from outside its NAT: HOST, or HOST:PORT if SIP's port is mapped
    /// to another
    #[arg(long, value_name = "ADDRESS")]
    pub public_address: Option<PublicAddress>,

    /// Also take SIP over TLS, at the next port, with this certificate and its chain in PEM format
    #[arg(long, value_name = "FILE", requires = "cert_key")]
    pub cert: Option<PathBuf>,

    /// The private key of --cert, in PEM format
    #[arg(long, value_name = "FILE", requires = "cert")]
    pub cert_key: Option<PathBuf>,
}

impl SipOptions {
    /// Whether a command that waits is to take SIP calls.
    pub fn is_on(&self) -> bool {
        self.sip.is_some() || self.account.is_some()
    }

    /// Names an option that was given, and that means nothing without SIP.
    pub fn given(&self, line: Option<&LineOptions>) -> Option<&'static str> {
        let options = [
            ("--sip", self.sip.is_some()),
            ("--account", self.account.is_some()),
            ("--proxy", self.proxy.is_some()),
            ("--srtp", self.srtp),
            ("--ring", self.ring.is_some()),
            ("--dtmf", line.is_some_and(|line| line.dtmf.is_some())),
            ("--public-address", line.is_some_and(|line| line.public_address.is_some())),
            ("--cert", line.is_some_and(|line| line.cert.is_some())),
        ];
        options.into_iter().find_map(|(name, is_given)| is_given.then_some(name))
    }
}

pub(super) fn port_range(text: &str) -> Result<RangeInclusive<u16>, &'static str> {
    let range = text
        .split_once('-')
        .and_then(|(low, high)| Some(low.parse::<u16>().ok()?..=high.parse().ok()?));
    let has_pair = |range: &RangeInclusive<u16>| {
        *range.start() > 0 && range.len() >= 2 + usize::from(range.start() % 2)
    };
    range
        .filter(has_pair)
        .ok_or("expected ports such as 40000-40999, with at least an even one and the next")
}
