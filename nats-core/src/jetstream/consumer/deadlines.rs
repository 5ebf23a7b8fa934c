//! Changes when many pending messages are redelivered, over as many turns as that takes.

use super::Consumer;
use super::progress::Pending;
use crate::jetstream::api::Retry;
use crate::jetstream::budget;
use crate::jetstream::context::Context;
use crate::types::Time;

/// When the pending messages are to be redelivered after an update of the config.
#[derive(Debug, Clone, Copy)]
pub(in crate::jetstream) enum NewDeadline {
    Now,
    AfterAckWait,
}

impl Consumer {
    /// Sets the deadline of the pending messages, starting at the sequence `from`.
    pub(in crate::jetstream) fn reschedule(
        &mut self,
        deadline: NewDeadline,
        from: &mut u64,
        cx: &mut Context,
    ) -> Result<(), Retry> {
        self.timer.wake(&mut cx.run_queue);
        while let Some(seq) = self.progress.next_unacked(*from) {
            if let Some(pending) = self.progress.get(seq) {
                let due = match deadline {
                    NewDeadline::Now => cx.now,
                    NewDeadline::AfterAckWait => {
                        self.ack_deadline(pending.deliveries, pending.sent)
                    }
                };
                self.progress.reschedule(seq, Pending { due, ..pending });
            }
            *from = seq + 1;
            cx.spend(2 * budget::MESSAGE);
            cx.check_budget()?;
        }
        Ok(())
    }

    /// Records that a message has become overdue, for [`cancel_naks`](Self::cancel_naks).
    #[inline]
    pub(super) fn record_overdue(&mut self, seq: u64, pending: Pending, now: Time) {
        if self.end_of_ack_wait(pending, now).is_some() {
            let position = (pending.due, seq);
            self.first_early = Some(self.first_early.map_or(position, |it| it.min(position)));
        }
    }

    /// Makes messages that were queued for early redelivery wait for their full ack wait, as
    /// nats-server does after a purge.
    pub(super) fn cancel_naks(&mut self, cx: &mut Context) -> Result<(), Retry> {
        while let Some((seq, pending)) =
            self.first_early.take().and_then(|from| self.progress.next_overdue(from))
        {
            if let Some(due) = self.end_of_ack_wait(pending, cx.now) {
                self.progress.reschedule(seq, Pending { due, ..pending });
            }
            self.first_early = Some((pending.due, seq + 1));
            cx.spend(2 * budget::MESSAGE);
            cx.check_budget()?;
        }
        Ok(())
    }

    /// When a message's full ack wait ends, if that is after `now`.
    fn end_of_ack_wait(&self, pending: Pending, now: Time) -> Option<Time> {
        Some(pending.sent + self.config().ack_wait(pending.deliveries)?).filter(|&end| end > now)
    }
}
