//! Dispatches to the ALSA, PulseAudio, PipeWire or JACK back end.

use cpal::{Error, ErrorKind};

use super::host::{Device, Host, Listing, Preference};
use super::{Direction, alsa, pulse};

impl Host {
    /// The device with exactly this `name`, or the default one.
    pub fn device(
        self,
        direction: Direction,
        name: Option<&str>,
        preference: Preference,
    ) -> Result<Device, Error> {
        match self {
            #[cfg(feature = "pipewire")]
            Self::PipeWire => super::pipewire::device(direction, name, preference),
            Self::Pulse => pulse::device(direction, name, preference),
            Self::Alsa => alsa::device(direction, name, preference),
            #[cfg(feature = "jack")]
            Self::Jack => super::jack::device(direction, name, preference.channels),
        }
    }

    /// Whether a stream that has stalled is left open. JACK would forget the connections that the
    /// user has made to its ports, and it says itself when it has gone.
    pub fn outlasts_stalls(self) -> bool {
        #[cfg(feature = "jack")]
        if self == Self::Jack {
            return true;
        }
        false
    }

    /// Leaves out what makes no difference to this host, so that no stream is opened again for it.
    pub fn relevant(self, preference: Preference) -> Preference {
        #[cfg(feature = "jack")]
        if self == Self::Jack {
            return Preference { channels: preference.channels.max(2), ..Preference::default() };
        }
        preference
    }
}

/// The devices of the sound server, or `None` if no server runs.
pub(super) fn server_devices(direction: Direction) -> Result<Option<Vec<Listing>>, Error> {
    match pulse::list(direction) {
        Ok(listings) => Ok(Some(listings)),
        Err(_) if pulse::is_remote() => Ok(None),
        #[cfg(feature = "pipewire")]
        Err(error) if error.kind() == ErrorKind::HostUnavailable => {
            Ok(super::pipewire::list(direction))
        }
        #[cfg(not(feature = "pipewire"))]
        Err(error) if error.kind() == ErrorKind::HostUnavailable => Ok(None),
        Err(error) => Err(error),
    }
}
