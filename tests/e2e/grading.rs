//! `conf inspect --check`.

use std::fs;

use serde_json::Value;

use crate::captures::recorded_call;
use crate::support::*;

#[test]
fn our_own_captures_pass_the_check() {
    for payload in [100, 11] {
        // A machine that stalls the call does break the rules of pace, so the call may be repeated.
        wait_until("a call passes", || {
            let (folder, _) = recorded_call("", &format!("-y{payload}"));
            [("first.pcap", 0), ("second.rtp", 1)].into_iter().all(|(file, unseen)| {
                let mut check =
                    folder.start(&format!("conf inspect {file} --check --reference tone"));
                let passed = check.child.wait().unwrap().success();
                let report = check.stdout();
                let is_pace = |line: &str| {
                    ["pacing", "timestamp step", "RTCP timing", "reference"]
                        .iter()
                        .any(|rule| line.contains(rule))
                };
                assert!(
                    report.lines().filter(|line| line.starts_with("BROKEN")).all(is_pace),
                    "{report}"
                );
                assert_eq!(
                    (report.lines().count(), report.matches("not shown").count()),
                    (24, unseen),
                    "{report}"
                );
                passed
            })
        });
    }
}

#[test]
fn a_broken_rule_exits_1() {
    let (folder, _) = recorded_call("", "-yPCMU");
    let mut check = folder.start("conf inspect first.pcap --check");
    assert!(
        check
            .fails_with(1, &["broken"])
            .stdout()
            .contains("BROKEN     header fields: packet 1: the payload type is 0")
    );
}

