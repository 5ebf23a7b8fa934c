//! The loop around the JetStream machine.

use std::sync::Arc;
use std::task::{Context, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use async_channel::Sender;
use futures_lite::FutureExt;
use nats_core::parts::{InboundIter, JetStream, Vitals};

use super::Command;
use crate::internal::InternalHandle;
use crate::shared::Shared;
use crate::workspace::log_event;

/// How many steps in a row may keep a thread. Only then are shutdown and congestion looked at.
const STEPS_IN_A_ROW: usize = 64;

/// How long a thread is kept for the next request, which then need not go by way of the executor.
const LINGER: Duration = Duration::from_millis(1);

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

pub(super) struct Worker {
    running: Running,
    machine: JetStream,
    mailbox: InternalHandle<Command>,
}

/// Makes health checks fail once the worker has ended, also by a panic.
struct Running(Arc<Shared>);

impl Drop for Running {
    fn drop(&mut self) {
        *self.0.jetstream.fault.lock() = Some("JetStream has stopped".into());
    }
}

/// The reply to a [`Command`], held until the step is committed.
enum Reply {
    Report(Sender<Vitals>, Box<Vitals>),
    Shutdown(Sender<()>),
}

impl Reply {
    fn to(command: Command, machine: &mut JetStream) -> Self {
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
            Self::Report(reply, vitals) => _ = reply.try_send(*vitals),
            Self::Shutdown(reply) => _ = reply.try_send(()),
        }
    }
}

impl Worker {
    pub(super) fn new(shared: &Arc<Shared>, machine: JetStream) -> Self {
        let mailbox = InternalHandle::open(shared);
        shared.jetstream.commands.get_or_init(|| mailbox.command_sender());
        Self { running: Running(shared.clone()), machine, mailbox }
    }

    /// Waits on the executor, and moves to a blocking thread for as long as there is work.
    pub(super) async fn run(mut self: Box<Self>) {
        let shared = self.running.0.clone();
        while self.wait_for_work().await {
            self = shared.blocking(move || self.catch_up()).await;
            self.mailbox.pause().await;
        }
        shared
            .blocking(move || {
                // What clients sent before the end is still stored.
                self.step();
                self.machine.close().into_iter().for_each(log_event);
            })
            .await;
    }

    /// False once the server stops.
    async fn wait_for_work(&mut self) -> bool {
        let shared = &self.running.0;
        let (mailbox, deadline) = (&self.mailbox, self.machine.poll_timeout());
        let work = async {
            mailbox.wait(deadline).await;
            true
        };
        let stop = async {
            shared.tasks.stopping().await;
            false
        };
        stop.or(work).await
    }

    fn catch_up(mut self: Box<Self>) -> Box<Self> {
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        for _ in 0..STEPS_IN_A_ROW {
            self.step();
            if self.mailbox.is_congested() || !self.linger(&waker) {
                break;
            }
        }
        self
    }

    /// Waits a moment on this thread, and says whether there is then work.
    fn linger(&self, waker: &Waker) -> bool {
        let until_due = self.machine.poll_timeout().map(|due| due - self.running.0.now());
        let until_due = until_due.filter(|&span| span < LINGER);
        let end = Instant::now() + until_due.unwrap_or(LINGER);
        while self.mailbox.poll_input(&mut Context::from_waker(waker)).is_pending() {
            match end.saturating_duration_since(Instant::now()) {
                Duration::ZERO => return until_due.is_some(),
                left => thread::park_timeout(left),
            }
        }
        true
    }

    /// Takes all the notices that wait, commits once, and sends the mail.
    pub(super) fn step(&mut self) {
        let Self { running: Running(shared), machine, mailbox } = self;
        let notices = mailbox.take_input();
        // A message must not be stamped with a date that has just been corrected.
        crate::date::follow(shared);
        machine.begin(shared.now());
        let replies: Vec<_> =
            mailbox.commands().map(|command| Reply::to(command, machine)).collect();
        if let Some(notices) = notices {
            for notice in notices.slices().flat_map(InboundIter::new) {
                machine.handle_inbound(notice);
                if machine.is_full() {
                    mailbox.send(machine.commit());
                    machine.begin(shared.now());
                }
            }
            // Before the disk is waited for, so that publishers can fill the next step meanwhile.
            mailbox.release_input(notices);
        }
        mailbox.send(machine.commit());
        replies.into_iter().for_each(Reply::send);
        machine.maintain();
        *shared.jetstream.fault.lock() =
            machine.fault().map(|why| format!("JetStream cannot write: {why}"));
        std::iter::from_fn(|| machine.poll_event()).for_each(log_event);
    }
}
