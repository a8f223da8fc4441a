//! Reading a pipe on a thread of its own, since a writer that pauses must not stall the call.

use std::io;
use std::sync::mpsc::{Receiver, TryRecvError, sync_channel};
use std::thread;

use super::{Decode, Piece};

const MAX_PIECES_AHEAD: usize = 64;

pub(super) struct ReadAhead {
    pieces: Receiver<(io::Result<Piece>, Vec<f32>)>,
    /// The first read waits, so that the call starts with the first sample.
    started: bool,
}

impl ReadAhead {
    pub fn new(mut decoder: Box<dyn Decode>) -> io::Result<Self> {
        let (sender, pieces) = sync_channel(MAX_PIECES_AHEAD);
        thread::Builder::new().name("read-ahead".into()).spawn(move || {
            loop {
                let mut samples = Vec::new();
                let piece = decoder.read(&mut samples);
                let more = matches!(piece, Ok(Piece::Samples(_)));
                if sender.send((piece, samples)).is_err() || !more {
                    break;
                }
            }
        })?;
        Ok(Self { pieces, started: false })
    }
}

impl Decode for ReadAhead {
    fn read(&mut self, out: &mut Vec<f32>) -> io::Result<Piece> {
        let next = if self.started {
            self.pieces.try_recv()
        } else {
            self.pieces.recv().map_err(Into::into)
        };
        self.started = true;
        match next {
            Ok((piece, samples)) => {
                out.extend(samples);
                piece
            }
            Err(TryRecvError::Empty) => Ok(Piece::Pending),
            Err(TryRecvError::Disconnected) => Ok(Piece::End),
        }
    }
}
