//! Headless Firefox with one tab, driven over WebDriver BiDi.

use std::cell::{Cell, RefCell};
use std::fs;
use std::net::TcpStream;

use serde_json::{Value, json};
use tungstenite::WebSocket;

use super::{BrowserPermit, Folder, Host, PATIENCE, Process, RAW_MICROPHONE, TONES, Tab, wait_for};

/// It is free, since each test has hosts of its own.
const ADDRESS: &str = "127.0.0.1:9222";

pub struct Firefox {
    socket: RefCell<WebSocket<TcpStream>>,
    calls: Cell<u64>,
    tab: Value,
    _process: Process,
    _permit: BrowserPermit,
}

impl Firefox {
    /// Its microphone has voice 1's tone, and its sound runs at 44.1 kHz, as many sound cards do.
    pub fn start(host: &Host, folder: &Folder) -> Self {
        let permit = BrowserPermit::wait();
        let settings = [
            ("media.navigator.streams.fake", json!(true)),
            ("media.navigator.permission.disabled", json!(true)),
            ("media.navigator.audio.fake_frequency", json!(TONES[1] as u32)),
            ("media.cubeb.force_sample_rate", json!(44_100)),
            ("network.dns.forceResolve", json!("192.0.2.1")),
        ];
        let lines = settings.map(|(name, value)| format!("user_pref({name:?}, {value});\n"));
        fs::create_dir(folder.path("firefox")).unwrap();
        fs::write(folder.path("firefox/user.js"), lines.concat()).unwrap();
        folder.run("firefox-esr --version");
        let line =
            "firefox-esr --headless --no-remote --profile firefox --remote-debugging-port 9222";
        let process = Process::start(folder.command(&host.runs(line)).env("HOME", folder.path("")));
        let socket = wait_for(|| {
            let mut tcp = None;
            host.inside(|| tcp = TcpStream::connect(ADDRESS).ok());
            let tcp = tcp.ok_or_else(|| format!("Firefox listens: {}", process.stderr()))?;
            tcp.set_read_timeout(Some(PATIENCE)).unwrap();
            let upgraded = tungstenite::client(format!("ws://{ADDRESS}/session"), tcp);
            upgraded.map(|(socket, _)| socket).map_err(|why| why.to_string())
        });
        let mut firefox = Self {
            socket: socket.into(),
            calls: 0.into(),
            tab: Value::Null,
            _process: process,
            _permit: permit,
        };
        let capabilities = json!({ "alwaysMatch": { "acceptInsecureCerts": true } });
        firefox.call("session.new", json!({ "capabilities": capabilities }));
        let script = format!("() => {RAW_MICROPHONE}");
        firefox.call("script.addPreloadScript", json!({ "functionDeclaration": script }));
        firefox.tab =
            firefox.call("browsingContext.create", json!({ "type": "tab" }))["context"].take();
        firefox
    }

    /// Opens the link, types the name and presses Enter.
    pub fn join(&self, url: &str, name: &str) {
        self.call(
            "browsingContext.navigate",
            json!({ "context": self.tab, "url": url, "wait": "complete" }),
        );
        self.until("!document.getElementById('unloaded')");
        self.evaluate("document.getElementById('name').select()");
        self.type_in(&format!("{name}\u{e007}"));
        self.shows("#state", "Connected");
    }

    pub fn type_in(&self, keys: &str) {
        let strokes = keys
            .chars()
            .flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({ "type": kind, "value": key })));
        let keyboard =
            json!({ "type": "key", "id": "keyboard", "actions": Value::from_iter(strokes) });
        self.call("input.performActions", json!({ "context": self.tab, "actions": [keyboard] }));
    }

    #[track_caller]
    fn call(&self, method: &str, params: Value) -> Value {
        let id = self.calls.replace(self.calls.get() + 1);
        let mut socket = self.socket.borrow_mut();
        socket
            .send(json!({ "id": id, "method": method, "params": params }).to_string().into())
            .unwrap();
        loop {
            let mut message: Value =
                serde_json::from_slice(&socket.read().unwrap().into_data()).unwrap();
            if message["id"] == id {
                assert!(message["error"].is_null(), "{method}: {message}");
                return message["result"].take();
            }
        }
    }
}

impl Tab for Firefox {
    /// Only numbers, strings and booleans come back as they are.
    fn evaluate(&self, expression: &str) -> Value {
        let script = json!({ "expression": expression, "target": { "context": self.tab }, "awaitPromise": true });
        self.call("script.evaluate", script)["result"]["value"].take()
    }
}
