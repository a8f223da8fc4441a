//! The rooms that `conf serve` holds.

use std::net::SocketAddr;

use super::Failure;
use super::args::Serve;
use crate::endpoint::FrameLength;
use crate::endpoint::random_bytes;
use crate::endpoint::room::{MAX_ROOMS, RoomConfig, Service};
use crate::io::event_loop::{EventLoop, spawn_room_thread};
use crate::io::state_folder::StateFolder;
use crate::wire::payload::Format;

impl Serve {
    /// Returns the settings of each room. `format` is that of a multicast mix.
    pub(super) fn room_settings(&self, format: Format) -> Result<Vec<RoomConfig>, Failure> {
        check_names(&self.rooms)?;
        let port = self.call.port;
        let count = self.rooms.len().max(1);
        let frame = self.frame();
        let settings = |index: usize| {
            let group =
                self.multicast.map(|ip| SocketAddr::new(ip, group_port(port, index, count)));
            Ok(RoomConfig {
                name: self.rooms.get(index).cloned(),
                max_members: self.max,
                port,
                frame,
                group: group.map(|group| (group, format)),
                secret: u128::from_le_bytes(random_bytes()?),
            })
        };
        (0..count).map(settings).collect()
    }

    /// A length that no room has is left unused.
    fn frame(&self) -> FrameLength {
        let usual = if self.call.music { FrameLength::SHORTEST } else { FrameLength::USUAL };
        let millis = self.format.length.as_ref().and_then(|length| length.parse::<f64>().ok());
        match millis {
            _ if self.multicast.is_some() => FrameLength::USUAL,
            // Rooms of speech have been started with this length, and must keep their noise gate.
            Some(10.0) if !self.call.music => FrameLength::USUAL,
            Some(millis) => millis.try_into().unwrap_or_default(),
            None => usual,
        }
    }

    /// Reads the state, and starts the further threads.
    pub(super) fn service(
        &self,
        event_loop: &EventLoop,
    ) -> Result<(Service, Option<StateFolder>), Failure> {
        let (folder, state) = self.state.as_deref().map(StateFolder::open).transpose()?.unzip();
        let is_controlled = self.call.control.is_some();
        let has_stored_room =
            state.as_ref().is_some_and(|state| state.opened_rooms().next().is_some());
        let most_rooms =
            if is_controlled || has_stored_room { MAX_ROOMS } else { self.rooms.len() };
        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        let threads = self.threads.unwrap_or_else(cores).min(most_rooms);
        let shards = (1..threads).map(|number| spawn_room_thread(event_loop, number));
        Ok((Service { state, is_controlled, shards: shards.collect::<Result<_, _>>()? }, folder))
    }
}

fn check_names(names: &[String]) -> Result<(), Failure> {
    if names.len() > MAX_ROOMS {
        let count = names.len();
        return Err(Failure::Usage(format!("a server holds up to {MAX_ROOMS} rooms, not {count}")));
    }
    for (index, name) in names.iter().enumerate() {
        if let Some(earlier) = names[..index].iter().find(|other| other.eq_ignore_ascii_case(name))
        {
            let why = format!("there is already a room named {earlier}");
            return Err(Failure::invalid(name, "--room <NAME>", &why));
        }
    }
    Ok(())
}

/// Each room's multicast mix has a port of its own. None is the server's port, where a broadcast
/// would come back.
fn group_port(port: u16, index: usize, count: usize) -> u16 {
    let step = 2 * (index as u16 + 1);
    if usize::from(port) + 2 * count < u16::MAX.into() { port + step } else { port - step }
}

/// The line that a server prints first. `takes_part` is whether it has an input or an output.
pub(super) fn greeting(rooms: &[RoomConfig], takes_part: bool) -> String {
    let port = rooms[0].port;
    let names = Vec::from_iter(rooms.iter().filter_map(|room| room.name.as_deref()));
    let served = match names[..] {
        [] => "a room".into(),
        [name] => format!("the room {name}"),
        _ => format!("the rooms {}", names.join(", ")),
    };
    let groups = Vec::from_iter(rooms.iter().filter_map(|room| Some(room.group?.0.to_string())));
    let mixes = if rooms.len() > 1 { "mixes" } else { "mix" };
    let to_groups = rooms[0]
        .group
        .map(|(_, format)| format!(", with the {mixes} as {format} to {}", groups.join(", ")))
        .unwrap_or_default();
    let own_sound = match names[..] {
        [first, _, ..] if takes_part => format!("; --input and --output are in {first} only"),
        _ => String::new(),
    };
    let frames = match rooms[0].frame {
        FrameLength::USUAL => String::new(),
        short => format!(", in frames of {} ms", f64::from(short)),
    };
    format!("Serving {served} on port {port}, over UDP and TCP{frames}{to_groups}{own_sound}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_room_has_its_own_multicast_port() {
        let ports = |port, count| Vec::from_iter((0..count).map(|n| group_port(port, n, count)));
        assert_eq!(ports(5004, 3), [5006, 5008, 5010]);
        assert_eq!([ports(65532, 1), ports(65533, 1)], [[65534], [65531]]);
        assert_eq!(ports(65532, 2), [65530, 65528]);
    }
}
