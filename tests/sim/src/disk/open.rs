//! A node's disk, as a server sees it: each call takes time, may fail, and is part of the trace.

use std::fmt::Debug;
use std::hash::Hash;
use std::time::Duration;

use nats_core::disk::{Disk, DiskError, FileName};
use nats_core::testing::TestDisk;
use parking_lot::MutexGuard;

use super::{Access, NodeDisk, State};
use crate::blocking::block_for;

/// The least time of a call that a task waits for, so that the task runs before the call ends.
const WATCHED_CALL: Duration = Duration::from_millis(1);

/// What the server is told about the size of a disk. A limit that a scenario sets stands for other
/// programs' files, and so does not change this.
const DISK_SIZE: u64 = 64 << 30;

#[derive(Debug)]
pub(crate) struct OpenDisk {
    pub(super) disk: NodeDisk,
    pub(super) number: u64,
}

impl OpenDisk {
    /// Fails if the server's process has crashed.
    fn state(&self) -> Result<MutexGuard<'_, State>, DiskError> {
        let state = Some(self.disk.state.lock()).filter(|state| state.user == Some(self.number));
        state.ok_or_else(|| DiskError::Other("the process has ended".into()))
    }

    /// Makes one call, which takes effect at either the start or the end of its time.
    fn call<T: Debug + Hash>(
        &self,
        access: Access,
        description: impl Debug + Hash,
        effect: impl FnOnce(&TestDisk) -> Result<T, DiskError>,
    ) -> Result<T, DiskError> {
        let (delay, waits_first) = self.state()?.begin_call(access);
        let wait = |is_due: bool| {
            if is_due && !delay.is_zero() {
                block_for(delay);
            }
        };
        wait(waits_first);
        let NodeDisk { ip, clock, digest, .. } = &self.disk;
        let result = self.state()?.apply(access, clock.now(), effect);
        log::trace!("disk of {ip}: {description:?} = {result:?}");
        let outcome = result.as_ref().map_err(DiskError::to_string);
        (clock.now(), ip, description, outcome).hash(&mut *digest.lock());
        wait(!waits_first);
        self.state()?.running_calls -= 1;
        result
    }
}

impl State {
    /// Returns how long the call takes, and whether that time passes before its effect.
    fn begin_call(&mut self, access: Access) -> (Duration, bool) {
        let (mut delay, stalls) = self.conditions.delay(access, &mut self.rng);
        self.stats.calls += 1;
        self.stats.stalled_calls += u64::from(stalls);
        self.stats.overlapping_calls += u64::from(self.running_calls > 0);
        self.running_calls += 1;
        if let Some((_, waker)) = self.watcher.take_if(|(calls, _)| *calls <= self.stats.calls) {
            waker.wake();
            delay = delay.max(WATCHED_CALL);
        }
        (delay, self.rng.bool())
    }

    fn apply<T>(
        &mut self,
        access: Access,
        now: Duration,
        effect: impl FnOnce(&TestDisk) -> Result<T, DiskError>,
    ) -> Result<T, DiskError> {
        let fails = self.conditions.fails(access, &mut self.rng);
        self.files.fail(0, fails.into());
        let result = match access {
            Access::Read if fails => Err(DiskError::Other("input/output error".into())),
            Access::Read | Access::Write | Access::Sync => effect(&self.files),
        };
        let counter = match (&result, access) {
            (Ok(_) | Err(DiskError::Missing(_)), _) => return result,
            (Err(DiskError::Full), _) => &mut self.stats.full_writes,
            (Err(_), Access::Read) => &mut self.stats.failed_reads,
            (Err(_), Access::Write) => &mut self.stats.failed_writes,
            (Err(_), Access::Sync) => &mut self.stats.failed_syncs,
        };
        *counter += 1;
        self.last_failure = Some(now);
        result
    }
}

impl Disk for OpenDisk {
    fn list(&self) -> Result<Vec<FileName>, DiskError> {
        self.call(Access::Read, "list", TestDisk::list)
    }

    fn size(&self, file: FileName) -> Result<u64, DiskError> {
        self.call(Access::Read, ("size", file), |disk| disk.size(file))
    }

    fn read(&self, file: FileName, offset: u64, buffer: &mut [u8]) -> Result<usize, DiskError> {
        let description = ("read", file, offset, buffer.len());
        self.call(Access::Read, description, |disk| disk.read(file, offset, buffer))
    }

    fn create(&self, file: FileName) -> Result<(), DiskError> {
        self.call(Access::Write, ("create", file), |disk| disk.create(file))?;
        self.state()?.stats.segment_files += u64::from(file.to_string().ends_with(".segment"));
        Ok(())
    }

    fn write(&self, file: FileName, offset: u64, bytes: &[u8]) -> Result<(), DiskError> {
        let description = ("write", file, offset, bytes.len(), crc32fast::hash(bytes));
        self.call(Access::Write, description, |disk| disk.write(file, offset, bytes))?;
        let longest = &mut self.state()?.stats.longest_file;
        *longest = (*longest).max(offset + bytes.len() as u64);
        Ok(())
    }

    fn allocate(&self, file: FileName, from: u64, to: u64) -> Result<(), DiskError> {
        self.call(Access::Write, ("allocate", file, from, to), |disk| disk.allocate(file, from, to))
    }

    fn sync(&self, file: FileName) -> Result<(), DiskError> {
        self.call(Access::Sync, ("sync", file), |disk| disk.sync(file))
    }

    fn rename(&self, from: FileName, to: FileName) -> Result<(), DiskError> {
        self.call(Access::Write, ("rename", from, to), |disk| disk.rename(from, to))
    }

    fn remove(&self, file: FileName) -> Result<(), DiskError> {
        self.call(Access::Write, ("remove", file), |disk| disk.remove(file))
    }

    fn sync_folder(&self) -> Result<(), DiskError> {
        self.call(Access::Sync, "sync_folder", TestDisk::sync_folder)
    }

    fn capacity(&self) -> Option<u64> {
        Some(DISK_SIZE)
    }
}

impl Drop for OpenDisk {
    fn drop(&mut self) {
        if let Ok(mut state) = self.state() {
            state.user = None;
        }
    }
}
