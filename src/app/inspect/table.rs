//! A capture's streams, and the flows that may yet turn out to be streams, in bounded memory.

use std::net::{IpAddr, SocketAddr};

// Every packet is looked up, and the standard hash would take a tenth of the time.
use foldhash::{HashMap, HashSet};

use super::stream::{RtpStream, StreamId};
use crate::io::capture::Record;
use crate::wire::rtp::Ssrc;

/// After this many new flows, those with no evidence of being RTP are put aside.
const MAX_CANDIDATES: usize = 10_000;
/// Of a flow that is put aside, only the addresses are kept.
const MAX_PUT_ASIDE: usize = 200_000;

/// The ways in which RTCP names a stream, when its ports do not.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Alias {
    From(Ssrc, IpAddr),
    To(Ssrc, IpAddr),
    /// For a stream to a group, and in a file without addresses.
    Ssrc(Ssrc),
    Path(SocketAddr, SocketAddr),
}

#[derive(Default)]
pub(super) struct StreamTable {
    /// Streams are large, so they are boxed to keep the table cheap to grow.
    pub streams: HashMap<StreamId, Box<RtpStream>>,
    aliases: HashMap<Alias, StreamId>,
    candidates: usize,
    put_aside: HashSet<StreamId>,
    /// How many flows remained when candidates were last put aside.
    pub kept: usize,
    /// Whether some flows were forgotten altogether.
    pub has_overflowed: bool,
}

impl StreamTable {
    pub fn insert(&mut self, mut stream: RtpStream) {
        if self.candidates >= MAX_CANDIDATES {
            self.put_candidates_aside();
        }
        self.candidates += 1;
        if self.put_aside.remove(&stream.id) {
            stream.note_missed_start();
        }
        self.streams.insert(stream.id, stream.into());
    }

    fn put_candidates_aside(&mut self) {
        if self.put_aside.len() + self.candidates > MAX_PUT_ASIDE {
            // Half stay, so that even among millions of flows some streams are found.
            let mut is_kept = false;
            self.put_aside.retain(|_| {
                is_kept = !is_kept;
                is_kept
            });
            self.has_overflowed = true;
        }
        let doubtful = self.streams.extract_if(|_, stream| stream.evidence == 0);
        self.put_aside.extend(doubtful.map(|(id, _)| id));
        self.candidates = 0;
        self.kept = self.streams.len();
    }

    /// Lets RTCP find a stream that has proved to be one. It takes the place of earlier ones.
    pub fn publish(&mut self, id: StreamId) {
        let aliases = match id.from.zip(id.to) {
            Some((from, to)) if !to.ip().is_multicast() => [
                Alias::From(id.ssrc, from.ip()),
                Alias::To(id.ssrc, to.ip()),
                Alias::Path(from, to),
            ],
            _ => [Alias::Ssrc(id.ssrc); 3],
        };
        self.aliases.extend(aliases.map(|alias| (alias, id)));
    }

    /// Returns the stream that the sender of this RTCP sends under `ssrc`.
    pub fn sent_by(&mut self, rtcp: &Record<'_>, ssrc: Ssrc) -> Option<&mut RtpStream> {
        let by_host = rtcp.from.map(|from| Alias::From(ssrc, from.ip()));
        self.find(ssrc, rtp_paths(rtcp), by_host)
    }

    /// Returns the stream that the sender of this RTCP receives under `ssrc`.
    pub fn received_by(&mut self, rtcp: &Record<'_>, ssrc: Ssrc) -> Option<&mut RtpStream> {
        let by_host = rtcp.from.map(|from| Alias::To(ssrc, from.ip()));
        self.find(ssrc, rtp_paths(rtcp).map(|(from, to)| (to, from)), by_host)
    }

    /// Returns the latest stream that goes the opposite way of this RTCP.
    pub fn opposite(&mut self, rtcp: &Record<'_>) -> Option<&mut RtpStream> {
        let id = rtp_paths(rtcp).find_map(|(from, to)| self.aliases.get(&Alias::Path(to, from)))?;
        self.streams.get_mut(id).map(Box::as_mut)
    }

    fn find(
        &mut self,
        ssrc: Ssrc,
        paths: impl Iterator<Item = (SocketAddr, SocketAddr)>,
        by_host: Option<Alias>,
    ) -> Option<&mut RtpStream> {
        let exact = paths.map(|(from, to)| StreamId { ssrc, from: Some(from), to: Some(to) });
        let aliases = by_host.into_iter().chain([Alias::Ssrc(ssrc)]);
        let aliased = aliases.filter_map(|alias| self.aliases.get(&alias).copied());
        let id = exact.chain(aliased).find(|id| self.streams.contains_key(id))?;
        self.streams.get_mut(&id).map(Box::as_mut)
    }
}

/// The source and the destination that RTP beside this RTCP would have: one port below, or the same
/// port (RFC 5761).
pub(super) fn rtp_paths(
    rtcp: &Record<'_>,
) -> impl Iterator<Item = (SocketAddr, SocketAddr)> + use<> {
    rtcp.from.zip(rtcp.to).into_iter().flat_map(|(from, to)| {
        let below =
            |address: SocketAddr| SocketAddr::new(address.ip(), address.port().wrapping_sub(1));
        [(below(from), below(to)), (from, to)]
    })
}
