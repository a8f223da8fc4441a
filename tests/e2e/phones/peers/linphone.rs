//! Linphone's console client, with files in place of a sound card.

use super::*;

/// `settings` go into the section `[sip]` of its configuration.
fn start(pair: &Pair, settings: &str) -> Process {
    fs::create_dir_all(pair.folder.path(".local/share/linphone")).unwrap();
    let config = format!("[sip]\nsip_port=5060\nsip_tcp_port=0\nsip_tls_port=0\n{settings}\n");
    write(&pair.folder, "linphonerc", &config);
    let mut linphone = pair.start_phone("stdbuf -oL linphonec -a -c linphonerc");
    for line in ["soundcard use files", "play voice.wav", "record heard.wav"] {
        type_line(&mut linphone, line);
    }
    linphone.says("record heard.wav", 1);
    linphone
}

#[track_caller]
fn each_hears_the_other(pair: &Pair) {
    pair.folder.hears(0, &[1]);
    pair.folder.records("heard.wav", Some(48_000), &[0]);
}

#[test]
#[ignore = "needs root"]
fn is_called_and_presses_keys() {
    let pair = Pair::new();
    let mut linphone = start(&pair, "");
    let mut conf = pair.second("--dtmf 3#");
    each_hears_the_other(&pair);
    linphone.says("Receiving tone 3", 1);
    linphone.says("Receiving tone #", 1);
    type_line(&mut linphone, "56");
    wait_for_keys(&conf, "56");
    type_line(&mut linphone, "terminate");
    conf.ends_with(0);
}

#[test]
#[ignore = "needs root"]
fn calls_with_srtp_and_holds_resumes_and_presses_keys_by_info() {
    let pair = Pair::new();
    let mut conf = pair.first("");
    let mut linphone = start(&pair, "media_encryption=srtp\nuse_info=1\nuse_rfc2833=0");
    type_line(&mut linphone, "call sip:door@192.0.2.1");
    conf.says("opus/48000/2, encrypted", 1);
    each_hears_the_other(&pair);

    type_line(&mut linphone, "pause");
    conf.says("on hold", 1);
    linphone.says("is now paused", 1);
    type_line(&mut linphone, "resume");
    conf.says("off hold", 1);
    each_hears_the_other(&pair);

    type_line(&mut linphone, "7");
    wait_for_keys(&conf, "7");
    conf.interrupt();
    linphone.says("ended (No error)", 1);
}
