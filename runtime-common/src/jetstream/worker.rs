//! Drives the JetStream state machine, and runs its jobs.
//!
//! The machine never blocks, so its steps run in a task on the executor. Jobs run on blocking
//! threads. The thread that ends a job hands the outcome to the machine itself, sends the output that
//! this releases, and goes on with the next job. So a reply waits for one thread to wake, not three.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::{iter, mem};

use async_channel::Sender;
use nats_core::Time;
use nats_core::parts::{
    CommitId, FlowChange, InboundIter, JetStream, RuntimeStats, Signals, StoreJob, StoreOutcome,
};
use parking_lot::{Mutex, MutexGuard};

use super::Command;
use super::disk::FolderDisk;
use crate::RunError;
use crate::connection::DeadlineTimer;
use crate::connection_handle::ConnectionHandle;
use crate::internal::InternalHandle;
use crate::shared::Shared;
use crate::thread_buffers::log_event;

/// The most jobs that a thread runs in a row. Commits may follow one another without end, and the
/// runtime may have no other thread for the jobs that are waiting.
const MAX_CONSECUTIVE_JOBS: usize = 64;

pub(super) struct Worker {
    shared: Arc<Shared>,
    disk: FolderDisk,
    /// The machine's input queue, on which its task waits.
    queue: Arc<ConnectionHandle>,
    /// `None` after a panic.
    state: Mutex<Option<Box<State>>>,
}

struct State {
    machine: JetStream,
    internal: InternalHandle<Command>,
    /// The replies to commands, each with the commit that it waits for.
    replies: Vec<(Option<CommitId>, Reply)>,
    running_jobs: usize,
    /// When the task runs its next step, unless it is woken.
    next_step: Option<Time>,
    phase: Phase,
    has_fault: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    Serving,
    /// The server is stopping. The inputs that arrived before that are being handled.
    Draining,
    Closing,
}

/// What a step does with the input queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Intake {
    Handle,
    Discard,
    Leave,
}

/// Makes health checks fail once the task has ended, including by a panic.
struct StopGuard(Arc<Shared>);

impl Drop for StopGuard {
    fn drop(&mut self) {
        *self.0.jetstream.fault.lock() = Some("JetStream has stopped".into());
    }
}

enum Reply {
    Report(Sender<RuntimeStats>, Box<RuntimeStats>),
    Shutdown(Sender<()>),
}

impl Reply {
    fn execute(command: Command, machine: &mut JetStream) -> Self {
        match command {
            Command::Report { query, folder, reply } => {
                Self::Report(reply, query.jetstream_report(machine, folder).into())
            }
            Command::Shutdown { reply } => {
                machine.handle_shutdown();
                Self::Shutdown(reply)
            }
        }
    }

    /// Sending fails only if the requester has stopped waiting.
    fn send(self) {
        match self {
            Self::Report(reply, runtime_stats) => _ = reply.try_send(*runtime_stats),
            Self::Shutdown(reply) => _ = reply.try_send(()),
        }
    }
}

impl Worker {
    pub(super) fn new(shared: &Arc<Shared>, machine: JetStream, disk: FolderDisk) -> Arc<Self> {
        let internal = InternalHandle::open_with(shared, false);
        shared.jetstream.commands.get_or_init(|| internal.command_sender());
        let queue = internal.queue().clone();
        let state = State {
            machine,
            internal,
            replies: Vec::new(),
            running_jobs: 0,
            next_step: None,
            phase: Phase::Serving,
            has_fault: false,
        };
        let state = Mutex::new(Some(Box::new(state)));
        Arc::new(Self { shared: shared.clone(), disk, queue, state })
    }

