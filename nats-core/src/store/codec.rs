//! Writes and reads the frames of one file, whose bodies are encrypted if the file has a key.
//!
//! The checksums cover the encrypted body, so frames are found, and damage is told, as in any file.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use super::frame::{HEAD_LEN, Salt};
use super::key::{Key, NONCE_LEN};

#[derive(Debug, Clone)]
pub(super) struct Codec {
    pub(super) salt: Salt,
    pub(super) key: Option<Arc<Key>>,
}

/// Where a valid frame is in a buffer.
#[derive(Debug, Clone)]
pub(super) struct Found {
    pub(super) frame: Range<usize>,
    /// The body, in plain form.
    pub(super) body: Range<usize>,
}

impl Codec {
    /// Appends a frame to `out`, for the file offset `offset`. `body` appends the frame's body.
    #[inline]
    pub(super) fn frame(&self, offset: u64, out: &mut Vec<u8>, body: impl FnOnce(&mut Vec<u8>)) {
        match &self.key {
            None => self.salt.frame(out, body),
            Some(key) => self.salt.frame(out, |out| key.encrypt(&self.place(offset), out, body)),
        }
    }

    /// The body of the frame at the start of `bytes`, which were read from `offset`, if the frame
    /// is valid. Decrypts in place.
    pub(super) fn body<'a>(&self, offset: u64, bytes: &'a mut [u8]) -> Option<&'a [u8]> {
        let len = self.salt.body(bytes)?.len();
        let body = &mut bytes[HEAD_LEN..][..len];
        match &self.key {
            None => Some(body),
            Some(key) => key.decrypt(&self.place(offset), body),
        }
    }

    /// Finds the valid frames in `bytes`, which were read from `offset`. Decrypts in place.
    pub(super) fn frames(&self, offset: u64, bytes: &mut [u8]) -> Vec<Found> {
        let found = self.salt.frames(bytes).map(|(frame, _)| {
            let body = frame.start + HEAD_LEN..frame.end;
            Found { frame, body }
        });
        let mut found: Vec<_> = found.collect();
        if let Some(key) = &self.key {
            found.retain_mut(|Found { frame, body }| {
                let (place, start) = (self.place(offset + frame.start as u64), body.start);
                let text = key.decrypt(&place, &mut bytes[body.clone()]);
                text.map(|text| *body = start + NONCE_LEN..start + NONCE_LEN + text.len()).is_some()
            });
        }
        found
    }

    /// Identifies a frame within the store, since each file and each epoch has its own salt.
    fn place(&self, offset: u64) -> [u8; 16] {
        (u128::from(offset) << 64 | u128::from(self.salt.0)).to_le_bytes()
    }
}
