//! The framing of an Opus packet (RFC 6716 §3).

pub(crate) const RATE: u32 = 48000;
/// The packet lengths that the encoder makes, in frames.
pub(crate) const BLOCKS: [usize; 9] = [120, 240, 480, 960, 1920, 2880, 3840, 4800, 5760];
/// What [`write_empty`] writes for 20 ms.
pub(crate) const EMPTY_20_MS: [u8; 1] = [0xf8];
/// 120 ms (§3.2.5).
const MAX_FRAMES: usize = 5760;
/// The table of contents for a counted number of CELT frames.
const SEVERAL_OF_20_MS: u8 = 0xfb;

/// A packet of `frames` that holds no sound, and which a decoder fills by concealment (§3.2.1).
/// `frames` is one of [`BLOCKS`].
pub(crate) fn write_empty(frames: usize, out: &mut Vec<u8>) {
    const CELT_FULLBAND: usize = 28;
    match BLOCKS[..4].iter().position(|&block| block == frames) {
        Some(size) => out.push(((CELT_FULLBAND + size) << 3) as u8),
        None => out.extend([SEVERAL_OF_20_MS, (frames / BLOCKS[3]) as u8]),
    }
}

/// The same, but the decoder gives true silence. `frames` is one of [`BLOCKS`], from 20 ms up.
pub(crate) fn write_silence(frames: usize, out: &mut Vec<u8>) {
    /// A CELT frame with only the silence flag (§4.3).
    const SILENT_FRAME: [u8; 2] = [0xff, 0xfe];
    let count = frames / BLOCKS[3];
    out.extend([SEVERAL_OF_20_MS, count as u8]);
    (0..count).for_each(|_| out.extend(SILENT_FRAME));
}

/// Whether the packet is coded in two channels (§3.1).
pub(crate) fn is_stereo(payload: &[u8]) -> bool {
    payload.first().is_some_and(|toc| toc & 4 != 0)
}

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
