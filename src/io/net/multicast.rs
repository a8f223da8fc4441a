//! Follows the network to a multicast group.
//!
//! A socket joins a group on one interface. So when the interface comes up late, is made anew, or
//! gives way to another, the group must be joined again.

use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

use super::SocketOptions;
use super::address::source_for;
use super::interface::{Interface, owner_of};
use crate::io::platform;

/// Between the tokens of the UDP sockets and those of TCP.
const TOKEN: Token = Token(99);

/// Where this host is connected to a group's network.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Attachment {
    /// `None` leaves the choice to the routing table.
    pub chosen: Option<Interface>,
    pub source: IpAddr,
    pub name: String,
    index: u32,
}

pub(super) struct GroupWatch {
    pub group: SocketAddr,
    pub options: SocketOptions,
    /// `None` while no network leads to the group.
    pub attachment: Option<Attachment>,
    /// Readable after a change of this host's interfaces, addresses or routes.
    changes: socket2::Socket,
    is_watched: bool,
    is_readable: bool,
}

impl GroupWatch {
    /// Call it before joining, so that no change is missed. Returns `None` if `group` is not a
    /// multicast address, or the system reports no changes.
    pub fn new(group: SocketAddr, options: &SocketOptions) -> Option<Self> {
        let changes = group.ip().is_multicast().then(platform::watch_network)?.ok()?;
        let options = options.clone();
        let mut watch = Self {
            group,
            options,
            attachment: None,
            changes,
            is_watched: false,
            is_readable: false,
        };
        watch.attachment = watch.find_attachment();
        Some(watch)
    }

    pub fn watch(&mut self, registry: &Registry) -> io::Result<()> {
        if std::mem::replace(&mut self.is_watched, true) {
            return Ok(());
        }
        registry.register(&mut SourceFd(&self.changes.as_raw_fd()), TOKEN, Interest::READABLE)
    }

    pub fn note_ready(&mut self, token: Token) {
        self.is_readable |= token == TOKEN;
    }

    /// Returns the attachment, if there is a new one.
    pub fn poll(&mut self) -> Option<Attachment> {
        const MAX_MESSAGES: usize = 4096;
        std::mem::take(&mut self.is_readable).then_some(())?;
        // Any message is a reason to look again, so their content does not matter.
        let is_drained = |read: io::Result<usize>| {
            read.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
        };
        self.is_readable =
            !(0..MAX_MESSAGES).any(|_| is_drained((&self.changes).read(&mut [0; 64])));
        let found = self.find_attachment();
        let has_changed = std::mem::replace(&mut self.attachment, found) != self.attachment;
        self.attachment.clone().filter(|_| has_changed)
    }

    fn find_attachment(&self) -> Option<Attachment> {
        let wanted = self.options.interface.as_ref();
        let chosen =
            wanted.map(|wanted| Interface::find(wanted, self.group.ip())).transpose().ok()?;
        let source = source_for(self.group, chosen.as_ref()).ok()?.ip();
        let (name, index) = owner_of(source)?;
        Some(Attachment { chosen, source, name, index })
    }
}
