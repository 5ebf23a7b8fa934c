//! A simulated disk for tests, with power cuts, a capacity limit, IO errors and corruption.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;

use fastrand::Rng;
use spin::{Mutex, MutexGuard};

use super::disk::len_before_zero_pages;
use super::sparse_file::SparseFile;
use super::{Disk, DiskError, FileName};

/// Far smaller than a real sector, so that small writes tear too.
const SECTOR: usize = 32;

#[derive(Debug, Clone)]
enum FileChange {
    Empty,
    /// Zeros are added up to this length.
    Extend(usize),
    Write(usize, Vec<u8>),
}

#[derive(Debug, Clone, Default)]
struct File {
    /// The contents in the page cache, which reads return.
    cached: SparseFile,
    durable: SparseFile,
    unsynced: Vec<FileChange>,
}

impl File {
    /// Persists each unsynced change with a chance of `percent`, sector by sector, and discards the
    /// rest.
    fn persist(&mut self, percent: u8, rng: &mut Rng) {
        let mut survives = || rng.u8(..100) < percent;
        for change in core::mem::take(&mut self.unsynced) {
            match change {
                FileChange::Empty if survives() => self.durable = SparseFile::default(),
                FileChange::Extend(len) if survives() => self.durable.extend_to(len),
                FileChange::Empty | FileChange::Extend(_) => {}
                FileChange::Write(offset, bytes) if percent == 100 => {
                    self.durable.write(offset, &bytes);
                }
                FileChange::Write(offset, bytes) => {
                    let (first, rest) = bytes.split_at(bytes.len().min(SECTOR - offset % SECTOR));
                    let mut at = offset;
                    for piece in [first].into_iter().chain(rest.chunks(SECTOR)) {
                        if survives() {
                            self.durable.write(at, piece);
                        }
                        at += piece.len();
                    }
                }
            }
        }
    }
}

/// A change to the folder: the name that is removed, and the name that is added with its file id.
type FolderChange = (Option<FileName>, Option<(FileName, u64)>);

#[derive(Debug, Clone, Default)]
struct Contents {
    files: BTreeMap<u64, File>,
    names: BTreeMap<FileName, u64>,
    durable_names: BTreeMap<FileName, u64>,
    unsynced_names: Vec<FolderChange>,
}

impl Contents {
    fn file(&mut self, name: FileName) -> Result<&mut File, DiskError> {
        let file = self.names.get(&name).and_then(|id| self.files.get_mut(id));
        file.ok_or(DiskError::Missing(name))
    }

    fn change_folder(&mut self, change: FolderChange) {
        rename(&mut self.names, change);
        self.unsynced_names.push(change);
    }

    fn used(&self) -> usize {
        self.names.values().map(|id| self.files[id].cached.len()).sum()
    }

    /// The contents after a power cut. A random subset of the unsynced changes survives.
    fn after_power_cut(&self, rng: &mut Rng) -> Self {
        let odds = |rng: &mut Rng| [0, 50, 90, 99, 100][rng.usize(..5)];
        let (mut names, for_names) = (self.durable_names.clone(), odds(rng));
        for &change in self.unsynced_names.iter().filter(|_| rng.u8(..100) < for_names) {
            rename(&mut names, change);
        }
        let after_cut = |id: &u64| {
            let (mut file, for_data) = (self.files[id].clone(), odds(rng));
            file.persist(for_data, rng);
            (*id, File { cached: file.durable.clone(), ..file })
        };
        let files = names.values().map(after_cut).collect();
        Self { files, durable_names: names.clone(), names, unsynced_names: Vec::new() }
    }
}

fn rename(names: &mut BTreeMap<FileName, u64>, (removed, new): FolderChange) {
    names.retain(|&name, _| Some(name) != removed);
    names.extend(new);
}

#[derive(Debug, Default)]
struct DiskState {
    contents: Contents,
    capacity: Option<usize>,
    /// The number of steps so far. A step is a call that changes or syncs a file or the folder.
    steps: u64,
    /// The number of those steps that sync a file or the folder.
    syncs: u64,
    /// The steps that fail.
    failing: core::ops::Range<u64>,
    reads_fail: bool,
    /// If set, each step first records the contents that a power cut at that moment would leave.
    cuts: Option<(Rng, Vec<Contents>)>,
}

