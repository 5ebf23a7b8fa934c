//! Runs JetStream's steps and jobs on their threads.
//!
//! The machine never blocks, so its steps run in a task on the executor. Jobs run on blocking
//! threads. The thread that ends a job hands the outcome to the machine itself if it can, sends the
//! output that this releases, and goes on with the next job. So a reply waits for one thread to
//! wake, not three.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::Poll;
use std::time::Duration;

use async_channel::Sender;
use nats_core::Time;
use nats_core::disk::Disk;
use nats_core::parts::steps::{JetStreamRequest, JetStreamSteps};
use nats_core::parts::{JetStream, Signals, StoreJob, StoreOutcome};
use parking_lot::{Mutex, RwLock};

use super::{Command, OpenDisk};
use crate::RunError;
use crate::connection::DeadlineTimer;
use crate::internal::{CommandSender, InternalHandle};
use crate::shared::Shared;
use crate::thread_driver::ThreadDriver;

/// The task yields to the executor once it has run for this long, or this many steps. Yielding
/// after each short step would wake other threads for nothing.
const TIME_SLICE: Duration = Duration::from_micros(400);
const MAX_STEPS: usize = 8;

/// The most jobs that a thread runs in a row. Commits may follow one another without end, and the
/// runtime may have no other thread for the jobs that are waiting.
const MAX_CONSECUTIVE_JOBS: usize = 64;

type Steps = JetStreamSteps<Sender<JetStreamRequest>>;

pub(super) struct Worker {
    shared: Arc<Shared>,
    /// `None` once the store is released. Steps and jobs hold the read lock, so whoever has the
    /// write lock finds each unfinished job in `waiting_jobs` or `outcomes`.
    disk: RwLock<Option<OpenDisk>>,
    internal: InternalHandle<Command>,
    /// `None` after a panic, and once the store is released.
    steps: Mutex<Option<Box<Steps>>>,
    waiting_jobs: Mutex<WaitingJobs>,
    /// The outcomes of the jobs that ended during a step, for the task to hand to the machine.
    outcomes: Mutex<Vec<StoreOutcome>>,
    /// Whether a reload has turned JetStream off, so that the end of the task is no fault.
    is_turned_off: AtomicBool,
}

/// The jobs that the runtime has not started yet, by number.
#[derive(Default)]
struct WaitingJobs {
    jobs: BTreeMap<u64, StoreJob>,
    last_number: u64,
}

/// Runs when the task ends, also by a panic or because the executor drops it.
struct TaskEnd(Arc<Worker>);

impl Drop for TaskEnd {
    fn drop(&mut self) {
        if self.0.is_turned_off.load(SeqCst) {
            return;
        }
        let shared = &self.0.shared;
        *shared.counters.jetstream_fault.lock() = Some("JetStream has stopped".into());
        // A program may drop its server and then its executor, which polls the task no more.
        if shared.tasks.is_stopping() {
            self.0.close_store();
        }
    }
}

impl Worker {
    /// Starts the streams, and runs the jobs for that on the calling thread.
    pub(super) fn start(shared: &Arc<Shared>, machine: JetStream, disk: OpenDisk) -> Arc<Self> {
        let mut steps = shared.drive(|driver| Box::new(Steps::new(machine, driver)));
        let internal = InternalHandle::new(shared, steps.id());
        crate::date::sync_with_system_clock(shared);
        shared.drive(|driver| steps.start_streams(&*disk.disk, driver));
        Arc::new(Self {
            shared: shared.clone(),
            disk: RwLock::new(Some(disk)),
            internal,
            steps: Mutex::new(Some(steps)),
            waiting_jobs: Mutex::default(),
            outcomes: Mutex::default(),
            is_turned_off: AtomicBool::new(false),
        })
    }

    pub(super) fn command_sender(&self) -> CommandSender<Command> {
        self.internal.command_sender()
    }

    /// Starts the task that runs the steps.
    pub(super) fn spawn_task(self: Arc<Self>) {
        let (shared, end) = (self.shared.clone(), TaskEnd(self));
        shared.spawn(async move {
            let worker = end.0.clone();
            end.0.run().await;
            end.0.shared.blocking(move || worker.close_store()).await;
            drop(end);
        });
    }

