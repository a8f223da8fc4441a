//! Feedback for repair and congestion control, and the packet by which conf offers it.

use std::time::Duration;

use byteorder::{BigEndian, ByteOrder};

use super::write::{write_application, write_packet};
use super::{Compound, NtpTime, TRANSPORT_FEEDBACK};
use crate::base::time::{duration_of, frames_in};
use crate::wire::rtp::{Sequence, Ssrc};

const CAPABILITIES: [u8; 4] = *b"ADPT";
/// The formats of RFC 4585 §6.2.1 and RFC 8888.
const NACK: usize = 1;
const ARRIVALS: usize = 11;
/// In an entry of RFC 8888 §3.1: the bit for a packet that came, and the field for how long ago.
const RECEIVED: u16 = 1 << 15;
const AGE: u16 = 0x1fff;
const AGE_RATE: u32 = 1024;
/// The two highest values mean that the age is not known.
const MAX_AGE: u16 = AGE - 2;

/// What an end understands. It says so in an APP packet with each report.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Capabilities {
    /// It gives feedback on request, and takes padding and packets of any duration.
    pub gives_feedback: bool,
    pub wants_feedback: bool,
    pub accepts_red: bool,
    pub accepts_rtx: bool,
}

impl Capabilities {
    /// None of them, if the compound packet does not say.
    pub fn read(compound: Compound<'_>) -> Self {
        let bits = compound.application_data(CAPABILITIES).find_map(|data| data.first());
        let has = |bit: u8| bits.is_some_and(|bits| bits & bit != 0);
        Self {
            gives_feedback: has(1),
            wants_feedback: has(2),
            accepts_red: has(4),
            accepts_rtx: has(8),
        }
    }

    /// Appends nothing if there are none.
    pub fn write(self, out: &mut Vec<u8>, ssrc: Ssrc) {
        let flags = [self.gives_feedback, self.wants_feedback, self.accepts_red, self.accepts_rtx];
        let bits = flags.into_iter().rfold(0, |bits, flag| bits << 1 | u8::from(flag));
        if bits != 0 {
            write_application(out, ssrc, CAPABILITIES, &[bits]);
        }
    }
}

/// Asks `media` to send these packets again.
pub(crate) fn write_nack(
    out: &mut Vec<u8>,
    ssrc: Ssrc,
    media: Ssrc,
    lost: impl Iterator<Item = Sequence>,
) {
    write_packet(out, TRANSPORT_FEEDBACK, NACK, ssrc, |out| {
        out.extend(media.0.to_be_bytes());
        let mut lost = lost.peekable();
        while let Some(first) = lost.next() {
            let mut following = 0u16;
            while let Some(next) = lost.next_if(|next| (1..=16).contains(&next.since(first))) {
                following |= 1 << (next.since(first) - 1);
            }
            out.extend([first.0, following].into_iter().flat_map(u16::to_be_bytes));
        }
    });
}

/// Reports on the packets of `media` from `first` on: how long before `now` each came, if it did.
pub(crate) fn write_arrivals(
    out: &mut Vec<u8>,
    ssrc: Ssrc,
    media: Ssrc,
    first: Sequence,
    ages: impl ExactSizeIterator<Item = Option<Duration>>,
    now: NtpTime,
) {
    write_packet(out, TRANSPORT_FEEDBACK, ARRIVALS, ssrc, |out| {
        let count = ages.len();
        let entry = |age: Option<Duration>| {
            age.map_or(0, |age| {
                RECEIVED | frames_in(age, AGE_RATE).min((MAX_AGE + 1).into()) as u16
            })
        };
        let words = [first.0, count as u16]
            .into_iter()
            .chain(ages.map(entry))
            .chain((count % 2 == 1).then_some(0));
        out.extend(media.0.to_be_bytes());
        out.extend(words.flat_map(u16::to_be_bytes));
        out.extend(now.compact().to_be_bytes());
    });
}

/// One packet, as its receiver reports it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Arrival {
    pub sequence: Sequence,
    /// When it came, as the middle 32 bits of the receiver's NTP time. `None` if it is lost.
    pub time: Option<u32>,
}

