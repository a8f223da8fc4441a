//! Headless Chromium, driven over its DevTools pipe as a person would drive it.

use std::cell::{Cell, RefCell};
use std::f64::consts::TAU;
use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;

use serde_json::{Value, json};

use super::{BrowserPermit, Folder, Host, PATIENCE, Process, TONES, Tab, wait_until};

/// Hides from the page a click that misses `clickTarget`. `endClick` returns whether it has landed.
const GUARD_CLICK: &str = "{
    const guard = new AbortController();
    let hasLanded = !!clickTarget.disabled;
    for (const type of ['pointerdown', 'mousedown', 'pointerup', 'mouseup', 'click']) {
        addEventListener(type, event => {
            if (hasLanded) return;
            if (clickTarget.contains(event.target)) return void (hasLanded = type === 'click');
            event.preventDefault();
            event.stopImmediatePropagation();
        }, { capture: true, signal: guard.signal });
    }
    window.endClick = () => (guard.abort(), hasLanded);
}";

/// A browser would take a steady tone for noise, and remove it. The script also keeps the page's
/// connection and its microphones, and counts its WebSockets.
pub(super) const RAW_MICROPHONE: &str = "{
    const devices = navigator.mediaDevices, open = devices?.getUserMedia.bind(devices);
    const raw = { echoCancellation: false, noiseSuppression: false, autoGainControl: false };
    window.RTCPeerConnection = class extends RTCPeerConnection {
        constructor() { super(); window.peer = this; }
    };
    window.sockets = 0;
    window.WebSocket = class extends WebSocket {
        constructor(url) { super(url); window.sockets += 1; }
    };
    window.microphones = [];
    if (devices) devices.getUserMedia = async ({ audio }) => {
        await window.beforeMicrophone?.();
        const stream = await open({ audio: { ...audio, ...raw } });
        microphones.push(stream.getAudioTracks()[0]);
        return stream;
    };
}";

/// The browser's microphone has voice 1's tone.
pub fn folder_with_microphone() -> Folder {
    let folder = Folder::new();
    let sample = |n: u32| (8000.0 * (TAU * TONES[1] * f64::from(n) / 48e3).sin()) as i16;
    folder.write_wav("microphone.wav", 48_000, &Vec::from_iter((0..480_000).map(sample)));
    folder
}

pub struct Browser {
    pipe: RefCell<BufReader<UnixStream>>,
    calls: Cell<u64>,
    /// Exceptions, and what the content policy has blocked.
    pub errors: RefCell<Vec<String>>,
    _process: Process,
    _permit: BrowserPermit,
}

impl Browser {
    /// Its microphone plays `microphone.wav`.
    pub fn start(host: &Host, folder: &Folder) -> Self {
        Self::start_with(host, folder, "--ignore-certificate-errors")
    }

    /// It warns about a self-signed certificate, and [`Self::open`] accepts that as a person would.
    pub fn start_checking_certificates(host: &Host, folder: &Folder) -> Self {
        Self::start_with(host, folder, "")
    }

    fn start_with(host: &Host, folder: &Folder, options: &str) -> Self {
        let permit = BrowserPermit::wait();
        let (ours, theirs) = UnixStream::pair().unwrap();
        ours.set_read_timeout(Some(PATIENCE)).unwrap();
        let script = format!(
            "exec chromium --headless --no-sandbox --disable-gpu --no-first-run \
            --disable-background-networking --disable-component-update {options} \
            --host-resolver-rules='MAP example.org 192.0.2.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE 192.0.2.1' \
            --use-fake-device-for-media-stream --use-file-for-fake-audio-capture=$PWD/microphone.wav \
            --user-data-dir=chromium --remote-debugging-pipe 3<&0 4>&0 </dev/null"
        );
        folder.run("chromium --version");
        let mut command = folder.command(&host.runs("sh -c"));
        let process = Process::start(
            command.arg(script).env("HOME", folder.path("")).stdin(OwnedFd::from(theirs)),
        );
        Self {
            pipe: BufReader::new(ours).into(),
            calls: 0.into(),
            errors: RefCell::default(),
            _process: process,
            _permit: permit,
        }
    }

