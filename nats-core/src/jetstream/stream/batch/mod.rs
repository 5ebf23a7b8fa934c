//! Publishing in batches: `atomic` ones are stored whole or not at all, and `fast` ones are stored
//! as they come, with one acknowledgement for many messages.

mod atomic;
mod fast;

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use core::time::Duration;

use self::atomic::{AtomicBatch, Reason};
use self::fast::FastBatch;
pub(super) use self::fast::imported_control;
use super::Stream;
use crate::jetstream::context::Context;
use crate::types::Time;

const MAX_ID: usize = 64;

/// How long a batch may go without a message, unless the server's settings say.
const TIMEOUT: Duration = Duration::from_secs(10);

/// The batches of a stream that have begun, by their ids. They do not outlast a restart.
#[derive(Debug, Default)]
pub(super) struct Batches {
    atomic: BTreeMap<Box<[u8]>, AtomicBatch>,
    fast: BTreeMap<Box<[u8]>, FastBatch>,
}

fn deadline(cx: &Context) -> Time {
    cx.now + cx.settings.batch_timeout.unwrap_or(TIMEOUT)
}

/// Whether one more batch may begin. Each pair is a count and the default of its limit.
fn has_room(in_stream: (usize, u64), in_server: (usize, u64), cx: &Context) -> bool {
    let is_under = |(count, default), limit: Option<u64>| (count as u64) < limit.unwrap_or(default);
    is_under(in_stream, cx.settings.max_batches_per_stream)
        && is_under(in_server, cx.settings.max_batches)
}

/// The end of the acknowledgement of a whole batch.
fn receipt(id: &[u8], count: u64) -> String {
    let id = serde_json::Value::from(String::from_utf8_lossy(id));
    format!(r#","batch":{id},"count":{count}}}"#)
}

impl Stream {
    /// Drops the batches that have been silent too long or are no longer allowed, and says when
    /// to call again.
    pub(super) fn expire_batches(&mut self, cx: &mut Context) -> Option<Time> {
        let (now, config) = (cx.now, &self.definition.config);
        let Batches { atomic, fast } = &mut self.batches;
        cx.batches.fast -=
            fast.extract_if(.., |_, batch| batch.deadline <= now || !config.allow_batched).count();
        let ended = atomic.extract_if(.., |_, batch| batch.deadline <= now || !config.allow_atomic);
        for (id, batch) in ended {
            batch.release(cx);
            if config.allow_atomic {
                Reason::Timeout.advise(self.account, &config.name, &id, cx);
            }
        }
        let deadlines = atomic.values().map(|batch| batch.deadline);
        deadlines.chain(fast.values().map(|batch| batch.deadline)).min()
    }

    pub(super) fn drop_batches(&mut self, cx: &mut Context) {
        let Batches { atomic, fast } = core::mem::take(&mut self.batches);
        atomic.values().for_each(|batch| batch.release(cx));
        cx.batches.fast -= fast.len();
    }
}
