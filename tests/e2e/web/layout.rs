//! The page at the sizes of phones and of a desktop, with few people and with many.

use std::fs;

use serde_json::json;

use super::meeting::*;
use crate::support::*;

const SIZES: [[u32; 2]; 4] = [[320, 568], [390, 844], [844, 390], [1280, 720]];
const LONG_NAME: &str = "wilhelmina.van.der.meulen-okonkwo@students.university.example";

/// Lists what is wrong with the layout. `pinned` must be in view wherever the page has been scrolled.
const FAULTS: &str = "(pinned) => {
    const all = (selector) => [...document.querySelectorAll(selector)].filter(e => e.checkVisibility());
    const label = (what) => (e) => `${e.id || e.innerText} ${what}`;
    const isInView = (e) => {
        const box = e.getBoundingClientRect();
        return box.top >= 0 && box.left >= 0 && box.bottom <= innerHeight && box.right <= innerWidth;
    };
    const isSmall = (e) => (box => Math.min(box.width, box.height) < 43.9)((e.closest('label') ?? e).getBoundingClientRect());
    const scrollers = all('*').filter(e => e == document.documentElement || getComputedStyle(e).overflowY == 'auto');
    const sideways = scrollers.filter(e => e.scrollWidth > e.clientWidth).map(label('scrolls sideways'));
    scrollers.forEach(e => (e.scrollTop = e.scrollHeight));
    const away = pinned.filter(selector => !all(selector).length || !all(selector).every(isInView)).map(e => `${e} is out of view`);
    scrollers.forEach(e => (e.scrollTop = 0));
    return [
        ...sideways,
        ...away,
        ...all('button, input, select, summary').filter(isSmall).map(label('is small')),
        ...all('#people bdi, #people button, #controls button').filter(e => e.clientWidth && (e.scrollWidth > e.clientWidth || e.scrollHeight > e.clientHeight)).map(label('is cut')),
    ];
}";

/// Checks the layout at each size, and runs axe-core in both colour schemes.
#[track_caller]
fn check(page: &Page<'_>, scene: &str, pinned: &[&str]) {
    if page.evaluate("!window.axe") == true {
        let axe =
            concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/page/node_modules/axe-core/axe.min.js");
        page.evaluate(&fs::read_to_string(axe).expect("scripts/test --all installs axe-core"));
    }
    for ([width, height], scheme) in SIZES.into_iter().zip(["light", "dark", "dark", "light"]) {
        let features = json!([{ "name": "prefers-color-scheme", "value": scheme }]);
        page.call("Emulation.setEmulatedMedia", json!({ "features": features }));
        page.resize(width, height, 1);
        page.screenshot(&format!("{scene}-{width}"));
        assert_eq!(page.evaluate("innerWidth"), width);
        assert_eq!(
            page.evaluate(&format!("({FAULTS})({})", json!(pinned))),
            json!([]),
            "{scene} at {width}"
        );
        // It is slow, and finds the same in a crowd as among a few.
        if [390, 1280].contains(&width)
            && page.evaluate("document.querySelectorAll('li').length < 50") == true
        {
            let run = "axe.run({ preload: false }).then(found => found.violations.flatMap(({ id, nodes }) => nodes.map(node => `${id}: ${node.html}`)))";
            assert_eq!(page.evaluate(run), json!([]), "{scene} at {width}");
        }
    }
}

