//! The driver's side of an internal client: its inbound queue and its command channel.
//!
//! An internal client waits only on its queue, to which the core adds messages and signals. Other
//! driver tasks send typed commands through a channel, and then signal that queue.

use std::convert::Infallible;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::{iter, mem};

use async_channel::{Receiver, Sender};
use futures_lite::future;
use nats_core::parts::{
    Inbound, InboundIter, InputStatus, InternalClient, MAX_PAUSE, Outbound, SendQueue, Signals,
    WriteOutcome,
};
use nats_core::{CloseReason, ConnectionId, Time};

use crate::connection_handle::ConnectionHandle;
use crate::shared::Shared;
use crate::thread_buffers::ThreadBuffers;

/// An internal client's connection to the router. May be moved between threads.
pub(crate) struct InternalHandle<Command = Infallible> {
    shared: Arc<Shared>,
    client: InternalClient,
    queue: Arc<ConnectionHandle>,
    commands: (Sender<Command>, Receiver<Command>),
    /// The subscribers that were congested after the last [`send`](Self::send).
    congested: Vec<Arc<ConnectionHandle>>,
}

/// Sends commands to an internal client from another task.
pub(crate) struct CommandSender<Command> {
    channel: Sender<Command>,
    queue: Arc<ConnectionHandle>,
}

impl<Command> CommandSender<Command> {
    /// Queues `command` and wakes the internal client. If the client has stopped, `command` is
    /// dropped.
    ///
    /// The channel needs no limit: it holds at most one command per job or waiting request.
    pub(crate) fn send(&self, command: Command) {
        if self.channel.try_send(command).is_ok() {
            self.queue.signal(Signals::COMMAND);
        }
    }
}

impl<Command> InternalHandle<Command> {
    /// Adds an internal client to the router.
    pub(crate) fn open(shared: &Arc<Shared>) -> Self {
        Self::open_with(shared, true)
    }

    /// Adds an internal client to the router. Unless it `pauses_links`, the client must take its
    /// input without delay, and bound the memory for that itself.
    pub(crate) fn open_with(shared: &Arc<Shared>, pauses_links: bool) -> Self {
        let queue = Arc::new(ConnectionHandle::for_internal_client(pauses_links));
        let client = shared.write(|state, out, now| {
            let client = InternalClient::open(&mut state.server.router, out, now);
            state.connections.insert(client.id(), queue.clone());
            client
        });
        let commands = async_channel::unbounded();
        Self { shared: shared.clone(), client, queue, commands, congested: Vec::new() }
    }

    pub(crate) fn id(&self) -> ConnectionId {
        self.client.id()
    }

    pub(crate) fn command_sender(&self) -> CommandSender<Command> {
        CommandSender { channel: self.commands.0.clone(), queue: self.queue.clone() }
    }

    /// The client's queue, on which its task can wait without a borrow of this handle.
    #[cfg(feature = "jetstream")]
    pub(crate) fn queue(&self) -> &Arc<ConnectionHandle> {
        &self.queue
    }

    /// Ready when the queue has messages or signals.
    pub(crate) fn poll_input(&self, cx: &mut Context<'_>) -> Poll<()> {
        let status = self.queue.poll_status(cx);
        if status.wants_write || status.has_signals { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Waits until the queue has messages or signals, or until `deadline`.
    pub(crate) async fn wait(&self, deadline: Option<Time>) {
        let input = poll_fn(|cx| self.poll_input(cx));
        match deadline {
            Some(deadline) => future::or(input, self.shared.sleep_until(deadline)).await,
            None => input.await,
        }
    }

    /// Passes all queued input to `handler`, with no lock held, and clears the signals.
    pub(crate) fn receive(&self, mut handler: impl FnMut(Inbound<'_>)) {
        self.receive_until(|input| {
            handler(input);
            false
        });
    }

    /// Like [`receive`](Self::receive), but leaves the rest of the input in the queue once
    /// `handler` returns true.
    ///
    /// Each signal is a request to run a step, so the caller must run one afterwards.
    #[inline]
    pub(crate) fn receive_until(&self, mut handler: impl FnMut(Inbound<'_>) -> bool) {
        let input = self.queue.update(|queue| {
            queue.take_signals();
            Outbound::start_write(queue)
        });
        let Some(mut input) = input else { return };
        let mut handled = 0;
        for slice in input.slices() {
            let mut inputs = InboundIter::new(slice);
            let has_stopped = inputs.any(&mut handler);
            handled += slice.len() - inputs.bytes_left();
            if has_stopped {
                break;
            }
        }
        ThreadBuffers::with(|buffers| input.advance(handled, buffers.flusher.out.pool()));
        let now = self.shared.now();
        self.queue.update(|queue| queue.finish_write(input, WriteOutcome::Flushed, now));
    }

    /// The queued commands. Call this after taking the input, which clears [`Signals::COMMAND`].
    pub(crate) fn commands(&self) -> impl Iterator<Item = Command> {
        iter::from_fn(|| self.commands.1.try_recv().ok())
    }

    /// Applies the publishes and subscription changes in `send_queue`, and empties it. Never waits
    /// for a subscriber.
    pub(crate) fn send(&mut self, send_queue: &mut SendQueue) {
        let Self { shared, client, .. } = self;
        self.congested = ThreadBuffers::with(|ThreadBuffers { flusher, .. }| {
            let now = shared.now();
            while flusher.step(shared, now, |mut access, out| {
                client.send(send_queue, access.only_router(), out, now)
            }) != InputStatus::Done
            {}
            mem::take(&mut flusher.congested)
        });
    }

    /// Whether the last [`send`](Self::send) found a subscriber congested.
    #[cfg(feature = "jetstream")]
    pub(crate) fn is_congested(&self) -> bool {
        self.congested.iter().any(|handle| !handle.is_internal())
    }

    /// Waits up to [`MAX_PAUSE`] for the subscribers that the last `send` found congested.
    pub(crate) async fn pause(&mut self) {
        self.congested.retain(|handle| !handle.is_internal());
        if !self.congested.is_empty() {
            let uncongested =
                poll_fn(|cx| ConnectionHandle::poll_all_uncongested(&mut self.congested, cx));
            self.shared.timeout(MAX_PAUSE, uncongested).await;
        }
    }
}

/// Releases the publishers and command senders that are waiting for this internal client.
impl<Command> Drop for InternalHandle<Command> {
    fn drop(&mut self) {
        self.queue.update(|queue| queue.close(CloseReason::ServerShutdown));
        self.commands.1.close();
        self.commands().for_each(drop);
    }
}
