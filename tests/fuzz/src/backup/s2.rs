//! Minimal S2 framing, so that a fuzzer's mutations pass the block checksums.

use crc::{CRC_32_ISCSI, Crc};

const START: &[u8] = b"\xff\x06\0\0S2sTwO";
const COMPRESSED: u8 = 0;
const UNCOMPRESSED: u8 = 1;
const MAX_BLOCK: usize = 4 << 20;

/// The block size. Small, so that archive entries span blocks.
const BLOCK: usize = 200;

pub(super) fn checksum(block: &[u8]) -> u32 {
    static CASTAGNOLI: Crc<u32> = Crc::<u32>::new(&CRC_32_ISCSI);
    CASTAGNOLI.checksum(block).rotate_right(15).wrapping_add(0xa282_ead8)
}

/// Wraps `plain` in an S2 stream of uncompressed blocks.
pub(super) fn frame(plain: &[u8]) -> Vec<u8> {
    let mut stream = START.to_vec();
    for block in plain.chunks(BLOCK) {
        stream.extend(((block.len() as u32 + 4) << 8 | u32::from(UNCOMPRESSED)).to_le_bytes());
        stream.extend(checksum(block).to_le_bytes());
        stream.extend(block);
    }
    stream
}

/// Returns `stream` with a correct checksum in each decodable block, and the total decoded size of
/// those blocks.
pub(super) fn repair_checksums(stream: &[u8]) -> (Vec<u8>, usize) {
    let (mut repaired, mut size) = (stream.to_vec(), 0);
    let mut rest = &mut repaired[..];
    while let Some(&mut [kind, a, b, c]) = rest.split_off_mut(..4)
        && let Some(body) = rest.split_off_mut(..u32::from_le_bytes([a, b, c, 0]) as usize)
    {
        if let Some((sum, block)) = body.split_first_chunk_mut()
            && let Some(contents) = contents(kind, block)
        {
            *sum = checksum(&contents).to_le_bytes();
            size += contents.len();
        }
    }
    (repaired, size)
}

fn contents(kind: u8, block: &[u8]) -> Option<Vec<u8>> {
    match kind {
        UNCOMPRESSED => Some(block.into()),
        COMPRESSED => {
            let (len, _) = minlz::decode_len(block).ok().filter(|&(len, _)| len <= MAX_BLOCK)?;
            let mut contents = vec![0; len];
            minlz::decode_into(&mut contents, block).ok().map(|_| contents)
        }
        _ => None,
    }
}
