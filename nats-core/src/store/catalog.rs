//! The catalog: the state of the store at its last checkpoint. Every other file depends on the
//! catalog, so there are two copies.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use serde::{Deserialize, Serialize};

use super::catalog_file::{CatalogFile, MAX_LEN, encode_file};
use super::disk::FileKind;
use super::folder::Folder;
use super::frame::{Salt, encode};
use super::index_snapshot::IndexSnapshot;
use super::replica::SavedMember;
use super::runs::Runs;
use super::segment::Segment;
use super::{
    ConsumerId, DiskError, FileName, Keyring, SavedConsumer, Storage, StoreError, StreamId,
    format_1,
};

/// The format version that this release writes. Every file records its version.
pub(super) const VERSION: u32 = 3;

const COPIES: [FileName; 2] = [FileKind::Catalog.file(0), FileKind::Catalog.file(1)];

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Catalog<'a> {
    pub(super) version: u32,
    /// The epoch of the log that follows this checkpoint.
    pub(super) epoch: u64,
    pub(super) salt: Salt,
    /// The number of that log's file.
    pub(super) log: u64,
    pub(super) last_id: u64,
    /// The highest file number given to segments or an index snapshot.
    pub(super) last_number: u64,
    /// The total of [`Segment::bytes`] that was written to each segment file, by file number.
    pub(super) files: BTreeMap<u64, u64>,
    #[serde(borrow)]
    pub(super) streams: BTreeMap<StreamId, SavedStream<'a>>,
    #[serde(skip)]
    pub(super) member: SavedMember<'a>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct SavedStream<'a> {
    pub(super) compress: bool,
    #[serde(with = "serde_bytes")]
    pub(super) meta: &'a [u8],
    pub(super) consumers: BTreeMap<ConsumerId, SavedConsumer>,
    pub(super) last_seq: u64,
    pub(super) last_time: Option<u64>,
    pub(super) live: Runs,
    pub(super) segments: Vec<Segment>,
    /// The file number and sequences of each segment that was merged into another, but whose file
    /// is still in use by other streams. An erase must rewrite those files too.
    pub(super) old_copies: Vec<(u64, Range<u64>)>,
    pub(super) index_snapshot: Option<IndexSnapshot>,
    /// The patterns and the end sequence of each purge that has begun and is not done.
    #[serde(borrow)]
    pub(super) purges: Vec<(Vec<&'a [u8]>, u64)>,
    /// The records of the messages that are in no segment yet, including removed ones.
    #[serde(skip)]
    pub(super) tail: Vec<&'a [u8]>,
}

impl SavedStream<'_> {
    pub(super) fn storage(&self) -> Storage {
        if self.compress { Storage::Compressed } else { Storage::File }
    }
}

/// A catalog that is known to be valid, in plain form. Jobs decode this copy, so they are
/// not affected by damage to the files.
#[derive(Debug, Clone)]
pub(super) struct EncodedCatalog(Arc<Vec<u8>>);

/// The catalog that was read, and the state of its second copy.
#[derive(Debug)]
pub(super) struct LoadedCatalog {
    pub(super) encoded: EncodedCatalog,
    /// Whether both copies are readable and equal.
    pub(super) copies_match: bool,
    /// Whether the other copy is unreadable, and so might have been newer.
    pub(super) is_only_copy: bool,
}

impl Catalog<'_> {
    pub(super) fn empty(salt: Salt) -> Self {
        let (files, streams) = (BTreeMap::new(), BTreeMap::new());
        let (version, member) = (VERSION, SavedMember::default());
        Self { version, epoch: 0, salt, log: 0, last_id: 0, last_number: 0, files, streams, member }
    }

    pub(super) fn encode(&self) -> Result<EncodedCatalog, DiskError> {
        let mut body = Vec::new();
        encode(self, &mut body);
        if !self.member.is_empty() {
            encode(&self.member, &mut body);
        }
        if body.len() > MAX_LEN {
            return Err(DiskError::Other("the streams' and consumers' state passes 4 GiB".into()));
        }
        body.shrink_to_fit();
        Ok(EncodedCatalog(Arc::new(body)))
    }
}

