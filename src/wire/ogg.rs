//! Writing Ogg Opus (RFC 3533, RFC 7845).

use symphonia::core::checksum::Crc32;
use symphonia::core::io::Monitor;

use super::payload::opus::{RATE, is_stereo};

/// The delay of an Opus encoder, which a player leaves out at the start.
const PRE_SKIP: u16 = 312;
const MAX_SEGMENTS: usize = 255;
const SEGMENT_SIZE: usize = 255;
const FIRST_PAGE: u8 = 2;
const LAST_PAGE: u8 = 4;
/// Each file has one logical stream, so any number will do.
const SERIAL_NUMBER: u32 = 1;

/// A clone goes on from the same place in the file.
#[derive(Clone, Default)]
pub(crate) struct OggWriter {
    pages: u32,
    /// The frames of all packets so far.
    granule: u64,
    has_stereo: bool,
    /// The lacing values and the data of the page that is being filled.
    segments: Vec<u8>,
    data: Vec<u8>,
}

impl OggWriter {
    /// Appends the two header pages of a mono stream.
    pub fn begin(title: &str, out: &mut Vec<u8>) -> Self {
        let text = |text: &str| [&(text.len() as u32).to_le_bytes(), text.as_bytes()].concat();
        let title = text(&format!("TITLE={title}"));
        let tags = [&b"OpusTags"[..], &text("conf"), &1u32.to_le_bytes(), &title];
        let mut writer = Self::with_first_page(1, out);
        writer.push(&tags.concat(), 0, out);
        writer.end_page(out);
        writer
    }

    /// What must replace the first page, once a packet has been in stereo.
    pub fn revised_first_page(&self) -> Option<Vec<u8>> {
        let mut page = self.has_stereo.then(Vec::new)?;
        Self::with_first_page(2, &mut page);
        Some(page)
    }

    fn with_first_page(channels: u8, out: &mut Vec<u8>) -> Self {
        let head = [
            &b"OpusHead\x01"[..],
            &[channels],
            &PRE_SKIP.to_le_bytes(),
            &RATE.to_le_bytes(),
            &[0; 3],
        ];
        let mut writer = Self::default();
        writer.push(&head.concat(), 0, out);
        writer.end_page(out);
        writer
    }

    /// Adds a packet of under 65,025 bytes. Appends a page if that is full.
    pub fn push(&mut self, packet: &[u8], frames: usize, out: &mut Vec<u8>) {
        let whole = packet.len() / SEGMENT_SIZE;
        if self.segments.len() + whole >= MAX_SEGMENTS {
            self.end_page(out);
        }
        self.segments.extend(std::iter::repeat_n(SEGMENT_SIZE as u8, whole));
        self.segments.push((packet.len() % SEGMENT_SIZE) as u8);
        self.data.extend(packet);
        self.granule += frames as u64;
        self.has_stereo |= frames > 0 && is_stereo(packet);
    }

    pub fn end_page(&mut self, out: &mut Vec<u8>) {
        if !self.segments.is_empty() {
            self.write_page(if self.pages == 0 { FIRST_PAGE } else { 0 }, out);
        }
    }

    /// Appends the last page, which must hold a packet.
    pub fn end_stream(&mut self, out: &mut Vec<u8>) {
        self.write_page(LAST_PAGE, out);
    }

    fn write_page(&mut self, flags: u8, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend(b"OggS\0");
        out.push(flags);
        out.extend(self.granule.to_le_bytes());
        out.extend([SERIAL_NUMBER, self.pages].map(u32::to_le_bytes).as_flattened());
        let checksum_at = out.len();
        out.extend([0, 0, 0, 0, self.segments.len() as u8]);
        out.extend(std::mem::take(&mut self.segments));
        out.extend(std::mem::take(&mut self.data));
        let mut checksum = Crc32::new(0);
        checksum.process_buf_bytes(&out[start..]);
        out[checksum_at..][..4].copy_from_slice(&checksum.crc().to_le_bytes());
        self.pages += 1;
    }
}
