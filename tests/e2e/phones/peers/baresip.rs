//! baresip, which answers by itself and records what it decodes.

use super::*;

const CONFIG: &str = "\
sip_listen 192.0.2.2:5060
net_interface lab
audio_source aufile,voice.wav
audio_player aubridge,speaker
audio_alert aubridge,bell
ausrc_srate 48000
ausrc_channels 1
opus_stereo no
opus_sprop_stereo no
snd_path .
module_path /usr/lib/baresip/modules
module stdio.so
module g711.so
module g722.so
module opus.so
module srtp.so
module aufile.so
module aubridge.so
module sndfile.so
module_app account.so
module_app menu.so
";

/// `account` are parameters of its account.
fn start(pair: &Pair, account: &str) -> Process {
    write(&pair.folder, "config", CONFIG);
    let account = format!("<sip:phone@192.0.2.2>;regint=0;answermode=auto;{account}\n");
    write(&pair.folder, "accounts", &account);
    let baresip = pair.start_phone("stdbuf -oL baresip -f .");
    baresip.says("baresip is ready", 1);
    baresip
}

#[track_caller]
fn each_hears_the_other(pair: &Pair, baresip: &Process) {
    pair.folder.hears(0, &[1]);
    baresip.says("-dec.wav", 1);
    let stdout = baresip.stdout();
    let recording = stdout.split_whitespace().rfind(|word| word.ends_with("-dec.wav")).unwrap();
    pair.folder.records(recording, None, &[0]);
}

#[test]
#[ignore = "needs root"]
fn is_called_with_srtp_and_holds_resumes_and_presses_keys() {
    let pair = Pair::new();
    let mut baresip = start(&pair, "audio_codecs=opus/48000/1;mediaenc=srtp-mand");
    let mut conf = pair.second("--srtp --dtmf 3# --control control");
    conf.says("opus/48000/2, encrypted", 1);
    each_hears_the_other(&pair, &baresip);
    baresip.says("received event: '3'", 1);
    baresip.says("received event: '#'", 1);

    type_line(&mut baresip, "/hold");
    conf.says("on hold", 1);
    pair.folder.hears(0, &[]);
    type_line(&mut baresip, "/resume");
    conf.says("off hold", 1);
    pair.folder.hears(0, &[1]);
    // A hold stops its recording for good, whoever the peer is, so a key shows that packets get there.
    control(&pair.folder, "dtmf 8");
    baresip.says("received event: '8'", 1);

    type_line(&mut baresip, "/sndcode 12*");
    wait_for_keys(&conf, "12*");
    type_line(&mut baresip, "/hangup");
    conf.ends_with(0);
}

#[test]
#[ignore = "needs root"]
fn calls_over_udp_in_the_clear_and_over_tcp_with_srtp() {
    for (account, transport, call) in [
        ("audio_codecs=G722/16000/1;ptime=40", "udp", "G722/8000, not encrypted"),
        ("audio_codecs=PCMA/8000/1;mediaenc=srtp-mand", "tcp", "PCMA/8000, encrypted"),
    ] {
        let pair = Pair::new();
        let mut conf = pair.first("");
        let mut baresip = start(&pair, account);
        type_line(&mut baresip, &format!("/dial sip:door@192.0.2.1;transport={transport}"));
        conf.says(call, 1);
        each_hears_the_other(&pair, &baresip);
        conf.interrupt();
        baresip.says("terminated", 1);
    }
}

#[test]
#[ignore = "needs root"]
fn with_no_common_codec_fails_the_call() {
    let pair = Pair::new();
    let _baresip = start(&pair, "audio_codecs=PCMA/8000/1");
    pair.second("-y9").fails_with(1, &["no common codec"]);
}
