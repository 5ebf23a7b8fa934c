//! The disk under a server's store: its own time for a sync, and its cache.

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::Path,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use nix::fcntl::{PosixFadviseAdvice::POSIX_FADV_DONTNEED, posix_fadvise};

const IDLE_SYNCS: usize = 100;

/// The pause between syncs during a load, long enough to leave the disk to the server.
const PAUSE: Duration = Duration::from_millis(20);

/// A small file that is overwritten in place, so that a sync has no metadata to write.
#[derive(Debug)]
pub(super) struct SyncTimer(File);

impl SyncTimer {
    pub(super) fn new(directory: &Path) -> Result<Self> {
        let file = File::create(directory.join("sync-timer"))?;
        file.write_all_at(&[0; 4096], 0)?;
        file.sync_all()?;
        Ok(Self(file))
    }

    /// The longest of a short series of syncs, in seconds.
    pub(super) fn longest_now(&self) -> Result<f64> {
        (0..IDLE_SYNCS).try_fold(0.0, |longest, _| Ok(self.time_sync()?.max(longest)))
    }

    /// The longest sync until `stop` is set, in seconds.
    pub(super) fn longest_until(&self, stop: &AtomicBool) -> Result<f64> {
        let mut longest = self.time_sync()?;
        while !stop.load(Relaxed) {
            thread::sleep(PAUSE);
            longest = longest.max(self.time_sync()?);
        }
        Ok(longest)
    }

    fn time_sync(&self) -> Result<f64> {
        let start = Instant::now();
        self.0.write_all_at(&[1; 128], 0)?;
        self.0.sync_data()?;
        Ok(start.elapsed().as_secs_f64())
    }
}

/// Drops every file under `directory` from the page cache.
pub(super) fn evict(directory: &Path) -> Result<()> {
    for entry in fs::read_dir(directory)? {
        let path = entry?.path();
        if path.is_dir() {
            evict(&path)?;
        } else {
            // The kernel keeps pages that are not yet written.
            let file = File::open(path)?;
            file.sync_data()?;
            posix_fadvise(&file, 0, 0, POSIX_FADV_DONTNEED)?;
        }
    }
    Ok(())
}
