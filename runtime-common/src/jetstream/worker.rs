//! Runs JetStream's steps and jobs on their threads.
//!
//! The machine never blocks, so its steps run in a task on the executor. Jobs run on blocking
//! threads. The thread that ends a job hands the outcome to the machine itself if it can, sends the
//! output that this releases, and goes on with the next job. So a reply waits for one thread to
//! wake, not three.

use std::future::poll_fn;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use nats_core::Time;
use nats_core::parts::{JetStream, Signals, StoreJob, StoreOutcome};
use parking_lot::Mutex;

use super::disk::FolderDisk;
use super::steps::{Intake, Steps};
use crate::RunError;
use crate::connection::DeadlineTimer;
use crate::connection_handle::ConnectionHandle;
use crate::internal::InternalHandle;
use crate::shared::Shared;

/// The task yields to the executor once it has run for this long, or this many steps. Yielding
/// after each short step would wake other threads for nothing.
const TIME_SLICE: Duration = Duration::from_micros(400);
const MAX_STEPS: usize = 8;

/// The most jobs that a thread runs in a row. Commits may follow one another without end, and the
/// runtime may have no other thread for the jobs that are waiting.
const MAX_CONSECUTIVE_JOBS: usize = 64;

pub(super) struct Worker {
    shared: Arc<Shared>,
    disk: FolderDisk,
    /// The machine's input queue, on which its task waits.
    queue: Arc<ConnectionHandle>,
    /// `None` after a panic.
    steps: Mutex<Option<Box<Steps>>>,
    /// The outcomes of the jobs that ended during a step, for the task to hand to the machine.
    outcomes: Mutex<Vec<StoreOutcome>>,
}

/// Makes health checks fail once the task has ended, including by a panic.
struct StopGuard(Arc<Shared>);

impl Drop for StopGuard {
    fn drop(&mut self) {
        *self.0.jetstream.fault.lock() = Some("JetStream has stopped".into());
    }
}

impl Worker {
    pub(super) fn new(shared: &Arc<Shared>, machine: JetStream, disk: FolderDisk) -> Arc<Self> {
        let internal = InternalHandle::open_with(shared, false);
        shared.jetstream.commands.get_or_init(|| internal.command_sender());
        let queue = internal.queue().clone();
        let steps = Mutex::new(Some(Box::new(Steps::new(machine, internal))));
        Arc::new(Self { shared: shared.clone(), disk, queue, steps, outcomes: Mutex::default() })
    }

    /// Starts the streams, and runs the jobs for that on the calling thread. Only the first step
    /// takes input. Later input, such as the requests of mirrors, stays queued for the task.
    pub(super) fn start_streams(&self) {
        with_steps(&mut self.steps.lock(), |steps| {
            let mut intake = Intake::All;
            while intake == Intake::All || steps.has_work() {
                let mut jobs = steps.step(mem::replace(&mut intake, Intake::Leave), &self.shared);
                while let Some(job) = jobs.pop() {
                    jobs.append(&mut steps.finish_job(job.run(&self.disk), &self.shared));
                }
            }
        });
    }

    /// Runs a step whenever there is input or a timer is due, until the store has been closed.
    pub(super) async fn run(self: Arc<Self>) {
        let guard = StopGuard(self.shared.clone());
        let (shared, mut timer) = (&guard.0, DeadlineTimer::default());
        let mut stopping = pin!(shared.tasks.stopping());
        let (mut is_stopping, mut deadline) = (false, Some(shared.now()));
        poll_fn(|cx| {
            let start = shared.now();
            if !is_stopping && stopping.as_mut().poll(cx).is_ready() {
                (is_stopping, deadline) = (true, Some(start));
            }
            for count in 0..=MAX_STEPS {
                let (status, now) = (self.queue.poll_status(cx), shared.now());
                let has_input =
                    status.wants_write || status.has_signals || !self.outcomes.lock().is_empty();
                let is_due = deadline.is_some_and(|due| due <= now);
                if !has_input && !is_due && timer.poll(shared, deadline, cx).is_pending() {
                    break;
                }
                if count == MAX_STEPS || count > 0 && now >= start + TIME_SLICE {
                    shared.runtime.reschedule(cx);
                    break;
                }
                let Some(next) = self.step(is_stopping) else { return Poll::Ready(()) };
                deadline = next;
            }
            Poll::Pending
        })
        .await;
        shared.blocking(move || drop(self)).await;
    }

    /// Runs one step, and starts the jobs. Returns when the next step is due, or `None` once the
    /// store is closed or JetStream has panicked.
    fn step(self: &Arc<Self>, is_stopping: bool) -> Option<Option<Time>> {
        let outcomes = mem::take(&mut *self.outcomes.lock());
        for outcome in outcomes {
            let jobs =
                with_steps(&mut self.steps.lock(), |it| it.finish_job(outcome, &self.shared))?;
            jobs.into_iter().for_each(|job| self.spawn(job));
        }
        let (jobs, next) = with_steps(&mut self.steps.lock(), |steps| {
            let jobs = steps.serve(is_stopping, &self.shared);
            (jobs, (!steps.is_closed()).then(|| steps.next_step()))
        })?;
        jobs.into_iter().for_each(|job| self.spawn(job));
        next
    }

    /// Runs `job` on a blocking thread. Shutdown waits until that thread has released the store.
    fn spawn(self: &Arc<Self>, job: StoreJob) {
        let (worker, guard) = (self.clone(), self.shared.tasks.enter());
        self.shared.runtime.spawn_blocking(Box::new(move || {
            if let Err(panic) = catch_unwind(AssertUnwindSafe(|| worker.run_jobs(job))) {
                // The machine would wait for the job's outcome forever.
                let steps = worker.steps.lock().take();
                worker.shared.fail(RunError::from_panic(&*panic));
                worker.queue.signal(Signals::COMMAND);
                drop(steps);
            }
            drop((worker, guard));
        }));
    }

    /// Runs `job`, and then one of the jobs that follow from it, until none does.
    fn run_jobs(self: &Arc<Self>, mut job: StoreJob) {
        for _ in 0..MAX_CONSECUTIVE_JOBS {
            let outcome = job.run(&self.disk);
            // A thread that waited for the lock could lose its core to the step that holds it.
            let Some(mut slot) = self.steps.try_lock() else {
                self.outcomes.lock().push(outcome);
                return self.queue.signal(Signals::COMMAND);
            };
            let finished = with_steps(&mut slot, |steps| {
                (steps.finish_job(outcome, &self.shared), steps.needs_step())
            });
            drop(slot);
            let Some((mut jobs, needs_step)) = finished else { return };
            if needs_step {
                self.queue.signal(Signals::COMMAND);
            }
            jobs.sort_by_key(StoreJob::is_commit);
            let Some(next) = jobs.pop() else { return };
            jobs.into_iter().for_each(|job| self.spawn(job));
            job = next;
        }
        self.spawn(job);
    }
}

/// Calls `work`, unless JetStream has panicked. A panic in `work` drops the machine, so that no
/// other thread commits a change that is half made.
fn with_steps<T>(slot: &mut Option<Box<Steps>>, work: impl FnOnce(&mut Steps) -> T) -> Option<T> {
    let mut steps = slot.take()?;
    let result = work(&mut steps);
    *slot = Some(steps);
    Some(result)
}