impl DiskState {
    fn free(&self) -> usize {
        self.capacity.map_or(usize::MAX, |capacity| capacity.saturating_sub(self.contents.used()))
    }

    fn step(&mut self) -> Result<(), DiskError> {
        if let Some((rng, cuts)) = &mut self.cuts {
            cuts.push(self.contents.after_power_cut(rng));
        }
        self.steps += 1;
        if self.failing.contains(&(self.steps - 1)) { Err(io_error()) } else { Ok(()) }
    }
}

fn io_error() -> DiskError {
    DiskError::Other("input/output error".into())
}

/// A [`Disk`] in memory that knows what has been synced, and that can be full or fail. Clones are
/// handles to the same disk.
#[derive(Clone, Default)]
pub struct TestDisk(Arc<Mutex<DiskState>>);

impl TestDisk {
    /// A new disk with contents that this disk might have after a power cut now. `seed` picks the
    /// unsynced changes that survive.
    #[must_use]
    pub fn after_power_cut(&self, seed: u64) -> Self {
        Self::with_contents(self.state().contents.after_power_cut(&mut Rng::with_seed(seed)))
    }

    /// A copy of this disk as a killed process leaves it: unsynced changes stay in the page cache.
    #[must_use]
    pub fn after_kill(&self) -> Self {
        Self::with_contents(self.state().contents.clone())
    }

    /// Of the calls that change or sync something, lets `delay` more succeed, and makes the next
    /// `count` fail. A failed write may have written a part, and a failed sync may lose data.
    pub fn fail(&self, delay: u64, count: u64) {
        let mut state = self.state();
        let first = state.steps.saturating_add(delay);
        state.failing = first..first.saturating_add(count);
    }

    /// Sets whether reads fail.
    pub fn fail_reads(&self, fail: bool) {
        self.state().reads_fail = fail;
    }

    /// Sets the size at which the files fill the disk. By default there is no limit.
    pub fn set_capacity(&self, bytes: Option<usize>) {
        self.state().capacity = bytes;
    }

    /// The size of all files, in bytes.
    pub fn used(&self) -> usize {
        self.state().contents.used()
    }

    fn with_contents(contents: Contents) -> Self {
        Self(Arc::new(Mutex::new(DiskState { contents, ..DiskState::default() })))
    }

    fn state(&self) -> MutexGuard<'_, DiskState> {
        self.0.lock()
    }
}

/// Methods for the store's own tests.
#[cfg(test)]
impl TestDisk {
    /// Starts to record, before each step, the contents that a power cut would leave.
    pub(crate) fn record_power_cuts(&self, seed: u64) {
        self.state().cuts = Some((Rng::with_seed(seed), Vec::new()));
    }

    pub(crate) fn take_power_cuts(&self) -> Vec<Self> {
        let mut state = self.state();
        state
            .cuts
            .iter_mut()
            .flat_map(|(_, cuts)| cuts.drain(..))
            .map(Self::with_contents)
            .collect()
    }

    pub(crate) fn steps(&self) -> u64 {
        self.state().steps
    }

    pub(crate) fn syncs(&self) -> u64 {
        self.state().syncs
    }

    pub(crate) fn files(&self) -> BTreeMap<FileName, Vec<u8>> {
        let contents = &self.state().contents;
        contents
            .names
            .iter()
            .map(|(&name, id)| (name, contents.files[id].cached.to_vec()))
            .collect()
    }

    /// Corrupts a file directly, bypassing the store.
    pub(crate) fn damage(&self, name: FileName, change: impl FnOnce(&mut Vec<u8>)) {
        let mut state = self.state();
        let file = state.contents.file(name).expect("the file to damage exists");
        let mut bytes = core::mem::take(&mut file.cached).to_vec();
        change(&mut bytes);
        file.cached.write(0, &bytes);
        (file.durable, file.unsynced) = (file.cached.clone(), Vec::new());
    }
}

/// Leaves out the files.
impl core::fmt::Debug for TestDisk {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("TestDisk").field("used", &self.used()).finish_non_exhaustive()
    }
}