    /// In a window and a profile of its own.
    pub fn open(&self, url: &str, may_record: bool) -> Page<'_> {
        let page = self.open_with(url, may_record, "");
        page.wait_until_loaded();
        page
    }

    /// Runs `script` before the page's own, and does not wait for the page.
    pub fn open_with(&self, url: &str, may_record: bool, script: &str) -> Page<'_> {
        let context =
            self.call(None, "Target.createBrowserContext", json!({}))["browserContextId"].take();
        let setting = if may_record { "granted" } else { "denied" };
        self.call(None, "Browser.setPermission", json!({ "permission": { "name": "microphone" }, "setting": setting, "browserContextId": context }));
        let target = self.call(
            None,
            "Target.createTarget",
            json!({ "url": "about:blank", "browserContextId": context }),
        )["targetId"]
            .take();
        let session = self.call(
            None,
            "Target.attachToTarget",
            json!({ "targetId": target, "flatten": true }),
        )["sessionId"]
            .take();
        let mut page = Page { browser: self, target, session, was_warned: false };
        ["Runtime.enable", "Log.enable", "Page.enable"]
            .iter()
            .for_each(|method| drop(page.call(method, json!({}))));
        page.call(
            "Page.addScriptToEvaluateOnNewDocument",
            json!({ "source": format!("{RAW_MICROPHONE}{script}") }),
        );
        page.call("Emulation.setFocusEmulationEnabled", json!({ "enabled": true }));
        page.resize(1200, 720, 1);
        let loaded = page.call("Page.navigate", json!({ "url": url }));
        if loaded["errorText"] == "net::ERR_CERT_AUTHORITY_INVALID" {
            page.was_warned = true;
            page.until(
                "document.readyState == 'complete' && !!document.getElementById('proceed-link')",
            );
            page.evaluate("document.getElementById('proceed-link').click()");
        }
        page
    }

    #[track_caller]
    fn call(&self, session: Option<&Value>, method: &str, params: Value) -> Value {
        let id = self.calls.replace(self.calls.get() + 1);
        let mut pipe = self.pipe.borrow_mut();
        let mut call = json!({ "id": id, "method": method, "params": params });
        session.into_iter().for_each(|session| call["sessionId"] = session.clone());
        pipe.get_mut().write_all(format!("{call}\0").as_bytes()).unwrap();
        loop {
            let mut bytes = Vec::new();
            pipe.read_until(0, &mut bytes).unwrap();
            let mut message: Value =
                serde_json::from_slice(bytes.strip_suffix(&[0]).expect("Chromium answers"))
                    .unwrap();
            if message["id"] == id {
                assert!(message["error"].is_null(), "{method}: {message}");
                return message["result"].take();
            }
            if message["method"] == "Runtime.exceptionThrown"
                || message["params"]["entry"]["source"] == "security"
            {
                self.errors.borrow_mut().push(message.to_string());
            }
        }
    }
}

pub struct Page<'a> {
    browser: &'a Browser,
    target: Value,
    session: Value,
    /// Whether a warning about the certificate came before the page.
    pub was_warned: bool,
}

impl Tab for Page<'_> {
    fn evaluate(&self, expression: &str) -> Value {
        self.call(
            "Runtime.evaluate",
            json!({ "expression": expression, "returnByValue": true, "awaitPromise": true }),
        )["result"]["value"]
            .take()
    }
}

