//! A private PulseAudio daemon, which gives a folder a microphone and a speaker.

use std::fs::{self, File};
use std::process::Command;

use super::{Folder, Process, wait_until};

pub const DEVICE_RATE: u32 = 48000;

pub struct SoundCard {
    pub daemon: Process,
    pub folder: Folder,
}

impl SoundCard {
    pub fn new() -> Self {
        let folder = Folder::new();
        fs::write(folder.path("cookie"), [0; 256]).unwrap();
        fs::write(folder.path("asound.conf"), "pcm.!default { type pulse }\n").unwrap();
        let mut command = folder.command(
            "pulseaudio -n --daemonize=no --exit-idle-time=-1 --use-pid-file=no --disable-shm=yes",
        );
        command.env("HOME", folder.path("")).env("XDG_RUNTIME_DIR", folder.path(""));
        let socket = folder.path("native");
        command.arg(format!(
            "-Lmodule-native-protocol-unix socket={} auth-anonymous=1",
            socket.display()
        ));
        for sink in ["speaker", "microphone"] {
            // Without norewinds, a null sink stalls for two seconds at first.
            command.arg(format!(
                "-Lmodule-null-sink sink_name={sink} rate={DEVICE_RATE} channels=1 norewinds=1"
            ));
        }
        let daemon = Process::start(&mut command);
        wait_until("PulseAudio answers", || {
            folder
                .start("pactl set-default-source microphone.monitor")
                .child
                .wait()
                .unwrap()
                .success()
        });
        folder.run("pactl set-default-sink speaker");
        Self { daemon, folder }
    }

    /// Plays `samples`, at the device's rate, into the microphone.
    pub fn speak(&self, samples: &[i16]) -> Process {
        self.folder.write_wav("speech.wav", DEVICE_RATE, samples);
        self.folder.start("paplay -d microphone speech.wav")
    }

    /// A command that prints the samples which go into `sink`.
    pub fn recorder(&self, sink: &str) -> Command {
        self.folder.command(&format!("parec -d {sink}.monitor --latency-msec=10 --format=s16le --rate={DEVICE_RATE} --channels=1"))
    }

    /// Records what goes into `sink`, for [`Self::heard`].
    pub fn listen(&self, sink: &str) -> Process {
        let file = File::create(self.folder.path(sink)).unwrap();
        Process::start_with_stdout(&mut self.recorder(sink), Some(file.into()))
    }

    /// The latency that the speaker's clients have asked for.
    pub fn speaker_microseconds(&self) -> u32 {
        let sinks = self.folder.run("pactl list sinks");
        sinks.split("configured ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap()
    }

    pub fn heard(&self, sink: &str) -> Vec<i16> {
        let bytes = fs::read(self.folder.path(sink)).unwrap();
        bytes.as_chunks().0.iter().map(|&pair| i16::from_le_bytes(pair)).collect()
    }
}

pub fn sine(hertz: f64, rate: u32, seconds: f64) -> Vec<i16> {
    let step = std::f64::consts::TAU * hertz / f64::from(rate);
    (0..(seconds * f64::from(rate)) as u32)
        .map(|n| (16384.0 * (step * f64::from(n)).sin()) as i16)
        .collect()
}
