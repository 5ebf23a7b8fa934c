//! JetStream's steps, from its start to the close of its store.

use alloc::boxed::Box;
use alloc::format;
use alloc::vec::Vec;
use core::{iter, mem};

use super::{Driver, internal};
use crate::internal::InternalClient;
use crate::jetstream::{FlowChange, JetStream};
use crate::monitor::{ClusterHealth, JetStreamReportBuilder, RuntimeStats};
use crate::store::{CommitId, Disk, StoreJob, StoreOutcome};
use crate::types::{ConnectionId, Time};

/// A driver's request to JetStream. It is handed back once it is done, and the commit that it
/// depends on has ended.
#[derive(Debug)]
pub enum JetStreamRequest {
    /// Build JetStream's part of a monitoring report.
    Report(Box<JetStreamReportBuilder>),
    /// End the waiting pull requests, since the server is about to stop.
    Shutdown,
}

impl JetStreamRequest {
    /// The report, if the request was for one.
    pub fn into_report(self) -> Option<RuntimeStats> {
        match self {
            Self::Report(builder) => Some(builder.finish()),
            Self::Shutdown => None,
        }
    }
}

/// The JetStream machine with its internal client. A `Requester` is whatever the driver needs to
/// answer one of its [requests](Self::request).
///
/// Call [`serve`](Self::serve) when the queue has input or signals, after a request, and at
/// [`next_step`](Self::next_step). Only `start_streams` blocks. Each method that returns jobs has
/// sent all output that is ready.
#[derive(Debug)]
pub struct JetStreamSteps<Requester> {
    machine: JetStream,
    client: InternalClient,
    requests: Vec<(Requester, JetStreamRequest)>,
    /// The requests that are done, each with the commit that it waits for.
    replies: Vec<(Option<CommitId>, Requester, JetStreamRequest)>,
    running_jobs: usize,
    next_step: Option<Time>,
    phase: Phase,
    has_fault: bool,
    cluster_health: ClusterHealth,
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
enum Intake {
    All,
    /// Handles the input up to where a commit should start, and leaves the rest.
    UntilCommit,
    Leave,
    Discard,
}

impl<Requester> JetStreamSteps<Requester> {
    /// Adds JetStream's internal client. Call [`start_streams`](Self::start_streams) next.
    pub fn new(machine: JetStream, driver: &mut impl Driver) -> Self {
        Self {
            machine,
            client: internal::open(driver, false),
            requests: Vec::new(),
            replies: Vec::new(),
            running_jobs: 0,
            next_step: Some(Time::UNIX_EPOCH),
            phase: Phase::Serving,
            has_fault: false,
            cluster_health: ClusterHealth::default(),
        }
    }

    /// The id of JetStream's queue.
    pub fn id(&self) -> ConnectionId {
        self.client.id()
    }

    /// Starts the streams, and runs the jobs for that on the calling thread. Only the first step
    /// takes input. Later input, such as the requests of mirrors, stays queued.
    pub fn start_streams(&mut self, disk: &dyn Disk, driver: &mut impl Driver) {
        let mut intake = Intake::All;
        while intake == Intake::All || self.machine.has_work() {
            let mut jobs = self.step(mem::replace(&mut intake, Intake::Leave), driver);
            while let Some(job) = jobs.pop() {
                jobs.append(&mut self.finish_job(job.run(disk), driver));
            }
        }
    }

    /// Queues a request for the next step.
    pub fn request(&mut self, requester: Requester, request: JetStreamRequest) {
        self.requests.push((requester, request));
        self.next_step = Some(Time::UNIX_EPOCH);
    }

    /// The requests that can be answered.
    pub fn replies(&mut self) -> impl Iterator<Item = (Requester, JetStreamRequest)> {
        let has_ended = |commit| self.machine.has_ended(commit);
        let ready = self.replies.extract_if(.., move |(commit, ..)| commit.is_none_or(has_ended));
        ready.map(|(_, requester, request)| (requester, request))
    }

    /// When the next step is due if there is no input.
    pub fn next_step(&self) -> Option<Time> {
        self.next_step
    }

    /// Whether an outcome has made a step due earlier than [`next_step`](Self::next_step) says.
    pub fn needs_step(&self) -> bool {
        let is_earlier = |due| self.next_step.is_none_or(|next| due < next);
        self.phase != Phase::Serving || self.machine.poll_timeout().is_some_and(is_earlier)
    }

    /// Whether no step has been told yet that the server is stopping.
    pub(crate) fn is_serving(&self) -> bool {
        self.phase == Phase::Serving
    }

