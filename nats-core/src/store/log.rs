//! The write-ahead log of every change since the last checkpoint: one write and one sync per
//! commit.
//!
//! The file is filled with zeros ahead of the writer, and reused from its start after each
//! checkpoint. A sync then has no file length or block map to update, which makes it much faster.

use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::catalog::VERSION;
use super::command::Command;
use super::disk::FileKind;
use super::folder::Folder;
use super::frame::{Salt, encode};
use super::{Disk, DiskError, FileName, Flush, StoreError, StreamId};

pub(super) const FILE: FileName = FileKind::Log.file(0);

static ZEROS: [u8; 4096] = [0; 4096];

/// A frame's body. `C` is a [`Command`], or a reference to one.
#[derive(Serialize, Deserialize)]
enum LogEntry<C> {
    Command(StreamId, C),
    /// Ends a commit. `durable` is the offset up to which the log had been synced. On replay,
    /// invalid bytes before that offset are damage, and invalid bytes after it are a torn write.
    End {
        version: u32,
        durable: u64,
    },
}

/// An offset in the log of a given epoch.
#[derive(Debug, Clone, Copy)]
pub(super) struct Position {
    epoch: u64,
    offset: u64,
}

/// A repair that the file needs before the next write.
#[derive(Debug)]
enum Repair {
    /// Truncate the file, since none of its contents is needed.
    Replace,
    /// Write these bytes at [`Log::durable`], and zero the rest of the file. That the bytes can be
    /// read back does not prove that they are on disk: after a failed sync, the operating system
    /// may have dropped the write.
    Rewrite(Vec<u8>),
}

#[derive(Debug)]
pub(super) struct Log {
    /// The number of checkpoints so far. Each epoch has its own salt.
    epoch: u64,
    salt: Salt,
    /// The encoded commands that have not been written yet.
    pending: Vec<u8>,
    written: u64,
    durable: u64,
    /// The highest `durable` offset that has been written to the file in a [`LogEntry::End`].
    recorded_durable: u64,
    has_unsynced_commit: bool,
    /// The length of the file.
    capacity: u64,
    repair: Option<Repair>,
}

impl Log {
    /// An empty log, which truncates the file before its first write.
    pub(super) fn new(epoch: u64, store_salt: Salt) -> Self {
        Self {
            epoch,
            salt: store_salt.with(epoch),
            pending: Vec::new(),
            written: 0,
            durable: 0,
            recorded_durable: 0,
            has_unsynced_commit: false,
            capacity: 0,
            repair: Some(Repair::Replace),
        }
    }

