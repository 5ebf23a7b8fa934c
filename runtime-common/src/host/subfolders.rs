//! Read access to the folders that nats-server has left in a store directory.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::time::UNIX_EPOCH;

use nats_core::parts::{FolderEntry, Subfolders};

#[derive(Debug)]
pub(super) struct HostSubfolders(pub(super) PathBuf);

impl Subfolders for HostSubfolders {
    fn list(&self, path: &str) -> Result<Vec<FolderEntry>, String> {
        let mut found = Vec::new();
        for entry in if_present(fs::read_dir(self.0.join(path)))?.into_iter().flatten() {
            let entry = entry.map_err(|error| error.to_string())?;
            // This follows links, by which operators put a stream on another disk. A link that leads
            // nowhere is an error, since that disk may only be unmounted.
            let metadata = match fs::metadata(entry.path()) {
                Err(error)
                    if entry.file_type().is_ok_and(|it| it.is_symlink()) && !path.is_empty() =>
                {
                    return Err(format!("{:?}: {error}", entry.file_name()));
                }
                other => if_present(other)?,
            };
            let Some(metadata) = metadata.filter(|it| it.is_file() || it.is_dir()) else {
                continue;
            };
            let modified =
                metadata.modified().ok().and_then(|it| it.duration_since(UNIX_EPOCH).ok());
            found.push(FolderEntry {
                name: entry.file_name().to_string_lossy().into(),
                is_folder: metadata.is_dir(),
                size: metadata.len(),
                modified: modified.unwrap_or_default().as_nanos() as u64,
            });
        }
        Ok(found)
    }

    fn read(&self, path: &str, max_len: usize) -> Result<Option<Vec<u8>>, String> {
        let path = self.0.join(path);
        match if_present(fs::metadata(&path))? {
            Some(it) if !it.is_file() => Err("not a regular file".into()),
            Some(it) if it.len() > max_len as u64 => Err(format!("larger than {max_len} bytes")),
            Some(_) => if_present(fs::read(path)),
            None => Ok(None),
        }
    }
}

fn if_present<T>(result: io::Result<T>) -> Result<Option<T>, String> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(None)
        }
        Err(error) => Err(error.to_string()),
    }
}