impl Arrival {
    /// In seconds, and negative if `earlier` is the later.
    pub fn seconds_between(later: u32, earlier: u32) -> f64 {
        let ticks = later.wrapping_sub(earlier) as i32;
        duration_of(ticks.unsigned_abs().into(), 1 << 16).as_secs_f64().copysign(ticks.into())
    }
}

impl<'a> Compound<'a> {
    /// The packets of `media` that it asks for again.
    pub fn nacks(self, media: Ssrc) -> impl Iterator<Item = Sequence> + use<'a> {
        let lists =
            self.feedback(NACK).filter_map(move |body| body.strip_prefix(&media.0.to_be_bytes()));
        lists.flat_map(|list| list.chunks_exact(4)).flat_map(|entry| {
            let bits = u32::from(BigEndian::read_u16(&entry[2..])) << 1 | 1;
            let first = BigEndian::read_u16(entry);
            (0..=16)
                .filter(move |step| bits >> step & 1 != 0)
                .map(move |step| Sequence(first.wrapping_add(step)))
        })
    }

    /// What it says of the packets of `media`.
    pub fn arrivals(self, media: Ssrc) -> impl Iterator<Item = Arrival> + use<'a> {
        let blocks = self.feedback(ARRIVALS).filter_map(move |body| {
            let (mut rest, &now) = body.split_last_chunk()?;
            loop {
                let (header, after) = rest.split_first_chunk::<8>()?;
                let size = 2 * usize::from(BigEndian::read_u16(&header[6..]));
                if BigEndian::read_u32(header) == media.0 {
                    return Some((
                        BigEndian::read_u16(&header[4..]),
                        after.get(..size)?,
                        u32::from_be_bytes(now),
                    ));
                }
                rest = after.get(size.next_multiple_of(4)..)?;
            }
        });
        blocks.flat_map(|(first, entries, now)| {
            entries.chunks_exact(2).map(BigEndian::read_u16).zip(0..=u16::MAX).filter_map(
                move |(entry, step)| {
                    let time = (entry & RECEIVED != 0)
                        .then(|| now.wrapping_sub(u32::from(entry & AGE) << 6));
                    (time.is_none() || entry & AGE <= MAX_AGE)
                        .then_some(Arrival { sequence: Sequence(first.wrapping_add(step)), time })
                },
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use rtcp_types::{Nack, RtcpPacketParser, TransportFeedback};

    use super::*;

    #[test]
    fn a_nack_reads_the_same_here_and_in_another_parser() {
        let lost = [65534, 65535, 3, 14, 15, 900];
        let mut bytes = Vec::new();
        write_nack(&mut bytes, Ssrc(1), Ssrc(2), lost.into_iter().map(Sequence));
        let ours = Compound::parse(&bytes).unwrap();
        assert!(ours.nacks(Ssrc(2)).eq(lost.map(Sequence)) && ours.nacks(Ssrc(1)).next().is_none());
        let theirs = TransportFeedback::parse(&bytes).unwrap();
        assert!(theirs.media_ssrc() == 2 && theirs.parse_fci::<Nack>().unwrap().entries().eq(lost));
    }

    #[test]
    fn arrivals_have_the_layout_of_rfc_8888() {
        let ages = [Some(Duration::from_millis(500)), None, Some(Duration::ZERO)];
        let mut bytes = Vec::new();
        write_arrivals(
            &mut bytes,
            Ssrc(1),
            Ssrc(2),
            Sequence(65535),
            ages.into_iter(),
            NtpTime(7 << 32),
        );
        assert_eq!(
            bytes,
            b"\x8b\xcd\0\x06\0\0\0\x01\0\0\0\x02\xff\xff\0\x03\x82\0\0\0\x80\0\0\0\0\x07\0\0"
        );
        let read = Compound::parse(&bytes)
            .unwrap()
            .arrivals(Ssrc(2))
            .map(|each| (each.sequence.0, each.time));
        assert!(read.eq([(65535, Some(0x6_8000)), (0, None), (1, Some(0x7_0000))]));
    }
}
