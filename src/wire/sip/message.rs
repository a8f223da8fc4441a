//! Requests and responses: reading them, making them, and finding their ends in a stream.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};

use sipx_sip::{
    CSeq, Header, HeaderName, Host, Limits, Method, Request, Response, StatusCode, StreamParser,
    Via,
};

use super::{Address, Uri, text};

/// Ordinary messages have under 2 KB.
const MAX_STREAMED_SIZE: usize = 32 << 10;

/// A status code and its usual reason phrase.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Status(pub u16, &'static str);

impl Status {
    pub const OK: Self = Self(200, "OK");
    pub const BAD_REQUEST: Self = Self(400, "Bad Request");
    pub const FORBIDDEN: Self = Self(403, "Forbidden");
    pub const NOT_FOUND: Self = Self(404, "Not Found");
    pub const METHOD_NOT_ALLOWED: Self = Self(405, "Method Not Allowed");
    pub const UNSUPPORTED_MEDIA_TYPE: Self = Self(415, "Unsupported Media Type");
    pub const UNSUPPORTED_SCHEME: Self = Self(416, "Unsupported URI Scheme");
    pub const BAD_EXTENSION: Self = Self(420, "Bad Extension");
    pub const INTERVAL_TOO_SMALL: Self = Self(422, "Session Interval Too Small");
    pub const NO_SUCH_CALL: Self = Self(481, "Call/Transaction Does Not Exist");
    pub const LOOP_DETECTED: Self = Self(482, "Loop Detected");
    pub const BUSY: Self = Self(486, "Busy Here");
    pub const TERMINATED: Self = Self(487, "Request Terminated");
    pub const NOT_ACCEPTABLE: Self = Self(488, "Not Acceptable Here");
    pub const PENDING: Self = Self(491, "Request Pending");
    pub const SERVER_ERROR: Self = Self(500, "Server Internal Error");
    pub const NOT_IMPLEMENTED: Self = Self(501, "Not Implemented");
    pub const UNAVAILABLE: Self = Self(503, "Service Unavailable");
    pub const VERSION_NOT_SUPPORTED: Self = Self(505, "Version Not Supported");
}

/// All text that it returns is unchecked.
#[derive(Clone, Debug)]
pub(crate) struct Message(pub(super) sipx_sip::Message);

fn name_of(header: &'static str) -> HeaderName {
    HeaderName::parse(&header.into())
}

impl Message {
    pub fn parse(datagram: &[u8]) -> Option<Self> {
        sipx_sip::parse_datagram(datagram.to_vec().into(), &Limits::datagram()).ok().map(Self)
    }

    /// Reads only the headers, as of a message that a capture has cut short.
    pub fn parse_head(text: &str) -> Option<Self> {
        let is_length = |line: &&str| {
            let name = line.split(':').next().unwrap_or_default().trim();
            name.eq_ignore_ascii_case("Content-Length") || name.eq_ignore_ascii_case("l")
        };
        let lines =
            text.lines().take_while(|line| !line.is_empty()).filter(|line| !is_length(line));
        Self::parse(String::from_iter(lines.chain([""]).flat_map(|line| [line, "\r\n"])).as_bytes())
    }

    pub fn request(method: &'static str, uri: &Uri) -> Self {
        let request = Request::new(Method::parse(&method.into()), uri.0.clone());
        Self(sipx_sip::Message::Request(request)).with("Max-Forwards", 70)
    }

    /// Returns a response to this request. `tag` goes into its To, unless that has one.
    pub fn response(&self, Status(code, reason): Status, tag: &str) -> Self {
        let code = StatusCode::new(code).expect("every status is from 100 to 699");
        let mut response = Response::new(code, reason);
        let copied = ["Via", "From", "To", "Call-ID", "CSeq"].map(name_of);
        let headers = self.0.headers().iter().filter(|header| copied.contains(header.name()));
        headers.for_each(|header| response.headers.push(header.clone()));
        let mut response = Self(sipx_sip::Message::Response(response));
        if let Some(to) = self.header("To").filter(|_| self.tag("To").is_none()) {
            response.0.headers_mut().remove_all(&HeaderName::To);
            response = response.with("To", format!("{to};tag={tag}"));
        }
        response
    }

