//! Rebuilds a stream's message ids and their journal, when the journal lacks some or is misdated.

use alloc::collections::{VecDeque, vec_deque};
use alloc::vec::Vec;
use core::iter::{Flatten, Peekable};
use core::mem;

use super::Stream;
use super::dedupe::SWEEP_INTERVAL;
use super::header_scan::ScanTarget;
use super::tasks::Task;
use crate::jetstream::api::Retry;
use crate::jetstream::budget;
use crate::jetstream::context::Context;
use crate::jetstream::id_journal::Entry;
use crate::types::WallClock;

/// The ids that were known and those that a scan has found, each in sequence order. Both have yet
/// to be added to the stream's ids.
#[derive(Debug)]
pub(super) struct IdMerge {
    known: Peekable<Flatten<vec_deque::IntoIter<VecDeque<Entry>>>>,
    found: VecDeque<Entry>,
}

/// The replacement of the journal with the loaded ids.
#[derive(Debug, Default)]
pub(super) struct IdRewrite {
    next_part: usize,
    /// Whether the loaded ids include those of a scan of all messages in the duplicate window.
    follows_scan: bool,
}

impl Iterator for IdMerge {
    type Item = Entry;

    fn next(&mut self) -> Option<Entry> {
        let found = self.found.front().map_or(u64::MAX, |entry| entry.seq);
        let known = self.known.next_if(|entry| entry.seq <= found);
        let found = self.found.pop_front_if(|entry| known.is_none_or(|it| it.seq == entry.seq));
        known.or(found)
    }
}

impl Stream {
    /// On opening a stream, builds a missing journal, or redates one whose entries are in the
    /// future.
    pub(super) fn open_ids(&mut self, cx: &mut Context) {
        if !self.definition.has_saved_ids {
            self.collect_ids(cx);
        } else if cx.id_journals.newest(self.id, &cx.store) > Some(cx.date() + SWEEP_INTERVAL) {
            self.redate_ids(cx.clock, cx);
        }
    }

    /// Rewrites the journal's dates for the current clock. `earlier` is the clock that wrote them.
    pub(super) fn redate_ids(&mut self, earlier: WallClock, cx: &mut Context) {
        if cx.id_journals.newest(self.id, &cx.store).is_some() {
            self.add_task(Task::LoadIds(0, earlier), cx);
            self.add_task(Task::RewriteIds(IdRewrite::default()), cx);
        }
    }

    /// Adds the ids of the stored messages in the duplicate window to the known ids, and rewrites
    /// the journal.
    ///
    /// The journal lacks those ids if the stream was restored, comes from a store format without
    /// journals, or has had its window extended. A memory stream has a journal only once it is
    /// replicated.
    pub(super) fn collect_ids(&mut self, cx: &mut Context) {
        if !self.duplicate_window().is_zero() {
            let first = cx.store.index(self.id).seq_at(cx.date() - self.duplicate_window());
            self.add_task(Task::LoadIds(0, cx.clock), cx);
            self.add_scan(first, ScanTarget::Ids(Vec::new()), cx);
        }
    }

    /// Goes on with [`collect_ids`](Self::collect_ids) after the scan.
    pub(super) fn add_scanned_ids(&mut self, found: Vec<Entry>) {
        if self.dedupe.is_loaded() {
            let known = self.dedupe.take_entries().into_iter().flatten().peekable();
            // No other task may see the ids half merged.
            self.tasks.push_front(Task::MergeIds(IdMerge { known, found: found.into() }));
        }
    }

    pub(super) fn merge_ids(&mut self, merge: &mut IdMerge, cx: &mut Context) -> Result<(), Retry> {
        for entry in merge {
            self.dedupe.insert(entry);
            cx.spend(budget::MESSAGE);
            cx.check_budget()?;
        }
        self.tasks.push_front(Task::RewriteIds(IdRewrite { next_part: 0, follows_scan: true }));
        Ok(())
    }

    /// Writes the loaded ids to a draft, which replaces the journal once it has them all.
    pub(super) fn rewrite_ids(
        &mut self,
        rewrite: &mut IdRewrite,
        cx: &mut Context,
    ) -> Result<(), Retry> {
        if rewrite.next_part == 0 {
            if !self.saves_ids || !self.dedupe.is_loaded() || cx.store.fault().is_some() {
                return Ok(());
            }
            self.save_ids(cx);
            cx.id_journals.delete_draft(self.id, &mut cx.store);
        }
        while let Some(part) = self.dedupe.part(rewrite.next_part) {
            cx.spend(budget::NOTIFICATION * part.len() as u64);
            let saved = cx.id_journals.append_to_draft(self.id, part, cx.clock, &mut cx.store);
            if saved.is_err() {
                cx.id_journals.delete_draft(self.id, &mut cx.store);
                self.log_id_failure(saved, cx);
                return Ok(());
            }
            rewrite.next_part += 1;
            cx.check_budget()?;
        }
        cx.id_journals.replace_with_draft(self.id, &mut cx.store);
        if rewrite.follows_scan && !mem::replace(&mut self.definition.has_saved_ids, true) {
            self.save_definition(cx);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::Time;

    #[test]
    fn merge_orders_by_sequence_and_prefers_the_known_entry() {
        let entries = |seqs: &[u64], byte| -> VecDeque<_> {
            seqs.iter()
                .map(|&seq| Entry { hash: [byte; 16], seq, time: Time::UNIX_EPOCH })
                .collect()
        };
        let known = VecDeque::from([entries(&[2, 4], 0), entries(&[5, 9], 0)]);
        let merge = IdMerge {
            known: known.into_iter().flatten().peekable(),
            found: entries(&[1, 4, 6, 10], 1),
        };
        let merged: Vec<_> = merge.map(|entry| (entry.seq, entry.hash[0])).collect();
        assert_eq!(merged, [(1, 1), (2, 0), (4, 0), (5, 0), (6, 1), (9, 0), (10, 1)]);
    }
}
