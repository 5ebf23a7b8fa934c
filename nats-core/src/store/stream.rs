//! One stream's messages and consumers, and what each command does to them.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use super::block::StoredMessage;
use super::command::Command;
use super::index::{Entry, Index};
use super::index_snapshot::IndexSnapshot;
use super::segment::{Condition, Segment};
use super::tail::Tail;
use super::{ConsumerId, FileName, Filter, SavedConsumer, Storage};
use crate::types::Date;

#[derive(Debug)]
pub(super) struct Stream {
    pub(super) storage: Storage,
    pub(super) meta: Vec<u8>,
    pub(super) consumers: BTreeMap<ConsumerId, SavedConsumer>,
    pub(super) index: Index,
    /// The segments in sequence order. All their sequences are below those of the tail.
    pub(super) segments: Vec<Segment>,
    pub(super) tail: Tail,
    pub(super) index_snapshot: Option<IndexSnapshot>,
    /// Whether the stream is in the store's `dirty_streams`.
    pub(super) is_dirty: bool,
    /// Whether a message was appended since the last commit.
    pub(super) has_appended: bool,
    /// Whether a file may still hold an erased message.
    pub(super) has_erased: bool,
    /// Whether a segment may have become empty since the last check for unused files.
    has_emptied: bool,
}

impl Stream {
    pub(super) fn new(storage: Storage, seed: u64) -> Self {
        Self {
            storage,
            meta: Vec::new(),
            consumers: BTreeMap::new(),
            index: Index::new(seed),
            segments: Vec::new(),
            tail: Tail::default(),
            index_snapshot: None,
            is_dirty: false,
            has_appended: false,
            has_erased: false,
            has_emptied: true,
        }
    }

    #[inline]
    pub(super) fn is_on_disk(&self) -> bool {
        self.storage != Storage::Memory
    }

    pub(super) fn files(&self) -> impl Iterator<Item = FileName> {
        self.segments
            .iter()
            .map(Segment::file)
            .chain(self.index_snapshot.iter().map(IndexSnapshot::file))
    }

    /// Removes the empty segments and an outdated index snapshot, and returns their file names.
    pub(super) fn take_unused_files(&mut self) -> Vec<FileName> {
        if !core::mem::take(&mut self.has_emptied) {
            return Vec::new();
        }
        let index_snapshot =
            self.index_snapshot.take_if(|snapshot| !snapshot.is_useful_for(&self.index));
        let segments = self.segments.extract_if(.., |segment| segment.live == 0);
        segments
            .map(|segment| segment.file())
            .chain(index_snapshot.iter().map(IndexSnapshot::file))
            .collect()
    }

    /// The segment whose range contains `seq`, if any.
    pub(super) fn segment_of(&mut self, seq: u64) -> Option<&mut Segment> {
        let at = self.segments.partition_point(|segment| segment.seqs.end <= seq);
        self.segments.get_mut(at).filter(|segment| segment.seqs.contains(&seq))
    }

    pub(super) fn live_tail(&self) -> impl Iterator<Item = StoredMessage<'_>> {
        self.tail.iter().filter(|message| self.index.contains(message.seq))
    }

    /// Applies a command. A command for a missing message, consumer or file does nothing.
    pub(super) fn apply(&mut self, command: &Command<'_>) {
        match *command {
            Command::Put { compress, meta } => {
                self.meta = meta.into();
                if self.is_on_disk() {
                    self.storage = if compress { Storage::Compressed } else { Storage::File };
                }
            }
            Command::Delete => {}
            Command::DropFile(number) => {
                self.segments.retain(|segment| segment.number != number);
                self.index_snapshot.take_if(|snapshot| snapshot.file().number == number);
            }
            Command::Append(record) => {
                let is_new = |message: &StoredMessage<'_>| message.seq > self.index.last_seq();
                if let Some(message) = StoredMessage::decode(record).filter(is_new) {
                    self.append(&message);
                }
            }
            Command::Skip { to, time } => self.index.skip_to(to, time.map(Date::from_unix_nanos)),
            Command::Remove(seq) => self.remove(seq),
            Command::Erase(seq) => self.erase(seq),
            Command::Purge { ref patterns, before } => self.purge(&Filter::new(patterns), before),
            Command::PutConsumer(id, meta) => {
                self.consumers.entry(id).or_default().meta = meta.into();
            }
            Command::DeleteConsumer(id) => drop(self.consumers.remove(&id)),
            Command::Snapshot(id, snapshot) => {
                self.consumers.entry(id).and_modify(|saved| saved.set_snapshot(snapshot));
            }
            Command::Record(id, record) => {
                self.consumers.entry(id).and_modify(|saved| saved.add_record(record));
            }
        }
    }

    /// Appends a message whose sequence is above the last, and returns its encoded record.
    #[inline]
    pub(super) fn append(&mut self, message: &StoredMessage<'_>) -> &[u8] {
        self.add_to_index(message);
        self.tail.push(message)
    }

    #[inline]
    pub(super) fn add_to_index(&mut self, message: &StoredMessage<'_>) {
        let StoredMessage { seq, time, subject, headers, payload } = *message;
        let bytes = self.storage.size_of(subject, headers, payload);
        self.index.push(seq, Entry { subject, time, bytes, has_headers: !headers.is_empty() });
    }

    fn remove(&mut self, seq: u64) {
        let Some(bytes) = self.index.remove(seq) else { return };
        match self.segment_of(seq) {
            Some(segment) => {
                segment.live -= bytes;
                self.has_emptied |= segment.live == 0;
            }
            None => self.tail.release(seq, &self.index),
        }
    }

    fn erase(&mut self, seq: u64) {
        let subjects = self.index.state().subjects;
        self.remove(seq);
        self.has_erased = self.is_on_disk();
        if let Some(segment) = self.segment_of(seq) {
            segment.condition = segment.condition.max(Condition::Erased);
        }
        if let Some(index_snapshot) = &mut self.index_snapshot {
            index_snapshot.is_tainted |= self.index.state().subjects < subjects;
        }
    }

    fn purge(&mut self, filter: &Filter, before: u64) {
        if filter.is_all() && before > self.index.last_seq() {
            self.index.clear();
            self.tail = Tail::default();
            self.segments.iter_mut().for_each(|segment| segment.live = 0);
            self.has_emptied = true;
        }
        let mut from = 0;
        while let Some(seq) = self.index.next(filter, from).filter(|&seq| seq < before) {
            self.remove(seq);
            from = seq + 1;
        }
    }
}