    /// Calls `apply` with the commands of each complete commit up to `limit`, and returns whether
    /// the log is damaged. Does not modify the file.
    pub(super) fn replay(
        &mut self,
        folder: &mut Folder,
        limit: Option<Position>,
        mut apply: impl FnMut(StreamId, &Command<'_>),
    ) -> Result<bool, StoreError> {
        let mut bytes = folder.read_whole(FILE)?.unwrap_or_default();
        self.capacity = bytes.len() as u64;
        if let Some(limit) = limit.filter(|limit| limit.epoch == self.epoch) {
            bytes.truncate(limit.offset as usize);
        }
        let entries = |bytes| {
            self.salt.frames(bytes).filter_map(|(range, body)| {
                Some((range, postcard::from_bytes::<LogEntry<Command<'_>>>(body).ok()?))
            })
        };
        let (mut durable, mut last) = (0, 0);
        for (range, entry) in entries(&bytes) {
            if let LogEntry::End { version, durable: recorded_durable } = entry {
                // Commands of another version would be mistaken for damage or a torn write.
                if version != VERSION {
                    return Err(StoreError::Version(version));
                }
                (durable, last) =
                    (durable.max(recorded_durable as usize).min(range.start), range.end);
            }
        }
        let (mut next, mut end, mut is_damaged) = (0, durable, false);
        let mut commit = Vec::new();
        for (range, entry) in entries(&bytes[..last]) {
            is_damaged |= range.start > next && next < durable;
            if range.start > next.max(durable) {
                break;
            }
            next = range.end;
            match entry {
                LogEntry::Command(stream, command) => commit.push((stream, command)),
                LogEntry::End { .. } => end = end.max(next),
            }
            if next <= end {
                commit.drain(..).for_each(|(stream, command)| apply(stream, &command));
            }
        }
        if end > 0 {
            (self.written, self.durable, self.recorded_durable) =
                (end as u64, durable as u64, durable as u64);
            self.repair = Some(Repair::Rewrite(bytes[durable..end].into()));
        }
        Ok(is_damaged)
    }

    pub(super) fn epoch(&self) -> u64 {
        self.epoch
    }

    /// The end of the last successful commit.
    pub(super) fn position(&self) -> Position {
        Position { epoch: self.epoch, offset: self.written }
    }

    pub(super) fn len(&self) -> u64 {
        self.written
    }

    pub(super) fn capacity(&self) -> u64 {
        self.capacity
    }

    pub(super) fn has_pending(&self) -> bool {
        !self.pending.is_empty()
    }

    #[inline]
    pub(super) fn push(&mut self, stream: StreamId, command: &Command<'_>) {
        self.push_entry(&LogEntry::Command(stream, command));
    }

    /// Writes the pending commands as one commit. Fails unless the file can also hold `spare` more
    /// bytes. After an error, the log must be replayed up to its [`position`](Self::position).
    pub(super) fn commit(
        &mut self,
        disk: &mut dyn Disk,
        flush: Flush,
        spare: u64,
    ) -> Result<(), DiskError> {
        let is_new = self.has_pending();
        if !is_new && (flush == Flush::Write || !self.has_unsynced_commit) {
            return Ok(());
        }
        self.apply_repair(disk)?;
        let end = if is_new { self.write(disk)? } else { self.written };
        self.grow_to(disk, end + spare)?;
        if flush == Flush::Sync {
            disk.sync(FILE)?;
            self.durable = end;
        }
        (self.written, self.has_unsynced_commit) = (end, flush == Flush::Write);
        Ok(())
    }

    /// Writes an empty commit to record that the last commit was synced, so that damage to that
    /// commit is not mistaken for a torn write. No commands may be pending.
    pub(super) fn record_sync(&mut self, disk: &mut dyn Disk) {
        if self.recorded_durable < self.durable && self.repair.is_none() {
            // If this write fails, the next commit overwrites it and records the offset instead.
            self.written = self.write(disk).unwrap_or(self.written);
        }
    }

    /// Grows the file now if needed, so that `room` more bytes can be written without growing it.
    pub(super) fn reserve(&mut self, disk: &mut dyn Disk, room: u64) -> Result<(), DiskError> {
        if self.capacity < self.written + room {
            self.grow_to(disk, self.written + 2 * room)?;
        }
        Ok(())
    }

    fn grow_to(&mut self, disk: &mut dyn Disk, len: u64) -> Result<(), DiskError> {
        write_zeros(disk, self.capacity, len)?;
        self.capacity = self.capacity.max(len);
        Ok(())
    }

    /// Starts the next epoch, after a checkpoint has saved everything in the log. With `replace`,
    /// the file is also truncated.
    pub(super) fn restart(&mut self, store_salt: Salt, replace: bool) {
        let repair = (replace || self.repair.is_some()).then_some(Repair::Replace);
        *self = Self { capacity: self.capacity, repair, ..Self::new(self.epoch + 1, store_salt) };
    }

    /// Performs the pending repair, if any. On success, every replayed commit is durable.
    pub(super) fn apply_repair(&mut self, disk: &mut dyn Disk) -> Result<(), DiskError> {
        let Some(repair) = &self.repair else { return Ok(()) };
        // The catalog of this epoch must be durable before the log depends on it.
        disk.sync_folder()?;
        match repair {
            Repair::Replace => {
                self.capacity = 0;
                disk.create(FILE)?;
                disk.sync_folder()?;
            }
            Repair::Rewrite(bytes) => {
                disk.write(FILE, self.durable, bytes)?;
                write_zeros(disk, self.written, self.capacity)?;
            }
        }
        disk.sync(FILE)?;
        (self.durable, self.repair) = (self.written, None);
        Ok(())
    }

    /// Writes the pending commands as a commit, and returns its end offset.
    fn write(&mut self, disk: &mut dyn Disk) -> Result<u64, DiskError> {
        self.push_entry(&LogEntry::End { version: VERSION, durable: self.durable });
        let end = self.written + self.pending.len() as u64;
        let result = disk.write(FILE, self.written, &self.pending);
        self.pending.clear();
        self.pending.shrink_to(2 << 20);
        result?;
        (self.capacity, self.recorded_durable) = (self.capacity.max(end), self.durable);
        Ok(end)
    }

    #[inline]
    fn push_entry(&mut self, entry: &LogEntry<&Command<'_>>) {
        self.salt.frame(&mut self.pending, |body| encode(entry, body));
    }
}

/// Writes zeros one page at a time: Linux caches a large write as one unit, and later syncs would
/// walk all of it.
fn write_zeros(disk: &mut dyn Disk, mut start: u64, end: u64) -> Result<(), DiskError> {
    let page = ZEROS.len() as u64;
    while start < end {
        let len = (page - start % page).min(end - start);
        disk.write(FILE, start, &ZEROS[..len as usize])?;
        start += len;
    }
    Ok(())
}
