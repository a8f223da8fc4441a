//! Programs under test, and the folder that they work in.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use super::{wait_for, wait_until};

const POOR_CALL: &str = "warning: the call was poor. ";

pub const CONF: &str = env!("CARGO_BIN_EXE_conf");
/// Where `scripts/setup` unpacks servers.
pub const SERVERS_FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/servers");
pub const QUIET: &str = "--input none --output none";

/// An even port that is free, as is the next, and that no other test is given.
pub fn free_port() -> u16 {
    static CLAIMS: Mutex<Vec<std::net::TcpListener>> = Mutex::new(Vec::new());
    // Below the range that the kernel hands out. Holding the TCP port two up is the claim.
    (10_000..30_000)
        .step_by(4)
        .find(|&port| {
            let claim = std::net::TcpListener::bind(("127.0.0.1", port + 2));
            let free = claim.is_ok() && !udp_ports().iter().any(|&used| used & !1 == port);
            CLAIMS.lock().unwrap().extend(claim);
            free
        })
        .expect("a free port")
}

/// The UDP ports in use. A trial bind would not do: a child that another test forks at that moment
/// keeps the socket until its exec.
fn udp_ports() -> Vec<u16> {
    let tables = ["udp", "udp6"].map(|name| {
        fs::read_to_string(format!("/proc/thread-self/net/{name}")).unwrap_or_default()
    });
    let port = |row: &str| {
        let (_, port) = row.split_whitespace().nth(1)?.split_once(':')?;
        u16::from_str_radix(port, 16).ok()
    };
    tables.iter().flat_map(|table| table.lines()).filter_map(port).collect()
}

/// A temporary folder, in which no sound device exists unless a test makes one.
pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Self {
        let folder = Self(TempDir::new().unwrap());
        fs::write(folder.path("asound.conf"), "").unwrap();
        folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// The words of `line` are split at spaces, and `conf` is the binary under test.
    pub fn command(&self, line: &str) -> Command {
        let mut words =
            line.split_whitespace().map(|word| if word == "conf" { CONF } else { word });
        let mut command = Command::new(words.next().unwrap());
        command.args(words).current_dir(&self.0).stdin(Stdio::null());
        command.env("ALSA_CONFIG_PATH", self.path("asound.conf")).env("TMPDIR", self.0.path());
        // Sound servers and D-Bus are found in this folder or not at all.
        let bus = format!("unix:path={}", self.path("bus").display());
        command.env("DBUS_SESSION_BUS_ADDRESS", &bus).env("DBUS_SYSTEM_BUS_ADDRESS", bus);
        command.env("XDG_RUNTIME_DIR", self.0.path()).env("PULSE_COOKIE", self.path("cookie"));
        command.env("PULSE_SERVER", format!("unix:{}", self.path("pulse/native").display()));
        command.env("JACK_DEFAULT_SERVER", self.0.path().file_name().unwrap());
        command.env("XDG_STATE_HOME", self.path("state"));
        for variable in [
            "CONF_KEY",
            "PIPEWIRE_REMOTE",
            "PIPEWIRE_RUNTIME_DIR",
            "PULSE_RUNTIME_PATH",
            "PULSE_SINK",
            "PULSE_SOURCE",
            "XDG_CONFIG_HOME",
        ] {
            command.env_remove(variable);
        }
        command.env("PATH", format!("{SERVERS_FOLDER}/bin:{}", std::env::var("PATH").unwrap()));
        command
    }

    pub fn start(&self, line: &str) -> Process {
        Process::start(&mut self.command(line))
    }

    /// Runs a command that must succeed, and returns its standard output.
    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        self.start(line).ends_with(0).stdout()
    }

    /// Repeats a command until it succeeds, and returns its standard output.
    #[track_caller]
    pub fn retry(&self, line: &str) -> String {
        wait_for(|| {
            let mut process = self.start(line);
            let has_succeeded = process.child.wait().unwrap().success();
            has_succeeded
                .then(|| process.stdout())
                .ok_or_else(|| format!("{line} succeeds: {}", process.stderr()))
        })
    }

    #[track_caller]
    pub fn first(&self, port: u16, options: &str) -> Process {
        self.ready(&format!("conf first -p{port} {options}"))
    }

    /// Starts conf, and waits until it has its ports and takes signals.
    #[track_caller]
    pub fn ready(&self, line: &str) -> Process {
        let mut conf = self.start(line);
        conf.wait_until_ready();
        conf
    }

    /// Makes a key file that only its owner can read, and returns the key.
    pub fn make_key(&self, name: &str) -> String {
        let key = self.run("conf key");
        fs::write(self.path(name), &key).unwrap();
        fs::set_permissions(self.path(name), PermissionsExt::from_mode(0o600)).unwrap();
        key.trim().into()
    }

    pub fn write_wav(&self, name: &str, sample_rate: u32, samples: &[i16]) {
        let sample_format = hound::SampleFormat::Int;
        let spec = hound::WavSpec { channels: 1, sample_rate, bits_per_sample: 16, sample_format };
        let mut wav = hound::WavWriter::create(self.path(name), spec).unwrap();
        samples.iter().for_each(|&sample| wav.write_sample(sample).unwrap());
        wav.finalize().unwrap();
    }

    /// The rate and the samples of a 16-bit mono file.
    pub fn read_wav(&self, name: &str) -> (u32, Vec<i16>) {
        let wav = hound::WavReader::open(self.path(name)).unwrap();
        assert_eq!((wav.spec().channels, wav.spec().bits_per_sample), (1, 16));
        (wav.spec().sample_rate, wav.into_samples().map(Result::unwrap).collect())
    }

    /// A file of bare 16-bit samples.
    pub fn read_raw(&self, name: &str) -> Vec<i16> {
        let bytes = fs::read(self.path(name)).unwrap();
        bytes.as_chunks().0.iter().map(|&pair| i16::from_le_bytes(pair)).collect()
    }

    /// Waits until a WAV file that is being written holds `samples`.
    #[track_caller]
    pub fn wait_for_samples(&self, name: &str, samples: u32) {
        let length = || hound::WavReader::open(self.path(name)).map_or(0, |wav| wav.len());
        wait_until("the recording has grown", || length() >= samples);
    }
}

