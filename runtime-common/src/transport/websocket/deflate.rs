//! `permessage-deflate` (RFC 7692) without context takeover.
//!
//! Because no context is kept between messages, the large codec states are thread-local, and an
//! idle connection holds none.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io::{self, IoSlice};

use flate2::{Compress, Compression, Decompress, FlushCompress, FlushDecompress, Status};

use super::close::FrameError;

/// The last bytes of a sync flush, which are omitted from a message.
const TRAILER: [u8; 4] = [0, 0, 0xff, 0xff];

thread_local! {
    static COMPRESSOR: RefCell<Compress> = RefCell::new(Compress::new(Compression::fast(), false));
    static SPARE_DECOMPRESSOR: Cell<Option<Decompress>> = const { Cell::new(None) };
}

/// Compresses `slices` into the payload of one message.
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

/// How a chunk of payload is decoded.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum ChunkKind {
    /// Uncompressed, and queued only to keep its order behind compressed chunks.
    Plain,
    Compressed,
    /// The last chunk of a compressed message.
    Last,
}

/// Queues the payloads of one read, and inflates them only as the reader consumes the output.
#[derive(Default)]
pub(super) struct Inflater {
    input: VecDeque<u8>,
    chunks: VecDeque<(ChunkKind, usize)>,
    /// The decompressor of the current message.
    codec: Option<Decompress>,
}

impl Inflater {
    pub(super) fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    pub(super) fn push(&mut self, kind: ChunkKind, bytes: &[u8]) {
        let trailer = if kind == ChunkKind::Last { &TRAILER[..] } else { &[] };
        self.input.extend(bytes);
        self.input.extend(trailer);
        self.chunks.push_back((kind, bytes.len() + trailer.len()));
    }

    /// Writes to `out[*filled..]` until it is full or the queue is empty. Fails if a message
    /// inflates to more than `limit` bytes.
    pub(super) fn drain(
        &mut self,
        out: &mut [u8],
        filled: &mut usize,
        limit: usize,
    ) -> Result<(), FrameError> {
        while let Some((kind, len)) = self.chunks.front_mut() {
            let (input, room) = (&self.input.make_contiguous()[..*len], &mut out[*filled..]);
            if room.is_empty() {
                return Ok(());
            }
            let (consumed, produced) = match kind {
                ChunkKind::Plain => copy(input, room),
                _ => inflate(self.codec.get_or_insert_with(take_decompressor), input, room, limit)?,
            };
            // If the output is full, the decompressor may still hold more.
            let is_done = consumed == *len && (produced < room.len() || *kind == ChunkKind::Plain);
            self.input.drain(..consumed);
            *len -= consumed;
            *filled += produced;
            if is_done && self.chunks.pop_front() == Some((ChunkKind::Last, 0)) {
                SPARE_DECOMPRESSOR.set(self.codec.take());
            }
        }
        self.input.shrink_to_fit();
        self.chunks.shrink_to_fit();
        Ok(())
    }
}

fn take_decompressor() -> Decompress {
    let mut codec = SPARE_DECOMPRESSOR.take().unwrap_or_else(|| Decompress::new(false));
    codec.reset(false);
    codec
}

fn copy(input: &[u8], out: &mut [u8]) -> (usize, usize) {
    let len = input.len().min(out.len());
    out[..len].copy_from_slice(&input[..len]);
    (len, len)
}

/// Returns the numbers of bytes consumed and produced.
fn inflate(
    codec: &mut Decompress,
    input: &[u8],
    out: &mut [u8],
    limit: usize,
) -> Result<(usize, usize), FrameError> {
    let before = (codec.total_in(), codec.total_out());
    let status = codec.decompress(input, out, FlushDecompress::None);
    let consumed = (codec.total_in() - before.0) as usize;
    let produced = (codec.total_out() - before.1) as usize;
    match status {
        _ if codec.total_out() > limit as u64 => Err(FrameError::TooBig),
        // A sender may end a message with a final DEFLATE block. Only padding follows that block.
        Ok(Status::StreamEnd) => Ok((input.len(), produced)),
        Ok(_) if input.is_empty() || consumed + produced > 0 => Ok((consumed, produced)),
        _ => Err(FrameError::InvalidData("invalid compressed data")),
    }
}
