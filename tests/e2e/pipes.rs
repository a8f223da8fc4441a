//! Sound through standard input, standard output and named pipes.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::process::Stdio;

use nix::sys::signal::Signal;

use crate::support::*;

fn bytes_of(samples: &[i16]) -> Vec<u8> {
    samples.iter().flat_map(|sample| sample.to_le_bytes()).collect()
}

/// A WAV file at 8000 Hz. A streamed one does not tell its length.
fn wav(folder: &Folder, samples: &[i16], is_streamed: bool) -> Vec<u8> {
    folder.write_wav("piece.wav", 8000, samples);
    let mut bytes = fs::read(folder.path("piece.wav")).unwrap();
    if is_streamed {
        bytes[40..44].fill(0xff);
    }
    bytes
}

/// Waits for so many samples of L8 that are not silence.
fn next_sound(peer: &Peer, count: usize) -> Vec<u8> {
    let mut sound = Vec::new();
    wait_until("the sound has come", || {
        sound.extend(peer.receive()[12..].iter().filter(|&&sample| sample != 128));
        sound.len() >= count
    });
    sound
}

fn start_with_input(folder: &Folder, line: &str, input: &[u8]) -> Process {
    let mut process = Process::start(folder.command(line).stdin(Stdio::piped()));
    process.child.stdin.take().unwrap().write_all(input).unwrap();
    process
}

#[test]
fn standard_output_carries_a_wav_that_ffmpeg_reads_and_all_text_goes_to_standard_error() {
    let folder = Folder::new();
    let port = free_port();
    let voice = noise(4096, 1);
    folder.write_wav("voice.wav", 8000, &voice);
    let mut command =
        folder.command(&format!("conf first -p{port} -c -k2000 --input none --output -"));
    let mut first = Process::start_with_stdout(&mut command, Some(Stdio::piped()));
    let pipe = first.child.stdout.take().unwrap();
    let mut ffmpeg =
        Process::start(folder.command("ffmpeg -v error -i - -f s16le heard.raw").stdin(pipe));
    first.wait_until_ready();
    folder
        .run(&format!("conf second 127.0.0.1 -p{port} --input voice.wav --output none --hang-up"));
    first.fails_with(0, &["+", "Peer CNAME", "Theoretical playout time"]);
    ffmpeg.ends_with(0);
    assert!(folder.read_raw("heard.raw") == voice);
}

#[test]
fn raw_samples_go_in_and_come_out_at_their_rate_and_channels() {
    let folder = Folder::new();
    let voice = noise(4096, 2);
    let stereo = Vec::from_iter(voice.iter().flat_map(|&sample| [sample; 2]));
    for (raw, frame_count) in [("8000/2", 4096), ("16000", 8192)] {
        let port = free_port();
        let mut command = folder
            .command(&format!("conf first -p{port} -k2000 --input none --output - --raw {raw}"));
        let output = File::create(folder.path("heard")).unwrap();
        let mut first = Process::start_with_stdout(&mut command, Some(output.into()));
        first.wait_until_ready();
        let second = format!(
            "conf second 127.0.0.1 -p{port} --input - --raw 8000/2 --output none --hang-up"
        );
        start_with_input(&folder, &second, &bytes_of(&stereo)).ends_with(0);
        first.ends_with(0);
        // The end of a pipe may be seen a block late, and silence is sent meanwhile.
        let heard = folder.read_raw("heard");
        match raw {
            "8000/2" => assert!(
                heard.starts_with(&stereo) && heard[stereo.len()..].iter().all(|&rest| rest == 0)
            ),
            _ => assert!(
                rms(&floats(&heard[frame_count - 500..frame_count])) > 0.1
                    && heard.iter().skip(frame_count + 200).all(|rest| rest.abs() < 50)
            ),
        }
    }
}

#[test]
fn wav_files_that_follow_each_other_are_all_played() {
    let folder = Folder::new();
    let peer = Peer::new();
    let voices = [1, 2, 3, 4].map(|seed| noise(501, seed));
    let trailer = b"LIST\x04\0\0\0INFO".to_vec();
    let stream = [
        wav(&folder, &voices[0], false),
        trailer,
        wav(&folder, &voices[1], true),
        wav(&folder, &voices[2], true),
        wav(&folder, &voices[3], false),
    ];
    let mut second = start_with_input(
        &folder,
        &peer.second("--input - --output none --hang-up"),
        &stream.concat(),
    );
    assert_eq!(second.ends_with(0).stderr(), "");
    let mut sent = peer.payloads_until_bye();
    sent.retain(|&sample| sample != 128);
    assert_eq!(sent, l8(&voices.concat()));
}

#[test]
fn a_named_pipe_is_silence_until_a_writer_comes_and_outlasts_each() {
    let folder = Folder::new();
    let peer = Peer::new();
    folder.run("mkfifo say");
    let mut second = folder.start(&peer.second("--input say --output none"));
    assert_eq!(peer.receive()[12..], [128; 128]);
    for seed in 1..4 {
        let voice = noise(333, seed);
        fs::write(folder.path("say"), wav(&folder, &voice, seed == 2)).unwrap();
        assert_eq!(next_sound(&peer, voice.len()), l8(&voice));
        if seed == 1 {
            fs::write(folder.path("say"), "this is not sound").unwrap();
            second.says("no known kind of audio file", 1);
        }
    }
    second.signal(Signal::SIGINT).ends_with(1);
}

#[test]
fn with_hang_up_a_named_pipe_ends_with_its_writer() {
    let folder = Folder::new();
    let peer = Peer::new();
    folder.run("mkfifo say");
    let mut second = folder.start(&peer.second("--input say --output none --hang-up --raw 8000"));
    peer.receive();
    let voice = noise(333, 1);
    fs::write(folder.path("say"), bytes_of(&voice)).unwrap();
    assert_eq!(next_sound(&peer, voice.len()), l8(&voice));
    second.ends_with(0);
}

#[test]
fn a_reader_may_stall_leave_and_come_back() {
    let folder = Folder::new();
    let port = free_port();
    folder.run("mkfifo heard");
    let mut first = folder.first(port, &format!("--input tone:{} --output heard", TONES[0]));
    let _second = folder.start(&format!("conf second 127.0.0.1 -p{port} -y11 {}", voice(1)));
    let listen = || {
        let mut reader = File::open(folder.path("heard")).unwrap();
        let mut start = [0; 1000];
        reader.read_exact(&mut start).unwrap();
        assert!(
            start.starts_with(b"RIFF\xff\xff\xff\xffWAVE")
                && start[24..28] == 44100u32.to_le_bytes()
        );
        reader
    };
    let reader = listen();
    first.says("nothing reads it", 1);
    folder.hears(1, &[0]);
    drop(reader);
    first.says("its reader has left", 1);
    folder.hears(1, &[0]);
    listen();
    assert_eq!(first.signal(Signal::SIGINT).fails_with(1, &["s of sound"]).stdout(), "");
}
