//! What floods cost a running call, and how soon sound is back after faults. The faults need root.
//!
//!     scripts/setup test && cargo bench --bench stress [-- floods|faults]

#[path = "../tests/e2e/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "shared with the end-to-end tests")]
mod support;

use std::thread::sleep;
use std::time::Duration;

use support::*;

const KEY: &str = "--key-file key";
const FLOOD: Duration = Duration::from_secs(5);
const OUTAGE: Duration = Duration::from_secs(30);

fn main() {
    let is_asked = |part: &str| std::env::args().any(|argument| argument == part);
    if !is_asked("faults") {
        println!(
            "{FLOOD:?} of each flood: packets missing, the waiting end's share of a core, its growth, its log"
        );
        for key in ["", KEY] {
            flooded("first", "second", key, Flood::Junk);
            flooded("first --tcp", "second --tcp", key, Flood::Connections);
            Flood::ALL.into_iter().for_each(|flood| flooded("serve", "join", key, flood));
        }
    }
    if !is_asked("floods") {
        faults();
    }
}

fn flooded(callee: &str, caller: &str, key: &str, flood: Flood) {
    let folder = Folder::new();
    let port = free_port();
    folder.make_key("key");
    let options = format!("-p{port} {key} --input tone --output none");
    let mut waits = folder.ready(&format!("conf {callee} {options} --stats 0.log"));
    let mut calls = folder.start(&format!("conf {caller} 127.0.0.1 -y8 {options} --stats 1.log"));
    sleep(Duration::from_secs(1));
    let before = (waits.cpu_time(), waits.peak_megabytes());
    flood.run(port, FLOOD);
    let share = (waits.cpu_time() - before.0).div_duration_f64(FLOOD);
    let growth = waits.peak_megabytes() - before.1;
    sleep(Duration::from_secs(1));
    calls.interrupt();
    waits.kill();
    let logs =
        ["0.log", "1.log"].map(|name| std::fs::read_to_string(folder.path(name)).unwrap()).concat();
    let total = |field: &str| {
        logs.lines()
            .map(|line| {
                serde_json::from_str::<serde_json::Value>(line).unwrap()[field].as_i64().unwrap()
            })
            .sum::<i64>()
    };
    let flood = format!("{flood:?}");
    let lines = (waits.stdout() + &waits.stderr()).lines().count();
    println!(
        "  {callee:11} {key:14} {flood:11} {} of {}  {:3.0}%  {growth:.1} MB  {lines} lines",
        total("lost"),
        total("packets"),
        100.0 * share
    );
}

/// All kinds of call at once, between two hosts.
fn faults() {
    let lab = Lab::<2>::new();
    let [near, far] = &lab.hosts;
    let kinds = [
        ("first", "second", ""),
        ("first", "second", "-kauto"),
        ("first", "second", "--tcp"),
        ("first", "second", KEY),
        ("serve", "join", ""),
        ("serve", "join --tcp", ""),
        ("serve", "join", KEY),
        ("group 226.0.0.100", "group", ""),
    ];
    let start = |((callee, caller, options), port): ((&str, &str, &str), u16)| {
        let folder = Folder::new();
        let address = if caller == "group" { GROUP } else { &near.address };
        folder.make_key("key");
        let waits =
            folder.ready(&near.runs(&format!("conf {callee} -p{port} {options} {}", voice(0))));
        let calls = folder.start(
            &far.runs(&format!("conf {caller} {address} -y8 -p{port} {options} {}", voice(1))),
        );
        (format!("{caller} {options}"), folder, [waits, calls])
    };
    let calls = Vec::from_iter(kinds.into_iter().zip((6000..).step_by(10)).map(start));
    let faults: [(&dyn Fn(), Duration); 3] = [
        (&|| lab.partition(1, OUTAGE), OUTAGE),
        (&|| far.go_down(OUTAGE / 6), OUTAGE / 6),
        (&|| far.move_to("192.0.2.77"), Duration::ZERO),
    ];
    sleep(Duration::from_secs(3));
    let mut silences = vec![Vec::new(); calls.len()];
    for (fault, outage) in faults {
        let lengths =
            Vec::from_iter(calls.iter().map(|(_, folder, _)| {
                ["0.wav", "1.wav"].map(|name| folder.read_wav(name).1.len())
            }));
        fault();
        sleep(Duration::from_secs(6));
        for (((_, folder, _), [near, far]), row) in calls.iter().zip(lengths).zip(&mut silences) {
            row.push(
                silence(folder, "0.wav", near)
                    .max(silence(folder, "1.wav", far))
                    .saturating_sub(outage),
            );
        }
    }
    println!(
        "Silence beyond the fault, at the worse end: partition of {OUTAGE:?}, interface down for {:?}, new address",
        OUTAGE / 6
    );
    calls.iter().zip(silences).for_each(|((name, ..), row)| println!("  {name:22} {row:.1?}"));
}

/// How much of a recording, after `start`, lacks its tone.
fn silence(folder: &Folder, name: &str, start: usize) -> Duration {
    let (rate, samples) = folder.read_wav(name);
    let silent = floats(&samples[start..])
        .chunks_exact(rate as usize / 50)
        .filter(|block| rms(block) < 0.3)
        .count();
    Duration::from_millis(20) * silent as u32
}
