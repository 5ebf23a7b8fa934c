//! The ids of recent messages, by which a second copy is known.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::sync::Arc;
use core::time::Duration;

use foldhash::fast::FixedState;
use hashbrown::HashMap;

use super::Stream;
use crate::Time;
use crate::jetstream::context::Context;
use crate::jetstream::header;
use crate::jetstream::store::StoreError;

/// Ids that have had their time are freed in bunches this far apart.
const SWEEP: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Dedupe {
    /// Whether the stored messages have been read. That waits until a publisher uses an id.
    is_recovered: bool,
    seqs: HashMap<Arc<[u8]>, u64, FixedState>,
    by_age: VecDeque<(Time, Arc<[u8]>)>,
    /// The id of the last message, if it had one.
    last: Option<Box<[u8]>>,
}

impl Dedupe {
    pub(super) fn new(seed: u64) -> Self {
        let seqs = HashMap::with_hasher(FixedState::with_seed(seed));
        Self { is_recovered: false, seqs, by_age: VecDeque::new(), last: None }
    }

    /// The sequence of the message that had `id`.
    pub(super) fn get(&self, id: &[u8]) -> Option<u64> {
        self.seqs.get(id).copied()
    }

    pub(super) fn last_id(&self) -> &[u8] {
        self.last.as_deref().unwrap_or_default()
    }

    /// Notes a new message.
    #[inline]
    pub(super) fn note(&mut self, id: Option<&[u8]>, seq: u64, time: Time) {
        self.last = id.map(Box::from);
        if let Some(id) = id.filter(|id| self.is_recovered && !self.seqs.contains_key(*id)) {
            let id = Arc::<[u8]>::from(id);
            self.seqs.insert(id.clone(), seq);
            self.by_age.push_back((time, id));
        }
    }

    /// Forgets the ids that are older than `window`, and says when to call again.
    pub(super) fn expire(&mut self, window: Duration, now: Time) -> Option<Time> {
        while let Some((_, id)) = self.by_age.pop_front_if(|(time, _)| *time + window <= now) {
            self.seqs.remove(&id);
        }
        self.by_age.front().map(|(time, _)| *time + window + SWEEP)
    }
}

impl Stream {
    /// The ids in the duplicate window.
    pub(super) fn recent_ids(&mut self, cx: &mut Context) -> Result<&Dedupe, StoreError> {
        let window = self.config().duplicate_window.duration();
        if !self.dedupe.is_recovered {
            let index = cx.store.index(self.id);
            let (start, clock, now) = (cx.date() - window, cx.clock, cx.now);
            let (from, last) = (index.seq_at(start).min(index.last_seq()), index.last_seq());
            let mut recovered = Dedupe { is_recovered: true, ..Dedupe::new(cx.rng.u64(..)) };
            self.scan_headers(from, cx, |message| {
                recovered.note(
                    header::get(message.headers, header::MSG_ID),
                    message.seq,
                    clock.time(message.time).min(now),
                );
                recovered.last.take_if(|_| message.seq != last);
            })?;
            self.dedupe = recovered;
            self.alarm.wake(&mut cx.agenda);
        }
        self.dedupe.expire(window, cx.now);
        Ok(&self.dedupe)
    }
}
