use std::fs;

use super::*;
use crate::io::writer::{Existing, Urgency, Writers};
use crate::media::dsp::{Tone, from_i16, to_i16};
use crate::testing::measure::purity;
use crate::testing::wait_until;

fn chunk(id: &[u8; 4], body: &[u8]) -> Vec<u8> {
    [id, &(body.len() as u32).to_le_bytes(), body, &vec![0; body.len() % 2]].concat()
}

fn format(tag: u16, channels: u16, rate: u32, bits: u16) -> Vec<u8> {
    let frame = channels.wrapping_mul(bits / 8);
    let rates = [rate, rate.wrapping_mul(frame.into())].map(u32::to_le_bytes).concat();
    let words = |words: [u16; 2]| words.map(u16::to_le_bytes).concat();
    [words([tag, channels]), rates, words([frame, bits])].concat()
}

fn riff(chunks: &[Vec<u8>]) -> Vec<u8> {
    chunk(b"RIFF", &[b"WAVE".to_vec(), chunks.concat()].concat())
}

fn wav(format: &[u8], data: &[u8]) -> Vec<u8> {
    riff(&[chunk(b"fmt ", format), chunk(b"data", data)])
}

/// Every sample at `rate`, and the warning if there is one.
fn read(bytes: &[u8], rate: u32) -> Result<(Vec<i16>, Option<String>)> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    let mut signal = FileSignal::open(file.path(), ReadOptions::default())?;
    let mut samples = Vec::new();
    while !signal.has_ended() {
        let mut frame = Frames::mono(rate, vec![0.0]);
        signal.fill(&mut frame);
        samples.push(to_i16(frame.samples[0]));
    }
    Ok((samples, signal.poll_notice().map(|notice| notice.to_string())))
}

#[track_caller]
fn expect(bytes: &[u8], samples: &[i16]) {
    assert_eq!(read(bytes, 8000).unwrap(), (samples.to_vec(), None));
}

#[test]
fn every_sample_format() {
    let mono = |tag, bits| format(tag, 1, 8000, bits);
    expect(&wav(&mono(1, 8), &[128, 0, 192]), &[0, -32768, 16384]);
    expect(&wav(&mono(1, 16), &[0x34, 0x12, 0, 0x80]), &[0x1234, -32768]);
    expect(&wav(&mono(1, 24), &[1, 0x34, 0x12, 0, 0xff, 0xff]), &[0x1234, -1]);
    expect(&wav(&mono(1, 32), &[9, 1, 0x34, 0x12]), &[0x1234]);
    expect(
        &wav(&mono(3, 32), &[0.5, f32::NAN, -7.0].map(f32::to_le_bytes).concat()),
        &[16384, 0, -32768],
    );
    expect(&wav(&mono(3, 64), &f64::to_le_bytes(-0.25)), &[-8192]);
    expect(&wav(&mono(6, 8), &[0xd5, 0xaa, 0x2a]), &[8, 32256, -32256]);
    expect(&wav(&mono(7, 8), &[0xff, 0x80, 0x00]), &[0, 32124, -32124]);
}

#[test]
fn channels_are_averaged() {
    let frame = [600, 0, 0, 0, -60, 0].map(i16::to_le_bytes).concat();
    expect(&wav(&format(1, 6, 8000, 16), &frame), &[90]);
}

#[test]
fn an_extensible_header_names_the_real_format() {
    let extensible = |tag: u8, valid_bits: u8| {
        [format(0xfffe, 1, 8000, 32), vec![22, 0, valid_bits, 0, 4, 0, 0, 0, tag, 0], vec![0; 14]]
            .concat()
    };
    expect(&wav(&extensible(1, 24), &[0, 0, 0x34, 0x12]), &[0x1234]);
    expect(&wav(&extensible(3, 32), &f32::to_le_bytes(0.5)), &[16384]);
}

