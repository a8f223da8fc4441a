//! Which device the user means, and the list to choose from.

use std::sync::mpsc;
use std::time::Duration;
use std::{env, thread};

use cpal::ErrorKind;

use super::backend::server_devices;
use super::host::{Device, Host, Listing, Preference, explain};
use super::{Direction, SHORT_PERIOD, alsa};
use crate::base::error::{Error, Result};

/// ALSA's names for the sound server's default device.
const SERVER_DEFAULT: [&str; 3] = [alsa::DEFAULT, "pulse", "pipewire"];
const MAX_ANSWER_TIME: Duration = Duration::from_millis(1800);
const TRIAL: Preference = Preference { rate: 48000, channels: 1, period: SHORT_PERIOD };

/// The device chosen at start-up. It keeps its back end, so that conf does not take the card from a
/// sound server that is restarting.
#[derive(Clone)]
pub(super) struct Selection {
    pub direction: Direction,
    /// For messages, such as `the microphone "default"`.
    pub label: String,
    /// The channel count at start-up.
    pub channels: u16,
    pub host: Host,
    /// `None` follows the system's default.
    named: Option<Listing>,
}

impl Selection {
    /// With `prefers_jack`, the default device is a JACK server if one runs.
    pub fn new(direction: Direction, wanted: Option<&str>, prefers_jack: bool) -> Result<Self> {
        // Every program that speaks to PulseAudio takes its device from these.
        let variable = match direction {
            Direction::Input => "PULSE_SOURCE",
            Direction::Output => "PULSE_SINK",
        };
        let preset = env::var(variable).ok().filter(|name| !name.is_empty());
        let prefers_jack = prefers_jack && wanted.is_none() && preset.is_none();
        let wanted = wanted.unwrap_or(alsa::DEFAULT).to_owned();
        let device = label(direction, &wanted);
        with_timeout(move || match jack_listing(direction, &wanted, prefers_jack) {
            Some(listing) => Self::try_out(direction, listing.host, Some(listing)),
            None => Self::find(direction, &wanted, preset.as_deref()),
        })
        .unwrap_or_else(|| Err(Error::SoundSystemHangs.to_string()))
        .map_err(|cause| Error::OpenDevice { device, cause })
    }

    fn find(direction: Direction, wanted: &str, preset: Option<&str>) -> Result<Self, String> {
        let is_default = SERVER_DEFAULT.contains(&wanted);
        // A card that is named in full needs no server, not even one that hangs.
        let card = (!is_default).then(|| alsa::full_name(wanted)).flatten();
        let server = if card.is_some() {
            None
        } else {
            server_devices(direction).map_err(|error| explain(&error))?
        };
        let (host, named) = match (server, preset) {
            (Some(listings), Some(preset)) if is_default => {
                let listing = listings.into_iter().find(|listing| listing.name == preset);
                let listing = listing.ok_or_else(|| format!("PULSE_SOURCE or PULSE_SINK names {preset}, and no sound device has that name"))?;
                (listing.host, Some(listing))
            }
            (Some(listings), None) if is_default => {
                (listings.first().ok_or("the sound server has no such sound device")?.host, None)
            }
            (None, _) if wanted == alsa::DEFAULT => (Host::Alsa, None),
            (server, _) => {
                let wanted = card.unwrap_or(wanted.into());
                let listings = [server.unwrap_or_default(), alsa::list(direction)].concat();
                let listing = choose(&listings, &wanted)?;
                (listing.host, Some(listing.clone()))
            }
        };
        Self::try_out(direction, host, named)
    }

    fn try_out(direction: Direction, host: Host, named: Option<Listing>) -> Result<Self, String> {
        let label = label(direction, named.as_ref().map_or(alsa::DEFAULT, |listing| &listing.name));
        let mut selection = Self { direction, label, channels: 0, host, named };
        selection.channels =
            selection.device(TRIAL).map_err(|error| explain(&error))?.config.channels;
        Ok(selection)
    }

    /// Finds the device anew, since it may have been away. This can hang.
    pub fn device(&self, preference: Preference) -> Result<Device, cpal::Error> {
        // A card's number passes to the next card that is plugged in.
        if self.named.as_ref().is_some_and(|named| {
            self.host == Host::Alsa && !alsa::list(self.direction).contains(named)
        }) {
            return Err(ErrorKind::DeviceNotAvailable.into());
        }
        self.host.device(
            self.direction,
            self.named.as_ref().map(|listing| &*listing.name),
            preference,
        )
    }
}

#[cfg(feature = "jack")]
fn jack_listing(direction: Direction, wanted: &str, is_preferred: bool) -> Option<Listing> {
    // PipeWire answers as JACK too, but has no ports under the names that cpal connects to.
    let is_pipewire = || {
        let listings = server_devices(direction).ok().flatten().unwrap_or_default();
        listings.iter().any(|listing| listing.host != Host::Pulse)
    };
    super::jack::listing(wanted)
        .or_else(|| (is_preferred && !is_pipewire()).then(|| super::jack::running(direction))?)
}

#[cfg(not(feature = "jack"))]
fn jack_listing(_: Direction, _: &str, _: bool) -> Option<Listing> {
    None
}

fn label(direction: Direction, name: &str) -> String {
    format!("the {direction} \"{name}\"")
}

