//! The checksummed unit that every file is made of.
//!
//! A frame is its body's length, a check of that length, a CRC-32 of the body, and the body. The
//! check makes it cheap to search for the next frame after a damaged one.

use alloc::vec::Vec;
use core::ops::Range;

use serde::{Deserialize, Serialize};

use super::disk::len_before_zero_pages;

pub(super) const HEAD_LEN: usize = 4 + 2 + 4;

const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;

/// A value mixed into both checksums, so that neither a stale frame from an earlier use of the file
/// nor a forged frame in a client's payload is accepted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Salt(pub(super) u64);

impl Salt {
    /// Derives a different salt for each `number`.
    pub(super) fn with(self, number: u64) -> Self {
        Self(self.0.wrapping_add(number.wrapping_mul(GOLDEN_RATIO)))
    }

    /// Appends a frame to `out`. `body` appends the frame's body.
    #[inline]
    pub(super) fn frame(self, out: &mut Vec<u8>, body: impl FnOnce(&mut Vec<u8>)) {
        let start = out.len();
        push_unchecked(out, body);
        self.add_checksums(&mut out[start..]);
    }

    /// Fills in the checksums of the consecutive frames in `frames`.
    #[inline]
    pub(super) fn add_checksums(self, mut frames: &mut [u8]) {
        while let Some(&len) = frames.first_chunk() {
            let len = u32::from_le_bytes(len);
            let (frame, rest) = frames.split_at_mut(HEAD_LEN + len as usize);
            let (head, body) = frame.split_at_mut(HEAD_LEN);
            head[4..6].copy_from_slice(&self.check(len));
            head[6..].copy_from_slice(&self.crc(body));
            frames = rest;
        }
    }

    /// The length, head included, of the frame at the start of `bytes`. Only the head is verified.
    #[inline]
    pub(super) fn frame_len(self, bytes: &[u8]) -> Option<usize> {
        let &[a, b, c, d, e, f, ..] = bytes.first_chunk::<HEAD_LEN>()?;
        let len = u32::from_le_bytes([a, b, c, d]);
        (len > 0 && self.check(len) == [e, f]).then(|| HEAD_LEN.saturating_add(len as usize))
    }

    /// The body of the frame at the start of `bytes`, if it is complete and its checksums match.
    #[inline]
    pub(super) fn body(self, bytes: &[u8]) -> Option<&[u8]> {
        let body = bytes.get(HEAD_LEN..self.frame_len(bytes)?)?;
        (self.crc(body) == bytes[6..HEAD_LEN]).then_some(body)
    }

    /// The byte range and body of each valid frame. Invalid bytes between frames are skipped.
    pub(super) fn frames(self, bytes: &[u8]) -> impl Iterator<Item = (Range<usize>, &[u8])> {
        // A frame starts with a length that is not zero, and most of a log may be zeros.
        let (mut next, end) = (0, len_before_zero_pages(bytes));
        core::iter::from_fn(move || {
            let (start, body) = (next..end).find_map(|at| Some((at, self.body(&bytes[at..])?)))?;
            next = start + HEAD_LEN + body.len();
            Some((start..next, body))
        })
    }

    #[inline]
    fn check(self, len: u32) -> [u8; 2] {
        (((u64::from(len) ^ self.0).wrapping_mul(GOLDEN_RATIO) >> 48) as u16).to_le_bytes()
    }

    #[inline]
    fn crc(self, body: &[u8]) -> [u8; 4] {
        let mut crc = crc32fast::Hasher::new_with_initial(self.0 as u32);
        crc.update(body);
        crc.finalize().to_le_bytes()
    }
}

/// Appends a frame without its checksums to `out`. `body` appends the frame's body.
#[inline]
pub(super) fn push_unchecked(out: &mut Vec<u8>, body: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend_from_slice(&[0; HEAD_LEN]);
    body(out);
    let len = u32::try_from(out.len() - start - HEAD_LEN).expect("a frame body is under 4 GiB");
    out[start..start + 4].copy_from_slice(&len.to_le_bytes());
}

/// Each frame, head included, of consecutive frames that are in memory and need no check.
pub(super) fn split(mut frames: &[u8]) -> impl Iterator<Item = &[u8]> {
    core::iter::from_fn(move || {
        let len = u32::from_le_bytes(*frames.first_chunk()?);
        frames.split_off(..HEAD_LEN + len as usize)
    })
}

/// Appends `value` to `out` in the postcard format.
#[inline]
pub(super) fn encode(value: &impl Serialize, out: &mut Vec<u8>) {
    *out = postcard::to_extend(value, core::mem::take(out)).expect("plain data always encodes");
}