#[test]
fn other_chunks_are_not_sound() {
    let fmt = chunk(b"fmt ", &format(1, 1, 8000, 8));
    let data = chunk(b"data", &[129, 130, 131]);
    let odd = chunk(b"JUNK", &[1; 601]);
    let list = chunk(b"LIST", b"INFOnonsense");
    let unpadded = odd[..odd.len() - 1].to_vec();
    expect(&riff(&[odd, fmt.clone(), list.clone(), data.clone(), list.clone()]), &[256, 512, 768]);
    expect(&riff(&[unpadded, fmt.clone(), data]), &[256, 512, 768]);
    assert_eq!(read(&riff(&[fmt, chunk(b"data", &[]), list]), 8000).unwrap().0.len(), 0);
}

#[test]
fn an_unknown_length_means_all_of_the_file() {
    let samples: Vec<i16> = (0..5001).collect();
    let data: Vec<u8> = samples.iter().flat_map(|sample| sample.to_le_bytes()).collect();
    for (whole, length) in
        [(u32::MAX, u32::MAX), (0x7fff_f024, 0x7fff_f000), (0x8000_0024, 1 << 31), (36, 0), (0, 0)]
    {
        let mut bytes = wav(&format(1, 1, 8000, 16), &data);
        bytes[4..8].copy_from_slice(&whole.to_le_bytes());
        bytes[40..44].copy_from_slice(&length.to_le_bytes());
        expect(&bytes, &samples);
    }
}

#[test]
fn a_file_cut_short_plays_what_it_has_and_warns() {
    let bytes = wav(&format(1, 1, 8000, 16), &[1, 0, 2, 0, 3, 0, 4, 0]);
    let (samples, warning) = read(&bytes[..bytes.len() - 3], 8000).unwrap();
    assert!(samples == [1, 2] && warning.unwrap().ends_with("holds less than its header says"));
}

#[test]
fn any_rate_keeps_its_length_and_pitch() {
    for rate in [5000, 11025, 48000, 96000] {
        let data: Vec<u8> =
            Tone::new(440.0, rate).take(rate as usize).flat_map(f32::to_le_bytes).collect();
        let (samples, _) = read(&wav(&format(3, 1, rate, 32), &data), 8000).unwrap();
        let samples: Vec<f32> = samples.into_iter().map(from_i16).collect();
        assert!(samples.len() == 8000 && purity(&samples, 440.0, 8000) > 0.999, "{rate}");
    }
}

#[test]
fn each_refusal_names_its_cause() {
    for (bytes, cause) in [
        (vec![], "it is empty"),
        (b"just some text".to_vec(), "no known kind"),
        (b"OggS and so on".to_vec(), "not valid Ogg"),
        (b"fLaC and so on".to_vec(), "not valid FLAC"),
        (b"RIFF\x04\0\0\0AVI ".to_vec(), "not WAV"),
        (riff(&[chunk(b"fmt ", &format(1, 1, 8000, 16))]), "before its data"),
        (riff(&[chunk(b"data", &[0; 4])]), "no fmt chunk"),
        (wav(&[1, 0, 1, 0], &[]), "too short"),
        (wav(&format(0x11, 1, 8000, 4), &[]), "ADPCM"),
        (wav(&format(1, 0, 8000, 16), &[]), "no channels"),
        (wav(&format(1, 1, 0, 16), &[]), "0 Hz"),
        (wav(&format(1, 1, 8000, 0), &[]), "0 bits"),
    ] {
        let error = read(&bytes, 8000).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_recording_is_valid_before_it_is_closed_and_keeps_its_first_rate() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let header =
        || hound::WavReader::open(&file).map(|wav| (wav.spec().sample_rate, wav.len())).unwrap();
    let mut files = Writers::new(Existing::Replace, Urgency::RealTime);
    let mut writer = SoundWriter::create(file.path(), FileLayout::Mono, &mut files).unwrap();
    assert_eq!(header().1, 0);
    for _ in 0..100 {
        writer.write(&Frames::mono(44100, &[0.5; 441]));
    }
    wait_until(|| header() == (44100, 44100));
    writer.write(&Frames::mono(8000, &[0.5; 800]));
    writer.flush();
    assert!(files.close().is_empty());
    assert_eq!(header(), (44100, 44100 + 4410));
}

proptest::proptest! {
    #[test]
    fn a_damaged_header_yields_no_more_than_the_file_holds(damage in proptest::collection::vec((8..44usize, 0..=255u8), 1..4)) {
        let mut bytes = wav(&format(1, 2, 8000, 16), &[1; 40]);
        damage.into_iter().for_each(|(at, byte)| bytes[at] = byte);
        if let Ok((samples, _)) = read(&bytes, *RATES.start()) {
            proptest::prop_assert!(samples.len() <= 41);
        }
    }
}

/// What ffmpeg makes of a second of a tone at 48 kHz, which is loud from 0.5 s.
fn encoded(options: &str) -> Vec<u8> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let tone = "aevalsrc=sin(2*PI*1000*t)*gte(t\\,0.5)/2:s=48000:d=1";
    let mut ffmpeg = std::process::Command::new("ffmpeg");
    ffmpeg.args(["-nostdin", "-v", "error", "-y", "-f", "lavfi", "-i", tone]);
    assert!(ffmpeg.args(options.split(' ')).arg(file.path()).status().unwrap().success());
    fs::read(file).unwrap()
}

