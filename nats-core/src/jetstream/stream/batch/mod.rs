//! Batch publishing. An `atomic` batch is stored completely or not at all. A `fast` batch is stored
//! message by message, with one ack for many messages.

mod atomic;
mod fast;

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use core::time::Duration;

use self::atomic::{AbandonReason, AtomicBatch};
use self::fast::FastBatch;
pub(super) use self::fast::imported_control;
use super::Stream;
use crate::jetstream::budget;
use crate::jetstream::context::Context;
use crate::jetstream::run_queue::earliest;
use crate::types::Time;

const MAX_ID_LENGTH: usize = 64;

/// The default for how long a batch may be idle.
const TIMEOUT: Duration = Duration::from_secs(10);

/// A stream's open batches, by batch id. They do not survive a restart.
#[derive(Debug, Default)]
pub(super) struct Batches {
    atomic: BTreeMap<Box<[u8]>, AtomicBatch>,
    fast: BTreeMap<Box<[u8]>, FastBatch>,
    /// No batch times out before this.
    due: Option<Time>,
}

impl Batches {
    /// The deadline of a batch that has a message now.
    fn new_deadline(&mut self, cx: &Context) -> Time {
        let deadline = cx.now + cx.settings.batch_timeout.unwrap_or(TIMEOUT);
        self.due = earliest([self.due, Some(deadline)]);
        deadline
    }
}

/// Whether another batch may start. Each pair is the current count and the default limit.
fn has_room(in_stream: (usize, u64), in_server: (usize, u64), cx: &Context) -> bool {
    let is_under = |(count, default), limit: Option<u64>| (count as u64) < limit.unwrap_or(default);
    is_under(in_stream, cx.settings.max_batches_per_stream)
        && is_under(in_server, cx.settings.max_batches)
}

/// The closing JSON fields of the publish ack for a whole batch.
fn batch_ack_suffix(id: &[u8], count: u64) -> String {
    let id = serde_json::Value::from(String::from_utf8_lossy(id));
    format!(r#","batch":{id},"count":{count}}}"#)
}

impl Stream {
    /// Drops the batches that have timed out or that the config no longer allows. Returns the next
    /// deadline.
    pub(super) fn expire_batches(&mut self, cx: &mut Context) -> Option<Time> {
        let (now, config) = (cx.now, &self.definition.config);
        let Batches { atomic, fast, due } = &mut self.batches;
        if atomic.is_empty() && fast.is_empty() {
            *due = None;
            return None;
        }
        let are_allowed =
            (config.allow_atomic || atomic.is_empty()) && (config.allow_batched || fast.is_empty());
        if are_allowed && due.is_some_and(|due| now < due) {
            return *due;
        }
        cx.spend(budget::scan(2 * (atomic.len() + fast.len())));
        cx.batches.fast -=
            fast.extract_if(.., |_, batch| batch.deadline <= now || !config.allow_batched).count();
        let ended = atomic.extract_if(.., |_, batch| batch.deadline <= now || !config.allow_atomic);
        for (id, batch) in ended {
            batch.release(cx);
            if config.allow_atomic {
                AbandonReason::Timeout.send_advisory(self.account, &config.name, &id, cx);
            }
        }
        let deadlines = atomic.values().map(|batch| batch.deadline);
        *due = deadlines.chain(fast.values().map(|batch| batch.deadline)).min();
        *due
    }

    pub(super) fn drop_batches(&mut self, cx: &mut Context) {
        let Batches { atomic, fast, .. } = core::mem::take(&mut self.batches);
        atomic.values().for_each(|batch| batch.release(cx));
        cx.batches.fast -= fast.len();
    }
}
