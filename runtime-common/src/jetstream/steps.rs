//! Connects the JetStream state machine to its input queue, the router and the log.

use std::{iter, mem};

use async_channel::Sender;
use nats_core::Time;
use nats_core::parts::{
    CommitId, FlowChange, JetStream, JetStreamReportBuilder, StoreJob, StoreOutcome,
};

use super::Command;
use crate::internal::InternalHandle;
use crate::shared::Shared;
use crate::thread_buffers::log_event;

/// The machine with its internal client. No method blocks. Each that returns jobs has sent all
/// output that is ready.
pub(super) struct Steps {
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

/// A step's treatment of the queued input.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Intake {
    All,
    /// Handles the input up to where a commit should start, and leaves the rest.
    UntilCommit,
    Leave,
    Discard,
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

impl Steps {
    pub(super) fn new(machine: JetStream, internal: InternalHandle<Command>) -> Self {
        Self {
            machine,
            internal,
            replies: Vec::new(),
            running_jobs: 0,
            next_step: None,
            phase: Phase::Serving,
            has_fault: false,
        }
    }

    pub(super) fn has_work(&self) -> bool {
        self.machine.has_work()
    }

    /// When the next step is due, as of the last one.
    pub(super) fn next_step(&self) -> Option<Time> {
        self.next_step
    }

    /// Whether an outcome has made a step due earlier than the task expects.
    pub(super) fn needs_step(&self) -> bool {
        let is_earlier = |due| self.next_step.is_none_or(|next| due < next);
        self.phase != Phase::Serving || self.machine.poll_timeout().is_some_and(is_earlier)
    }

    pub(super) fn is_closed(&self) -> bool {
        self.phase == Phase::Closing && self.running_jobs == 0 && !self.has_work()
    }

    /// Runs the next step of a server that is serving or, if it `is_stopping`, shutting down.
    pub(super) fn serve(&mut self, is_stopping: bool, shared: &Shared) -> Vec<StoreJob> {
        let intake = match self.phase {
            Phase::Serving if is_stopping => Intake::All,
            Phase::Serving => Intake::UntilCommit,
            Phase::Draining | Phase::Closing => Intake::Discard,
        };
        let mut jobs = self.step(intake, shared);
        if is_stopping && self.phase != Phase::Closing {
            self.phase = Phase::Draining;
            if !self.machine.has_inputs() {
                self.phase = Phase::Closing;
                self.machine.close();
                jobs.append(&mut self.flush(shared));
            }
        }
        self.next_step = self.machine.poll_timeout();
        jobs
    }

    pub(super) fn step(&mut self, intake: Intake, shared: &Shared) -> Vec<StoreJob> {
        let Self { machine, internal, replies, .. } = self;
        // Check the system clock first, so that no message gets a timestamp from before a clock
        // change.
        crate::date::sync_with_system_clock(shared);
        machine.begin(shared.now());
        match intake {
            Intake::All | Intake::UntilCommit => internal.receive_until(|input| {
                machine.handle_inbound(input);
                intake == Intake::UntilCommit && machine.should_end()
            }),
            Intake::Discard => internal.receive(|_| {}),
            Intake::Leave => {}
        }
        let new: Vec<_> = internal.commands().map(|it| Reply::execute(it, machine)).collect();
        machine.end();
        replies.extend(new.into_iter().map(|reply| (reply.awaited_commit(machine), reply)));
        self.flush(shared)
    }

    pub(super) fn finish_job(&mut self, outcome: StoreOutcome, shared: &Shared) -> Vec<StoreJob> {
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
