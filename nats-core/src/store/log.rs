//! The write-ahead log of every change since the last checkpoint: one write and one sync per
//! commit.
//!
//! Two files take turns, so that commits go on in one while a checkpoint empties the other. A file
//! is filled with zeros ahead of the writer, and reused from its start. A sync then has no file
//! length or block map to update, which makes it much faster.
//!
//! In an encrypted log, the body of each frame in the file is a block of the frames that a plain
//! log would have. A block holds either commands or one marker.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::mem;

use serde::{Deserialize, Serialize};

use super::catalog::VERSION;
use super::checkpoint::CheckpointReason;
use super::codec::{Codec, Found};
use super::command::Command;
use super::disk::{FileKind, write_zeros};
use super::folder::{Folder, none_if_missing};
use super::frame::{self, HEAD_LEN, Salt, encode};
use super::key::{self, Key};
use super::log_blocks::split_into_blocks;
use super::{Disk, DiskError, FileName, Flush, StoreError, StreamId};

/// An upper bound on the number and the bytes of the markers that the log adds to a commit.
const MARKERS: usize = 3;
const MARKERS_LEN: u64 = 64;

/// The bytes that encryption adds to each block.
const BLOCK_OVERHEAD: usize = HEAD_LEN + key::OVERHEAD;

/// Small commits are kept in memory in buffers of this size.
const CHUNK: usize = 32 << 10;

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
    /// The synced length of the previous epoch's log. Part of an epoch's first commit.
    PreviousLen(u64),
}

/// Appends a command to the frames of a commit. The checksums are added when the commit is written.
#[inline]
pub(super) fn push_command(frames: &mut Vec<u8>, stream: StreamId, command: &Command<'_>) {
    frame::push_unchecked(frames, |body| encode(&LogEntry::Command(stream, command), body));
}

/// The command in a frame, unless the frame holds another kind of entry.
#[inline]
pub(super) fn command_in(frame: &[u8]) -> Option<(StreamId, Command<'_>)> {
    match postcard::from_bytes(&frame[HEAD_LEN..]).ok()? {
        LogEntry::Command(stream, command) => Some((stream, command)),
        LogEntry::End { .. } | LogEntry::PreviousLen(_) => None,
    }
}

/// How the commands of a commit will be stored.
#[derive(Debug, Default)]
pub(super) struct Layout {
    /// The bytes that they take in the file.
    pub(super) len: u64,
    /// The lengths of their blocks, if the log is encrypted.
    blocks: Vec<usize>,
}

/// A copy in memory of the frames in a log. Checkpoints and repairs use the copy, so they are not
/// affected by damage to the file. Clones share the frames.
#[derive(Debug, Clone, Default)]
pub(super) struct Contents {
    chunks: Vec<Arc<Vec<u8>>>,
    /// Whether frames are missing, because the file was damaged when it was read.
    pub(super) is_damaged: bool,
}

impl Contents {
    pub(super) fn commands(&self) -> impl Iterator<Item = (StreamId, Command<'_>)> {
        self.chunks.iter().flat_map(|chunk| frame::split(chunk)).filter_map(command_in)
    }

    /// Adds the commands of the log that comes before this one.
    pub(super) fn prepend(&mut self, earlier: Self) {
        self.chunks.splice(..0, earlier.chunks);
        self.is_damaged |= earlier.is_damaged;
    }

    fn push(&mut self, frames: &[u8]) {
        match self.chunks.last_mut().and_then(Arc::get_mut) {
            Some(chunk) if chunk.len() + frames.len() <= CHUNK => chunk.extend_from_slice(frames),
            _ => self.chunks.push(Arc::new(frames.into())),
        }
    }

    /// The last `len` bytes.
    fn suffix(&self, len: u64) -> Vec<u8> {
        let mut left = len as usize;
        let parts = self.chunks.iter().rev().map(|chunk| {
            let part = &chunk[chunk.len().saturating_sub(left)..];
            left -= part.len();
            part
        });
        let mut parts: Vec<_> = parts.take_while(|part| !part.is_empty()).collect();
        parts.reverse();
        parts.concat()
    }
}

