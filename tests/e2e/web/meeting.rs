//! A server with a page and a control socket, and a browser, on a host of their own.

use std::net::UdpSocket;
use std::sync::mpsc::{Sender, TryRecvError, channel};
use std::thread::{sleep, spawn};
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::*;

pub const PAGE: &str = "http://127.0.0.1:8080/";

pub struct Meeting {
    pub browser: Browser,
    pub server: Process,
    pub folder: Folder,
    lab: Lab<1>,
}

impl Meeting {
    pub fn start(options: &str) -> Self {
        let lab = Lab::new();
        let folder = folder_with_microphone();
        let server = folder.ready(&serve(&lab.hosts[0], options));
        Self { browser: Browser::start(&lab.hosts[0], &folder), server, folder, lab }
    }

    pub fn host(&self) -> &Host {
        &self.lab.hosts[0]
    }

    /// Starts another server, once the test has ended this one.
    pub fn serve_again(&self, options: &str) -> Process {
        self.folder.ready(&serve(self.host(), options))
    }

    pub fn stop_server(&self) {
        self.control("hang-up");
        wait_until("the server has gone", || !self.folder.path("socket").exists());
        wait_until("its ports are free", || {
            self.folder.run(&self.host().runs("ss -Hltn")).is_empty()
        });
    }

    pub fn control(&self, verb: &str) -> Value {
        serde_json::from_str(&self.folder.run(&format!("conf control socket --json {verb}")))
            .unwrap()
    }

    /// Takes the room's name, and any options.
    pub fn link(&self, invite: &str) -> String {
        self.control(&format!("invite {invite}"))["link"].as_str().unwrap().into()
    }

    pub fn terminal(&self, n: usize, options: &str) -> Process {
        self.folder.start(&self.host().runs(&format!("conf join 127.0.0.1 {} {options}", voice(n))))
    }

    pub fn join(&self, link: &str, name: &str) -> Page<'_> {
        let page = self.browser.open(link, true);
        page.join(name);
        page
    }

    /// Cuts every connection to the page until the result is dropped. `verdict` is that of nftables.
    pub fn outage(&self, verdict: &str) -> Outage<'_> {
        let chain = format!("{{ type filter hook input priority 0; {verdict}; }}");
        self.host().nft(&format!("add table ip wall; add chain ip wall in {chain}"));
        Outage(self.host())
    }

    /// Members who never talk. They stay until the result is dropped, and every third is muted.
    pub fn crowd(&self, names: Vec<String>) -> Sender<()> {
        let mut sockets = Vec::new();
        self.host().inside(|| {
            sockets.extend(names.iter().map(|_| UdpSocket::bind("127.0.0.1:0").unwrap()))
        });
        let hellos = names.iter().enumerate().map(|(n, name)| {
            json!({
                "conf": 1, "type": "hello", "name": name, "token": format!("{name:x<16.32}"), "payload_type": 111,
                "format": "opus/48000/2", "pauses": true, "presence": u8::from(n % 3 == 1),
            })
        });
        let mut members = Vec::from_iter(sockets.into_iter().zip(hellos));
        let (keep, is_kept) = channel();
        spawn(move || {
            let mut buffer = [0; 1500];
            while is_kept.try_recv() == Err(TryRecvError::Empty) {
                for (socket, hello) in &mut members {
                    socket.set_nonblocking(true).unwrap();
                    while let Ok(size) = socket.recv(&mut buffer) {
                        let answer: Value =
                            serde_json::from_slice(&buffer[..size]).unwrap_or_default();
                        let cookie = [("cookie", "cookie"), ("ssrc", "ssrc"), ("to", "roster")];
                        for (theirs, ours) in
                            cookie.into_iter().filter(|(field, _)| !answer[field].is_null())
                        {
                            hello[ours] = answer[theirs].clone();
                        }
                    }
                    let _may_be_down =
                        socket.send_to(hello.to_string().as_bytes(), "127.0.0.1:5004");
                }
                sleep(Duration::from_millis(400));
            }
        });
        keep
    }

    #[track_caller]
    pub fn expect_no_errors(&self) {
        assert_eq!(*self.browser.errors.borrow(), Vec::<String>::new());
    }
}

pub const RESET: &str = "tcp dport 8080 reject with tcp reset";

pub struct Outage<'a>(&'a Host);

impl Drop for Outage<'_> {
    fn drop(&mut self) {
        self.0.nft("delete table ip wall");
    }
}

fn serve(host: &Host, options: &str) -> String {
    host.runs(&format!("conf serve --web --control socket {options}"))
}

/// Waits until the tile of the person with this name has these words, or lacks them.
#[track_caller]
pub fn tile(page: &Page<'_>, name: &str, words: &str, has_them: bool) {
    page.until(&format!(
        "[...document.querySelectorAll('#people li')].find(li => li.querySelector('bdi').innerText == '{name}')?.innerText.includes('{words}') === {has_them}"
    ));
}
