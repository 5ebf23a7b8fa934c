//! The S2 stream format: Snappy's framing around S2 blocks.

use alloc::vec::Vec;

use crc::{CRC_32_ISCSI, Crc, Table};

const IDENTIFIER: u8 = 0xff;
const COMPRESSED: u8 = 0;
const UNCOMPRESSED: u8 = 1;
/// natsd's own kind of chunk, which has no checksum, so that neither end has to read or copy its
/// contents. The S2 format reserves this number.
const RAW: u8 = 0x7f;
const SKIPPABLE: core::ops::RangeInclusive<u8> = 0x80..=0xfe;

/// The stream identifier chunk.
pub const START: &[u8] = b"\xff\x06\0\0S2sTwO";

/// The maximum uncompressed size of a block in the S2 format.
pub const MAX_BLOCK: usize = 4 << 20;

/// The bytes before a chunk's body: its kind and its length.
const HEADER_LEN: usize = 4;

/// The most bytes by which a chunk's body may exceed its contents.
const MAX_OVERHEAD: usize = 64;

/// Below this size, clearing the tables of [`Level::Best`] takes longer than compressing, and the
/// result is no smaller.
const MIN_BEST_BLOCK: usize = 4 << 10;

/// The input is not valid S2.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("s2: corrupt input")]
pub struct Corrupt;

/// How hard the encoder tries.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// Adds only framing and checksums.
    Uncompressed,
    /// The default of S2.
    Fast,
    /// Smaller and slower than `Fast`.
    Better,
    /// The smallest, and much slower than `Better`.
    Best,
}

/// Compresses `bytes`, and appends the chunks to `out`.
pub fn encode(bytes: &[u8], level: Level, out: &mut Vec<u8>) {
    for block in bytes.chunks(MAX_BLOCK / 4) {
        let compressed = match level {
            Level::Uncompressed => None,
            Level::Fast => Some(minlz::encode(block)),
            Level::Best if block.len() >= MIN_BEST_BLOCK => Some(minlz::encode_best(block)),
            Level::Better | Level::Best => Some(minlz::encode_better(block)),
        };
        write_chunk(block, compressed.as_deref(), out);
    }
}

/// Compresses `bytes` to a whole stream that a decoder of plain Snappy can read too.
pub(crate) fn encode_snappy(bytes: &[u8]) -> Vec<u8> {
    let mut out = b"\xff\x06\0\0sNaPpY".to_vec();
    for block in bytes.chunks(64 << 10) {
        write_chunk(block, Some(&minlz::encode_snappy(block)), &mut out);
    }
    out
}

fn write_chunk(block: &[u8], compressed: Option<&[u8]>, out: &mut Vec<u8>) {
    let (kind, body) = match compressed {
        Some(compressed) if compressed.len() < block.len() => (COMPRESSED, compressed),
        _ => (UNCOMPRESSED, block),
    };
    out.extend(((body.len() as u32 + 4) << 8 | u32::from(kind)).to_le_bytes());
    out.extend(checksum(block));
    out.extend_from_slice(body);
}

/// Decodes the chunk at the start of `input`, and appends its contents to `out`. Returns the
/// chunk's length, or `None` if it is incomplete.
pub fn decode(input: &[u8], out: &mut Vec<u8>) -> Result<Option<usize>, Corrupt> {
    decode_at_most(input, MAX_BLOCK, out)
}

/// Like [`decode`], but refuses a compressed chunk with more than `max_len` bytes of contents.
fn decode_at_most(
    input: &[u8],
    max_len: usize,
    out: &mut Vec<u8>,
) -> Result<Option<usize>, Corrupt> {
    let Some((&[kind, a, b, c], rest)) = input.split_first_chunk() else { return Ok(None) };
    if !matches!(kind, IDENTIFIER | COMPRESSED | UNCOMPRESSED) && !SKIPPABLE.contains(&kind) {
        return Err(Corrupt);
    }
    let Some(body) = rest.get(..u32::from_le_bytes([a, b, c, 0]) as usize) else { return Ok(None) };
    if let COMPRESSED | UNCOMPRESSED = kind {
        let (expected, block) = body.split_first_chunk().ok_or(Corrupt)?;
        let start = out.len();
        match kind {
            COMPRESSED => decode_block(block, max_len, out)?,
            _ => out.extend_from_slice(block),
        }
        if checksum(&out[start..]) != *expected {
            return Err(Corrupt);
        }
    }
    Ok(Some(4 + body.len()))
}

