//! What a room of telephones costs its server. sipp plays all but one: three talk, and the rest send
//! faint noise. The last is conf, whose capture shows how the mix arrives.
//!
//!     scripts/setup bench && cargo bench --bench phones [-- PHONES]

#[path = "../tests/e2e/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "shared with the end-to-end tests")]
mod support;

use std::fs;
use std::time::{Duration, Instant};

use serde_json::Value;
use support::*;

const TALKERS: usize = 3;
const SECONDS: u64 = 12;

/// A call that sends the PCMA of `SOUND` until the server hangs up.
const SCENARIO: &str = r#"<?xml version="1.0"?>
<scenario name="member">
  <send retrans="500"><![CDATA[
    INVITE sip:conf@[remote_ip]:[remote_port] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:SOUND[call_number]@[local_ip]>;tag=[call_number]
    To: <sip:conf@[remote_ip]>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Contact: <sip:[local_ip]:[local_port]>
    Max-Forwards: 70
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [media_ip]
    t=0 0
    m=audio [rtpstream_audio_port] RTP/AVP 8
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200"/>
  <send><![CDATA[
    ACK sip:conf@[remote_ip]:[remote_port] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    [last_From:]
    [last_To:]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>
  <nop><action><exec rtp_stream="SOUND.alaw,-1,8"/></action></nop>
  <recv request="BYE"/>
</scenario>
"#;

fn main() {
    let phones: usize = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(500);
    let folder = Folder::new();
    let mut speak = folder.command("espeak-ng -w talk.wav");
    assert!(speak.arg("The quick brown fox jumps over the lazy dog").status().unwrap().success());
    folder.run("ffmpeg -v error -i talk.wav -ar 8000 -f alaw talk.alaw");
    folder.run("ffmpeg -v error -f lavfi -i anoisesrc=r=8000:a=0.002:d=5 -f alaw noise.alaw");

    let sip = free_port();
    let port = free_port();
    let server = folder
        .ready(&format!("conf serve -p{port} --sip 127.0.0.1:{sip} --max {phones} --control sock"));
    let _callers = [("talk", TALKERS), ("noise", phones - TALKERS - 1)].map(|(sound, count)| {
        fs::write(folder.path(&format!("{sound}.xml")), SCENARIO.replace("SOUND", sound)).unwrap();
        folder.start(&format!(
            "sipp 127.0.0.1:{sip} -sf {sound}.xml -i 127.0.0.1 -mi 127.0.0.1 -p {} -mp {} \
             -m {count} -l {count} -r 80 -rtp_threadtasks 250 -aa -nostdin",
            free_port(),
            free_port()
        ))
    });
    let members = || {
        let status: Value =
            serde_json::from_str(&folder.run("conf control sock status --json")).unwrap();
        status["rooms"][0]["members"].as_array().unwrap().clone()
    };
    wait_until("all phones are in the room", || {
        std::thread::sleep(Duration::from_millis(500));
        members().len() == phones - 1
    });

    let start = Instant::now();
    let before = server.cpu_time();
    folder.run(&format!("conf second sip:conf@127.0.0.1:{sip} -yPCMA -p{} {QUIET} --duration {SECONDS} --dump mix.pcap", free_port()));
    let cores = (server.cpu_time() - before).div_duration_f64(start.elapsed());
    let heard =
        members().iter().filter(|member| member["uplink"]["loss"].as_f64() == Some(0.0)).count();
    let capture: Value = serde_json::from_str(&folder.run("conf inspect mix.pcap --json")).unwrap();
    let mix = &capture["calls"][0]["directions"][1];
    println!(
        "{phones} phones take {cores:.2} of a core and {:.0} MB; {heard} of sipp's lost no packet",
        server.peak_megabytes()
    );
    println!(
        "the mix lasted {} s, with a loss of {} and gaps of up to {} ms",
        mix["duration"], mix["loss"], mix["longest_gap_ms"]
    );
}
