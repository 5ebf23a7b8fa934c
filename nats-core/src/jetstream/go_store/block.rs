//! A block: a file of records, each a message or the note that one was removed.
//!
//! A record has its length (4 bytes), sequence (8), time (8), the subject's length (2) and the
//! subject, the headers' length (4) and the headers if there are any, the payload, and a checksum
//! (8). The checksum does not cover the lengths.

use alloc::format;
use alloc::vec::Vec;

use highway::{HighwayHash, HighwayHasher, Key};
use sha2::{Digest, Sha256};

use super::cursor::Cursor;
use super::encryption::FileKey;
use super::{FileStore, MAX_FILE, ReadError, ReadResult};
use crate::s2;
use crate::store::StoredMessage;
use crate::types::Date;

/// A flag in a record's length.
const HAS_HEADERS: u32 = 1 << 31;
/// Flags in a record's sequence.
const ERASED: u64 = 1 << 63;
const TOMBSTONE: u64 = 1 << 62;
const COMPRESSED: &[u8] = b"cmp\x01";
/// The search for the next record after damage hashes at most this many times the block's length.
const MAX_SEARCH_PASSES: usize = 8;

/// The keyed checksum of a stream's files.
#[derive(Debug, Clone)]
pub(super) struct Checksum(HighwayHasher);

impl Checksum {
    pub(super) fn named(name: &str) -> Self {
        let digest = Sha256::digest(name);
        let (words, _) = digest.as_chunks();
        Self(HighwayHasher::new(Key(core::array::from_fn(|at| u64::from_le_bytes(words[at])))))
    }

    pub(super) fn of(&self, parts: &[&[u8]]) -> [u8; 8] {
        let mut hasher = self.0.clone();
        parts.iter().for_each(|part| hasher.append(part));
        hasher.finalize64().to_le_bytes()
    }

    /// The contents of a file that ends with its checksum, if that is right.
    pub(super) fn strip(&self, mut file: Vec<u8>) -> Option<Vec<u8>> {
        let (body, sum) = file.split_last_chunk()?;
        let len = (self.of(&[body]) == *sum).then_some(body.len())?;
        file.truncate(len);
        Some(file)
    }
}

#[derive(Debug)]
pub(super) enum Record<'a> {
    Message(StoredMessage<'a>),
    /// The place of a message that was erased, or of a sequence that was skipped.
    Placeholder(u64, Option<Date>),
    /// Removes a message that may be in any block.
    Tombstone(u64, Option<Date>),
    /// This many bytes hold no record.
    Unreadable(usize),
}

/// A block, decrypted and decompressed.
#[derive(Debug)]
pub(super) struct Block {
    bytes: Vec<u8>,
    checksum: Checksum,
    /// False if the block's key is damaged.
    is_decrypted: bool,
}

impl FileStore<'_> {
    pub(super) fn block(&self, number: u32) -> ReadResult<Block> {
        let mut bytes =
            self.read(&format!("{}/{number}.blk", self.blocks_folder))?.unwrap_or_default();
        let is_decrypted = match self.block_key(number) {
            Ok(key) => {
                key.inspect(|key| key.decrypt_block(&mut bytes));
                true
            }
            Err(ReadError::WrongKey(_)) => false,
            Err(error) => return Err(error),
        };
        let checksum = Checksum::named(&format!("{}-{number}", self.name));
        Ok(Block { bytes: decompress(&bytes).unwrap_or(bytes), checksum, is_decrypted })
    }

    pub(super) fn block_key(&self, number: u32) -> ReadResult<Option<FileKey>> {
        let file = format!("{}/{number}.key", self.blocks_folder);
        self.key(&file, &format!("{}:{number}", self.name))
    }
}

impl Block {
    /// The checksum of the last record, by which an index shows whether it is current.
    pub(super) fn last_checksum(&self) -> [u8; 8] {
        self.bytes.last_chunk().copied().unwrap_or_default()
    }

