//! A [`Directory`] on the file system.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::file_system::{FolderSync, sync_folder};
use crate::runtime::Directory;

/// The temporary file that is written and then renamed. Only one file is written at a time.
const TEMP_FILE: &str = "natsd-draft";

pub(crate) struct HostDirectory {
    path: PathBuf,
    folder_sync: FolderSync,
}

impl HostDirectory {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        fs::create_dir_all(path)?;
        if fs::read_dir(path)?.next().is_none() {
            // Any ancestor may be new. Errors are ignored: an unreadable ancestor already existed.
            for parent in fs::canonicalize(path)?.ancestors().skip(1) {
                let _ = sync_folder(parent);
            }
        }
        Ok(Self { path: path.into(), folder_sync: FolderSync::new(path) })
    }
}

impl Directory for HostDirectory {
    fn list(&self) -> io::Result<Vec<String>> {
        let entries = fs::read_dir(&self.path)?.collect::<io::Result<Vec<_>>>()?;
        Ok(entries.iter().filter_map(|entry| entry.file_name().into_string().ok()).collect())
    }

    fn read(&self, name: &str) -> io::Result<Vec<u8>> {
        fs::read(self.path.join(name))
    }

    fn write(&self, name: &str, contents: &[u8]) -> io::Result<()> {
        let mut file = File::create(self.path.join(TEMP_FILE))?;
        file.write_all(contents)?;
        file.sync_data()?;
        self.rename(TEMP_FILE, name)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))?;
        self.folder_sync.sync()
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))?;
        self.folder_sync.sync()
    }
}
