//! Updates a consumer when messages are added to or removed from its stream.

use alloc::string::String;
use alloc::vec::Vec;

use super::Consumer;
use super::cursor::Cursor;
use super::progress::{Pending, SequencePair};
use crate::jetstream::api::{AckPolicy, AdvisoryType, DeliveryEvent, Retry};
use crate::jetstream::budget;
use crate::jetstream::context::Context;
use crate::subject;

/// Why messages are removed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::jetstream) enum RemovalCause {
    /// A purge request, which causes no advisory for an unacknowledged message.
    Purge,
    Other,
}

impl Consumer {
    /// Whether the message `seq`, which must match the consumer's filters, is undelivered or
    /// unacknowledged.
    pub(in crate::jetstream) fn needs(&self, seq: u64) -> bool {
        #[cfg(test)]
        crate::store::operation_count::add(1);
        self.cursor.is_undelivered(seq) || self.progress.is_unacked(seq)
    }

    /// A sequence below which the consumer needs no message.
    pub(in crate::jetstream) fn first_needed(&self) -> u64 {
        self.progress.first_unacked().unwrap_or(self.cursor.passed() + 1)
    }

    /// Handles a new message that matches the consumer's filters.
    #[inline]
    pub(in crate::jetstream) fn handle_added(&mut self, seq: u64, cx: &mut Context) {
        #[cfg(test)]
        crate::store::operation_count::add(1);
        self.cursor.record_added(seq);
        if self.has_receiver() {
            self.timer.wake(&mut cx.run_queue);
        }
    }

    /// Handles the removal of messages that match the consumer's filters. `seqs` are in order.
    #[inline]
    pub(in crate::jetstream) fn handle_removed(
        &mut self,
        seqs: &[u64],
        cause: RemovalCause,
        cx: &mut Context,
    ) {
        #[cfg(test)]
        crate::store::operation_count::add(1);
        cx.spend(budget::NOTIFICATION);
        self.cursor.record_removed(seqs);
        if let Some(first) = self.progress.first_unacked() {
            let last = self.progress.delivered().stream;
            let delivered = seqs[seqs.partition_point(|&seq| seq < first)..].iter();
            for &seq in delivered.take_while(|&&seq| seq <= last) {
                self.drop_unacked(seq, cause, cx);
            }
        }
        // A request that does not wait ends once nothing is left for it.
        if self.cursor.count() == 0 && self.has_receiver() {
            self.timer.wake(&mut cx.run_queue);
        }
    }

    fn drop_unacked(&mut self, seq: u64, cause: RemovalCause, cx: &mut Context) {
        cx.spend(budget::MESSAGE / 2);
        let pending = self.progress.get(seq).filter(|_| cause != RemovalCause::Purge);
        if let Some(Pending { consumer_seq, deliveries, .. }) = pending {
            let reason = "Unacknowledged message was deleted";
            let event =
                DeliveryEvent { consumer_seq, stream_seq: seq, ack_time: None, deliveries, reason };
            self.send_advisory(AdvisoryType::TERMINATED, event, cx);
            // The message counts as acknowledged, unless under ack-all that would also acknowledge
            // earlier ones.
            if self.config().ack_policy != AckPolicy::Explicit
                && self.progress.first_unacked() == Some(seq)
            {
                let delivery = SequencePair { consumer: consumer_seq, stream: seq };
                self.progress.mark_acked_through(delivery, &mut Vec::new());
                self.timer.wake(&mut cx.run_queue);
            }
        }
        if self.progress.mark_acked(seq) {
            self.timer.wake(&mut cx.run_queue);
        }
    }

    /// Resynchronizes with the stream after removals that were not announced. `from` is the
    /// position among the unacknowledged messages.
    pub(in crate::jetstream) fn reconcile(
        &mut self,
        from: &mut u64,
        cx: &mut Context,
    ) -> Result<(), Retry> {
        self.timer.wake(&mut cx.run_queue);
        while let Some(seq) = self.progress.next_unacked(*from) {
            if !cx.store.index(self.location.stream).contains(seq) {
                self.progress.mark_acked(seq);
            }
            *from = seq + 1;
            cx.spend(budget::MESSAGE);
            cx.check_budget()?;
        }
        self.count(cx)
    }

    /// Counts the undelivered messages. Must follow any change that replaces the cursor.
    pub(in crate::jetstream) fn count(&mut self, cx: &mut Context) -> Result<(), Retry> {
        cx.spend(budget::RUN);
        self.cursor.recount(self.location.stream, &mut cx.store).or(Err(Retry::WhenReady))
    }

    /// Whether the consumer knows how many messages it has yet to deliver.
    pub(in crate::jetstream) fn is_counted(&self) -> bool {
        self.cursor.is_counted()
    }

    /// Advances past the sequences that a purge of `pattern` has emptied. An empty `pattern` means
    /// all subjects. `first_left` is the first message that still matches `pattern`.
    pub(in crate::jetstream) fn handle_purge(
        &mut self,
        pattern: &[u8],
        first_left: Option<u64>,
        cx: &mut Context,
    ) -> Result<(), Retry> {
        cx.spend(budget::RUN + self.config().filters().len() as u64);
        let (filters, index) = (self.config().filters(), cx.store.index(self.location.stream));
        let filters = || filters.iter().map(String::as_bytes);
        let first = if pattern.is_empty() || filters().len() == 0 {
            index.state().first_seq
        } else if filters().all(|own| subject::covers(pattern, own)) {
            first_left.unwrap_or(index.last_seq() + 1)
        } else if filters().any(|own| subject::matches(own, pattern)) {
            index.state().first_seq
        } else {
            return Ok(());
        };
        self.progress.skip_through(first.saturating_sub(1));
        self.timer.wake(&mut cx.run_queue);
        self.cancel_naks(cx)
    }

    /// Adjusts the progress to a stream that was loaded from disk, and so may have lost its newest
    /// messages. [`reconcile`](Self::reconcile) must follow.
    pub(in crate::jetstream) fn fit_to_stream(&mut self, cx: &mut Context) {
        let last = cx.store.index(self.location.stream).last_seq();
        // A consumer that has delivered nothing may have an `opt_start_seq` beyond the stream's
        // end.
        if self.progress.delivered().consumer > 0 || self.config().opt_start_seq == 0 {
            self.progress.truncate(last);
        }
        if self.cursor.passed() > last {
            self.rewind_cursor(self.progress.delivered().stream, cx);
        }
    }

    pub(super) fn rewind_cursor(&mut self, passed: u64, cx: &Context) {
        let index = cx.store.index(self.location.stream);
        let picked_through = self.definition.picked_through.min(index.last_seq());
        self.cursor = Cursor::new(self.config(), passed, picked_through);
    }
}
