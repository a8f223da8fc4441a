//! `--dump`, `--impair` and `conf inspect`.

use std::fs;

use serde_json::Value;

use crate::support::*;

fn inspect(folder: &Folder, options: &str) -> Value {
    serde_json::from_str(&folder.run(&format!("conf inspect --json {options}"))).unwrap()
}

/// A call on one host that first records as pcap and second as rtpdump.
pub fn recorded_call(first: &str, second: &str) -> (Folder, [Process; 2]) {
    let folder = Folder::new();
    let port = free_port();
    let mut first = folder
        .first(port, &format!("-c --input tone --output heard.wav --dump first.pcap {first}"));
    let line = format!(
        "conf second 127.0.0.1 -p{port} -c --input tone --output none --dump second.rtp --duration 2 {second}"
    );
    let mut second = folder.start(&line);
    second.ends_with(0);
    first.ends_with(0);
    (folder, [first, second])
}

#[test]
fn counts_agree_with_tshark_in_every_kind_of_file() {
    let (folder, [first, _]) =
        recorded_call("", "-y8 --cname ana@lab --impair loss=10%,duplicate=5%,jitter=60ms,seed=3");
    assert!(["s", "x", "d"].iter().all(|mark| !first.marks(mark).is_empty()));
    folder.run("editcap -F pcapng first.pcap first.pcapng");
    folder.run("editcap -F nsecpcap -s 60 first.pcap short.pcap");
    let table = folder.run("tshark -q -r first.pcap -o rtp.heuristic_rtp:TRUE -z rtp,streams");
    let row: Vec<_> =
        table.lines().find(|row| row.contains("0x00000001")).unwrap().split_whitespace().collect();
    let [packets, lost, jitter] = [8, 9, 16].map(|column| row[column].parse::<f64>().unwrap());
    // Before 4.2, tshark counts from the first packet to the last, even if those were overtaken.
    let numbers = folder
        .run("tshark -r first.pcap -o rtp.heuristic_rtp:TRUE -Y rtp.ssrc==1 -T fields -e rtp.seq");
    let numbers: Vec<u16> = numbers.lines().map(|number| number.parse().unwrap()).collect();
    let expected = f64::from(numbers.iter().max().unwrap() - numbers.iter().min().unwrap() + 1);
    let end_to_end = f64::from(numbers[numbers.len() - 1] - numbers[0] + 1);
    assert!([expected, end_to_end].contains(&(packets + lost)), "{table}");
    let lost = expected - packets;
    for file in ["first.pcap", "first.pcapng", "short.pcap", "second.rtp"] {
        let stream = &inspect(&folder, &format!("{file} --ssrc 1"))["streams"][0];
        let figure = |name: &str| stream[name].as_f64().unwrap();
        assert_eq!(
            (figure("packets"), figure("lost"), figure("payload_type")),
            (packets, lost, 8.0),
            "{table}"
        );
        assert!(
            figure("reordered") > 0.0
                && figure("duplicates") > 0.0
                && stream["codec"] == "PCMA/8000"
        );
        assert!(
            file == "second.rtp" || (figure("max_jitter_ms") - jitter).abs() < 0.1,
            "{stream} {table}"
        );
        assert_eq!(stream["cname"] == "ana@lab", file != "short.pcap");
    }
}

#[test]
fn a_replay_hears_what_the_call_heard() {
    let (folder, [first, _]) = recorded_call("-k3000 --reorder", "--impair loss=10%,jitter=40ms");
    let mut replay = folder
        .start("conf inspect first.pcap --ssrc 0x1 -k3000 --reorder --trace --wav replay.wav");
    assert_eq!(replay.ends_with(0).marks(".+sxtd<>"), first.marks("+sxtd"));
    let [replayed, heard] = ["replay.wav", "heard.wav"].map(|name| folder.read_wav(name).1);
    // A stall of the live call shows as silence that the replay does not have.
    assert!(
        replayed
            .into_iter()
            .filter(|&sample| sample != 0)
            .eq(heard.into_iter().filter(|&sample| sample != 0))
    );
    folder
        .start("conf inspect first.pcap --ssrc 7")
        .fails_with(1, &["no stream has SSRC 7", "1, 0"]);
    folder.start("conf inspect first.pcap --wav first.pcap").fails_with(2, &["overwrite"]);
}

#[test]
fn a_dump_survives_kill_9_and_a_cut() {
    for name in ["call.rtp", "call.pcap"] {
        let folder = Folder::new();
        let peer = Peer::new();
        let mut second = folder.start(&peer.second(&format!("{QUIET} --dump {name}")));
        (0..20).for_each(|_| drop(peer.receive()));
        second.kill();
        let sent = 20 + peer.received().len() as u64;
        assert!(inspect(&folder, name)["streams"][0]["packets"].as_u64().unwrap() + 1 >= sent);

        fs::write(folder.path("cut"), &fs::read(folder.path(name)).unwrap()[..1000]).unwrap();
        let mut cut = folder.start("conf inspect cut");
        assert!(cut.fails_with(0, &["cut short"]).stdout().contains("L8/8000"));
    }
}

