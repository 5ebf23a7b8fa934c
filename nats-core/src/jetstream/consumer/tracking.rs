//! Keeping a consumer in line with the messages that enter and leave its stream.

use alloc::string::String;
use alloc::vec::Vec;

use super::Consumer;
use super::cursor::Cursor;
use super::progress::{Pending, Position};
use crate::jetstream::api::{AckPolicy, DeliveryEvent, Topic};
use crate::jetstream::context::Context;
use crate::store::Filter;
use crate::subject;

impl Consumer {
    /// Whether the message `seq`, which matches its filters, is yet to be sent or acknowledged.
    pub(in crate::jetstream) fn needs(&self, seq: u64) -> bool {
        self.cursor.is_ahead(seq) || self.progress.is_unsettled(seq)
    }

    /// A sequence below which it needs no message.
    pub(in crate::jetstream) fn first_needed(&self) -> u64 {
        self.progress.first_unsettled().unwrap_or(self.cursor.passed() + 1)
    }

    /// Notes a new message that matches its filters.
    #[inline]
    pub(in crate::jetstream) fn handle_added(&mut self, seq: u64, cx: &mut Context) {
        self.cursor.note_added(seq);
        self.alarm.wake(&mut cx.agenda);
    }

    /// Notes that the stream has removed a message that matches its filters.
    pub(in crate::jetstream) fn handle_removed(&mut self, seq: u64, cx: &mut Context) {
        self.cursor.note_removed(seq);
        if let Some(Pending { consumer_seq, deliveries, .. }) = self.progress.get(seq) {
            let reason = "Unacknowledged message was deleted";
            let event =
                DeliveryEvent { consumer_seq, stream_seq: seq, ack_time: None, deliveries, reason };
            self.advise(Topic::TERMINATED, event, cx);
            // It counts as acknowledged, unless under ack-all that would pass over others.
            if self.config().ack_policy != AckPolicy::Explicit
                && self.progress.first_unsettled() == Some(seq)
            {
                let delivery = Position { consumer: consumer_seq, stream: seq };
                self.progress.settle_through(delivery, &mut Vec::new());
                self.alarm.wake(&mut cx.agenda);
            }
        }
        if self.progress.settle(seq) {
            self.alarm.wake(&mut cx.agenda);
        }
    }

    /// Notes that the stream has changed in more ways than it could announce.
    pub(in crate::jetstream) fn reconcile(&mut self, cx: &mut Context) {
        let index = cx.store.index(self.home.stream);
        let gone: Vec<_> = self.progress.unsettled().filter(|&seq| !index.contains(seq)).collect();
        for seq in gone {
            self.progress.settle(seq);
        }
        self.cursor.recount(index);
        self.alarm.wake(&mut cx.agenda);
    }

    /// Moves past what a purge of `pattern`, or with none of everything, has left empty.
    pub(in crate::jetstream) fn handle_purge(&mut self, pattern: &[u8], cx: &mut Context) {
        let (filters, index) = (self.config().filters(), cx.store.index(self.home.stream));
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
        self.forget_naks(cx.now);
        self.alarm.wake(&mut cx.agenda);
    }

    /// Fits its progress to a stream that was read from disk, and so may have lost its tail.
    pub(in crate::jetstream) fn fit_to_stream(&mut self, cx: &mut Context) {
        let last = cx.store.index(self.home.stream).last_seq();
        // One that has sent nothing may have been told to start further on.
        if self.progress.delivered().consumer > 0 || self.config().opt_start_seq == 0 {
            self.progress.cut_back(last);
        }
        if self.cursor.passed() > last {
            self.rewind_cursor(self.progress.delivered().stream, cx);
        }
        self.reconcile(cx);
    }

    pub(super) fn rewind_cursor(&mut self, passed: u64, cx: &Context) {
        let index = cx.store.index(self.home.stream);
        let picked_through = self.definition.picked_through.min(index.last_seq());
        self.cursor = Cursor::new(self.config(), index, passed, picked_through);
    }
}
