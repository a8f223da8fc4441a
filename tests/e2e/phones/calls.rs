//! `conf second sip:…` calls `conf first --sip`.

use std::thread::sleep;
use std::time::Duration;

use serde_json::Value;

use super::*;

/// Writes `NAME.pem` and `NAME.key`, for the subject `subject`.
fn make_certificate(folder: &Folder, name: &str, subject: &str) {
    folder.run(&format!(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} \
         -addext subjectAltName={subject} -keyout {name}.key -out {name}.pem"
    ));
}

fn call_securely(folder: &Folder, callee: &Callee, trusted: &str, options: &str) -> Process {
    let line = second(&format!("sips:door@127.0.0.1:{}", callee.port + 1), options);
    Process::start(folder.command(&line).env("SSL_CERT_FILE", trusted).env_remove("SSL_CERT_DIR"))
}

#[test]
fn either_end_hangs_up_a_call_over_udp_or_tcp() {
    for (transport, caller_hangs_up) in [("udp", false), ("tcp", false), ("tcp", true)] {
        let folder = Folder::new();
        let mut callee = Callee::start(&folder, &format!("first {}", voice(0)));
        let uri = format!("{};transport={transport}", callee.uri("door"));
        let mut caller = folder.start(&second(&uri, &voice(1)));
        folder.each_hears_the_others(&[0, 1]);
        callee.conf.says("In a call with voice1", 1);
        if caller_hangs_up { &mut caller } else { &mut callee.conf }.interrupt();
        caller.ends_with(0);
        callee.conf.ends_with(0);
    }
}

#[test]
#[ignore = "needs root"]
fn ipv6_carries_a_call_to_the_usual_port() {
    let host = Host::alone();
    for transport in ["udp", "tcp"] {
        let folder = Folder::new();
        let mut callee = host.first(&folder, &format!("--sip {}", voice(0)));
        let line = format!("conf second sip:door@[::1];transport={transport} {}", voice(1));
        let mut caller = folder.start(&host.runs(&line));
        caller.says("In a call with door (sip:door@[::1])", 1);
        folder.each_hears_the_others(&[0, 1]);
        callee.interrupt();
        caller.ends_with(0);
    }
}

#[test]
fn a_sips_call_is_encrypted() {
    let folder = Folder::new();
    make_certificate(&folder, "door", "IP:127.0.0.1");
    let options = format!("first --cert door.pem --cert-key door.key {}", voice(0));
    let mut callee = Callee::start(&folder, &options);
    let mut caller = call_securely(&folder, &callee, "door.pem", &voice(1));
    folder.each_hears_the_others(&[0, 1]);
    callee.conf.interrupt();
    for end in [caller.ends_with(0), &mut callee.conf] {
        assert!(end.stdout().contains(", encrypted"), "{}", end.stdout());
    }
}

#[test]
fn a_certificate_that_is_untrusted_or_for_another_name_fails_the_call() {
    let folder = Folder::new();
    make_certificate(&folder, "door", "DNS:door.example");
    make_certificate(&folder, "other", "IP:127.0.0.1");
    let callee =
        Callee::start(&folder, &format!("first --cert door.pem --cert-key door.key {QUIET}"));
    call_securely(&folder, &callee, "other.pem", QUIET)
        .fails_with(1, &["certificate", "SSL_CERT_FILE"]);
    call_securely(&folder, &callee, "door.pem", QUIET)
        .fails_with(1, &["certificate", "name", "127.0.0.1"]);
    assert!(!callee.conf.stdout().contains("In a call"));
}

#[test]
fn keys_are_printed_and_are_events() {
    let folder = Folder::new();
    let callee = Callee::start(&folder, &format!("first --control control {}", voice(0)));
    let events = folder.start("conf control control events --json");
    let options = format!("--dtmf 11*D --control caller {}", voice(1));
    let caller = folder.start(&second(&callee.uri("door"), &options));
    wait_for_keys(&callee.conf, "11*D");
    control(&folder, "dtmf 90#");
    wait_for_keys(&caller, "90#");

    // Nothing tells when `events` has begun to listen.
    wait_until("a key is an event", || {
        folder.retry("conf control caller dtmf 5");
        sleep(Duration::from_millis(250));
        let lines = events.stdout();
        let mut events = lines.lines().filter_map(|line| line.parse::<Value>().ok());
        events.any(|it| it["event"] == "dtmf" && it["key"] == "5" && it["name"] == "voice1")
    });
}

#[test]
fn a_script_plays_a_file_and_its_dump_shows_the_call() {
    let folder = Folder::new();
    folder.write_wav("alarm.wav", 8000, &noise(8000, 1));
    let mut callee = Callee::start(&folder, "first --input tone --output heard.wav");
    let options = "--input alarm.wav --output none --hang-up -y8 --dtmf 42# --dump call.pcap";
    folder.run(&second(&callee.uri("door"), options));
    assert_eq!(pressed_keys(callee.conf.ends_with(0)), "42#");
    let (rate, heard) = folder.read_wav("heard.wav");
    assert_eq!(rate, 8000);
    assert!(rms(&floats(&heard)) > 0.1);

    let report = folder.run("conf inspect call.pcap");
    for words in ["Call 1", "sip:door@127.0.0.1", "ended by the caller", "PCMA", "42#"] {
        assert!(report.contains(words), "no {words:?} in {report}");
    }
}

#[test]
fn a_line_that_stays_is_busy_during_a_call_and_free_after_it() {
    let folder = Folder::new();
    let mut callee = Callee::start(&folder, &format!("first --stay {}", voice(0)));
    let door = callee.uri("door");
    let mut caller = folder.start(&second(&door, &voice(1)));
    callee.conf.says("In a call with voice1", 1);
    folder.start(&second(&door, QUIET)).fails_with(3, &["busy", "486"]);
    folder.hears(1, &[0]);
    caller.interrupt();

    // The line is busy until it has played the last of that call.
    folder.retry(&second(&door, "--name Ben --input tone --output none --duration 0.2"));
    callee.conf.says("In a call with Ben", 1);
    callee.conf.interrupt();
}

#[test]
fn a_key_file_is_refused() {
    let folder = Folder::new();
    folder.make_key("key");
    let port = free_port();
    for command in ["second sip:door@", "first --sip "] {
        folder
            .start(&format!("conf {command}127.0.0.1:{port} --key-file key {QUIET}"))
            .fails_with(2, &["--key-file", "SIP", "--srtp"]);
    }
}

#[test]
fn a_password_in_an_address_is_refused_and_not_repeated() {
    let folder = Folder::new();
    let host = format!("127.0.0.1:{}", free_port());
    for (callee, option) in [
        (format!("sip:door:sesame@{host}"), String::new()),
        (format!("sip:door@{host}"), format!("--account sip:ana:sesame@{host}")),
    ] {
        let mut conf = folder.start(&second(&callee, &format!("{option} {QUIET}")));
        conf.fails_with(2, &["password"]);
        assert!(!(conf.stdout() + &conf.stderr()).contains("sesame"), "{}", conf.stderr());
    }
}
