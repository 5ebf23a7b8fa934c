//! File operations built on [`Disk`]: salts and keys, buffered writes and copies of damaged files.

use alloc::string::{String, ToString};
use alloc::vec::Vec;
use alloc::{format, vec};

use super::codec::Codec;
use super::disk::FileKind;
use super::frame::Salt;
use super::key::FileKeys;
use super::{Disk, DiskError, FileName, with_log_prefix};
use crate::types::Level;

/// How much of a long file is read or written at a time.
const CHUNK: usize = 256 << 10;

/// A job's access to the disk.
#[derive(Debug)]
pub(super) struct Folder<'a> {
    pub(super) disk: &'a dyn Disk,
    pub(super) salt: Salt,
    pub(super) keys: FileKeys,
    /// Lines for the server's log, which are returned with the job's outcome.
    pub(super) log_lines: Vec<(Level, String)>,
}

impl<'a> Folder<'a> {
    pub(super) fn new(disk: &'a dyn Disk, salt: Salt, keys: FileKeys) -> Self {
        Self { disk, salt, keys, log_lines: Vec::new() }
    }

    /// The codec of a segment file or an index snapshot. Their salts count down and the log's salts
    /// count up, so that they do not collide.
    pub(super) fn codec_of(&self, file: FileName) -> Codec {
        Codec { salt: self.salt.with(!file.number), key: self.keys.of(file.number).cloned() }
    }

    pub(super) fn create(&self, file: FileName) -> Result<Writer, DiskError> {
        self.disk.create(file)?;
        Ok(Writer { file, codec: self.codec_of(file), written: 0, buffer: Vec::new() })
    }

    /// Fills `buffer` with up to `len` bytes from `offset`. A missing file reads as empty, since
    /// the caller treats a missing file and a short one alike, as damage.
    pub(super) fn read(
        &self,
        file: FileName,
        offset: u64,
        len: usize,
        buffer: &mut Vec<u8>,
    ) -> Result<(), DiskError> {
        buffer.resize(len, 0);
        let read = none_if_missing(self.disk.read(file, offset, buffer))?;
        buffer.truncate(read.unwrap_or(0));
        Ok(())
    }

    pub(super) fn read_whole(&self, file: FileName) -> Result<Option<Vec<u8>>, DiskError> {
        let Some(size) = none_if_missing(self.disk.size(file))? else { return Ok(None) };
        let mut bytes = vec![0; size as usize];
        self.read(file, 0, size as usize, &mut bytes)?;
        Ok(Some(bytes))
    }

    pub(super) fn remove(&self, file: FileName) -> Result<(), DiskError> {
        none_if_missing(self.disk.remove(file)).map(drop)
    }

    /// Removes files that the catalog does not name.
    pub(super) fn remove_durably(&self, files: &[FileName]) -> Result<(), DiskError> {
        // After a start, the catalog that made the files obsolete may not be durable yet.
        self.disk.sync_folder()?;
        files.iter().try_for_each(|&file| self.remove(file))?;
        self.disk.sync_folder()
    }

    /// Durably copies `file` to a `.damaged` file, then logs the damage and its `outcome`.
    pub(super) fn back_up_damaged(
        &mut self,
        file: FileName,
        outcome: &str,
    ) -> Result<(), DiskError> {
        let files = self.disk.list()?;
        if !files.contains(&file) {
            self.report(Level::Error, format!("{file} is missing: {outcome}"));
            return Ok(());
        }
        let kept = files.iter().filter(|file| file.kind == FileKind::Damaged);
        let copy = FileKind::Damaged.file(kept.map(|file| file.number).max().unwrap_or(0) + 1);
        self.copy(file, copy).inspect_err(|_| drop(self.remove(copy)))?;
        self.report(Level::Error, format!("{file} is damaged, and kept as {copy}: {outcome}"));
        Ok(())
    }

    pub(super) fn report(&mut self, level: Level, text: impl core::fmt::Display) {
        self.log_lines.push((level, text.to_string()));
    }

    /// Passes the lines so far to `log_line`, for work that the server waits for.
    pub(super) fn flush_log(&mut self, log_line: &mut dyn FnMut(Level, String)) {
        self.log_lines.drain(..).for_each(|(level, text)| log_line(level, with_log_prefix(text)));
    }

    fn copy(&self, from: FileName, to: FileName) -> Result<(), DiskError> {
        self.disk.create(to)?;
        let mut buffer = Vec::new();
        for offset in (0..self.disk.size(from)?).step_by(CHUNK) {
            self.read(from, offset, CHUNK, &mut buffer)?;
            self.disk.write(to, offset, &buffer)?;
        }
        self.disk.sync(to)?;
        self.disk.sync_folder()
    }
}

pub(super) fn none_if_missing<T>(result: Result<T, DiskError>) -> Result<Option<T>, DiskError> {
    match result {
        Err(DiskError::Missing(_)) => Ok(None),
        other => other.map(Some),
    }
}

/// A buffered, sequential writer of frames.
#[derive(Debug)]
pub(super) struct Writer {
    pub(super) file: FileName,
    codec: Codec,
    written: u64,
    buffer: Vec<u8>,
}

impl Writer {
    /// The file offset of the next frame.
    pub(super) fn offset(&self) -> u64 {
        self.written + self.buffer.len() as u64
    }

    #[inline]
    pub(super) fn frame(&mut self, body: impl FnOnce(&mut Vec<u8>)) {
        self.codec.frame(self.offset(), &mut self.buffer, body);
    }

    pub(super) fn is_encrypted(&self) -> bool {
        self.codec.key.is_some()
    }

    /// Writes the buffer to the file once it holds at least [`CHUNK`] bytes.
    pub(super) fn write_if_full(&mut self, folder: &Folder<'_>) -> Result<(), DiskError> {
        if self.buffer.len() >= CHUNK {
            folder.disk.write(self.file, self.written, &self.buffer)?;
            self.written = self.offset();
            self.buffer.clear();
        }
        Ok(())
    }

    /// Writes the buffer, syncs the file, and returns the file's length.
    pub(super) fn finish(self, folder: &Folder<'_>) -> Result<u64, DiskError> {
        folder.disk.write(self.file, self.written, &self.buffer)?;
        folder.disk.sync(self.file)?;
        Ok(self.offset())
    }
}
