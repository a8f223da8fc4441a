//! What a room costs, beside Janus AudioBridge under the same load, and how late its mix is.
//!
//!     scripts/setup bench && cargo bench --bench room [-- SECONDS] [crowds|extremes|rooms|size|delay|switches]

mod crowd;
mod janus;
mod participant;
#[path = "../../tests/e2e/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "shared with the end-to-end tests")]
mod support;
mod switches;
mod voices;

use std::time::Duration;

use crowd::{Behaviour, Crowd, Outcome};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::Pid;
use support::*;
use voices::{Codec, HISSING, SILENT, Voices};

const TALKERS: usize = 3;

fn main() {
    let seconds = Duration::from_secs(
        std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(30),
    );
    let (_, max_files) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, max_files, max_files).unwrap();
    let parts = [
        ("crowds", crowds as fn(_)),
        ("extremes", extremes),
        ("rooms", rooms),
        ("size", size),
        ("delay", delay),
        ("switches", switches::run),
    ];
    let is_asked = |part: &str| std::env::args().any(|argument| argument == part);
    let runs_all = !parts.iter().any(|(name, _)| is_asked(name));
    for (_, run) in parts.iter().filter(|(name, _)| runs_all || is_asked(name)) {
        run(seconds);
    }
}

/// Janus has no volumes for each listener, so its silent crowd stands beside the one that mutes.
fn crowds(seconds: Duration) {
    show_heading(seconds);
    let [silent, hissing] =
        [SILENT, HISSING].map(|level| Voices::talking(Codec::Opus, TALKERS, level));
    for size in [50, 200] {
        for (others, voices) in [("silent", &silent), ("hiss", &hissing)] {
            let janus = janus::is_installed().then(|| in_janus(voices, size, seconds));
            let conf = in_conf(voices, size, Behaviour::Listen, seconds);
            janus.iter().for_each(|janus| show("Janus", voices, others, janus));
            show("conf", voices, others, &conf);
            match janus {
                Some(janus) => println!(
                    "       Janus takes {:.1} times conf's processor time",
                    janus.cores / conf.cores
                ),
                None => println!(
                    "       Janus is not installed; `scripts/setup bench` does that where it is packaged"
                ),
            }
        }
        show(
            "conf",
            &silent,
            "mute a talker",
            &in_conf(&silent, size, Behaviour::MuteOneTalker, seconds),
        );
    }
}

fn extremes(seconds: Duration) {
    show_heading(seconds);
    let voices = Voices::talking(Codec::Opus, TALKERS, HISSING);
    for (others, behaviour) in [
        ("own volumes", Behaviour::SetVolumes),
        ("own formats", Behaviour::UseOwnFormats),
        ("join at once", Behaviour::JoinAtOnce),
    ] {
        show("conf", &voices, others, &in_conf(&voices, 500, behaviour, seconds));
    }
}

fn rooms(seconds: Duration) {
    show_heading(seconds);
    for (rooms, each, talkers) in [(12, 12, 3), (40, 6, 1), (40, 12, 3), (100, 6, 1), (256, 2, 0)] {
        let voices = Voices::talking(Codec::Opus, talkers, HISSING);
        let outcome = in_conf(&voices, rooms * each, Behaviour::MeetInRoomsOf(each), seconds);
        show("conf", &voices, &format!("{rooms}×{talkers} talk"), &outcome);
    }
}

fn size(seconds: Duration) {
    show_heading(seconds);
    for (codec, others, behaviour, sizes) in [
        (Codec::Opus, "silent", Behaviour::Listen, &[500, 1000, 2000][..]),
        (Codec::Opus, "send nothing", Behaviour::SendNothing, &[1000, 3000]),
        (Codec::Pcma, "silent", Behaviour::Listen, &[1000]),
    ] {
        let voices = Voices::talking(codec, TALKERS, SILENT);
        for &size in sizes {
            show("conf", &voices, others, &in_conf(&voices, size, behaviour, seconds));
        }
    }
}

fn delay(seconds: Duration) {
    for size in [3, 100, 1000] {
        let mut delays = in_conf(&Voices::beeping(), size, Behaviour::Listen, seconds).delays;
        delays.sort();
        let median = delays[delays.len() / 2];
        let most = delays[delays.len() - 1];
        println!(
            "Among {size}, the server adds {median:.1?} to the median of {} beeps, and at most {most:.1?}",
            delays.len()
        );
    }
}

/// Now and then a large room of Janus never starts to mix, and such a run is repeated.
fn in_janus(voices: &Voices, size: usize, seconds: Duration) -> Outcome {
    let run = |_| {
        let (server, sockets) = janus::room(size);
        Crowd::plain(sockets, voices).run(&server.process, seconds)
    };
    (0..3).map(run).find(|outcome| !outcome.longest_gap.is_zero()).expect("Janus sends a mix")
}

fn in_conf(voices: &Voices, size: usize, behaviour: Behaviour, seconds: Duration) -> Outcome {
    let folder = Folder::new();
    let port = free_port();
    let rooms = if let Behaviour::MeetInRoomsOf(each) = behaviour { size / each } else { 0 };
    let rooms = String::from_iter((0..rooms).map(|room| format!(" --room {room}")));
    let server = folder.ready(&format!("conf serve -p{port} --max {size} --threads 1{rooms}"));
    // On one core the two would take turns, and the server would see that as jitter.
    let everywhere = sched_getaffinity(Pid::from_raw(0)).unwrap();
    let cores = (0..CpuSet::count()).filter(|&core| everywhere.is_set(core).unwrap());
    for (process, core) in [server.child.id() as i32, 0].into_iter().zip(cores) {
        let mut only = CpuSet::new();
        only.set(core).unwrap();
        sched_setaffinity(Pid::from_raw(process), &only).unwrap();
    }
    let outcome = Crowd::joining(port, size, voices, behaviour).run(&server, seconds);
    sched_setaffinity(Pid::from_raw(0), &everywhere).unwrap();
    outcome
}

fn show_heading(seconds: Duration) {
    println!("{TALKERS} talkers unless given, {seconds:?} each");
    println!(
        "server codec the others    participants  cores  per core     MB  worst share  longest gap"
    );
}

fn show(server: &str, voices: &Voices, others: &str, outcome: &Outcome) {
    let Outcome { size, cores, megabytes, worst_share, longest_gap, .. } = *outcome;
    let codec = format!("{:?}", voices.codec);
    println!(
        "{server:6} {codec:5} {others:13} {size:12} {cores:6.3} {:9.0} {megabytes:6.1} {:11.2}% {longest_gap:12.0?}",
        size as f64 / cores,
        100.0 * worst_share
    );
}
