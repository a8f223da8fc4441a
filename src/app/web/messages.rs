//! The messages on a page's WebSocket.
//!
//! They are between this file and `page/link.js` alone, and may change with any release.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tungstenite::Message;

use crate::base::time::Time;
use crate::endpoint::room::Admissible;
use crate::endpoint::{MemberRole, Moderation, Presence};

/// A byte in each binary message tells what follows: 0 is any other piece of a picture.
pub(super) const LAST_PIECE: u8 = 1;
pub(super) const SOUND: u8 = 2;

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub(super) enum Request {
    Join(Join),
    Choices(Choices),
    Offer {
        sdp: String,
    },
    /// The page starts or stops using the WebSocket for sound.
    Tcp {
        on: bool,
    },
    /// See [`super::tcp_audio::TcpAudio::acknowledge`].
    Heard {
        packets: Vec<(u32, u32)>,
    },
    Say {
        text: String,
    },
    Point {
        at: Option<[f64; 2]>,
    },
    /// The page has a picture of this many bytes, and sends each part on request.
    Share {
        size: usize,
    },
    /// The page gives up the picture that it is sending.
    Cancel,
    /// The page acknowledges one piece of a picture.
    Got,
    /// This and the next get an [`News::Outcome`] with their `id`.
    Moderate {
        id: u32,
        command: Moderation,
    },
    Invite {
        id: u32,
        role: MemberRole,
        seconds: u32,
    },
}

#[derive(Deserialize)]
pub(super) struct Join {
    pub name: String,
    /// The same when the page connects again.
    pub tab: String,
    pub invitation: String,
    pub room: Option<String>,
    /// The same in every tab of a browser.
    #[serde(default)]
    pub device: String,
    /// Whether the page only asks if it would be let in.
    #[serde(default)]
    pub knock: bool,
    #[serde(default)]
    pub choices: Choices,
}

/// What the visitor has set for themselves.
#[derive(Default, Deserialize)]
pub(super) struct Choices {
    pub muted: bool,
    pub hand: bool,
    #[serde(default)]
    pub music: bool,
    /// Each with a name, a volume and a pan.
    pub volumes: Vec<(String, u8, i8)>,
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub(super) enum News<'a> {
    Admissible(Admissible),
    /// The page has its own words for each `cause` that it knows.
    Refused {
        cause: &'a str,
        text: &'a str,
    },
    Welcome {
        ssrc: u32,
        room: Option<&'a str>,
        limits: Limits,
    },
    Standing(Standing),
    People {
        changed: Vec<Person<'a>>,
        gone: Vec<u32>,
    },
    Status(&'a Status),
    Answer {
        sdp: String,
    },
    Chat {
        stamp: Stamp,
        body: Value,
    },
    Pointer {
        stamp: Stamp,
        body: Value,
    },
    /// Asks for so many more bytes of the page's picture.
    More {
        size: usize,
    },
    Outcome {
        id: u32,
        error: Option<String>,
        invitation: Option<&'a str>,
    },
}

/// In bytes.
#[derive(Serialize)]
pub(super) struct Limits {
    pub text: usize,
    pub file: usize,
}

/// What the room has decided about the visitor, and about itself.
#[derive(Clone, Copy, PartialEq, Serialize)]
pub(super) struct Standing {
    pub role: MemberRole,
    pub silenced: bool,
    pub deafened: bool,
    pub locked: bool,
    pub recording: bool,
}

#[derive(Serialize)]
pub(super) struct Person<'a> {
    pub ssrc: u32,
    pub name: &'a str,
    pub presence: Presence,
}

#[derive(Default, PartialEq, Serialize)]
pub(super) struct Status {
    pub talking: Vec<u32>,
    /// How the visitor's own sound arrives.
    pub voice: Figures,
    /// The sequence number of the page's newest packet over TCP.
    pub received: Option<u16>,
}

/// Times are in milliseconds.
#[derive(Clone, Copy, Default, PartialEq, Serialize)]
pub(super) struct Figures {
    pub loss: Option<f32>,
    pub jitter: Option<u64>,
    pub buffer: Option<u64>,
}

/// A count and a time in milliseconds, from which the page works out loss and jitter.
#[derive(Clone, Copy, Serialize)]
pub(super) struct Stamp(u32, u32);

/// Counts the messages of one kind.
#[derive(Default)]
pub(super) struct Stamper {
    pub count: u32,
}

impl Stamper {
    pub fn next(&mut self, now: Time) -> Stamp {
        self.count = self.count.wrapping_add(1);
        Stamp(self.count, (now - Time::ZERO).as_millis() as u32)
    }
}

impl From<News<'_>> for Message {
    fn from(news: News<'_>) -> Self {
        serde_json::to_string(&news).expect("these types always serialise").into()
    }
}

/// A message for the page. Unless it `can_wait`, it is dropped while the connection is congested.
pub(super) struct PageMessage {
    pub message: Message,
    pub can_wait: bool,
}

#[derive(Default)]
pub(super) struct ToPage(pub Vec<PageMessage>);

impl ToPage {
    pub fn tell(&mut self, news: News<'_>) {
        let can_wait = !matches!(news, News::Status(_) | News::Pointer { .. });
        self.0.push(PageMessage { message: news.into(), can_wait });
    }

    pub fn tell_binary(&mut self, Stamp(count, millis): Stamp, kind: u8, data: &[u8]) {
        let message = [&count.to_be_bytes()[..], &millis.to_be_bytes(), &[kind], data].concat();
        self.0.push(PageMessage { message: message.into(), can_wait: true });
    }
}
