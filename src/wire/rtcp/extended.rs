//! Extended reports (RFC 3611), as far as they say how a stream was received.

use std::iter;
use std::time::Duration;

use byteorder::{BigEndian, ByteOrder};

use super::Compound;
use crate::wire::rtp::Ssrc;

const STATISTICS_SUMMARY: u8 = 6;
const VOIP_METRICS: u8 = 7;
/// In a statistics summary, says that the count of lost packets is valid.
const HAS_LOSS: u8 = 0x80;

/// What a statistics summary (§4.6) or a block of VoIP metrics (§4.7) says about one source.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct ExtendedReport {
    pub ssrc: Ssrc,
    /// The shares of the packets that were lost, and that the jitter buffer discarded.
    pub loss: Option<f64>,
    pub discarded: Option<f64>,
    pub round_trip: Option<Duration>,
    pub jitter_buffer: Option<Duration>,
    /// The receiver's own estimate of the listening quality, or else of the conversational quality.
    pub mos: Option<f64>,
}

impl ExtendedReport {
    pub fn all_in(compound: Compound<'_>) -> impl Iterator<Item = Self> {
        let blocks = compound.extended_reports().flat_map(|mut rest| {
            iter::from_fn(move || {
                let words = usize::from(BigEndian::read_u16(rest.get(2..4)?));
                let block;
                (block, rest) = rest.split_at_checked(4 + 4 * words)?;
                Some(block)
            })
        });
        blocks.filter_map(Self::parse)
    }

    fn parse(block: &[u8]) -> Option<Self> {
        let of_source =
            Self { ssrc: Ssrc(BigEndian::read_u32(block.get(4..8)?)), ..Self::default() };
        let half_word = |at: usize| BigEndian::read_u16(&block[at..]);
        match (block[0], block.len()) {
            (STATISTICS_SUMMARY, 40..) if block[1] & HAS_LOSS != 0 => {
                let expected = half_word(10).wrapping_sub(half_word(8)).max(1);
                let lost = BigEndian::read_u32(&block[12..]).min(expected.into());
                Some(Self { loss: Some(f64::from(lost) / f64::from(expected)), ..of_source })
            }
            (VOIP_METRICS, 36..) => {
                let share = |at: usize| Some(f64::from(block[at]) / 256.0);
                let millis =
                    |at| (half_word(at) > 0).then(|| Duration::from_millis(half_word(at).into()));
                let mos = block[26..28].iter().find(|tenths| (10..=50).contains(*tenths));
                Some(Self {
                    loss: share(8),
                    discarded: share(9),
                    round_trip: millis(16),
                    jitter_buffer: millis(30),
                    mos: mos.map(|&tenths| f64::from(tenths) / 10.0),
                    ..of_source
                })
            }
            _ => None,
        }
    }

    /// Keeps the values of `earlier` that this report does not give.
    pub fn or(self, earlier: Self) -> Self {
        Self {
            ssrc: self.ssrc,
            loss: self.loss.or(earlier.loss),
            discarded: self.discarded.or(earlier.discarded),
            round_trip: self.round_trip.or(earlier.round_trip),
            jitter_buffer: self.jitter_buffer.or(earlier.jitter_buffer),
            mos: self.mos.or(earlier.mos),
        }
    }
}