/// Decodes one block that has no framing and at most `max_len` bytes of contents, and appends
/// them to `out`.
pub fn decode_block(block: &[u8], max_len: usize, out: &mut Vec<u8>) -> Result<(), Corrupt> {
    let (len, _) =
        minlz::decode_len(block).ok().filter(|&(len, _)| len <= max_len).ok_or(Corrupt)?;
    let start = out.len();
    out.resize(start + len, 0);
    minlz::decode_into(&mut out[start..], block).map(drop).map_err(|_| Corrupt)
}

/// The header of a raw chunk with `len` bytes of contents, at most [`MAX_BLOCK`]. Only natsd can
/// read such a chunk.
pub(crate) fn raw_header(len: usize) -> [u8; HEADER_LEN] {
    ((len as u32) << 8 | u32::from(RAW)).to_le_bytes()
}

/// Decodes a stream that arrives in parts. Holds at most one chunk as it was received, and one
/// decoded.
#[derive(Debug, Default)]
pub struct Decoder {
    /// The start of a chunk whose end has not arrived.
    partial: Vec<u8>,
    decoded: Vec<u8>,
    /// The bytes of `decoded` that are consumed.
    offset: usize,
    /// The remaining bytes of a raw chunk, which the caller takes from the input itself.
    pub(crate) raw: usize,
    allows_raw: bool,
}

impl Decoder {
    pub(crate) fn with_raw_chunks() -> Self {
        Self { allows_raw: true, ..Self::default() }
    }

    /// Consumes `input` up to the end of the next chunk or, for a raw chunk, of its header. Refuses
    /// a chunk with more than about `max_len` bytes. Call this once all decoded bytes are consumed.
    pub fn read_chunk(&mut self, input: &mut &[u8], max_len: usize) -> Result<(), Corrupt> {
        self.fill(input, HEADER_LEN);
        let Some(&[kind, a, b, c]) = self.partial.first_chunk() else { return Ok(()) };
        let len = u32::from_le_bytes([a, b, c, 0]) as usize;
        if kind == RAW && self.allows_raw {
            self.raw = len;
        } else if len > max_len + MAX_OVERHEAD {
            return Err(Corrupt);
        } else {
            self.fill(input, HEADER_LEN + len);
            let decoded = decode_at_most(&self.partial, max_len, &mut self.decoded);
            if decoded.inspect_err(|_| self.decoded.clear())?.is_none() {
                return Ok(());
            }
        }
        self.partial.clear();
        self.partial.shrink_to(2 * HEADER_LEN);
        Ok(())
    }

    /// The decoded bytes that are not yet consumed.
    pub fn decoded(&self) -> &[u8] {
        &self.decoded[self.offset..]
    }

    /// Drops the first `len` decoded bytes.
    pub fn consume(&mut self, len: usize) {
        self.offset += len;
        if self.offset == self.decoded.len() {
            (self.decoded, self.offset) = (Vec::new(), 0);
        }
    }

    /// Moves bytes from `input` to `partial`, until that has `len` of them.
    fn fill(&mut self, input: &mut &[u8], len: usize) {
        let (taken, rest) = input.split_at(len.saturating_sub(self.partial.len()).min(input.len()));
        self.partial.extend_from_slice(taken);
        *input = rest;
    }
}

fn checksum(block: &[u8]) -> [u8; 4] {
    static CASTAGNOLI: Crc<u32, Table<16>> = Crc::<u32, Table<16>>::new(&CRC_32_ISCSI);
    CASTAGNOLI.checksum(block).rotate_right(15).wrapping_add(0xa282_ead8).to_le_bytes()
}
