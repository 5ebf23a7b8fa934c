//! The store's [`Disk`], implemented on a file system directory.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
#[cfg(unix)]
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nats_core::disk::{Disk, DiskError, FileName};
use nats_core::parts::Subfolders;
use parking_lot::Mutex;

use super::file_system::{FolderSync, create_folder, is_unsupported};
use super::store_folder;
use super::subfolders::HostSubfolders;
use crate::jetstream::close_stopping_store;

/// The most files kept open at once, to leave file descriptors for sockets.
const MAX_OPEN_FILES: usize = 32;

/// How long to wait for the lock. A killed server holds it until its last write ends.
const LOCK_TIMEOUT: Duration = Duration::from_secs(2);

/// Why a directory cannot hold the store.
#[derive(Debug, thiserror::Error)]
pub(crate) enum FolderError {
    #[error("storage directory is not a directory: {0:?}")]
    NotAFolder(PathBuf),
    #[error("could not create storage directory {0:?}: {1}")]
    Create(PathBuf, io::Error),
    #[error("storage directory {0:?} is not writable: {1}")]
    NotWritable(PathBuf, io::Error),
    #[error("could not lock storage directory {0:?}: {1}")]
    Lock(PathBuf, io::Error),
    #[error("storage directory {0:?} is in use by another server")]
    Locked(PathBuf),
    #[error("could not use storage directory {0:?}: {1}")]
    Use(PathBuf, io::Error),
}

/// A store directory. Locked against other servers until dropped, if the file system supports
/// locks.
#[derive(Debug)]
pub(crate) struct FolderDisk {
    /// The folder of the store's files: the store directory, or a subfolder of it.
    folder: PathBuf,
    /// The open files, from least to most recently used.
    open: Mutex<Vec<(FileName, Arc<OpenFile>)>>,
    folder_sync: FolderSync,
    subfolders: HostSubfolders,
    _lock: File,
}

#[derive(Debug)]
struct OpenFile {
    file: File,
    /// Whether the file has been written since its last sync. Such a file is closed last, since the
    /// error of a delayed write may be reported only to the descriptor that wrote.
    is_unsynced: AtomicBool,
}

impl FolderDisk {
    /// Creates `folder` if it is missing, and locks it.
    pub(crate) fn open(folder: &Path) -> Result<Self, FolderError> {
        if folder.ancestors().any(|path| path.exists() && !path.is_dir()) {
            return Err(FolderError::NotAFolder(folder.into()));
        }
        create_folder(folder).map_err(|error| FolderError::Create(folder.into(), error))?;
        let lock = lock(folder)?;
        let files =
            store_folder::prepare(folder).map_err(|it| FolderError::Use(folder.into(), it))?;
        Ok(Self {
            folder_sync: FolderSync::new(&files),
            folder: files,
            open: Mutex::default(),
            subfolders: HostSubfolders(folder.into()),
            _lock: lock,
        })
    }

    fn path(&self, name: FileName) -> PathBuf {
        self.folder.join(name.to_string())
    }

    /// No system call is made while the list of open files is locked, so that a slow one delays no
    /// other job.
    fn with_file<T>(
        &self,
        name: FileName,
        work: impl FnOnce(&OpenFile) -> io::Result<T>,
    ) -> Result<T, DiskError> {
        let file = self.find_open(name).map_or_else(|| self.open_file(name, false), Ok);
        file.and_then(|file| work(&file)).map_err(|error| file_error(name, &error))
    }

    fn find_open(&self, name: FileName) -> Option<Arc<OpenFile>> {
        let mut open = self.open.lock();
        let at = open.iter().rposition(|(open, _)| *open == name)?;
        open[at..].rotate_left(1);
        open.last().map(|(_, file)| file.clone())
    }

    fn open_file(&self, name: FileName, creates: bool) -> io::Result<Arc<OpenFile>> {
        let mut options = File::options();
        options.read(true).write(true).create(creates).truncate(creates);
        let file = options.open(self.path(name))?;
        let file = Arc::new(OpenFile { file, is_unsynced: AtomicBool::new(false) });
        let mut open = self.open.lock();
        let evicted = (open.len() == MAX_OPEN_FILES).then(|| {
            let synced = open.iter().position(|(_, it)| !it.is_unsynced.load(Relaxed));
            open.remove(synced.unwrap_or(0))
        });
        open.push((name, file.clone()));
        drop((open, evicted));
        // Another job may have removed the file meanwhile, and an open file keeps its disk space.
        if !creates && !self.path(name).exists() {
            self.close(name);
        }
        Ok(file)
    }

    fn close(&self, name: FileName) {
        let closed: Vec<_> = self.open.lock().extract_if(.., |(open, _)| *open == name).collect();
        drop(closed);
    }

    fn folder_error(&self, error: &io::Error) -> DiskError {
        DiskError::Other(format!("{}: {error}", self.folder.display()))
    }
}

impl Disk for FolderDisk {
    fn list(&self) -> Result<Vec<FileName>, DiskError> {
        let entries = fs::read_dir(&self.folder).and_then(Iterator::collect::<io::Result<Vec<_>>>);
        let entries = entries.map_err(|error| self.folder_error(&error))?;
        Ok(entries
            .iter()
            .filter_map(|entry| FileName::parse(entry.file_name().to_str()?))
            .collect())
    }

    fn size(&self, name: FileName) -> Result<u64, DiskError> {
        self.with_file(name, |OpenFile { file, .. }| Ok(file.metadata()?.len()))
    }

