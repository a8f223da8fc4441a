//! Somebody who believes that they are muted is never heard.

use serde_json::json;

use super::meeting::*;
use crate::support::*;

/// No track that the page has opened carries sound.
const IS_SILENT: &str = "microphones.every(track => !track.enabled || track.readyState == 'ended')";

#[track_caller]
fn is_muted(page: &Page<'_>) {
    assert_eq!(
        (page.text("#mute-label").as_str(), page.evaluate(IS_SILENT)),
        ("Unmute", json!(true))
    );
}

#[track_caller]
fn is_live(page: &Page<'_>) {
    page.until(&format!(
        "document.querySelector('#mute-label').innerText == 'Mute' && !{IS_SILENT}"
    ));
}

fn type_in(page: &Page<'_>, text: &str) {
    text.chars().for_each(|letter| page.press(&letter.to_string(), 0));
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn typing_never_unmutes_and_m_always_mutes() {
    let meeting = Meeting::start("");
    let _terminal = meeting.terminal(0, "");
    let page = meeting.join(PAGE, "ana");
    meeting.folder.hears(0, &[1]);
    page.click("#mute", "Mute");
    page.click("#text", "");
    type_in(&page, "one");
    page.click("#send", "");
    type_in(&page, "maybe me");
    is_muted(&page);
    assert_eq!(page.evaluate("document.querySelector('#text').value"), "maybe me");
    // With the focus on a button, a word still goes to the message box. The keys' times are given,
    // since a busy machine would else pause between them.
    page.evaluate(
        "document.querySelector('#text').value = ''; document.querySelector('#mute').focus()",
    );
    for (letter, n) in "my mum".chars().zip(0..) {
        page.key(json!({ "key": letter, "text": letter, "timestamp": 2e9 + 0.1 * f64::from(n) }));
    }
    is_muted(&page);
    assert_eq!(page.evaluate("document.querySelector('#text').value"), "my mum");
    meeting.folder.hears(0, &[]);

    page.reload();
    assert_eq!(page.evaluate("['join-muted', 'name'].map(id => document.getElementById(id)).map(e => e.checked || e.value)"), json!([true, "ana"]));
    page.until("document.querySelector('#level').value > 0.5");
    page.click("#join", "");
    page.shows("#way", "Sound over UDP");
    is_muted(&page);
    meeting.folder.hears(0, &[]);

    let russian = json!({ "key": "ь", "code": "KeyM" });
    page.key(russian.clone());
    is_live(&page);
    page.key(russian);
    (0..3).for_each(|_| page.key(json!({ "key": "m", "code": "KeyM", "autoRepeat": true })));
    // On a French keyboard, that key is the comma.
    page.key(json!({ "key": ",", "code": "KeyM" }));
    is_muted(&page);

    // While a microphone that was just chosen is opening.
    page.click("#mute", "Unmute");
    page.click("#open-settings", "");
    page.evaluate("window.beforeMicrophone = () => new Promise(done => (window.opens = done))");
    page.choose("#microphones", "Input 2");
    page.press("m", 77);
    page.evaluate("window.beforeMicrophone = undefined; opens()");
    page.until("microphones.at(-1).label.includes('Input 2')");
    is_muted(&page);
    page.click("#settings .close", "");

    page.click("#mute", "Unmute");
    meeting.folder.hears(0, &[1]);
    let outage = meeting.outage(RESET);
    page.shows("#state", "Disconnected");
    page.press("m", 77);
    drop(outage);
    page.shows("#way", "Sound over UDP");
    is_muted(&page);
    meeting.folder.hears(0, &[]);

    // As when a laptop wakes an hour later.
    page.click("#mute", "Unmute");
    let outage = meeting.outage(RESET);
    page.shows("#state", "Disconnected");
    page.evaluate("{ const now = Date.now; Date.now = () => now() + 3600e3; }");
    drop(outage);
    page.shows("#notices", "so you are muted now");
    is_muted(&page);
    meeting.expect_no_errors();
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn neither_a_lifted_mute_nor_a_lost_microphone_puts_anybody_on_the_air() {
    let meeting = Meeting::start("");
    let _terminal = meeting.terminal(0, "");
    let page = meeting.browser.open(PAGE, true);
    page.choose("#microphones", "Input 2");
    page.choose("#speakers", "Output 2");
    page.join("ana");
    meeting.folder.hears(0, &[1]);

    meeting.control("mute - ana");
    page.shows("#notices", "A moderator has muted you");
    page.click("#mute", "Muted");
    assert_eq!(
        (page.text("#mute-label").as_str(), page.evaluate(IS_SILENT)),
        ("Muted", json!(true))
    );
    meeting.stop_server();
    let server = meeting.serve_again("");
    page.shows("#notices", "Your microphone stays off until you press Unmute");
    server.says("voice0 joined", 1);
    page.shows("#way", "Sound over UDP");
    is_muted(&page);
    meeting.folder.hears(0, &[]);
    page.click("#mute", "Unmute");
    meeting.folder.hears(0, &[1]);

    let uses_the_chosen_ones = "microphones.at(-1).label.includes('Input 2') && microphones.at(-1).readyState == 'live' \
        && !!document.querySelector('audio').sinkId && document.querySelector('#speakers').selectedOptions[0].text.includes('Output 2')";
    page.click("#leave", "");
    assert_eq!(page.evaluate("microphones.every(track => track.readyState == 'ended')"), true);
    page.click("#join", "");
    page.until(uses_the_chosen_ones);
    page.reload();
    page.join("ana");
    page.until(uses_the_chosen_ones);

    page.evaluate(
        "window.before = microphones.length; microphones.at(-1).dispatchEvent(new Event('ended'))",
    );
    page.shows("#notices", "has stopped, or was unplugged");
    page.until("!document.querySelector('#talkers').innerText.includes('ana')");
    is_muted(&page);
    page.evaluate("window.beforeMicrophone = () => Promise.reject(new DOMException('', 'OverconstrainedError'))");
    page.click("#mute", "Unmute");
    page.shows("#notices", "The microphone that you chose is not there");
    assert_eq!(
        page.evaluate("window.beforeMicrophone = undefined; microphones.length == before"),
        true
    );
    page.click("#notices button", "Use the default one");
    page.until("microphones.at(-1).label.includes('Default')");
    is_muted(&page);
    meeting.expect_no_errors();
}
