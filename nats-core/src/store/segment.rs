//! A segment: an immutable file with a range of one stream's messages.

use alloc::vec::Vec;
use core::ops::Range;

use serde::{Deserialize, Serialize};

use super::block::{Block, StoredMessage};
use super::catalog::VERSION;
use super::disk::FileKind;
use super::folder::{Folder, Writer};
use super::frame::{Salt, encode};
use super::{DiskError, FileName, Storage};

/// A frame type, which is the first byte of a frame's body: one uncompressed record.
const PLAIN: u8 = 0;
/// A frame type: the records of one block, compressed.
const PACKED: u8 = 1;
/// A frame type: the version, then each block's first sequence and offset. This is the last frame
/// of the file.
const TABLE: u8 = 2;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Segment {
    pub(super) number: u64,
    pub(super) seqs: Range<u64>,
    table_offset: u64,
    /// The length of the file.
    pub(super) size: u64,
    /// The total size of the segment's messages when it was written, by [`Storage::size_of`].
    pub(super) bytes: u64,
    /// The total size of the segment's messages that have not been removed.
    pub(super) live: u64,
    #[serde(skip)]
    pub(super) condition: Condition,
    /// Each block's first sequence and offset. Loaded when a message is first read.
    #[serde(skip)]
    table: Vec<(u64, u64)>,
}

/// A segment that is not `Intact` is rewritten at the next checkpoint.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Condition {
    #[default]
    Intact,
    /// The segment contains an erased message.
    Erased,
    /// The segment is damaged, and has been copied to a `.damaged` file. Its remaining live
    /// messages are readable.
    Salvaged,
}

impl Segment {
    pub(super) fn file(&self) -> FileName {
        FileKind::Segment.file(self.number)
    }

    pub(super) fn is_mostly_dead(&self) -> bool {
        self.live < self.bytes / 2
    }

    /// The byte range of the block that contains `seq`. If the block table is unreadable, the whole
    /// file is treated as one block.
    pub(super) fn block_range(
        &mut self,
        folder: &mut Folder,
        seq: u64,
    ) -> Result<Range<u64>, DiskError> {
        if self.table.is_empty() {
            let (mut bytes, len) = (Vec::new(), self.size - self.table_offset);
            folder.read(self.file(), self.table_offset, len as usize, &mut bytes)?;
            let body = folder.salt_of(self.file()).body(&bytes);
            if let Some(Ok((TABLE, VERSION, table))) = body.map(postcard::from_bytes) {
                self.table = table;
            }
        }
        let after = self.table.partition_point(|&(first, _)| first <= seq);
        let Some(at) = after.checked_sub(1) else { return Ok(0..self.size) };
        Ok(self.table[at].1..self.table.get(after).map_or(self.table_offset, |&(_, end)| end))
    }

    /// Calls `found` with every readable message, and returns whether the file is undamaged.
    pub(super) fn read_all(
        &self,
        folder: &mut Folder,
        found: impl FnMut(StoredMessage<'_>),
    ) -> Result<bool, DiskError> {
        let bytes = folder.read_whole(self.file())?.unwrap_or_default();
        Ok(unpack(&bytes, folder.salt_of(self.file()), found) == self.size)
    }
}

/// Calls `found` with each message in `bytes`, and returns the total length of the valid frames.
pub(super) fn unpack(bytes: &[u8], salt: Salt, mut found: impl FnMut(StoredMessage<'_>)) -> u64 {
    let mut valid_len = 0;
    for (range, body) in salt.frames(bytes) {
        match body {
            [PLAIN, record @ ..] => StoredMessage::decode(record).into_iter().for_each(&mut found),
            [PACKED, packed @ ..] => match lz4_flex::decompress_size_prepended(packed) {
                Ok(records) => StoredMessage::decode_all(&records).for_each(&mut found),
                Err(_) => continue,
            },
            _ => {}
        }
        valid_len += range.len() as u64;
    }
    valid_len
}

/// Writes a new segment. Messages must be pushed in sequence order.
#[derive(Debug)]
pub(super) struct SegmentWriter {
    writer: Writer,
    storage: Storage,
    block: Block,
    table: Vec<(u64, u64)>,
    last_seq: u64,
    bytes: u64,
}

impl SegmentWriter {
    pub(super) fn new(folder: &mut Folder, storage: Storage) -> Result<Self, DiskError> {
        let writer = folder.create(FileKind::Segment)?;
        Ok(Self {
            writer,
            storage,
            block: Block::default(),
            table: Vec::new(),
            last_seq: 0,
            bytes: 0,
        })
    }

    pub(super) fn push(&mut self, message: &StoredMessage<'_>) {
        if !self.block.has_room_for(message) {
            self.end_block();
        }
        self.block.push(message);
        self.last_seq = message.seq;
        self.bytes += self.storage.size_of(message.subject, message.headers, message.payload);
    }

    /// The total size of the messages pushed so far, by [`Storage::size_of`].
    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(super) fn write_if_full(&mut self, folder: &mut Folder) -> Result<(), DiskError> {
        self.writer.write_if_full(folder)
    }

    pub(super) fn finish(mut self, folder: &mut Folder) -> Result<Segment, DiskError> {
        self.end_block();
        let Self { mut writer, table, last_seq, bytes, .. } = self;
        let (number, table_offset) = (writer.file.number, writer.offset());
        writer.frame(|body| encode(&(TABLE, VERSION, &table), body));
        Ok(Segment {
            number,
            seqs: table.first().map_or(0, |&(first, _)| first)..last_seq + 1,
            table_offset,
            size: writer.finish(folder)?,
            bytes,
            live: bytes,
            condition: Condition::Intact,
            table: Vec::new(),
        })
    }

    fn end_block(&mut self) {
        let Some(first) = self.block.first_seq() else { return };
        self.table.push((first, self.writer.offset()));
        let records = self.block.bytes();
        let packed = (self.storage == Storage::Compressed)
            .then(|| lz4_flex::compress_prepend_size(records))
            .filter(|packed| packed.len() < records.len());
        let mut frame = |kind, bytes: &[u8]| {
            self.writer.frame(|body| {
                body.push(kind);
                body.extend_from_slice(bytes);
            });
        };
        match packed {
            Some(packed) => frame(PACKED, &packed),
            None => self.block.records().for_each(|record| frame(PLAIN, record)),
        }
        self.block.clear();
    }
}