    fn read(&self, name: FileName, offset: u64, buffer: &mut [u8]) -> Result<usize, DiskError> {
        self.with_file(name, |OpenFile { file, .. }| {
            let mut filled = 0;
            while filled < buffer.len() {
                match file.read_at(&mut buffer[filled..], offset + filled as u64) {
                    Ok(0) => break,
                    Ok(read) => filled += read,
                    Err(error) if error.kind() == ErrorKind::Interrupted => {}
                    Err(error) => return Err(error),
                }
            }
            Ok(filled)
        })
    }

    fn create(&self, name: FileName) -> Result<(), DiskError> {
        self.close(name);
        self.open_file(name, true).map(drop).map_err(|error| file_error(name, &error))
    }

    fn write(&self, name: FileName, offset: u64, bytes: &[u8]) -> Result<(), DiskError> {
        self.with_file(name, |OpenFile { file, is_unsynced }| {
            is_unsynced.store(true, Relaxed);
            file.write_all_at(bytes, offset)
        })
    }

    #[cfg(target_os = "linux")]
    fn allocate(&self, name: FileName, from: u64, to: u64) -> Result<(), DiskError> {
        use rustix::fs::{FallocateFlags, fallocate};
        use rustix::io::retry_on_intr;

        self.with_file(name, |OpenFile { file, .. }| {
            let allocate = || fallocate(file, FallocateFlags::empty(), from, to - from);
            match retry_on_intr(allocate).map_err(io::Error::from) {
                Err(error) if is_unsupported(&error) => {
                    let zeros = vec![0; 64 << 10];
                    (from..to).step_by(zeros.len()).try_for_each(|at| {
                        file.write_all_at(&zeros[..(to - at).min(zeros.len() as u64) as usize], at)
                    })
                }
                result => result,
            }
        })
    }

    fn sync(&self, name: FileName) -> Result<(), DiskError> {
        let add_context =
            |error: io::Error| io::Error::new(error.kind(), format!("could not sync: {error}"));
        self.with_file(name, |OpenFile { file, is_unsynced }| {
            is_unsynced.store(false, Relaxed);
            file.sync_data().map_err(add_context)
        })
    }

    fn rename(&self, from: FileName, to: FileName) -> Result<(), DiskError> {
        self.close(from);
        self.close(to);
        fs::rename(self.path(from), self.path(to)).map_err(|error| file_error(from, &error))
    }

    fn remove(&self, name: FileName) -> Result<(), DiskError> {
        // Only Unix can remove a file that is open.
        self.close(name);
        let removed = fs::remove_file(self.path(name));
        self.close(name);
        removed.map_err(|error| file_error(name, &error))
    }

    fn sync_folder(&self) -> Result<(), DiskError> {
        self.folder_sync.sync().map_err(|error| DiskError::Other(error.to_string()))
    }

    fn capacity(&self) -> Option<u64> {
        // Count the store's own files as available, or each restart would lower the limit.
        Some(free_space(&self.folder)? + folder_size(&self.folder))
    }

    fn subfolders(&self) -> Option<&dyn Subfolders> {
        Some(&self.subfolders)
    }
}

fn folder_size(folder: &Path) -> u64 {
    let files = fs::read_dir(folder).into_iter().flatten();
    files.filter_map(|file| Some(file.ok()?.metadata().ok()?.len())).sum()
}

#[cfg(unix)]
fn free_space(folder: &Path) -> Option<u64> {
    let disk = rustix::fs::statvfs(folder).ok()?;
    disk.f_bavail.checked_mul(disk.f_frsize)
}

#[cfg(not(unix))]
fn free_space(_: &Path) -> Option<u64> {
    None
}

/// Positional reads and writes for Windows.
#[cfg(windows)]
trait FileExt: std::os::windows::fs::FileExt {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.seek_read(buffer, offset)
    }

    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut written = 0;
        while written < bytes.len() {
            match self.seek_write(&bytes[written..], offset + written as u64)? {
                0 => return Err(ErrorKind::WriteZero.into()),
                count => written += count,
            }
        }
        Ok(())
    }
}

#[cfg(windows)]
impl FileExt for File {}

fn file_error(name: FileName, error: &io::Error) -> DiskError {
    match error.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => DiskError::Full,
        ErrorKind::NotFound => DiskError::Missing(name),
        _ => DiskError::Other(format!("{name}: {error}")),
    }
}

fn lock(folder: &Path) -> Result<File, FolderError> {
    let not_writable = |error| FolderError::NotWritable(folder.into(), error);
    let file = File::options()
        .append(true)
        .create(true)
        .open(folder.join("lock"))
        .map_err(not_writable)?;
    let started = Instant::now();
    // A folder that can be used may have no canonical path, as in another mount namespace.
    let canonical = |path: &Path| fs::canonicalize(path).unwrap_or_else(|_| path.into());
    loop {
        close_stopping_store(|other| canonical(other) == canonical(folder));
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(error)) if is_unsupported(&error) => {
                log::warn!(
                    target: "natsd",
                    "The file system of {folder:?} cannot lock files ({error}): nothing stops a \
                     second server from using that directory, which would destroy the store"
                );
                return Ok(file);
            }
            Err(TryLockError::Error(error)) => return Err(FolderError::Lock(folder.into(), error)),
            Err(TryLockError::WouldBlock) if started.elapsed() > LOCK_TIMEOUT => {
                return Err(FolderError::Locked(folder.into()));
            }
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
        }
    }
}
