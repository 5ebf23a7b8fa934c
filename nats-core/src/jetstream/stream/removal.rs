//! Message removal, by limits and by request, and how it is announced to consumers.

use smallvec::SmallVec;

use super::Stream;
use super::tasks::Task;
use crate::jetstream::api::{self, ApiError, ApiResult, DeleteMessage, Discard, Retry, require};
use crate::jetstream::budget;
use crate::jetstream::consumer::RemovalCause;
use crate::jetstream::context::Context;
use crate::store::{Filter, MessageLoss, Next, Store, StreamId};

/// The most messages that are removed, and announced to the consumers, at once.
const MAX_SLICE: usize = 256;

/// The sequences of messages that are removed together, in order.
pub(super) type Slice = SmallVec<[u64; 4]>;

/// The removal of the matching messages before a sequence.
#[derive(Debug)]
pub(super) struct Removal {
    filter: Filter,
    from: u64,
    before: u64,
    cause: RemovalCause,
    /// Whether the store knows of the removal, and so completes it after a crash.
    is_logged: bool,
}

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
        require(self.remove_with(remove, request.seq, RemovalCause::Other, cx), missing)
    }

    /// Removes the oldest messages until the stream is within its limits, if the discard policy is
    /// `old`.
    #[inline]
    pub(super) fn trim(&mut self, cx: &mut Context) {
        let index = cx.store.index(self.id);
        if self.is_over_limits(index.messages(), index.bytes())
            && !matches!(self.tasks.back(), Some(Task::Trim))
        {
            self.start_task(Task::Trim, cx);
        }
    }

    /// Removes the oldest message of a literal subject if it has more than `max`. Only a new
    /// message takes a subject over its limit, and so by only one.
    #[inline]
    pub(super) fn trim_subject(&mut self, subject: &[u8], max: u64, cx: &mut Context) {
        if let Some(state) = cx.store.index(self.id).subject(subject).filter(|it| it.count > max) {
            self.remove(state.first, cx);
        }
    }

    /// Removes the matching messages before the sequence `before`, all or none across a crash.
    pub(super) fn remove_before(
        &mut self,
        filter: Filter,
        before: u64,
        cause: RemovalCause,
        cx: &mut Context,
    ) {
        let is_whole_stream = filter.is_all() && before > cx.store.index(self.id).last_seq();
        if is_whole_stream && (cause == RemovalCause::Purge || self.consumers.is_empty()) {
            cx.store.clear(self.id);
            return self.reconcile(cx);
        }
        let removal = Removal { filter, from: 0, before, cause, is_logged: false };
        self.start_task(Task::Remove(removal), cx);
        if let Some(Task::Remove(removal)) = self.tasks.back_mut() {
            removal.is_logged = true;
            cx.store.begin_purge(self.id, &removal.filter, removal.before);
        }
    }

    /// Goes on with a purge that an earlier leader has begun.
    pub(super) fn resume_purge(&mut self, filter: Filter, before: u64, cx: &mut Context) {
        let removal =
            Removal { filter, from: 0, before, cause: RemovalCause::Other, is_logged: true };
        self.add_task(Task::Remove(removal), cx);
    }

    #[inline]
    pub(super) fn remove(&mut self, seq: u64, cx: &mut Context) {
        self.remove_with(Store::remove, seq, RemovalCause::Other, cx);
    }

    /// How many messages to remove at once. Each slice costs a visit to every consumer.
    pub(super) fn slice_len(&self) -> usize {
        (8 * budget::TURN as usize / (self.consumers.len() + 1)).clamp(16, MAX_SLICE)
    }

    /// Removes live messages, and tells only the consumers whose filters match them.
    pub(super) fn remove_slice(&mut self, seqs: &[u64], cause: RemovalCause, cx: &mut Context) {
        if let &[seq] = seqs {
            self.remove_with(Store::remove, seq, cause, cx);
            return;
        }
        let affected = self.consumer_index.affected_by(seqs, cx.store.index(self.id));
        affected.for_each(|key, seqs| self.consumer_mut(key).handle_removed(seqs, cause, cx));
        cx.spend(budget::MESSAGE * seqs.len() as u64);
        seqs.iter().for_each(|&seq| _ = cx.store.remove(self.id, seq));
        self.update_usage(cx);
    }

    #[inline]
    fn remove_with(
        &mut self,
        remove: fn(&mut Store, StreamId, u64) -> bool,
        seq: u64,
        cause: RemovalCause,
        cx: &mut Context,
    ) -> bool {
        let Some(entry) = cx.store.index(self.id).entry(seq) else {
            return false;
        };
        for key in self.consumer_index.matching(entry.subject) {
            self.consumer_mut(key).handle_removed(&[seq], cause, cx);
        }
        cx.spend(budget::MESSAGE);
        remove(&mut cx.store, self.id, seq);
        self.update_usage(cx);
        true
    }

    /// Handles messages that the store has lost to corruption, and removed.
    pub(in crate::jetstream) fn handle_loss(&mut self, loss: MessageLoss, cx: &mut Context) {
        self.record_loss(loss);
        self.reconcile(cx);
    }

    pub(in crate::jetstream) fn record_loss(&mut self, loss: MessageLoss) {
        let lost = self.lost.get_or_insert_default();
        lost.msgs.extend(loss.seqs);
        lost.bytes += loss.bytes;
    }

    /// Updates consumers and usage after removals that were not announced.
    fn reconcile(&mut self, cx: &mut Context) {
        self.reconcile_consumers(cx);
        self.update_usage(cx);
    }

    #[inline]
    fn is_over_limits(&self, messages: u64, bytes: u64) -> bool {
        let config = self.config();
        let exceeds = |limit, amount| api::limit(limit).is_some_and(|max| amount > max);
        (exceeds(config.max_msgs, messages) || exceeds(config.max_bytes, bytes))
            && config.discard == Discard::Old
    }
}

