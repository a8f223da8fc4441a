//! Counts the frames that were left out, to say how many and why.

use std::collections::BTreeMap;

use pcap_file::DataLink;

use super::{MAX_BLOCK, MAX_TUNNELS};

/// A damaged file may name any number of link types.
const MAX_NAMED_LINKS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Cause {
    UnknownLink(u32),
    OtherUnknownLinks,
    UnknownInterface,
    Oversized,
    BadHeader,
    BadChecksum,
    EncryptedWifi,
    WifiRetry,
    CompressedPpp,
    Fragment,
    TunnelFragment,
    CutSegment,
    TooDeep,
}

impl Cause {
    /// As in "3 frames of link type 187 (BLUETOOTH_HCI_H4)".
    fn describe(self, count: u64) -> String {
        let (noun, which) = match self {
            Self::UnknownLink(number) => match DataLink::from(number) {
                DataLink::Unknown(_) => ("frame", format!("of link type {number}")),
                name => ("frame", format!("of link type {number} ({name:?})")),
            },
            Self::OtherUnknownLinks => ("frame", "of other link types".into()),
            Self::UnknownInterface => {
                ("frame", "from an interface that it does not describe".into())
            }
            Self::Oversized => ("frame", format!("of over {} MiB", MAX_BLOCK >> 20)),
            Self::BadHeader => ("frame", "with a header that is cut short or malformed".into()),
            Self::BadChecksum => ("Wi-Fi frame", "with a bad checksum".into()),
            Self::EncryptedWifi => ("Wi-Fi frame", "with encrypted data".into()),
            Self::WifiRetry => ("Wi-Fi frame", "that the radio repeated".into()),
            Self::CompressedPpp => ("PPP frame", "with compressed or encrypted data".into()),
            Self::Fragment => ("fragment", "of packets that were not captured whole".into()),
            Self::TunnelFragment => ("fragment", "of CAPWAP or multilink PPP".into()),
            Self::CutSegment => ("TCP segment", "of RTP or signalling, captured in part".into()),
            Self::TooDeep => ("packet", format!("inside more than {MAX_TUNNELS} tunnels")),
        };
        format!("{count} {noun}{} {which}", if count == 1 { "" } else { "s" })
    }

    fn advice(self) -> &'static str {
        match self {
            Self::UnknownLink(_) => {
                ". conf does not read that link type; if the call is there, capture on an Ethernet or IP interface"
            }
            Self::EncryptedWifi => {
                ". If the call is there, decrypt the file with airdecap-ng, or capture on the access point or on one of the ends"
            }
            Self::WifiRetry => ". A receiver drops such retries too, so they are no duplicates",
            Self::CompressedPpp => ". If the call is there, capture on the PPP interface itself",
            Self::CutSegment => ". Capture whole frames, as with `tcpdump -s 0`",
            _ => "",
        }
    }
}

#[derive(Default)]
pub(super) struct Omissions(BTreeMap<Cause, u64>);

impl Omissions {
    pub fn add(&mut self, mut cause: Cause, count: u64) {
        if matches!(cause, Cause::UnknownLink(_))
            && !self.0.contains_key(&cause)
            && self.unknown_links().count() >= MAX_NAMED_LINKS
        {
            cause = Cause::OtherUnknownLinks;
        }
        *self.0.entry(cause).or_default() += count;
    }

    fn unknown_links(&self) -> impl Iterator<Item = (&Cause, &u64)> {
        self.0.range(..=Cause::OtherUnknownLinks)
    }

    /// Why the file is of no use, if all its `frames` are of unknown link types.
    pub fn refusal(&self, frames: u64) -> Option<String> {
        let (first, _) = self.unknown_links().next()?;
        let links = self.unknown_links().map(|(cause, &count)| cause.describe(count));
        (self.unknown_links().map(|(_, count)| count).sum::<u64>() == frames)
            .then(|| format!("it has only {}{}", Vec::from_iter(links).join(", "), first.advice()))
    }

    /// Each is the end of a sentence about the file.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|(cause, &count)| {
            let verb = if count == 1 { "is" } else { "are" };
            format!("has {}, which {verb} left out{}", cause.describe(count), cause.advice())
        })
    }
}
