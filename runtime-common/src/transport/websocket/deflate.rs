//! `permessage-deflate` (RFC 7692), with no context kept from one message to the next.
//!
//! That lets the large states of the codec belong to the thread, so an idle connection has none.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io::{self, IoSlice};

use flate2::{Compress, Compression, Decompress, FlushCompress, FlushDecompress, Status};

use super::close::Violation;

/// The end of every flushed stream, which a message leaves out.
const TRAILER: [u8; 4] = [0, 0, 0xff, 0xff];

thread_local! {
    static COMPRESSOR: RefCell<Compress> = RefCell::new(Compress::new(Compression::fast(), false));
    static SPARE: Cell<Option<Decompress>> = const { Cell::new(None) };
}

/// The payload of a compressed message that holds `slices`.
pub(super) fn compress(slices: &[IoSlice<'_>]) -> io::Result<Vec<u8>> {
    let len: usize = slices.iter().map(|slice| slice.len()).sum();
    let mut out = Vec::with_capacity(len / 2 + 64);
    COMPRESSOR.with_borrow_mut(|codec| {
        codec.reset();
        let body = slices.iter().map(|slice| (&**slice, FlushCompress::None));
        for (mut input, flush) in body.chain([(&[][..], FlushCompress::Sync)]) {
            loop {
                out.reserve(32);
                let before = codec.total_in();
                codec.compress_vec(input, &mut out, flush)?;
                input = &input[(codec.total_in() - before) as usize..];
                if input.is_empty() && out.len() < out.capacity() {
                    break;
                }
            }
        }
        out.truncate(out.len() - TRAILER.len());
        Ok(out)
    })
}

/// How a piece of a message is to be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Piece {
    /// As it is. It only waits its turn.
    Plain,
    Compressed,
    /// The end of a compressed message.
    Last,
}

/// Inflates the payloads of one read, no faster than the reader takes the result.
#[derive(Default)]
pub(super) struct Inflater {
    input: VecDeque<u8>,
    pieces: VecDeque<(Piece, usize)>,
    /// The message under way.
    codec: Option<Decompress>,
}

impl Inflater {
    pub(super) fn is_empty(&self) -> bool {
        self.pieces.is_empty()
    }

    pub(super) fn push(&mut self, piece: Piece, bytes: &[u8]) {
        let trailer = if piece == Piece::Last { &TRAILER[..] } else { &[] };
        self.input.extend(bytes);
        self.input.extend(trailer);
        self.pieces.push_back((piece, bytes.len() + trailer.len()));
    }

    /// Fills `out` from `filled` on, until it is full or nothing is left. No message may inflate to
    /// more than `limit`.
    pub(super) fn drain(
        &mut self,
        out: &mut [u8],
        filled: &mut usize,
        limit: usize,
    ) -> Result<(), Violation> {
        while let Some((piece, len)) = self.pieces.front_mut() {
            let (input, room) = (&self.input.make_contiguous()[..*len], &mut out[*filled..]);
            if room.is_empty() {
                return Ok(());
            }
            let (taken, made) = match piece {
                Piece::Plain => copy(input, room),
                _ => inflate(self.codec.get_or_insert_with(borrow_codec), input, room, limit)?,
            };
            // With the room used up, the codec may hold more.
            let is_done = taken == *len && (made < room.len() || *piece == Piece::Plain);
            self.input.drain(..taken);
            *len -= taken;
            *filled += made;
            if is_done && self.pieces.pop_front() == Some((Piece::Last, 0)) {
                SPARE.set(self.codec.take());
            }
        }
        self.input.shrink_to_fit();
        self.pieces.shrink_to_fit();
        Ok(())
    }
}

fn borrow_codec() -> Decompress {
    let mut codec = SPARE.take().unwrap_or_else(|| Decompress::new(false));
    codec.reset(false);
    codec
}

fn copy(input: &[u8], out: &mut [u8]) -> (usize, usize) {
    let len = input.len().min(out.len());
    out[..len].copy_from_slice(&input[..len]);
    (len, len)
}

/// Gives how much it took, and how much it made.
fn inflate(
    codec: &mut Decompress,
    input: &[u8],
    out: &mut [u8],
    limit: usize,
) -> Result<(usize, usize), Violation> {
    let before = (codec.total_in(), codec.total_out());
    let status = codec.decompress(input, out, FlushDecompress::None);
    let taken = (codec.total_in() - before.0) as usize;
    let made = (codec.total_out() - before.1) as usize;
    match status {
        _ if codec.total_out() > limit as u64 => Err(Violation::TooBig),
        // A sender may end with a final block. Only padding follows that.
        Ok(Status::StreamEnd) => Ok((input.len(), made)),
        Ok(_) if input.is_empty() || taken + made > 0 => Ok((taken, made)),
        _ => Err(Violation::InvalidData("invalid compressed data")),
    }
}
