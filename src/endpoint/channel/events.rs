//! The events that a channel reports to the application.

use std::time::Duration;

/// What happens on a channel.
///
/// ```
/// fn show(event: conf::Event) {
///     match event {
///         conf::Event::Payload(payload) => println!("{} bytes", payload.data.len()),
///         conf::Event::Left(participant) => println!("{:?} has left", participant.cname),
///         _ => {}
///     }
/// }
/// ```
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Event {
    /// A payload is due for playout. Each participant's payloads come in order, without duplicates.
    Payload(Payload),
    /// The first packet from a new participant has arrived. If it was RTP, their name is not known
    /// yet.
    Joined(Participant),
    /// A participant has sent a BYE, or has been silent for five report intervals and at least 25
    /// s. All their payloads are delivered before this event.
    Left(Participant),
}

/// The payload of one RTP packet, with its header fields.
///
/// ```
/// fn decode(payload: &conf::Payload, sound: &mut Vec<u8>) {
///     sound.resize(sound.len() + 160 * payload.missing.min(5) as usize, 128);
///     sound.extend(&payload.data);
/// }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Payload {
    /// The [`Participant`] who sent it.
    pub ssrc: u32,
    /// The payload type in the RTP header.
    pub payload_type: u8,
    /// The marker bit in the RTP header.
    pub marker: bool,
    /// The RTP timestamp, at the channel's clock rate. The sender chooses its start, and it wraps.
    pub timestamp: u32,
    /// How many payloads just before this one were lost, or came too late.
    pub missing: u32,
    /// The payload itself.
    pub data: Vec<u8>,
}

/// Another participant on a channel, with the reception statistics of their stream.
///
/// ```
/// fn loss(other: &conf::Participant) -> f64 {
///     other.lost as f64 / (other.lost + other.received as i64).max(1) as f64
/// }
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Participant {
    /// The SSRC of their stream on this channel.
    pub ssrc: u32,
    /// The CNAME of their SDES, which is the same on all their channels. It is their own text, unchecked.
    pub cname: Option<String>,
    /// The NAME of their SDES. It is their own text, unchecked.
    pub name: Option<String>,
    /// The number of packets received.
    pub received: u64,
    /// The cumulative number of packets lost. Duplicates reduce it, so it can be negative (RFC 3550
    /// §6.4.1).
    pub lost: i64,
    /// The interarrival jitter (RFC 3550 §6.4.1).
    pub jitter: Duration,
    /// The round-trip time, known once they have reported on our stream.
    pub round_trip: Option<Duration>,
    /// The playout buffer that their stream needs: how long its fastest packets must wait for all
    /// but [`late_share`](crate::Settings::late_share) to be in time.
    pub buffer: Duration,
}
