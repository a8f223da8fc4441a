//! One of a [`Session`]'s channels, or one room with all four, as the driver sees an endpoint.

use std::time::Duration;

use super::{ChannelId, Session};
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::{AudioPath, Controls, Ending, Endpoint, Event};

pub(super) struct ChannelEndpoint<'a> {
    pub session: &'a mut Session,
    /// Of a room, its audio channel.
    pub id: ChannelId,
}

impl Endpoint for ChannelEndpoint<'_> {
    fn handle_datagram(&mut self, now: Time, route: Route, datagram: &[u8]) -> bool {
        if self.session.rooms.contains_key(&self.id) {
            self.session.handle_room_datagram(now, self.id, route, datagram);
        } else {
            self.session.handle_datagram(
                self.session.instant(now),
                self.id,
                route.remote,
                datagram,
            );
        }
        true
    }

    fn handle_timeout(&mut self, now: Time) {
        let Session { channels, rooms, .. } = self.session;
        channels.get_mut(&self.id).into_iter().for_each(|channel| channel.handle_timeout(now));
        rooms.get_mut(&self.id).into_iter().for_each(|client| client.handle_timeout(now));
    }

    fn poll_timeout(&self) -> Option<Time> {
        let Session { channels, rooms, .. } = &self.session;
        Time::soonest(
            channels.get(&self.id).and_then(|channel| channel.poll_timeout()),
            rooms.get(&self.id).and_then(|client| client.poll_timeout()),
        )
    }

    fn poll_transmit(&mut self) -> Option<(Route, &[u8])> {
        let Session { channels, leaving, rooms, .. } = self.session;
        leaving.retain(|(_, channel)| channel.has_transmit());
        let leaving = leaving.iter_mut().find(|(id, _)| *id == self.id).map(|(_, channel)| channel);
        let channel = channels.get_mut(&self.id).or(leaving);
        let Some(client) = rooms.get_mut(&self.id) else { return channel?.poll_transmit() };
        let server = client.server;
        client.poll_transmit().or_else(|| Some((server, channel?.poll_transmit()?.1)))
    }

    fn poll_event(&mut self) -> Option<Event> {
        self.session.rooms.get_mut(&self.id)?.poll_event()
    }

    fn audio(&mut self) -> Option<&mut dyn AudioPath> {
        None
    }

    fn round_trip(&self) -> Option<Duration> {
        self.session.rooms.get(&self.id)?.round_trip()
    }

    fn ending(&self) -> Option<&Ending> {
        self.session.rooms.get(&self.id)?.ending()
    }
}

impl Controls for ChannelEndpoint<'_> {
    fn hang_up(&mut self, now: Time) {
        self.session.remove_channel(self.session.instant(now), self.id);
    }
}
