//! Joins a multicast group again when the network has changed.

use socket2::SockRef;

use super::multicast::{Attachment, GroupWatch};
use super::open::{dial, join};
use super::{Socket, Transport};
use crate::base::error::Result;
use crate::endpoint::Notice;
use crate::endpoint::driver::NetworkEvent;

impl Transport {
    /// Joins the group again if the network has changed.
    pub(super) fn follow_network(&mut self) {
        let Some(mut watch) = self.group.take() else { return };
        if let Some(attachment) = watch.poll() {
            let event = match self.attach(&watch, &attachment) {
                Ok(()) => NetworkEvent::Notice(Notice::GroupJoined {
                    group: watch.group.ip(),
                    interface: attachment.name,
                }),
                Err(error) => {
                    // The next change brings another try.
                    watch.attachment = None;
                    NetworkEvent::Warning(error.to_string())
                }
            };
            self.events.push_back(event);
        }
        self.group = Some(watch);
    }

    fn attach(&mut self, watch: &GroupWatch, attachment: &Attachment) -> Result<()> {
        let GroupWatch { group, ref options, .. } = *watch;
        for socket in &mut self.sockets {
            if socket.local.ip() == group.ip() {
                let address = (group.ip(), socket.local.port()).into();
                *socket = Socket::new(join(address, attachment.chosen)?, socket.port)?;
            } else if socket.local.is_ipv4() == group.is_ipv4() {
                options.configure_multicast(&SockRef::from(&*socket), group, attachment.chosen)?;
            }
        }
        if self.dialled.is_some() && self.sockets[0].local.ip() != attachment.source {
            self.move_to(dial(options, group, &mut drop)?);
        }
        Ok(())
    }
}