    /// Whether the store has been synced and closed.
    pub fn is_closed(&self) -> bool {
        self.phase == Phase::Closing && self.running_jobs == 0 && !self.machine.has_work()
    }

    /// Runs the next step of a server that is serving or, if it `is_stopping`, shutting down.
    pub fn serve(&mut self, is_stopping: bool, driver: &mut impl Driver) -> Vec<StoreJob> {
        let intake = match self.phase {
            Phase::Serving if is_stopping => Intake::All,
            Phase::Serving => Intake::UntilCommit,
            Phase::Draining | Phase::Closing => Intake::Discard,
        };
        let mut jobs = self.step(intake, driver);
        if is_stopping && self.phase != Phase::Closing {
            self.phase = Phase::Draining;
            if !self.machine.has_inputs() {
                self.phase = Phase::Closing;
                self.machine.close();
                jobs.append(&mut self.flush(driver));
            }
        }
        self.next_step = match self.requests.is_empty() {
            true => self.machine.poll_timeout(),
            false => Some(Time::UNIX_EPOCH),
        };
        jobs
    }

    /// Takes JetStream out of a server that goes on running. Close the store first.
    pub fn remove(self, driver: &mut impl Driver) {
        self.machine.paused_clients().for_each(|id| driver.set_input_paused(id, false));
        internal::close(self.client, driver);
        driver.set_jetstream_fault(None);
        driver.set_cluster_health(ClusterHealth::default());
    }

    /// Takes the outcome of a job.
    pub fn finish_job(&mut self, outcome: StoreOutcome, driver: &mut impl Driver) -> Vec<StoreJob> {
        self.running_jobs -= 1;
        self.machine.handle_outcome(outcome);
        self.flush(driver)
    }

    fn step(&mut self, intake: Intake, driver: &mut impl Driver) -> Vec<StoreJob> {
        let Self { machine, client, requests, replies, .. } = self;
        machine.begin(driver.now());
        match intake {
            Intake::All | Intake::UntilCommit => {
                internal::receive_until(client, driver, |input, _| {
                    machine.handle_inbound(input);
                    intake == Intake::UntilCommit && machine.should_end()
                })
            }
            Intake::Discard => internal::receive(client, driver, |_, _| {}),
            Intake::Leave => {}
        }
        let done: Vec<_> =
            requests.extract_if(.., |(_, request)| advance(request, machine)).collect();
        machine.end();
        let awaiting = |(requester, request)| (machine.awaited_commit(), requester, request);
        replies.extend(done.into_iter().map(awaiting));
        self.flush(driver)
    }

    /// Sends all that the machine has ready, and returns the jobs to start.
    fn flush(&mut self, driver: &mut impl Driver) -> Vec<StoreJob> {
        let Self { machine, client, .. } = self;
        // A client that gets an error must find the health check failing.
        if mem::replace(&mut self.has_fault, machine.fault().is_some()) != self.has_fault {
            let fault = machine.fault().map(|cause| format!("JetStream cannot write: {cause}"));
            driver.set_jetstream_fault(fault);
        }
        if let Some((meta_fault, faulty_replicas)) = machine.cluster_health() {
            let health = ClusterHealth { meta_fault, faulty_replicas };
            if mem::replace(&mut self.cluster_health, health) != health {
                driver.set_cluster_health(health);
            }
        }
        // Congestion from before this output must pause no consumer.
        driver.take_congestion();
        while let Some(output) = machine.poll_output() {
            internal::send(client, output, driver);
            if driver.take_congestion() {
                machine.handle_congestion(driver.now());
            }
        }
        while let Some(change) = machine.poll_flow_change() {
            let (FlowChange::Pause(id) | FlowChange::Resume(id)) = change;
            driver.set_input_paused(id, change == FlowChange::Pause(id));
        }
        iter::from_fn(|| machine.poll_event()).for_each(|event| driver.handle_event(event));

        let jobs: Vec<_> = iter::from_fn(|| machine.poll_job()).collect();
        self.running_jobs += jobs.len();
        jobs
    }
}

/// Does one step's work for `request`, and returns whether the request is done.
fn advance(request: &mut JetStreamRequest, machine: &mut JetStream) -> bool {
    match request {
        JetStreamRequest::Report(builder) => {
            builder.advance(machine);
            builder.is_complete()
        }
        JetStreamRequest::Shutdown => {
            machine.handle_shutdown();
            true
        }
    }
}
