//! The framing of an Opus packet (RFC 6716 §3).

pub(crate) const RATE: u32 = 48000;
/// The packet lengths that the encoder makes, in frames.
pub(crate) const BLOCKS: [usize; 9] = [120, 240, 480, 960, 1920, 2880, 3840, 4800, 5760];
/// 120 ms (§3.2.5).
const MAX_FRAMES: usize = 5760;

/// Reads a packet's length in frames from its first bytes, the table of contents (§3.1).
pub(crate) fn frames_in(payload: &[u8]) -> Option<usize> {
    let (&toc, rest) = payload.split_first()?;
    let configuration = usize::from(toc >> 3);
    let length = match configuration {
        0..12 => [480, 960, 1920, 2880][configuration % 4],
        12..16 => 480 << (configuration % 2),
        _ => 120 << (configuration % 4),
    };
    let count = match toc & 3 {
        0 => 1,
        1 | 2 => 2,
        _ => usize::from(rest.first()? & 0x3f),
    };
    Some(length * count).filter(|frames| (1..=MAX_FRAMES).contains(frames))
}

#[cfg(test)]
mod tests {
    use opusic_c::SampleRate;
    use opusic_c::utils::get_nb_samples;

    #[test]
    fn every_table_of_contents_is_read_as_libopus_reads_it() {
        for bytes in (0..=u16::MAX).map(u16::to_be_bytes) {
            for payload in [&bytes[..1], &bytes] {
                let theirs = get_nb_samples(payload, SampleRate::Hz48000).ok();
                assert_eq!(super::frames_in(payload), theirs.filter(|&frames| frames > 0));
            }
        }
    }
}