impl EncodedCatalog {
    /// Reads the newer readable copy, and gives the folder its keys. Returns `None` if the folder
    /// contains no store.
    pub(super) fn read(
        folder: &mut Folder<'_>,
        files: &BTreeSet<FileName>,
        keyring: &mut Keyring,
    ) -> Result<Option<LoadedCatalog>, StoreError> {
        let (mut readable, mut damaged) = (Vec::new(), Vec::new());
        for file in COPIES {
            let Some(bytes) = folder.read_whole(file)? else { continue };
            let copy = CatalogFile::decode(&bytes, keyring)?;
            let catalog = copy.as_ref().map(|copy| decode(&copy.catalog)).transpose()?.flatten();
            match catalog.map(|catalog| catalog.epoch).zip(copy) {
                Some(found) => readable.push(found),
                None => damaged.push(file),
            }
        }
        readable.sort_by_key(|&(epoch, _)| epoch);
        let Some((_, newest)) = readable.pop() else {
            let is_new =
                files.iter().all(|file| matches!(file.kind, FileKind::Draft | FileKind::Damaged));
            return if is_new { Ok(None) } else { Err(StoreError::NoCatalog) };
        };
        folder.keys = newest.keys(keyring)?;
        for file in damaged {
            folder.back_up_damaged(file, "the other copy is used, and nothing is lost")?;
        }
        let copies_match =
            readable.first().is_some_and(|(_, other)| other.catalog == newest.catalog);
        let encoded = Self(Arc::new(newest.catalog));
        Ok(Some(LoadedCatalog { encoded, copies_match, is_only_copy: readable.is_empty() }))
    }

    pub(super) fn len(&self) -> u64 {
        self.0.len() as u64
    }

    pub(super) fn decode(&self) -> Catalog<'_> {
        decode(&self.0).ok().flatten().expect("the catalog was checked when it was read")
    }

    /// Writes both copies as `.draft` files.
    pub(super) fn write_drafts(&self, folder: &Folder<'_>) -> Result<(), DiskError> {
        let bytes = encode_file(&self.0, &folder.keys);
        let write = |draft| {
            folder.disk.create(draft)?;
            folder.disk.write(draft, 0, &bytes)?;
            folder.disk.sync(draft)
        };
        let drafts = COPIES.map(draft_of);
        // A draft that cannot be removed is replaced by the next one.
        let remove_all = |_: &_| drafts.into_iter().for_each(|draft| drop(folder.remove(draft)));
        drafts.into_iter().try_for_each(write).inspect_err(remove_all)
    }

    /// Renames the drafts over the catalogs. After an error, either the old or the new catalog may
    /// be current.
    pub(super) fn install(folder: &Folder<'_>) -> Result<(), DiskError> {
        // The files that the new catalog refers to must be durable before the catalog is.
        folder.disk.sync_folder()?;
        for file in COPIES {
            folder.disk.rename(draft_of(file), file)?;
        }
        folder.disk.sync_folder()
    }
}

fn decode(body: &[u8]) -> Result<Option<Catalog<'_>>, StoreError> {
    match postcard::from_bytes(body) {
        Ok(1) => Ok(format_1::decode_catalog(body)),
        // Format 3 only adds to format 2.
        Ok(2..=VERSION) | Err(_) => {
            Ok(postcard::take_from_bytes(body).ok().and_then(|(catalog, rest)| match rest {
                [] => Some(catalog),
                _ => Some(Catalog { member: postcard::from_bytes(rest).ok()?, ..catalog }),
            }))
        }
        Ok(version) => Err(StoreError::Version(version)),
    }
}

fn draft_of(file: FileName) -> FileName {
    FileKind::Draft.file(file.number)
}
