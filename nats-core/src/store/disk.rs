//! The file system interface of the store.

use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;
use core::ops::Range;

/// One flat folder of files. Only jobs call a disk, so calls may block. Jobs run on several threads
/// at once, but no two change the same file.
///
/// After a power cut, a write that was not followed by [`sync`](Self::sync) may be missing in any
/// part, and so may a change to the folder that was not followed by
/// [`sync_folder`](Self::sync_folder).
pub trait Disk: fmt::Debug + Send + Sync {
    /// The files whose names [`FileName::parse`] accepts.
    fn list(&self) -> Result<Vec<FileName>, DiskError>;

    /// The length of a file.
    fn size(&self, file: FileName) -> Result<u64, DiskError>;

    /// Reads from `offset` until `buffer` is full or the file ends, and returns the bytes read.
    fn read(&self, file: FileName, offset: u64, buffer: &mut [u8]) -> Result<usize, DiskError>;

    /// Creates an empty file, replacing any file with that name.
    fn create(&self, file: FileName) -> Result<(), DiskError>;

    /// Writes all of `bytes` at `offset`, which may make the file longer.
    fn write(&self, file: FileName, offset: u64, bytes: &[u8]) -> Result<(), DiskError>;

    /// Extends a file from the length `from` to `to`, and reserves disk space for the new part,
    /// which reads as zeros. After an error, the file may have any length in between.
    fn allocate(&self, file: FileName, from: u64, to: u64) -> Result<(), DiskError> {
        write_zeros(self, file, from..to)
    }

    /// Makes the contents and length of a file durable.
    fn sync(&self, file: FileName) -> Result<(), DiskError>;

    /// Renames a file atomically, replacing any file with the new name.
    fn rename(&self, from: FileName, to: FileName) -> Result<(), DiskError>;

    /// Removes a file.
    fn remove(&self, file: FileName) -> Result<(), DiskError>;

    /// Makes every creation, renaming and removal durable.
    fn sync_folder(&self) -> Result<(), DiskError>;

    /// The bytes that the store can have: the free space and the store's own files. Three quarters
    /// of that are the default of `max_file_store`.
    fn capacity(&self) -> Option<u64> {
        None
    }

    /// The folders beside the store's files, where nats-server may have left streams to import.
    #[doc(hidden)]
    fn subfolders(&self) -> Option<&dyn Subfolders> {
        None
    }
}

/// Read access to the folders in a store's directory. A path is relative, with `/` between its
/// names. An error is the operating system's message.
pub trait Subfolders: fmt::Debug {
    /// The entries of a folder, in any order. There are none if `path` is no folder.
    fn list(&self, path: &str) -> Result<Vec<FolderEntry>, String>;

    /// The contents of a file, or `None` if it is missing. Fails if it has over `max_len` bytes.
    fn read(&self, path: &str, max_len: usize) -> Result<Option<Vec<u8>>, String>;
}

/// A file or a folder in [`Subfolders`].
#[derive(Debug)]
pub struct FolderEntry {
    /// The last name of its path.
    pub name: String,
    /// Whether it is a folder, or a link to one.
    pub is_folder: bool,
    /// A file's length.
    pub size: u64,
    /// The time of its last change, in Unix nanoseconds.
    pub modified: u64,
}

static ZEROS: [u8; 4096] = [0; 4096];

/// The length of `bytes` without the pages at its end that hold only zeros.
pub(super) fn len_before_zero_pages(bytes: &[u8]) -> usize {
    let last = bytes.chunks(ZEROS.len()).rposition(|page| *page != ZEROS[..page.len()]);
    last.map_or(0, |last| bytes.len().min((last + 1) * ZEROS.len()))
}

/// Writes zeros one page at a time: Linux caches a large write as one unit, and later syncs would
/// walk all of it.
pub(super) fn write_zeros(
    disk: &(impl Disk + ?Sized),
    file: FileName,
    Range { mut start, end }: Range<u64>,
) -> Result<(), DiskError> {
    let page = ZEROS.len() as u64;
    while start < end {
        let len = (page - start % page).min(end - start);
        disk.write(file, start, &ZEROS[..len as usize])?;
        start += len;
    }
    Ok(())
}

/// Why a call to a [`Disk`] failed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DiskError {
    /// The disk is full, or a quota is exhausted.
    #[error("no space left on device")]
    Full,
    /// The file does not exist.
    #[error("{0} is missing")]
    Missing(FileName),
    /// Any other error, with the operating system's message.
    #[error("{0}")]
    Other(String),
}

/// The name of a file in the store: a number and a kind, so a path never contains client input.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileName {
    pub(super) kind: FileKind,
    pub(super) number: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum FileKind {
    Catalog,
    Log,
    Segment,
    Index,
    /// A catalog being written, which is renamed once it is complete.
    Draft,
    /// A copy of a damaged file, which only the operator removes.
    Damaged,
    /// Holds disk space for the time when the disk is full.
    Reserve,
}

impl FileKind {
    const ALL: [Self; 7] = [
        Self::Catalog,
        Self::Log,
        Self::Segment,
        Self::Index,
        Self::Draft,
        Self::Damaged,
        Self::Reserve,
    ];

    pub(super) const fn file(self, number: u64) -> FileName {
        FileName { kind: self, number }
    }

    fn extension(self) -> &'static str {
        match self {
            Self::Catalog => "catalog",
            Self::Log => "log",
            Self::Segment => "segment",
            Self::Index => "index",
            Self::Draft => "draft",
            Self::Damaged => "damaged",
            Self::Reserve => "reserve",
        }
    }
}

impl FileName {
    /// Parses a file name. Returns `None` unless `name` is exactly as the store would write it.
    pub fn parse(name: &str) -> Option<Self> {
        let (number, extension) = name.split_once('.')?;
        let kind = FileKind::ALL.into_iter().find(|kind| kind.extension() == extension)?;
        Some(kind.file(number.parse().ok()?)).filter(|file| alloc::format!("{file}") == name)
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.number, self.kind.extension())
    }
}
