//! The settings of a channel.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use super::reliable::PREFIX_SIZE;
use crate::media::playout::Statistic;
use crate::session::rate::Thresholds;
use crate::wire::rtp::{HEADER_SIZE, PayloadType};

const MAX_DATAGRAM: usize = 65_507;
const MAX_TIME: Duration = Duration::from_secs(3600);

/// A channel's addresses, clock and constants. Begin with [`to`](Self::to) or [`at`](Self::at), and
/// change what you need.
///
/// ```
/// use std::time::Duration;
///
/// let mut video = conf::Settings::to("226.0.0.100:5004".parse().unwrap(), 90_000);
/// video.bitrate = 2_000_000;
/// video.max_delay = Duration::from_millis(300);
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// Where a [`Runner`](crate::Runner) binds for unicast. RTCP has the next port, and port 0
    /// takes any free pair.
    pub local: SocketAddr,
    /// The host or the multicast group to send to. With `None`, everything goes to each participant
    /// who has been heard, so anyone who reaches `local` can ask for the stream.
    pub remote: Option<SocketAddr>,
    /// Whether RTCP is sent to and from the RTP port (RFC 5761), and not the next. Off by default.
    pub multiplex: bool,
    /// For multicast through a [`Runner`](crate::Runner): the interface, by name or address. By
    /// default the routing table chooses.
    pub interface: Option<String>,
    /// For multicast through a [`Runner`](crate::Runner): the most hops. 1 by default.
    pub ttl: u8,
    /// Ticks of the RTP timestamp in a second.
    pub clock_rate: u32,
    /// The payload type to send: 0 to 63, or 96 to 127. 96 by default. Any type is received.
    pub payload_type: u8,
    /// Whether each payload is repeated until every participant has acknowledged it, as chat and
    /// files need. All ends must agree on this. Off by default.
    ///
    /// Such payloads leave at a pace that keeps the network's queues short, carry the timestamp of
    /// that moment, and are handed over as soon as they are in order.
    pub reliable: bool,
    /// The session bandwidth in bits per second, of which RTCP takes 5% (RFC 3550 §6.2). 64,000 by
    /// default.
    pub bitrate: u32,
    /// The mean time between reports, while the group is small. 1 s by default.
    pub report_interval: Duration,
    /// How reports become [`Advice`](crate::Advice).
    pub thresholds: Thresholds,
    /// The share of packets that may arrive too late for playout. 0.002 by default.
    pub late_share: f32,
    /// The time window over which `late_share` is measured. 30 s by default.
    pub memory: Duration,
    /// The minimum jitter buffer delay, measured for the fastest packets. 10 ms by default.
    pub min_delay: Duration,
    /// The maximum delay of any payload, including delay added to synchronise with another channel.
    /// 2 s by default.
    pub max_delay: Duration,
    /// The maximum size of an RTP packet, including its header.
    pub(crate) largest_packet: usize,
    /// The payload index at which a reliable channel with a single sender resumes after a rejoin.
    pub(crate) first_index: Option<u32>,
    /// If set, a reliable payload may be split to fit a narrow link. The second part then begins
    /// with this byte, and takes the marker.
    pub(crate) continuation: Option<u8>,
}

impl Settings {
    /// For a channel to a host, or on a multicast group.
    ///
    /// ```
    /// let settings = conf::Settings::to("[2001:db8::7]:5004".parse().unwrap(), 8000);
    /// assert_eq!(settings.local.to_string(), "[::]:0");
    /// ```
    pub fn to(remote: SocketAddr, clock_rate: u32) -> Self {
        let any: IpAddr = if remote.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        Self { remote: Some(remote), ..Self::at((any, 0).into(), clock_rate) }
    }

    /// For a channel that waits for others, and sends to all who come.
    ///
    /// ```
    /// let settings = conf::Settings::at("0.0.0.0:5004".parse().unwrap(), 8000);
    /// assert_eq!(settings.remote, None);
    /// ```
    pub fn at(local: SocketAddr, clock_rate: u32) -> Self {
        let Statistic { memory, rare } = Statistic::default();
        Self {
            local,
            remote: None,
            multiplex: false,
            interface: None,
            ttl: 1,
            clock_rate,
            payload_type: 96,
            reliable: false,
            bitrate: 64_000,
            report_interval: Duration::from_secs(1),
            thresholds: Thresholds::default(),
            late_share: 1.0 / rare as f32,
            memory,
            min_delay: Duration::from_millis(10),
            max_delay: Duration::from_secs(2),
            largest_packet: MAX_DATAGRAM,
            first_index: None,
            continuation: None,
        }
    }

    pub(crate) fn check(&self) -> io::Result<()> {
        let Thresholds { weight, upper, lower, congested, normal } = self.thresholds;
        let shares = [weight, upper, lower, congested, normal, self.late_share];
        let times = [self.report_interval, self.memory, self.max_delay];
        let rules = [
            (self.clock_rate > 0 && self.bitrate > 0, "clock_rate and bitrate must be above 0"),
            (
                self.payload_type < 128 && !PayloadType(self.payload_type).collides_with_rtcp(),
                "payload_type must be 0 to 63, or 96 to 127",
            ),
            (
                self.local.port() < u16::MAX,
                "the local port must be below 65535, since RTCP uses the next port",
            ),
            (
                self.remote.is_none_or(|remote| (1..u16::MAX).contains(&remote.port())),
                "the remote port must be 1 to 65534",
            ),
            (
                self.remote.is_none_or(|remote| remote.is_ipv4() == self.local.is_ipv4()),
                "local and remote must be of the same address family (IPv4 or IPv6)",
            ),
            (
                !self.local.ip().is_multicast(),
                "a multicast group must be given as remote, not as local",
            ),
            (
                shares.iter().all(|share| (0.0..=1.0).contains(share)),
                "thresholds and late_share must be 0 to 1",
            ),
            (lower <= upper, "the lower threshold must be at most the upper"),
            (self.min_delay <= self.max_delay, "min_delay must be at most max_delay"),
            (
                self.report_interval >= Duration::from_millis(10),
                "report_interval must be at least 10 ms",
            ),
            (
                times.iter().all(|&time| time <= MAX_TIME),
                "report_interval, memory and max_delay must be at most an hour",
            ),
        ];
        let Some((_, rule)) = rules.into_iter().find(|(holds, _)| !holds) else { return Ok(()) };
        Err(io::Error::new(ErrorKind::InvalidInput, format!("invalid settings: {rule}")))
    }

    pub(crate) fn max_payload(&self) -> usize {
        self.largest_packet - HEADER_SIZE - PREFIX_SIZE
    }

    pub(super) fn statistic(&self) -> Statistic {
        Statistic { memory: self.memory, rare: self.late_share.recip().round().max(1.0) as usize }
    }
}
