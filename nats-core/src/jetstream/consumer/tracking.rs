//! Updates a consumer when messages are added to or removed from its stream.

use alloc::string::String;
use alloc::vec::Vec;

use super::Consumer;
use super::cursor::Cursor;
use super::progress::{Pending, SequencePair};
use crate::jetstream::api::{AckPolicy, AdvisoryType, DeliveryEvent};
use crate::jetstream::context::Context;
use crate::store::Filter;
use crate::subject;

impl Consumer {
    /// Whether the message `seq`, which must match the consumer's filters, is undelivered or
    /// unacknowledged.
    pub(in crate::jetstream) fn needs(&self, seq: u64) -> bool {
        self.cursor.is_undelivered(seq) || self.progress.is_unacked(seq)
    }

    /// A sequence below which the consumer needs no message.
    pub(in crate::jetstream) fn first_needed(&self) -> u64 {
        self.progress.first_unacked().unwrap_or(self.cursor.passed() + 1)
    }

    /// Handles a new message that matches the consumer's filters.
    #[inline]
    pub(in crate::jetstream) fn handle_added(&mut self, seq: u64, cx: &mut Context) {
        self.cursor.record_added(seq);
        self.timer.wake(&mut cx.run_queue);
    }

    /// Handles the removal of a message that matches the consumer's filters.
    pub(in crate::jetstream) fn handle_removed(&mut self, seq: u64, cx: &mut Context) {
        self.cursor.record_removed(seq);
        if let Some(Pending { consumer_seq, deliveries, .. }) = self.progress.get(seq) {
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

    /// Resynchronizes with the stream after changes that were not reported one by one.
    pub(in crate::jetstream) fn reconcile(&mut self, cx: &mut Context) {
        let index = cx.store.index(self.location.stream);
        let removed: Vec<_> = self.progress.unacked().filter(|&seq| !index.contains(seq)).collect();
        for seq in removed {
            self.progress.mark_acked(seq);
        }
        self.cursor.recount(index);
        self.timer.wake(&mut cx.run_queue);
    }

    /// Advances past the sequences that a purge of `pattern` has emptied. An empty `pattern` means
    /// all subjects.
    pub(in crate::jetstream) fn handle_purge(&mut self, pattern: &[u8], cx: &mut Context) {
        let (filters, index) = (self.config().filters(), cx.store.index(self.location.stream));
        let filters = || filters.iter().map(String::as_bytes);
        let first = if pattern.is_empty() || filters().len() == 0 {
            index.state().first_seq
        } else if filters().all(|own| subject::covers(pattern, own)) {
            index.next(&Filter::new([pattern]), 0).unwrap_or(index.last_seq() + 1)
        } else if filters().any(|own| subject::matches(own, pattern)) {
            index.state().first_seq
        } else {
            return;
        };
        self.progress.skip_through(first.saturating_sub(1));
        self.cancel_naks(cx.now);
        self.timer.wake(&mut cx.run_queue);
    }

    /// Adjusts the progress to a stream that was loaded from disk, and so may have lost its newest
    /// messages.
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
        self.reconcile(cx);
    }

    pub(super) fn rewind_cursor(&mut self, passed: u64, cx: &Context) {
        let index = cx.store.index(self.location.stream);
        let picked_through = self.definition.picked_through.min(index.last_seq());
        self.cursor = Cursor::new(self.config(), index, passed, picked_through);
    }
}
