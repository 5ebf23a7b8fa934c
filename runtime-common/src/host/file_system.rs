//! Bounded reads of files, and directory sync, which some network and FUSE file systems do not support.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Once;

/// Far larger than any real configuration or certificate. Stops the read of a path like
/// `/dev/zero`.
const MAX_FILE_SIZE: u64 = 128 << 20;

/// Reads a configuration file, or a file that the configuration refers to.
pub(crate) fn read_file(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match File::open(path)?.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes)? as u64 {
        ..=MAX_FILE_SIZE => Ok(bytes),
        _ => Err(io::Error::other(format!("larger than {MAX_FILE_SIZE} bytes"))),
    }
}

/// Makes the entries of one directory durable, if its file system supports that.
#[derive(Debug)]
pub(crate) struct FolderSync {
    folder: PathBuf,
    warning: Once,
}

impl FolderSync {
    pub(crate) fn new(folder: &Path) -> Self {
        Self { folder: folder.into(), warning: Once::new() }
    }

    /// Syncs the directory. If the file system does not support that, succeeds and warns once.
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
            outcome => outcome.map_err(|error| sync_error(&self.folder, &error)),
        }
    }
}

pub(crate) fn sync_folder(folder: &Path) -> io::Result<()> {
    // Only Unix needs a directory sync, or allows a directory to be opened as a file.
    if cfg!(unix) { File::open(folder)?.sync_all() } else { Ok(()) }
}

/// Adds the operation and the path to an `error` from [`sync_folder`].
pub(crate) fn sync_error(folder: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("could not sync folder {folder:?}: {error}"))
}

/// Whether `error`, from a sync or a lock, means that the file system does not support the call.
#[cfg(unix)]
pub(crate) fn is_unsupported(error: &io::Error) -> bool {
    use rustix::io::Errno;

    // macOS syncs with an `fcntl`, for which some file systems return `ENOTTY`.
    [Errno::INVAL, Errno::NOTSUP, Errno::OPNOTSUPP, Errno::NOSYS, Errno::NOLCK, Errno::NOTTY]
        .map(Some)
        .contains(&Errno::from_io_error(error))
}

#[cfg(not(unix))]
pub(crate) fn is_unsupported(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::Unsupported
}

/// Durably creates `folder` and its parents, with access for the owner only.
#[cfg(feature = "jetstream")]
pub(super) fn create_folder(folder: &Path) -> io::Result<()> {
    let folder = std::path::absolute(folder)?;
    let missing = folder.ancestors().take_while(|path| !path.exists()).count();
    let mut builder = std::fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(&folder)?;
    for parent in folder.ancestors().skip(1).take(missing) {
        match sync_folder(parent) {
            // The first sync of `folder` itself, on the same file system, logs the warning.
            Err(error) if is_unsupported(&error) => {}
            outcome => outcome.map_err(|error| sync_error(parent, &error))?,
        }
    }
    Ok(())
}