/// A log that takes no more commits, and that a checkpoint has yet to save.
#[derive(Debug, Clone)]
pub(super) struct SealedLog {
    pub(super) epoch: u64,
    pub(super) file: FileName,
    pub(super) capacity: u64,
    pub(super) contents: Contents,
    /// The reason of the checkpoint for which the log was sealed.
    pub(super) reason: CheckpointReason,
}

/// A repair that the file needs before the next write.
#[derive(Debug, Clone, Copy)]
enum Repair {
    /// Truncate the file, since none of its contents is needed.
    Replace,
    /// Write the unsynced commits again, and zero the rest of the file. That the commits can be
    /// read back does not prove that they are on disk: after a failed sync, the operating system
    /// may have dropped the write.
    Rewrite,
}

/// The log that takes commits.
#[derive(Debug)]
pub(super) struct Log {
    store_salt: Salt,
    key: Option<Arc<Key>>,
    /// The number of earlier logs. Each epoch has its own salt.
    pub(super) epoch: u64,
    pub(super) file: FileName,
    pub(super) contents: Contents,
    pub(super) len: u64,
    /// The length of the file.
    pub(super) capacity: u64,
    /// The offset after the last command, or after its commit.
    commands_end: u64,
    durable: u64,
    /// The bytes of an encrypted file from `durable` on. A repair must write exactly these again,
    /// or a power cut could tear a commit that is on disk already.
    unsynced_blocks: Vec<u8>,
    has_unsynced_commit: bool,
    /// The value of a [`LogEntry::PreviousLen`] that has yet to be written.
    previous_len: Option<u64>,
    repair: Option<Repair>,
    /// Whether the other file has yet to be removed. After a start, that file may hold a failed
    /// commit of the next epoch, which a power cut could bring back.
    must_remove_other: bool,
}

impl Log {
    fn new(store_salt: Salt, key: Option<Arc<Key>>, epoch: u64, file: FileName) -> Self {
        Self {
            store_salt,
            key,
            epoch,
            file,
            contents: Contents::default(),
            len: 0,
            capacity: 0,
            commands_end: 0,
            durable: 0,
            unsynced_blocks: Vec::new(),
            has_unsynced_commit: false,
            previous_len: None,
            repair: Some(Repair::Replace),
            must_remove_other: false,
        }
    }

    /// Reads the log of `epoch` from `file`, and the log of the next epoch if that has begun.
    /// Returns the log that takes commits, the log before it, and the files that are damaged.
    /// Modifies no file.
    pub(super) fn open(
        folder: &Folder<'_>,
        epoch: u64,
        file: FileName,
    ) -> Result<(Self, Option<SealedLog>, Vec<FileName>), StoreError> {
        let new = |epoch, file| Self::new(folder.salt, folder.keys.current.clone(), epoch, file);
        let mut next = new(epoch + 1, other_file(file));
        let is_next_damaged = next.read(folder, 0)?;
        let mut log = new(epoch, file);
        let is_damaged = log.read(folder, next.previous_len.take().unwrap_or(0))?;
        let damaged = [is_damaged.then_some(log.file), is_next_damaged.then_some(next.file)];
        let damaged = damaged.into_iter().flatten().collect();
        if next.len > 0 {
            return Ok((next, Some(log.seal(CheckpointReason::Routine)), damaged));
        }
        (log.previous_len, log.must_remove_other) = (None, true);
        Ok((log, None, damaged))
    }

