//! Other people's phones, servers and scenarios. Each is on a host of its own, so it can keep its usual ports.

mod baresip;
mod kamailio;
mod linphone;
mod sipp;

use std::f64::consts::TAU;
use std::fs;
use std::io::Write;
use std::process::Stdio;

use super::{control, wait_for_keys};
use crate::support::*;

/// conf, as voice 0, at 192.0.2.1, and its peer at 192.0.2.2.
struct Pair {
    folder: Folder,
    near: Host,
    far: Host,
}

impl Pair {
    fn new() -> Self {
        let [near, far] = [Host::alone(), Host::alone()];
        far.plug_into(&near);
        // Linphone takes a host with no default route to be offline.
        far.ip("route add default via 192.0.2.1");
        Self { folder: Folder::new(), near, far }
    }

    fn first(&self, options: &str) -> Process {
        self.near.first(&self.folder, &format!("--sip {} {options}", voice(0)))
    }

    fn second(&self, options: &str) -> Process {
        let line = format!("conf second sip:phone@192.0.2.2 {} {options}", voice(0));
        self.folder.start(&self.near.runs(&line))
    }

    /// Starts a phone that takes commands on its standard input. `voice.wav` has voice 1 for it.
    fn start_phone(&self, line: &str) -> Process {
        let sample = |n: u32| (8000.0 * (TAU * TONES[1] * f64::from(n) / 48_000.0).sin()) as i16;
        let second = Vec::from_iter((0..48_000).map(sample));
        self.folder.write_wav("voice.wav", 48_000, &second.repeat(PATIENCE.as_secs() as usize));
        let mut command = self.folder.command(&self.far.runs(line));
        command.env("HOME", self.folder.path("")).env_remove("XDG_DATA_HOME");
        let mut phone = Process::start(command.stdin(Stdio::piped()));
        wait_until_listening(&mut phone, &self.far);
        phone
    }
}

/// Waits until `program` has UDP port 5060 on its host.
#[track_caller]
fn wait_until_listening(program: &mut Process, host: &Host) {
    let folder = Folder::new();
    wait_until("the peer listens", || {
        assert!(program.is_running(), "it has ended: {}{}", program.stdout(), program.stderr());
        folder.run(&host.runs("ss --udp --listening --numeric")).contains(":5060")
    });
}

fn type_line(phone: &mut Process, line: &str) {
    phone.child.stdin.as_mut().unwrap().write_all(format!("{line}\n").as_bytes()).unwrap();
}

fn write(folder: &Folder, name: &str, text: &str) {
    fs::write(folder.path(name), text).unwrap();
}
