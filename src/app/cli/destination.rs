//! A room on the command line: `conf join HOST/ROOM` and `conf serve --room ROOM`.

use std::str::FromStr;

use crate::endpoint::room::check_room_name;
use crate::io::net::Target;

/// A link has the page's port and not the room's, and its invitation does not reveal the key.
const LINK: &str = "a link is for a browser; join takes HOST or HOST/ROOM, and a file that holds \
 the link as --invite-file, or else --key-file";

/// A server, and perhaps one of its rooms.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Destination {
    pub server: Target,
    pub room: Option<String>,
}

impl FromStr for Destination {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.contains("://") {
            return Err(LINK.into());
        }
        let Some((server, room)) = text.split_once('/') else {
            return Ok(Self { server: text.parse()?, room: None });
        };
        let room = room_name(room.strip_suffix('/').unwrap_or(room))?;
        Ok(Self { server: server.parse()?, room: Some(room) })
    }
}

pub(super) fn room_name(text: &str) -> Result<String, String> {
    check_room_name(text).map(|()| text.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_room_follows_every_form_of_address() {
        for server in ["host", "host:6000", "127.0.0.1", "::1", "[::1]", "[::1]:6000", "fe80::1%1"]
        {
            for (suffix, room) in [("", None), ("/Red-1", Some("Red-1")), ("/a_b/", Some("a_b"))] {
                let expected =
                    Destination { server: server.parse().unwrap(), room: room.map(String::from) };
                assert_eq!(format!("{server}{suffix}").parse(), Ok(expected));
            }
        }
        for text in ["/red", "host/", "host/a/b", "host/red:6000", "host/é", "https://host/red"] {
            assert!(text.parse::<Destination>().is_err(), "{text}");
        }
    }
}
