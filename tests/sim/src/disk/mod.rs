//! A node's disk, as a scenario sees it.

mod conditions;
mod open;

use std::future::poll_fn;
use std::hash::DefaultHasher;
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

pub use conditions::DiskConditions;
use fastrand::Rng;
use nats_core::disk::Disk;
use nats_core::testing::TestDisk;
use parking_lot::Mutex;

use self::open::OpenDisk;
use crate::Sim;
use crate::clock::Clock;

const ZEROS: [u8; 4096] = [0; 4096];

/// The disk of a node, which holds one JetStream store. Clones are handles to the same disk.
#[derive(Debug, Clone)]
pub struct NodeDisk {
    ip: IpAddr,
    clock: Clock,
    digest: Arc<Mutex<DefaultHasher>>,
    state: Arc<Mutex<State>>,
}

#[derive(Debug)]
struct State {
    files: TestDisk,
    rng: Rng,
    conditions: DiskConditions,
    capacity: Option<usize>,
    /// The number of the [`OpenDisk`] that may use the files, if any.
    user: Option<u64>,
    opens: u64,
    running_calls: u32,
    /// The task that waits for a call, and the value of [`DiskStats::calls`] that it waits for.
    watcher: Option<(u64, Waker)>,
    last_failure: Option<Duration>,
    stats: DiskStats,
}

/// The contents of a disk at one moment. The default is an empty disk.
#[derive(Debug, Default)]
pub struct DiskCopy(TestDisk);

/// What a call does, which decides its speed and its failure rate.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Access {
    Read,
    Write,
    Sync,
}

/// What has happened to a disk so far.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct DiskStats {
    /// All calls.
    pub calls: u64,
    /// The calls that began while another was in progress.
    pub overlapping_calls: u64,
    /// The calls that stalled.
    pub stalled_calls: u64,
    /// The calls that a crash interrupted.
    pub interrupted_calls: u64,
    /// The reads that got an IO error.
    pub failed_reads: u64,
    /// The changes that got an IO error.
    pub failed_writes: u64,
    /// The syncs that got an IO error.
    pub failed_syncs: u64,
    /// The writes that found the disk full.
    pub full_writes: u64,
    /// The segment files that were created.
    pub segment_files: u64,
    /// The highest offset up to which a file was written.
    pub longest_file: u64,
}

impl NodeDisk {
    pub(crate) fn new(sim: &Sim, ip: IpAddr) -> Self {
        let mut rng = sim.rng();
        let state = State {
            files: TestDisk::default(),
            conditions: DiskConditions::healthy(&mut rng),
            rng,
            capacity: None,
            user: None,
            opens: 0,
            running_calls: 0,
            watcher: None,
            last_failure: None,
            stats: DiskStats::default(),
        };
        let (clock, digest) = (sim.clock.clone(), sim.disk_digest.clone());
        Self { ip, clock, digest, state: Arc::new(Mutex::new(state)) }
    }

    /// Sets the conditions for calls from now on. At first the disk is
    /// [healthy](DiskConditions::healthy).
    pub fn set_conditions(&self, conditions: DiskConditions) {
        self.state.lock().conditions = conditions;
    }

    /// Sets the size at which the files fill the disk. At first there is no limit.
    pub fn set_capacity(&self, bytes: Option<usize>) {
        let mut state = self.state.lock();
        state.capacity = bytes;
        state.files.set_capacity(bytes);
    }

    /// The size of all files, in bytes.
    pub fn used(&self) -> usize {
        self.state.lock().files.used()
    }

    /// The name and the contents of each file.
    pub fn files(&self) -> Vec<(String, Vec<u8>)> {
        let files = &self.state.lock().files;
        let read = |name| {
            let mut bytes = vec![0; files.size(name)? as usize];
            files.read(name, 0, &mut bytes).map(|_| (name.to_string(), bytes))
        };
        let all = files.list().and_then(|names| names.into_iter().map(read).collect());
        all.expect("only a server's calls fail")
    }

    /// A copy of the files as they are now, all of it synced.
    pub fn copy(&self) -> DiskCopy {
        let copy = self.state.lock().files.after_kill();
        let synced =
            copy.list().and_then(|names| names.into_iter().try_for_each(|it| copy.sync(it)));
        synced.and_then(|()| copy.sync_folder()).expect("only a server's calls fail");
        DiskCopy(copy)
    }

    /// Replaces the files. No server may have the disk open.
    pub fn restore(&self, copy: DiskCopy) {
        let mut state = self.state.lock();
        assert_eq!(state.user, None, "a server has the disk open");
        copy.0.set_capacity(state.capacity);
        state.files = copy.0;
    }

    /// Flips one bit in a file whose name ends in `suffix`, before the zeros that end the file.
    /// Returns the file's name and the offset, or `None` if no such file has data.
    pub fn flip_bit(&self, suffix: &str) -> Option<(String, usize)> {
        let State { files, rng, .. } = &mut *self.state.lock();
        files.fail(0, 0);
        let mut names = files.list().expect("only a server's calls fail");
        names.retain(|name| name.to_string().ends_with(suffix));
        rng.shuffle(&mut names);
        names.into_iter().find_map(|name| {
            let mut bytes = vec![0; files.size(name).ok()? as usize];
            files.read(name, 0, &mut bytes).ok()?;
            let pages = bytes.chunks(ZEROS.len()).rposition(|it| *it != ZEROS[..it.len()])? + 1;
            bytes.truncate(pages * ZEROS.len());
            let last = bytes.iter().rposition(|&byte| byte != 0)?;
            // Damage to the end of a log looks like an incomplete write, so aim there often.
            let first = if rng.u8(..4) == 0 { last.saturating_sub(200) } else { 0 };
            let at = rng.usize(first..=last);
            files.write(name, at as u64, &[bytes[at] ^ 1 << rng.u8(..8)]).ok()?;
            files.sync(name).ok()?;
            Some((name.to_string(), at))
        })
    }

    /// The counters.
    pub fn stats(&self) -> DiskStats {
        self.state.lock().stats
    }

    /// When a call last got an IO error or found the disk full.
    pub fn last_failure(&self) -> Option<Duration> {
        self.state.lock().last_failure
    }

    /// Waits until `count` more calls have begun. The last of them is then still in progress, so a
    /// crash interrupts its job. Only one task may wait at a time.
    pub async fn next_calls(&self, count: u64) {
        let target = self.stats().calls + count;
        poll_fn(|cx| {
            let mut state = self.state.lock();
            if state.stats.calls >= target {
                return Poll::Ready(());
            }
            state.watcher = Some((target, cx.waker().clone()));
            Poll::Pending
        })
        .await;
    }

    /// Fails while another server has the store open.
    pub(crate) fn open(&self) -> io::Result<OpenDisk> {
        let mut state = self.state.lock();
        if state.user.is_some() {
            return Err(io::Error::new(
                ErrorKind::ResourceBusy,
                "another server is using the disk",
            ));
        }
        state.opens += 1;
        state.user = Some(state.opens);
        Ok(OpenDisk { disk: self.clone(), number: state.opens })
    }

    /// Takes the disk from the server that has it open, whose calls then fail and change nothing.
    pub(crate) fn close(&self) {
        let mut state = self.state.lock();
        state.stats.interrupted_calls += u64::from(std::mem::take(&mut state.running_calls));
        state.user = None;
    }

    pub(crate) fn cut_power(&self) {
        let State { files, rng, capacity, .. } = &mut *self.state.lock();
        *files = files.after_power_cut(rng.u64(..));
        files.set_capacity(*capacity);
    }
}
