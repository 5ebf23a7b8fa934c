//! The run queue and timers of streams and consumers.

use alloc::collections::{BTreeSet, VecDeque};

use super::keys::AssetKey;
use crate::types::Time;

#[derive(Debug, Default)]
pub(super) struct RunQueue {
    ready: VecDeque<AssetKey>,
    timers: BTreeSet<(Time, AssetKey)>,
    /// Consumers whose timer has fired, and that run at the end of the step.
    deferred: VecDeque<AssetKey>,
}

impl RunQueue {
    /// Moves the streams whose timer has fired to the ready queue.
    ///
    /// Consumers are deferred until the step's inbound messages are handled. Otherwise a slow disk
    /// would make acks that arrived in time look late.
    pub(super) fn advance(&mut self, now: Time) {
        while let Some(&(_, key)) = self.timers.first().filter(|(due, _)| *due <= now) {
            self.timers.pop_first();
            match key {
                AssetKey(_, None) => self.ready.push_back(key),
                AssetKey(_, Some(_)) => self.deferred.push_back(key),
            }
        }
    }

    /// Moves the deferred consumers to the ready queue.
    pub(super) fn release_deferred(&mut self) {
        self.ready.append(&mut self.deferred);
    }

    /// The next stream or consumer to run, which may have been deleted since it was queued.
    pub(super) fn pop_ready(&mut self) -> Option<AssetKey> {
        self.ready.pop_front()
    }

    pub(super) fn next_due(&self) -> Option<Time> {
        let ready = self.ready.front().map(|_| Time::UNIX_EPOCH);
        ready.or(self.timers.first().map(|&(due, _)| due))
    }
}

/// The state of one stream or consumer in the [`RunQueue`].
#[derive(Debug)]
pub(super) struct Timer {
    key: AssetKey,
    is_ready: bool,
    due: Option<Time>,
}

impl Timer {
    pub(super) fn new(key: AssetKey) -> Self {
        Self { key, is_ready: false, due: None }
    }

    /// Queues the owner to run before this step ends.
    #[inline]
    pub(super) fn wake(&mut self, run_queue: &mut RunQueue) {
        if !self.is_ready {
            self.is_ready = true;
            run_queue.ready.push_back(self.key);
        }
    }

    /// Ends a run, and sets the time of the next. If `due` has passed, that is in the next step.
    pub(super) fn sleep_until(&mut self, due: Option<Time>, run_queue: &mut RunQueue) {
        self.is_ready = false;
        if let Some(old) = self.due {
            run_queue.timers.remove(&(old, self.key));
        }
        self.due = due;
        run_queue.timers.extend(due.map(|due| (due, self.key)));
    }
}

/// The earliest of the deadlines that are set.
pub(super) fn earliest(deadlines: impl IntoIterator<Item = Option<Time>>) -> Option<Time> {
    deadlines.into_iter().flatten().min()
}
