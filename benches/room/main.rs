//! What a room costs, beside Janus AudioBridge under the same load, and how late its mix is.
//!
//!     scripts/setup bench && cargo bench --bench room [-- SECONDS] [load|delay]

mod crowd;
mod janus;
#[path = "../../tests/e2e/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "shared with the end-to-end tests")]
mod support;
mod voices;

use std::time::Duration;

use crowd::{Crowd, Outcome};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::Pid;
use support::*;
use voices::{Codec, Voices};

const TALKERS: usize = 3;

fn main() {
    let seconds = Duration::from_secs(
        std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(30),
    );
    let (_, max_files) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, max_files, max_files).unwrap();
    let is_asked = |part: &str| std::env::args().any(|argument| argument == part);
    if !is_asked("delay") {
        load(seconds);
    }
    if !is_asked("load") {
        delay(seconds);
    }
}

fn load(seconds: Duration) {
    let [opus, pcma] = [Codec::Opus, Codec::Pcma].map(|codec| Voices::talking(codec, TALKERS));

    println!("{TALKERS} talkers, everybody else sending faint noise, {seconds:?} each");
    println!("server codec participants  cores  per core     MB  worst share of packets");
    let janus = {
        let (server, sockets) = janus::room(50);
        show("Janus", &opus, &Crowd::plain(sockets, &opus).run(&server.process, seconds))
    };
    let rows = [
        (&opus, 50),
        (&opus, 500),
        (&opus, 1000),
        (&pcma, 100),
        (&pcma, 250),
        (&pcma, 500),
        (&pcma, 1000),
    ];
    let per_core = rows.map(|(voices, size)| show("conf", voices, &in_conf(voices, size, seconds)));
    println!(
        "With Opus, conf holds {:.1} times Janus's participants per core at 500",
        per_core[1] / janus
    );
}

fn delay(seconds: Duration) {
    for size in [3, 100, 1000] {
        let mut delays = in_conf(&Voices::beeping(), size, seconds).delays;
        delays.sort();
        let median = delays[delays.len() / 2];
        let most = delays[delays.len() - 1];
        println!(
            "Among {size}, the server adds {median:.1?} to the median of {} beeps, and at most {most:.1?}",
            delays.len()
        );
    }
}

fn in_conf(voices: &Voices, size: usize, seconds: Duration) -> Outcome {
    let folder = Folder::new();
    let port = free_port();
    let server = folder.ready(&format!("conf serve -p{port} --max {size}"));
    // On one core the two would take turns, and the server would see that as jitter.
    let everywhere = sched_getaffinity(Pid::from_raw(0)).unwrap();
    let cores = (0..CpuSet::count()).filter(|&core| everywhere.is_set(core).unwrap());
    for (process, core) in [server.child.id() as i32, 0].into_iter().zip(cores) {
        let mut only = CpuSet::new();
        only.set(core).unwrap();
        sched_setaffinity(Pid::from_raw(process), &only).unwrap();
    }
    let outcome = Crowd::joining(port, size, voices).run(&server, seconds);
    sched_setaffinity(Pid::from_raw(0), &everywhere).unwrap();
    outcome
}

/// Returns the participants per core.
fn show(server: &str, voices: &Voices, outcome: &Outcome) -> f64 {
    let Outcome { size, cores, megabytes, worst_share, .. } = *outcome;
    let codec = format!("{:?}", voices.codec);
    let per_core = size as f64 / cores;
    println!(
        "{server:6} {codec:5} {size:12} {cores:6.3} {per_core:9.0} {megabytes:6.1} {:7.2}%",
        100.0 * worst_share
    );
    per_core
}
