//! The switch for music, and panning.

use super::link_of;
use crate::support::*;

/// Waits until the page's speaker has a voice on these sides.
fn plays(page: &Page<'_>, voice: usize, sides: [bool; 2]) {
    let script = format!(
        "(async () => {{
            const stream = document.querySelector('audio').srcObject;
            if (!stream) return false;
            const context = new AudioContext({{ sampleRate: 48000 }}), splitter = new ChannelSplitterNode(context);
            const stereo = new GainNode(context, {{ channelCount: 2, channelCountMode: 'explicit' }});
            context.createMediaStreamSource(stream).connect(stereo).connect(splitter);
            const analysers = [0, 1].map(side => splitter.connect(new AnalyserNode(context, {{ fftSize: 4096 }}), side));
            await new Promise(done => setTimeout(done, 400));
            const samples = new Float32Array(4096);
            const sum = wave => samples.reduce((sum, sample, n) => sum + sample * wave(2 * Math.PI * {} * n / 48000), 0);
            const levels = analysers.map(it => (it.getFloatTimeDomainData(samples), Math.hypot(sum(Math.sin), sum(Math.cos)) / 2048));
            context.close();
            return levels.every((level, side) => {sides:?}[side] ? level > 0.1 : level < 0.02);
        }})()",
        TONES[voice]
    );
    wait_until(&format!("voice {voice} is on the sides {sides:?}"), || {
        page.evaluate(&script) == true
    });
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn a_pan_and_the_switch_for_music_give_stereo_in_the_middle_of_a_meeting() {
    let (lab, folder) = (Lab::<1>::new(), Folder::new());
    let host = &lab.hosts[0];
    folder.write_duet("microphone.wav");
    let server = folder.ready(&host.runs("conf serve --web -l5"));
    let options = format!("--music --name bob --input tone:{} --output heard.wav", TONES[2]);
    let _terminal = folder.start(&host.runs(&format!("conf join 127.0.0.1 {options}")));
    let browser = Browser::start(host, &folder);
    let page = browser.open(&link_of(&server), true);
    page.join("ana");
    plays(&page, 2, [true, true]);

    page.click("#people button", "bob");
    page.evaluate("document.querySelector('#pan').focus()");
    (0..4).for_each(|_| page.press("ArrowRight", 39));
    page.shows("#side", "100% right");
    plays(&page, 2, [false, true]);
    page.click("#person .close", "Close");

    page.click("#open-settings", "Devices");
    page.click("#settings label", "Music");
    folder.hears_duet("heard.wav");
    plays(&page, 2, [false, true]);
    assert_eq!(page.evaluate("microphones.at(-1).getConstraints().channelCount"), 2);
    assert_eq!(*browser.errors.borrow(), Vec::<String>::new());
}
