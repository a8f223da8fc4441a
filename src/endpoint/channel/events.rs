//! What a channel tells its program.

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
    /// A payload's time to play has come. Those of one participant come in order, and once.
    Payload(Payload),
    /// Somebody has been heard for the first time. If that was by RTP, they have no name yet.
    Joined(Participant),
    /// Somebody has said goodbye, or has been silent for five report intervals and at least 25 s.
    /// Their last payload has come.
    Left(Participant),
}

/// What one RTP packet has brought.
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
    /// As in the packet's header.
    pub payload_type: u8,
    /// As the sender set it.
    pub marker: bool,
    /// On the channel's clock, from a start of the sender's choice. It wraps.
    pub timestamp: u32,
    /// How many payloads just before this one were lost, or came too late.
    pub missing: u32,
    /// The payload itself.
    pub data: Vec<u8>,
}

/// Somebody else on a channel, and how their stream arrives.
///
/// ```
/// fn loss(other: &conf::Participant) -> f64 {
///     other.lost as f64 / (other.lost + other.received as i64).max(1) as f64
/// }
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Participant {
    /// Names their stream on this channel.
    pub ssrc: u32,
    /// The CNAME of their SDES, which is the same on all their channels. It is their own text, unchecked.
    pub cname: Option<String>,
    /// The NAME of their SDES. It is their own text, unchecked.
    pub name: Option<String>,
    /// Packets that have come.
    pub received: u64,
    /// Packets that have not. Duplicates count against it (RFC 3550 §6.4.1).
    pub lost: i64,
    /// RFC 3550's estimate.
    pub jitter: Duration,
    /// Known once they have reported on our stream.
    pub round_trip: Option<Duration>,
    /// The playout buffer that their stream needs: how long its fastest packets must wait for all
    /// but [`late_share`](crate::Settings::late_share) to be in time.
    pub buffer: Duration,
}