impl Page<'_> {
    #[track_caller]
    pub fn call(&self, method: &str, params: Value) -> Value {
        self.browser.call(Some(&self.session), method, params)
    }

    pub fn wait_until_loaded(&self) {
        // The page removes this notice once its scripts have run.
        self.until("document.readyState == 'complete' && !!document.getElementById('door') && !document.getElementById('unloaded')");
        self.wait_until_drawn();
    }

    /// Keys are dropped until the page has been drawn, and it has the old layout.
    pub fn wait_until_drawn(&self) {
        self.evaluate(
            "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))",
        );
    }

    pub fn reload(&self) {
        let document =
            || self.call("Page.getFrameTree", json!({}))["frameTree"]["frame"]["loaderId"].take();
        let old = document();
        self.call("Page.reload", json!({}));
        wait_until("the page is loaded again", || document() != old);
        self.wait_until_loaded();
    }

    pub fn press(&self, key: &str, code: u8) {
        let text = match key {
            "Enter" => "\r",
            letter if letter.chars().count() == 1 => letter,
            _ => "",
        };
        self.key(json!({ "key": key, "windowsVirtualKeyCode": code, "text": text }));
    }

    /// `event` has the fields of `Input.dispatchKeyEvent`.
    pub fn key(&self, mut event: Value) {
        for kind in ["keyDown", "keyUp"] {
            event["type"] = kind.into();
            self.call("Input.dispatchKeyEvent", event.clone());
        }
    }

    /// Clicks where the first visible match with these words is, once nothing covers it. If the
    /// layout moves under the pointer, the page sees nothing of that click, and it is tried again.
    #[track_caller]
    pub fn click(&self, selector: &str, words: &str) {
        let find = format!(
            "(() => {{
                const target = window.clickTarget = [...document.querySelectorAll({})].find(e => e.checkVisibility() && e.innerText.includes({}));
                target?.scrollIntoView({{ block: 'nearest' }});
                const box = target?.getBoundingClientRect();
                window.place = box && {{ x: box.x + box.width / 2, y: box.y + box.height / 2 }};
                return !!box && target.contains(document.elementFromPoint(place.x, place.y));
            }})()",
            json!(selector),
            json!(words)
        );
        wait_until(&format!("a click lands on {selector}"), || {
            self.until(&find);
            self.evaluate(GUARD_CLICK);
            let mut event = self.evaluate("({ ...place, button: 'left', clickCount: 1 })");
            for kind in ["mousePressed", "mouseReleased"] {
                event["type"] = kind.into();
                self.call("Input.dispatchMouseEvent", event.clone());
            }
            self.evaluate("window.endClick?.() ?? true") == true
        });
    }

    /// Chooses the option with these words.
    pub fn choose(&self, list: &str, words: &str) {
        let option = format!(
            "[...document.querySelector('{list}').options].find(o => o.text.includes('{words}'))"
        );
        self.until(&format!("!!{option}"));
        self.evaluate(&format!("{{ const list = document.querySelector('{list}'); list.focus(); list.value = {option}.value; list.dispatchEvent(new Event('change')); }}"));
    }

    pub fn join(&self, name: &str) {
        self.enter("#name", name);
        self.shows("#state", "Connected");
    }

    pub fn enter(&self, field: &str, text: &str) {
        self.evaluate(&format!(
            "{{ const field = document.querySelector('{field}'); field.focus(); field.select(); }}"
        ));
        self.call("Input.insertText", json!({ "text": text }));
        self.press("Enter", 13);
    }

    /// Where that is in the window, by shares of an element's width and height.
    pub fn place(&self, selector: &str, [x, y]: [f64; 2]) -> Value {
        self.evaluate(&format!("(r => ({{ x: r.x + {x} * r.width, y: r.y + {y} * r.height }}))(document.querySelector('{selector}').getBoundingClientRect())"))
    }

    pub fn point(&self, selector: &str, shares: [f64; 2]) {
        let mut event = self.place(selector, shares);
        event["type"] = "mouseMoved".into();
        self.call("Input.dispatchMouseEvent", event);
    }

    pub fn drop_file(&self, file: &Path) {
        let mut event = self.place("#meeting", [0.5, 0.5]);
        event["data"] = json!({ "items": [], "files": [file], "dragOperationsMask": 1 });
        for kind in ["dragEnter", "dragOver", "drop"] {
            event["type"] = kind.into();
            self.call("Input.dispatchDragEvent", event.clone());
        }
    }

    pub fn resize(&self, width: u32, height: u32, scale: u32) {
        self.call("Emulation.setDeviceMetricsOverride", json!({ "width": width, "height": height, "deviceScaleFactor": scale, "mobile": width.min(height) < 500 }));
        self.wait_until_drawn();
    }

    /// Into the folder that `CONF_SCREENSHOTS` names, if it is set.
    pub fn screenshot(&self, name: &str) {
        let Some(folder) = std::env::var_os("CONF_SCREENSHOTS") else { return };
        let shot = self.call("Page.captureScreenshot", json!({}));
        let png = data_encoding::BASE64.decode(shot["data"].as_str().unwrap().as_bytes()).unwrap();
        std::fs::write(Path::new(&folder).join(format!("{name}.png")), png).unwrap();
    }

    pub fn close(self) {
        self.browser.call(None, "Target.closeTarget", json!({ "targetId": self.target }));
    }
}
