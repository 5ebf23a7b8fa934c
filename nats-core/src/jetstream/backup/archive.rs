//! The backup format of nats-server 2.15, so that either server can restore the other's backups.
//!
//! An archive is an S2 stream that contains a magic string and then entries: the stream's state,
//! each consumer, each message, and an empty entry. Every entry is encoded like a message, with the
//! entry's name as the subject.

use alloc::vec::Vec;

use crate::s2;
use crate::store::StoredMessage;
use crate::types::Date;

const MAGIC: &[u8] = b"NATSARC1";

/// The number of buffered bytes at which the writer compresses.
const BLOCK: usize = 256 << 10;

/// The maximum size of an entry. A consumer with a million pending messages fits.
const MAX_ENTRY: u64 = 96 << 20;

/// The entry that ends an archive.
pub(in crate::jetstream) const END: StoredMessage<'static> =
    StoredMessage { seq: 0, time: Date::UNIX_EPOCH, subject: b"", headers: b"", payload: b"" };

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(super) enum ArchiveError {
    #[error("s2: corrupt input")]
    Corrupt,
    #[error(
        "the backup is not in the format of nats-server 2.15: restore it to that release, and \
         take a new backup from there"
    )]
    Format,
    #[error("the backup holds an invalid entry")]
    Entry,
}

impl From<s2::Corrupt> for ArchiveError {
    fn from(_: s2::Corrupt) -> Self {
        Self::Corrupt
    }
}

#[derive(Debug)]
pub(in crate::jetstream) struct Writer {
    plain: Vec<u8>,
    /// The part of the archive that is ready to be sent.
    pub(in crate::jetstream) output: Vec<u8>,
}

impl Writer {
    pub(in crate::jetstream) fn new() -> Self {
        Self { plain: MAGIC.into(), output: s2::START.into() }
    }

    /// Adds an entry, and returns its size before compression.
    pub(in crate::jetstream) fn push(&mut self, entry: &StoredMessage<'_>) -> usize {
        let StoredMessage { seq, time, subject, headers, payload } = *entry;
        let [name, headers_len, payload_len] =
            [subject, headers, payload].map(|it| it.len() as u64);
        // The time is zigzag encoded: its sign is the lowest bit.
        let head = [name, time.unix_nanos() << 1, seq, headers_len, payload_len];
        let start = self.plain.len();
        self.plain = postcard::to_extend(&head, core::mem::take(&mut self.plain))
            .expect("encoding integers into a `Vec` cannot fail");
        [subject, headers, payload].iter().for_each(|part| self.plain.extend_from_slice(part));
        let size = self.plain.len() - start;
        if self.plain.len() >= BLOCK || *entry == END {
            s2::encode(&self.plain, s2::Level::Fast, &mut self.output);
            self.plain.clear();
        }
        size
    }
}

/// Reads an archive from chunks of any size, and decompresses only as much as the next entry needs.
#[derive(Debug, Default)]
pub(super) struct Reader {
    compressed: Queue,
    plain: Queue,
    has_magic: bool,
}

#[derive(Debug, Default)]
struct Queue {
    bytes: Vec<u8>,
    consumed: usize,
}

impl Queue {
    fn rest(&self) -> &[u8] {
        &self.bytes[self.consumed..]
    }

    fn back(&mut self) -> &mut Vec<u8> {
        if self.consumed > 0 {
            self.bytes.drain(..core::mem::take(&mut self.consumed));
            self.bytes.shrink_to(2 * self.bytes.len().max(BLOCK));
        }
        &mut self.bytes
    }
}

impl Reader {
    pub(super) fn feed(&mut self, bytes: &[u8]) {
        self.compressed.back().extend_from_slice(bytes);
    }

    /// The reader's allocated memory in bytes.
    pub(super) fn memory_used(&self) -> usize {
        self.compressed.bytes.capacity() + self.plain.bytes.capacity()
    }

    /// The next entry, or `None` if more input is needed.
    pub(super) fn next(&mut self) -> Result<Option<StoredMessage<'_>>, ArchiveError> {
        loop {
            if let Some(magic) = self.plain.rest().get(..MAGIC.len()).filter(|_| !self.has_magic) {
                if magic != MAGIC {
                    return Err(ArchiveError::Format);
                }
                (self.has_magic, self.plain.consumed) = (true, self.plain.consumed + MAGIC.len());
            }
            if self.has_magic && parse(self.plain.rest())?.is_some() {
                break;
            }
            let Some(len) = s2::decode(self.compressed.rest(), self.plain.back())? else {
                return Ok(None);
            };
            self.compressed.consumed += len;
        }
        let Queue { bytes, consumed } = &mut self.plain;
        let entry = parse(&bytes[*consumed..])?;
        Ok(entry.map(|(entry, len)| {
            *consumed += len;
            entry
        }))
    }
}

