//! A minimal HTTP server: the page's files, and the upgrade to a WebSocket.

use super::access::AccessControl;
use crate::endpoint::room::check_room_name;

const MAX_REQUEST: usize = 16 << 10;
/// The WebSocket's name. A room may have it too, since only a WebSocket's request has a key.
const SOCKET: &str = "room";
const PAGE: &str = include_str!("page/index.html");
/// The Content Security Policy. Only our own scripts may run, so a name or a chat message cannot
/// inject one.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob:; \
    connect-src 'self'; base-uri 'self'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

macro_rules! files {
    ($($name:literal),*) => { &[$(($name, include_str!(concat!("page/", $name)))),*] };
}

/// Each name has a dot, which no room's name has.
const FILES: &[(&str, &str)] = files![
    "icon.svg",
    "style.css",
    "address.js",
    "chat.js",
    "check.js",
    "dom.js",
    "door.js",
    "keys.js",
    "link.js",
    "main.js",
    "microphone.js",
    "moderator.js",
    "music.js",
    "mute.js",
    "notices.js",
    "people.js",
    "person.js",
    "picture.js",
    "playout.js",
    "pointers.js",
    "resampler.js",
    "scale.js",
    "speaker.js",
    "status.js",
    "storage.js",
    "tcp-audio.js",
    "upload.js",
    "voice.js",
    "volumes.js",
    "wake.js",
    "words.js",
    "worklet.js"
];

/// The scripts that `main.js` does not import.
const NOT_IMPORTED: [&str; 4] = ["check.js", "playout.js", "resampler.js", "worklet.js"];

pub(super) struct Response {
    pub bytes: Vec<u8>,
    pub then: Then,
}

/// What follows a response on its connection.
#[derive(Debug, PartialEq)]
pub(super) enum Then {
    Close,
    NextRequest,
    /// A WebSocket of the page at this origin.
    Socket(String),
}

impl Response {
    fn new(status: &str, headers: &str, media_type: &str, body: &str) -> Self {
        let text = format!(
            "HTTP/1.1 {status}\r\n{headers}Content-Type: {media_type}; charset=utf-8\r\nContent-Length: {}\r\n\
             Content-Security-Policy: {POLICY}\r\nX-Content-Type-Options: nosniff\r\n\
             Cache-Control: no-cache\r\n\r\n{body}",
            body.len()
        );
        Self { bytes: text.into(), then: Then::NextRequest }
    }

    fn redirect(to: &str) -> Self {
        Self::new("307 Temporary Redirect", &format!("Location: {to}\r\n"), "text/plain", "")
    }

    fn refusal(status: &str, why: &str) -> Self {
        Self::new(status, "", "text/plain", &format!("{why}\n"))
    }

    /// Returns where the empty line after the headers begins.
    fn end_of_headers(&self) -> usize {
        self.bytes.windows(4).position(|four| four == b"\r\n\r\n").map_or(0, |end| end + 2)
    }

    /// Makes this the connection's last response.
    pub fn closing(mut self) -> Self {
        if self.then == Then::NextRequest {
            let end = self.end_of_headers();
            self.bytes.splice(end..end, *b"Connection: close\r\n");
            self.then = Then::Close;
        }
        self
    }
}

/// Returns the response, or `None` while the request is incomplete.
pub(super) fn answer(bytes: &[u8], is_encrypted: bool, access: &AccessControl) -> Option<Response> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut request = httparse::Request::new(&mut headers);
    let refusal = match request.parse(bytes) {
        Ok(httparse::Status::Complete(size)) => {
            let response = route(&request, is_encrypted, access);
            let is_last = size < bytes.len() || !allows_another(&request);
            return Some(if is_last { response.closing() } else { response });
        }
        Ok(httparse::Status::Partial) if bytes.len() <= MAX_REQUEST => return None,
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
            Response::refusal("431 Request Header Fields Too Large", "The request is too long.")
        }
        Err(_) => Response::refusal("400 Bad Request", "This is not an HTTP request."),
    };
    Some(refusal.closing())
}

/// RFC 9112 §9.3. A body is never read, so no request can follow one.
fn allows_another(request: &httparse::Request<'_, '_>) -> bool {
    request.version == Some(1)
        && !header(request, "Connection").to_ascii_lowercase().contains("close")
        && !request.headers.iter().any(|header| {
            ["Content-Length", "Transfer-Encoding"]
                .iter()
                .any(|name| name.eq_ignore_ascii_case(header.name))
        })
}

fn header<'a>(request: &httparse::Request<'_, 'a>, name: &str) -> &'a str {
    let found = request.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name));
    found.and_then(|header| str::from_utf8(header.value).ok()).unwrap_or_default()
}

