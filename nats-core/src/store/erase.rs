//! Follows each erased message until no file holds it.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::mem;

use super::checkpoint::CheckpointReason;
use super::command::Command;
use super::{FileName, Store, StreamId};

/// The streams whose erased messages may still be in a file.
#[derive(Debug, Default)]
pub(super) struct Erasing {
    /// The erase is in the log that takes commits.
    logged: BTreeSet<StreamId>,
    /// The erase is in the sealed log.
    sealed: BTreeSet<StreamId>,
    /// One entry per checkpoint, so that later erases do not delay earlier ones.
    saved: Vec<SavedErases>,
}

/// The erases that a checkpoint has saved, and the files that have yet to be deleted for them.
#[derive(Debug)]
struct SavedErases {
    streams: BTreeSet<StreamId>,
    files: BTreeSet<FileName>,
}

impl Erasing {
    /// Notes that the next commit seals the log.
    pub(super) fn seal(&mut self) {
        self.sealed.append(&mut self.logged);
    }

    /// Notes that the log could not be sealed.
    pub(super) fn unseal(&mut self) {
        self.logged.append(&mut self.sealed);
    }

    /// Notes that a checkpoint has saved the sealed log, and has left `files` to be deleted.
    pub(super) fn save(&mut self, files: impl Iterator<Item = FileName>) {
        if !self.sealed.is_empty() {
            let streams = mem::take(&mut self.sealed);
            self.saved.push(SavedErases { streams, files: files.collect() });
        }
    }

    fn stages(&self) -> impl Iterator<Item = &BTreeSet<StreamId>> {
        [&self.logged, &self.sealed].into_iter().chain(self.saved.iter().map(|it| &it.streams))
    }
}

impl Store {
    /// Removes a message, and starts to remove it from the files. See
    /// [`is_erasing`](Self::is_erasing).
    pub(crate) fn erase(&mut self, id: StreamId, seq: u64) -> bool {
        let subjects = self.index(id).state().subjects;
        let existed = self.remove(id, seq);
        if existed && self.streams[&id].is_on_disk() {
            let was_last = self.index(id).state().subjects < subjects;
            self.log(
                id,
                &if was_last { Command::EraseWithSubject(seq) } else { Command::Erase(seq) },
            );
            if !self.is_replicated(id) {
                self.start_erase(id);
            }
        }
        existed
    }

    /// Asks for the checkpoint that removes a stream's erased messages from the files.
    pub(super) fn start_erase(&mut self, id: StreamId) {
        self.erasing.logged.insert(id);
        self.logs.must_replace_standby = true;
        self.logs.request_checkpoint(CheckpointReason::Routine);
    }

    /// Whether a file may still hold a message that was erased from a stream. The stream is
    /// [ready](super::Event::Ready) when that changes. On a failing disk the erase goes on, but
    /// nothing waits for it.
    pub(crate) fn is_erasing(&self, id: StreamId) -> bool {
        self.fault.is_none()
            && (self.replicas.is_erasing(id) || self.erasing.stages().any(|ids| ids.contains(&id)))
    }

    /// Ends the erases that have no file left, now that the files `gone` are deleted or replaced.
    pub(super) fn end_erases(&mut self, gone: &[FileName]) {
        let is_done = |saved: &mut SavedErases| {
            gone.iter().for_each(|file| _ = saved.files.remove(file));
            saved.files.is_empty()
        };
        let done: Vec<_> = self.erasing.saved.extract_if(.., is_done).collect();
        done.into_iter().flat_map(|saved| saved.streams).for_each(|id| self.notify(id));
    }

    pub(super) fn notify_erasing(&mut self) {
        let ids: Vec<_> = self.erasing.stages().flatten().copied().collect();
        ids.into_iter().for_each(|id| self.notify(id));
    }
}
