//! The Differentiated Services code point, by which Wi-Fi and routers give packets priority.

use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::str::FromStr;

use socket2::SockRef;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Dscp(u8);

impl Dscp {
    pub const UNMARKED: Self = Self(0);
    /// Expedited Forwarding, which RFC 8837 §5 gives to audio.
    pub const EF: Self = Self(46);

    /// A system that refuses the mark still sends the packets.
    pub(super) fn mark(self, socket: &impl AsFd, local: SocketAddr) {
        // The two lowest bits of the field are ECN's.
        let field = u32::from(self.0) << 2;
        let socket = SockRef::from(socket);
        let _goes_unmarked =
            if local.is_ipv4() { socket.set_tos_v4(field) } else { socket.set_tclass_v6(field) };
    }
}

impl FromStr for Dscp {
    type Err = &'static str;

    /// Takes a number, or a name from RFC 2474, RFC 2597 or RFC 3246.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let value = match *text.to_ascii_lowercase().as_bytes() {
            [b'e', b'f'] => Some(Self::EF.0),
            [b'c', b's', class @ b'0'..=b'7'] => Some(8 * (class - b'0')),
            [b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
                Some(8 * (class - b'0') + 2 * (drop - b'0'))
            }
            _ if text.eq_ignore_ascii_case("none") => Some(0),
            _ => text.parse().ok().filter(|&value| value < 64),
        };
        value
            .map(Self)
            .ok_or("expected a number from 0 to 63, EF, AF11 to AF43, CS0 to CS7, or none")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_have_their_standard_values() {
        for (text, value) in
            [("EF", 46), ("af41", 34), ("AF13", 14), ("cs5", 40), ("none", 0), ("63", 63)]
        {
            assert_eq!(text.parse(), Ok(Dscp(value)));
        }
        assert!(
            ["", "64", "-1", "af44", "cs8", "0xb8"]
                .iter()
                .all(|text| text.parse::<Dscp>().is_err())
        );
    }
}
