//! Real calls through a switch that captures them, with a fault on each leg in turn.

use std::thread::{scope, sleep};
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::*;

const TO_FIRST: &str = "sound from 192.0.2.2:5004 to 192.0.2.1:5004";
const TO_SECOND: &str = "sound from 192.0.2.1:5004 to 192.0.2.2:5004";

/// What the capture says, and what first and second say themselves.
struct Verdicts {
    call: Value,
    ends: [String; 2],
}

/// second calls first for 8 s. The capture point is the switch's port to first.
fn call(lab: &Lab<2>, options: [&str; 2], meanwhile: impl FnOnce(&mut Process)) -> Verdicts {
    let folder = Folder::new();
    folder.write_wav("silence.wav", 8000, &[0; 80_000]);
    folder.write_wav("loud.wav", 8000, &[[i16::MAX; 20], [i16::MIN; 20]].concat().repeat(2000));
    let mut capture = folder.start(&lab.switch.runs("dumpcap -q -i port1 -f udp -w call.pcapng"));
    capture.says("File: ", 1);
    let [for_first, for_second] = options.map(|options| {
        let input = if options.contains("--input") { "" } else { "--input tone" };
        format!("-kauto --output none {input} {options}")
    });
    let mut first = lab.hosts[0].first(&folder, &format!("--name ana {for_first}"));
    let line = format!("conf second 192.0.2.1 -ypcmu --duration 8 --name bob {for_second}");
    let mut second = folder.ready(&lab.hosts[1].runs(&line));
    meanwhile(&mut second);
    let ends = [first.ends_with(0).diagnosis(), second.ends_with(0).diagnosis()];
    capture.interrupt().child.wait().unwrap();
    let report: Value =
        serde_json::from_str(&folder.run("conf inspect call.pcapng --json")).unwrap();
    assert_eq!(report["calls"].as_array().unwrap().len(), 1, "{report}");
    Verdicts { call: report["calls"][0].clone(), ends }
}

impl Verdicts {
    /// Where the faults with these words arose, towards first and towards second. A busy machine
    /// may add stalls of its own.
    fn places(&self, words: &str) -> [String; 2] {
        [0, 1].map(|direction| {
            let faults = self.call["directions"][direction]["faults"].as_array().unwrap().iter();
            let named = faults.filter(|fault| fault["what"].as_str().unwrap().contains(words));
            named.map(|fault| fault["where"].as_str().unwrap()).collect()
        })
    }

    fn says(&self, words: &str) -> bool {
        self.call["diagnosis"].as_str().unwrap().contains(words)
    }
}

#[test]
#[ignore = "needs root"]
fn loss_is_put_on_the_leg_and_in_the_direction_where_it_happened() {
    const LOSE: &str = "udp dport 5004 numgen inc mod 5 == 1 drop";
    const BEFORE: &str = "before the capture point";
    const AFTER: &str = "after the capture point";
    let check = |leg: usize, wanted: [&str; 2]| {
        let lab = Lab::new();
        let bridged = |port| {
            format!(
                "add table bridge t; add chain bridge t c {{ type filter hook forward priority 0; iifname {port} {LOSE}; }}"
            )
        };
        match leg {
            0 => lab.switch.nft(&bridged("port2")),
            1 => lab.hosts[0].nft(&format!(
                "add table ip t; add chain ip t c {{ type filter hook input priority 0; {LOSE}; }}"
            )),
            2 => {}
            _ => lab.switch.nft(&bridged("port1")),
        }
        let verdicts = call(&lab, [if leg == 2 { "--impair loss=20%" } else { "" }, ""], |_| {});
        assert_eq!(verdicts.places("lost"), wanted, "{}", verdicts.call);
        assert!(verdicts.says(if leg < 2 { TO_FIRST } else { TO_SECOND }));
        let lost_at = |end: &String, way: &str| {
            end.split("; ").any(|it| it.contains(way) && it.contains(" lost "))
        };
        let [ana, bob] = &verdicts.ends;
        let to_first = [lost_at(ana, "from bob to you"), lost_at(bob, "from you to ana")];
        let to_second = [lost_at(ana, "from you to bob"), lost_at(bob, "from ana to you")];
        assert_eq!([to_first, to_second], [[leg < 2; 2], [leg >= 2; 2]], "{ana} {bob}");
    };
    scope(|scope| {
        for (leg, wanted) in
            [[BEFORE, ""], [AFTER, ""], ["", BEFORE], ["", AFTER]].into_iter().enumerate()
        {
            scope.spawn(move || check(leg, wanted));
        }
    });
}

#[test]
#[ignore = "needs root"]
fn silence_clipping_and_a_stopped_process_are_the_senders() {
    let verdicts = call(&Lab::new(), ["--input silence.wav", "--input loud.wav"], |second| {
        sleep(Duration::from_secs(2));
        second.signal(Signal::SIGSTOP);
        sleep(Duration::from_secs(2));
        second.signal(Signal::SIGCONT);
    });
    assert_eq!(verdicts.places("silence"), ["", "at the sender"], "{}", verdicts.call);
    assert_eq!(verdicts.places("clipped"), ["at the sender", ""]);
    assert_eq!(verdicts.places("left out")[0], "at the sender", "{}", verdicts.call);
}

#[test]
#[ignore = "needs root"]
fn a_long_round_trip_is_put_on_its_leg() {
    let lab = Lab::new();
    let _line = lab.delay(1, Duration::from_millis(300));
    let verdicts = call(&lab, ["", ""], |_| {});
    assert!((600.0..900.0).contains(&verdicts.call["round_trip_ms"].as_f64().unwrap()));
    assert!(verdicts.says("between the capture point and 192.0.2.2:5004"), "{}", verdicts.call);
    assert!(verdicts.ends[1].contains("round trip to ana"), "{:?}", verdicts.ends);
}