    /// Runs a step whenever there is input or a timer is due, until the store has been closed.
    async fn run(self: &Arc<Self>) {
        let (shared, mut timer) = (&self.shared, DeadlineTimer::default());
        let mut stopping = pin!(shared.tasks.stopping());
        let (mut is_stopping, mut deadline) = (false, Some(shared.now()));
        poll_fn(|cx| {
            let start = shared.now();
            if !is_stopping && stopping.as_mut().poll(cx).is_ready() {
                (is_stopping, deadline) = (true, Some(start));
            }
            for count in 0..=MAX_STEPS {
                let (status, now) = (self.internal.queue().poll_status(cx), shared.now());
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
    }

    /// Runs one step, and starts the jobs. Returns when the next step is due, or `None` once the
    /// store is closed or JetStream has panicked.
    fn step(self: &Arc<Self>, is_stopping: bool) -> Option<Option<Time>> {
        // A thread that wants the write lock is about to release the store.
        let _disk = self.disk.try_read()?;
        let outcomes = mem::take(&mut *self.outcomes.lock());
        for outcome in outcomes {
            let jobs = self.with_steps(&mut self.steps.lock(), |steps, driver| {
                steps.finish_job(outcome, driver)
            })?;
            jobs.into_iter().for_each(|job| self.spawn(job));
        }
        // Check the system clock first, so that no message gets a timestamp from before a clock
        // change.
        crate::date::sync_with_system_clock(&self.shared);
        let (jobs, next) = self.with_steps(&mut self.steps.lock(), |steps, driver| {
            let jobs = steps.serve(is_stopping, driver);
            // The step has cleared the signal for these commands, and the next one handles them.
            self.internal.commands().for_each(|(reply, request)| steps.request(reply, request));
            (jobs, (!steps.is_closed()).then(|| steps.next_step()))
        })?;
        jobs.into_iter().for_each(|job| self.spawn(job));
        next
    }

    /// Runs `job` on a blocking thread. Shutdown waits until that thread has released the store.
    fn spawn(self: &Arc<Self>, job: StoreJob) {
        let mut waiting = self.waiting_jobs.lock();
        waiting.last_number += 1;
        let number = waiting.last_number;
        waiting.jobs.insert(number, job);
        drop(waiting);
        let (worker, guard) = (self.clone(), self.shared.tasks.enter());
        self.shared.runtime.spawn_blocking(Box::new(move || {
            worker.fail_on_panic(|| {
                let open = worker.disk.read();
                let job = worker.waiting_jobs.lock().jobs.remove(&number);
                if let (Some(job), Some(open)) = (job, &*open) {
                    worker.run_jobs(job, &*open.disk);
                }
            });
            drop((worker, guard));
        }));
    }

    /// Stops the server if `work` panics, since the machine would wait for a job's outcome forever.
    fn fail_on_panic(&self, work: impl FnOnce()) {
        if let Err(panic) = catch_unwind(AssertUnwindSafe(work)) {
            let steps = self.steps.lock().take();
            self.shared.fail(RunError::from_panic(&*panic));
            self.internal.queue().signal(Signals::COMMAND);
            drop(steps);
        }
    }

    /// Runs what is left of a shutdown's steps and jobs on this thread, and releases the store.
    pub(super) fn close_store(&self) {
        let mut disk = self.disk.write();
        if let Some(open) = &*disk {
            self.fail_on_panic(|| {
                self.with_steps(&mut self.steps.lock(), |steps, driver| {
                    self.run_until_closed(steps, &*open.disk, driver)
                });
            });
        }
        self.release(&mut disk);
    }

    /// Ends the waiting pull requests and closes the store, as a shutdown does, and removes
    /// JetStream's subscriptions. Runs on this thread, which may be the executor's only one.
    pub(super) fn turn_off(&self) {
        self.is_turned_off.store(true, SeqCst);
        let mut disk = self.disk.write();
        if let Some(open) = &*disk {
            self.fail_on_panic(|| {
                let Some(mut steps) = self.steps.lock().take() else { return };
                steps.request(async_channel::bounded(1).0, JetStreamRequest::Shutdown);
                self.shared.drive(|driver| {
                    self.run_until_closed(&mut steps, &*open.disk, driver);
                    steps.remove(driver);
                });
            });
        }
        self.release(&mut disk);
    }

    fn run_until_closed(&self, steps: &mut Steps, disk: &dyn Disk, driver: &mut ThreadDriver<'_>) {
        let mut jobs: Vec<_> =
            mem::take(&mut self.waiting_jobs.lock().jobs).into_values().collect();
        for outcome in mem::take(&mut *self.outcomes.lock()) {
            jobs.append(&mut steps.finish_job(outcome, driver));
        }
        while !steps.is_closed() {
            jobs.append(&mut steps.serve(true, driver));
            // Nothing that has been acknowledged depends on a timer, so none is waited for.
            if jobs.is_empty() && steps.next_step().is_none_or(|due| due > self.shared.now()) {
                return;
            }
            while let Some(job) = jobs.pop() {
                jobs.append(&mut steps.finish_job(job.run(disk), driver));
            }
        }
    }

    /// Releases the store as soon as the jobs that are running have ended.
    pub(super) fn abandon_store(&self) {
        let steps = self.steps.lock().take();
        self.release(&mut self.disk.write());
        drop(steps);
    }

    fn release(&self, disk: &mut Option<OpenDisk>) {
        let steps = self.steps.lock().take();
        *disk = None;
        // The task ends at its next step.
        self.internal.queue().signal(Signals::COMMAND);
        drop(steps);
    }

    /// Runs `job`, and then one of the jobs that follow from it, until none does.
    fn run_jobs(self: &Arc<Self>, mut job: StoreJob, disk: &dyn Disk) {
        for _ in 0..MAX_CONSECUTIVE_JOBS {
            let outcome = job.run(disk);
            // A thread that waited for the lock could lose its core to the step that holds it.
            let Some(mut slot) = self.steps.try_lock() else {
                self.outcomes.lock().push(outcome);
                return self.internal.queue().signal(Signals::COMMAND);
            };
            let finished = self.with_steps(&mut slot, |steps, driver| {
                (steps.finish_job(outcome, driver), steps.needs_step())
            });
            drop(slot);
            let Some((mut jobs, needs_step)) = finished else { return };
            if needs_step {
                self.internal.queue().signal(Signals::COMMAND);
            }
            jobs.sort_by_key(StoreJob::is_commit);
            let Some(next) = jobs.pop() else { return };
            jobs.into_iter().for_each(|job| self.spawn(job));
            job = next;
        }
        self.spawn(job);
    }

    /// Calls `work` and sends the replies that it has made ready, unless JetStream has stopped. A
    /// panic in `work` drops the machine, so that no other thread commits a change that is half
    /// made.
    fn with_steps<T>(
        &self,
        slot: &mut Option<Box<Steps>>,
        work: impl FnOnce(&mut Steps, &mut ThreadDriver<'_>) -> T,
    ) -> Option<T> {
        let mut steps = slot.take()?;
        let result = self.shared.drive(|driver| work(&mut steps, driver));
        // Sending fails only if the requester has stopped waiting.
        steps.replies().for_each(|(reply, request)| _ = reply.try_send(request));
        *slot = Some(steps);
        Some(result)
    }
}
