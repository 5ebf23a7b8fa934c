//! The contents of a file in memory, in which zeros at the end take no space.

use alloc::vec::Vec;
use core::fmt;

use super::disk::len_before_zero_pages;

#[derive(Clone, Default)]
pub(super) struct SparseFile {
    /// The start of the file. The rest is zeros.
    bytes: Vec<u8>,
    len: usize,
}

impl SparseFile {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Adds zeros until the file is at least `len` bytes long.
    pub(super) fn extend_to(&mut self, len: usize) {
        self.len = self.len.max(len);
    }

    /// Fills `buffer` from `offset` on, up to the end of the file. Returns the bytes read.
    pub(super) fn read(&self, offset: u64, buffer: &mut [u8]) -> usize {
        let offset = usize::try_from(offset).unwrap_or(usize::MAX);
        let len = self.len.saturating_sub(offset).min(buffer.len());
        let stored = self.bytes.get(offset..).unwrap_or_default();
        let (copied, zeros) = buffer[..len].split_at_mut(stored.len().min(len));
        copied.copy_from_slice(&stored[..copied.len()]);
        zeros.fill(0);
        len
    }

    /// Writes `bytes` at `offset`. A gap before `offset` reads as zeros.
    pub(super) fn write(&mut self, offset: usize, bytes: &[u8]) {
        self.extend_to(offset + bytes.len());
        let file = &mut self.bytes;
        if offset >= file.len() && len_before_zero_pages(bytes) == 0 {
            return;
        }
        // Unlike `resize`, this is fast in a debug build too.
        file.extend_from_slice(&alloc::vec![0; offset.saturating_sub(file.len())]);
        let (overwritten, appended) = bytes.split_at(bytes.len().min(file.len() - offset));
        file[offset..][..overwritten.len()].copy_from_slice(overwritten);
        file.extend_from_slice(appended);
    }

    #[cfg(test)]
    pub(super) fn to_vec(&self) -> Vec<u8> {
        let mut bytes = alloc::vec![0; self.len];
        self.read(0, &mut bytes);
        bytes
    }
}

/// Leaves out the contents.
impl fmt::Debug for SparseFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SparseFile").field("len", &self.len).finish_non_exhaustive()
    }
}