    /// Loads the complete commits, and returns whether the file is damaged. The file is known to
    /// have been synced up to the offset `synced`.
    fn read(&mut self, folder: &Folder<'_>, synced: u64) -> Result<bool, StoreError> {
        let mut bytes = folder.read_whole(self.file)?.unwrap_or_default();
        let found = self.codec().frames(0, &mut bytes);
        let is_encrypted = self.key.is_some();
        // The place in the file, the plain frames and the first entry of each valid frame.
        let entries = || {
            found.iter().filter_map(|Found { frame, body }| {
                let frames = &bytes[if is_encrypted { body } else { frame }.clone()];
                let entry = postcard::from_bytes::<LogEntry<Command<'_>>>(frames.get(HEAD_LEN..)?);
                Some((frame, frames, entry.ok()?))
            })
        };
        let mut durable = (synced as usize).min(bytes.len());
        let mut last = durable;
        for (range, _, entry) in entries() {
            match entry {
                // Commands of a later version would be mistaken for damage or a torn write.
                LogEntry::End { version, .. } if version > VERSION => {
                    return Err(StoreError::Version(version));
                }
                LogEntry::End { durable: recorded, .. } => {
                    durable = durable.max((recorded as usize).min(range.start));
                    last = last.max(range.end);
                }
                LogEntry::PreviousLen(len) => self.previous_len = Some(len),
                LogEntry::Command(..) => {}
            }
        }
        let (mut next, mut end, mut is_damaged) = (0, durable, synced > bytes.len() as u64);
        let mut commit = Vec::new();
        for (range, frames, entry) in entries().take_while(|(range, ..)| range.end <= last) {
            is_damaged |= range.start > next && next < durable;
            if range.start > next.max(durable) {
                break;
            }
            next = range.end;
            commit.push((frames, matches!(entry, LogEntry::Command(..)).then_some(next as u64)));
            if let LogEntry::End { .. } = entry {
                end = end.max(next);
            }
            if next <= end {
                for (frames, commands_end) in commit.drain(..) {
                    self.contents.push(frames);
                    self.commands_end = commands_end.unwrap_or(self.commands_end);
                }
            }
        }
        (self.len, self.durable, self.capacity) = (end as u64, durable as u64, bytes.len() as u64);
        if is_encrypted {
            // `bytes` has been decrypted in place.
            folder.read(self.file, self.durable, end - durable, &mut self.unsynced_blocks)?;
        }
        // Even a file without commits keeps its length, which a full disk may not give back.
        if !bytes.is_empty() {
            self.repair = Some(Repair::Rewrite);
        }
        self.contents.is_damaged = is_damaged || next < durable;
        Ok(self.contents.is_damaged)
    }

    /// How the commands in `frames` will be stored.
    pub(super) fn lay_out(&self, frames: &[u8]) -> Layout {
        let blocks = if self.key.is_some() { split_into_blocks(frames) } else { Vec::new() };
        Layout { len: (frames.len() + blocks.len() * BLOCK_OVERHEAD) as u64, blocks }
    }

    /// Makes the file ready for a commit with `len` bytes of commands.
    pub(super) fn make_room(&mut self, disk: &dyn Disk, len: u64) -> Result<(), DiskError> {
        self.apply_repair(disk)?;
        let overhead = if self.key.is_some() { MARKERS * BLOCK_OVERHEAD } else { 0 };
        let capacity = self.len + len + MARKERS_LEN + overhead as u64;
        // The part that was written before an error takes space too, until the file is replaced.
        write_zeros(disk, self.file, self.capacity..capacity)
            .inspect_err(|_| self.capacity = disk.size(self.file).unwrap_or(self.capacity))?;
        self.capacity = self.capacity.max(capacity);
        Ok(())
    }

    /// Writes `frames` as one commit, for which the file must have room. After an error, the commit
    /// is absent from the log, but stays in the file until a repair succeeds.
    pub(super) fn commit(
        &mut self,
        disk: &dyn Disk,
        frames: &mut Vec<u8>,
        layout: &Layout,
        flush: Flush,
    ) -> Result<(), DiskError> {
        let has_commands = !frames.is_empty();
        if let Some(len) = self.previous_len {
            push_marker(frames, &LogEntry::PreviousLen(len));
        }
        let written = self.write(disk, frames, layout).and_then(|()| match flush {
            Flush::Sync => disk.sync(self.file),
            Flush::Write => Ok(()),
        });
        if let Err(error) = written {
            self.repair = Some(Repair::Rewrite);
            // If the repair fails too, the next commit tries again.
            let _ = self.apply_repair(disk);
            return Err(error);
        }
        self.keep(frames);
        if has_commands {
            self.commands_end = self.len;
        }
        (self.previous_len, self.has_unsynced_commit) = (None, true);
        if flush == Flush::Sync {
            self.mark_synced();
            // An empty commit records the sync, so that damage to the synced commit is not mistaken
            // for a torn write. If this write fails, the next commit records the sync.
            if self.write(disk, frames, &Layout::default()).is_ok() {
                self.keep(frames);
            }
        }
        Ok(())
    }

    pub(super) fn has_unsynced_commit(&self) -> bool {
        self.has_unsynced_commit
    }

    pub(super) fn has_commands(&self) -> bool {
        self.commands_end > 0
    }