/// The sound server's devices, and then those of ALSA that open or are busy. Beside a server,
/// ALSA's many names for each card are left out but for `plughw`.
pub(crate) fn list_devices(direction: Direction) -> Result<Vec<Listing>> {
    let server = with_timeout(move || server_devices(direction)).ok_or(Error::SoundSystemHangs)?;
    let server = server.map_err(|error| Error::SoundServer(explain(&error)))?;
    let has_server = server.is_some();
    let mut usable = server.unwrap_or_default();
    usable.extend(with_timeout(move || jack_listing(direction, alsa::DEFAULT, true)).flatten());
    for mut listing in with_timeout(move || alsa::list(direction)).ok_or(Error::SoundSystemHangs)? {
        let name = listing.name.clone();
        let is_alias = card_of(&listing).is_some() && !name.starts_with("plughw:");
        if (has_server && (SERVER_DEFAULT.contains(&&*name) || is_alias))
            || usable.iter().any(|it| it.name == name)
        {
            continue;
        }
        match with_timeout(move || alsa::device(direction, Some(&name), TRIAL).map(drop)) {
            Some(Ok(())) => {}
            Some(Err(error)) if error.kind() == ErrorKind::DeviceBusy => {
                listing.description += " (busy)"
            }
            Some(Err(_)) => continue,
            // cpal opens one device at a time, so the rest would wait behind this one.
            None => return Err(Error::SoundSystemHangs),
        }
        if let Some(card) = card_of(&listing).map(|card| format!(" (card {card})")) {
            listing.description += &card;
        }
        usable.push(listing);
    }
    Ok(usable)
}

fn with_timeout<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    let (sender, receiver) = mpsc::channel();
    thread::Builder::new().spawn(move || sender.send(work())).ok()?;
    receiver.recv_timeout(MAX_ANSWER_TIME).ok()
}

/// The card in an ALSA name such as `hw:CARD=Device_1,DEV=0`.
fn card_of(listing: &Listing) -> Option<&str> {
    listing.name.split_once(":CARD=")?.1.split(',').next()
}

/// Prefers an exact name, then an exact description or card, then a substring of either. On a tie,
/// the sound server's devices win.
fn choose<'a>(listings: &'a [Listing], wanted: &str) -> Result<&'a Listing, String> {
    let equals = |text: &str| text.to_lowercase() == wanted.to_lowercase();
    let holds = |text: &str| text.to_lowercase().contains(&wanted.to_lowercase());
    // A monitor source records all desktop audio, so it matches only when asked for by name.
    let is_meant = |listing: &Listing| {
        !listing.name.ends_with(".monitor") || wanted.to_lowercase().contains("monitor")
    };
    let rank = |listing: &Listing| {
        let rule = [
            listing.name == wanted,
            equals(&listing.description) || card_of(listing).is_some_and(equals),
            holds(&listing.name),
            holds(&listing.description),
        ];
        let rule = rule.iter().position(|&fits| fits).filter(|_| is_meant(listing))?;
        Some((rule.min(2), listing.host == Host::Alsa, rule))
    };
    let best = listings.iter().filter_map(rank).min().ok_or("no sound device has that name")?;
    let mut matches: Vec<_> =
        listings.iter().filter(|listing| rank(listing) == Some(best)).collect();
    // ALSA has many names for each card, and lists its `plughw` both by the card's name and by its number.
    for narrower in [
        |listing: &Listing| listing.name.starts_with("plughw:"),
        |listing: &Listing| card_of(listing).is_some_and(|card| card.parse::<u8>().is_err()),
    ] {
        if matches.iter().all(|listing| card_of(listing).is_some())
            && matches.iter().any(|listing| narrower(listing))
        {
            matches.retain(|listing| narrower(listing));
        }
    }
    match matches[..] {
        [only] => Ok(only),
        _ => {
            let names: Vec<_> = matches.iter().map(|listing| listing.name.as_str()).collect();
            Err(format!("that fits several devices; choose one of {}", names.join("  ")))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_unique_part_of_a_name_is_enough() {
        let listings = [
            (Host::Pulse, "alsa_output.usb-0.monitor", "Monitor of Jabra Headset"),
            (Host::Pulse, "alsa_input.usb-0", "Jabra Headset"),
            (Host::Alsa, "plughw:CARD=Jabra,DEV=0", "Jabra Headset, USB Audio"),
            (Host::Alsa, "hw:CARD=PCH,DEV=0", "Built-in"),
            (Host::Alsa, "plughw:CARD=PCH,DEV=0", "Built-in"),
            (Host::Alsa, "plughw:CARD=0,DEV=0", "Built-in"),
            (Host::Alsa, "plughw:CARD=Mic,DEV=0", "Yeti"),
            (Host::Alsa, "plughw:CARD=Mic_1,DEV=0", "Yeti"),
        ]
        .map(|(host, name, description)| Listing {
            name: name.into(),
            description: description.into(),
            is_default: false,
            host,
        });
        let chosen = |wanted| choose(&listings, wanted).map(|listing| listing.name.as_str());
        for (wanted, name) in [
            ("hw:CARD=PCH,DEV=0", "hw:CARD=PCH,DEV=0"),
            ("headset", "alsa_input.usb-0"),
            ("monitor", "alsa_output.usb-0.monitor"),
            ("BUILT", "plughw:CARD=PCH,DEV=0"),
            ("Mic", "plughw:CARD=Mic,DEV=0"),
            ("Mic_1", "plughw:CARD=Mic_1,DEV=0"),
        ] {
            assert_eq!(chosen(wanted), Ok(name), "{wanted}");
        }
        assert!(
            chosen("yeti").unwrap_err().ends_with("plughw:CARD=Mic,DEV=0  plughw:CARD=Mic_1,DEV=0")
        );
        assert!(chosen("alsa_output").is_err());
        assert_eq!(chosen("hdmi"), Err("no sound device has that name".into()));
    }
}
