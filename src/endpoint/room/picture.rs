//! A room's picture: which files will do, and their way through a channel in pieces.

use std::rc::Rc;

use imagesize::ImageType;

pub(crate) const MAX_FILE: usize = 4 << 20;
/// A small file can unpack to more than a browser has memory for.
const MAX_SIDE: usize = 8192;
/// Small, since sound may have to wait for one piece at a slow link.
pub(crate) const PIECE_SIZE: usize = 800;
const BEGINS: u8 = 1;

/// Returns the media type. SVG, which can hold scripts, is not among them.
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

/// Whether a piece is a file's first, and its part of the file.
pub(crate) fn read_piece(piece: &[u8]) -> (bool, &[u8]) {
    piece.split_first().map_or((false, &[]), |(&first, part)| (first == BEGINS, part))
}

/// Adds the next `part` to a file that is coming.
pub(super) fn add_part(file: &mut Vec<u8>, part: &[u8]) -> Result<(), String> {
    if file.len() + part.len() > MAX_FILE {
        return Err(format!("a picture is at most {} MB", MAX_FILE >> 20));
    }
    file.extend(part);
    Ok(())
}

/// A file's pieces, each with whether it is the last.
#[derive(Default)]
pub(super) struct Pieces {
    file: Rc<[u8]>,
    sent: usize,
}

impl Pieces {
    pub fn of(file: Rc<[u8]>) -> Self {
        Self { file, sent: 0 }
    }

    pub fn is_done(&self) -> bool {
        self.sent == self.file.len()
    }
}

impl Iterator for Pieces {
    type Item = (bool, Vec<u8>);

    fn next(&mut self) -> Option<Self::Item> {
        let part = self.file[self.sent..].chunks(PIECE_SIZE).next()?;
        let piece = [&[if self.sent == 0 { BEGINS } else { 0 }], part].concat();
        self.sent += part.len();
        Some((self.is_done(), piece))
    }
}
