//! Opens the store, and reloads the streams of a failed commit.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::mem;

use super::catalog::{Catalog, EncodedCatalog, LoadedCatalog, VERSION};
use super::checkpoint::{CheckpointReason, Checkpointer, index_snapshots};
use super::conversion::convert;
use super::disk::FileKind;
use super::file_jobs::FileJobs;
use super::folder::Folder;
use super::frame::Salt;
use super::key::{FileKeys, Keyring, OldFiles};
use super::load::{Damage, LoadedStream, load_stream, take_replica};
use super::log::{Contents, Log, SealedLog};
use super::log_schedule::LogSchedule;
use super::log_writer::LogWriter;
use super::replay::replay;
use super::replica::{Replica, Replicas};
use super::{Disk, DiskError, Event, FileName, Store, StoreError, StreamId};
use crate::types::Level;

/// Messages that were removed from a stream because they were damaged.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct MessageLoss {
    pub(crate) stream: StreamId,
    pub(crate) seqs: Vec<u64>,
    pub(crate) bytes: u64,
}

/// Loads streams as they were at the last successful commit.
#[derive(Debug)]
pub(super) struct Reload {
    pub(super) catalog: EncodedCatalog,
    pub(super) logs: Vec<Contents>,
    /// Whether the store may have replicas.
    pub(super) is_member: bool,
    /// The streams to load, by their owner.
    pub(super) groups: BTreeMap<StreamId, BTreeSet<StreamId>>,
}

/// A stream with those that it owns. A stream is `None` if it does not exist on disk.
#[derive(Debug)]
pub(super) struct LoadedGroup {
    replica: Option<Replica>,
    streams: Vec<(StreamId, Option<LoadedStream>)>,
}

pub(super) type Reloaded = BTreeMap<StreamId, LoadedGroup>;

impl Reload {
    pub(super) fn run(&self, folder: &mut Folder<'_>) -> Result<Reloaded, DiskError> {
        let ids: BTreeSet<_> = self.groups.values().flatten().collect();
        let mut catalog = self.catalog.decode();
        // Which streams a replica owns is known only after the replay.
        let is_member = self.is_member;
        replay(&mut catalog, &self.logs, |id| is_member || ids.contains(&id));
        let groups = self.groups.iter();
        groups
            .map(|(&id, ids)| Ok((id, load_group(&mut catalog, id, ids.clone(), folder)?)))
            .collect()
    }
}

/// Loads the streams `ids` of `owner` and, if that is a replica, all streams that it owns.
fn load_group(
    catalog: &mut Catalog<'_>,
    owner: StreamId,
    mut ids: BTreeSet<StreamId>,
    folder: &mut Folder<'_>,
) -> Result<LoadedGroup, DiskError> {
    let (replica, parts) = take_replica(catalog, owner).unzip();
    ids.extend(parts.into_iter().flatten());
    let load = |id| {
        let saved = catalog.streams.remove(&id);
        Ok((id, saved.map(|saved| load_stream(saved, folder)).transpose()?))
    };
    Ok(LoadedGroup {
        replica,
        streams: ids.into_iter().map(load).collect::<Result<_, DiskError>>()?,
    })
}

/// The catalog and the logs, as a start finds them.
#[derive(Debug)]
pub(super) struct StoredState {
    pub(super) catalog: EncodedCatalog,
    pub(super) log: Log,
    pub(super) sealed: Option<SealedLog>,
    /// The highest number that a file has or may have had.
    pub(super) last_number: u64,
    files: BTreeSet<FileName>,
    /// Whether a catalog or a log must be replaced, because it is damaged or out of date.
    needs_repair: bool,
}

impl StoredState {
    /// Reads the store, or creates one, and gives the folder its salt and keys. Changes nothing
    /// else, apart from copying damaged files.
    fn read(folder: &mut Folder<'_>, keyring: &mut Keyring) -> Result<Self, StoreError> {
        let files = BTreeSet::from_iter(folder.disk.list()?);
        let LoadedCatalog { encoded, copies_match, is_only_copy } =
            match EncodedCatalog::read(folder, &files, keyring)? {
                Some(found) => found,
                None => create_empty(folder, keyring)?,
            };
        let catalog = encoded.decode();
        folder.salt = catalog.salt;
        let (log, sealed, damaged_logs) =
            Log::open(folder, catalog.epoch, FileKind::Log.file(catalog.log))?;
        for &file in &damaged_logs {
            folder.back_up_damaged(file, "the changes in the damaged part are lost")?;
        }
        let garbage = find_garbage(&catalog, &files).into_iter();
        for file in garbage.filter(|file| is_only_copy && file.kind == FileKind::Segment) {
            folder.back_up_damaged(file, "the one catalog that can be read does not name it")?;
        }
        let last_number = files.iter().map(|file| file.number).fold(catalog.last_number, u64::max);
        let needs_repair = !copies_match || !damaged_logs.is_empty();
        Ok(Self { catalog: encoded, log, sealed, last_number, files, needs_repair })
    }
}

