//! A segment: a range of one stream's messages, in an immutable file. Small segments share a file.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use serde::{Deserialize, Serialize};

use super::block::{Block, StoredMessage};
use super::catalog::VERSION;
use super::codec::{Codec, Found};
use super::disk::FileKind;
use super::folder::{Folder, Writer};
use super::frame::encode;
use super::{DiskError, FileName, Storage};

/// A frame type, which is the first byte of a frame's body: one uncompressed record.
const PLAIN: u8 = 0;
/// A frame type: the records of one block, compressed.
const PACKED: u8 = 1;
/// A frame type: the version, then the [`BlockTable`]. This is the last frame of a segment.
const TABLE: u8 = 2;
/// A frame type: the records of one block, uncompressed. An encrypted file has these instead of
/// [`PLAIN`] frames, since encrypting each small message alone would be slow.
const RECORDS: u8 = 3;

/// Each block's first sequence and file offset.
pub(super) type BlockTable = Arc<[(u64, u64)]>;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Segment {
    /// The number of the segment's file.
    pub(super) number: u64,
    pub(super) seqs: Range<u64>,
    /// The segment's bytes in the file.
    pub(super) offsets: Range<u64>,
    pub(super) table_offset: u64,
    /// The total size of the segment's messages when it was written, by [`Storage::size_of`].
    pub(super) bytes: u64,
    /// The number of those messages. For a segment of format 1, an upper bound.
    pub(super) messages: u64,
}

impl Segment {
    pub(super) fn file(&self) -> FileName {
        FileKind::Segment.file(self.number)
    }

    /// Reads the block table. Returns `None` if the table is damaged.
    pub(super) fn read_table(&self, folder: &Folder<'_>) -> Result<Option<BlockTable>, DiskError> {
        let (mut bytes, len) = (Vec::new(), self.offsets.end - self.table_offset);
        folder.read(self.file(), self.table_offset, len as usize, &mut bytes)?;
        let body = folder.codec_of(self.file()).body(self.table_offset, &mut bytes);
        Ok(match body.map(postcard::from_bytes) {
            Some(Ok((TABLE, 1..=VERSION, table))) => Some(table),
            _ => None,
        })
    }

