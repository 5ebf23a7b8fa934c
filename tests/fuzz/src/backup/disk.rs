//! An in-memory `Disk` with no IO faults.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use nats_core::parts::{Disk, DiskError, FileName};

type Files = BTreeMap<FileName, Vec<u8>>;

/// Clones of a `MemoryDisk` share the same files.
#[derive(Debug, Clone, Default)]
pub(super) struct MemoryDisk(Arc<Mutex<Files>>);

impl MemoryDisk {
    /// An independent disk with a copy of the files.
    pub(super) fn copy(&self) -> Self {
        Self(Arc::new(Mutex::new(self.files().clone())))
    }

    fn files(&self) -> MutexGuard<'_, Files> {
        self.0.lock().expect("the lock is not poisoned")
    }

    fn with_file<T>(
        &self,
        file: FileName,
        work: impl FnOnce(&mut Vec<u8>) -> T,
    ) -> Result<T, DiskError> {
        self.files().get_mut(&file).map(work).ok_or(DiskError::Missing(file))
    }
}

impl Disk for MemoryDisk {
    fn list(&self) -> Result<Vec<FileName>, DiskError> {
        Ok(self.files().keys().copied().collect())
    }

    fn size(&self, file: FileName) -> Result<u64, DiskError> {
        self.with_file(file, |bytes| bytes.len() as u64)
    }

    fn read(&self, file: FileName, offset: u64, buffer: &mut [u8]) -> Result<usize, DiskError> {
        self.with_file(file, |bytes| {
            let rest = bytes.get(offset as usize..).unwrap_or_default();
            let len = rest.len().min(buffer.len());
            buffer[..len].copy_from_slice(&rest[..len]);
            len
        })
    }

    fn create(&self, file: FileName) -> Result<(), DiskError> {
        self.files().insert(file, Vec::new());
        Ok(())
    }

    fn write(&self, file: FileName, offset: u64, new: &[u8]) -> Result<(), DiskError> {
        self.with_file(file, |bytes| {
            let end = offset as usize + new.len();
            bytes.extend_from_slice(&vec![0; end.saturating_sub(bytes.len())]);
            bytes[offset as usize..end].copy_from_slice(new);
        })
    }

    fn sync(&self, file: FileName) -> Result<(), DiskError> {
        self.with_file(file, |_| ())
    }

    fn rename(&self, from: FileName, to: FileName) -> Result<(), DiskError> {
        let bytes = self.files().remove(&from).ok_or(DiskError::Missing(from))?;
        self.files().insert(to, bytes);
        Ok(())
    }

    fn remove(&self, file: FileName) -> Result<(), DiskError> {
        self.files().remove(&file).map(drop).ok_or(DiskError::Missing(file))
    }

    fn sync_folder(&self) -> Result<(), DiskError> {
        Ok(())
    }
}