/// As a browser's MediaRecorder writes it: no duration, no index, and clusters of unknown size.
fn recorded_by_browser() -> Vec<u8> {
    const CLUSTER: [u8; 4] = [0x1f, 0x43, 0xb6, 0x75];
    let mut bytes = encoded("-c:a libopus -live 1 -cluster_time_limit 200 -f webm");
    let starts = Vec::from_iter((0..bytes.len()).filter(|&at| bytes[at..].starts_with(&CLUSTER)));
    assert!(starts.len() > 3);
    for at in starts {
        let size = &mut bytes[at + 4..];
        let length = size[0].leading_zeros() as usize + 1;
        size[..length].fill(0xff);
        size[0] >>= length - 1;
    }
    bytes
}

#[test]
fn containers_play_whole_and_on_time() {
    let made = [
        "-c:a libopus -f webm",
        "-c:a libopus -ac 2 -frame_duration 60 -f webm",
        "-c:a libvorbis -f webm",
        "-f lavfi -i color=s=16x16:d=2 -map 1 -map 0 -c:v libvpx -c:a libopus -f webm",
        "-c:a flac -f matroska",
        "-c:a pcm_f32le -f matroska",
        "-c:a libopus -f mp4",
        "-c:a libopus -movflags frag_keyframe+empty_moov -frag_duration 200000 -f mp4",
        "-c:a pcm_s16le -f caf",
        "-c:a alac -f caf",
    ];
    let files = made.map(|options| (options, encoded(options)));
    for (name, bytes) in files.into_iter().chain([("a browser's", recorded_by_browser())]) {
        let (samples, warning) = read(&bytes, 48000).unwrap();
        let onset = samples.iter().position(|sample| sample.unsigned_abs() > 8000).unwrap();
        assert_eq!(warning, None, "{name}");
        assert!((23_950..24_050).contains(&onset), "{name}: {onset}");
        assert!((48_000..51_000).contains(&samples.len()), "{name}: {}", samples.len());
    }
}

#[test]
fn mp2_plays() {
    let (samples, warning) = read(&encoded("-b:a 128k -f mp2"), 48000).unwrap();
    let samples: Vec<f32> = samples.into_iter().map(from_i16).collect();
    assert!(warning.is_none() && purity(&samples[26_000..46_000], 1000.0, 48000) > 0.99);
}

#[test]
fn a_webm_cut_short_plays_what_it_has_and_warns() {
    let bytes = encoded("-c:a libopus -vbr off -f webm");
    let (samples, warning) = read(&bytes[..bytes.len() / 2], 48000).unwrap();
    assert!((15_000..24_000).contains(&samples.len()), "{}", samples.len());
    assert!(warning.unwrap().ends_with("holds less than its header says"));
}

#[test]
fn a_damaged_container_causes_no_panic() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for (options, header) in [("-t 0.1 -c:a libopus -f webm", 520), ("-t 0.01 -f caf", 130)] {
        let bytes = encoded(options);
        let mut opened = 0;
        for at in 0..header.min(bytes.len()) {
            fs::write(&file, [&bytes[..at], &[0xff], &bytes[at + 1..]].concat()).unwrap();
            opened += usize::from(FileSignal::open(file.path(), ReadOptions::default()).is_ok());
        }
        assert!(opened > 0, "{options}");
    }
}
