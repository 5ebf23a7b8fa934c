//! A [`Disk`] whose files are in memory.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;

use spin::Mutex;

use super::{Disk, DiskError, FileName};

/// A [`Disk`] that keeps its files in memory. Clones share the files, so a store outlives its
/// server for as long as a clone does.
#[derive(Debug, Clone)]
pub struct MemoryDisk {
    folder: Arc<Mutex<Folder>>,
    capacity: u64,
}

#[derive(Debug, Default)]
struct Folder {
    files: BTreeMap<FileName, File>,
    /// The sum of the files' lengths.
    used: u64,
}

#[derive(Default)]
struct File {
    /// The start of the file. The rest is zeros, which take no memory.
    bytes: Vec<u8>,
    len: u64,
}

/// Leaves out the contents.
impl core::fmt::Debug for File {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("File").field("len", &self.len).finish_non_exhaustive()
    }
}

impl Folder {
    fn file(&mut self, name: FileName) -> Result<&mut File, DiskError> {
        self.files.get_mut(&name).ok_or(DiskError::Missing(name))
    }

    /// Makes a file at least `len` bytes long.
    fn grow(&mut self, name: FileName, len: u64, capacity: u64) -> Result<&mut File, DiskError> {
        let file = self.files.get_mut(&name).ok_or(DiskError::Missing(name))?;
        let added = len.saturating_sub(file.len);
        if added > capacity - self.used {
            return Err(DiskError::Full);
        }
        (self.used, file.len) = (self.used + added, file.len + added);
        Ok(file)
    }

    /// Returns the removed file, so that the caller can free it after it has released the lock.
    fn remove(&mut self, name: FileName) -> Option<File> {
        self.files.remove(&name).inspect(|file| self.used -= file.len)
    }
}

impl MemoryDisk {
    /// An empty disk, which is full once its files have `capacity` bytes together.
    pub fn new(capacity: u64) -> Self {
        Self { folder: Arc::default(), capacity }
    }
}

impl Disk for MemoryDisk {
    fn list(&self) -> Result<Vec<FileName>, DiskError> {
        Ok(self.folder.lock().files.keys().copied().collect())
    }

    fn size(&self, file: FileName) -> Result<u64, DiskError> {
        Ok(self.folder.lock().file(file)?.len)
    }

    fn read(&self, file: FileName, offset: u64, buffer: &mut [u8]) -> Result<usize, DiskError> {
        let mut folder = self.folder.lock();
        let file = folder.file(file)?;
        let len = file.len.saturating_sub(offset).min(buffer.len() as u64) as usize;
        let stored = usize::try_from(offset).ok().and_then(|at| file.bytes.get(at..));
        let stored = stored.unwrap_or_default();
        let (copied, zeros) = buffer[..len].split_at_mut(stored.len().min(len));
        copied.copy_from_slice(&stored[..copied.len()]);
        zeros.fill(0);
        Ok(len)
    }

    fn create(&self, file: FileName) -> Result<(), DiskError> {
        let mut folder = self.folder.lock();
        let replaced = folder.remove(file);
        folder.files.insert(file, File::default());
        drop((folder, replaced));
        Ok(())
    }

    fn write(&self, file: FileName, offset: u64, bytes: &[u8]) -> Result<(), DiskError> {
        let end = offset.saturating_add(bytes.len() as u64);
        let start = usize::try_from(end).map_err(|_| DiskError::Full)? - bytes.len();
        put(&mut self.folder.lock().grow(file, end, self.capacity)?.bytes, start, bytes);
        Ok(())
    }

    fn allocate(&self, file: FileName, _: u64, to: u64) -> Result<(), DiskError> {
        self.folder.lock().grow(file, to, self.capacity).map(drop)
    }

    fn sync(&self, file: FileName) -> Result<(), DiskError> {
        self.folder.lock().file(file).map(drop)
    }

    fn rename(&self, from: FileName, to: FileName) -> Result<(), DiskError> {
        let mut folder = self.folder.lock();
        let file = folder.files.remove(&from).ok_or(DiskError::Missing(from))?;
        let replaced = folder.remove(to);
        folder.files.insert(to, file);
        drop((folder, replaced));
        Ok(())
    }

    fn remove(&self, file: FileName) -> Result<(), DiskError> {
        let removed = self.folder.lock().remove(file);
        removed.map(drop).ok_or(DiskError::Missing(file))
    }

    fn sync_folder(&self) -> Result<(), DiskError> {
        Ok(())
    }

    fn capacity(&self) -> Option<u64> {
        Some(self.capacity)
    }
}

/// Writes `bytes` into `file` at `offset`. A gap before `offset` is filled with zeros.
pub(super) fn put(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    if file.len() < offset {
        // Unlike `resize`, this is fast in a debug build too.
        file.extend_from_slice(&alloc::vec![0; offset - file.len()]);
    }
    let (overwritten, appended) = bytes.split_at(bytes.len().min(file.len() - offset));
    file[offset..][..overwritten.len()].copy_from_slice(overwritten);
    file.extend_from_slice(appended);
}

#[cfg(test)]
mod tests {
    use super::super::disk::FileKind;
    use super::*;

    const A: FileName = FileKind::Log.file(1);
    const B: FileName = FileKind::Log.file(2);

    #[test]
    fn gaps_and_allocated_space_read_as_zeros() {
        let disk = MemoryDisk::new(100);
        disk.create(A).unwrap();
        disk.write(A, 2, b"abc").unwrap();
        disk.write(A, 4, b"de").unwrap();
        disk.allocate(A, 6, 8).unwrap();
        let mut buffer = [9; 10];
        assert_eq!(disk.read(A, 1, &mut buffer), Ok(7));
        assert_eq!(&buffer[..7], b"\0abde\0\0");
        assert_eq!(disk.read(A, 9, &mut buffer), Ok(0));
    }

    #[test]
    fn replaced_and_removed_files_return_their_space() {
        let disk = MemoryDisk::new(10);
        for file in [A, B] {
            disk.create(file).unwrap();
            disk.write(file, 0, b"12345").unwrap();
        }
        assert_eq!(disk.write(A, 5, b"6"), Err(DiskError::Full));
        disk.rename(B, A).unwrap();
        disk.write(A, 5, b"67890").unwrap();
        assert_eq!(disk.remove(B), Err(DiskError::Missing(B)));
        disk.remove(A).unwrap();
        disk.create(B).unwrap();
        assert_eq!(disk.allocate(B, 0, 10), Ok(()));
    }
}
