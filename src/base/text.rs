//! Lines of a text file, however an editor or a shell has saved it.

use std::io::{self, BufRead};

/// The rest of a longer line is dropped. A datagram in hexadecimal fits.
const MAX_LINE: usize = 1 << 18;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Encoding {
    /// Also used for legacy code pages, which differ only in text that is ignored.
    Utf8,
    Utf16 {
        big_endian: bool,
    },
}

/// Ends lines at LF, CRLF or CR, and trims them.
pub(crate) struct Lines<R> {
    source: R,
    encoding: Encoding,
    after_return: bool,
    /// The number of the line last read, from 1.
    pub number: u64,
}

impl<R: BufRead> Lines<R> {
    pub fn new(mut source: R) -> io::Result<Self> {
        let (encoding, mark) = match source.fill_buf()? {
            [0xef, 0xbb, 0xbf, ..] => (Encoding::Utf8, 3),
            [0xff, 0xfe, ..] => (Encoding::Utf16 { big_endian: false }, 2),
            [0xfe, 0xff, ..] => (Encoding::Utf16 { big_endian: true }, 2),
            [1..=255, 0, 1..=255, 0, ..] => (Encoding::Utf16 { big_endian: false }, 0),
            [0, 1..=255, 0, 1..=255, ..] => (Encoding::Utf16 { big_endian: true }, 0),
            _ => (Encoding::Utf8, 0),
        };
        source.consume(mark);
        Ok(Self { source, encoding, after_return: false, number: 0 })
    }

    fn byte(&mut self) -> io::Result<Option<u8>> {
        let byte = self.source.fill_buf()?.first().copied();
        self.source.consume(byte.is_some().into());
        Ok(byte)
    }

    fn unit(&mut self) -> io::Result<Option<u16>> {
        let Encoding::Utf16 { big_endian } = self.encoding else {
            return Ok(self.byte()?.map(u16::from));
        };
        let pair = self.byte()?.zip(self.byte()?).map(<[u8; 2]>::from);
        Ok(pair.map(if big_endian { u16::from_be_bytes } else { u16::from_le_bytes }))
    }

    /// The next line, and whether it had an end. Only a file's last line can lack one.
    pub fn read(&mut self) -> io::Result<Option<(String, bool)>> {
        let mut units = Vec::new();
        let ended = loop {
            let Some(unit) = self.unit()? else { break false };
            match (std::mem::replace(&mut self.after_return, unit == 0x0d), unit) {
                (true, 0x0a) => {}
                (_, 0x0a | 0x0d) => break true,
                _ if units.len() < MAX_LINE => units.push(unit),
                _ => {}
            }
        };
        if !ended && units.is_empty() {
            return Ok(None);
        }
        self.number += 1;
        let line = match self.encoding {
            Encoding::Utf16 { .. } => String::from_utf16_lossy(&units),
            Encoding::Utf8 => {
                String::from_utf8_lossy(&Vec::from_iter(units.iter().map(|&unit| unit as u8)))
                    .into()
            }
        };
        let is_blank =
            |character: char| character.is_whitespace() || matches!(character, '\u{feff}' | '\x1a');
        Ok(Some((line.trim_matches(is_blank).into(), ended)))
    }
}

/// The value of a header in a message of SIP or RTSP.
pub(crate) fn header_value<'a>(message: &'a str, name: &str) -> Option<&'a str> {
    let mut headers =
        message.lines().take_while(|line| !line.is_empty()).filter_map(|line| line.split_once(':'));
    headers.find(|(key, _)| key.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_reads_alike() {
        let utf16 =
            |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
        for bytes in [
            Vec::from("a=é\n\nb\n"),
            Vec::from("\u{feff}a=é \r\n\r\n\tb"),
            Vec::from("a=é\r\rb\r"),
            utf16("\u{feff}a=é\r\n\r\nb\r\n", u16::to_le_bytes),
            utf16("\u{feff}a=é\n\nb", u16::to_be_bytes),
            utf16("a=é\n\nb", u16::to_le_bytes),
        ] {
            let mut lines = Lines::new(&bytes[..]).unwrap();
            let read: Vec<_> = std::iter::from_fn(|| Some(lines.read().unwrap()?.0)).collect();
            assert_eq!(read, ["a=é", "", "b"]);
        }
    }
}
