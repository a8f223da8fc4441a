//! `conf serve --web`.

use std::path::PathBuf;

use clap::Args;

use super::{Failure, args, values};
use crate::endpoint::private::Key;
use crate::io::event_loop::{EventLoop, HttpServer};
use crate::io::net::Target;

#[derive(Debug, Args)]
pub(super) struct PageOptions {
    /// Also serve a web page from which browsers can join. Any address other than loopback uses
    /// HTTPS [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDRESS:PORT", num_args = 0..=1, default_missing_value = "127.0.0.1", value_parser = values::page, hide = !cfg!(feature = "web"))]
    pub web: Option<Target>,

    /// The web page's TLS certificate and its chain, in PEM format [default: a self-signed one]
    #[arg(long, value_name = "FILE", requires_all = ["web", "cert_key"], hide = !cfg!(feature = "web"))]
    pub cert: Option<PathBuf>,

    /// The private key of --cert, in PEM format
    #[arg(long, value_name = "FILE", requires = "cert", hide = !cfg!(feature = "web"))]
    pub cert_key: Option<PathBuf>,
}

/// The HTTP server, and the lines to print that give the page's address.
type Page = (Box<dyn HttpServer>, Vec<String>);

#[cfg(feature = "web")]
pub(super) fn open(
    serve: &args::Serve,
    key: Option<&Key>,
    event_loop: &EventLoop,
) -> Result<Option<Page>, Failure> {
    use crate::app::web::{Settings, Site};

    const DEFAULT_PORT: u16 = 8080;
    let Some(target) = &serve.page.web else { return Ok(None) };
    let settings = Settings {
        address: target.resolve_as_given(DEFAULT_PORT)?,
        name: target.name().map(Into::into),
        certificate: serve.page.cert.clone().zip(serve.page.cert_key.clone()),
        key: key.cloned(),
    };
    let site = Site::open(settings, event_loop.registry(), event_loop.clock)?;
    let directions = site.directions.clone();
    Ok(Some((Box::new(site), directions)))
}

#[cfg(not(feature = "web"))]
pub(super) fn open(
    serve: &args::Serve,
    _: Option<&Key>,
    _: &EventLoop,
) -> Result<Option<Page>, Failure> {
    match serve.page.web {
        Some(_) => {
            Err(Failure::Usage("--web needs a conf that was built with the feature `web`".into()))
        }
        None => Ok(None),
    }
}
