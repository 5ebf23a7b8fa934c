//! Tracks the messages that a consumer has not delivered yet.

use alloc::sync::Arc;

use crate::jetstream::api::{ConsumerConfig, DeliverPolicy, StreamConfig};
use crate::store::{Filter, Index, Next, Store, StoreError, StreamId};

/// The most removed messages that one search skips among the picked ones.
const MAX_SKIPPED: usize = 1024;

/// Where a new consumer starts.
#[derive(Debug, Clone, Copy)]
pub(in crate::jetstream) struct Start {
    pub(super) seq: u64,
    /// For [`DeliverPolicy::LastPerSubject`], the sequence up to which only the last message of
    /// each subject is delivered.
    pub(super) picked_through: u64,
}

impl Start {
    /// The start of a consumer with `config`, in the stream with this id and config. `seq`
    /// overrides the deliver policy's first sequence, which may take a search to find.
    pub(in crate::jetstream) fn find(
        seq: Option<u64>,
        config: &ConsumerConfig,
        (id, stream): (StreamId, &StreamConfig),
        store: &mut Store,
    ) -> Result<Self, StoreError> {
        let (filter, index) = (Filter::new(config.filters()), store.index(id));
        let (first, last) = (index.state().first_seq, index.last_seq());
        // If each subject has at most one message, every message is the last of its subject.
        let picks = config.deliver_policy == DeliverPolicy::LastPerSubject
            && stream.max_msgs_per_subject != 1;
        let seq = match (seq, config.deliver_policy) {
            (Some(seq), _) => seq,
            (_, DeliverPolicy::LastPerSubject) if picks => {
                store.last_per_subject(id, &filter, last)?.first().copied().unwrap_or(last)
            }
            (_, DeliverPolicy::All | DeliverPolicy::LastPerSubject) => first,
            (_, DeliverPolicy::New) => last + 1,
            (_, DeliverPolicy::Last) if filter.is_all() => last,
            (_, DeliverPolicy::Last) => store.last(id, &filter)?.unwrap_or(first),
            (_, DeliverPolicy::ByStartSequence) => config.opt_start_seq,
            (_, DeliverPolicy::ByStartTime) => seq_at_start_time(config, index),
        };
        Ok(Self { seq: seq.max(first).max(1), picked_through: if picks { last } else { 0 } })
    }
}

pub(super) fn seq_at_start_time(config: &ConsumerConfig, index: &Index) -> u64 {
    index.seq_at(config.opt_start_time.unwrap_or_default().date())
}

#[derive(Debug)]
pub(super) struct Cursor {
    filter: Filter,
    /// For [`DeliverPolicy::LastPerSubject`], the last message of each subject before `from`. Those
    /// from the position `next_pick` on are undelivered, unless they have been removed.
    picked: Arc<[u64]>,
    next_pick: usize,
    /// The sequence through which messages have yet to be picked, or 0.
    unpicked_through: u64,
    /// Every matching message from this sequence on is undelivered.
    from: u64,
    /// The number of undelivered messages. Maintained incrementally, because counting is slow.
    count: u64,
    is_counted: bool,
}

impl Cursor {
    /// A cursor over the messages after `delivered`. Up to `picked_through`, only the last message
    /// of each subject is included. It must be [counted](Self::recount) before it is used.
    pub(super) fn new(config: &ConsumerConfig, delivered: u64, picked_through: u64) -> Self {
        Self {
            filter: Filter::new(config.filters()),
            picked: Arc::default(),
            next_pick: 0,
            unpicked_through: if delivered < picked_through { picked_through } else { 0 },
            from: delivered.saturating_add(1),
            count: 0,
            is_counted: false,
        }
    }

