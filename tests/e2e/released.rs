//! Files that a released build has written. Every later build must read them the same.

use std::fs;

use serde_json::Value;

use crate::support::*;

fn folder_of(release: &str) -> Folder {
    let folder = Folder::new();
    for entry in
        fs::read_dir(format!("{}/tests/released/{release}", env!("CARGO_MANIFEST_DIR"))).unwrap()
    {
        let entry = entry.unwrap();
        fs::copy(entry.path(), folder.path(entry.file_name().to_str().unwrap())).unwrap();
    }
    folder
}

fn inspect(folder: &Folder, file: &str) -> Value {
    serde_json::from_str(&folder.run(&format!("conf inspect --json {file}"))).unwrap()
}

#[test]
fn captures_give_every_field_that_the_release_gave() {
    for (release, file) in
        [("1e8a0b4", "first.pcap"), ("1e8a0b4", "second.rtp"), ("eff9139", "join.pcap")]
    {
        let folder = folder_of(release);
        let then: Value =
            serde_json::from_slice(&fs::read(folder.path(&format!("{file}.json"))).unwrap())
                .unwrap();
        let now = inspect(&folder, file);
        assert_eq!(now["streams"].as_array().unwrap().len(), 2);
        for index in 0..2 {
            for (field, value) in then["streams"][index].as_object().unwrap() {
                assert_eq!(&now["streams"][index][field], value, "{field} in {file}");
            }
        }
    }
}

/// The two texts are what the real `rtpdump -F ascii` and `-F hex` printed for `second.rtp`.
#[test]
fn rtpdump_reads_our_dump_as_we_do() {
    let folder = folder_of("1e8a0b4");
    let mut wanted = inspect(&folder, "second.rtp");
    // The texts have no date, so their times count from the start of the dump.
    wanted["calls"][0]["start"] = 0.032.into();
    assert_eq!(inspect(&folder, "second.hex.txt"), wanted);
    for needs_payload in ["silence", "clipping"] {
        wanted["calls"][0]["directions"][0][needs_payload] = Value::Null;
    }
    assert_eq!(inspect(&folder, "second.ascii.txt"), wanted);
}

#[test]
fn a_statistics_log_is_read_whole() {
    let log = inspect(&folder_of("1e8a0b4"), "stats.jsonl");
    assert_eq!(
        log,
        serde_json::json!({"streams":[{"bitrate":6642.666666666667,"buffer_ms":60.0,"codec":"opus/48000/2","concealed_ms":0.0,"drift_ppm":null,"duration":3,"jitter_ms":0.3,"loss":0.0,"lost":0,"packets":41,"round_trip_ms":0.2,"ssrc":1,"stretched_ms":0.0,"target_ms":60.0}]})
    );
}

#[cfg(feature = "web")]
#[test]
fn a_key_file_gives_the_same_invitation() {
    let folder = folder_of("1e8a0b4");
    let link = fs::read_to_string(folder.path("link.txt")).unwrap();
    let server = folder.ready(&format!(
        "conf serve -p{} --web {} --key-file conf.key",
        free_port(),
        free_port()
    ));
    server.says(&link[link.find("/#invite=").unwrap()..], 1);
}

/// That release left NULs at the start of a log that was truncated while it ran.
#[test]
fn a_statistics_log_that_was_rotated_is_read_whole() {
    let log = &inspect(&folder_of("eff9139"), "rotated.jsonl")["streams"][0];
    assert_eq!([&log["ssrc"], &log["packets"]], [1_657_777_008, 32]);
}

#[cfg(feature = "web")]
#[test]
fn a_stored_certificate_is_used_again() {
    let folder = folder_of("eff9139");
    fs::create_dir_all(folder.path("state/conf")).unwrap();
    fs::rename(folder.path("certificate-1.pem"), folder.path("state/conf/certificate-1.pem"))
        .unwrap();
    let [port, page] = [free_port(), free_port()];
    let server = folder
        .ready(&format!("conf serve -p{port} --web 0.0.0.0:{page} --public-address 127.0.0.1"));
    server.says(fs::read_to_string(folder.path("fingerprint.txt")).unwrap().trim(), 1);
}
