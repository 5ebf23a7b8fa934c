//! The run queue and timers of streams and consumers.

use alloc::collections::{BTreeSet, VecDeque};
use alloc::vec::Vec;
use core::mem;

use super::keys::{AssetKey, ConsumerKey, KeyMap, StreamKey, TurnKey};
use crate::types::Time;

/// The most timers that fire in one step.
const MAX_FIRED: usize = 1024;

#[derive(Debug, Default)]
pub(super) struct RunQueue {
    timers: BTreeSet<(Time, AssetKey)>,
    /// Consumers whose timer has fired, and that run at the end of the step.
    deferred: Vec<AssetKey>,
    streams: KeyMap<StreamKey, StreamQueue>,
    /// The turns of those that were idle, and of those that had work left after their last turn.
    first_turns: VecDeque<TurnKey>,
    later_turns: VecDeque<TurnKey>,
    /// The keys that are in one of those two queues, or whose turn it is.
    scheduled: KeyMap<TurnKey, ()>,
    /// The streams and consumers that were woken in this step, and so may have state to save.
    unsaved: Vec<AssetKey>,
}

/// The timers and consumers that have to run in a stream's turns.
#[derive(Debug, Default)]
struct StreamQueue {
    is_stream_ready: bool,
    consumers: VecDeque<ConsumerKey>,
    /// The consumers that are waiting for a read.
    parked: BTreeSet<ConsumerKey>,
}

impl RunQueue {
    /// Fires the timers that are due, and returns the streams among them.
    ///
    /// Consumers are deferred until the step's inbound messages are handled. Otherwise a late step
    /// would make acks that arrived in time look late.
    pub(super) fn advance(&mut self, now: Time) -> Vec<StreamKey> {
        let mut streams = Vec::new();
        while let Some(&(_, key)) = self.timers.first().filter(|(due, _)| *due <= now)
            && streams.len() + self.deferred.len() < MAX_FIRED
        {
            self.timers.pop_first();
            match key {
                AssetKey(stream, None) => streams.push(stream),
                AssetKey(_, Some(_)) => self.deferred.push(key),
            }
        }
        streams
    }

    /// Queues the deferred consumers.
    pub(super) fn release_deferred(&mut self) {
        let mut deferred = mem::take(&mut self.deferred);
        deferred.drain(..).for_each(|key| self.push(key));
        self.deferred = deferred;
    }

    /// Queues a stream or a consumer to run in the stream's next turn.
    pub(super) fn push(&mut self, AssetKey(stream, consumer): AssetKey) {
        let queue = self.streams.entry(stream).or_default();
        match consumer {
            Some(consumer) => queue.consumers.push_back(consumer),
            None => queue.is_stream_ready = true,
        }
        self.schedule(TurnKey::Stream(stream));
    }

    /// Makes a consumer run after the next [`unpark`](Self::unpark) of its stream.
    pub(super) fn park(&mut self, stream: StreamKey, consumer: ConsumerKey) {
        self.streams.entry(stream).or_default().parked.insert(consumer);
    }

    /// Queues a stream and its parked consumers.
    pub(super) fn unpark(&mut self, stream: StreamKey) {
        self.push(AssetKey(stream, None));
        if let Some(queue) = self.streams.get_mut(&stream) {
            queue.consumers.extend(mem::take(&mut queue.parked));
        }
    }

    /// Whether a stream is queued to run. It then no longer is.
    pub(super) fn take_stream(&mut self, stream: StreamKey) -> bool {
        self.streams.get_mut(&stream).is_some_and(|queue| mem::take(&mut queue.is_stream_ready))
    }

    /// A stream's next consumer to run, which may have been deleted since it was queued.
    pub(super) fn pop_consumer(&mut self, stream: StreamKey) -> Option<ConsumerKey> {
        self.streams.get_mut(&stream)?.consumers.pop_front()
    }

    /// Whether a stream or one of its consumers is queued to run.
    pub(super) fn has_ready(&self, stream: StreamKey) -> bool {
        self.streams.get(&stream).is_some_and(|it| it.is_stream_ready || !it.consumers.is_empty())
    }

    /// Drops the queue of a stream that no longer exists.
    pub(super) fn forget(&mut self, stream: StreamKey) {
        self.streams.remove(&stream);
    }

    /// Gives `key` a turn, unless it is waiting for one or having one.
    #[inline]
    pub(super) fn schedule(&mut self, key: TurnKey) {
        if self.scheduled.insert(key, ()).is_none() {
            self.first_turns.push_back(key);
        }
    }

    /// Starts the turn of the next key that was idle.
    pub(super) fn start_first_turn(&mut self) -> Option<TurnKey> {
        self.first_turns.pop_front()
    }

    /// Starts the turn of the next key that had work left after its last turn.
    pub(super) fn start_later_turn(&mut self) -> Option<TurnKey> {
        self.later_turns.pop_front()
    }

    pub(super) fn has_first_turns(&self) -> bool {
        !self.first_turns.is_empty()
    }

    pub(super) fn end_turn(&mut self, key: TurnKey, has_work_left: bool) {
        match has_work_left {
            true => self.later_turns.push_back(key),
            false => drop(self.scheduled.remove(&key)),
        }
    }

    pub(super) fn has_turns(&self) -> bool {
        !self.scheduled.is_empty()
    }

    /// The next stream or consumer that was woken in this step. Call [`Timer::mark_saved`] on it.
    pub(super) fn pop_unsaved(&mut self) -> Option<AssetKey> {
        self.unsaved.pop()
    }

    pub(super) fn next_due(&self) -> Option<Time> {
        let ready = self.has_turns().then_some(Time::UNIX_EPOCH);
        ready.or(self.timers.first().map(|&(due, _)| due))
    }
}

/// The state of one stream or consumer in the [`RunQueue`].
#[derive(Debug)]
pub(super) struct Timer {
    key: AssetKey,
    is_ready: bool,
    is_unsaved: bool,
    due: Option<Time>,
}

impl Timer {
    pub(super) fn new(key: AssetKey) -> Self {
        Self { key, is_ready: false, is_unsaved: false, due: None }
    }

    /// Queues the owner to run. That may take several steps, but the owner is asked to save its
    /// state before this step ends.
    #[inline]
    pub(super) fn wake(&mut self, run_queue: &mut RunQueue) {
        if !mem::replace(&mut self.is_ready, true) {
            run_queue.push(self.key);
        }
        self.mark_unsaved(run_queue);
    }

    /// Asks the owner to save its state before this step ends.
    #[inline]
    pub(super) fn mark_unsaved(&mut self, run_queue: &mut RunQueue) {
        if !mem::replace(&mut self.is_unsaved, true) {
            run_queue.unsaved.push(self.key);
        }
    }

    pub(super) fn mark_saved(&mut self) {
        self.is_unsaved = false;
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

    /// Cancels the timer of an owner that is being detached.
    pub(super) fn cancel(&mut self, run_queue: &mut RunQueue) {
        self.sleep_until(None, run_queue);
        self.mark_saved();
    }
}

/// The earliest of the deadlines that are set.
pub(super) fn earliest(deadlines: impl IntoIterator<Item = Option<Time>>) -> Option<Time> {
    deadlines.into_iter().flatten().min()
}
