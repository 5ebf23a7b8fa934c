//! Drives the JetStream state machine, and runs its jobs.
//!
//! The machine never blocks, so its steps run in a task on the executor. Jobs run on blocking
//! threads. The thread that ends a job hands the outcome to the machine itself, sends the output that
//! this releases, and goes on with the next job. So a reply waits for one thread to wake, not three.

use std::any::Any;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;
use std::{iter, mem};

use async_channel::Sender;
use nats_core::Time;
use nats_core::parts::{
    CommitId, FlowChange, JetStream, JetStreamReportBuilder, Signals, StoreJob,
    StoreOutcome,
};
use parking_lot::{Mutex, MutexGuard};

use super::Command;
use super::disk::FolderDisk;
use crate::connection::DeadlineTimer;
use crate::connection_handle::ConnectionHandle;
use crate::internal::InternalHandle;
use crate::shared::Shared;
use crate::thread_buffers::log_event;

/// The task yields to the executor once it has run for this long, or this many steps. Yielding after
/// each short step would wake other threads for nothing.
const TIME_SLICE: Duration = Duration::from_micros(400);
const MAX_STEPS: usize = 8;

pub(super) struct Worker {
    shared: Arc<Shared>,
    disk: FolderDisk,
    /// The machine's input queue, on which its task waits.
    queue: Arc<ConnectionHandle>,
    state: Mutex<State>,
    /// The outcomes of the jobs that ended during a step, for the task to hand to the machine.
    outcomes: Mutex<Vec<StoreOutcome>>,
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
    /// The panic of a job's thread, for the task to resume.
    panic: Option<Box<dyn Any + Send>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    Serving,
    /// The server is stopping. The inputs that arrived before that are being handled.
    Draining,
    Closing,
}

/// How much of the queued input a step handles.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Intake {
    All,
    /// Up to where a commit should start.
    UntilCommit,
    /// The input has arrived after the shutdown began, and is dropped.
    None,
}

/// Makes health checks fail once the task has ended, including by a panic.
struct StopGuard(Arc<Shared>);

impl Drop for StopGuard {
    fn drop(&mut self) {
        *self.0.jetstream.fault.lock() = Some("JetStream has stopped".into());
    }
}

enum Reply {
    Report(Sender<Box<JetStreamReportBuilder>>, Box<JetStreamReportBuilder>),
    Shutdown(Sender<()>),
}

impl Reply {
    fn execute(command: Command, machine: &mut JetStream) -> Self {
        match command {
            Command::Report { mut builder, reply } => {
                builder.advance(machine);
                Self::Report(reply, builder)
            }
            Command::Shutdown { reply } => {
                machine.handle_shutdown();
                Self::Shutdown(reply)
            }
        }
    }

    /// The commit that must end before the reply is sent, if any. Nothing of a report is shown
    /// before its last part.
    fn awaited_commit(&self, machine: &JetStream) -> Option<CommitId> {
        match self {
            Self::Report(_, builder) if !builder.is_complete() => None,
            Self::Report(..) | Self::Shutdown(_) => machine.awaited_commit(),
        }
    }

    /// Sending fails only if the requester has stopped waiting.
    fn send(self) {
        match self {
            Self::Report(reply, builder) => _ = reply.try_send(builder),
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
            panic: None,
        };
        Arc::new(Self {
            shared: shared.clone(),
            disk,
            queue,
            state: Mutex::new(state),
            outcomes: Mutex::default(),
        })
    }

