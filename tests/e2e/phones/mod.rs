//! Telephones: SIP between two of conf, and with other people's phones, servers and scenarios.

mod calls;
mod peers;
mod rooms;

use serde_json::Value;

use crate::support::*;

/// conf, waiting for SIP on loopback.
struct Callee {
    conf: Process,
    /// For UDP and TCP. TLS has the next.
    port: u16,
}

impl Callee {
    /// `line` is `first` or `serve`, with its options.
    #[track_caller]
    fn start(folder: &Folder, line: &str) -> Self {
        let [port, media] = [free_port(), free_port()];
        Self { conf: folder.ready(&format!("conf {line} --sip 127.0.0.1:{port} -p{media}")), port }
    }

    fn uri(&self, user: &str) -> String {
        format!("sip:{user}@127.0.0.1:{}", self.port)
    }
}

/// The command that calls `uri` from loopback.
fn second(uri: &str, options: &str) -> String {
    format!("conf second {uri} -p{} {options}", free_port())
}

/// Gives a command to the conf that was started with `--control control`.
#[track_caller]
fn control(folder: &Folder, words: &str) -> Value {
    serde_json::from_str(&folder.run(&format!("conf control control {words} --json"))).unwrap()
}

/// The keys that conf has printed as pressed, in order.
fn pressed_keys(conf: &Process) -> String {
    conf.stdout().lines().filter_map(|line| Some(line.split_once(" pressed ")?.1)).collect()
}

#[track_caller]
fn wait_for_keys(conf: &Process, keys: &str) {
    conf.says(" pressed ", keys.len());
    assert_eq!(pressed_keys(conf), keys);
}