/// The entry at the start of `bytes` and its encoded length, or `None` if it is incomplete.
fn parse(bytes: &[u8]) -> Result<Option<(StoredMessage<'_>, usize)>, ArchiveError> {
    let ([name, time, seq, headers, payload], mut rest) =
        match postcard::take_from_bytes::<[u64; 5]>(bytes) {
            Ok(head) => head,
            Err(postcard::Error::DeserializeUnexpectedEnd) => return Ok(None),
            Err(_) => return Err(ArchiveError::Entry),
        };
    if name.saturating_add(headers).saturating_add(payload) > MAX_ENTRY || time & 1 == 1 {
        return Err(ArchiveError::Entry);
    }
    let [Some(subject), Some(headers), Some(payload)] =
        [name, headers, payload].map(|len| rest.split_off(..len as usize))
    else {
        return Ok(None);
    };
    let entry =
        StoredMessage { seq, time: Date::from_unix_nanos(time >> 1), subject, headers, payload };
    Ok(Some((entry, bytes.len() - rest.len())))
}

#[cfg(test)]
mod tests {
    use alloc::vec;

    use super::*;

    fn read(archive: &[u8], chunk: usize) -> Result<Vec<(u64, Vec<u8>)>, ArchiveError> {
        let (mut reader, mut entries) = (Reader::default(), Vec::new());
        for chunk in archive.chunks(chunk) {
            reader.feed(chunk);
            while let Some(StoredMessage { seq, subject, headers, payload, .. }) = reader.next()? {
                entries.push((seq, [subject, headers, payload].concat()));
            }
        }
        Ok(entries)
    }

    fn compressed(plain: &[u8]) -> Vec<u8> {
        let mut archive = s2::START.into();
        s2::encode(plain, s2::Level::Fast, &mut archive);
        archive
    }

    #[test]
    fn entries_round_trip_for_any_chunk_size() {
        let (mut rng, mut writer, mut expected) =
            (fastrand::Rng::with_seed(1), Writer::new(), Vec::new());
        for seq in 1..60 {
            let longest = if seq % 20 == 0 { 400_000 } else { 300 };
            let mut payload = vec![seq as u8; rng.usize(..longest)];
            let random_len = rng.usize(..=payload.len());
            rng.fill(&mut payload[..random_len]);
            writer.push(&StoredMessage {
                seq,
                subject: b"a.b",
                headers: b"head",
                payload: &payload,
                ..END
            });
            expected.push((seq, [&b"a.bhead"[..], &payload].concat()));
        }
        writer.push(&END);
        expected.push((0, Vec::new()));
        for chunk in [7, 1000, usize::MAX] {
            assert!(read(&writer.output, chunk).as_ref() == Ok(&expected), "{chunk}");
        }
    }

    #[test]
    fn corrupt_byte_never_yields_a_corrupt_entry() {
        let mut writer = Writer::new();
        writer.push(&StoredMessage {
            seq: 1,
            subject: b"a",
            payload: &b"some words ".repeat(30),
            ..END
        });
        writer.push(&END);
        let whole = read(&writer.output, 50).unwrap();
        for at in 0..writer.output.len() {
            for byte in 0..=u8::MAX {
                let mut archive = writer.output.clone();
                archive[at] = byte;
                assert!(whole.starts_with(&read(&archive, 50).unwrap_or_default()));
            }
        }
    }

    #[test]
    fn oversized_entries_and_blocks_are_rejected_from_their_headers() {
        let huge_entry = [MAGIC, &[1, 0, 1, 0, 0xff, 0xff, 0xff, 0xff, 0x0f]].concat();
        assert_eq!(read(&compressed(&huge_entry), 100), Err(ArchiveError::Entry));
        let huge_block =
            [s2::START, &[0, 9, 0, 0, 0, 0, 0, 0, 0xff, 0xff, 0xff, 0xff, 0x07]].concat();
        assert_eq!(read(&huge_block, 100), Err(ArchiveError::Corrupt));
    }

    #[test]
    fn tar_format_of_older_servers_gives_a_format_error() {
        assert_eq!(read(&compressed(b"meta.inf\0\0\0\0"), 100), Err(ArchiveError::Format));
    }
}
