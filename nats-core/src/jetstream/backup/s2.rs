//! The S2 stream format: Snappy's framing around S2 blocks.

use alloc::vec::Vec;

use crc::{CRC_32_ISCSI, Crc, Table};

use super::archive::ArchiveError;

const IDENTIFIER: u8 = 0xff;
const COMPRESSED: u8 = 0;
const UNCOMPRESSED: u8 = 1;
const SKIPPABLE: core::ops::RangeInclusive<u8> = 0x80..=0xfe;

/// The stream identifier chunk.
pub(in crate::jetstream) const START: &[u8] = b"\xff\x06\0\0S2sTwO";

/// The maximum uncompressed size of a block in the S2 format.
const MAX_BLOCK: usize = 4 << 20;

/// Compresses `bytes`, and appends the chunks to `out`.
pub(in crate::jetstream) fn encode(bytes: &[u8], out: &mut Vec<u8>) {
    for block in bytes.chunks(MAX_BLOCK / 4) {
        let compressed = minlz::encode(block);
        let (kind, body) = if compressed.len() < block.len() {
            (COMPRESSED, &*compressed)
        } else {
            (UNCOMPRESSED, block)
        };
        out.extend(((body.len() as u32 + 4) << 8 | u32::from(kind)).to_le_bytes());
        out.extend(checksum(block));
        out.extend_from_slice(body);
    }
}

/// Decodes the chunk at the start of `input`, and appends its contents to `out`. Returns the
/// chunk's length, or `None` if it is incomplete.
pub(super) fn decode(input: &[u8], out: &mut Vec<u8>) -> Result<Option<usize>, ArchiveError> {
    let Some((&[kind, a, b, c], rest)) = input.split_first_chunk() else { return Ok(None) };
    if !matches!(kind, IDENTIFIER | COMPRESSED | UNCOMPRESSED) && !SKIPPABLE.contains(&kind) {
        return Err(ArchiveError::Corrupt);
    }
    let Some(body) = rest.get(..u32::from_le_bytes([a, b, c, 0]) as usize) else { return Ok(None) };
    if let COMPRESSED | UNCOMPRESSED = kind {
        let (expected, block) = body.split_first_chunk().ok_or(ArchiveError::Corrupt)?;
        let start = out.len();
        match kind {
            COMPRESSED => decompress(block, out).ok_or(ArchiveError::Corrupt)?,
            _ => out.extend_from_slice(block),
        }
        if checksum(&out[start..]) != *expected {
            return Err(ArchiveError::Corrupt);
        }
    }
    Ok(Some(4 + body.len()))
}

fn decompress(block: &[u8], out: &mut Vec<u8>) -> Option<()> {
    let (len, _) = minlz::decode_len(block).ok().filter(|&(len, _)| len <= MAX_BLOCK)?;
    let start = out.len();
    out.resize(start + len, 0);
    minlz::decode_into(&mut out[start..], block).ok().map(drop)
}

fn checksum(block: &[u8]) -> [u8; 4] {
    static CASTAGNOLI: Crc<u32, Table<16>> = Crc::<u32, Table<16>>::new(&CRC_32_ISCSI);
    CASTAGNOLI.checksum(block).rotate_right(15).wrapping_add(0xa282_ead8).to_le_bytes()
}