impl Store {
    /// Opens the store on `disk`, or creates one, and converts it to the key of `keyring`. Unlike
    /// every other method, this one blocks, and a conversion calls `log_line` as it goes. `seed`
    /// must be unpredictable.
    pub(crate) fn open(
        disk: &dyn Disk,
        seed: u64,
        mut keyring: Keyring,
        log_line: &mut dyn FnMut(Level, String),
    ) -> Result<Self, StoreError> {
        let mut folder = Folder::new(disk, Salt(seed), FileKeys::default());
        let mut losses = Vec::new();
        loop {
            let stored = StoredState::read(&mut folder, &mut keyring)?;
            // A conversion that was cut off is finished first, even if it leads to `prev_key`.
            if folder.keys.old.is_none() {
                let Some(new) = keyring.replacement_for(folder.keys.current.as_ref()) else {
                    let mut store = Self::load_all(stored, folder)?;
                    losses.into_iter().for_each(|loss| store.report_loss(loss));
                    return Ok(store);
                };
                let key = folder.keys.current.replace(new);
                folder.keys.old = Some(OldFiles { key, last_number: stored.last_number });
            }
            let converted = convert(stored, &mut folder, log_line);
            folder.flush_log(log_line);
            losses.extend(converted.map_err(StoreError::Conversion)?);
        }
    }

    fn load_all(stored: StoredState, mut folder: Folder<'_>) -> Result<Self, StoreError> {
        let StoredState { catalog: encoded, mut log, sealed, last_number, files, needs_repair } =
            stored;
        let (disk, mut catalog) = (folder.disk, encoded.decode());
        let (garbage, snapshots) = (find_garbage(&catalog, &files), index_snapshots(&catalog));
        let logs = sealed.iter().map(|sealed| &sealed.contents).chain([&log.contents]);
        let logs: Vec<_> = logs.cloned().collect();
        let has_erased = replay(&mut catalog, &logs, |_| true).is_any;
        let checkpointer = Checkpointer::new(encoded.clone(), last_number);
        // The commits that were found must be durable before anything shows them.
        // They cannot be dropped instead, since they may have been acknowledged.
        let repaired = log.apply_repair(disk);
        if let Err(error) = &repaired
            && log.has_unsynced_commands()
        {
            let cause = format!("the last commits in {} could not be synced: {error}", log.file);
            return Err(DiskError::Other(cause).into());
        }
        let mut logs = LogSchedule::new(LogWriter::new(log, disk)?, encoded.len());
        let has_dropped_snapshots = index_snapshots(&catalog) != snapshots;
        if has_erased || has_dropped_snapshots || needs_repair || catalog.version < VERSION {
            logs.request_checkpoint(CheckpointReason::Routine);
            logs.must_replace_standby = true;
        }

        let file_jobs = FileJobs::new(checkpointer, sealed, garbage);
        let mut store =
            Self::new(catalog.salt, folder.keys.clone(), catalog.last_id, logs, file_jobs);
        catalog.files.iter().for_each(|(&number, &bytes)| store.files.insert(number, bytes, 0));
        store.replicas = Replicas::new(&catalog.member);
        while let Some((&id, _)) = catalog.member.replicas.first_key_value() {
            let group = load_group(&mut catalog, id, [id].into(), &mut folder)?;
            store.insert_group(id, group);
        }
        for (id, saved) in mem::take(&mut catalog.streams) {
            store.insert_loaded(id, None, load_stream(saved, &mut folder)?);
        }
        let is_missing = |number: &u64| !files.contains(&FileKind::Segment.file(*number));
        catalog.files.into_keys().filter(is_missing).for_each(|it| store.files.forget_deleted(it));
        store.report_all(folder.log_lines);
        if let Err(error) = repaired {
            store.file_jobs.must_delay = true;
            store.fail(error);
        }
        Ok(store)
    }