fn names_in_view(page: &Page<'_>, [width, height]: [u32; 2]) -> u64 {
    page.resize(width, height, 1);
    let count = "[...document.querySelectorAll('#people bdi')].filter(e => (box => e.contains(document.elementFromPoint(box.x + 4, box.y + 8)))(e.getClientRects()[0])).length";
    page.evaluate(count).as_u64().unwrap()
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn people_fill_the_stage_and_talkers_stay_in_view_at_every_size() {
    const PINNED: [&str; 4] = ["#mute", "#state", "#talkers bdi", "#leave"];
    let meeting = Meeting::start("--max 250 --room weekly --state state");
    let wake_lock = "window.locks = 0; navigator.wakeLock.request = async () => (locks += 1, { release: () => (locks -= 1) });";
    let page = meeting.browser.open_with(&meeting.link("weekly --role moderator"), true, wake_lock);
    page.wait_until_loaded();
    let _few = meeting.crowd(vec![LONG_NAME.into(), "Bob".into()]);
    meeting.server.says(" joined", 2);
    page.enter("#name", LONG_NAME);
    page.shows("#name-fault", "has that name");
    check(&page, "door", &[]);
    page.click("#join-muted-label", "");
    page.join("Ana");
    page.until("locks == 1 && !document.querySelector('#channels').open");
    let _talker = meeting.terminal(0, "");
    page.shows("#talkers", "voice0");
    check(&page, "few", &PINNED);

    let guests = |numbers: std::ops::Range<u32>| {
        meeting.crowd(Vec::from_iter(numbers.map(|n| format!("Guest {n}"))))
    };
    let _class = guests(0..21);
    page.shows("#count", "25");
    check(&page, "class", &PINNED);
    let in_view = SIZES.map(|size| names_in_view(&page, size));
    assert!(
        in_view.iter().zip([10, 20, 18, 25]).all(|(seen, least)| *seen >= least),
        "{in_view:?}"
    );
    for (opener, dialog) in [
        ("#manage", "management"),
        ("#open-settings", "settings"),
        ("#people li:nth-child(2) button", "person"),
    ] {
        page.click(opener, "");
        check(&page, dialog, &[]);
        page.click("dialog .close", "");
    }

    let _crowd = guests(21..195);
    page.shows("#count", "199");
    let _last = meeting.terminal(2, "");
    page.shows("#talkers", "voice2");
    meeting.control("record weekly start");
    page.shows("#recording", "Being recorded");
    check(&page, "crowd", &PINNED);
    page.enter("#search", "GUÉST 19");
    assert_eq!(page.evaluate("document.querySelectorAll('#people li:not([hidden])').length"), 6);
    page.click("#leave", "");
    page.until("locks == 0");
    meeting.expect_no_errors();
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn a_picture_and_its_pointers_fit_a_phone_and_every_name_can_be_read() {
    let meeting = Meeting::start("");
    meeting.folder.run("ffmpeg -v error -f lavfi -i color=c=black@0:s=600x400,format=rgba,geq=r=0:g=0:b=0:a='255*lt(mod(X+Y,80),5)' -frames:v 1 drawing.png");
    let _others = meeting.crowd(Vec::from_iter((0..12).map(|n| format!("Guest {n}"))));
    let other = meeting.join(PAGE, LONG_NAME);
    let page = meeting.join(PAGE, "Ana");
    other.drop_file(&meeting.folder.path("drawing.png"));
    other.shows("#board", "Picture");
    other.enter(
        "#text",
        "The plan is at https://example.org/a/rather/long/address/that/has/no/spaces/in/it",
    );
    page.shows("#board", "Picture");
    other.point("#frame", [0.69, 0.98]);
    page.shows(".pointer", "wilhelmina");
    other.drop_file(&meeting.folder.path("microphone.wav"));
    page.drop_file(&meeting.folder.path("microphone.wav"));
    page.shows("#notices", "cannot be read");
    page.click("summary", "");
    check(&page, "picture", &["#mute", "#state"]);
    page.click("#notices button", "OK");

    page.resize(320, 568, 1);
    let label_fits = "(([label, frame]) => label.left >= frame.left && label.right <= frame.right && label.bottom <= frame.bottom)\
        (['.pointer bdi', '#frame'].map(selector => document.querySelector(selector).getBoundingClientRect()))";
    assert_eq!(page.evaluate(label_fits), true);
    page.call("Emulation.setTouchEmulationEnabled", json!({ "enabled": true }));
    let middle = page.place("#frame", [0.5, 0.5]);
    page.call("Input.dispatchTouchEvent", json!({ "type": "touchStart", "touchPoints": [middle] }));
    page.call("Input.dispatchTouchEvent", json!({ "type": "touchEnd", "touchPoints": [] }));
    other.shows(".pointer", "Ana");
    page.call("Input.dispatchTouchEvent", json!({ "type": "touchStart", "touchPoints": [middle] }));
    for step in 1..=5 {
        let point = json!({ "x": middle["x"], "y": middle["y"].as_f64().unwrap() - 20.0 * f64::from(step) });
        page.call(
            "Input.dispatchTouchEvent",
            json!({ "type": "touchMove", "touchPoints": [point] }),
        );
    }
    page.call("Input.dispatchTouchEvent", json!({ "type": "touchEnd", "touchPoints": [] }));
    page.until("document.querySelector('#stage').scrollTop > 20");

    // The least contrast of a name in the chat and of an avatar, over all hues (WCAG 2).
    let contrast = "(() => {
        const canvas = document.createElement('canvas').getContext('2d', { willReadFrequently: true });
        const luminance = (colour) => {
            canvas.fillStyle = colour;
            canvas.fillRect(0, 0, 1, 1);
            const linear = [...canvas.getImageData(0, 0, 1, 1).data].map(v => v <= 10 ? v / 3294 : ((v / 255 + 0.055) / 1.055) ** 2.4);
            return 0.2126 * linear[0] + 0.7152 * linear[1] + 0.0722 * linear[2] + 0.05;
        };
        const pairs = [['#lines .name', '#chat'], ['.avatar', '.avatar']].map(pair => pair.map(selector => document.querySelector(selector)));
        return Math.min(...pairs.flatMap(([text, ground]) => Array.from({ length: 359 }, (_, hue) => {
            text.style.setProperty('--hue', hue);
            const ratio = luminance(getComputedStyle(text).color) / luminance(getComputedStyle(ground).backgroundColor);
            return Math.max(ratio, 1 / ratio);
        })));
    })()";
    let paper = "(() => {
        const canvas = document.createElement('canvas').getContext('2d');
        canvas.drawImage(document.querySelector('#picture'), 0, 0);
        return [...canvas.getImageData(50, 50, 1, 1).data];
    })()";
    assert_eq!(page.evaluate(paper), json!([255, 255, 255, 255]));
    for scheme in ["light", "dark"] {
        page.call(
            "Emulation.setEmulatedMedia",
            json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] }),
        );
        let least = page.evaluate(contrast).as_f64().unwrap();
        assert!(least >= 4.5, "{least} in {scheme}");
    }
    meeting.expect_no_errors();
}
