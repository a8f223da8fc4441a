//! `conf serve --web`.

use super::{Failure, args};
use crate::endpoint::private::Key;
use crate::io::event_loop::{EventLoop, HttpServer};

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
    let Some(target) = &serve.web else { return Ok(None) };
    let settings = Settings {
        address: target.resolve_as_given(DEFAULT_PORT)?,
        name: target.name().map(Into::into),
        certificate: serve.cert.clone().zip(serve.cert_key.clone()),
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
    match serve.web {
        Some(_) => {
            Err(Failure::Usage("--web needs a conf that was built with the feature `web`".into()))
        }
        None => Ok(None),
    }
}
