//! A minimal HTTP server: the page's files, and the upgrade to a WebSocket.

use super::access::AccessControl;

const MAX_REQUEST: usize = 16 << 10;
const SOCKET: &str = "/room";
/// The Content Security Policy. Only our own scripts may run, so a name or a chat message cannot
/// inject one.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob:; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

macro_rules! files {
    ($($name:literal),*) => { &[$((concat!("/", $name), include_str!(concat!("page/", $name)))),*] };
}

const FILES: &[(&str, &str)] = files![
    "index.html",
    "icon.svg",
    "style.css",
    "chat.js",
    "dom.js",
    "link.js",
    "main.js",
    "people.js",
    "picture.js",
    "pointers.js",
    "status.js",
    "voice.js"
];

pub(super) struct Response {
    pub bytes: Vec<u8>,
    /// Whether a WebSocket follows. If not, the connection closes.
    pub upgrades: bool,
}

impl Response {
    fn new(status: &str, headers: &str, media_type: &str, body: &str) -> Self {
        let text = format!(
            "HTTP/1.1 {status}\r\n{headers}Content-Type: {media_type}; charset=utf-8\r\nContent-Length: {}\r\n\
             Content-Security-Policy: {POLICY}\r\nX-Content-Type-Options: nosniff\r\n\
             Cache-Control: no-cache\r\nConnection: close\r\n\r\n{body}",
            body.len()
        );
        Self { bytes: text.into(), upgrades: false }
    }

    fn refusal(status: &str, why: &str) -> Self {
        Self::new(status, "", "text/plain", &format!("{why}\n"))
    }
}

/// Returns the response, or `None` while the request is incomplete.
pub(super) fn answer(bytes: &[u8], is_encrypted: bool, access: &AccessControl) -> Option<Response> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut request = httparse::Request::new(&mut headers);
    match request.parse(bytes) {
        Ok(httparse::Status::Complete(_)) => Some(route(&request, is_encrypted, access)),
        Ok(httparse::Status::Partial) if bytes.len() <= MAX_REQUEST => None,
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => Some(
            Response::refusal("431 Request Header Fields Too Large", "The request is too long."),
        ),
        Err(_) => Some(Response::refusal("400 Bad Request", "This is not an HTTP request.")),
    }
}

fn route(
    request: &httparse::Request<'_, '_>,
    is_encrypted: bool,
    access: &AccessControl,
) -> Response {
    let header = |name: &str| {
        let found = request.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name));
        found.and_then(|header| str::from_utf8(header.value).ok()).unwrap_or_default()
    };
    let host = header("Host");
    let path = request.path.and_then(|path| path.split('?').next()).unwrap_or_default();
    if !access.is_our_host(host) {
        let why = "This server does not go by that name. Use its address, or start it with --web NAME:PORT.";
        return Response::refusal("421 Misdirected Request", why);
    }
    if access.tls.is_some() && !is_encrypted {
        return Response::new(
            "307 Temporary Redirect",
            &format!("Location: https://{host}/\r\n"),
            "text/plain",
            "",
        );
    }
    match (request.method, path) {
        (Some("GET"), SOCKET) if !access.is_our_origin(header("Origin"), host) => {
            Response::refusal("403 Forbidden", "Only this server's own page may connect.")
        }
        (Some("GET"), SOCKET) => {
            upgrade(header("Sec-WebSocket-Version"), header("Sec-WebSocket-Key"))
        }
        (Some("GET"), _) => file(path),
        (Some("HEAD"), _) => {
            let Response { mut bytes, upgrades } = file(path);
            bytes.truncate(
                bytes.windows(4).position(|four| four == b"\r\n\r\n").map_or(0, |end| end + 4),
            );
            Response { bytes, upgrades }
        }
        _ => Response::new("405 Method Not Allowed", "Allow: GET, HEAD\r\n", "text/plain", ""),
    }
}

fn file(path: &str) -> Response {
    let path = if path == "/" { "/index.html" } else { path };
    let Some((_, body)) = FILES.iter().find(|(name, _)| *name == path) else {
        return Response::refusal("404 Not Found", "There is only one page here, at /.");
    };
    let media_type = match path.rsplit('.').next() {
        Some("html") => "text/html",
        Some("css") => "text/css",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript",
    };
    Response::new("200 OK", "", media_type, body)
}

/// RFC 6455 §4.2.
fn upgrade(version: &str, key: &str) -> Response {
    if version != "13" || key.is_empty() {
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
    Response { bytes: text.into(), upgrades: true }
}
