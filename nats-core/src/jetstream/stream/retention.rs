//! Interest and work queue retention: removes the messages that no consumer needs.

use alloc::string::String;

use super::Stream;
use super::tasks::Task;
use crate::jetstream::api::{Retention, Retry};
use crate::jetstream::budget;
use crate::jetstream::consumer::RemovalCause;
use crate::jetstream::context::Context;
use crate::store::{Filter, Next};

impl Stream {
    /// Applies interest retention after a consumer with `filters` has stopped needing the messages
    /// from `from` on. A work queue keeps them for another consumer.
    pub(super) fn drop_interest(&mut self, filters: &[String], from: u64, cx: &mut Context) {
        if self.config().retention == Retention::Interest {
            self.remove_unneeded(Filter::new(filters), from, cx);
        }
    }

    /// Removes the matching messages that no consumer needs, starting at the sequence `from`.
    pub(super) fn remove_unneeded(&mut self, filter: Filter, from: u64, cx: &mut Context) {
        if self.consumers.is_empty() {
            return self.remove_before(Filter::ALL, u64::MAX, RemovalCause::Other, cx);
        }
        self.start_task(Task::RemoveUnneeded(filter, from), cx);
        if self.has_tasks() {
            self.definition.unneeded_from =
                self.definition.unneeded_from.into_iter().chain([from]).min();
            self.save_definition(cx);
        }
    }

    pub(super) fn remove_if_unneeded(&mut self, seq: u64, cx: &mut Context) {
        let Some(entry) = cx.store.index(self.id).entry(seq) else { return };
        let mut checked = 0;
        let is_needed = self.consumer_index.any_matching(entry.subject, |key| {
            checked += 1;
            self.consumers[&key].needs(seq)
        });
        cx.spend(budget::MESSAGE + checked * budget::NOTIFICATION);
        // No consumer has to be told of a message that none needs.
        if !is_needed {
            cx.store.remove(self.id, seq);
            self.update_usage(cx);
        }
    }

    pub(super) fn run_remove_unneeded(
        &mut self,
        filter: &Filter,
        from: &mut u64,
        cx: &mut Context,
    ) -> Result<(), Retry> {
        loop {
            *from = match cx.store.search(self.id, filter, *from) {
                Next::Found(seq) => {
                    self.remove_if_unneeded(seq, cx);
                    seq + 1
                }
                Next::ResumeAt(seq) => seq,
                Next::End => break,
            };
            cx.check_budget()?;
        }
        let is_last = !self.tasks.iter().any(|task| matches!(task, Task::RemoveUnneeded(..)));
        if is_last && self.definition.unneeded_from.take().is_some() {
            self.save_definition(cx);
        }
        Ok(())
    }
}
