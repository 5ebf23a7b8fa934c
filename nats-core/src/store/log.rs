//! The log of every change since the last checkpoint: one write and one sync for each commit.
//!
//! The file is filled with zeros ahead of the writer, and used again from its start after each
//! checkpoint. A sync then has no length or block map to save, which makes it much quicker.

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
enum Entry<C> {
    Command(StreamId, C),
    /// Ends a commit. A gap before `durable` is damage, and one after it is an unfinished write.
    End {
        version: u32,
        durable: u64,
    },
}

/// A place in the log's history.
#[derive(Debug, Clone, Copy)]
pub(super) struct Position {
    epoch: u64,
    offset: u64,
}

/// What must be done to the file before anything is added to it.
#[derive(Debug)]
enum Repair {
    /// Nothing in it is needed.
    Replace,
    /// These bytes belong at [`Log::durable`], and nothing after them. That they can be read back
    /// proves nothing: after a failed sync, the system may have given up writing them.
    Rewrite(Vec<u8>),
}

#[derive(Debug)]
pub(super) struct Log {
    /// Counts the checkpoints. Frames of another epoch have another salt.
    epoch: u64,
    salt: Salt,
    /// The commands that are not written yet.
    pending: Vec<u8>,
    written: u64,
    durable: u64,
    /// The highest `durable` that the file itself tells of.
    vouched: u64,
    has_unsynced_commit: bool,
    /// The length of the file.
    capacity: u64,
    repair: Option<Repair>,
}

impl Log {
    /// An empty log, which replaces the file before it is first written.
    pub(super) fn new(epoch: u64, store_salt: Salt) -> Self {
        Self {
            epoch,
            salt: store_salt.with(epoch),
            pending: Vec::new(),
            written: 0,
            durable: 0,
            vouched: 0,
            has_unsynced_commit: false,
            capacity: 0,
            repair: Some(Repair::Replace),
        }
    }

    /// Passes on the commands of each whole commit, up to `limit`, and says whether any were
    /// damaged. It leaves the file as it is.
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
            self.salt.frames(bytes).filter_map(|(place, body)| {
                Some((place, postcard::from_bytes::<Entry<Command<'_>>>(body).ok()?))
            })
        };
        let (mut durable, mut last) = (0, 0);
        for (place, entry) in entries(&bytes) {
            if let Entry::End { version, durable: vouched } = entry {
                // Its commands would pass for damage, or for an unfinished write.
                if version != VERSION {
                    return Err(StoreError::Version(version));
                }
                (durable, last) = (durable.max(vouched as usize).min(place.start), place.end);
            }
        }
        let (mut next, mut end, mut is_damaged) = (0, durable, false);
        let mut commit = Vec::new();
        for (place, entry) in entries(&bytes[..last]) {
            is_damaged |= place.start > next && next < durable;
            if place.start > next.max(durable) {
                break;
            }
            next = place.end;
            match entry {
                Entry::Command(stream, command) => commit.push((stream, command)),
                Entry::End { .. } => end = end.max(next),
            }
            if next <= end {
                commit.drain(..).for_each(|(stream, command)| apply(stream, &command));
            }
        }
        if end > 0 {
            (self.written, self.durable, self.vouched) =
                (end as u64, durable as u64, durable as u64);
            self.repair = Some(Repair::Rewrite(bytes[durable..end].into()));
        }
        Ok(is_damaged)
    }

    pub(super) fn epoch(&self) -> u64 {
        self.epoch
    }

    /// The end of the last good commit.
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
        self.push_entry(&Entry::Command(stream, command));
    }

    /// Fails unless the file then has `spare` bytes left. After an error the log must be replayed
    /// up to its [`position`](Self::position).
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
        self.mend(disk)?;
        let end = if is_new { self.write(disk)? } else { self.written };
        self.grow_to(disk, end + spare)?;
        if flush == Flush::Sync {
            disk.sync(FILE)?;
            self.durable = end;
        }
        (self.written, self.has_unsynced_commit) = (end, flush == Flush::Write);
        Ok(())
    }

    /// Notes in the file that the last commit was synced, so that damage to it cannot be taken for
    /// an unfinished write. Nothing may be pending.
    pub(super) fn vouch(&mut self, disk: &mut dyn Disk) {
        if self.vouched < self.durable && self.repair.is_none() {
            // If the note fails, the next commit takes its place and says the same.
            self.written = self.write(disk).unwrap_or(self.written);
        }
    }

    /// Sees to it that `room` bytes can be added without the file growing.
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

    /// Starts the next epoch, as a checkpoint holds all that was logged. With `replace`, the file
    /// is emptied too.
    pub(super) fn restart(&mut self, store_salt: Salt, replace: bool) {
        let repair = (replace || self.repair.is_some()).then_some(Repair::Replace);
        *self = Self { capacity: self.capacity, repair, ..Self::new(self.epoch + 1, store_salt) };
    }

    /// Does any repair that is due. Once it succeeds, all that was replayed is durable.
    pub(super) fn mend(&mut self, disk: &mut dyn Disk) -> Result<(), DiskError> {
        let Some(repair) = &self.repair else { return Ok(()) };
        // The catalog of this epoch must not be lost once the log depends on it.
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

    /// Writes what is pending as a commit, and returns where it ends.
    fn write(&mut self, disk: &mut dyn Disk) -> Result<u64, DiskError> {
        self.push_entry(&Entry::End { version: VERSION, durable: self.durable });
        let end = self.written + self.pending.len() as u64;
        let result = disk.write(FILE, self.written, &self.pending);
        self.pending.clear();
        self.pending.shrink_to(2 << 20);
        result?;
        (self.capacity, self.vouched) = (self.capacity.max(end), self.durable);
        Ok(end)
    }

    #[inline]
    fn push_entry(&mut self, entry: &Entry<&Command<'_>>) {
        self.salt.frame(&mut self.pending, |body| encode(entry, body));
    }
}

/// A page at a time: Linux caches a large write as one unit, and later syncs would walk all of it.
fn write_zeros(disk: &mut dyn Disk, mut start: u64, end: u64) -> Result<(), DiskError> {
    let page = ZEROS.len() as u64;
    while start < end {
        let len = (page - start % page).min(end - start);
        disk.write(FILE, start, &ZEROS[..len as usize])?;
        start += len;
    }
    Ok(())
}