    /// Whether a stream is waiting for a reload that has failed at least once.
    pub(crate) fn is_unavailable(&self, id: StreamId) -> bool {
        self.file_jobs.has_reload_failed && self.undone.contains_key(&id)
    }

    /// Whether a stream is waiting to be reloaded.
    pub(crate) fn is_undone(&self, id: StreamId) -> bool {
        self.undone.contains_key(&id)
    }

    /// Whether any stream is waiting to be reloaded, and so may come back with other settings.
    pub(crate) fn is_reloading(&self) -> bool {
        !self.undone.is_empty()
    }

    /// Whether any stream is waiting for a reload that has not failed yet.
    pub(crate) fn expects_reload(&self) -> bool {
        self.undone.keys().next().is_some_and(|&id| !self.is_unavailable(id))
    }

    pub(super) fn finish_reload(&mut self, reloaded: Reloaded) {
        for (owner, group) in reloaded {
            // The owner may have been deleted meanwhile. If it has more members now, the next
            // reload loads them all.
            let is_loaded = |id: &StreamId| group.streams.iter().any(|(loaded, _)| loaded == id);
            if !self.undone.get(&owner).is_some_and(|undone| undone.iter().all(is_loaded)) {
                self.discard(group);
                continue;
            }
            self.undone.remove(&owner);
            let members = self.insert_group(owner, group);
            self.events.push_back(Event::Reloaded { owner, members });
        }
    }

    /// Replaces the streams of `owner` in memory, and returns those that exist.
    fn insert_group(&mut self, owner: StreamId, group: LoadedGroup) -> Vec<StreamId> {
        let (is_replicated, mut members) = (group.replica.is_some(), Vec::new());
        self.forget_replica(owner);
        group.streams.iter().for_each(|&(id, _)| self.forget_stream(id));
        group.replica.into_iter().for_each(|replica| self.insert_replica(owner, replica));
        let mut streams = group.streams;
        streams.sort_by_key(|&(id, _)| id != owner);
        for (id, loaded) in streams {
            if let Some(mut loaded) = loaded {
                loaded.stream.is_replicated = is_replicated;
                self.insert_loaded(id, (id != owner).then_some(owner), loaded);
                members.push(id);
            }
        }
        members
    }

    fn insert_loaded(&mut self, id: StreamId, owner: Option<StreamId>, loaded: LoadedStream) {
        let LoadedStream { mut stream, damage } = loaded;
        stream.owner = owner;
        self.files.acquire(&stream.segments);
        if stream.unlogged.ends_purges {
            self.gathering.mark_changed(id, owner);
        }
        self.streams.insert(id, stream);
        for Damage { number, seqs, bytes } in damage {
            self.rewrite_damaged(number);
            if !seqs.is_empty() {
                self.report_loss(MessageLoss { stream: id, seqs, bytes });
            }
        }
    }

    fn report_loss(&mut self, mut loss: MessageLoss) {
        if self.is_replicated(loss.stream) {
            loss.stream = self.mark_damaged(loss.stream);
        }
        self.events.push_back(Event::Loss(loss));
    }

    pub(super) fn report_all(&mut self, lines: Vec<(Level, String)>) {
        lines.into_iter().for_each(|(level, line)| self.report(level, line));
    }
}

fn create_empty(
    folder: &mut Folder<'_>,
    keyring: &mut Keyring,
) -> Result<LoadedCatalog, DiskError> {
    folder.keys.current = keyring.replacement_for(None);
    let encoded = Catalog::empty(folder.salt).encode()?;
    encoded.write_drafts(folder)?;
    EncodedCatalog::install(folder)?;
    Ok(LoadedCatalog { encoded, copies_match: true, is_only_copy: false })
}

/// The files that an interrupted checkpoint has left behind.
pub(super) fn find_garbage(catalog: &Catalog<'_>, files: &BTreeSet<FileName>) -> Vec<FileName> {
    let snapshots = index_snapshots(catalog);
    let is_garbage = |file: &&FileName| match file.kind {
        FileKind::Segment => !catalog.files.contains_key(&file.number),
        FileKind::Index => !snapshots.contains(file),
        FileKind::Draft => true,
        FileKind::Catalog | FileKind::Log | FileKind::Damaged | FileKind::Reserve => false,
    };
    files.iter().filter(is_garbage).copied().collect()
}
