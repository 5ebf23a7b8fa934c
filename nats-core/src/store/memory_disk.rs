//! A [`Disk`] whose files are in memory.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;

use spin::Mutex;

use super::sparse_file::SparseFile;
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
    files: BTreeMap<FileName, SparseFile>,
    /// The sum of the files' lengths.
    used: u64,
}

impl Folder {
    fn file(&mut self, name: FileName) -> Result<&mut SparseFile, DiskError> {
        self.files.get_mut(&name).ok_or(DiskError::Missing(name))
    }

    /// Makes a file at least `len` bytes long.
    fn grow(
        &mut self,
        name: FileName,
        len: u64,
        capacity: u64,
    ) -> Result<&mut SparseFile, DiskError> {
        let file = self.files.get_mut(&name).ok_or(DiskError::Missing(name))?;
        let added = len.saturating_sub(file.len() as u64);
        if added > capacity - self.used {
            return Err(DiskError::Full);
        }
        file.extend_to(usize::try_from(len).map_err(|_| DiskError::Full)?);
        self.used += added;
        Ok(file)
    }

    /// Returns the removed file, so that the caller can free it after it has released the lock.
    fn remove(&mut self, name: FileName) -> Option<SparseFile> {
        self.files.remove(&name).inspect(|file| self.used -= file.len() as u64)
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
        Ok(self.folder.lock().file(file)?.len() as u64)
    }

    fn read(&self, file: FileName, offset: u64, buffer: &mut [u8]) -> Result<usize, DiskError> {
        Ok(self.folder.lock().file(file)?.read(offset, buffer))
    }

    fn create(&self, file: FileName) -> Result<(), DiskError> {
        let mut folder = self.folder.lock();
        let replaced = folder.remove(file);
        folder.files.insert(file, SparseFile::default());
        drop((folder, replaced));
        Ok(())
    }

    fn write(&self, file: FileName, offset: u64, bytes: &[u8]) -> Result<(), DiskError> {
        let end = offset.saturating_add(bytes.len() as u64);
        self.folder.lock().grow(file, end, self.capacity)?.write(offset as usize, bytes);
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
