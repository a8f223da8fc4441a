//! Carries pictures between a page and the room's picture channel, in both directions.

use std::collections::VecDeque;

use super::flow::FlowControl;
use super::messages::{LAST_PIECE, News, Stamper, ToPage};
use crate::base::time::Time;
use crate::endpoint::channel::{Channel, Payload};
use crate::endpoint::room::{FIRST_PIECE, LATER_PIECE, PIECE_SIZE, read_piece};

/// With this many pieces queued for a slow page, further ones are dropped, and the room
/// retransmits them.
const MAX_QUEUED: usize = 512;
/// No more is requested from the page while this many pieces await the room's acknowledgement.
const MAX_AHEAD: usize = 64;

#[derive(Default)]
pub(super) struct PictureTransfer {
    upload: FlowControl,
    unrequested_bytes: usize,
    download: FlowControl,
    /// Each has a flag for the last of a file.
    queued: VecDeque<(bool, Vec<u8>)>,
    stamper: Stamper,
}

impl PictureTransfer {
    pub fn is_full(&self) -> bool {
        self.queued.len() >= MAX_QUEUED
    }

    pub fn begin_upload(&mut self, size: usize) {
        self.unrequested_bytes = size;
    }

    pub fn cancel_upload(&mut self, now: Time, room: &mut Channel) {
        self.unrequested_bytes = 0;
        let _floods_are_dropped = room.send(now, true, &[FIRST_PIECE]);
    }

    /// Takes the page's answer to a request for more. An empty one means that it has no more.
    pub fn handle_upload(&mut self, now: Time, bytes: &[u8], room: &mut Channel) {
        let was_asked_for = self.upload.note_answer(now);
        let Some((&kind, piece)) = bytes.split_first().filter(|_| was_asked_for) else { return };
        let (is_first, part) = read_piece(piece);
        let count = part.len().div_ceil(PIECE_SIZE);
        for (index, part) in part.chunks(PIECE_SIZE).enumerate() {
            let mark = if is_first && index == 0 { FIRST_PIECE } else { LATER_PIECE };
            let is_last = kind == LAST_PIECE && index + 1 == count;
            let _floods_are_dropped = room.send(now, is_last, &[&[mark], part].concat());
        }
    }

    pub fn handle_download(&mut self, piece: Payload) {
        if read_piece(&piece.data).0 {
            self.queued.clear();
        }
        self.queued.push_back((piece.marker, piece.data));
    }

    pub fn handle_receipt(&mut self, now: Time) {
        self.download.note_answer(now);
    }

    /// Sends and requests what is due, and returns when more is.
    pub fn turn(&mut self, now: Time, room: &Channel, to_page: &mut ToPage) -> Option<Time> {
        while let Some((is_last, piece)) = self.download.take_from(now, &mut self.queued) {
            let kind = if is_last { LAST_PIECE } else { 0 };
            to_page.tell_binary(self.stamper.next(now), kind, &piece);
        }
        let has_room = room.backlog() < MAX_AHEAD;
        while has_room
            && self.unrequested_bytes > 0
            && let size = self.upload.piece_size()
            && self.upload.take(now, size)
        {
            self.unrequested_bytes = self.unrequested_bytes.saturating_sub(size);
            to_page.tell(News::More { size });
        }
        Time::soonest(
            self.download.due().filter(|_| !self.queued.is_empty()),
            self.upload.due().filter(|_| has_room && self.unrequested_bytes > 0),
        )
    }
}
