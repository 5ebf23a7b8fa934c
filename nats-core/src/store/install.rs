//! Applies the outcome of a checkpoint to the streams in memory, a few streams at a time.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec::Vec;
use core::mem;

use super::checkpoint::StreamUpdate;
use super::reload::MessageLoss;
use super::stream::LiveSegment;
use super::{Event, Store};

#[derive(Debug, Default)]
pub(super) struct Installation {
    pub(super) updates: VecDeque<StreamUpdate>,
    /// The new files count as wholly live until their streams have been updated.
    pub(super) new_files: BTreeMap<u64, u64>,
}

impl Store {
    pub(super) fn install(&mut self, update: StreamUpdate, new_files: &BTreeMap<u64, u64>) {
        let StreamUpdate { id, segments, last_seq, index_snapshot, lost } = update;
        self.work += 16 + segments.len() as u64 / 2;
        let Some(stream) = self.streams.get(&id) else {
            let new = segments.iter().filter(|segment| new_files.contains_key(&segment.number));
            return new.for_each(|segment| self.files.release(segment.number, segment.bytes));
        };
        let seqs: Vec<_> = lost.into_iter().filter(|&seq| stream.index.contains(seq)).collect();
        if !seqs.is_empty() {
            let before = stream.index.bytes();
            let reported = match stream.is_replicated {
                true => {
                    self.remove_locally(id, &Vec::from_iter(seqs.iter().map(|&seq| seq..seq + 1)));
                    self.mark_damaged(id)
                }
                false => {
                    seqs.iter().for_each(|&seq| _ = self.remove(id, seq));
                    id
                }
            };
            let bytes = before - self.index(id).bytes();
            self.events.push_back(Event::Loss(MessageLoss { stream: reported, seqs, bytes }));
        }

        let stream = super::stream_mut(&mut self.streams, id);
        let mut old = mem::take(&mut stream.segments);
        stream.segments.reserve_exact(segments.len());
        for segment in segments {
            let installed = if new_files.contains_key(&segment.number) {
                let new = LiveSegment::new(segment, &stream.index);
                let is_whole = new.live == new.segment.bytes;
                self.work += new.segment.messages / if is_whole { 64 } else { 8 };
                self.files.release(new.segment.number, new.segment.bytes - new.live);
                new
            } else {
                let at = old.binary_search_by_key(&segment.seqs.start, |it| it.segment.seqs.start);
                let (live, table) =
                    at.map_or((0, None), |at| (mem::take(&mut old[at].live), old[at].table.take()));
                LiveSegment { segment, live, table }
            };
            stream.segments.push(installed);
        }
        self.files.release_all(&mut old);
        stream.index_snapshot = index_snapshot;
        stream.tail.drop_through(last_seq);
    }
}
