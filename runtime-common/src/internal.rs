//! The driver's side of an internal client: its inbound queue and its command channel.
//!
//! An internal client waits only on its queue, to which the core adds messages and signals. Other
//! driver tasks send typed commands through a channel, and then signal that queue.

use std::convert::Infallible;
use std::future::poll_fn;
use std::iter;
use std::sync::Arc;
use std::task::Poll;

use async_channel::{Receiver, Sender};
use futures_lite::future;
use nats_core::parts::Signals;
use nats_core::{CloseReason, ConnectionId, Time};

use crate::connection_handle::ConnectionHandle;
use crate::shared::Shared;

/// What an internal client's task waits on.
pub(crate) struct InternalHandle<Command = Infallible> {
    shared: Arc<Shared>,
    queue: Arc<ConnectionHandle>,
    commands: (Sender<Command>, Receiver<Command>),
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
    /// The handle for the internal client `id`.
    pub(crate) fn new(shared: &Arc<Shared>, id: ConnectionId) -> Self {
        let queue = shared.state.read().connections.get(id).clone();
        Self { shared: shared.clone(), queue, commands: async_channel::unbounded() }
    }

    pub(crate) fn command_sender(&self) -> CommandSender<Command> {
        CommandSender { channel: self.commands.0.clone(), queue: self.queue.clone() }
    }

    /// The client's queue, on which its task can wait without a borrow of this handle.
    #[cfg(feature = "jetstream")]
    pub(crate) fn queue(&self) -> &Arc<ConnectionHandle> {
        &self.queue
    }

    /// Waits until the queue has messages or signals, or until `deadline`.
    pub(crate) async fn wait(&self, deadline: Option<Time>) {
        let input = poll_fn(|cx| match self.queue.poll_status(cx) {
            status if status.wants_write || status.has_signals => Poll::Ready(()),
            _ => Poll::Pending,
        });
        match deadline {
            Some(deadline) => future::or(input, self.shared.sleep_until(deadline)).await,
            None => input.await,
        }
    }

    /// The queued commands. Call this after taking the input, which clears [`Signals::COMMAND`].
    pub(crate) fn commands(&self) -> impl Iterator<Item = Command> {
        iter::from_fn(|| self.commands.1.try_recv().ok())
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
