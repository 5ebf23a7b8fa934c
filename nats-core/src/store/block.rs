//! The encoding of a message as a record, and blocks of records.

use alloc::vec::Vec;

use crate::types::Date;

/// A message of a stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct StoredMessage<'a> {
    pub(crate) seq: u64,
    pub(crate) time: Date,
    pub(crate) subject: &'a [u8],
    /// The header block, from `NATS/1.0` through the empty line. Empty if there are no headers.
    pub(crate) headers: &'a [u8],
    pub(crate) payload: &'a [u8],
}

impl<'a> StoredMessage<'a> {
    /// The size of a record's fixed fields: sequence, time, and the lengths of subject, headers and
    /// payload.
    const HEAD_LEN: usize = 8 + 8 + 2 + 4 + 4;

    /// Whether the subject can be written into the `MSG` frames that consumers receive.
    pub(crate) fn has_valid_subject(&self) -> bool {
        !self.subject.is_empty() && !self.subject.iter().any(|byte| b" \t\r\n".contains(byte))
    }

    /// The length of the encoded record.
    pub(crate) fn len(&self) -> usize {
        Self::HEAD_LEN + self.subject.len() + self.headers.len() + self.payload.len()
    }

    #[inline]
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let mut head = [0; Self::HEAD_LEN];
        head[..8].copy_from_slice(&self.seq.to_le_bytes());
        head[8..16].copy_from_slice(&self.time.unix_nanos().to_le_bytes());
        head[16..18].copy_from_slice(&(self.subject.len() as u16).to_le_bytes());
        head[18..22].copy_from_slice(&(self.headers.len() as u32).to_le_bytes());
        head[22..].copy_from_slice(&(self.payload.len() as u32).to_le_bytes());
        out.reserve(self.len());
        for part in [&head, self.subject, self.headers, self.payload] {
            out.extend_from_slice(part);
        }
    }

    /// Decodes the record at the start of `bytes`.
    #[inline]
    pub(super) fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (seq, rest) = bytes.split_first_chunk()?;
        let (time, rest) = rest.split_first_chunk()?;
        let (subject, rest) = rest.split_first_chunk()?;
        let (headers, rest) = rest.split_first_chunk()?;
        let (payload, rest) = rest.split_first_chunk()?;
        let (subject, rest) = rest.split_at_checked(u16::from_le_bytes(*subject).into())?;
        let (headers, rest) = rest.split_at_checked(u32::from_le_bytes(*headers) as usize)?;
        let payload = rest.get(..u32::from_le_bytes(*payload) as usize)?;
        let time = Date::from_unix_nanos(u64::from_le_bytes(*time));
        Some(Self { seq: u64::from_le_bytes(*seq), time, subject, headers, payload })
    }

    /// Decodes the consecutive records in `bytes`.
    pub(super) fn decode_all(mut bytes: &'a [u8]) -> impl Iterator<Item = Self> {
        core::iter::from_fn(move || {
            Self::decode(bytes).inspect(|message| bytes = &bytes[message.len()..])
        })
    }
}

/// Consecutive records, in sequence order.
#[derive(Debug, Default)]
pub(super) struct Block {
    bytes: Vec<u8>,
    /// Each record's sequence and offset.
    offsets: Vec<(u64, usize)>,
}

impl Block {
    /// The target size of a block, which is the unit of reading and of compression.
    pub(super) const SIZE: usize = 16 << 10;

    /// An empty block preallocated for contents like `other`'s, since consecutive blocks are
    /// usually similar.
    pub(super) fn with_capacity_of(other: &Self) -> Self {
        let room = if other.offsets.len() > 1 { Self::SIZE } else { 0 };
        Self { bytes: Vec::with_capacity(room), offsets: Vec::with_capacity(other.offsets.len()) }
    }

    /// A block of the records that start at `offsets` in `bytes`, which may have other data between
    /// them. Such a block can be searched, but not iterated.
    pub(super) fn with_records_at(bytes: Vec<u8>, offsets: Vec<(u64, usize)>) -> Self {
        Self { bytes, offsets }
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    #[inline]
    pub(super) fn first_seq(&self) -> Option<u64> {
        self.offsets.first().map(|&(seq, _)| seq)
    }

    pub(super) fn last_seq(&self) -> Option<u64> {
        self.offsets.last().map(|&(seq, _)| seq)
    }

    /// The memory that the block uses.
    pub(super) fn size(&self) -> usize {
        self.bytes.capacity() + self.offsets.capacity() * size_of::<(u64, usize)>()
    }

    pub(super) fn has_room_for(&self, message: &StoredMessage<'_>) -> bool {
        self.bytes.is_empty() || self.bytes.len() + message.len() <= Self::SIZE
    }

    /// Appends a message, and returns its encoded record.
    #[inline]
    pub(super) fn push(&mut self, message: &StoredMessage<'_>) -> &[u8] {
        let start = self.bytes.len();
        self.offsets.push((message.seq, start));
        message.encode(&mut self.bytes);
        &self.bytes[start..]
    }

    #[inline]
    pub(super) fn get(&self, seq: u64) -> Option<StoredMessage<'_>> {
        StoredMessage::decode(&self.bytes[self.offset_of(seq)?..])
    }

    #[inline]
    pub(super) fn offset_of(&self, seq: u64) -> Option<usize> {
        let guess = usize::try_from(seq.checked_sub(self.first_seq()?)?).unwrap_or(usize::MAX);
        let at = match self.offsets.get(guess) {
            Some(&(found, _)) if found == seq => guess,
            _ => self.offsets.binary_search_by_key(&seq, |&(seq, _)| seq).ok()?,
        };
        Some(self.offsets[at].1)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = StoredMessage<'_>> {
        StoredMessage::decode_all(&self.bytes)
    }

    pub(super) fn shrink_to_fit(&mut self) {
        self.bytes.shrink_to_fit();
        self.offsets.shrink_to_fit();
    }
}
