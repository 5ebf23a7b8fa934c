//! Tracks the messages that a consumer has not delivered yet.

use alloc::collections::BTreeSet;

use crate::jetstream::api::{ConsumerConfig, DeliverPolicy};
use crate::store::{Filter, Index};

#[derive(Debug)]
pub(super) struct Cursor {
    filter: Filter,
    /// For [`DeliverPolicy::LastPerSubject`], the undelivered last message of each subject before
    /// `from`.
    picked: BTreeSet<u64>,
    /// Every matching message from this sequence on is undelivered.
    from: u64,
    /// The number of undelivered messages. Maintained incrementally, because counting is slow.
    count: u64,
}

/// The sequence at which a new consumer starts.
pub(super) fn start(config: &ConsumerConfig, index: &Index) -> u64 {
    let filter = Filter::new(config.filters());
    let (first, last) = (index.state().first_seq, index.last_seq());
    let start = match config.deliver_policy {
        DeliverPolicy::All => first,
        DeliverPolicy::New => last + 1,
        DeliverPolicy::Last if filter.is_all() => last,
        DeliverPolicy::Last => index.last(&filter, last).unwrap_or(first),
        DeliverPolicy::LastPerSubject => {
            index.subjects(&filter).map(|(_, state)| state.last).min().unwrap_or(last)
        }
        DeliverPolicy::ByStartSequence => config.opt_start_seq,
        DeliverPolicy::ByStartTime => {
            index.seq_at(config.opt_start_time.unwrap_or_default().date())
        }
    };
    start.max(first).max(1)
}

impl Cursor {
    /// A cursor over the messages after `delivered`. Up to `picked_through`, only the last message
    /// of each subject is included.
    pub(super) fn new(
        config: &ConsumerConfig,
        index: &Index,
        delivered: u64,
        picked_through: u64,
    ) -> Self {
        let filter = Filter::new(config.filters());
        let picked = match delivered < picked_through {
            true => index.last_per_subject(&filter, picked_through),
            false => alloc::vec::Vec::new(),
        };
        let picked = picked.into_iter().filter(|&seq| seq > delivered).collect();
        let from = delivered.max(picked_through).saturating_add(1);
        let mut cursor = Self { filter, picked, from, count: 0 };
        cursor.recount(index);
        cursor
    }

    /// Recomputes the count after stream changes that were not reported one by one.
    pub(super) fn recount(&mut self, index: &Index) {
        self.picked.retain(|&seq| index.contains(seq));
        self.count = self.picked.len() as u64 + index.count(&self.filter, self.from);
    }

    pub(super) fn count(&self) -> u64 {
        self.count
    }

    /// The last sequence that the cursor has passed.
    pub(super) fn passed(&self) -> u64 {
        self.picked.first().unwrap_or(&self.from) - 1
    }

    /// Whether the matching message `seq` is undelivered.
    pub(super) fn is_undelivered(&self, seq: u64) -> bool {
        seq >= self.from || self.picked.contains(&seq)
    }

    #[inline]
    pub(super) fn peek(&mut self, index: &Index) -> Option<u64> {
        if let Some(&seq) = self.picked.first() {
            return Some(seq);
        }
        let next = if self.count == 0 { None } else { index.next(&self.filter, self.from) };
        self.from = next.unwrap_or(self.from.max(index.last_seq() + 1));
        if next.is_none() {
            self.count = 0;
        }
        next
    }

    /// Moves past the message that [`peek`](Self::peek) returned.
    #[inline]
    pub(super) fn advance(&mut self) {
        self.count -= 1;
        if self.picked.pop_first().is_none() {
            self.from += 1;
        }
    }

    /// Counts a new matching message.
    #[inline]
    pub(super) fn record_added(&mut self, seq: u64) {
        if seq >= self.from {
            // If nothing else is undelivered, the sequences in between need no search.
            if self.count == 0 {
                self.from = seq;
            }
            self.count += 1;
        }
    }

    /// Accounts for the removal of a matching message.
    pub(super) fn record_removed(&mut self, seq: u64) {
        if seq >= self.from || self.picked.remove(&seq) {
            self.count = self.count.saturating_sub(1);
        }
    }
}