    /// Starts the streams, and runs the jobs for that on the calling thread. Only the first step
    /// takes input. Later input, such as the requests of mirrors, stays queued for the task.
    pub(super) fn start_streams(&self) {
        self.with_state(|state| {
            let mut intake = Intake::Handle;
            loop {
                state.step(&self.shared, mem::replace(&mut intake, Intake::Leave));
                let mut jobs = state.flush(&self.shared);
                while let Some(job) = jobs.pop() {
                    jobs.append(&mut state.finish_job(job.run(&self.disk), &self.shared));
                }
                if !state.machine.has_work() {
                    return;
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
            let is_new_stop = !is_stopping && stopping.as_mut().poll(cx).is_ready();
            is_stopping |= is_new_stop;
            let status = self.queue.poll_status(cx);
            let is_due = |timer: &mut DeadlineTimer, deadline: Option<Time>, cx: &mut _| {
                deadline.is_some_and(|due| due <= shared.now())
                    || timer.poll(shared, deadline, cx).is_ready()
            };
            if is_new_stop
                || status.wants_write
                || status.has_signals
                || is_due(&mut timer, deadline, cx)
            {
                let Some(next) = self.step(is_stopping) else { return Poll::Ready(()) };
                deadline = next;
                let status = self.queue.poll_status(cx);
                if status.wants_write || status.has_signals || is_due(&mut timer, deadline, cx) {
                    shared.runtime.reschedule(cx);
                }
            }
            Poll::Pending
        })
        .await;
        shared.blocking(move || drop(self)).await;
    }

    /// Calls `work` with the state locked. Returns `None` if JetStream has panicked.
    ///
    /// A panic in `work` drops the state, so that no other thread commits a change that is half made.
    fn with_state<T>(&self, work: impl FnOnce(&mut State) -> T) -> Option<T> {
        let mut slot = self.state.lock();
        let mut state = slot.take()?;
        let result = work(&mut state);
        *slot = Some(state);
        // The task's next step may follow at once, and must not keep a finished commit waiting.
        MutexGuard::unlock_fair(slot);
        Some(result)
    }

    /// Runs one step, and starts the jobs. Returns when the next step is due, or `None` once the
    /// store is closed.
    fn step(self: &Arc<Self>, is_stopping: bool) -> Option<Option<Time>> {
        let (jobs, next) = self.with_state(|state| {
            let intake = match state.phase {
                Phase::Serving => Intake::Handle,
                Phase::Draining | Phase::Closing => Intake::Discard,
            };
            state.step(&self.shared, intake);
            if is_stopping && state.phase != Phase::Closing {
                state.phase = Phase::Draining;
                if !state.machine.has_inputs() {
                    state.phase = Phase::Closing;
                    state.machine.close();
                }
            }
            let jobs = state.flush(&self.shared);
            let is_idle = state.running_jobs == 0 && !state.machine.has_work();
            state.next_step = state.machine.poll_timeout();
            (jobs, (state.phase != Phase::Closing || !is_idle).then_some(state.next_step))
        })?;
        jobs.into_iter().for_each(|job| self.spawn(job));
        next
    }

    /// Runs `job` on a blocking thread. Shutdown waits until that thread has let go of the store.
    fn spawn(self: &Arc<Self>, job: StoreJob) {
        let (worker, guard) = (self.clone(), self.shared.tasks.enter());
        self.shared.runtime.spawn_blocking(Box::new(move || {
            if let Err(panic) = catch_unwind(AssertUnwindSafe(|| worker.run_jobs(job))) {
                // The machine would wait for the job's outcome forever.
                let state = worker.state.lock().take();
                worker.shared.fail(RunError::from_panic(&*panic));
                worker.queue.signal(Signals::COMMAND);
                drop(state);
            }
            drop((worker, guard));
        }));
    }

    /// Runs `job`, and then one of the jobs that follow from it, until none does.
    fn run_jobs(self: &Arc<Self>, mut job: StoreJob) {
        for _ in 0..MAX_CONSECUTIVE_JOBS {
            let outcome = job.run(&self.disk);
            let finished = self.with_state(|state| {
                let jobs = state.finish_job(outcome, &self.shared);
                let due = state.machine.poll_timeout();
                let is_earlier =
                    due.is_some_and(|due| state.next_step.is_none_or(|next| due < next));
                (jobs, is_earlier || state.phase != Phase::Serving)
            });
            let Some((mut jobs, wakes_task)) = finished else { return };
            if wakes_task {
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

impl State {
    fn step(&mut self, shared: &Shared, intake: Intake) {
        let Self { machine, internal, replies, .. } = self;
        let input = if intake == Intake::Leave { None } else { internal.take_input() };
        // Check the system clock first, so that no message gets a timestamp from before a clock
        // change.
        crate::date::sync_with_system_clock(shared);
        machine.begin(shared.now());
        if let Some(input) = input {
            if intake == Intake::Handle {
                input.slices().flat_map(InboundIter::new).for_each(|it| machine.handle_inbound(it));
            }
            internal.release_input(input);
        }
        let new: Vec<_> = internal.commands().map(|it| Reply::execute(it, machine)).collect();
        machine.end();
        replies.extend(new.into_iter().map(|reply| (machine.awaited_commit(), reply)));
    }

    fn finish_job(&mut self, outcome: StoreOutcome, shared: &Shared) -> Vec<StoreJob> {
        self.running_jobs -= 1;
        self.machine.handle_outcome(outcome);
        self.flush(shared)
    }

    /// Sends all that the machine has ready, and returns the jobs to start.
    fn flush(&mut self, shared: &Shared) -> Vec<StoreJob> {
        let Self { machine, internal, replies, .. } = self;
        // A client that gets an error must find the health check failing.
        if mem::replace(&mut self.has_fault, machine.fault().is_some()) != self.has_fault {
            *shared.jetstream.fault.lock() =
                machine.fault().map(|cause| format!("JetStream cannot write: {cause}"));
        }
        while let Some(output) = machine.poll_output() {
            internal.send(output);
            if internal.is_congested() {
                machine.handle_congestion(shared.now());
            }
        }
        let is_ready =
            |(commit, _): &mut (Option<CommitId>, _)| commit.is_none_or(|it| machine.has_ended(it));
        replies.extract_if(.., is_ready).for_each(|(_, reply)| reply.send());
        iter::from_fn(|| machine.poll_flow_change()).for_each(|change| apply(change, shared));
        iter::from_fn(|| machine.poll_event()).for_each(log_event);
        let jobs: Vec<_> = iter::from_fn(|| machine.poll_job()).collect();
        self.running_jobs += jobs.len();
        jobs
    }
}

fn apply(change: FlowChange, shared: &Shared) {
    let (FlowChange::Pause(id) | FlowChange::Resume(id)) = change;
    let state = shared.state.read();
    if let Some(handle) = state.connections.find(id).filter(|_| state.server.router.is_open(id)) {
        handle.set_input_paused(change == FlowChange::Pause(id));
    }
}