    /// Counts the undelivered messages of a new cursor, or after stream changes that were not
    /// announced.
    pub(super) fn recount(&mut self, id: StreamId, store: &mut Store) -> Result<(), StoreError> {
        if self.unpicked_through > 0 {
            let picked = store.last_per_subject(id, &self.filter, self.unpicked_through)?;
            let later = store.count(id, &self.filter, self.unpicked_through + 1)?;
            self.next_pick = picked.partition_point(|&seq| seq < self.from);
            (self.picked, self.from) = (picked, core::mem::take(&mut self.unpicked_through) + 1);
            self.count = self.undelivered_picks().len() as u64 + later;
        } else {
            let (later, index) = (store.count(id, &self.filter, self.from)?, store.index(id));
            let first = index.next(0).unwrap_or(u64::MAX);
            self.next_pick += self.undelivered_picks().partition_point(|&seq| seq < first);
            let picks = self.undelivered_picks().iter().filter(|&&seq| index.contains(seq));
            self.count = picks.count() as u64 + later;
        }
        self.is_counted = true;
        Ok(())
    }

    pub(super) fn is_counted(&self) -> bool {
        self.is_counted
    }

    pub(super) fn count(&self) -> u64 {
        self.count
    }

    /// The last sequence that the cursor has passed.
    pub(super) fn passed(&self) -> u64 {
        self.undelivered_picks().first().unwrap_or(&self.from) - 1
    }

    /// Whether the matching message `seq` is undelivered.
    pub(super) fn is_undelivered(&self, seq: u64) -> bool {
        seq >= self.from || self.undelivered_picks().binary_search(&seq).is_ok()
    }

    /// Searches for the next message, for a bounded time.
    #[inline]
    pub(super) fn peek(&mut self, id: StreamId, store: &mut Store) -> Next {
        if !self.picked.is_empty()
            && let Some(next) = self.peek_picked(store.index(id))
        {
            return next;
        }
        let next =
            if self.count == 0 { Next::End } else { store.search(id, &self.filter, self.from) };
        match next {
            Next::Found(seq) | Next::ResumeAt(seq) => self.from = seq,
            Next::End => {
                (self.from, self.count) = (self.from.max(store.index(id).last_seq() + 1), 0)
            }
        }
        next
    }

    /// Moves past the message that [`peek`](Self::peek) found.
    #[inline]
    pub(super) fn advance(&mut self) {
        self.count -= 1;
        match self.undelivered_picks() {
            [] => self.from += 1,
            [_] => (self.picked, self.next_pick) = (Arc::default(), 0),
            _ => self.next_pick += 1,
        }
    }

    /// Counts a new matching message.
    #[inline]
    pub(super) fn record_added(&mut self, seq: u64) {
        if seq >= self.from {
            // If nothing else is undelivered, the sequences in between need no search.
            if self.count == 0 && self.is_counted {
                self.from = seq;
            }
            self.count += 1;
        }
    }

    /// Accounts for the removal of matching messages, which are in order.
    #[inline]
    pub(super) fn record_removed(&mut self, seqs: &[u64]) {
        let (passed, ahead) = seqs.split_at(seqs.partition_point(|&seq| seq < self.from));
        let picks = self.undelivered_picks();
        let is_picked = |seq: &&u64| picks.binary_search(seq).is_ok();
        let picked = if picks.is_empty() { 0 } else { passed.iter().filter(is_picked).count() };
        self.count = self.count.saturating_sub((ahead.len() + picked) as u64);
    }

    #[inline]
    fn undelivered_picks(&self) -> &[u64] {
        &self.picked[self.next_pick..]
    }

    /// Returns `None` if no picked message is left.
    fn peek_picked(&mut self, index: &Index) -> Option<Next> {
        let picks = self.undelivered_picks().iter().take(MAX_SKIPPED);
        self.next_pick += picks.take_while(|&&seq| !index.contains(seq)).count();
        match self.undelivered_picks().first() {
            Some(&seq) if index.contains(seq) => Some(Next::Found(seq)),
            Some(&seq) => Some(Next::ResumeAt(seq)),
            None => {
                (self.picked, self.next_pick) = (Arc::default(), 0);
                None
            }
        }
    }
}