#[test]
fn a_class_is_graded_at_once_and_its_text_stays_text() {
    let (folder, _) = recorded_call("", "-yPCMU");
    fs::copy(folder.path("first.pcap"), folder.path("=<b>\u{1b}.pcap")).unwrap();
    fs::write(folder.path("notes.rtp"), "I ran out of time").unwrap();
    let short = String::from_iter(
        (0..99).map(|n| format!("{:.3} {} {n}\n", 1.0 + 0.016 * f64::from(n), 128 * n)),
    );
    fs::write(folder.path("good.txt"), short).unwrap();
    folder.run("gzip good.txt");
    let files = "=<b>\u{1b}.pcap notes.rtp good.txt.gz";

    let mut class =
        folder.start(&format!("conf inspect {files} --check --csv grades.csv --html grades.html"));
    let rows = class.fails_with(1, &["2 of 3 files"]).stdout();
    let verdicts: Vec<_> = rows.lines().map(|row| row.split_whitespace().nth(1).unwrap()).collect();
    assert_eq!(verdicts, ["FAIL", "error", "pass"]);
    assert!(rows.contains("header fields (first, second)") && !rows.contains('\u{1b}'), "{rows}");
    let sheet = fs::read_to_string(folder.path("grades.csv")).unwrap();
    assert!(sheet.lines().nth(1).unwrap().starts_with(r#""'=<b>\u{1b}.pcap","fail","#), "{sheet}");
    assert!(sheet.lines().all(|line| line.matches("\",\"").count() == 30), "{sheet}");
    let page = fs::read_to_string(folder.path("grades.html")).unwrap();
    assert!(page.contains("=&lt;b&gt;"));
    // Six plots of each stream, a timeline of their call, and three plots of the bare numbers.
    assert_eq!(page.matches("The call over time").count(), 1);
    assert_eq!(page.matches("<svg").count(), 2 * 6 + 1 + 3);

    // A capture that follows --csv or --html is not overwritten.
    let printed =
        folder.start(&format!("conf inspect --check --csv {files}")).ends_with(1).stdout();
    assert!(printed.lines().eq(sheet.lines()));
    folder
        .start("conf inspect --check --html first.pcap second.rtp")
        .fails_with(2, &["overwritten"]);
}

#[test]
fn a_call_with_the_silence_detector_passes_from_standard_input() {
    wait_until("a call passes", || {
        let folder = Folder::new();
        let port = free_port();
        let word = [sine(440.0, 8000, 0.3), vec![0; 5600]].concat();
        folder.write_wav("words.wav", 8000, &word.repeat(3));
        let mut first = folder.first(port, "--input tone --output none --dump call.pcap");
        folder.run(&format!(
            "conf second 127.0.0.1 -p{port} --vad --input words.wav --output none --hang-up"
        ));
        first.ends_with(0);
        let mut command = folder.command("conf inspect - --check --require rtcp,bye");
        let mut check =
            Process::start(command.stdin(fs::File::open(folder.path("call.pcap")).unwrap()));
        let passed = check.child.wait().unwrap().success();
        let report = check.stdout();
        assert!(report.lines().last().unwrap().ends_with("pauses"), "{report}");
        assert!(
            passed
                || report.matches("BROKEN").count() == report.matches("BROKEN     pacing").count(),
            "{report}"
        );
        passed
    });
}

/// What `rtpdump -F short` prints for two seconds of L8 whose timestamp grows by `step`.
fn short_form(step: u32) -> String {
    (0..125).map(|n| format!("{:.3} {} {n}\n", 1.0 + 0.016 * f64::from(n), step * n)).collect()
}

#[test]
fn each_student_gets_a_score_and_a_page_of_their_own() {
    let folder = Folder::new();
    let students =
        [("anabel", short_form(128)), ("benito", short_form(160)), ("evelyn", "".into())];
    for (name, capture) in &students {
        fs::create_dir(folder.path(name)).unwrap();
        fs::write(folder.path(&format!("{name}/call.txt")), capture).unwrap();
    }
    fs::write(folder.path("weights.csv"), "\u{feff}Rule;Weight\r\nTimestamp step;5,0\r\n").unwrap();
    let line = "conf inspect anabel/call.txt benito/call.txt evelyn/call.txt --check --csv \
                --weights weights.csv --reports out/pages";
    let sheet = folder.start(line).ends_with(1).stdout();
    let endings = [
        r#""reference","duration","format","score","remarks","page""#,
        r#""2","","100","","out/pages/anabel-call.txt.html""#,
        r#""2","","80","","out/pages/benito-call.txt.html""#,
        r#""","","","","out/pages/evelyn-call.txt.html""#,
    ];
    assert_eq!(sheet.lines().count(), endings.len());
    assert!(sheet.lines().zip(endings).all(|(line, ending)| line.ends_with(ending)), "{sheet}");
    for ((name, _), words) in students.iter().zip(["100 of 100", "80 of 100", "it is empty"]) {
        let page = fs::read_to_string(folder.path(&format!("out/pages/{name}-call.txt.html")));
        let page = page.unwrap();
        assert!(page.contains(words), "{page}");
        assert!(students.iter().all(|(other, _)| page.contains(other) == (other == name)));
    }

    // An earlier page is replaced, and nothing else is.
    folder.run("conf inspect anabel/call.txt --check --reports out/pages");
    let in_the_way = folder.path("out/pages/anabel-call.txt.html");
    fs::write(&in_the_way, short_form(128)).unwrap();
    folder.start(line).fails_with(2, &["overwrite"]);
    assert_eq!(fs::read_to_string(in_the_way).unwrap(), short_form(128));

    fs::write(folder.path("weights.csv"), "\npasing,2").unwrap();
    folder.start(line).fails_with(1, &["weights.csv: line 2", "pasing", "pacing"]);
}

#[test]
fn a_muted_call_is_a_remark_until_a_reference_says_what_was_played() {
    let folder = Folder::new();
    let port = free_port();
    folder.write_wav("played.wav", 48000, &sine(300.0, 48000, 2.0));
    folder.write_wav("silence.wav", 8000, &[0; 8000]);
    let mut first = folder.first(port, "--input none --output none --dump call.pcap");
    folder.run(&format!(
        "conf second 127.0.0.1 -p{port} -y11 --input played.wav --output none --hang-up"
    ));
    first.ends_with(0);
    let results = |options: &str| {
        let mut check = folder.start(&format!("conf inspect call.pcap --check --json {options}"));
        check.child.wait().unwrap();
        let report: Value = serde_json::from_str(&check.stdout()).unwrap();
        assert_eq!(report["format"], "L16/44100");
        [19, 20].map(|rule| report["rules"][rule]["result"].clone())
    };
    assert_eq!(results(""), ["remark", "not shown"]);
    assert_eq!(results("--reference played.wav"), ["remark", "remark"]);
    assert_eq!(results("--reference played.wav --played-by second"), ["remark", "ok"]);
    assert_eq!(results("--reference played.wav --played-by first"), ["remark", "broken"]);
    assert_eq!(results("--reference tone"), ["remark", "broken"]);
    for (file, words) in [("silence.wav", "no sound"), ("missing.wav", "missing.wav")] {
        let line = format!("conf inspect call.pcap --check --reference {file}");
        folder.start(&line).fails_with(1, &[words]);
    }
}
