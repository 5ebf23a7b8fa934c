//! What the store needs of a file system.

use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;

/// One flat folder of files. Calls may block, so they are made on a thread that serves no socket.
///
/// After a power cut, a write that was not followed by [`sync`](Self::sync) may be missing in any
/// part, and so may a change to the folder that was not followed by
/// [`sync_folder`](Self::sync_folder).
pub trait Disk: fmt::Debug + Send {
    /// The files whose names [`FileName::parse`] accepts.
    fn list(&mut self) -> Result<Vec<FileName>, DiskError>;

    /// The length of a file.
    fn size(&mut self, file: FileName) -> Result<u64, DiskError>;

    /// Reads from `offset` until `buffer` is full or the file ends, and returns how much it read.
    fn read(&mut self, file: FileName, offset: u64, buffer: &mut [u8]) -> Result<usize, DiskError>;

    /// Makes an empty file, in place of any that has the name.
    fn create(&mut self, file: FileName) -> Result<(), DiskError>;

    /// Writes all of `bytes` at `offset`, which may make the file longer.
    fn write(&mut self, file: FileName, offset: u64, bytes: &[u8]) -> Result<(), DiskError>;

    /// Makes the contents and length of a file durable.
    fn sync(&mut self, file: FileName) -> Result<(), DiskError>;

    /// Renames a file in one step, in place of any that has the name.
    fn rename(&mut self, from: FileName, to: FileName) -> Result<(), DiskError>;

    /// Removes a file.
    fn remove(&mut self, file: FileName) -> Result<(), DiskError>;

    /// Makes every creation, renaming and removal durable.
    fn sync_folder(&mut self) -> Result<(), DiskError>;
}

/// Why a call to a [`Disk`] failed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DiskError {
    /// There is no room left, or a quota is used up.
    #[error("no space left on device")]
    Full,
    /// The file is not there.
    #[error("{0} is missing")]
    Missing(FileName),
    /// Anything else, in the system's words.
    #[error("{0}")]
    Other(String),
}

/// The name of a file in the store: a number and a kind, so no client's text is ever in a path.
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
    /// A file that gets its real name once it is whole.
    Draft,
    /// A copy of a damaged file, which only the operator removes.
    Damaged,
}

impl FileKind {
    const ALL: [Self; 6] =
        [Self::Catalog, Self::Log, Self::Segment, Self::Index, Self::Draft, Self::Damaged];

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
        }
    }
}

impl FileName {
    /// The file that displays as `name`, if the store could have made it.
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
