//! Rewrites all files of a store with another key or cipher, before the store opens.
//!
//! A conversion is a series of checkpoints. The first saves the logs, and each moves some segments
//! to new files, so that little free space is needed. Their catalogs say up to which number the
//! files have the old key, so the next start goes on with a conversion that was cut off.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::DiskError;
use super::catalog::EncodedCatalog;
use super::checkpoint::{Checkpoint, CheckpointReason, Checkpointed, Checkpointer};
use super::disk::FileKind;
use super::folder::Folder;
use super::limits::LIMITS;
use super::log::{Contents, SealedLog};
use super::reload::{MessageLoss, StoredState, find_garbage};
use crate::types::Level;

/// About the most checkpoints for a large store, since each writes the whole catalog.
const STEPS: u64 = 64;

/// Such a checkpoint merges nothing, and writes no index snapshot. Later ones make up for that.
const REASON: CheckpointReason = CheckpointReason::LowSpace;

/// Converts the files up to [`OldFiles::last_number`](super::key::OldFiles) of the folder's keys to
/// the current key, and removes the logs. Returns the messages that were found damaged. Passes its
/// progress, and the folder's lines for the log, to `log_line` as it goes.
pub(super) fn convert(
    stored: StoredState,
    folder: &mut Folder<'_>,
    log_line: &mut dyn FnMut(Level, String),
) -> Result<Vec<MessageLoss>, DiskError> {
    folder.report(Level::Info, "converting all files to the new key and cipher");
    folder.flush_log(log_line);
    let StoredState { catalog, mut log, sealed, last_number, .. } = stored;
    // The repair removes what a power cut could bring back as a commit of the next epoch.
    log.apply_repair(folder.disk)?;
    folder.remove(FileKind::Reserve.file(0))?;

    let size: u64 = catalog.decode().files.values().sum();
    let mut conversion = Conversion {
        checkpointer: Checkpointer::new(catalog, last_number),
        step_size: (size / STEPS).max(LIMITS.segment),
        losses: Vec::new(),
    };
    let mut logs = log.seal(REASON);
    logs.contents.prepend(sealed.map(|sealed| sealed.contents).unwrap_or_default());
    conversion.checkpoint(logs, BTreeSet::new(), folder)?;
    while conversion.step(folder, log_line)? {}
    report(folder)?;
    Ok(conversion.losses)
}

struct Conversion {
    checkpointer: Checkpointer,
    /// The bytes of messages that one checkpoint moves, unless a single file has more.
    step_size: u64,
    losses: Vec<MessageLoss>,
}

impl Conversion {
    /// Rewrites the next old files or, once there are none, ends the conversion and returns false.
    fn step(
        &mut self,
        folder: &mut Folder<'_>,
        log_line: &mut dyn FnMut(Level, String),
    ) -> Result<bool, DiskError> {
        let encoded = self.checkpointer.catalog.clone();
        let catalog = encoded.decode();
        let (mut rewrite, mut size) = (BTreeSet::new(), 0);
        let old_files = catalog.files.iter().filter(|&(&number, _)| folder.keys.is_old(number));
        let left: u64 = old_files.clone().map(|(_, bytes)| bytes).sum();
        for (&number, bytes) in old_files {
            size += bytes;
            if size > self.step_size && !rewrite.is_empty() {
                break;
            }
            rewrite.insert(number);
        }
        let count = rewrite.len();
        if count == 0 {
            folder.keys.old = None;
        } else {
            folder.report(Level::Info, format!("{} MB left to convert", left.div_ceil(1 << 20)));
        }
        folder.flush_log(log_line);
        let (epoch, file) = (catalog.epoch, FileKind::Log.file(catalog.log));
        let contents = Contents::default();
        let log = SealedLog { epoch, file, capacity: 0, contents, reason: REASON };
        match self.checkpoint(log, rewrite, folder) {
            Err(DiskError::Full) if count > 1 => self.step_size /= 2,
            result => result?,
        }
        Ok(count > 0)
    }

    /// Runs a checkpoint, and removes the logs and all files that its catalog does not name.
    fn checkpoint(
        &mut self,
        log: SealedLog,
        rewrite: BTreeSet<u64>,
        folder: &mut Folder<'_>,
    ) -> Result<(), DiskError> {
        let before = self.checkpointer.catalog.clone();
        let checkpoint = Checkpoint {
            reason: REASON,
            log,
            files: before.decode().files.into_keys().collect(),
            rewrite,
            indexes: BTreeMap::new(),
        };
        let outcome = self.checkpointer.run(&checkpoint, folder).map_err(|it| it.error)?;
        self.note_losses(&before, outcome);

        let files = BTreeSet::from_iter(folder.disk.list()?);
        let mut unused = find_garbage(&self.checkpointer.catalog.decode(), &files);
        unused.extend(files.iter().filter(|file| file.kind == FileKind::Log));
        folder.remove_durably(&unused)
    }

    fn note_losses(&mut self, before: &EncodedCatalog, outcome: Checkpointed) {
        let mut catalog = None;
        for update in outcome.updates.into_iter().filter(|update| !update.lost.is_empty()) {
            let segments =
                &catalog.get_or_insert_with(|| before.decode()).streams[&update.id].segments;
            // A message that cannot be read counts with the average size in its segment.
            let size_of = |seq: &u64| {
                let at = segments.partition_point(|segment| segment.seqs.end <= *seq);
                segments.get(at).map_or(0, |segment| segment.bytes / segment.messages.max(1))
            };
            let bytes = update.lost.iter().map(size_of).sum();
            self.losses.push(MessageLoss { stream: update.id, seqs: update.lost, bytes });
        }
    }
}

fn report(folder: &mut Folder<'_>) -> Result<(), DiskError> {
    folder.report(Level::Info, "all files are converted to the new key and cipher");
    for file in folder.disk.list()?.into_iter().filter(|file| file.kind == FileKind::Damaged) {
        let advice = "is not converted, and can be read without the new key: remove it";
        folder.report(Level::Warn, format!("{file} {advice}"));
    }
    Ok(())
}
