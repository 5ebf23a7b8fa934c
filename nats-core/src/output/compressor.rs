//! Turns the frames of a leaf connection into an S2 stream as they are written, with no lock held.

use alloc::borrow::Cow;
use alloc::vec::Vec;

use crate::s2::{self, Level};

/// The most bytes in one chunk. Only one chunk is held while the socket is blocked.
const MAX_CHUNK: usize = 256 << 10;

/// The most bytes in one raw chunk, which is never copied.
const MAX_RAW_CHUNK: usize = 1 << 20;

/// The bytes to compress in one write, after which other tasks get their turn.
const WRITE_BUDGET: usize = 1 << 20;

/// How a connection's output is compressed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Encoding {
    pub(crate) level: Level,
    pub(crate) layering: Layering,
}

/// Where S2 is applied.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Layering {
    /// To the protocol's bytes.
    Standard,
    /// To the protocol's bytes on every transport, with [raw chunks](s2::raw_header) for
    /// [`Level::Uncompressed`].
    Natsd,
    /// To WebSocket's frames, as `nats-server` does. The driver encodes and decodes.
    BelowWebSocket,
}

/// The output of a compressed connection is `encoded`, then `verbatim` bytes of its queue, then
/// further chunks.
#[derive(Debug)]
pub(super) struct Compressor {
    pub(super) encoding: Encoding,
    encoded: Vec<u8>,
    /// The bytes of `encoded` that are already written.
    offset: usize,
    /// The queued bytes to write unchanged: those from before compression began, the contents of
    /// a raw chunk, or those that the driver compresses.
    pub(super) verbatim: usize,
    has_started: bool,
    /// The bytes compressed in the current write.
    pub(super) spent: usize,
}

impl Compressor {
    pub(super) fn new(encoding: Encoding, verbatim: usize) -> Self {
        Self { encoding, encoded: Vec::new(), offset: 0, verbatim, has_started: false, spent: 0 }
    }

    pub(super) fn encoded(&self) -> &[u8] {
        &self.encoded[self.offset..]
    }

    pub(super) fn memory(&self) -> usize {
        self.encoded.capacity()
    }

    pub(super) fn needs_chunk(&self) -> bool {
        self.encoded.is_empty() && self.verbatim == 0
    }

    /// The level for the driver to apply, once the bytes from before compression are written.
    pub(super) fn transport_level(&self) -> Option<Level> {
        let is_due = self.has_started || self.verbatim == 0;
        (is_due && self.encoding.layering == Layering::BelowWebSocket)
            .then_some(self.encoding.level)
    }

    pub(super) fn has_budget(&self) -> bool {
        self.spent < WRITE_BUDGET
    }

    /// Makes the next chunk from the start of `queued`. Returns how many of those bytes it has
    /// copied, which the queue no longer needs.
    pub(super) fn encode<'a>(&mut self, queued: impl Iterator<Item = &'a [u8]>) -> usize {
        if self.encoding.layering == Layering::BelowWebSocket {
            self.verbatim = first_bytes(queued, MAX_CHUNK).map(<[u8]>::len).sum();
            (self.has_started, self.spent) = (true, self.spent + self.verbatim);
            return 0;
        }
        if !core::mem::replace(&mut self.has_started, true) {
            self.encoded.extend_from_slice(s2::START);
        }
        if self.encoding == (Encoding { level: Level::Uncompressed, layering: Layering::Natsd }) {
            self.verbatim = first_bytes(queued, MAX_RAW_CHUNK).map(<[u8]>::len).sum();
            self.encoded.extend(s2::raw_header(self.verbatim));
            return 0;
        }
        let slices = Vec::from_iter(first_bytes(queued, MAX_CHUNK));
        let block = match slices[..] {
            [only] => Cow::Borrowed(only),
            _ => Cow::Owned(slices.concat()),
        };
        s2::encode(&block, self.encoding.level, &mut self.encoded);
        self.spent += block.len();
        block.len()
    }

    /// Records that `count` bytes were written. Returns how many of them came from the queue.
    pub(super) fn advance(&mut self, count: usize) -> usize {
        let own = count.min(self.encoded().len());
        self.offset += own;
        if self.offset == self.encoded.len() {
            (self.encoded, self.offset) = (Vec::new(), 0);
        }
        self.verbatim -= count - own;
        count - own
    }
}

/// The first `len` bytes of `slices`.
pub(super) fn first_bytes<'a>(
    slices: impl Iterator<Item = &'a [u8]>,
    mut len: usize,
) -> impl Iterator<Item = &'a [u8]> {
    slices.map_while(move |slice| {
        let taken = &slice[..slice.len().min(len)];
        len -= taken.len();
        (!taken.is_empty()).then_some(taken)
    })
}
