use super::*;
use crate::media::dsp::Tone;
use crate::media::dsp::from_i16;
use crate::testing::measure::{decibels, purity, rms};
use crate::wire::payload::{Mapping, PayloadMap};

fn encoded(format: Format, samples: &[f32]) -> Vec<u8> {
    let mut payload = Vec::new();
    Encoder::new(format, Quality::default())
        .encode(Frames::mono(format.rate, samples), &mut payload);
    payload
}

fn decoded(format: Format, payload: &[u8]) -> Vec<f32> {
    let mut sound = Frames::default();
    Decoder::new(format, true, Models::None).decode(payload, &mut sound);
    sound.samples
}

#[test]
fn l8_is_offset_rounded_and_clipped() {
    let samples = [0.0, -0.001, 0.001, -1.0, 0.5, 1.0, 3.0, -3.0];
    assert_eq!(encoded(Format::L8, &samples), [128, 128, 128, 0, 192, 255, 255, 0]);
}

#[test]
fn l16_is_big_endian() {
    assert_eq!(encoded(Format::L16, &[from_i16(0x1234), -1.0]), [0x12, 0x34, 0x80, 0]);
}

#[test]
fn stereo_is_copied_out_and_averaged_in() {
    assert_eq!(encoded(Format::L16_STEREO, &[0.5]), [0x40, 0, 0x40, 0]);
    assert_eq!(decoded(Format::L16_STEREO, &[0x40, 0, 0, 0]), [0.25]);
}

#[test]
fn every_value_survives_the_round_trip() {
    let payload: Vec<u8> = (0..=u16::MAX).flat_map(u16::to_be_bytes).collect();
    for format in [Format::L8, Format::L16, Format::PCMU] {
        let samples = decoded(format, &payload);
        assert!(decoded(format, &encoded(format, &samples)) == samples, "{format}");
    }
}

#[test]
fn eight_channels_of_l24_keep_every_bit() {
    let format = Format { encoding: Encoding::L24, rate: 96000, channels: 8, ..Format::L16 };
    let mut payload = vec![0; 3 * 8 * 1000];
    fastrand::Rng::with_seed(1).fill(&mut payload);
    payload[..6].copy_from_slice(&[0x7f, 0xff, 0xff, 0x80, 0, 0]);
    let (mut sound, mut again, mut file) = (Frames::default(), Vec::new(), Vec::new());
    Decoder::new(format, false, Models::None).decode(&payload, &mut sound);
    Encoder::new(format, Quality::default()).encode(sound.view(), &mut again);
    write_wav_samples(sound.view(), &mut file);
    file.chunks_mut(3).for_each(<[u8]>::reverse);
    assert!(sound.len() == 1000 && again == payload && file == payload);
}

#[test]
fn every_format_carries_a_tone_and_knows_its_silence() {
    for format in PayloadMap::default().mappings().filter_map(Mapping::format) {
        let frames = format.rate as usize / 50;
        let mut encoder = Encoder::new(format, Quality::default());
        let mut decoder = Decoder::new(format, true, Models::None);
        let tone = Vec::from_iter(Tone::new(400.0, format.rate).take(10 * frames));
        let mut heard = Frames::default();
        for block in tone.chunks(frames) {
            let mut payload = Vec::new();
            encoder.encode(Frames::mono(format.rate, block), &mut payload);
            assert_eq!(format.frames_in(&payload), Some(frames), "{format}");
            decoder.decode(&payload, &mut heard);
        }
        assert!(
            heard.len() == tone.len()
                && purity(&heard.samples[5 * frames..], 400.0, format.rate) > 0.95,
            "{format}"
        );
        let size = format.payload_size(frames).unwrap_or(1);
        assert!(
            rms(&decoded(format, &vec![format.encoding.silent_byte(); size])) < 0.001,
            "{format}"
        );
    }
}

#[test]
fn comfort_noise_has_the_level_and_the_colour_it_is_given() {
    for (payload, correlation) in [(&[40][..], 0.0), (&[40, 13], 0.9), (&[40, 13, 200], 0.9)] {
        let mut noise = ComfortNoise::default();
        let mut samples = vec![0.0; 80_000];
        noise.describe(payload);
        noise.fill(Frames::mono(8000, &mut samples));
        let power = rms(&samples).powi(2);
        let lagged = samples.windows(2).map(|pair| pair[0] * pair[1]).sum::<f32>() / 80_000.0;
        assert!((decibels(rms(&samples)) + 40.0).abs() < 0.5 && noise_level(power) == 40);
        assert!((lagged / power - correlation).abs() < 0.02);
    }
    assert_eq!(noise_level(0.0), 127);
}

proptest::proptest! {
    #[test]
    fn any_payload_decodes_to_as_many_frames_as_it_claims(payload in proptest::collection::vec(0..=255u8, 0..400)) {
        for format in PayloadMap::default().mappings().filter_map(Mapping::format) {
            if let Some(frames) = format.frames_in(&payload) {
                let samples = decoded(format, &payload);
                proptest::prop_assert!(samples.len() == frames && samples.iter().all(|sample| sample.is_finite()));
            }
        }
    }
}

#[test]
fn a_mix_at_a_low_bitrate_is_coded_as_speech() {
    let quality = Quality { bitrate: 19_200, wideband: true, ..Quality::default().for_mixer() };
    let mut encoder = Encoder::new(Format::OPUS, quality);
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..50 {
        let mut payload = Vec::new();
        encoder.encode(
            Frames::mono(48000, &Vec::from_iter((0..960).map(|_| 0.2 * (random.f32() - 0.5)))),
            &mut payload,
        );
        // RFC 6716 §3.1: configurations from 16 on are the music mode.
        assert!(payload[0] >> 3 < 16, "{:#x}", payload[0]);
    }
}
