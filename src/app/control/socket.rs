//! The control socket: a line of JSON in, and a line of JSON out. `docs/control.md` is the manual.

use std::fs::{self, Permissions};
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::mpsc::RecvTimeoutError;
use std::thread;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use socket2::{Domain, SockAddr, Socket, Type};

use super::line::{Answer, Connections, Inquiry, Line};
use super::verb::Verb;
use crate::base::escape::json_text;

const MAX_LINE: u64 = 16 << 10;
const MAX_WRITING_TIME: Duration = Duration::from_secs(10);
/// At the exit, how long the last answers have to reach their readers.
const MAX_CLOSING_TIME: Duration = Duration::from_millis(200);
/// How often a connection that waits for events checks that its reader is still there.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// Removes its file when it is dropped.
pub(super) struct ControlSocket {
    path: PathBuf,
    inode: u64,
    connections: Connections,
}

impl ControlSocket {
    pub fn open(path: &Path, line: &Line) -> io::Result<Self> {
        remove_if_stale(path)?;
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.bind(&SockAddr::unix(path)?)?;
        // Nobody can connect before `listen`.
        fs::set_permissions(path, Permissions::from_mode(0o600))?;
        socket.listen(128)?;
        let listener = UnixListener::from(std::os::fd::OwnedFd::from(socket));
        let connections = line.listen("control", move || Ok(listener.accept()?.0), serve)?;
        Ok(Self { path: path.into(), inode: fs::metadata(path)?.ino(), connections })
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        if fs::metadata(&self.path).is_ok_and(|about| about.ino() == self.inode) {
            let _is_stale_otherwise = fs::remove_file(&self.path);
        }
        let start = Instant::now();
        while !self.connections.is_empty() && start.elapsed() < MAX_CLOSING_TIME {
            thread::sleep(MAX_CLOSING_TIME / 100);
        }
    }
}

/// A killed process leaves its socket behind.
fn remove_if_stale(path: &Path) -> io::Result<()> {
    let Ok(about) = fs::symlink_metadata(path) else { return Ok(()) };
    match UnixStream::connect(path) {
        _ if !about.file_type().is_socket() => {
            Err(io::Error::other("something that is no socket is there"))
        }
        Ok(_) => Err(io::Error::other("another program listens there")),
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path),
        Err(error) => Err(error),
    }
}

pub(super) fn failure(why: impl ToString) -> Value {
    json!({ "ok": false, "error": why.to_string() })
}

fn serve(stream: UnixStream, line: &Line) -> io::Result<()> {
    let mut reader = BufReader::new(&stream);
    let send = |value: &Value| (&stream).write_all((json_text(value) + "\n").as_bytes());
    loop {
        let mut request = Vec::new();
        match (&mut reader).take(MAX_LINE).read_until(b'\n', &mut request)? as u64 {
            0 => return Ok(()),
            MAX_LINE => return send(&failure(format!("a request has under {MAX_LINE} bytes"))),
            _ if request.trim_ascii().is_empty() => continue,
            _ => {}
        }
        let verb = match serde_json::from_slice(&request) {
            Ok(verb) => verb,
            Err(why) => {
                send(&failure(format!("that is no request: {why}")))?;
                continue;
            }
        };
        let is_stream = matches!(verb, Verb::Events);
        let Some(answers) = line.ask(Inquiry::Verb(verb)) else { return Ok(()) };
        loop {
            match answers.recv_timeout(CHECK_INTERVAL) {
                Ok(answer) => send(&when_written(answer))?,
                // Writing nothing fails once the reader has closed its end.
                Err(RecvTimeoutError::Timeout) => drop((&stream).write(&[])?),
                Err(RecvTimeoutError::Disconnected) if is_stream => return Ok(()),
                Err(RecvTimeoutError::Disconnected) => break,
            }
        }
    }
}

fn when_written(Answer { fields, after }: Answer) -> Value {
    match after.iter().try_for_each(|writer| writer.wait_until_written(MAX_WRITING_TIME)) {
        Ok(()) => fields,
        Err(why) => {
            let mut fields = fields;
            super::status::merge(
                &mut fields,
                failure(format!("it is done, but not yet stored: {why}")),
            );
            fields
        }
    }
}
