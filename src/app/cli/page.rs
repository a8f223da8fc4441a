//! `conf serve --web` and `--public-address`: the ways into a room that the server prints.

use super::{Failure, args};
use crate::app::public_address::{PublicAddress, authority};
use crate::app::room_names::RoomNames;
use crate::app::ui::Console;
use crate::endpoint::Key;
use crate::io::event_loop::{EventLoop, Gateway};
use crate::io::net::Target;

const DEFAULT_ROOM_PORT: u16 = 5004;

#[derive(Default)]
pub(super) struct Page {
    pub gateways: Vec<Box<dyn Gateway>>,
    /// The lines to print that tell others how to join.
    pub directions: Vec<String>,
    /// The address of the page, to which a room's name is added.
    pub url: Option<String>,
}

pub(super) fn open(
    serve: &args::Serve,
    key: Option<&Key>,
    room_names: &RoomNames,
    event_loop: &EventLoop,
    console: &mut Console,
) -> Result<Page, Failure> {
    let public = &serve.page.public_address;
    if public.iter().skip(1).any(|further| further.ip().is_none()) {
        return Err(Failure::Usage(
            "only the first --public-address may be a name or a URL; any further one is IP or \
             IP:PORT"
                .into(),
        ));
    }
    let mut page = match &serve.page.web {
        Some(target) => open_site(target, serve, key, room_names, event_loop, console)?,
        None if public.iter().any(|public| public.scheme.is_some()) => {
            return Err(Failure::Usage(
                "a URL as --public-address is the page's, and needs --web; without a page, give \
                 HOST or HOST:PORT"
                    .into(),
            ));
        }
        None => Page::default(),
    };
    // A second address is given when the first leads to another machine.
    if let Some(public) = public.get(1).or(public.first()) {
        page.directions.extend(join_commands(public, serve, key.is_some()));
    }
    Ok(page)
}

fn join_commands(public: &PublicAddress, serve: &args::Serve, is_private: bool) -> Vec<String> {
    // With a page, a public port is the page's.
    let port = public.port.filter(|_| serve.page.web.is_none()).unwrap_or(serve.call.port);
    let server = authority(&public.host, port, DEFAULT_ROOM_PORT);
    let key = if is_private { " --key-file FILE" } else { "" };
    let command = |room: &str| format!("From a terminal: conf join {server}{room}{key}");
    if serve.rooms.is_empty() {
        return vec![command("")];
    }
    serve.rooms.iter().map(|room| command(&format!("/{room}"))).collect()
}

#[cfg(feature = "web")]
fn open_site(
    target: &Target,
    serve: &args::Serve,
    key: Option<&Key>,
    room_names: &RoomNames,
    event_loop: &EventLoop,
    console: &mut Console,
) -> Result<Page, Failure> {
    use crate::app::web::{Site, SiteConfig};
    use crate::endpoint::driver::Observer;

    const DEFAULT_PORT: u16 = 8080;
    let address = target.resolve_as_given(DEFAULT_PORT)?;
    let further = serve.page.public_address.iter().skip(1);
    let settings = SiteConfig {
        address,
        name: target.name().map(Into::into),
        public: serve.page.public_address.first().cloned(),
        public_sound: further
            .filter_map(|public| Some((public.ip()?, public.port.unwrap_or(address.port())).into()))
            .collect(),
        certificate: serve.page.cert.clone().zip(serve.page.cert_key.clone()),
        key: key.cloned(),
        dscp: serve.call.dscp(false, false),
        rooms: serve.rooms.clone(),
        open_rooms: room_names.clone(),
    };
    let warn = &mut |text| console.warn(text);
    let site = Site::open(&settings, event_loop.registry(), event_loop.clock, warn)?;
    Ok(Page {
        directions: site.directions.clone(),
        url: Some(site.url()),
        gateways: vec![Box::new(site)],
    })
}

#[cfg(not(feature = "web"))]
fn open_site(
    _: &Target,
    _: &args::Serve,
    _: Option<&Key>,
    _: &RoomNames,
    _: &EventLoop,
    _: &mut Console,
) -> Result<Page, Failure> {
    Err(Failure::Usage("--web needs a conf that was built with the feature `web`".into()))
}
