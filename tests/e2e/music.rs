//! Channels and `--music`, through files, captures, recordings and the library.

use std::{fs, thread};

use conf::{Call, CallHandler, CallOptions};
use serde_json::Value;

use crate::conferences::Room;
use crate::support::*;

fn read(folder: &Folder, name: &str) -> (hound::WavSpec, Vec<i32>) {
    let wav = hound::WavReader::open(folder.path(name)).unwrap();
    (wav.spec(), wav.into_samples().map(Result::unwrap).collect())
}

#[test]
fn l24_passes_bit_for_bit_into_a_file_and_out_of_a_capture() {
    let (folder, port) = (Folder::new(), free_port());
    let sample_format = hound::SampleFormat::Int;
    let spec =
        hound::WavSpec { channels: 8, sample_rate: 96000, bits_per_sample: 24, sample_format };
    let mut random = fastrand::Rng::with_seed(1);
    let samples = Vec::from_iter((0..8 * 24000).map(|_| random.i32(-1 << 23..1 << 23)));
    let mut wav = hound::WavWriter::create(folder.path("in.wav"), spec).unwrap();
    samples.iter().for_each(|&sample| wav.write_sample(sample).unwrap());
    wav.finalize().unwrap();

    // TCP loses nothing, however busy the machine is.
    let both = "--rtpmap 97=L24/96000/8 --channels 8";
    let mut first =
        folder.first(port, &format!("{both} --tcp -k3000 --input none --output out.wav"));
    folder.run(&format!(
        "conf second 127.0.0.1 -p{port} {both} --tcp -y97 -l5 --input in.wav --hang-up --output none --dump sent.pcap"
    ));
    first.ends_with(0);
    folder.run(&format!("conf inspect sent.pcap {both} --ssrc 1 --all-packets --wav again.wav"));
    for name in ["out.wav", "again.wav"] {
        assert!(read(&folder, name) == (spec, samples.clone()), "{name}");
    }
    folder.run("conf inspect sent.pcap --rtpmap 97=L24/96000/8 --ssrc 1 --wav plain.wav");
    assert_eq!(folder.read_wav("plain.wav").0, 96000);
}

#[test]
fn one_flag_makes_a_stereo_call_and_an_end_without_it_writes_mono() {
    let folder = Folder::new();
    folder.write_duet("duet.wav");
    let [one, other] = [free_port(), free_port()];
    let _firsts = [
        folder.first(one, "--music --input none --output stereo.wav"),
        folder.first(other, "--input none --output 2.wav"),
    ];
    let _seconds = [one, other].map(|port| {
        folder.start(&format!(
            "conf second 127.0.0.1 -p{port} --music --input duet.wav --output none --sdp-out {port}.sdp"
        ))
    });
    folder.hears_duet("stereo.wav");
    folder.hears(2, &[0, 1]);
    let sdp = fs::read_to_string(folder.path(&format!("{one}.sdp"))).unwrap();
    assert!(sdp.contains("opus/48000/2") && sdp.contains("stereo=1;sprop-stereo=1"), "{sdp}");
}

#[test]
fn a_room_that_is_opened_for_music_is_panned_and_recorded_in_stereo() {
    let room = Room::new("--control s --state state --threads 2");
    let folder = &room.folder;
    folder.write_duet("duet.wav");
    folder.start("conf control s open jam -l3").fails_with(1, &["2.5, 5, 10 or 20"]);
    folder.run("conf control s open jam -l5");
    let join = |options: &str| {
        folder.start(&format!("conf join 127.0.0.1:{}/jam --music {options}", room.port))
    };
    let _player = join("--name duo --input duet.wav --output none");
    let _listener =
        join("--name ana -yL16 --input none --output heard.wav --control c --dump mix.pcap");
    folder.hears_duet("heard.wav");
    let started: Value =
        serde_json::from_str(&folder.run("conf control s record jam start --json")).unwrap();
    let path = started["folder"].as_str().unwrap();

    folder.run("conf control c pan duo -100");
    folder.hears_sides("heard.wav", [&[0, 1], &[]]);
    folder.start("conf control c pan duo 101").fails_with(1, &["-100 for the left"]);
    let manifest = || {
        serde_json::from_slice::<Value>(
            &fs::read(format!("{path}/manifest.json")).unwrap_or_default(),
        )
    };
    wait_until("it is long enough", || {
        manifest().is_ok_and(|it| it["duration"].as_f64() > Some(3.0))
    });
    folder.run("conf control s record jam stop");
    for name in ["mix.opus", "01-duo.opus"] {
        folder.run(&format!("ffmpeg -v error -y -i {path}/{name} -t 2 decoded.wav"));
        folder.hears_duet("decoded.wav");
    }
    assert_eq!(hound::WavReader::open(format!("{path}/02-ana.wav")).unwrap().spec().channels, 2);
}

/// Sends back what it hears, with the sides swapped.
struct Mirror(Vec<f32>);

impl CallHandler for Mirror {
    fn capture(&mut self, samples: &mut [f32]) {
        if self.0.len() >= 4 * samples.len() {
            samples.copy_from_slice(self.0.drain(..samples.len()).as_slice());
        }
    }

    fn play(&mut self, samples: &[f32]) {
        self.0.extend(samples.chunks(2).flat_map(|frame| [frame[1], frame[0]]));
    }
}

#[test]
fn a_program_gives_and_takes_interleaved_channels() {
    let mut options = CallOptions::default();
    options.channels = 9;
    assert!(Call::answer(([127, 0, 0, 1], 0).into(), options.clone()).is_err());
    (options.channels, options.music) = (2, true);
    let call = Call::answer(([127, 0, 0, 1], 0).into(), options).unwrap();
    let address = call.local_address().unwrap();
    let running = thread::spawn(move || call.run(&mut Mirror(Vec::new())));
    let folder = Folder::new();
    folder.write_duet("duet.wav");
    let mut second = folder.start(&format!(
        "conf second {address} -p{} --music --input duet.wav --output heard.wav",
        free_port()
    ));
    folder.hears_sides("heard.wav", [&[1], &[0]]);
    second.interrupt();
    running.join().unwrap().unwrap();
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn a_group_plays_in_stereo() {
    let (Lab { hosts: [near, far], .. }, folder) = (&Lab::new(), Folder::new());
    folder.write_duet("duet.wav");
    let member = |host: &Host, options: &str| {
        folder.start(&host.runs(&format!("conf group {GROUP} --music -l5 {options}")))
    };
    let _members = [
        member(near, "--name a --input duet.wav --output none"),
        member(far, "--name b --input none --output heard.wav"),
    ];
    folder.hears_duet("heard.wav");
}
