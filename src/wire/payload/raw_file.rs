//! Files of payloads, one after another, that ffmpeg decodes where conf cannot.

/// An iLBC frame's size, and the start of a file of them (RFC 3952 §4.1).
const ILBC_MODES: [(usize, &[u8]); 2] = [(50, b"#!iLBC30\n"), (38, b"#!iLBC20\n")];
const G726_BITRATES: [&str; 4] = ["16", "24", "32", "40"];

/// How to write such a file, and how to read it: `ffmpeg OPTIONS -i FILE out.wav`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct RawFile {
    /// Without its dot.
    pub extension: &'static str,
    /// What comes before the first payload.
    pub header: &'static [u8],
    pub input_options: String,
    /// Bytes after a payload's last whole frame would shift all that follow, so they must be left out.
    pub frame_size: usize,
}

impl RawFile {
    /// `name` is the codec's in SDP. iLBC's mode is told from the size of one payload.
    pub(super) fn of(name: &str, payload_size: usize) -> Option<Self> {
        let file = |format: &'static str, frame_size| Self {
            extension: format,
            header: b"",
            input_options: format!("-f {format}"),
            frame_size,
        };
        match name.to_ascii_uppercase().replace('.', "").as_str() {
            "GSM" => Some(file("gsm", 33)),
            // A silence descriptor of 2 bytes may follow the frames (RFC 3551 §4.5.6).
            "G729" | "G729A" | "G729B" | "G729AB" => Some(file("g729", 10)),
            // Each frame gives its own size: 4, 20 or 24 bytes.
            "G723" | "G7231" => Some(Self { extension: "g723", ..file("g723_1", 4) }),
            "ILBC" => {
                let fits =
                    |&(size, _): &(usize, _)| payload_size > 0 && payload_size.is_multiple_of(size);
                let (frame_size, header) = ILBC_MODES.into_iter().find(fits)?;
                Some(Self { extension: "lbc", header, ..file("ilbc", frame_size) })
            }
            other => Self::of_g726(other),
        }
    }

    /// RFC 3551 §4.5.4 fills each byte from its low bits, and the `AAL2-` names from its high bits.
    fn of_g726(name: &str) -> Option<Self> {
        let (format, name) =
            name.strip_prefix("AAL2-").map_or(("g726le", name), |name| ("g726", name));
        // G.721 is the older name of G.726 at 32 kbit/s.
        let bitrate =
            if matches!(name, "G721" | "G726") { "32" } else { name.strip_prefix("G726-")? };
        let bits = 2 + G726_BITRATES.iter().position(|&known| known == bitrate)?;
        Some(Self {
            extension: format,
            header: b"",
            input_options: format!("-f {format} -code_size {bits} -sample_rate 8000"),
            frame_size: if bits % 2 == 0 { 1 } else { bits },
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::dsp::Tone;
    use crate::testing::ffmpeg;
    use crate::testing::measure::purity;

    fn decoded(file: &RawFile, payloads: &[u8]) -> Vec<f32> {
        ffmpeg::decode(&file.input_options, &[file.header, payloads].concat())
    }

    #[test]
    fn ffmpeg_reads_a_tone_in_each_codec_that_it_can_write() {
        let tone = Vec::from_iter(Tone::new(400.0, 8000).take(9600));
        for (name, encoder) in [
            ("gsm", "-c:a libgsm -f gsm"),
            ("G723", "-c:a g723_1 -b:a 6300 -f g723_1"),
            ("G726-16", "-c:a g726le -b:a 16k -f g726le"),
            ("G.726-24", "-c:a g726le -b:a 24k -f g726le"),
            ("G721", "-c:a g726le -b:a 32k -f g726le"),
            ("AAL2-G726-40", "-c:a g726 -b:a 40k -f g726"),
        ] {
            let payloads = ffmpeg::encode(&tone, encoder);
            let file = RawFile::of(name, payloads.len()).unwrap();
            let heard = decoded(&file, &payloads);
            assert!(payloads.len().is_multiple_of(file.frame_size), "{name}");
            assert_eq!(heard.len(), tone.len(), "{name}");
            assert!(purity(&heard[1600..], 400.0, 8000) > 0.9, "{name}");
        }
    }

    #[test]
    fn ffmpeg_reads_the_right_length_of_ilbc_and_g729() {
        for (size, frames) in [(38, 160), (76, 320), (50, 240), (100, 480)] {
            let file = RawFile::of("iLBC", size).unwrap();
            assert_eq!(decoded(&file, &vec![0x24; 10 * size]).len(), 10 * frames);
        }
        assert_eq!(decoded(&RawFile::of("G729", 20).unwrap(), &[0x24; 200]).len(), 1600);
        for (name, size) in [("iLBC", 0), ("iLBC", 40), ("G726-48", 80), ("AMR", 32)] {
            assert_eq!(RawFile::of(name, size), None);
        }
    }
}
