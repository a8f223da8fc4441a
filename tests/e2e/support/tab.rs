//! What a test can ask of the page, in any browser.

use std::sync::{Condvar, Mutex};

use serde_json::{Value, json};

use super::{TONES, wait_for, wait_until};

static BROWSERS: Mutex<usize> = Mutex::new(0);
static ONE_HAS_ENDED: Condvar = Condvar::new();

/// Lets one browser run. With more of them than cores, the servers under test would refuse newcomers.
pub(super) struct BrowserPermit;

impl BrowserPermit {
    pub fn wait() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        *ONE_HAS_ENDED.wait_while(BROWSERS.lock().unwrap(), |count| *count >= cores).unwrap() += 1;
        Self
    }
}

impl Drop for BrowserPermit {
    fn drop(&mut self) {
        *BROWSERS.lock().unwrap() -= 1;
        ONE_HAS_ENDED.notify_one();
    }
}

pub trait Tab {
    /// `null` if it throws.
    fn evaluate(&self, expression: &str) -> Value;

    #[track_caller]
    fn until(&self, condition: &str) {
        wait_for(|| {
            let holds = self.evaluate(condition) == true;
            holds.then_some(()).ok_or_else(|| {
                format!("{condition}; the page says {}", self.evaluate("document.body.innerText"))
            })
        });
    }

    /// Waits until these words can be seen in that element.
    #[track_caller]
    fn shows(&self, selector: &str, words: &str) {
        let selector = json!(selector);
        let words = json!(words);
        self.until(&format!("[...document.querySelectorAll({selector})].some(e => e.checkVisibility() && e.innerText.includes({words}))"));
    }

    fn text(&self, selector: &str) -> String {
        let text =
            self.evaluate(&format!("document.querySelector({}).textContent", json!(selector)));
        text.as_str().unwrap_or_default().into()
    }

    #[track_caller]
    fn hears(&self, voice: usize) {
        wait_until("the page plays the tone", || self.level(TONES[voice]) > 0.05);
    }

    /// The amplitude of `hertz` in what its speaker plays.
    fn level(&self, hertz: f64) -> f64 {
        let script = format!(
            "(async () => {{
                const speaker = document.querySelector('audio');
                if (!speaker.srcObject) return 0;
                const context = new AudioContext({{ sampleRate: 48000 }});
                const analyser = new AnalyserNode(context, {{ fftSize: 4096 }}), samples = new Float32Array(4096);
                context.createMediaStreamSource(speaker.srcObject).connect(analyser);
                await new Promise(done => setTimeout(done, 400));
                analyser.getFloatTimeDomainData(samples);
                context.close();
                const sum = wave => samples.reduce((sum, sample, n) => sum + sample * wave(2 * Math.PI * {hertz} * n / 48000), 0);
                return speaker.paused ? 0 : Math.hypot(sum(Math.sin), sum(Math.cos)) / 2048;
            }})()"
        );
        self.evaluate(&script).as_f64().unwrap_or(0.0)
    }

    /// How much a counter of the sound that it receives grows in two seconds.
    fn growth(&self, counter: &str) -> u64 {
        let script = format!(
            "(async () => {{
                const read = async () => [...(await peer.getStats()).values()].find(each => each.type == 'inbound-rtp').{counter};
                const before = await read();
                await new Promise(done => setTimeout(done, 2000));
                return await read() - before;
            }})()"
        );
        self.evaluate(&script).as_u64().unwrap_or(0)
    }
}
