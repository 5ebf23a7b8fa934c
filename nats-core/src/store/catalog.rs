//! The catalog: the state of the store at its last checkpoint. Every other file depends on the
//! catalog, so there are two copies.

use alloc::borrow::Cow;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::ops::Range;

use serde::{Deserialize, Serialize};

use super::disk::FileKind;
use super::folder::Folder;
use super::frame::{HEAD_LEN, Salt, encode};
use super::index_snapshot::IndexSnapshot;
use super::segment::Segment;
use super::{ConsumerId, DiskError, FileName, SavedConsumer, StoreError, StreamId};

/// The format version that this release writes. Every file records its version.
pub(super) const VERSION: u32 = 1;

const COPIES: [FileName; 2] = [FileKind::Catalog.file(0), FileKind::Catalog.file(1)];

/// The catalog's salt is fixed, because the store's salt is read from the catalog.
const SALT: Salt = Salt(u64::from_le_bytes(*b"natsd js"));

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Catalog<'a> {
    pub(super) version: u32,
    /// The epoch of the log that follows this checkpoint.
    pub(super) epoch: u64,
    pub(super) salt: Salt,
    pub(super) last_id: u64,
    pub(super) last_number: u64,
    pub(super) streams: Vec<SavedStream<'a>>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct SavedStream<'a> {
    pub(super) id: StreamId,
    pub(super) compress: bool,
    #[serde(with = "serde_bytes")]
    pub(super) meta: Vec<u8>,
    pub(super) consumers: Cow<'a, BTreeMap<ConsumerId, SavedConsumer>>,
    pub(super) last_seq: u64,
    pub(super) last_time: Option<u64>,
    pub(super) live: Runs,
    pub(super) segments: Cow<'a, [Segment]>,
    /// The stream's index snapshot.
    pub(super) image: Option<IndexSnapshot>,
    /// The records of the newest messages, if they are too few for a segment.
    #[serde(with = "serde_bytes")]
    pub(super) tail: Vec<u8>,
}

/// A run-length encoded set of sequences: the length of each gap, and of the run after it.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Runs(Vec<(u64, u64)>);

impl Runs {
    pub(super) fn new(runs: impl Iterator<Item = Range<u64>>) -> Self {
        let mut end = 0;
        let lengths = |run: Range<u64>| {
            (run.start - core::mem::replace(&mut end, run.end), run.end - run.start)
        };
        Self(runs.map(lengths).collect())
    }

    pub(super) fn ranges(&self) -> Vec<Range<u64>> {
        let mut end = 0;
        let range = |&(gap, len): &(u64, u64)| {
            end += gap + len;
            end - len..end
        };
        self.0.iter().map(range).collect()
    }
}

/// The catalog that was read, and the state of its second copy.
#[derive(Debug)]
pub(super) struct LoadedCatalog {
    pub(super) catalog: Catalog<'static>,
    pub(super) size: u64,
    /// Whether both copies are readable and have the same epoch.
    pub(super) copies_match: bool,
    /// Whether the other copy is unreadable, and so might have been newer.
    pub(super) is_only_copy: bool,
}

impl Catalog<'_> {
    /// Reads the newer readable copy. Returns `None` if the folder contains no store.
    pub(super) fn read(
        folder: &mut Folder,
        files: &BTreeSet<FileName>,
    ) -> Result<Option<LoadedCatalog>, StoreError> {
        let (mut readable, mut damaged) = (Vec::new(), Vec::new());
        for file in COPIES {
            let Some(bytes) = folder.read_whole(file)? else { continue };
            match Self::decode(&bytes)? {
                Some(catalog) => readable.push((catalog, bytes.len() as u64)),
                None => damaged.push(file),
            }
        }
        readable.sort_by_key(|(catalog, _)| catalog.epoch);
        let Some((catalog, size)) = readable.pop() else {
            let is_new =
                files.iter().all(|file| matches!(file.kind, FileKind::Draft | FileKind::Damaged));
            return if is_new { Ok(None) } else { Err(StoreError::NoCatalog) };
        };
        for file in damaged {
            folder.back_up_damaged(file, "the other copy is used, and nothing is lost")?;
        }
        let copies_match = readable.first().is_some_and(|(other, _)| other.epoch == catalog.epoch);
        Ok(Some(LoadedCatalog { catalog, size, copies_match, is_only_copy: readable.is_empty() }))
    }

    /// Writes both copies as `.draft` files, and returns the size of one.
    pub(super) fn write_drafts(&self, folder: &mut Folder) -> Result<u64, DiskError> {
        let (mut body, mut bytes) = (Vec::new(), Vec::new());
        encode(self, &mut body);
        if u32::try_from(body.len()).is_err() {
            return Err(DiskError::Other("the streams' and consumers' state passes 4 GiB".into()));
        }
        SALT.frame(&mut bytes, |out| out.extend(body));
        for draft in COPIES.map(draft_of) {
            folder.disk.create(draft)?;
            folder.disk.write(draft, 0, &bytes)?;
            folder.disk.sync(draft)?;
        }
        Ok(bytes.len() as u64)
    }

    /// Renames the drafts over the catalogs. After an error, either the old or the new catalog may
    /// be current, and the caller must read the disk to find out.
    pub(super) fn install(folder: &mut Folder) -> Result<(), DiskError> {
        // The files that the new catalog refers to must be durable before the catalog is.
        folder.disk.sync_folder()?;
        for file in COPIES {
            folder.disk.rename(draft_of(file), file)?;
        }
        folder.disk.sync_folder()
    }

    fn decode(bytes: &[u8]) -> Result<Option<Catalog<'static>>, StoreError> {
        let Some(body) = SALT.body(bytes).filter(|body| HEAD_LEN + body.len() == bytes.len())
        else {
            return Ok(None);
        };
        match postcard::from_bytes(body) {
            Ok(version) if version != VERSION => Err(StoreError::Version(version)),
            _ => Ok(postcard::from_bytes(body).ok()),
        }
    }
}

fn draft_of(file: FileName) -> FileName {
    FileKind::Draft.file(file.number)
}