impl Disk for TestDisk {
    fn list(&self) -> Result<Vec<FileName>, DiskError> {
        Ok(self.state().contents.names.keys().copied().collect())
    }

    fn size(&self, file: FileName) -> Result<u64, DiskError> {
        Ok(self.state().contents.file(file)?.cached.len() as u64)
    }

    fn read(&self, file: FileName, offset: u64, buffer: &mut [u8]) -> Result<usize, DiskError> {
        let mut state = self.state();
        if state.reads_fail {
            return Err(io_error());
        }
        Ok(state.contents.file(file)?.cached.read(offset, buffer))
    }

    fn create(&self, name: FileName) -> Result<(), DiskError> {
        let mut state = self.state();
        state.step()?;
        let contents = &mut state.contents;
        if let Ok(file) = contents.file(name) {
            file.cached = SparseFile::default();
            file.unsynced.push(FileChange::Empty);
        } else {
            let id = contents.files.last_key_value().map_or(0, |(id, _)| id + 1);
            contents.files.insert(id, File::default());
            contents.change_folder((None, Some((name, id))));
        }
        Ok(())
    }

    /// A failed write still writes part of its bytes.
    fn write(&self, name: FileName, offset: u64, bytes: &[u8]) -> Result<(), DiskError> {
        #[cfg(test)]
        super::tests::keys::check_write(self, name, offset, bytes);
        let (mut state, offset) = (self.state(), offset as usize);
        let outcome = state.step();
        let free = state.free();
        let file = state.contents.file(name)?;
        let is_extension = offset >= file.cached.len().max(file.durable.len())
            && len_before_zero_pages(bytes) == 0;
        let room = file.cached.len().saturating_add(free).saturating_sub(offset);
        let len = room.min(if outcome.is_ok() { bytes.len() } else { bytes.len() / 2 });
        file.cached.write(offset, &bytes[..len]);
        file.unsynced.push(match is_extension {
            true => FileChange::Extend(offset + len),
            false => FileChange::Write(offset, bytes[..len].into()),
        });
        outcome.and(if len < bytes.len() { Err(DiskError::Full) } else { Ok(()) })
    }

    fn allocate(&self, name: FileName, _: u64, to: u64) -> Result<(), DiskError> {
        let mut state = self.state();
        state.step()?;
        let free = state.free();
        let file = state.contents.file(name)?;
        let len = file.cached.len().saturating_add(free).min(to as usize);
        file.cached.extend_to(len);
        file.unsynced.push(FileChange::Extend(len));
        if len < to as usize { Err(DiskError::Full) } else { Ok(()) }
    }

    /// As on Linux, data that a failed sync did not persist stays readable but is never persisted.
    fn sync(&self, name: FileName) -> Result<(), DiskError> {
        let mut state = self.state();
        state.syncs += 1;
        let (outcome, mut rng) = (state.step(), Rng::with_seed(state.steps));
        let percent = if outcome.is_err() && rng.bool() { 50 } else { 100 };
        state.contents.file(name)?.persist(percent, &mut rng);
        outcome
    }

    fn rename(&self, from: FileName, to: FileName) -> Result<(), DiskError> {
        let mut state = self.state();
        state.step()?;
        let id = *state.contents.names.get(&from).ok_or(DiskError::Missing(from))?;
        state.contents.change_folder((Some(from), Some((to, id))));
        Ok(())
    }

    fn remove(&self, name: FileName) -> Result<(), DiskError> {
        let mut state = self.state();
        state.step()?;
        state.contents.file(name)?;
        state.contents.change_folder((Some(name), None));
        Ok(())
    }

    fn capacity(&self) -> Option<u64> {
        self.state().capacity.map(|bytes| bytes as u64)
    }

    fn sync_folder(&self) -> Result<(), DiskError> {
        let mut state = self.state();
        state.syncs += 1;
        state.step()?;
        let Contents { files, names, durable_names, unsynced_names } = &mut state.contents;
        files.retain(|id, _| names.values().any(|named| named == id));
        (*durable_names, *unsynced_names) = (names.clone(), Vec::new());
        Ok(())
    }
}
