//! Work on a stream that may take many turns.
//!
//! While a stream has tasks, it takes no input and its consumers do not run. So only its own
//! clients wait, and none of them sees a task half done.

use alloc::boxed::Box;
use core::any::Any;

use super::Stream;
use super::header_scan::HeaderScan;
use super::id_recovery::{IdMerge, IdRewrite};
use super::purge::PurgeAnnouncement;
use super::removal::Removal;
use crate::jetstream::api::{ApiResult, Retry};
use crate::jetstream::budget;
use crate::jetstream::consumer::NewDeadline;
use crate::jetstream::context::Context;
use crate::jetstream::keys::{ConsumerKey, TurnKey};
use crate::store::Filter;
use crate::types::WallClock;

/// Each task holds its position, from which it goes on in the next turn.
#[derive(Debug)]
pub(super) enum Task {
    Remove(Removal),
    /// Removes the oldest messages until the stream is within its limits.
    Trim,
    /// Applies the limit per subject to each subject, starting with the one that has this number.
    TrimSubjects(u32),
    /// Removes the matching messages that no consumer needs, starting at this sequence.
    RemoveUnneeded(Filter, u64),
    AnnouncePurge(PurgeAnnouncement),
    /// Counts a consumer's undelivered messages.
    Count(ConsumerKey),
    /// Drops the unacknowledged messages that no longer exist, and counts the undelivered ones.
    /// Starts at this consumer and sequence, and goes on with all later consumers.
    Reconcile(ConsumerKey, u64),
    /// Changes when a consumer's pending messages are redelivered, from this sequence on.
    Reschedule(ConsumerKey, NewDeadline, u64),
    ScanHeaders(Box<HeaderScan>),
    /// Loads the message ids from this sequence of the journal on, whose dates are by this clock.
    LoadIds(u64, WallClock),
    MergeIds(IdMerge),
    RewriteIds(IdRewrite),
}

/// The state of the input that a stream is in the middle of.
#[derive(Debug, Default)]
pub(super) struct Stall {
    is_stalled: bool,
    /// The state that the input's handler needs in order to go on where it left off.
    suspended: Option<Box<dyn Any + Send>>,
}

impl Stream {
    #[inline]
    pub(in crate::jetstream) fn has_tasks(&self) -> bool {
        !self.tasks.is_empty()
    }

    /// Adds a task for the stream's next turn.
    pub(super) fn add_task(&mut self, task: Task, cx: &mut Context) {
        self.tasks.push_back(task);
        cx.run_queue.schedule(TurnKey::Stream(self.key));
    }

    /// Adds a task, and runs the tasks as far as the budget allows. Most end at once.
    #[inline]
    pub(super) fn start_task(&mut self, task: Task, cx: &mut Context) {
        self.tasks.push_back(task);
        if self.run_tasks(cx).is_err() {
            cx.run_queue.schedule(TurnKey::Stream(self.key));
        }
    }

    /// Runs the tasks in order, and fails if one has to go on later. Even with no budget, the first
    /// task makes some progress.
    pub(in crate::jetstream) fn run_tasks(&mut self, cx: &mut Context) -> Result<(), Retry> {
        while let Some(mut task) = self.tasks.pop_front() {
            cx.spend(budget::NOTIFICATION);
            if let Err(retry) = self.run_task(&mut task, cx) {
                self.tasks.push_front(task);
                return Err(retry);
            }
            if self.has_tasks() {
                cx.check_budget()?;
            }
        }
        Ok(())
    }

    /// Runs the purges and rollups of a stream that is about to stop, as far as the budget allows.
    /// Opening a stream starts its other tasks again, but only a restart would complete these.
    pub(in crate::jetstream) fn finish_removals(&mut self, cx: &mut Context) -> Result<(), Retry> {
        while let Some(at) = self.tasks.iter().position(|task| matches!(task, Task::Remove(_)))
            && let Some(mut task) = self.tasks.remove(at)
        {
            self.run_task(&mut task, cx).inspect_err(|_| self.tasks.insert(at, task))?;
        }
        Ok(())
    }

    #[inline]
    fn run_task(&mut self, task: &mut Task, cx: &mut Context) -> Result<(), Retry> {
        match task {
            Task::Remove(removal) => self.run_removal(removal, cx),
            Task::Trim => self.run_trim(cx),
            Task::TrimSubjects(number) => self.run_trim_subjects(number, cx),
            Task::RemoveUnneeded(filter, from) => self.run_remove_unneeded(filter, from, cx),
            Task::AnnouncePurge(announcement) => self.run_purge_announcement(announcement, cx),
            Task::Count(key) => self.consumers.get_mut(key).map_or(Ok(()), |it| it.count(cx)),
            Task::Reconcile(key, from) => self.run_reconcile((key, from), cx),
            Task::Reschedule(key, deadline, from) => {
                self.consumers.get_mut(key).map_or(Ok(()), |it| it.reschedule(*deadline, from, cx))
            }
            Task::ScanHeaders(scan) => self.scan_headers(scan, cx),
            Task::LoadIds(from, clock) => self.load_ids(from, *clock, cx),
            Task::MergeIds(merge) => self.merge_ids(merge, cx),
            Task::RewriteIds(rewrite) => self.rewrite_ids(rewrite, cx),
        }
    }

    /// Whether the stream is in the middle of an input. Nothing else may change its messages then.
    #[inline]
    pub(in crate::jetstream) fn is_stalled(&self) -> bool {
        self.stall.is_stalled
    }

    #[inline]
    pub(in crate::jetstream) fn set_stalled(&mut self, is_stalled: bool, cx: &mut Context) {
        if is_stalled != self.stall.is_stalled {
            self.stall.is_stalled = is_stalled;
            self.stall.suspended.take_if(|_| !is_stalled);
            cx.store.pin_blocks(self.id, is_stalled);
        }
    }

    /// Whether the input that the stream is in the middle of has already had an effect.
    pub(in crate::jetstream) fn has_suspended_input(&self) -> bool {
        self.stall.suspended.is_some()
    }

    /// Saves the state of a handler that is to be called again with the same input.
    pub(in crate::jetstream) fn suspend(&mut self, state: impl Any + Send) {
        self.stall.suspended = Some(Box::new(state));
    }

    /// Takes the state that the handler of the current input has saved.
    #[inline]
    pub(in crate::jetstream) fn resume<T: Any>(&mut self) -> Option<T> {
        let state = self.stall.suspended.take_if(|state| state.is::<T>())?;
        state.downcast().ok().map(|state| *state)
    }

    /// Makes the change that a request asks for, and returns its result once the tasks that the
    /// change has started are done. However often the request is retried, `change` runs only once.
    pub(in crate::jetstream) fn change_once<T: Any + Send>(
        &mut self,
        cx: &mut Context,
        change: impl FnOnce(&mut Self, &mut Context) -> ApiResult<T>,
    ) -> ApiResult<T> {
        let result = self.resume().map_or_else(|| change(self, cx), Ok)?;
        let retry = match self.run_tasks(cx) {
            Ok(()) if cx.store.is_erasing(self.id) => Retry::WhenReady,
            Ok(()) => return Ok(result),
            Err(retry) => retry,
        };
        // Nothing may show the change before it is synced, although the response comes later.
        cx.await_sync(self.id);
        self.suspend(result);
        Err(retry.into())
    }
}
