//! A stream's readers, indexed so that a message from one origin costs nothing for the others.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Deref;

use super::reader::SourceReader;
use super::saved_position::SavedPosition;
use crate::jetstream::api::Retry;
use crate::jetstream::budget;
use crate::jetstream::context::Context;
use crate::jetstream::run_queue::earliest;
use crate::types::Time;

#[derive(Debug, Default)]
pub(super) struct Readers {
    /// In the order of the config.
    all: Vec<SourceReader>,
    /// The index of the reader that has each subscription.
    by_subscription: BTreeMap<u32, usize>,
    /// No reader times out before this.
    due: Option<Time>,
    /// The indexes of the readers whose position may be unsaved.
    changed: Vec<usize>,
}

impl Deref for Readers {
    type Target = [SourceReader];

    fn deref(&self) -> &[SourceReader] {
        &self.all
    }
}

impl Readers {
    /// The positions of `all` must be saved.
    pub(super) fn new(all: Vec<SourceReader>) -> Self {
        let subscriptions =
            all.iter().zip(0..).filter_map(|(reader, index)| Some((reader.subscription()?, index)));
        Self {
            by_subscription: subscriptions.collect(),
            due: all.iter().map(SourceReader::deadline).min(),
            changed: Vec::new(),
            all,
        }
    }

    pub(super) fn into_vec(self) -> Vec<SourceReader> {
        self.all
    }

    /// The index of the reader with the subscription `number`.
    pub(super) fn find(&self, number: u32) -> Option<usize> {
        self.by_subscription.get(&number).copied()
    }

    /// Calls `action` on the reader at `index`.
    pub(super) fn change<T>(
        &mut self,
        index: usize,
        action: impl FnOnce(&mut SourceReader) -> T,
    ) -> T {
        let reader = &mut self.all[index];
        let old = reader.subscription();
        let result = action(reader);
        if old != reader.subscription() {
            old.iter().for_each(|number| _ = self.by_subscription.remove(number));
            self.by_subscription.extend(reader.subscription().map(|number| (number, index)));
        }
        self.due = earliest([self.due, Some(reader.deadline())]);
        if self.changed.last() != Some(&index) {
            self.changed.push(index);
        }
        result
    }

    /// Reconnects the readers that have timed out, until the budget is spent. Returns when to call
    /// again. `last_seq` is the last sequence of the readers' own stream.
    pub(super) fn maintain(
        &mut self,
        last_seq: u64,
        cx: &mut Context,
    ) -> Result<Option<Time>, Retry> {
        if self.due.is_some_and(|due| due <= cx.now) {
            for index in 0..self.all.len() {
                if self.all[index].deadline() <= cx.now {
                    self.change(index, |reader| reader.handle_timeout(last_seq, cx));
                    cx.spend(budget::REQUEST / 2);
                    cx.check_budget()?;
                }
            }
            cx.spend(budget::scan(2 * self.all.len()));
            self.due = self.all.iter().map(SourceReader::deadline).min();
        }
        Ok(self.due)
    }

    /// Saves the positions that [`change`](Self::change) has changed.
    pub(super) fn save_positions(&mut self, cx: &mut Context) {
        for index in self.changed.drain(..) {
            self.all[index].saved_position.iter_mut().for_each(|position| position.save(cx));
        }
    }

    /// The caller must save each position that it changes.
    pub(super) fn positions_mut(&mut self) -> impl Iterator<Item = &mut SavedPosition> {
        self.all.iter_mut().filter_map(|reader| reader.saved_position.as_mut())
    }
}
