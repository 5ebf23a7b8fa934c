//! Direct gets for several messages: a range, or the last message of each subject.

use alloc::sync::Arc;

use super::Stream;
use super::direct::{Failure, NOT_FOUND, NUM_PENDING};
use crate::jetstream::api::{self, GetMessage};
use crate::jetstream::context::Context;
use crate::jetstream::{budget, header};
use crate::store::{Filter, Next};

/// The maximum number of subjects that a `multi_last` request may match.
const MAX_MULTI: usize = 1024;

/// The progress of a direct get for several messages, which may take many turns.
#[derive(Debug)]
pub(super) struct Batch {
    selection: Selection,
    /// The sequence of the last message that was sent, and the one to search from.
    last: u64,
    from: u64,
    /// The matching messages that have not been sent.
    left: u64,
    /// How much more the request allows.
    messages: u64,
    bytes: u64,
    /// How much more can be sent without making the client a slow consumer.
    room: u64,
}

#[derive(Debug)]
enum Selection {
    Matching(Filter),
    /// The last message of each subject, up to a sequence.
    LastOfEach(Arc<[u64]>, u64),
}

impl Stream {
    pub(super) fn send_range(
        &mut self,
        request: &GetMessage,
        reply: &[u8],
        cx: &mut Context,
    ) -> Result<(), Failure> {
        let (filter, start) = (Filter::new([&request.next_by_subj]), self.start_of(request, cx));
        match cx.store.count(self.id, &filter, start)? {
            0 => Err(NOT_FOUND),
            total => {
                let batch = Batch::new(Selection::Matching(filter), (start, total), request, cx);
                self.send_batch(batch, request, reply, cx)
            }
        }
    }

    pub(super) fn send_last_of_each(
        &mut self,
        request: &GetMessage,
        reply: &[u8],
        cx: &mut Context,
    ) -> Result<(), Failure> {
        let index = cx.store.index(self.id);
        let up_to = match (request.up_to_time, request.up_to_seq) {
            (Some(time), _) => index.seq_at(time.date()) - 1,
            (None, 0) => index.last_seq(),
            (None, seq) => seq,
        };
        let seqs = cx.store.last_per_subject(self.id, &Filter::new(&request.multi_last), up_to)?;
        let total = match seqs.len() {
            0 => return Err(Failure::Status("404 No Results")),
            1..=MAX_MULTI => seqs.iter().filter(|&&seq| seq >= request.seq).count() as u64,
            _ => return Err(Failure::Status("413 Too Many Results")),
        };
        let batch =
            Batch::new(Selection::LastOfEach(seqs, up_to), (request.seq, total), request, cx);
        self.send_batch(batch, request, reply, cx)
    }

    /// Sends as many messages as the request allows, then the end-of-batch status.
    pub(super) fn send_batch(
        &mut self,
        mut batch: Batch,
        request: &GetMessage,
        reply: &[u8],
        cx: &mut Context,
    ) -> Result<(), Failure> {
        // A batch needs no block twice, and may read far more blocks than the cache can hold.
        cx.store.pin_blocks(self.id, false);
        if let Err(failure) = self.send_messages(&mut batch, request, reply, cx) {
            if let Failure::Retry(_) = failure {
                self.suspend(batch);
            }
            return Err(failure);
        }
        cx.output.status_with(self.account, reply, "204 EOB", |fields| {
            let fields = fields.add(NUM_PENDING, batch.left).add(header::LAST_SEQUENCE, batch.last);
            match batch.selection {
                Selection::LastOfEach(_, up_to) => fields.add("Nats-UpTo-Sequence", up_to),
                Selection::Matching(_) => fields,
            }
        });
        Ok(())
    }

    /// Messages that the caller may not read are skipped but count against the limits, as in a
    /// pull.
    fn send_messages(
        &self,
        batch: &mut Batch,
        request: &GetMessage,
        reply: &[u8],
        cx: &mut Context,
    ) -> Result<(), Failure> {
        while batch.left > 0 && batch.messages > 0 && batch.bytes > 0 && batch.room > 0 {
            let next = match &batch.selection {
                Selection::Matching(filter) => cx.store.search(self.id, filter, batch.from),
                Selection::LastOfEach(seqs, _) => {
                    let next = seqs.get(seqs.partition_point(|&seq| seq < batch.from));
                    next.copied().map_or(Next::End, Next::Found)
                }
            };
            match next {
                Next::End => break,
                Next::ResumeAt(seq) => batch.from = seq,
                Next::Found(seq) => {
                    batch.from = seq;
                    let (state, before) =
                        (Some((batch.left - 1, batch.last)), cx.output.queue().size());
                    let size = match cx.may_read(self.id, seq) {
                        true => self.send_copy(seq, state, request, reply, cx)?.ok_or(NOT_FOUND)?,
                        false => cx.store.index(self.id).entry(seq).map_or(0, |entry| entry.bytes),
                    };
                    batch.room =
                        batch.room.saturating_sub((cx.output.queue().size() - before) as u64);
                    batch.bytes = batch.bytes.saturating_sub(size);
                    (batch.left, batch.messages) = (batch.left - 1, batch.messages - 1);
                    (batch.last, batch.from) = (seq, seq + 1);
                }
            }
            cx.spend(budget::MESSAGE);
            cx.check_budget().map_err(Failure::Retry)?;
        }
        Ok(())
    }
}

impl Batch {
    /// A batch of the `total` messages of `selection` that start at the sequence `from`.
    fn new(
        selection: Selection,
        (from, total): (u64, u64),
        request: &GetMessage,
        cx: &Context,
    ) -> Self {
        let room = cx.router.read(|router| router.options().max_pending as u64 / 2);
        let messages = api::limit(request.batch).unwrap_or(total);
        let bytes = api::limit(request.max_bytes).unwrap_or(room);
        Self { selection, last: 0, from, left: total, messages, bytes, room }
    }
}
