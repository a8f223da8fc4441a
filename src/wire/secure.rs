//! What a private call sends besides SRTP and SRTCP. `docs/security.md` has the layout.

use crate::base::route::KeyId;

/// `K`, and the version. RTP begins with 128 or more, and a room's control with `{`.
const MAGIC: [u8; 2] = [b'K', 1];

/// Identifies the keys of one handshake, independently of the sender's address.
pub(crate) type LinkId = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SecurePacket<'a> {
    /// The two messages of the handshake.
    Initiation(&'a [u8]),
    Response(&'a [u8]),
    /// An initiation under the key of an invitation, which a server has many of.
    InvitedInitiation {
        key: KeyId,
        message: &'a [u8],
    },
    /// An encrypted room control message, or a keep-alive if empty.
    Sealed {
        link: LinkId,
        counter: u64,
        ciphertext: &'a [u8],
    },
    Refusal(Refusal),
}

/// Why a handshake was refused. Refusals are unauthenticated, since the ends share no key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    KeyNeeded,
    WrongKey,
    KeyUnwanted,
    UnknownInvitation,
}

impl Refusal {
    pub fn text(self) -> &'static str {
        match self {
            Self::KeyNeeded => "a key is needed; give it with --key-file or CONF_KEY",
            Self::WrongKey => "the key is wrong",
            Self::KeyUnwanted => "it has no key, and this end has one",
            Self::UnknownInvitation => {
                "the invitation is unknown or has been revoked; ask for a new one"
            }
        }
    }
}

/// A refusal is also a valid room protocol message, so that any client can show it.
const REFUSAL: [&[u8]; 2] = [br#"{"conf":1,"type":"refused","reason":"key","text":""#, br#""}"#];

impl<'a> SecurePacket<'a> {
    pub fn parse(datagram: &'a [u8]) -> Option<Self> {
        if let Some(rest) = datagram.strip_prefix(REFUSAL[0]) {
            let text = rest.strip_suffix(REFUSAL[1])?;
            let mut all = [
                Refusal::KeyNeeded,
                Refusal::WrongKey,
                Refusal::KeyUnwanted,
                Refusal::UnknownInvitation,
            ]
            .into_iter();
            return all.find(|refusal| refusal.text().as_bytes() == text).map(Self::Refusal);
        }
        match datagram.strip_prefix(&MAGIC)?.split_first()? {
            (1, message) => Some(Self::Initiation(message)),
            (2, message) => Some(Self::Response(message)),
            (3, rest) => {
                let (&link, rest) = rest.split_first_chunk()?;
                let (&counter, ciphertext) = rest.split_first_chunk()?;
                Some(Self::Sealed {
                    link: u64::from_be_bytes(link),
                    counter: u64::from_be_bytes(counter),
                    ciphertext,
                })
            }
            (4, rest) => {
                let (&key, message) = rest.split_first_chunk()?;
                Some(Self::InvitedInitiation { key: u64::from_be_bytes(key), message })
            }
            _ => None,
        }
    }

    pub fn write(self, out: &mut Vec<u8>) {
        let mut write = |parts: &[&[u8]]| parts.iter().for_each(|part| out.extend(*part));
        match self {
            Self::Initiation(message) => write(&[&MAGIC, &[1], message]),
            Self::InvitedInitiation { key, message } => {
                write(&[&MAGIC, &[4], &key.to_be_bytes(), message])
            }
            Self::Response(message) => write(&[&MAGIC, &[2], message]),
            Self::Sealed { link, counter, ciphertext } => {
                write(&[&MAGIC, &[3], &link.to_be_bytes(), &counter.to_be_bytes(), ciphertext])
            }
            Self::Refusal(refusal) => write(&[REFUSAL[0], refusal.text().as_bytes(), REFUSAL[1]]),
        }
    }

    /// Whether `datagram` is a handshake initiation of the correct size.
    pub fn is_initiation(datagram: &[u8]) -> bool {
        matches!(SecurePacket::parse(datagram), Some(SecurePacket::Initiation(message)) if message.len() == HANDSHAKE_SIZE)
    }
}

/// The size of either handshake message: an ephemeral key, the payload and a tag.
pub(crate) const HANDSHAKE_SIZE: usize = 32 + HANDSHAKE_PAYLOAD + 16;
pub(crate) const HANDSHAKE_PAYLOAD: usize = 64;
