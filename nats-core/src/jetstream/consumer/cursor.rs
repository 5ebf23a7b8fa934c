//! The messages that a consumer has yet to send for the first time.

use alloc::collections::BTreeSet;

use crate::jetstream::api::{ConsumerConfig, DeliverPolicy};
use crate::store::{Filter, Index};

#[derive(Debug)]
pub(super) struct Cursor {
    filter: Filter,
    /// For [`DeliverPolicy::LastPerSubject`], the chosen few that come before `from`.
    picked: BTreeSet<u64>,
    /// Every matching message from here on is ahead.
    from: u64,
    /// How many messages are ahead. It is kept up to date, since counting them is slow.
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
    /// The messages after `delivered`. Of those up to `picked_through`, it has only the last of
    /// each subject.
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

    /// Catches up with changes to the stream that were not announced.
    pub(super) fn recount(&mut self, index: &Index) {
        self.picked.retain(|&seq| index.contains(seq));
        self.count = self.picked.len() as u64 + index.count(&self.filter, self.from);
    }

    pub(super) fn count(&self) -> u64 {
        self.count
    }

    /// The last sequence that it has looked at.
    pub(super) fn passed(&self) -> u64 {
        self.picked.first().unwrap_or(&self.from) - 1
    }

    /// Whether the matching message `seq` is ahead.
    pub(super) fn is_ahead(&self, seq: u64) -> bool {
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

    /// Moves past the message that [`peek`](Self::peek) gave.
    #[inline]
    pub(super) fn advance(&mut self) {
        self.count -= 1;
        if self.picked.pop_first().is_none() {
            self.from += 1;
        }
    }

    /// Notes a new matching message.
    #[inline]
    pub(super) fn note_added(&mut self, seq: u64) {
        if seq >= self.from {
            // With nothing else ahead, there is no need to search what lies between.
            if self.count == 0 {
                self.from = seq;
            }
            self.count += 1;
        }
    }

    /// Notes that a matching message is gone.
    pub(super) fn note_removed(&mut self, seq: u64) {
        if seq >= self.from || self.picked.remove(&seq) {
            self.count = self.count.saturating_sub(1);
        }
    }
}