    /// Whether the log has commands beyond the part that is known to be synced.
    pub(super) fn has_unsynced_commands(&self) -> bool {
        self.commands_end > self.durable
    }

    /// Makes the other file ready for the next epoch, with `room` for commands. That file is reused
    /// if its `capacity` is given, and otherwise replaced.
    pub(super) fn prepare_next(
        &mut self,
        disk: &dyn Disk,
        capacity: Option<u64>,
        room: u64,
    ) -> Result<Self, DiskError> {
        self.apply_repair(disk)?;
        let mut next =
            Self::new(self.store_salt, self.key.clone(), self.epoch + 1, other_file(self.file));
        if let Some(capacity) = capacity {
            (next.capacity, next.repair) = (capacity, None);
        }
        next.make_room(disk, room).map(|()| next)
    }

    /// Seals this log, which must be synced, and goes on with the log that was prepared.
    pub(super) fn switch(&mut self, mut next: Self, reason: CheckpointReason) -> SealedLog {
        next.previous_len = Some(self.durable);
        mem::replace(self, next).seal(reason)
    }

    /// Performs the pending repair, if any. On success, every commit in the log is durable.
    pub(super) fn apply_repair(&mut self, disk: &dyn Disk) -> Result<(), DiskError> {
        let Some(repair) = self.repair else { return Ok(()) };
        if self.must_remove_other {
            // The catalog that made the other file obsolete may not be durable yet.
            disk.sync_folder()?;
            none_if_missing(disk.remove(other_file(self.file)))?;
        }
        match repair {
            Repair::Replace => {
                self.capacity = 0;
                disk.create(self.file)?;
            }
            Repair::Rewrite => {
                let len = self.len - self.durable;
                let unsynced = match self.key {
                    Some(_) => &self.unsynced_blocks[..len as usize],
                    None => &self.contents.suffix(len),
                };
                disk.write(self.file, self.durable, unsynced)?;
                write_zeros(disk, self.file, self.len..self.capacity)?;
            }
        }
        disk.sync_folder()?;
        disk.sync(self.file)?;
        self.mark_synced();
        (self.repair, self.must_remove_other) = (None, false);
        Ok(())
    }

    pub(super) fn seal(self, reason: CheckpointReason) -> SealedLog {
        let Self { epoch, file, capacity, contents, .. } = self;
        SealedLog { epoch, file, capacity, contents, reason }
    }

    fn mark_synced(&mut self) {
        (self.durable, self.has_unsynced_commit) = (self.len, false);
        self.unsynced_blocks.clear();
    }

    /// Ends `frames` as a commit, and writes them after the last commit.
    fn write(
        &mut self,
        disk: &dyn Disk,
        frames: &mut Vec<u8>,
        layout: &Layout,
    ) -> Result<(), DiskError> {
        push_marker(frames, &LogEntry::End { version: VERSION, durable: self.durable });
        let codec = self.codec();
        if codec.key.is_none() {
            codec.salt.add_checksums(frames);
            return disk.write(self.file, self.len, frames);
        }
        let (out, start) = (&mut self.unsynced_blocks, (self.len - self.durable) as usize);
        // Drops the blocks of a write that has failed.
        out.truncate(start);
        let (mut commands, markers) = frames.split_at(layout.blocks.iter().sum());
        let blocks = layout.blocks.iter().filter_map(|&len| commands.split_off(..len));
        for block in blocks.chain(frame::split(markers)) {
            codec.frame(self.durable + out.len() as u64, out, |it| it.extend_from_slice(block));
        }
        disk.write(self.file, self.len, &out[start..])
    }

    /// Moves `frames`, which have just been written, to the end of the log.
    fn keep(&mut self, frames: &mut Vec<u8>) {
        self.len = match self.key {
            Some(_) => self.durable + self.unsynced_blocks.len() as u64,
            None => self.len + frames.len() as u64,
        };
        self.contents.push(frames);
        frames.clear();
    }

    fn codec(&self) -> Codec {
        Codec { salt: self.store_salt.with(self.epoch), key: self.key.clone() }
    }
}

pub(super) fn other_file(file: FileName) -> FileName {
    FileKind::Log.file(file.number ^ 1)
}

fn push_marker(frames: &mut Vec<u8>, marker: &LogEntry<()>) {
    frame::push_unchecked(frames, |body| encode(marker, body));
}
