//! The header of a WAV file of integer samples.

const PCM: u16 = 1;
/// What RF64's `ds64` chunk holds: three sizes of 64 bits, and an empty table.
const DS64_SIZE: usize = 28;

/// `length` is that of a file's samples in bytes, or `None` for a stream.
///
/// A file has a `JUNK` chunk, which makes room for `ds64` once it outgrows 4 GiB (EBU Tech 3306).
/// A stream has the largest lengths, as ffmpeg writes it.
pub(crate) fn header(rate: u32, channels: u16, bits: u16, length: Option<u64>) -> Vec<u8> {
    let frame_size = channels * bits / 8;
    let chunk = |id: &[u8], size: u32, body: &[u8]| [id, &size.to_le_bytes(), body].concat();
    let words = |words: [u16; 2]| words.map(u16::to_le_bytes).concat();
    let rates = [rate, rate * u32::from(frame_size)].map(u32::to_le_bytes);
    let layout = [words([PCM, channels]), rates.concat(), words([frame_size, bits])].concat();
    let layout = chunk(b"fmt ", layout.len() as u32, &layout);
    let Some(length) = length else {
        return [chunk(b"RIFF", u32::MAX, b"WAVE"), layout, chunk(b"data", u32::MAX, &[])].concat();
    };
    let riff_size = (4 + 8 + DS64_SIZE + layout.len() + 8) as u64 + length;
    let Ok(short_size) = u32::try_from(riff_size) else {
        let sizes = [riff_size, length, length / u64::from(frame_size)].map(u64::to_le_bytes);
        let ds64 = chunk(b"ds64", DS64_SIZE as u32, &[sizes.as_flattened(), &[0; 4]].concat());
        return [chunk(b"RF64", u32::MAX, b"WAVE"), ds64, layout, chunk(b"data", u32::MAX, &[])]
            .concat();
    };
    // The format comes first, where simple readers look for it.
    let junk = chunk(b"JUNK", DS64_SIZE as u32, &[0; DS64_SIZE]);
    [chunk(b"RIFF", short_size, b"WAVE"), layout, junk, chunk(b"data", length as u32, &[])].concat()
}
