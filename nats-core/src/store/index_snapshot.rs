//! A saved copy of a stream's index, so that startup need not read the segments that it covers.
//!
//! Messages are only ever appended or removed, so an old snapshot stays usable: the catalog shows
//! which of its messages have been removed, and later segments contain the appended ones.

use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::catalog::VERSION;
use super::disk::FileKind;
use super::folder::{Folder, Writer};
use super::frame::{HEAD_LEN, encode};
use super::index::Index;
use super::{DiskError, FileName};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct IndexSnapshot {
    number: u64,
    pub(super) size: u64,
    pub(super) last_seq: u64,
    messages: u64,
}

impl IndexSnapshot {
    pub(super) fn file(&self) -> FileName {
        FileKind::Index.file(self.number)
    }

    /// Whether the snapshot still shortens the start of a stream that has this many `messages`.
    pub(super) fn is_useful_for(&self, messages: u64) -> bool {
        self.messages / 2 < messages
    }

    pub(super) fn write(
        folder: &Folder<'_>,
        mut writer: Writer,
        index: &Index,
    ) -> Result<Self, DiskError> {
        for chunk in index.chunks() {
            writer.write_if_full(folder)?;
            writer.frame(|body| encode(&(VERSION, chunk), body));
        }
        let (number, size) = (writer.file.number, writer.finish(folder)?);
        let (last_seq, messages) = (index.last_seq(), index.messages());
        Ok(Self { number, size, last_seq, messages })
    }

    /// Loads the index. Returns `None` if the file is damaged.
    pub(super) fn read(&self, folder: &Folder<'_>, seed: u64) -> Result<Option<Index>, DiskError> {
        let (file, codec) = (self.file(), folder.codec_of(self.file()));
        let (mut index, mut offset) = (Index::new(seed), 0);
        let (mut head, mut frame) = (Vec::new(), Vec::new());
        while offset < self.size {
            folder.read(file, offset, HEAD_LEN, &mut head)?;
            let len = codec.salt.frame_len(&head).unwrap_or(0).min((self.size - offset) as usize);
            folder.read(file, offset, len, &mut frame)?;
            match codec.body(offset, &mut frame).map(postcard::from_bytes) {
                Some(Ok((1..=VERSION, chunk))) => index.load_chunk(chunk),
                _ => return Ok(None),
            }
            offset += len as u64;
        }
        Ok(Some(index))
    }
}