fn route(
    request: &httparse::Request<'_, '_>,
    is_encrypted: bool,
    access: &AccessControl,
) -> Response {
    let header = |name| header(request, name);
    let host = header("Host");
    let path = request.path.and_then(|path| path.split('?').next()).unwrap_or_default();
    if !access.is_our_host(host) {
        let why = "This server does not go by that name. Ask the person who sent the link for the \
            right one.\n\nIf you run the server: start it with --public-address NAME, and have a \
            proxy pass on the Host header.";
        return Response::refusal("421 Misdirected Request", why);
    }
    // A proxy has done the TLS, and may speak plain HTTP to us.
    if access.tls.is_some() && !is_encrypted && !access.location.is_proxied {
        let path = if path.starts_with('/') { path } else { "/" };
        return Response::redirect(&format!("https://{host}{path}"));
    }
    let segments = segments_below(&access.location.path, path);
    let key = header("Sec-WebSocket-Key");
    let is_socket = segments == [SOCKET] && !key.is_empty();
    let get = || get(&segments, path.ends_with('/'), access);
    match request.method {
        Some("GET") if is_socket && !access.is_our_origin(header("Origin"), host) => {
            Response::refusal("403 Forbidden", "Only this server's own page may connect.")
        }
        Some("GET") if is_socket => upgrade(header("Sec-WebSocket-Version"), key, header("Origin")),
        Some("GET") => get(),
        Some("HEAD") => {
            let mut response = get();
            response.bytes.truncate(response.end_of_headers() + 2);
            response
        }
        _ => Response::new("405 Method Not Allowed", "Allow: GET, HEAD\r\n", "text/plain", ""),
    }
}

/// Returns the segments of `path` without those of `prefix`, which a proxy may have removed already.
fn segments_below<'a>(prefix: &'a str, path: &'a str) -> Vec<&'a str> {
    let [prefix, all] =
        [prefix, path].map(|path| Vec::from_iter(path.split('/').filter(|name| !name.is_empty())));
    all.strip_prefix(&prefix[..]).unwrap_or(&all).to_vec()
}

fn get(segments: &[&str], ends_with_slash: bool, access: &AccessControl) -> Response {
    let is_open = |room| access.rooms.find(Some(room)).is_some();
    match *segments {
        [] | ["index.html"] => page("200 OK", access),
        // A link at the end of a sentence often takes the punctuation with it.
        [name]
            if let room = name.trim_end_matches(['.', ',', ';', ':', '!', ')', ']', '\''])
                && room != name
                && !ends_with_slash
                && is_open(room) =>
        {
            Response::redirect(room)
        }
        [name] if name.contains('.') => file(name),
        [name] if check_room_name(name).is_err() => not_found(),
        // Without a configured path, the page's URLs are relative, and the slash would move them.
        [room] if ends_with_slash && access.location.path == "/" => {
            Response::redirect(&format!("../{room}"))
        }
        [room] if is_open(room) => page("200 OK", access),
        [_] => page("404 Not Found", access),
        _ => not_found(),
    }
}

/// The page finds its files and its room's name from its base URL.
fn page(status: &str, access: &AccessControl) -> Response {
    let base = if access.location.path == "/" { "./" } else { &access.location.path };
    // Without this list, a browser would take a round trip for each level of imports.
    let is_imported = |name: &&str| name.ends_with(".js") && !NOT_IMPORTED.contains(name);
    let modules = FILES.iter().map(|(name, _)| *name).filter(is_imported);
    let preloads = modules.map(|name| format!(r#"<link rel="modulepreload" href="{name}">"#));
    let body =
        PAGE.replace("{base}", base).replace("<!-- modules -->", &String::from_iter(preloads));
    Response::new(status, "", "text/html", &body)
}

fn not_found() -> Response {
    let why = "There is no room at this address. Check that the link is whole, or ask the person \
        who sent it for a new one.";
    Response::refusal("404 Not Found", why)
}

fn file(name: &str) -> Response {
    let Some((_, body)) = FILES.iter().find(|(known, _)| *known == name) else {
        return not_found();
    };
    let media_type = match name.rsplit('.').next() {
        Some("css") => "text/css",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript",
    };
    Response::new("200 OK", "", media_type, body)
}

/// RFC 6455 §4.2.
fn upgrade(version: &str, key: &str, origin: &str) -> Response {
    if version != "13" {
        return Response::new(
            "426 Upgrade Required",
            "Sec-WebSocket-Version: 13\r\n",
            "text/plain",
            "",
        );
    }
    let proof = tungstenite::handshake::derive_accept_key(key.as_bytes());
    let text = format!(
        "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Accept: {proof}\r\n\r\n"
    );
    Response { bytes: text.into(), then: Then::Socket(origin.into()) }
}