    /// The records in order. After damage, the records go on with the next one that is whole.
    pub(super) fn records(&self) -> impl Iterator<Item = Record<'_>> {
        let mut rest = &*self.bytes;
        let mut search_budget = rest.len() * MAX_SEARCH_PASSES * usize::from(self.is_decrypted);
        core::iter::from_fn(move || {
            let claimed = Frame::parse(rest);
            if let Some(frame) = claimed.as_ref().filter(|frame| frame.is_whole(&self.checksum)) {
                rest = &rest[frame.len..];
                return Some(frame.record());
            }
            // The damaged record's own length comes first, since a payload may look like a record.
            let starts = claimed.map(|frame| frame.len).into_iter().chain(1..rest.len());
            let mut frames =
                starts.filter_map(|start| Some((start, Frame::parse(&rest[start..])?)));
            let next = frames.find(|(_, frame)| {
                search_budget = search_budget.saturating_sub(frame.len);
                search_budget == 0 || frame.is_whole(&self.checksum)
            });
            let skipped = next.filter(|_| search_budget > 0).map_or(rest.len(), |(start, _)| start);
            rest = &rest[skipped..];
            (skipped > 0).then_some(Record::Unreadable(skipped))
        })
    }
}

/// A record whose lengths agree with each other.
struct Frame<'a> {
    len: usize,
    /// The sequence and the time.
    stamp: [u8; 16],
    subject: &'a [u8],
    headers: &'a [u8],
    payload: &'a [u8],
    checksum: [u8; 8],
}

impl<'a> Frame<'a> {
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let flagged_len = Cursor(bytes).u32()?;
        let len = (flagged_len & !HAS_HEADERS) as usize;
        let (body, &checksum) = bytes.get(4..len)?.split_last_chunk()?;
        let mut body = Cursor(body);
        let (stamp, subject) = (body.array()?, body.prefixed(Cursor::u16)?);
        let headers =
            if flagged_len & HAS_HEADERS == 0 { &[] } else { body.prefixed(Cursor::u32)? };
        Some(Self { len, stamp, subject, headers, payload: body.0, checksum })
    }

    fn is_whole(&self, checksum: &Checksum) -> bool {
        checksum.of(&[&self.stamp, self.subject, self.headers, self.payload]) == self.checksum
    }

    fn record(&self) -> Record<'a> {
        let Self { subject, headers, payload, .. } = *self;
        let stamp = u128::from_le_bytes(self.stamp);
        let (flagged, time) = (stamp as u64, date((stamp >> 64) as i64));
        match flagged & !(ERASED | TOMBSTONE) {
            seq if flagged & TOMBSTONE != 0 => Record::Tombstone(seq, time),
            seq if flagged & ERASED != 0 || seq == 0 => Record::Placeholder(seq, time),
            seq => {
                let time = time.unwrap_or(Date::UNIX_EPOCH);
                Record::Message(StoredMessage { seq, time, subject, headers, payload })
            }
        }
    }
}

/// The date of a stored time in Unix nanoseconds. nats-server stores "no time" as zero or less.
pub(super) fn date(nanos: i64) -> Option<Date> {
    (nanos > 0).then(|| Date::from_unix_nanos(nanos as u64))
}

/// The records of a compressed block, or `None` if the block is not compressed. Damaged chunks are
/// passed on as they are, so that they show as unreadable between the records around them.
fn decompress(block: &[u8]) -> Option<Vec<u8>> {
    let mut header = Cursor(block.strip_prefix(COMPRESSED)?);
    let _original_len = header.uvarint()?;
    // The last record's checksum is not compressed.
    let (mut chunks, checksum) = header.0.split_last_chunk::<8>()?;
    // The length of a plain block's first record may look like the prefix.
    chunks.starts_with(s2::START).then_some(())?;
    let mut records = Vec::new();
    while !chunks.is_empty() && records.len() < MAX_FILE {
        let decoded = records.len();
        let len = s2::decode(chunks, &mut records).ok().flatten().unwrap_or_else(|| {
            let claimed = Cursor(chunks).u32().map_or(usize::MAX, |head| 4 + (head >> 8) as usize);
            let len = claimed.min(chunks.len());
            records.truncate(decoded);
            records.extend_from_slice(&chunks[..len]);
            len
        });
        chunks = &chunks[len..];
    }
    records.extend_from_slice(chunks);
    records.extend_from_slice(checksum);
    Some(records)
}
