//! Applies the changes of a committed entry to a follower's streams in memory.

use alloc::boxed::Box;
use core::ops::Range;

use super::saved::Changes;
use crate::store::command::Command;
use crate::store::stream::{Stream, Unlogged};
use crate::store::{Storage, Store, StoredMessage, StreamId, consumer, stream_mut};
use crate::types::Date;

/// The work of one change, and of removing one message, in the units of [`Store::work`].
const CHANGE: u64 = 3;

impl Store {
    /// Applies the data of an entry. Returns false, and changes nothing, if that has a change which
    /// this release does not know.
    #[must_use]
    pub(crate) fn apply_entry(&mut self, owner: StreamId, data: &[u8]) -> bool {
        let is_valid = Changes::is_valid(data);
        if is_valid {
            self.apply_changes(owner, data);
        }
        is_valid
    }

    /// Applies valid changes, as `replay` does. A change that is already made does nothing, since
    /// a copy may have brought it before its entry.
    pub(super) fn apply_changes(&mut self, owner: StreamId, data: &[u8]) {
        self.work += data.len() as u64 / 256;
        for (part, command) in Changes::decode(data).flatten() {
            self.work += CHANGE;
            if let Some(id) = self.replicas.get_mut(owner).state.resolve(owner, part, &command) {
                self.apply_command(owner, id, command);
            }
        }
    }

    fn apply_command(&mut self, owner: StreamId, id: StreamId, command: Command<'_>) {
        if matches!(command, Command::Put { .. }) && !self.streams.contains_key(&id) {
            let stream = Stream::new(self.streams[&owner].storage, self.salt.0);
            let stream = Stream { owner: Some(owner), is_replicated: true, ..stream };
            self.streams.insert(id, Box::new(stream));
        }
        let stream = stream_mut(&mut self.streams, id);
        match command {
            Command::Append(record) => {
                let message = StoredMessage::decode(record).expect("the changes are valid");
                if message.seq > stream.index.last_seq() {
                    stream.append(&message);
                }
            }
            Command::Put { compress, meta } => {
                stream.update(if compress { Storage::Compressed } else { Storage::File }, meta);
            }
            Command::Delete => self.forget_stream(id),
            Command::Skip { to, time } => stream.index.skip_to(to, time.map(Date::from_unix_nanos)),
            Command::RemoveRuns(runs) => self.remove_locally(id, runs.ranges()),
            Command::EraseRuns(runs) => self.erase_locally(id, runs.ranges()),
            Command::Erase(seq) | Command::EraseWithSubject(seq) => {
                self.erase_locally(id, core::slice::from_ref(&(seq..seq + 1)));
            }
            Command::Purge { .. } | Command::PurgeDone => {
                self.replicas.get_mut(owner).note_purge(&command, stream.index.last_seq());
            }
            Command::PutConsumer(..)
            | Command::DeleteConsumer(_)
            | Command::Snapshot(..)
            | Command::Record(..) => consumer::apply(&mut stream.consumers, &command),
            Command::Remove(_) | Command::DropFile(_) | Command::Replica(_) => {
                unreachable!("the changes are valid")
            }
        }
    }

    fn erase_locally(&mut self, id: StreamId, runs: &[Range<u64>]) {
        self.remove_locally(id, runs);
        if self.streams[&id].is_on_disk() {
            self.start_erase(id);
        }
    }

    /// Removes the messages in `runs` from a replicated stream, without proposing that.
    pub(in crate::store) fn remove_locally(&mut self, id: StreamId, runs: &[Range<u64>]) {
        let earlier = core::mem::take(&mut stream_mut(&mut self.streams, id).unlogged);
        for run in runs {
            let stream = stream_mut(&mut self.streams, id);
            if stream.is_within(run) {
                self.clear_contents(id);
                continue;
            }
            let mut from = run.start;
            while let Some(seq) = stream.index.next(from).filter(|&seq| seq < run.end) {
                if let Some((number, bytes)) = stream.remove(seq) {
                    self.files.release(number, bytes);
                }
                (from, self.work) = (seq + 1, self.work + CHANGE);
            }
        }
        let stream = stream_mut(&mut self.streams, id);
        let _: Unlogged = core::mem::replace(&mut stream.unlogged, earlier);
        self.maintenance.note_removals(stream, &mut self.logs);
    }
}
