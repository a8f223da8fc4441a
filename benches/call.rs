//! What a call costs, beside the same call in GStreamer, and how late its sound is.
//!
//!     scripts/setup test && cargo bench --bench call [-- SECONDS]

#[path = "../tests/e2e/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "shared with the end-to-end tests")]
mod support;

use std::io::Read;
use std::process::Stdio;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use support::*;

fn main() {
    let seconds = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(60);
    beside_gstreamer(seconds);
    for payload in [100, 11] {
        through_pulseaudio(payload, seconds);
    }
}

fn beside_gstreamer(seconds: u64) {
    let folder = Folder::new();
    let [port, idle, near, far] = [(); 4].map(|()| free_port());
    let options = "--input tone --output none";
    let mut first = folder.first(port, options);
    let mut second = folder.start(&format!("conf second 127.0.0.1 -p{port} -y11 -l20 {options}"));
    let waiting = folder.first(idle, options);
    let gstreamer =
        [(near, far), (far, near)].map(|(own, peer)| folder.start(&gstreamer_end(own, peer)));
    // Tracing costs a write for each mark, so the playout times come from a call of their own.
    let traced_port = free_port();
    let mut traced = folder.first(traced_port, &format!("-c {options}"));
    let mut caller = folder.start(&format!("conf second 127.0.0.1 -p{traced_port} -y11 {options}"));

    let ends = [&first, &second, &gstreamer[0], &gstreamer[1], &waiting];
    let shares = core_shares(ends, seconds);
    println!("Full-duplex L16 call on loopback, tone in and nothing out, {seconds} s");
    let names = ["conf first", "conf second", "GStreamer", "GStreamer", "conf first, waiting"];
    for ((name, end), share) in names.into_iter().zip(ends).zip(shares) {
        println!("  {name:20} {:5.2}% of a core  {:4.1} MB", 100.0 * share, end.peak_megabytes());
    }
    println!(
        "  conf takes {:.2} of GStreamer's CPU",
        (shares[0] + shares[1]) / (shares[2] + shares[3])
    );
    second.interrupt();
    first.ends_with(0);
    caller.interrupt();
    print_playout_times(traced.ends_with(0));
}

/// The same format and packet size, a 100 ms jitter buffer, and RTCP.
fn gstreamer_end(own: u16, peer: u16) -> String {
    let (own_control, peer_control) = (own + 1, peer + 1);
    format!(
        "gst-launch-1.0 -q rtpbin name=rtp latency=100 \
         audiotestsrc is-live=true samplesperbuffer=512 ! audio/x-raw,rate=44100,channels=1 \
         ! audioconvert ! rtpL16pay ! application/x-rtp,payload=11 ! rtp.send_rtp_sink_0 \
         rtp.send_rtp_src_0 ! udpsink host=127.0.0.1 port={peer} \
         rtp.send_rtcp_src_0 ! udpsink host=127.0.0.1 port={peer_control} sync=false async=false \
         udpsrc address=127.0.0.1 port={own} \
         caps=application/x-rtp,media=audio,clock-rate=44100,encoding-name=L16,channels=1,payload=11 \
         ! rtp.recv_rtp_sink_0 udpsrc address=127.0.0.1 port={own_control} ! rtp.recv_rtcp_sink_0 \
         rtp. ! rtpL16depay ! audioconvert ! fakesink sync=true async=false"
    )
}

fn through_pulseaudio(payload: u8, seconds: u64) {
    let (near, far, port) = (SoundCard::new(), SoundCard::new(), free_port());
    let mut first = near.folder.first(port, "-c");
    let mut second = far.folder.start(&format!("conf second 127.0.0.1 -p{port} -y{payload}"));
    let beep = [vec![0; 47_000], sine(1000.0, DEVICE_RATE, 0.02)].concat();
    let (spoken, heard) = (onsets(&far, "microphone"), onsets(&near, "speaker"));
    let _speech = far.speak(&beep.repeat(seconds as usize));

    let [share] = core_shares([&second], seconds);
    println!("-y{payload} -k100, microphone to speaker through PulseAudio, {seconds} s");
    println!(
        "  conf second          {:5.2}% of a core  {:4.1} MB",
        100.0 * share,
        second.peak_megabytes()
    );
    second.interrupt();
    print_playout_times(first.ends_with(0));
    drop((near, far));
    let (spoken, heard) = (spoken.join().unwrap(), heard.join().unwrap());
    let delay = |&heard: &Instant| Some(heard - *spoken.iter().rfind(|&&spoken| spoken < heard)?);
    let mut delays: Vec<_> = heard.iter().filter_map(delay).collect();
    delays.sort();
    println!(
        "  delay {} ms, the median of {} beeps",
        delays[delays.len() / 2].as_millis(),
        delays.len()
    );
}

/// When each beep goes into `sink`, until the daemon ends.
fn onsets(card: &SoundCard, sink: &str) -> thread::JoinHandle<Vec<Instant>> {
    let mut parec = Process::start_with_stdout(&mut card.recorder(sink), Some(Stdio::piped()));
    thread::spawn(move || {
        let (mut pipe, mut bytes) = (parec.child.stdout.take().unwrap(), [0; 8192]);
        let mut onsets: Vec<Instant> = Vec::new();
        while let Ok(size @ 1..) = pipe.read(&mut bytes) {
            let (now, samples) = (Instant::now(), bytes[..size].as_chunks().0);
            let loud = samples.iter().position(|&pair| i16::from_le_bytes(pair) > 8000);
            if let Some(index) =
                loud.filter(|_| onsets.last().is_none_or(|&last| (now - last).as_millis() > 500))
            {
                onsets
                    .push(now - Duration::from_secs((samples.len() - index) as u64) / DEVICE_RATE);
            }
        }
        onsets
    })
}

/// The share of a core that each process takes, once it has started up.
fn core_shares<const N: usize>(processes: [&Process; N], seconds: u64) -> [f64; N] {
    const START_UP: Duration = Duration::from_secs(2);
    sleep(START_UP);
    let (before, start) = (processes.map(Process::cpu_time), Instant::now());
    sleep(Duration::from_secs(seconds).saturating_sub(START_UP).max(START_UP));
    std::array::from_fn(|n| (processes[n].cpu_time() - before[n]).div_duration_f64(start.elapsed()))
}

fn print_playout_times(end: &Process) {
    let [theoretical, actual] =
        ["Theoretical", "Actual"].map(|kind| end.figure(&format!("{kind} playout time:")));
    let substitutes = end.marks("tx").len();
    println!(
        "  playout: theoretical {theoretical:.3} s, actual {actual:.3} s, {substitutes} substitutes"
    );
}