#[test]
fn speech_with_pauses_takes_far_fewer_packets_and_keeps_its_energy() {
    let folder = Folder::new();
    let peer = Peer::new();
    folder.run("espeak-ng -w voice.wav Soft,whispers_follow_the_sixth_ship");
    folder
        .run("ffmpeg -i voice.wav -af areverse,silenceremove=1:0:-60dB,areverse -ar 8000 said.wav");
    let said = folder.read_wav("said.wav").1;
    let mut random = fastrand::Rng::with_seed(1);
    let speech: Vec<i16> = [&said[..], &vec![0; said.len()]]
        .concat()
        .iter()
        .map(|sample| sample / 2 + random.i16(-60..60))
        .collect();
    folder.write_wav("speech.wav", 8000, &speech);
    folder.run(
        &peer.second("--rtpmap 96=L16/8000 -y96 --vad --input speech.wav --output none --hang-up"),
    );
    let packets = peer.received();
    let energy =
        |samples: &[i16]| samples.iter().map(|&sample| f64::from(sample).powi(2)).sum::<f64>();
    let kept: f64 = packets.iter().map(|packet| energy(&from_l16(&packet[12..]))).sum();
    assert!(
        packets.len() * 160 * 10 <= speech.len() * 6,
        "{} of {}",
        packets.len(),
        speech.len() / 160
    );
    assert!(kept > 0.99 * energy(&speech), "{}", kept / energy(&speech));
}

#[test]
fn a_statistics_log_and_a_capture_become_pages_that_stand_alone() {
    let (folder, _) = recorded_call(
        "-kauto --stats <i>.log",
        "-kauto -yopus --echo-cancel --denoise --impair loss=10%,delay=30ms",
    );
    let log = fs::read_to_string(folder.path("<i>.log")).unwrap();
    let line: Value = serde_json::from_str(log.lines().next().unwrap()).unwrap();
    for field in ["loss", "jitter_ms", "buffer_ms", "target_ms", "concealed_ms", "bitrate"] {
        assert!(line[field].as_f64().unwrap() > 0.0, "{field} in {line}");
    }
    let packets = &inspect(&folder, "first.pcap --ssrc 1")["streams"][0]["packets"];
    assert_eq!(&inspect(&folder, "<i>.log")["streams"][0]["packets"], packets);

    for (file, title, sources, calls) in
        [("<i>.log", "&lt;i&gt;.log", 1, 0), ("first.pcap", "first.pcap", 2, 1)]
    {
        folder.run(&format!("conf inspect {file} --html page.html"));
        let page = fs::read_to_string(folder.path("page.html")).unwrap();
        assert!(page.contains(&format!("<h1>{title}</h1>")));
        assert_eq!(page.matches("The call over time").count(), calls);
        assert_eq!(page.matches("<svg").count(), 6 * sources + calls);
        assert!(
            ["<script", "src=", "href=", "url(", "NaN"].iter().all(|text| !page.contains(text))
        );
    }
}

#[test]
fn a_log_of_version_1_opens_even_when_cut_short() {
    let folder = Folder::new();
    let line = r#"{"added_ms":2.5,"bitrate":31000,"buffer_ms":40.0,"codec":"opus/48000/2","concealed_ms":20.0,"drift_ppm":null,"jitter_ms":1.5,"loss":0.02,"lost":1,"packets":49,"removed_ms":0.0,"round_trip_ms":30.0,"ssrc":1,"stretched_ms":2.5,"target_ms":43.0,"time":1700000001.0,"version":1}"#;
    fs::write(folder.path("old.log"), format!("\u{feff}{line}\r\n{line}\r\n{}", &line[..50]))
        .unwrap();
    let stream = &inspect(&folder, "old.log")["streams"][0];
    assert!(
        stream["packets"] == 98 && stream["round_trip_ms"] == 30.0 && stream["drift_ppm"].is_null(),
        "{stream}"
    );
    folder.start("conf inspect old.log").fails_with(0, &["lines (3)"]);
    folder.start("conf inspect old.log --check").fails_with(1, &["statistics log"]);
}

#[test]
fn a_wav_file_says_what_it_leaves_out_and_can_have_it_all() {
    let (folder, _) = recorded_call("", "--impair jitter=300ms");
    let mut live = folder.start("conf inspect first.pcap --stream 1 --wav live.wav");
    live.fails_with(0, &["leaves out", "too late", "--all-packets"]);
    let mut all = folder.start("conf inspect first.pcap --stream 1 --all-packets --wav all.wav");
    assert_eq!(all.ends_with(0).stderr(), "");
    let packets =
        inspect(&folder, "first.pcap --stream 1")["streams"][0]["packets"].as_u64().unwrap();
    let heard = folder.read_wav("all.wav").1;
    assert_eq!(
        heard.chunks(128).filter(|block| block.iter().any(|&sample| sample != 0)).count() as u64,
        packets
    );
    folder.start("conf inspect first.pcap --stream 3").fails_with(1, &["no stream 3"]);
}

#[test]
fn l24_in_packets_of_a_millisecond_and_redundancy_cross_in_a_call() {
    for (types, options) in [("97=L24/48000/2", "-y97 -l1"), ("121=red/8000", "-yPCMU --red")] {
        let (folder, _) = recorded_call(
            &format!("--rtpmap {types} -k1000"),
            &format!("--rtpmap {types} {options}"),
        );
        let (rate, heard) = folder.read_wav("heard.wav");
        let pure = floats(&heard)
            .chunks_exact(rate as usize / 10)
            .filter(|piece| purity(piece, 440.0, rate) > 0.99)
            .count();
        assert!(pure >= 15, "{types}: {pure}");
        let stream = &inspect(&folder, &format!("first.pcap --rtpmap {types}"))["streams"][0];
        assert_eq!(stream["redundant"], options.contains("--red"));
    }
}
