//! Syncing a folder, which some network and FUSE file systems do not offer.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Once;

/// Makes the names in one folder durable, as far as its file system can.
#[derive(Debug)]
pub(crate) struct FolderSync {
    folder: PathBuf,
    warning: Once,
}

impl FolderSync {
    pub(crate) fn new(folder: &Path) -> Self {
        Self { folder: folder.into(), warning: Once::new() }
    }

    /// Succeeds, with one warning in all, if the file system has no such call.
    pub(crate) fn sync(&self) -> io::Result<()> {
        match sync_folder(&self.folder) {
            Err(error) if is_unsupported(&error) => {
                self.warning.call_once(|| {
                    log::warn!(
                        target: "natsd",
                        "The file system of {:?} cannot sync folders ({error}): a power cut may \
                         lose files that were just created or renamed there",
                        self.folder
                    );
                });
                Ok(())
            }
            outcome => outcome.map_err(|error| sync_failure(&self.folder, &error)),
        }
    }
}

pub(crate) fn sync_folder(folder: &Path) -> io::Result<()> {
    // Only Unix needs a folder to be synced, or lets it be opened as a file.
    if cfg!(unix) { File::open(folder)?.sync_all() } else { Ok(()) }
}

/// Adds to the `error` of [`sync_folder`] what it was that failed.
pub(crate) fn sync_failure(folder: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("could not sync folder {folder:?}: {error}"))
}

/// Whether `error`, from a sync or a lock, says that the file system does not offer that call.
#[cfg(unix)]
pub(crate) fn is_unsupported(error: &io::Error) -> bool {
    use rustix::io::Errno;

    // macOS syncs with an `fcntl`, which some file systems answer with `ENOTTY`.
    [Errno::INVAL, Errno::NOTSUP, Errno::OPNOTSUPP, Errno::NOSYS, Errno::NOLCK, Errno::NOTTY]
        .map(Some)
        .contains(&Errno::from_io_error(error))
}

#[cfg(not(unix))]
pub(crate) fn is_unsupported(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::Unsupported
}
