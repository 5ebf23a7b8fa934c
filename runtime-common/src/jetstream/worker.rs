//! The event loop that drives the JetStream state machine.

use std::sync::Arc;
use std::task::{Context, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use async_channel::Sender;
use futures_lite::FutureExt;
use nats_core::parts::{InboundIter, JetStream, RuntimeStats};

use super::Command;
use crate::internal::InternalHandle;
use crate::shared::Shared;
use crate::thread_buffers::log_event;

/// The maximum number of consecutive steps on a blocking thread, before the worker returns to the
/// executor and checks for shutdown.
const MAX_CONSECUTIVE_STEPS: usize = 64;

/// How long the worker waits on its blocking thread for more input, which saves a round trip
/// through the executor.
const LINGER: Duration = Duration::from_millis(1);

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

pub(super) struct Worker {
    guard: StopGuard,
    machine: JetStream,
    internal: InternalHandle<Command>,
}

/// Makes health checks fail once the worker has ended, including by a panic.
struct StopGuard(Arc<Shared>);

impl Drop for StopGuard {
    fn drop(&mut self) {
        *self.0.jetstream.fault.lock() = Some("JetStream has stopped".into());
    }
}

/// The reply to a [`Command`], held until the step is committed.
enum PendingReply {
    Report(Sender<RuntimeStats>, Box<RuntimeStats>),
    Shutdown(Sender<()>),
}

impl PendingReply {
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
    pub(super) fn new(shared: &Arc<Shared>, machine: JetStream) -> Self {
        let internal = InternalHandle::open(shared);
        shared.jetstream.commands.get_or_init(|| internal.command_sender());
        Self { guard: StopGuard(shared.clone()), machine, internal }
    }

    /// Waits on the executor, and moves to a blocking thread for as long as there is work.
    pub(super) async fn run(mut self: Box<Self>) {
        let shared = self.guard.0.clone();
        while self.wait_for_work().await {
            self = shared.blocking(move || self.run_steps()).await;
            self.internal.pause().await;
        }
        shared
            .blocking(move || {
                // Store the messages that clients sent before the shutdown.
                self.step();
                self.machine.close().into_iter().for_each(log_event);
            })
            .await;
    }

    /// Waits for input or a timer. Returns false once the server is stopping.
    async fn wait_for_work(&mut self) -> bool {
        let shared = &self.guard.0;
        let (internal, deadline) = (&self.internal, self.machine.poll_timeout());
        let work = async {
            internal.wait(deadline).await;
            true
        };
        let stop = async {
            shared.tasks.stopping().await;
            false
        };
        stop.or(work).await
    }

    fn run_steps(mut self: Box<Self>) -> Box<Self> {
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        for _ in 0..MAX_CONSECUTIVE_STEPS {
            self.step();
            if self.internal.is_congested() || !self.linger(&waker) {
                break;
            }
        }
        self
    }

    /// Parks this thread for at most [`LINGER`]. Returns whether there is input or a due timer.
    fn linger(&self, waker: &Waker) -> bool {
        let until_due = self.machine.poll_timeout().map(|due| due - self.guard.0.now());
        let until_due = until_due.filter(|&span| span < LINGER);
        let end = Instant::now() + until_due.unwrap_or(LINGER);
        while self.internal.poll_input(&mut Context::from_waker(waker)).is_pending() {
            match end.saturating_duration_since(Instant::now()) {
                Duration::ZERO => return until_due.is_some(),
                left => thread::park_timeout(left),
            }
        }
        true
    }

    /// Handles all queued input, commits, and sends the output. Also commits early whenever the
    /// step is full.
    pub(super) fn step(&mut self) {
        let Self { guard: StopGuard(shared), machine, internal } = self;
        let input = internal.take_input();
        // Check the system clock first, so that no message gets a timestamp from before a clock
        // change.
        crate::date::sync_with_system_clock(shared);
        machine.begin(shared.now());
        let replies: Vec<_> =
            internal.commands().map(|command| PendingReply::execute(command, machine)).collect();
        if let Some(input) = input {
            for inbound in input.slices().flat_map(InboundIter::new) {
                machine.handle_inbound(inbound);
                if machine.is_full() {
                    internal.send(machine.commit());
                    machine.begin(shared.now());
                }
            }
            // Release the input before waiting for the disk, so that publishers can queue the next
            // step's input meanwhile.
            internal.release_input(input);
        }
        internal.send(machine.commit());
        replies.into_iter().for_each(PendingReply::send);
        machine.maintain();
        *shared.jetstream.fault.lock() =
            machine.fault().map(|cause| format!("JetStream cannot write: {cause}"));
        std::iter::from_fn(|| machine.poll_event()).for_each(log_event);
    }
}
