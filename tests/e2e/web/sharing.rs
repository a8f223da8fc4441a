//! Nothing is shared, or lost, by surprise.

use std::fs;

use super::meeting::*;
use crate::support::*;

const SECRET: &str = "40.4168N 3.7038W";

/// Keeps the bytes of the last picture that came, as text.
const KEEP_PICTURE: &str = "{ const make = URL.createObjectURL; \
    URL.createObjectURL = blob => { blob.text().then(text => (window.received = { size: blob.size, text })); return make(blob); }; }";

fn shows_picture(page: &Page<'_>, [width, height]: [u32; 2]) {
    page.until(&format!("(p => p.checkVisibility() && p.naturalWidth == {width} && p.naturalHeight == {height})(document.querySelector('#picture'))"));
}

fn paste(page: &Page<'_>, target: &str, text: &str) {
    page.evaluate(&format!(
        "(async () => {{
            const png = await new Promise(done => Object.assign(document.createElement('canvas'), {{ width: 30, height: 20 }}).toBlob(done));
            const clipboardData = new DataTransfer();
            clipboardData.items.add(new File([png], 'image.png', {{ type: 'image/png' }}));
            if ('{text}') clipboardData.setData('text/plain', '{text}');
            document.querySelector('{target}').dispatchEvent(new ClipboardEvent('paste', {{ clipboardData, bubbles: true }}));
        }})()"
    ));
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn a_picture_goes_out_only_on_purpose_scaled_and_without_its_metadata() {
    let meeting = Meeting::start("");
    let folder = &meeting.folder;
    folder.run("ffmpeg -v error -f lavfi -i testsrc2=s=4000x3000,noise=alls=14 -frames:v 1 -q:v 2 photo.jpg");
    folder.run("ffmpeg -v error -f lavfi -i testsrc=s=160x120:d=1:r=5 moving.gif");
    // Exif with one entry, which turns the photo by a quarter, and the secret after it.
    let exif = [
        &b"Exif\0\0MM\0*\0\0\0\x08\0\x01\x01\x12\0\x03\0\0\0\x01\0\x06\0\0\0\0\0\0"[..],
        SECRET.as_bytes(),
    ]
    .concat();
    let mut photo = fs::read(folder.path("photo.jpg")).unwrap();
    photo.splice(2..2, [&[0xff, 0xe1, 0, 2 + exif.len() as u8][..], &exif].concat());
    assert!(photo.len() > 4 << 20, "{}", photo.len());
    fs::write(folder.path("photo.jpg"), photo).unwrap();
    let plain_gif = fs::read(folder.path("moving.gif")).unwrap();
    let comment = [&[0x21, 0xfe, SECRET.len() as u8], SECRET.as_bytes(), &[0, 0x3b]].concat();
    fs::write(folder.path("moving.gif"), [&plain_gif[..plain_gif.len() - 1], &comment].concat())
        .unwrap();

    let ana = meeting.join(PAGE, "ana");
    let bob = meeting.join(PAGE, "bob");
    bob.evaluate(KEEP_PICTURE);
    let is_clean = format!(
        "!!window.received && !received.text.includes('{SECRET}') && !received.text.includes('Exif')"
    );
    ana.drop_file(&folder.path("photo.jpg"));
    shows_picture(&bob, [1733, 2310]);
    bob.until(&is_clean);
    ana.drop_file(&folder.path("moving.gif"));
    shows_picture(&bob, [160, 120]);
    bob.until(&format!("{is_clean} && received.size == {}", plain_gif.len()));

    paste(&ana, "#text", "A1\\tB1");
    paste(&ana, "#text", "");
    ana.click("#no", "Cancel");
    ana.enter("#text", "nothing was shared");
    bob.shows("#lines", "nothing was shared");
    assert_eq!(bob.text("#lines").matches("shared a picture").count(), 2);
    paste(&ana, "body", "");
    ana.click("#yes", "Share");
    shows_picture(&bob, [30, 20]);
    bob.click("#hide-picture", "");
    bob.click("#show-picture", "");
    shows_picture(&bob, [30, 20]);

    // The picture now takes far longer than the steps that follow.
    folder.run(&meeting.host().runs("ip link set lo mtu 1500"));
    folder.run(
        &meeting.host().runs("tc qdisc add dev lo root tbf rate 600kbit burst 10000 latency 1s"),
    );
    let sent = "document.querySelector('#upload-notice progress')?.value";
    ana.drop_file(&folder.path("photo.jpg"));
    ana.until(&format!("{sent} > 0"));
    ana.drop_file(&folder.path("microphone.wav"));
    ana.shows("#notices", "cannot be read as a picture");
    ana.until(&format!("{sent} > {}", ana.evaluate(sent)));
    ana.screenshot("upload");
    ana.click("#notices button", "Cancel");
    ana.until("!document.querySelector('#upload-notice')");
    ana.drop_file(&folder.path("photo.jpg"));
    ana.until(&format!("{sent} > 0"));
    let outage = meeting.outage(RESET);
    ana.shows("#state", "Disconnected");
    folder.run(&meeting.host().runs("tc qdisc delete dev lo root"));
    drop(outage);
    ana.shows("#state", "Connected");
    shows_picture(&ana, [30, 20]);
    ana.shows("#notices", "Your picture was not shared. The connection was lost.");
    ana.click("#upload-notice button", "Try again");
    shows_picture(&bob, [1733, 2310]);
    ana.until("!document.querySelector('#upload-notice')");
    meeting.expect_no_errors();
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn the_chat_follows_until_its_reader_scrolls_and_says_when_there_is_more() {
    let meeting = Meeting::start("");
    let page = meeting.join(PAGE, "ana");
    let say = |text: &str| meeting.control(&format!("say {text}"));
    (0..12).for_each(|n| drop(say(&format!("{n}{}", "-long".repeat(60)))));
    let is_at_end = "(l => l.scrollTop > 0 && l.scrollHeight - l.scrollTop - l.clientHeight < 2)(document.querySelector('#lines'))";
    let follows = |word: &str| {
        say(word);
        page.shows("#lines", word);
        page.until(is_at_end);
    };
    follows("first");
    meeting.control("mute - ana");
    page.shows("#notices", "muted you");
    follows("second");
    page.resize(390, 844, 1);
    say("unseen");
    page.shows("#unread", "1");
    page.click("#open-chat", "");
    page.until("document.querySelector('#unread').hidden");
    for [width, height] in [[844, 390], [320, 568]] {
        page.resize(width, height, 1);
        follows(&format!("at-{width}"));
    }

    page.evaluate("document.querySelector('#lines').scrollTop = 0");
    page.shows("#more", "To the newest");
    say("(https://example.org/a_(b)?c=1),javascript:alert(1)");
    page.shows("#more", "1 new message ");
    assert_eq!(page.evaluate("document.querySelector('#lines').scrollTop"), 0);
    page.screenshot("chat");
    page.click("#more", "");
    page.until(is_at_end);
    say("see:(https://example.org/a_(b)?c=1).");
    page.shows("#lines", "see:");
    let link = page.evaluate("(a => [a.href, a.target, a.rel].join(' '))([...document.querySelectorAll('#lines a')].at(-1))");
    assert_eq!(link, "https://example.org/a_(b)?c=1 _blank noopener noreferrer");
    assert_eq!(
        page.evaluate(
            "document.querySelectorAll('a:not([href^=\"https://example.org/\"])').length"
        ),
        0
    );
    meeting.expect_no_errors();
}
