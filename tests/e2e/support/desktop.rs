//! A private sound server, which gives a folder a microphone and a speaker.

use std::fs::{self, File};
use std::process::Command;

use super::{Folder, Process, wait_until};

pub const DEVICE_RATE: u32 = 48000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Server {
    PulseAudio,
    /// With its quantum.
    PipeWire(u32),
}

/// Its devices are null sinks. A microphone is the monitor of one.
pub struct Desktop {
    pub daemons: Vec<Process>,
    pub folder: Folder,
    server: Server,
}

impl Desktop {
    pub fn new(server: Server) -> Self {
        let mut desktop = Self { daemons: Vec::new(), folder: Folder::new(), server };
        desktop.start();
        desktop
    }

    /// Starts the server, with the default devices `microphone.monitor` and `speaker`.
    pub fn start(&mut self) {
        let folder = &self.folder;
        let mut start = |line: &str| {
            self.daemons.push(Process::start(folder.command(line).env("HOME", folder.path(""))))
        };
        match self.server {
            Server::PulseAudio => {
                fs::write(
                    folder.path("default.pa"),
                    "load-module module-native-protocol-unix auth-anonymous=1",
                )
                .unwrap();
                start(
                    "pulseaudio -nF default.pa --daemonize=no --exit-idle-time=-1 --use-pid-file=no --disable-shm=yes",
                );
            }
            Server::PipeWire(quantum) => {
                start(&format!(
                    "dbus-daemon --session --address=unix:path={}",
                    folder.path("bus").display()
                ));
                start("pipewire");
                wait_until("D-Bus listens", || folder.path("bus").exists());
                folder.retry(&format!("pw-metadata -n settings 0 clock.force-quantum {quantum}"));
                start("wireplumber");
                start("pipewire-pulse");
            }
        }
        for name in ["speaker", "microphone"] {
            self.plug(name, DEVICE_RATE, 1);
        }
        self.set_default("source", "microphone.monitor");
        self.set_default("sink", "speaker");
    }

    /// Returns what unplugs it, for `pactl unload-module`.
    pub fn plug(&self, name: &str, rate: u32, channels: u32) -> String {
        // Without norewinds, PulseAudio's null sink stalls for two seconds at first.
        let extra = if self.server == Server::PulseAudio { "norewinds=1" } else { "" };
        let description = format!("sink_properties=device.description=Desk-{name}");
        self.folder.retry(&format!("pactl load-module module-null-sink sink_name={name} rate={rate} channels={channels} {description} {extra}"))
    }

    /// `kind` is `source` or `sink`.
    pub fn set_default(&self, kind: &str, name: &str) {
        wait_until("the default device is set", || {
            self.folder.retry(&format!("pactl set-default-{kind} {name}"));
            self.folder.retry(&format!("pactl get-default-{kind}")).trim() == name
        });
    }

    pub fn set_quantum(&self, quantum: u32) {
        self.folder.run(&format!("pw-metadata -n settings 0 clock.force-quantum {quantum}"));
    }

    /// Plays mono `samples` at [`DEVICE_RATE`] into `sink`, and returns once they flow.
    pub fn speak(&self, sink: &str, samples: &[i16]) -> Process {
        self.folder.write_wav(&format!("{sink}.wav"), DEVICE_RATE, samples);
        let player =
            self.folder.start(&format!("paplay -d {sink} --client-name=into-{sink} {sink}.wav"));
        wait_until("paplay plays", || {
            self.folder.run("pactl list sink-inputs").contains(&format!("into-{sink}"))
        });
        player
    }

    /// A command that prints the samples which go into the last channel of a mono or stereo `sink`.
    pub fn recorder(&self, sink: &str) -> Command {
        self.folder.command(&format!("parec -d {sink}.monitor --latency-msec=50 --format=s16le --rate={DEVICE_RATE} --channels=1 --channel-map=front-right"))
    }

    /// Records what goes into `sink`, for [`Self::heard`].
    pub fn listen(&self, sink: &str) -> Process {
        let file = File::create(self.folder.path(sink)).unwrap();
        Process::start_with_stdout(&mut self.recorder(sink), Some(file.into()))
    }

    pub fn heard(&self, sink: &str) -> Vec<i16> {
        self.folder.read_raw(sink)
    }
}

pub fn sine(hertz: f64, rate: u32, seconds: f64) -> Vec<i16> {
    let step = std::f64::consts::TAU * hertz / f64::from(rate);
    (0..(seconds * f64::from(rate)) as u32)
        .map(|n| (16384.0 * (step * f64::from(n)).sin()) as i16)
        .collect()
}
