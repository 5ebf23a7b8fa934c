//! Chooses the folder of the store's files.
//!
//! At its start, nats-server deletes every plain file in the store directory. So in a directory that
//! it may be started on again, the store is kept in a subfolder, which it leaves alone.

use std::fs::{self, DirEntry};
use std::io;
use std::path::{Path, PathBuf};

use nats_core::disk::FileName;

use super::file_system::{FolderSync, create_folder};

const SUBFOLDER: &str = "_natsd_";

/// The folder of the store's files in the locked `directory`. If that is the subfolder, moves any
/// files of the store there. A move that is interrupted goes on at the next call.
pub(super) fn prepare(directory: &Path) -> io::Result<PathBuf> {
    let subfolder = directory.join(SUBFOLDER);
    if !subfolder.is_dir() && !children(directory).any(|entry| is_account(&entry)) {
        return Ok(directory.into());
    }
    create_folder(&subfolder)?;
    let is_store_file =
        |entry: &DirEntry| entry.file_name().to_str().and_then(FileName::parse).is_some();
    let files: Vec<_> =
        children(directory).filter(is_store_file).map(|it| it.file_name()).collect();
    if files.iter().any(|name| subfolder.join(name).exists()) {
        return Err(io::Error::other(format!(
            "it holds two stores of natsd, one in the numbered files and one in {SUBFOLDER}. Move \
             one of them away"
        )));
    }
    for name in &files {
        fs::rename(directory.join(name), subfolder.join(name))?;
    }
    if !files.is_empty() {
        FolderSync::new(&subfolder).sync()?;
        FolderSync::new(directory).sync()?;
    }
    Ok(subfolder)
}

fn children(folder: &Path) -> impl Iterator<Item = DirEntry> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten()
}

/// nats-server keeps each stream in `ACCOUNT/streams/NAME`, and a cluster's state in `_js_`.
fn is_account(entry: &DirEntry) -> bool {
    ["streams", "_js_"].iter().any(|name| children(&entry.path().join(name)).next().is_some())
}