    /// Adds a header. A value that would break the message's lines is left out.
    pub fn with(mut self, name: &'static str, value: impl Display) -> Self {
        let header = Header::build(name_of(name), value.to_string());
        match (header, name) {
            (Ok(header), "Via") => self.0.headers_mut().push_front(header),
            (Ok(header), _) => self.0.headers_mut().push(header),
            (Err(_), _) => {}
        }
        self
    }

    /// Adds a header for each value.
    pub fn with_each(
        self,
        name: &'static str,
        values: impl IntoIterator<Item = impl Display>,
    ) -> Self {
        values.into_iter().fold(self, |message, value| message.with(name, value))
    }

    pub fn with_body(mut self, content_type: &str, body: String) -> Self {
        match &mut self.0 {
            sipx_sip::Message::Request(request) => request.set_body(body.into()),
            sipx_sip::Message::Response(response) => response.set_body(body.into()),
        }
        self.with("Content-Type", content_type)
    }

    /// Adds the length of the body, which a stream needs, and so comes last.
    pub fn sealed(mut self) -> Self {
        self.0.headers_mut().remove_all(&HeaderName::ContentLength);
        let length = self.body().len();
        self.with("Content-Length", length)
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        self.0.write_to(out);
    }

    /// How to refuse it, if it lacks what every message must have.
    pub fn fault(&self) -> Option<Status> {
        let finding = sipx_sip::validate(&self.0).into_iter().find(|it| !it.is_repairable())?;
        let is_version = finding.status() == Status::VERSION_NOT_SUPPORTED.0;
        Some(if is_version { Status::VERSION_NOT_SUPPORTED } else { Status::BAD_REQUEST })
    }

    /// Of a request, or of the request that a response answers.
    pub fn method(&self) -> String {
        let of_request = self.0.as_request().map(|request| request.method.clone());
        let method = of_request.or_else(|| Some(self.0.headers().typed::<CSeq>()?.ok()?.method));
        method.map(|method| text(method.as_bytes())).unwrap_or_default()
    }

    /// `None` for a response.
    pub fn uri(&self) -> Option<Uri> {
        self.0.as_request().map(|request| Uri(request.uri.clone()))
    }

    /// `None` for a request.
    pub fn status(&self) -> Option<u16> {
        self.0.as_response().map(|response| response.status.code())
    }

    /// A response's own words for its status.
    pub fn reason(&self) -> String {
        self.0.as_response().map(|response| text(&response.reason)).unwrap_or_default()
    }

    /// A response's code and reason, as in `486 Busy Here`.
    pub fn status_line(&self) -> String {
        format!("{} {}", self.status().unwrap_or_default(), self.reason())
            .chars()
            .take(80)
            .collect()
    }

    pub fn header(&self, name: &'static str) -> Option<String> {
        self.0.headers().value(&name_of(name)).map(|value| text(&value))
    }

    pub fn headers(&self, name: &'static str) -> Vec<String> {
        self.0.headers().get_all(&name_of(name)).map(|header| text(&header.value())).collect()
    }

    /// The items of a header that is a list of words, such as Require.
    pub fn words(&self, name: &'static str) -> Vec<String> {
        let joined = self.headers(name).join(",");
        joined.split(',').map(str::trim).filter(|word| !word.is_empty()).map(String::from).collect()
    }

    pub fn has_word(&self, name: &'static str, wanted: &str) -> bool {
        self.words(name).iter().any(|word| word.eq_ignore_ascii_case(wanted))
    }

    /// The number with which a header begins.
    pub fn number(&self, name: &'static str) -> Option<u32> {
        self.header(name)?.trim().split(|it: char| !it.is_ascii_digit()).next()?.parse().ok()
    }

    pub fn addresses(&self, name: &'static str) -> Vec<Address> {
        self.0.headers().get_all(&name_of(name)).flat_map(|it| Address::list(&it.value())).collect()
    }