    /// Starts the streams, and runs the jobs for that on the calling thread.
    pub(super) fn start_streams(&self) {
        let mut state = self.state.lock();
        loop {
            state.step(&self.shared, Intake::All);
            let mut jobs = state.flush(&self.shared);
            while let Some(job) = jobs.pop() {
                jobs.append(&mut state.finish_job(job.run(&self.disk), &self.shared));
            }
            if !state.machine.has_work() {
                return;
            }
        }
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
            let yield_at = shared.now() + TIME_SLICE;
            for steps in 0..=MAX_STEPS {
                let (status, now) = (self.queue.poll_status(cx), shared.now());
                let is_due = deadline.is_some_and(|due| due <= now)
                    || timer.poll(shared, deadline, cx).is_ready();
                if !(is_due
                    || status.wants_write
                    || status.has_signals
                    || is_new_stop && steps == 0)
                {
                    break;
                }
                if steps == MAX_STEPS || steps > 0 && now >= yield_at {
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
    /// store is closed.
    fn step(self: &Arc<Self>, is_stopping: bool) -> Option<Option<Time>> {
        let mut state = self.state.lock();
        state.panic.take().into_iter().for_each(|panic| resume_unwind(panic));
        let outcomes = mem::take(&mut *self.outcomes.lock());
        if !outcomes.is_empty() {
            // The next commit and the released replies do not wait for a step.
            let jobs: Vec<_> =
                outcomes.into_iter().flat_map(|it| state.finish_job(it, &self.shared)).collect();
            MutexGuard::unlocked(&mut state, || jobs.into_iter().for_each(|job| self.spawn(job)));
        }
        let intake = match state.phase {
            Phase::Serving if is_stopping => Intake::All,
            Phase::Serving => Intake::UntilCommit,
            Phase::Draining | Phase::Closing => Intake::None,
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
        let next = (state.phase != Phase::Closing || !is_idle).then_some(state.next_step);
        drop(state);
        // The step has cleared the signal of a job that ended before it took its input.
        if !self.outcomes.lock().is_empty() {
            self.queue.signal(Signals::COMMAND);
        }
        jobs.into_iter().for_each(|job| self.spawn(job));
        next
    }

    fn spawn(self: &Arc<Self>, job: StoreJob) {
        let worker = self.clone();
        self.shared.runtime.spawn_blocking(Box::new(move || {
            if let Err(panic) = catch_unwind(AssertUnwindSafe(|| worker.run_jobs(job))) {
                worker.state.lock().panic = Some(panic);
                worker.queue.signal(Signals::COMMAND);
            }
        }));
    }

    /// Runs `job`, and then one of the jobs that follow from it, until none does.
    fn run_jobs(self: &Arc<Self>, job: StoreJob) {
        let mut next = Some(job);
        while let Some(job) = next {
            let outcome = job.run(&self.disk);
            // A thread that waited for the lock could lose its core to the step that holds it.
            let Some(mut state) = self.state.try_lock() else {
                self.outcomes.lock().push(outcome);
                return self.queue.signal(Signals::COMMAND);
            };
            let mut jobs = state.finish_job(outcome, &self.shared);
            let due = state.machine.poll_timeout();
            let is_earlier = due.is_some_and(|due| state.next_step.is_none_or(|next| due < next));
            let wakes_task = is_earlier || state.phase != Phase::Serving;
            drop(state);
            if wakes_task {
                self.queue.signal(Signals::COMMAND);
            }
            jobs.sort_by_key(StoreJob::is_commit);
            next = jobs.pop();
            jobs.into_iter().for_each(|job| self.spawn(job));
        }
    }
}

impl State {
    fn step(&mut self, shared: &Shared, intake: Intake) {
        let Self { machine, internal, replies, .. } = self;
        // Check the system clock first, so that no message gets a timestamp from before a clock
        // change.
        crate::date::sync_with_system_clock(shared);
        machine.begin(shared.now());
        internal.receive_until(|input| {
            if intake != Intake::None {
                machine.handle_inbound(input);
            }
            intake == Intake::UntilCommit && machine.should_end()
        });
        let new: Vec<_> = internal.commands().map(|it| Reply::execute(it, machine)).collect();
        machine.end();
        replies.extend(new.into_iter().map(|reply| (reply.awaited_commit(machine), reply)));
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
