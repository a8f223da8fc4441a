//! Sound is clean from one end's microphone to the other's speaker, for the whole of a call.

use std::time::Duration;

use crate::judge::*;
use crate::support::*;

/// Less than any period that these calls have.
const STALL: Duration = Duration::from_millis(2);

/// Each end's speaker must play the tone in the other end's microphone, for the three seconds
/// from when that arrives.
fn exchange_tones(desktops: &[Desktop; 2], start_first: impl Fn(&Folder) -> Process, second: &str) {
    unless_stalled(STALL, || {
        let _voices =
            [0, 1].map(|n| desktops[n].speak("microphone", &sine(PITCHES[n], DEVICE_RATE, 40.0)));
        let _listeners = desktops.each_ref().map(|desktop| desktop.listen("speaker"));
        let mut first = start_first(&desktops[0].folder);
        let mut second = desktops[1].folder.start(second);
        let heard = |n: usize| from_onset(&desktops[n].heard("speaker"), DEVICE_RATE).to_vec();
        wait_until("both ends hear", || (0..2).all(|n| heard(n).len() > 3 * DEVICE_RATE as usize));
        let recordings = [heard(0), heard(1)];
        let stderr = second.interrupt().stderr() + &first.ends_with(0).stderr();
        unbroken(&recordings[0], PITCHES[1], DEVICE_RATE)?;
        unbroken(&recordings[1], PITCHES[0], DEVICE_RATE)?;
        stderr.is_empty().then_some(()).ok_or(stderr)
    });
}

#[test]
fn tones_cross_between_pulseaudio_and_pipewire_in_both_formats() {
    let desktops = SERVERS.map(Desktop::new);
    for options in ["-y100", "-y11"] {
        let port = free_port();
        exchange_tones(
            &desktops,
            |folder| folder.first(port, ""),
            &format!("conf second 127.0.0.1 -p{port} {options}"),
        );
    }
}

#[test]
#[ignore = "needs root"]
fn the_lab_calls_run_from_microphone_to_speaker() {
    let Lab { hosts: [near, far], .. } = &Lab::new();
    let desktops = [SERVERS[1], SERVERS[0]].map(Desktop::new);
    for (first, second) in
        [("-m226.0.0.100 -c", GROUP), ("", &format!("{} -y11 -l20", near.address))]
    {
        exchange_tones(
            &desktops,
            |folder| near.first(folder, first),
            &far.runs(&format!("conf second {second}")),
        );
    }
}

/// PipeWire 0.3.65 itself breaks the sound of a stream like cpal's for one cycle of a change, on
/// the way to the speaker. conf may add only one cut, which restores its delay.
#[test]
#[cfg(feature = "pipewire")]
fn the_quantum_may_change_in_mid_call() {
    const QUANTA: [u32; 4] = [2048, 512, 2048, 1024];
    let desktop = Desktop::new(Server::PipeWire(1024));
    let _voice = desktop.speak("microphone", &sine(PITCHES[0], DEVICE_RATE, 70.0));
    unless_stalled(STALL, || {
        let port = free_port();
        let mut first = desktop.folder.first(port, "--input tone:1499 --output heard.wav");
        let mut second = desktop.folder.start(&format!("conf second 127.0.0.1 -p{port} -y11 -c"));
        let _listener = desktop.listen("speaker");
        desktop.folder.wait_for_samples("heard.wav", 44100);
        for quantum in QUANTA {
            desktop.set_quantum(quantum);
            std::thread::sleep(Duration::from_millis(700));
        }
        let played =
            breaks(from_onset(&desktop.heard("speaker"), DEVICE_RATE), PITCHES[1], DEVICE_RATE);
        let substitutes = second.interrupt().marks("tx");
        first.ends_with(0);
        let sent = desktop.folder.read_wav("heard.wav").1;
        unbroken(from_onset(&sent, 44100), PITCHES[0], 44100)?;
        let episodes = played.chunk_by(|a, b| b - a <= 10).count();
        let is_fine = episodes <= 2 * QUANTA.len()
            && played.len() <= 6 * QUANTA.len()
            && substitutes.is_empty();
        is_fine
            .then_some(())
            .ok_or_else(|| format!("the speaker breaks at {played:?} ms, with {substitutes:?}"))
    });
}

#[test]
fn a_servers_devices_may_have_any_rate() {
    let desktop = Desktop::new(Server::PulseAudio);
    for rate in [16000, 44100, 96000] {
        let [from, to] = ["from", "to"].map(|name| format!("{name}{rate}"));
        desktop.plug(&from, rate, 2);
        desktop.plug(&to, rate, 2);
        unless_stalled(STALL, || {
            let _voice = desktop.speak(&from, &sine(PITCHES[0], DEVICE_RATE, 20.0));
            let _listener = desktop.listen(&to);
            let port = free_port();
            let _first = desktop.folder.first(port, &format!("--input none --output {to}"));
            let _second = desktop.folder.start(&format!(
                "conf second 127.0.0.1 -p{port} -y11 --input {from}.monitor --output none"
            ));
            let heard = || from_onset(&desktop.heard(&to), DEVICE_RATE).to_vec();
            wait_until("there is a second of sound", || heard().len() > DEVICE_RATE as usize);
            unbroken(&heard(), PITCHES[0], DEVICE_RATE)
        });
    }
}