/// Killed when dropped.
pub struct Process {
    pub child: Child,
    output: [File; 2],
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        Self::start_with_stdout(command, None)
    }

    pub fn start_with_stdout(command: &mut Command, stdout: Option<Stdio>) -> Self {
        let output = [(); 2].map(|()| tempfile::tempfile().unwrap());
        command.stdout(stdout.unwrap_or(output[0].try_clone().unwrap().into()));
        let child =
            command.stderr(output[1].try_clone().unwrap()).spawn().unwrap_or_else(|error| {
                let hint = if error.kind() == ErrorKind::NotFound {
                    "; scripts/test installs it"
                } else {
                    ""
                };
                panic!("cannot run {}: {error}{hint}", command.get_program().display())
            });
        Self { child, output }
    }

    fn text(&self, stream: usize) -> String {
        let mut bytes = vec![0; self.output[stream].metadata().unwrap().len() as usize];
        self.output[stream].read_exact_at(&mut bytes, 0).unwrap();
        String::from_utf8_lossy(&bytes).into()
    }

    pub fn stdout(&self) -> String {
        self.text(0)
    }

    /// Without the verdict on a poor call, which a busy machine can cause in any test.
    pub fn stderr(&self) -> String {
        self.text(1).split_inclusive('\n').filter(|line| !line.starts_with(POOR_CALL)).collect()
    }

    pub fn diagnosis(&self) -> String {
        self.text(1).lines().filter_map(|line| line.strip_prefix(POOR_CALL)).collect()
    }

    /// The marks among `wanted`, from the lines that hold only marks.
    pub fn marks(&self, wanted: &str) -> String {
        let stdout = self.stdout();
        let lines =
            stdout.lines().filter(|line| line.chars().all(|mark| ".+sxtd<>".contains(mark)));
        lines.flat_map(str::chars).filter(|&mark| wanted.contains(mark)).collect()
    }

    /// The number after `label` on standard output.
    #[track_caller]
    pub fn figure(&self, label: &str) -> f64 {
        let stdout = self.stdout();
        let (_, rest) =
            stdout.split_once(label).unwrap_or_else(|| panic!("no {label} in {stdout}"));
        rest.split_whitespace().next().unwrap().parse().unwrap()
    }

    /// A field of the kernel's status of this process.
    pub fn status(&self, field: &str) -> String {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        status.lines().find_map(|line| line.strip_prefix(field)).unwrap().trim().into()
    }

    /// Of all its threads, to the nanosecond.
    pub fn cpu_time(&self) -> Duration {
        nix::time::clock_getcpuclockid(Pid::from_raw(self.child.id() as i32))
            .unwrap()
            .now()
            .unwrap()
            .into()
    }

    pub fn peak_megabytes(&self) -> f64 {
        self.status("VmHWM:").trim_end_matches(" kB").parse::<f64>().unwrap() * 1024.0 / 1e6
    }

    /// conf takes over SIGTERM last of all that it sets up.
    #[track_caller]
    pub fn wait_until_ready(&mut self) {
        wait_until("conf is ready", || {
            assert!(self.is_running(), "conf has ended: {}", self.stderr());
            let caught = u64::from_str_radix(&self.status("SigCgt:"), 16).unwrap();
            caught & 1 << (Signal::SIGTERM as u32 - 1) != 0
        });
    }

    /// Waits until its output, of either kind, has had `words` so many `times`.
    #[track_caller]
    pub fn says(&self, words: &str, times: usize) {
        let said = || self.stdout() + &self.stderr();
        wait_for(|| {
            (said().matches(words).count() >= times)
                .then_some(())
                .ok_or_else(|| format!("{words:?} is {times} times in {}", said()))
        });
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn signal(&mut self, signal: Signal) -> &mut Self {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
        self
    }

    #[track_caller]
    pub fn interrupt(&mut self) -> &mut Self {
        self.signal(Signal::SIGINT).ends_with(0)
    }

    pub fn kill(&mut self) {
        let _has_ended = self.child.kill();
        self.child.wait().unwrap();
    }

    #[track_caller]
    pub fn ends_with(&mut self, status: i32) -> &mut Self {
        wait_until("the process ends", || !self.is_running());
        assert_eq!(self.child.wait().unwrap().code(), Some(status), "{}", self.stderr());
        self
    }

    /// It ends with `status`, and its standard error has each of `words`.
    #[track_caller]
    pub fn fails_with(&mut self, status: i32, words: &[&str]) -> &mut Self {
        let stderr = self.ends_with(status).stderr();
        assert!(words.iter().all(|word| stderr.contains(word)), "not all of {words:?} in {stderr}");
        self
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
