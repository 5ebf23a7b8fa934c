//! Message removal: by limits, by retention policy, and by delete and purge requests.

use alloc::vec::Vec;
use core::iter;

use super::Stream;
use super::publish::Rollup;
use crate::jetstream::api::{self, ApiError, ApiResult, DeleteMessage, Discard, Purge, require};
use crate::jetstream::context::Context;
use crate::store::{Filter, MessageLoss, Store, StreamId};
use crate::subject;

/// Up to this many removals are reported to consumers one by one. After more, consumers recount.
const MAX_SINGLE_REMOVALS: usize = 256;

impl Stream {
    /// Handles a request to delete one message.
    pub(in crate::jetstream) fn delete_message(
        &mut self,
        request: &DeleteMessage,
        cx: &mut Context,
    ) -> ApiResult {
        require(!self.config().sealed, ApiError::SEALED)?;
        require(
            !self.config().deny_delete,
            ApiError::delete_failed("message delete not permitted"),
        )?;
        let remove = if request.no_erase { Store::remove } else { Store::erase };
        let state = cx.store.index(self.id).state();
        let missing = match request.seq {
            seq if !self.is_on_disk() => ApiError::sequence_not_found(seq),
            seq if seq > state.last_seq => ApiError::delete_failed("stream store EOF"),
            seq if seq < state.first_seq.max(1) => ApiError::delete_failed("no message found"),
            seq => ApiError::sequence_not_found(seq),
        };
        require(self.remove_with(remove, request.seq, cx), missing)
    }

    /// Handles a purge request, and returns the number of removed messages.
    pub(in crate::jetstream) fn purge(
        &mut self,
        request: &Purge,
        cx: &mut Context,
    ) -> ApiResult<u64> {
        require(!self.config().sealed, ApiError::SEALED)?;
        require(!self.config().deny_purge, ApiError::purge_failed("stream purge not permitted"))?;
        let filter = Filter::new([&request.filter]);
        let purged = match *request {
            Purge { keep: keep @ 1.., .. } => cx.store.purge_keeping(self.id, &filter, keep),
            Purge { seq: 0, .. } => cx.store.purge(self.id, &filter, u64::MAX),
            Purge { seq, .. } => cx.store.purge(self.id, &filter, seq),
        };
        self.was_purged |= filter.is_all() && (request.keep, request.seq) == (0, 0);
        // A purge up to a future sequence makes that the stream's next sequence.
        if filter.is_all() && request.seq > cx.store.index(self.id).last_seq() + 1 {
            cx.store.skip_to(self.id, request.seq - 1, None);
        }
        self.reconcile(cx);
        for consumer in self.consumers.values_mut() {
            consumer.handle_purge(request.filter.as_bytes(), cx);
        }
        Ok(purged)
    }

    /// Removes the messages that the new message `seq` replaces.
    pub(super) fn roll_up(&mut self, rollup: Rollup, subject: &[u8], seq: u64, cx: &mut Context) {
        let (pattern, affected) = match rollup {
            // Key-value clients use a wildcard rollup to purge many keys.
            Rollup::Subject if subject::has_wildcard(subject) => {
                self.remove_before(&Filter::new([subject]), seq, cx);
                (subject, self.consumers.keys().copied().collect())
            }
            Rollup::Subject => {
                self.trim_subject(subject, cx.store.index(self.id).contains(seq).into(), cx);
                (subject, self.consumer_index.matching(subject))
            }
            Rollup::All => {
                self.remove_before(&Filter::ALL, seq, cx);
                (&b""[..], self.consumers.keys().copied().collect())
            }
        };
        affected.into_iter().for_each(|key| self.consumer_mut(key).handle_purge(pattern, cx));
    }