    pub fn address(&self, name: &'static str) -> Option<Address> {
        self.addresses(name).into_iter().next()
    }

    pub fn tag(&self, name: &'static str) -> Option<String> {
        self.address(name)?.tag
    }

    pub fn call_id(&self) -> String {
        self.header("Call-ID").unwrap_or_default()
    }

    pub fn sequence(&self) -> u32 {
        self.number("CSeq").unwrap_or(0)
    }

    pub fn body(&self) -> &[u8] {
        self.0.body()
    }

    /// Whether the body's type begins like this.
    pub fn has_type(&self, wanted: &str) -> bool {
        self.header("Content-Type")
            .is_some_and(|it| it.trim().to_ascii_lowercase().starts_with(wanted))
    }

    /// The body's SDP, also if that is one part of several (RFC 5621).
    pub fn sdp(&self) -> Option<&[u8]> {
        let body = self.body();
        let may_have = self.has_type("application/sdp") || self.has_type("multipart/");
        let start = body.windows(3).position(|start| start == b"v=0").filter(|_| may_have)?;
        let length = body[start..].windows(3).position(|boundary| boundary == b"\n--");
        Some(&body[start..length.map_or(body.len(), |length| start + length + 1)])
    }

    fn via(&self) -> Option<Via> {
        self.0.headers().typed::<Via>()?.ok()
    }

    /// The address that the last hop of a request claims to have.
    pub fn claimed_source(&self) -> Option<IpAddr> {
        if let Host::Ip(ip) = self.via()?.host { Some(ip) } else { None }
    }

    /// Writes into a request's Via where it really came from (§18.2.1, RFC 3581 §4). Returns where
    /// a response over UDP goes.
    pub fn note_source(&mut self, source: SocketAddr) -> SocketAddr {
        let Some((via, value)) = self.via().zip(self.header("Via")) else { return source };
        let is_true = self.claimed_source() == Some(source.ip());
        if is_true && via.rport().is_none() {
            return SocketAddr::new(
                source.ip(),
                via.port.filter(|&port| port > 0).unwrap_or(source.port()),
            );
        }
        let Some((top, rest)) =
            value.split_at_checked(sipx_sip::headers::first_hop_end(value.as_bytes()))
        else {
            return source;
        };
        let is_kept = |part: &&str| !part.trim().eq_ignore_ascii_case("rport");
        let top = Vec::from_iter(top.split(';').filter(is_kept)).join(";");
        let rport = via.rport().map(|_| format!(";rport={}", source.port())).unwrap_or_default();
        if let Ok(noted) =
            Header::build(HeaderName::Via, format!("{top};received={}{rport}{rest}", source.ip()))
        {
            self.0.headers_mut().remove_first(&HeaderName::Via);
            self.0.headers_mut().push_front(noted);
        }
        source
    }

    /// Where a response says that our request came from.
    pub fn reflected_source(&self) -> Option<SocketAddr> {
        let via = self.via()?;
        let received = via.received().and_then(|ip| text(ip).trim_matches(['[', ']']).parse().ok());
        Some(SocketAddr::new(
            received.or(self.claimed_source())?,
            text(via.rport()??).parse().ok()?,
        ))
    }
}

/// Splits a TCP stream into messages.
pub(crate) struct Framer(StreamParser);

impl Default for Framer {
    fn default() -> Self {
        let mut limits = Limits::stream();
        limits.max_message_bytes = MAX_STREAMED_SIZE;
        limits.max_body_bytes = MAX_STREAMED_SIZE;
        Self(StreamParser::new(limits))
    }
}

impl Framer {
    /// Returns the messages that these bytes complete, or `None` if the stream is not SIP.
    pub fn push(
        &mut self,
        bytes: &[u8],
    ) -> Option<impl Iterator<Item = impl AsRef<[u8]> + use<>> + use<>> {
        Some(self.0.push(bytes).ok()?.into_iter().map(|message| message.to_bytes()))
    }

    /// Whether a keep-alive has come since the last call.
    pub fn take_ping(&mut self) -> bool {
        self.0.take_keepalives() > 1
    }
}