    /// Calls `found` with every readable message, and returns whether the segment is undamaged.
    pub(super) fn read_all(
        &self,
        folder: &Folder<'_>,
        mut found: impl FnMut(StoredMessage<'_>),
    ) -> Result<bool, DiskError> {
        let mut bytes = Vec::new();
        self.read(folder, self.offsets.clone(), &mut bytes, |_, message| found(message))
    }

    /// Reads the messages within `offsets` as one block, and returns whether those bytes are
    /// undamaged. Uncompressed records are not copied.
    pub(super) fn read_block(
        &self,
        folder: &Folder<'_>,
        offsets: Range<u64>,
    ) -> Result<(Block, bool), DiskError> {
        let len = offsets.end - offsets.start;
        let expected = self.messages.saturating_mul(len) / (self.offsets.end - self.offsets.start);
        let mut records = Vec::with_capacity(expected.min(len / 32) as usize + 8);
        let (mut bytes, mut unpacked) = (Vec::new(), Vec::new());
        let is_intact = self.read(folder, offsets, &mut bytes, |offset, message| {
            records.push((message.seq, offset.unwrap_or(len as usize + unpacked.len())));
            if offset.is_none() {
                message.encode(&mut unpacked);
            }
        })?;
        if !unpacked.is_empty() {
            bytes.reserve_exact(unpacked.len());
            bytes.resize(len as usize, 0);
            bytes.append(&mut unpacked);
        }
        Ok((Block::with_records_at(bytes, records), is_intact))
    }

    /// Reads `offsets` into `buffer`, and calls `found` as [`unpack`] does. Returns whether those
    /// bytes are undamaged.
    fn read(
        &self,
        folder: &Folder<'_>,
        offsets: Range<u64>,
        buffer: &mut Vec<u8>,
        found: impl FnMut(Option<usize>, StoredMessage<'_>),
    ) -> Result<bool, DiskError> {
        let len = offsets.end - offsets.start;
        folder.read(self.file(), offsets.start, len as usize, buffer)?;
        Ok(unpack(buffer, offsets.start, &folder.codec_of(self.file()), found) == len)
    }
}

/// Calls `found` with each message in `bytes`, which were read from `file_offset`, and with the
/// offset of its record unless that is compressed. Returns the total length of the valid frames.
fn unpack(
    bytes: &mut [u8],
    file_offset: u64,
    codec: &Codec,
    mut found: impl FnMut(Option<usize>, StoredMessage<'_>),
) -> u64 {
    let mut valid_len = 0;
    for Found { frame, body } in codec.frames(file_offset, bytes) {
        let mut offset = body.start + 1;
        match &bytes[body] {
            [PLAIN | RECORDS, records @ ..] => {
                for message in StoredMessage::decode_all(records) {
                    found(Some(offset), message);
                    offset += message.len();
                }
            }
            [PACKED, packed @ ..] => match lz4_flex::decompress_size_prepended(packed) {
                Ok(records) => StoredMessage::decode_all(&records).for_each(|it| found(None, it)),
                Err(_) => continue,
            },
            _ => {}
        }
        valid_len += frame.len() as u64;
    }
    valid_len
}

/// Appends a segment to a file. Messages must be pushed in sequence order.
#[derive(Debug)]
pub(super) struct SegmentWriter {
    pub(super) writer: Writer,
    storage: Storage,
    table: Vec<(u64, u64)>,
    /// The length of the records in the current block.
    block_len: usize,
    /// The records of the current block, if it is to be compressed or encrypted.
    records: Vec<u8>,
    last_seq: u64,
    /// The total size of the messages pushed so far, by [`Storage::size_of`].
    pub(super) bytes: u64,
    messages: u64,
}

impl SegmentWriter {
    pub(super) fn new(writer: Writer, storage: Storage) -> Self {
        let (table, records) = (Vec::new(), Vec::new());
        Self { writer, storage, table, block_len: 0, records, last_seq: 0, bytes: 0, messages: 0 }
    }

    #[inline]
    pub(super) fn push(&mut self, message: &StoredMessage<'_>) {
        if self.block_len == 0 || self.block_len + message.len() > Block::SIZE {
            self.end_block();
            self.table.push((message.seq, self.writer.offset()));
        }
        match self.storage == Storage::Compressed || self.writer.is_encrypted() {
            true => message.encode(&mut self.records),
            false => write_plain(&mut self.writer, message),
        }
        self.block_len += message.len();
        (self.last_seq, self.messages) = (message.seq, self.messages + 1);
        self.bytes += self.storage.size_of(message.subject, message.headers, message.payload);
    }

    /// Ends the segment, unless it has no message. The file is not synced yet.
    pub(super) fn finish(mut self) -> (Option<Segment>, Writer) {
        self.end_block();
        let Self { mut writer, table, last_seq, bytes, messages, .. } = self;
        let Some(&(first_seq, start)) = table.first() else { return (None, writer) };
        let (number, table_offset) = (writer.file.number, writer.offset());
        writer.frame(|body| encode(&(TABLE, VERSION, &table), body));
        let (seqs, offsets) = (first_seq..last_seq + 1, start..writer.offset());
        (Some(Segment { number, seqs, offsets, table_offset, bytes, messages }), writer)
    }

    fn end_block(&mut self) {
        self.block_len = 0;
        if self.records.is_empty() {
            return;
        }
        let packed = (self.storage == Storage::Compressed)
            .then(|| lz4_flex::compress_prepend_size(&self.records))
            .filter(|packed| packed.len() < self.records.len());
        if let Some(packed) = packed {
            write_block(&mut self.writer, PACKED, &packed);
        } else if self.writer.is_encrypted() {
            write_block(&mut self.writer, RECORDS, &self.records);
        } else {
            StoredMessage::decode_all(&self.records)
                .for_each(|message| write_plain(&mut self.writer, &message));
        }
        self.records.clear();
    }
}

fn write_block(writer: &mut Writer, kind: u8, block: &[u8]) {
    writer.frame(|body| {
        body.push(kind);
        body.extend_from_slice(block);
    });
}

#[inline]
fn write_plain(writer: &mut Writer, message: &StoredMessage<'_>) {
    writer.frame(|body| {
        body.push(PLAIN);
        message.encode(body);
    });
}
