//! Telling SRTP from RTP, so that it is not played as noise.
//!
//! SRTP keeps RTP's header, and nothing in that says that the payload is encrypted. But the
//! payload is random, and it does not fit the timestamps: it ends in an authentication tag, and
//! for Opus its first byte no longer gives its duration.

use super::{Encoding, Format};
use crate::wire::rtp::{Header, Packet};

/// The tags of RFC 3711, RFC 4568 and RFC 7714, in bytes.
const TAG_SIZES: [usize; 3] = [4, 10, 16];
/// Shorter payloads are too few bytes to call random.
const MIN_SIZE: usize = 16;
/// The cap on a score that rises with each sign of SRTP and falls with each sign of plain RTP.
const MAX_EVIDENCE: u8 = 8;

#[derive(Default)]
pub(crate) struct SrtpDetector {
    /// The last packet's header and size, and for Opus its first byte and frames.
    previous: Option<Previous>,
    evidence: u8,
}

#[derive(Clone, Copy)]
struct Previous {
    header: Header,
    size: usize,
    first_byte: u8,
    frames: Option<usize>,
}

impl SrtpDetector {
    /// Whether the stream looks encrypted, now that this packet of type `format` has come.
    pub fn is_encrypted(&mut self, packet: &Packet<'_>, format: Format) -> bool {
        let Packet { header, payload, .. } = *packet;
        let Some(&first_byte) = payload.first() else { return false };
        let this =
            Previous { header, size: payload.len(), first_byte, frames: format.frames_in(payload) };
        let previous =
            self.previous.replace(this).filter(|previous| previous.header.ssrc == header.ssrc);
        let is_opus = format.encoding == Encoding::Opus;
        let does_not_fit = match previous {
            None => {
                self.evidence = 0;
                has_tag_after_usual_length(payload.len(), format)
            }
            Some(previous) if header.sequence.since(previous.header.sequence) == 1 => {
                let ticks = header.timestamp.since(previous.header.timestamp).max(0) as usize;
                let frames = ticks * usize::from(format.frames_per_tick);
                match format.payload_size(frames) {
                    Some(size) => TAG_SIZES.iter().any(|tag| size + tag == previous.size),
                    None => previous.frames != Some(frames) && previous.first_byte != first_byte,
                }
            }
            Some(_) => return self.evidence > u8::from(is_opus),
        };
        self.evidence = match does_not_fit && is_random(payload) {
            true => (self.evidence + 1).min(MAX_EVIDENCE),
            false => self.evidence.saturating_sub(1),
        };
        // Plain Opus can mismatch once, on a mode change around a pause, but never twice in a row.
        self.evidence > u8::from(is_opus)
    }
}

/// Guesses from the size alone, since a stream's first packet has no timestamp step to check.
fn has_tag_after_usual_length(size: usize, format: Format) -> bool {
    let Some(ten_millis) = format.payload_size(format.rate as usize / 100) else { return false };
    !size.is_power_of_two() && size > ten_millis && TAG_SIZES.contains(&(size % ten_millis))
}

/// Random bytes seldom repeat, and their top bit changes every other time. Sound is smoother.
fn is_random(bytes: &[u8]) -> bool {
    let mut seen = [false; 256];
    bytes.iter().for_each(|&byte| seen[usize::from(byte)] = true);
    let distinct = seen.iter().filter(|&&seen| seen).count() as f32;
    let expected = 256.0 * (1.0 - (bytes.len() as f32 / -256.0).exp());
    let changes = bytes.windows(2).filter(|pair| (pair[0] ^ pair[1]) & 0x80 != 0).count();
    bytes.len() >= MIN_SIZE && distinct > 0.85 * expected && 10 * changes > 3 * bytes.len()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::codec::{Encoder, Quality};
    use crate::media::frames::Frames;
    use crate::wire::rtp::{Sequence, Ssrc, Timestamp};

    /// How many of 200 packets of loud noise look encrypted. With a `tag`, they are.
    fn suspects(format: Format, tag: Option<usize>) -> usize {
        let mut random = fastrand::Rng::with_seed(1);
        let mut encoder = Encoder::new(format, Quality::default());
        let mut detector = SrtpDetector::default();
        let is_suspect = |&n: &u32| {
            let timestamp = Timestamp(n * format.clock_rate() / 50);
            let header = Header {
                marker: false,
                payload_type: format.payload_type,
                sequence: Sequence(n as u16),
                timestamp,
                ssrc: Ssrc(1),
            };
            let mut datagram = Vec::new();
            header.write(&mut datagram);
            encoder.encode(
                Frames::mono(
                    format.rate,
                    &Vec::from_iter((0..format.rate / 50).map(|_| 2.0 * random.f32() - 1.0)),
                ),
                &mut datagram,
            );
            if let Some(tag) = tag {
                datagram.resize(datagram.len() + tag, 0);
                random.fill(&mut datagram[12..]);
            }
            detector.is_encrypted(&Packet::parse(&datagram).unwrap(), format)
        };
        (0..200).filter(is_suspect).count()
    }

    #[test]
    fn srtp_is_known_at_once_and_plain_noise_is_not_taken_for_it() {
        for format in [Format::PCMU, Format::L8, Format::L16, Format::G722, Format::OPUS] {
            assert_eq!(suspects(format, None), 0, "{format}");
            for tag in TAG_SIZES {
                let least = if format == Format::OPUS { 196 } else { 200 };
                assert!(suspects(format, Some(tag)) >= least, "{format} {tag}");
            }
        }
    }
}
