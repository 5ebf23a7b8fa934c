//! A saved copy of a stream's index, so that startup need not read the segments that it covers.
//!
//! Messages are only ever appended or removed, so an old snapshot stays usable: the catalog shows
//! which of its messages have been removed, and later segments contain the appended ones.

use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::catalog::VERSION;
use super::disk::FileKind;
use super::folder::Folder;
use super::frame::{HEAD_LEN, encode};
use super::index::Index;
use super::{DiskError, FileName};

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct IndexSnapshot {
    number: u64,
    size: u64,
    pub(super) last_seq: u64,
    messages: u64,
    /// Whether the snapshot may contain the subject of an erased message.
    #[serde(skip)]
    pub(super) is_tainted: bool,
}

impl IndexSnapshot {
    pub(super) fn file(&self) -> FileName {
        FileKind::Index.file(self.number)
    }

    pub(super) fn is_useful_for(&self, index: &Index) -> bool {
        !self.is_tainted && self.messages / 2 < index.messages()
    }

    /// The estimated size of a snapshot of `index`.
    pub(super) fn size_for(index: &Index) -> u64 {
        12 * index.messages() + 32 * index.state().subjects
    }

    pub(super) fn write(folder: &mut Folder, index: &Index) -> Result<Self, DiskError> {
        let mut writer = folder.create(FileKind::Index)?;
        for chunk in index.chunks() {
            writer.write_if_full(folder)?;
            writer.frame(|body| encode(&(VERSION, chunk), body));
        }
        let (number, size) = (writer.file.number, writer.finish(folder)?);
        let (last_seq, messages) = (index.last_seq(), index.messages());
        Ok(Self { number, size, last_seq, messages, is_tainted: false })
    }

    /// Loads the index. Returns `None` if the file is damaged.
    pub(super) fn read(&self, folder: &mut Folder, seed: u64) -> Result<Option<Index>, DiskError> {
        let (file, salt) = (self.file(), folder.salt_of(self.file()));
        let (mut index, mut offset) = (Index::new(seed), 0);
        let (mut head, mut frame) = (Vec::new(), Vec::new());
        while offset < self.size {
            folder.read(file, offset, HEAD_LEN, &mut head)?;
            let len = salt.frame_len(&head).unwrap_or(0).min((self.size - offset) as usize);
            folder.read(file, offset, len, &mut frame)?;
            match salt.body(&frame).map(postcard::from_bytes) {
                Some(Ok((VERSION, chunk))) => index.load_chunk(chunk),
                _ => return Ok(None),
            }
            offset += len as u64;
        }
        Ok(Some(index))
    }
}
