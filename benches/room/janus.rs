//! A 16 kHz room in Janus AudioBridge, with plain RTP participants, controlled over a Unix socket.

use std::fs;
use std::net::UdpSocket;
use std::os::unix::net::UnixDatagram;
use std::path::Path;

use serde_json::{Value, json};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::support::*;

pub struct Janus {
    pub process: Process,
    control: UnixDatagram,
    _folder: Folder,
}

pub fn is_installed() -> bool {
    Path::new(SERVERS_FOLDER).join("bin/janus").exists()
}

/// Also returns each participant's socket, connected to its port at Janus.
pub fn room(size: usize) -> (Janus, Vec<UdpSocket>) {
    let janus = Janus::start();
    let session = janus.ask(json!({"janus": "create"}))["data"]["id"].clone();
    let join = |_| {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let attached = janus.ask(
            json!({"janus": "attach", "session_id": session, "plugin": "janus.plugin.audiobridge"}),
        );
        let rtp = json!({"ip": "127.0.0.1", "port": socket.local_addr().unwrap().port(), "payload_type": 111, "audiolevel_ext": 1});
        let body = json!({"request": "join", "room": 1, "rtp": rtp});
        let joined = janus.ask(json!({"janus": "message", "session_id": session, "handle_id": attached["data"]["id"], "body": body}));
        let port = joined["plugindata"]["data"]["rtp"]["port"]
            .as_u64()
            .unwrap_or_else(|| panic!("Janus says {joined}"));
        socket.connect(("127.0.0.1", port as u16)).unwrap();
        socket
    };
    let sockets = (0..size).map(join).collect();
    (janus, sockets)
}

impl Janus {
    fn start() -> Self {
        let folder = Folder::new();
        let installed = Path::new(SERVERS_FOLDER)
            .join("janus/usr/lib")
            .join(format!("{}-linux-gnu/janus", std::env::consts::ARCH));
        for (kind, library) in
            [("plugins", "libjanus_audiobridge.so"), ("transports", "libjanus_pfunix.so")]
        {
            fs::create_dir(folder.path(kind)).unwrap();
            std::os::unix::fs::symlink(
                installed.join(kind).join(library),
                folder.path(kind).join(library),
            )
            .unwrap();
        }
        for (file, settings) in [
            (
                "janus",
                r#"general: { plugins_folder = "plugins"; transports_folder = "transports"; session_timeout = 0; debug_level = 2 }"#,
            ),
            (
                "janus.transport.pfunix",
                r#"general: { enabled = true; path = "janus.socket"; type = "SOCK_SEQPACKET" }"#,
            ),
            (
                "janus.plugin.audiobridge",
                r#"general: { local_ip = "127.0.0.1" } room-1: { sampling_rate = 16000; allow_rtp_participants = true }"#,
            ),
        ] {
            fs::write(folder.path(&format!("{file}.jcfg")), settings).unwrap();
        }
        let process = folder.start("janus --configs-folder . --interface 127.0.0.1");
        // A datagram socket may drop an answer while Janus is busy.
        let control = Socket::new(Domain::UNIX, Type::SEQPACKET, None).unwrap();
        control.set_read_timeout(Some(PATIENCE)).unwrap();
        wait_for(|| {
            control
                .connect(&SockAddr::unix(folder.path("janus.socket")).unwrap())
                .map_err(|_| format!("Janus listens: {}", process.stdout()))
        });
        Self { process, control: control.into(), _folder: folder }
    }

    fn ask(&self, mut request: Value) -> Value {
        request["transaction"] = "ours".into();
        self.control.send(request.to_string().as_bytes()).unwrap();
        let mut buffer = vec![0; 1 << 16];
        wait_for(|| {
            loop {
                let size = self
                    .control
                    .recv(&mut buffer)
                    .map_err(|_| format!("Janus answers {request}"))?;
                let answer: Value = serde_json::from_slice(&buffer[..size]).unwrap();
                if answer["transaction"] == "ours" && answer["janus"] != "ack" {
                    return Ok(answer);
                }
            }
        })
    }
}
