//! What people see of each other, their volumes, and what a moderator does from the page.

use super::meeting::*;
use crate::support::*;

#[test]
#[ignore = "needs root, for network namespaces"]
fn a_moderator_runs_a_meeting_from_the_page() {
    let meeting = Meeting::start("--state state");
    meeting.control("open board --private");
    let moderator = meeting.browser.open(&meeting.link("board --role moderator"), false);
    moderator.shows("#door", "You are invited as a moderator");
    moderator.join("mo");
    // The page tries the microphone again once inside, and mutes itself when that has failed.
    moderator.shows("#mute", "Unmute");
    moderator.click("#notices button", "Just listen");
    moderator.click("#manage", "");
    let invite = |role: &str| {
        moderator.choose("#invited-role", role);
        moderator.evaluate("document.querySelector('#invitation').value = ''");
        moderator.click("#invite", "");
        moderator.until("!!document.querySelector('#invitation').value");
        moderator
            .evaluate("document.querySelector('#invitation').value")
            .as_str()
            .unwrap()
            .to_owned()
    };
    let [for_guests, for_listeners] = ["talk", "only listen"].map(invite);
    moderator.screenshot("manage");
    std::fs::write(meeting.folder.path("invitation"), &for_guests).unwrap();
    let terminal = meeting.terminal(0, "--invite-file invitation --control own");
    terminal.says("Joined", 1);
    moderator.click("#record", "Start recording");
    moderator.shows("#record", "Stop recording");
    moderator.click("#management .close", "");

    let listener = meeting.browser.open(&for_listeners, true);
    listener.shows("#door", "You are invited to listen");
    listener.shows("#recording", "Being recorded");
    listener.join("lee");
    listener.hears(0);
    assert_eq!(
        listener.evaluate("[microphones.length, document.querySelector('#manage').hidden]"),
        serde_json::json!([0, true])
    );
    listener.click("#hand", "");
    tile(&moderator, "lee", "hand raised", true);
    moderator.screenshot("hand");
    moderator.click("#notices button", "Let speak");
    listener.shows("#notices", "A moderator has let you speak");
    tile(&moderator, "lee", "hand raised", false);
    tile(&moderator, "lee", "muted", true);
    listener.click("#mute", "Unmute");
    meeting.folder.hears(0, &[1]);
    tile(&moderator, "lee", "muted", false);

    let act = |name: &str, button: &str| {
        moderator.click("#people button", name);
        moderator.click("#powers button", button);
    };
    act("lee", "Mute for everyone");
    listener.shows("#notices", "A moderator has muted you");
    tile(&moderator, "lee", "muted by a moderator", true);
    meeting.folder.hears(0, &[]);
    act("lee", "Make a listener again");
    listener.shows("#mute", "Listener");
    meeting.folder.run("conf control own mute");
    tile(&listener, "voice0", "muted", true);

    act("lee", "Remove");
    moderator.click("#yes", "Remove");
    listener.shows("#refusal", "A moderator has removed you");
    moderator.click("#manage", "");
    moderator.click("#lock", "Lock the room");
    moderator.shows("#locked", "Locked");
    listener.reload();
    listener.shows("#refusal", "The room is locked");
    listener.click("#join", "Wait");
    moderator.click("#lock", "Unlock the room");
    listener.shows("#state", "Connected");
    moderator.click("#record", "Stop recording");
    listener.shows("#lines", "The recording has stopped");
    moderator.click("#management .close", "");
    act("lee", "Ban");
    moderator.click("#yes", "Ban");
    listener.shows("#refusal", "You have been banned");
    moderator.click("#notices button", "Undo");
    meeting.server.says("mo lifted the ban on lee", 1);
    meeting.expect_no_errors();
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn a_volume_is_for_my_own_ears_and_follows_the_name() {
    let meeting = Meeting::start("");
    let mut terminal = meeting.terminal(0, "");
    let _other = meeting.terminal(2, "");
    let page = meeting.join(PAGE, "ana");
    page.hears(0);
    let ratio = || page.level(TONES[0]) / page.level(TONES[2]);
    page.click("#people button", "voice0");
    page.evaluate("document.querySelector('#volume').focus()");
    (0..6).for_each(|_| page.press("ArrowLeft", 37));
    page.shows("#percent", "40%");
    page.screenshot("person");
    wait_until("the voice is softer", || (0.3..0.5).contains(&ratio()));
    page.click("#ears .check", "Mute for me");
    wait_until("the voice is gone", || ratio() < 0.05);
    meeting.folder.hears(2, &[0, 1]);

    terminal.interrupt();
    page.until("!document.querySelector('#person').open");
    page.reload();
    page.join("ana");
    let _again = meeting.terminal(0, "");
    page.shows("#talkers", "voice0");
    tile(&page, "voice0", "muted for me", true);
    page.hears(2);
    wait_until("the voice is still gone", || ratio() < 0.05);
    page.click("#people button", "voice0");
    page.click("#ears .check", "Mute for me");
    wait_until("the voice is back at its volume", || (0.3..0.5).contains(&ratio()));
    meeting.expect_no_errors();
}
