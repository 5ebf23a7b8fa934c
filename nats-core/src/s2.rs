//! The S2 stream format: Snappy's framing around S2 blocks.

use alloc::vec::Vec;

use crc::{CRC_32_ISCSI, Crc, Table};

const IDENTIFIER: u8 = 0xff;
const COMPRESSED: u8 = 0;
const UNCOMPRESSED: u8 = 1;
const SKIPPABLE: core::ops::RangeInclusive<u8> = 0x80..=0xfe;

/// The stream identifier chunk.
pub const START: &[u8] = b"\xff\x06\0\0S2sTwO";

/// The maximum uncompressed size of a block in the S2 format.
pub const MAX_BLOCK: usize = 4 << 20;

/// The input is not valid S2.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("s2: corrupt input")]
pub struct Corrupt;

/// How hard the encoder tries.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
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
            Level::Better => Some(minlz::encode_better(block)),
            Level::Best => Some(minlz::encode_best(block)),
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
    let Some((&[kind, a, b, c], rest)) = input.split_first_chunk() else { return Ok(None) };
    if !matches!(kind, IDENTIFIER | COMPRESSED | UNCOMPRESSED) && !SKIPPABLE.contains(&kind) {
        return Err(Corrupt);
    }
    let Some(body) = rest.get(..u32::from_le_bytes([a, b, c, 0]) as usize) else { return Ok(None) };
    if let COMPRESSED | UNCOMPRESSED = kind {
        let (expected, block) = body.split_first_chunk().ok_or(Corrupt)?;
        let start = out.len();
        match kind {
            COMPRESSED => decode_block(block, MAX_BLOCK, out)?,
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

fn checksum(block: &[u8]) -> [u8; 4] {
    static CASTAGNOLI: Crc<u32, Table<16>> = Crc::<u32, Table<16>>::new(&CRC_32_ISCSI);
    CASTAGNOLI.checksum(block).rotate_right(15).wrapping_add(0xa282_ead8).to_le_bytes()
}