    /// Removes the oldest messages until the stream is within its limits, if the discard policy is
    /// `old`.
    #[inline]
    pub(super) fn trim(&mut self, cx: &mut Context) {
        if self.config().discard == Discard::New {
            return;
        }
        let (max_msgs, max_bytes) =
            (api::limit(self.config().max_msgs), api::limit(self.config().max_bytes));
        let index = cx.store.index(self.id);
        let (mut messages, mut bytes, mut before) = (index.messages(), index.bytes(), 0);
        while (max_msgs.is_some_and(|max| messages > max)
            || max_bytes.is_some_and(|max| bytes > max))
            && let Some(seq) = index.next(&Filter::ALL, before)
        {
            messages -= 1;
            bytes -= index.entry(seq).map_or(0, |entry| entry.bytes);
            before = seq + 1;
        }
        if before > 0 {
            self.remove_before(&Filter::ALL, before, cx);
        }
    }

    /// Removes all but the last `keep` messages of a literal subject.
    #[inline]
    pub(super) fn trim_subject(&mut self, subject: &[u8], keep: u64, cx: &mut Context) {
        while let Some(state) =
            cx.store.index(self.id).subject(subject).filter(|state| state.count > keep)
        {
            self.remove(state.first, cx);
        }
    }

    pub(super) fn trim_all_subjects(&mut self, cx: &mut Context) {
        let Some(max) = api::limit(self.config().max_msgs_per_subject) else {
            return;
        };
        let all = Filter::ALL;
        let subjects = cx.store.index(self.id).subjects(&all);
        let full: Vec<_> = subjects
            .filter(|(_, state)| state.count > max)
            .map(|(subject, _)| subject.to_vec())
            .collect();
        full.iter().for_each(|subject| self.trim_subject(subject, max, cx));
    }

    /// Removes the messages that no consumer needs, starting at the sequence `from`.
    pub(super) fn remove_unneeded(&mut self, mut from: u64, cx: &mut Context) {
        if self.consumers.is_empty() {
            return self.remove_before(&Filter::ALL, u64::MAX, cx);
        }
        while let Some(seq) = cx.store.index(self.id).next(&Filter::ALL, from) {
            self.remove_if_unneeded(seq, cx);
            from = seq + 1;
        }
    }

    pub(super) fn remove_if_unneeded(&mut self, seq: u64, cx: &mut Context) {
        let entry = cx.store.index(self.id).entry(seq);
        let needs = |key| self.consumers[&key].needs(seq);
        if entry.is_some_and(|entry| {
            !self.consumer_index.matching(entry.subject).into_iter().any(needs)
        }) {
            self.remove(seq, cx);
        }
    }

    /// Removes the matching messages before the sequence `before`.
    pub(super) fn remove_before(&mut self, filter: &Filter, before: u64, cx: &mut Context) {
        let index = cx.store.index(self.id);
        let seqs = iter::successors(index.next(filter, 0), |seq| index.next(filter, seq + 1));
        let few: smallvec::SmallVec<[u64; 4]> =
            seqs.take_while(|&seq| seq < before).take(MAX_SINGLE_REMOVALS + 1).collect();
        if few.len() <= MAX_SINGLE_REMOVALS {
            few.into_iter().for_each(|seq| self.remove(seq, cx));
        } else {
            cx.store.purge(self.id, filter, before);
            self.reconcile(cx);
        }
    }

    pub(super) fn remove(&mut self, seq: u64, cx: &mut Context) {
        self.remove_with(Store::remove, seq, cx);
    }

    fn remove_with(
        &mut self,
        remove: fn(&mut Store, StreamId, u64) -> bool,
        seq: u64,
        cx: &mut Context,
    ) -> bool {
        let Some(entry) = cx.store.index(self.id).entry(seq) else {
            return false;
        };
        for key in self.consumer_index.matching(entry.subject) {
            self.consumer_mut(key).handle_removed(seq, cx);
        }
        remove(&mut cx.store, self.id, seq);
        self.update_usage(cx);
        true
    }

    /// Handles messages that the store has lost to corruption.
    pub(in crate::jetstream) fn handle_loss(&mut self, loss: MessageLoss, cx: &mut Context) {
        let lost = self.lost.get_or_insert_default();
        lost.msgs.extend(loss.seqs);
        lost.bytes += loss.bytes;
        self.reconcile(cx);
    }

    /// Updates consumers and usage after removals that were not reported one by one.
    fn reconcile(&mut self, cx: &mut Context) {
        self.consumers.values_mut().for_each(|consumer| consumer.reconcile(cx));
        self.update_usage(cx);
    }
}
