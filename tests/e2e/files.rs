//! Audio files in and out.

use std::fs;
use std::io::Write;
use std::os::unix::fs::symlink;
use std::process::Stdio;

use crate::support::*;

/// What goes out for a file, as L16, up to the hang-up at its end.
fn sent(folder: &Folder, input: &str) -> Vec<i16> {
    let peer = Peer::new();
    let mut second =
        folder.start(&peer.second(&format!("-y11 --input {input} --output none --hang-up")));
    assert_eq!(second.ends_with(0).stderr(), "", "{input}");
    from_l16(&peer.payloads_until_bye())
}

#[test]
fn lossless_files_at_the_payloads_rate_go_out_bit_for_bit() {
    let folder = Folder::new();
    let voice: Vec<i16> =
        noise(5000, 1).iter().zip(0..).map(|(sample, n)| sample + n % 251).collect();
    folder.write_wav("plain.wav", 44100, &voice);
    folder.run("ffmpeg -i plain.wav lossless.flac -c:a pcm_s24le deep.wav -c:a pcm_f32le float.wav -rf64 always long.wav");
    for input in ["plain.wav", "lossless.flac", "deep.wav", "float.wav", "long.wav"] {
        assert!(sent(&folder, input) == [&voice[..], &[0; 120]].concat(), "{input}");
    }
}

#[test]
fn other_files_keep_their_length_and_pitch() {
    let folder = Folder::new();
    folder.write_wav("tone.wav", 48000, &sine(1000.0, 48000, 0.2));
    folder.run("ffmpeg -i tone.wav -ac 2 stereo.mp3 -ar 8000 -c:a pcm_mulaw phone.wav -ac 2 -ar 96000 high.flac");
    for input in ["stereo.mp3", "phone.wav", "high.flac"] {
        let samples = floats(&sent(&folder, input));
        assert_eq!(samples.len(), 8820usize.next_multiple_of(512), "{input}");
        assert!(purity(&samples[..8820], 1000.0, 44100) > 0.98, "{input}");
    }
}

#[test]
fn tags_and_joins_lose_no_sound() {
    let folder = Folder::new();
    folder.write_wav("tone.wav", 44100, &sine(1000.0, 44100, 0.15));
    folder.run("ffmpeg -i tone.wav a.flac a.mp3 -ar 22050 b.mp3");
    let [wav, flac, a, b] =
        ["tone.wav", "a.flac", "a.mp3", "b.mp3"].map(|name| fs::read(folder.path(name)).unwrap());
    let before = b"ID3\x04\0\0\0\0\0\x03abc".to_vec();
    let after = [&b"TAG"[..], &[0; 125]].concat();
    for (parts, tones) in
        [([&before, &wav], 1.0), ([&flac, &after], 1.0), ([&a, &a], 2.0), ([&a, &b], 2.0)]
    {
        fs::write(folder.path("joined"), parts.map(Vec::as_slice).concat()).unwrap();
        let samples = floats(&sent(&folder, "joined"));
        let energy = rms(&samples).powi(2) * samples.len() as f32 / (0.125 * 6615.0);
        assert!((0.7..1.05).contains(&(energy / tones)), "{energy} of {tones}");
    }
}

#[test]
fn a_pipe_that_pauses_does_not_stall_the_call() {
    let folder = Folder::new();
    let peer = Peer::new();
    let voice = noise(1001, 1);
    folder.write_wav("whole.wav", 8000, &voice);
    let mut bytes = fs::read(folder.path("whole.wav")).unwrap();
    bytes[40..44].fill(0xff);
    let mut command = folder.command(&peer.second("--input - --output none --hang-up"));
    let mut second = Process::start(command.stdin(Stdio::piped()));
    let mut pipe = second.child.stdin.take().unwrap();
    pipe.write_all(&bytes[..1000]).unwrap();
    let mut payloads: Vec<u8> = (0..20).flat_map(|_| peer.receive().split_off(12)).collect();
    pipe.write_all(&bytes[1000..]).unwrap();
    drop(pipe);
    payloads.extend(peer.payloads_until_bye());
    payloads.retain(|&sample| sample != 128);
    assert_eq!(payloads, l8(&voice));
}

#[test]
fn a_bad_input_is_named_and_leaves_the_output_alone() {
    let folder = Folder::new();
    fs::write(folder.path("notes.wav"), "not sound").unwrap();
    fs::write(folder.path("kept.wav"), "an earlier call").unwrap();
    for (input, cause) in
        [("missing.wav", "No such file"), ("notes.wav", "no known kind"), ("./", "directory")]
    {
        let line = format!("conf first -p{} --input {input} --output kept.wav", free_port());
        folder.start(&line).fails_with(1, &[input, cause]);
    }
    assert_eq!(fs::read(folder.path("kept.wav")).unwrap(), b"an earlier call");
}

#[test]
fn the_output_never_overwrites_the_input() {
    let folder = Folder::new();
    folder.write_wav("in.wav", 8000, &[7; 10]);
    symlink("in.wav", folder.path("soft.wav")).unwrap();
    fs::hard_link(folder.path("in.wav"), folder.path("hard.wav")).unwrap();
    for output in ["in.wav", "./in.wav", "soft.wav", "hard.wav"] {
        folder
            .start(&format!("conf first --input in.wav --output {output}"))
            .fails_with(2, &["overwrite"]);
    }
    assert_eq!(folder.read_wav("in.wav").1, [7; 10]);
}

#[test]
fn a_recording_survives_kill_9() {
    let folder = Folder::new();
    let peer = Peer::new();
    let mut first = folder.first(peer.far_port, "-c -k0 --input none --output heard.wav");
    peer.send(&rtp(100, 0, 0, &[200; 128]));
    wait_until("two seconds have played", || first.marks("t").len() >= 125);
    first.kill();
    let heard = folder.read_wav("heard.wav").1;
    assert!(heard[0] == 72 * 256 && heard.len() + 8000 >= 128 * first.marks("+t").len());
}

#[test]
fn voice_notes_and_recorders_files_play_whole() {
    let folder = Folder::new();
    folder.write_wav("tone.wav", 48000, &sine(440.0, 48000, 0.5));
    for (name, options) in [
        ("a.opus", "-ac 2"),
        ("a.ogg", "-c:a libvorbis"),
        ("a.m4a", ""),
        ("b.m4a", "-c:a alac"),
        ("a.aac", ""),
        ("a.aiff", "-ac 2"),
        ("ima.wav", "-c:a adpcm_ima_wav"),
        ("ms.wav", "-c:a adpcm_ms"),
    ] {
        folder.run(&format!("ffmpeg -i tone.wav {options} {name}"));
        let peer = Peer::new();
        let mut second =
            folder.start(&peer.second(&format!(
                "--rtpmap 96=L16/8000 -y96 --input {name} --output none --hang-up"
            )));
        assert_eq!(second.ends_with(0).stderr(), "", "{name}");
        let sent = floats(&from_l16(&peer.payloads_until_bye()));
        assert!((4000..4600).contains(&sent.len()), "{name}: {}", sent.len());
        assert!(purity(&sent[800..3200], 440.0, 8000) > 0.99, "{name}");
    }
}
