//! What a guest is told before they are in.

use super::meeting::*;
use crate::support::*;

#[test]
#[ignore = "needs root, for network namespaces"]
fn a_bad_link_is_explained_before_a_name_is_typed_and_a_full_room_is_waited_for() {
    let meeting = Meeting::start("--room red");
    meeting.control("open board --private --max 1");
    let expired = meeting.link("board --expires 1s");
    let revoked = meeting.control("invite board");
    meeting.control(&format!("revoke {}", revoked["id"].as_str().unwrap()));
    let good = meeting.link("board");
    let page = meeting.browser.open(&format!("{PAGE}board"), true);
    page.shows("#refusal", "this address holds no invitation");
    page.screenshot("private");
    let open = |link: &str| page.evaluate(&format!("location.href = '{link}'"));
    for (link, words) in
        [(&good[..good.len() - 3], "cut short"), (revoked["link"].as_str().unwrap(), "withdrawn")]
    {
        open(link);
        page.shows("#refusal", words);
        page.shows("#refusal", "the person who invited you");
        assert_eq!(
            page.evaluate(
                "!document.querySelector('#name').checkVisibility() && microphones.length == 0"
            ),
            true
        );
    }
    open(&expired);
    wait_until("the invitation has expired", || {
        page.reload();
        page.until("!!(document.querySelector('#refusal').innerText || microphones.length)");
        page.text("#refusal").contains("has expired")
    });
    assert!(!meeting.server.stdout().contains("refused"));

    // As copied from the end of a sentence.
    let first = meeting.browser.open(&format!("{}.", good.replace("board", "board.")), false);
    first.shows("#door-title", "“board”");
    first.join("first");
    open(&good);
    page.shows("#refusal", "The room is full");
    page.enter("#name", "second");
    page.shows("#join", "Waiting");
    first.click("#leave", "");
    page.shows("#state", "Connected");
    assert_eq!(page.text("#mute-label"), "Unmute");
    meeting.expect_no_errors();
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn names_microphones_and_old_browsers_get_a_way_forward() {
    let meeting = Meeting::start("");
    let ana = meeting.browser.open(PAGE, false);
    ana.shows("#notices", "Allow that with the icon");
    ana.click("#notices button", "Just listen");
    assert_eq!(ana.evaluate("document.querySelector('#join-muted').checked"), true);
    ana.join("ana");
    // Neither exists in the oldest browsers that the page supports.
    let older = "delete String.prototype.toWellFormed; delete Element.prototype.ariaHidden;";
    let busy =
        "window.beforeMicrophone = () => Promise.reject(new DOMException('', 'NotReadableError'));";
    let blocked = "const play = HTMLMediaElement.prototype.play; HTMLMediaElement.prototype.play = function () { \
        if (window.event?.type == 'click') return play.call(this); \
        this.autoplay = false; return Promise.reject(new DOMException('', 'NotAllowedError')); };";
    let page = meeting.browser.open_with(PAGE, true, &[older, busy, blocked].concat());
    page.wait_until_loaded();
    page.shows("#notices", "The microphone is busy");
    page.evaluate(
        "window.beforeMicrophone = () => Promise.reject(new DOMException('', 'NotFoundError'))",
    );
    page.click("#notices button", "Try again");
    page.shows("#notices", "No microphone was found");
    page.evaluate("window.beforeMicrophone = undefined");
    page.click("#notices button", "Try again");
    page.until(
        "document.querySelector('#level').value > 0.5 && !document.querySelector('.notice')",
    );

    for (name, words) in [
        ("   ", "Please type your name"),
        (&"x".repeat(65), "shorten it by 1 character."),
        ("\u{200b}", "Please type your name"),
        ("a\u{200b}na", "Somebody in the room has that name"),
        (&"語".repeat(50), "shorten it by 8 characters."),
    ] {
        page.enter("#name", name);
        page.shows("#name-fault", words);
    }
    let outage = meeting.outage("tcp dport 8080 drop");
    let russian = "Александра Константиновна Преображенская!";
    page.enter("#name", russian);
    page.shows("#join", "Connecting");
    page.click("#cancel", "");
    page.shows("#join", "Join");
    drop(outage);
    page.join(russian);
    ana.shows("#people", russian);

    let _terminal = meeting.terminal(0, "");
    page.shows("#way", "No sound");
    page.click("#notices button", "Turn the sound on");
    page.hears(0);
    page.shows("#way", "Sound over UDP");
    page.enter("#text", &"я".repeat(251));
    page.shows("#lines", "shorten it by 1 character.");

    let old = meeting.browser.open_with(PAGE, true, "CSS.supports = () => false;");
    old.shows("#unloaded", "too old for this page");
    assert_eq!(old.evaluate("document.querySelector('#door').hidden"), true);
    meeting.expect_no_errors();
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn a_visitor_returns_to_the_same_room_and_opens_no_socket_while_the_server_is_down() {
    let meeting = Meeting::start("--room red --room blue");
    let page = meeting.join(PAGE, "ana");
    meeting.stop_server();
    page.shows("#state", "Disconnected");
    let sockets = page.evaluate("sockets");
    page.shows("#notices", "The server has not answered");
    assert_eq!(page.evaluate("sockets"), sockets);
    assert!(!page.evaluate("document.body.innerText").as_str().unwrap().contains("certificate"));
    let server = meeting.serve_again("--room blue --room red");
    server.says("[red] ana joined", 1);
    page.reload();
    page.join("ana");
    server.says("[red] ana joined", 2);

    meeting.stop_server();
    let _server = meeting.serve_again("");
    page.shows("#refusal", "There is no room at this address");
    let page = meeting.join(PAGE, "bob");
    meeting.stop_server();
    let _server = meeting.serve_again("--room green");
    page.shows("#refusal", "The room has been closed");
    meeting.expect_no_errors();
}
