//! The log file, and its rotation by size.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{self, Path, PathBuf};

use jiff::Timestamp;
use jiff::civil::DateTime;

use super::line::{Layout, Line, Severity};

/// The suffix of a backup's file name. The time is in UTC, so that names sort by age across
/// daylight saving changes.
const BACKUP_SUFFIX: &str = ".%Y.%m.%d.%H.%M.%S.%N";

pub(super) struct LogFile {
    path: PathBuf,
    file: File,
    /// The size of the file, or the bytes written since the last failed rotation.
    size: usize,
    size_limit: Option<usize>,
    max_files: Option<usize>,
}

impl LogFile {
    pub(super) fn open(
        path: PathBuf,
        size_limit: Option<usize>,
        max_files: Option<usize>,
    ) -> io::Result<Self> {
        let file = append_to(&path)?;
        let metadata = file.metadata()?;
        // A path like `/dev/stdout` must never be renamed.
        let size_limit = size_limit.filter(|_| metadata.is_file());
        Ok(Self { path, file, size: metadata.len() as usize, size_limit, max_files })
    }

    pub(super) fn write(&mut self, line: &Line, layout: &Layout) -> io::Result<()> {
        self.append(line, layout)?;
        if self.size_limit.is_some_and(|limit| self.size > limit)
            && let Err(cause) = self.rotate(layout)
        {
            let text = format!("Unable to rotate the log ({cause}), will try again later");
            self.append(&Line::new(Severity::Error, text), layout)?;
        }
        Ok(())
    }

    fn append(&mut self, line: &Line, layout: &Layout) -> io::Result<()> {
        let text = layout.format_line(line);
        self.size += text.len();
        self.file.write_all(text.as_bytes())
    }

    fn rotate(&mut self, layout: &Layout) -> io::Result<()> {
        self.size = 0;
        let mut backup = self.path.clone().into_os_string();
        backup.push(Timestamp::now().strftime(BACKUP_SUFFIX).to_string());
        // Reopen even if the rename failed, or a deleted log file would never be created again.
        let renamed = fs::rename(&self.path, &backup);
        self.file = append_to(&self.path)?;
        renamed?;
        let text = format!("Rotated log, backup saved as {backup:?}");
        self.append(&Line::new(Severity::Info, text), layout)?;

        let Some(max_files) = self.max_files else {
            return Ok(());
        };
        for old in self.backups()?.iter().rev().skip(max_files.saturating_sub(1)) {
            fs::remove_file(old)?;
            self.append(&Line::new(Severity::Info, format!("Purged log file {old:?}")), layout)?;
        }
        Ok(())
    }

    /// The backups of this file, oldest first.
    fn backups(&self) -> io::Result<Vec<PathBuf>> {
        let path = path::absolute(&self.path)?;
        let is_backup = |other: &PathBuf| {
            let stamp = other.to_str().zip(path.to_str()).and_then(|(a, b)| a.strip_prefix(b));
            stamp.is_some_and(|stamp| DateTime::strptime(BACKUP_SUFFIX, stamp).is_ok())
        };
        let entries = fs::read_dir(path.parent().unwrap_or(&path))?.flatten();
        let mut backups: Vec<_> = entries.map(|entry| entry.path()).filter(is_backup).collect();
        backups.sort();
        Ok(backups)
    }
}

fn append_to(path: &Path) -> io::Result<File> {
    OpenOptions::new().append(true).create(true).mode(0o640).open(path)
}