/// The tasks that remove messages.
impl Stream {
    pub(super) fn run_removal(
        &mut self,
        removal: &mut Removal,
        cx: &mut Context,
    ) -> Result<(), Retry> {
        while removal.from < removal.before {
            let mut seqs = Slice::new();
            while removal.from < removal.before && seqs.len() < self.slice_len() {
                removal.from = match cx.store.search(self.id, &removal.filter, removal.from) {
                    Next::Found(seq) if seq < removal.before => {
                        seqs.push(seq);
                        seq + 1
                    }
                    Next::Found(_) | Next::End => u64::MAX,
                    Next::ResumeAt(seq) => {
                        removal.from = seq;
                        break;
                    }
                };
                // Even with no budget, the removal of a single message ends at once.
                if !cx.has_budget() && seqs.len() > 1 {
                    break;
                }
            }
            self.remove_slice(&seqs, removal.cause, cx);
            if removal.from < removal.before {
                cx.check_budget()?;
            }
        }
        if removal.is_logged && !self.tasks.iter().any(|task| matches!(task, Task::Remove(_))) {
            cx.store.end_purges(self.id);
        }
        Ok(())
    }

    pub(super) fn run_trim(&mut self, cx: &mut Context) -> Result<(), Retry> {
        loop {
            let (index, mut seqs) = (cx.store.index(self.id), Slice::new());
            let (mut messages, mut bytes) = (index.messages(), index.bytes());
            while self.is_over_limits(messages, bytes)
                && seqs.len() < self.slice_len()
                && let Some(seq) = index.next(seqs.last().map_or(0, |last| last + 1))
            {
                messages -= 1;
                bytes -= index.entry(seq).map_or(0, |entry| entry.bytes);
                seqs.push(seq);
            }
            self.remove_slice(&seqs, RemovalCause::Other, cx);
            if !self.is_over_limits(messages, bytes) {
                return Ok(());
            }
            cx.check_budget()?;
        }
    }

    pub(super) fn run_trim_subjects(
        &mut self,
        number: &mut u32,
        cx: &mut Context,
    ) -> Result<(), Retry> {
        let Some(max) = api::limit(self.config().max_msgs_per_subject) else { return Ok(()) };
        while let Some((_, state)) = cx.store.index(self.id).nth_subject(*number) {
            match state.count > max {
                true => self.remove(state.first, cx),
                false => *number += 1,
            }
            cx.spend(budget::NOTIFICATION);
            cx.check_budget()?;
        }
        Ok(())
    }
}
