//! A room's shared picture: validating the file, and splitting it into pieces for a channel.

use std::sync::Arc;

use imagesize::ImageType;

pub(crate) const MAX_FILE: usize = 4 << 20;
/// The limit on width and height, since a small file can decode to more than a browser's memory.
const MAX_SIDE: usize = 8192;
/// On a narrow link the channel splits pieces further, because audio queues behind each.
pub(crate) const PIECE_SIZE: usize = 800;
pub(crate) const FIRST_PIECE: u8 = 1;
pub(crate) const LATER_PIECE: u8 = 0;

/// Validates a picture and returns its media type. SVG is refused because it can contain scripts.
pub(super) fn check_picture(file: &[u8]) -> Result<&'static str, String> {
    let (media_type, size) = match (imagesize::image_type(file), imagesize::blob_size(file)) {
        (Ok(ImageType::Png), Ok(size)) => ("image/png", size),
        (Ok(ImageType::Jpeg), Ok(size)) => ("image/jpeg", size),
        (Ok(ImageType::Gif), Ok(size)) => ("image/gif", size),
        (Ok(ImageType::Webp), Ok(size)) => ("image/webp", size),
        _ => return Err("a picture is a PNG, JPEG, GIF or WebP file".into()),
    };
    let fits = [size.width, size.height].iter().all(|side| (1..=MAX_SIDE).contains(side));
    fits.then_some(media_type)
        .ok_or_else(|| format!("a picture is 1 to {MAX_SIDE} pixels wide and high"))
}

/// Returns whether the piece is the first of a file, and the file's bytes in it.
pub(crate) fn read_piece(piece: &[u8]) -> (bool, &[u8]) {
    piece.split_first().map_or((false, &[]), |(&first, part)| (first == FIRST_PIECE, part))
}

/// Appends `part` to a partly received file, unless that exceeds the size limit.
pub(super) fn add_part(file: &mut Vec<u8>, part: &[u8]) -> Result<(), String> {
    if file.len() + part.len() > MAX_FILE {
        return Err(format!("a picture is at most {} MB", MAX_FILE >> 20));
    }
    file.extend(part);
    Ok(())
}

/// Iterates over a file's pieces. The flag is true for the last one.
#[derive(Default)]
pub(super) struct Pieces {
    file: Arc<[u8]>,
    sent: usize,
}

impl Pieces {
    pub fn of(file: Arc<[u8]>) -> Self {
        Self { file, sent: 0 }
    }

    /// Whether the file passes so soon that smaller pieces would gain nothing.
    pub fn is_short(&self) -> bool {
        self.file.len() <= 5 * PIECE_SIZE
    }

    pub fn is_done(&self) -> bool {
        self.sent == self.file.len()
    }
}

impl Iterator for Pieces {
    type Item = (bool, Vec<u8>);

    fn next(&mut self) -> Option<Self::Item> {
        let part = self.file[self.sent..].chunks(PIECE_SIZE).next()?;
        let piece = [&[if self.sent == 0 { FIRST_PIECE } else { LATER_PIECE }], part].concat();
        self.sent += part.len();
        Some((self.is_done(), piece))
    }
}
