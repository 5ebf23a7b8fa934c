//! The write side of a connection, which is shared with every publisher.

use std::io::{self, ErrorKind, IoSlice};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Waker, ready};

use nats_core::parts::steps::Queues;
use nats_core::parts::{
    Backlog, Batch, BufferPool, LinkKind, Outbound, Signals, Write, WriteOutcome, index_of,
};
use nats_core::{CloseReason, ConnectionId, Time};
use parking_lot::{Mutex, MutexGuard};

use crate::backlogs::Backlogs;
use crate::runtime::Socket;
use crate::transport::s2_switch::S2Switch;

/// The maximum number of slices in one vectored write.
pub(crate) const MAX_SLICES: usize = 64;

/// A connection's socket and outbound queue.
///
/// A publisher that adds to the queue also writes to the socket. The queue's owner, which is the
/// connection's task, is woken only if work remains after that write.
pub(crate) struct ConnectionHandle {
    /// `None` for an internal client, whose task reads the queue directly.
    socket: Option<Box<dyn Socket>>,
    /// `None` for an internal client, which `max_pending_total` does not apply to.
    backlogs: Option<Arc<Backlogs>>,
    queue: Mutex<Queue>,
    /// Whether JetStream has paused the reading of this connection.
    is_input_paused: AtomicBool,
    /// Whether routes and leaf connections wait for this queue while it is congested.
    pauses_links: bool,
    /// Set for a leaf connection over WebSocket.
    pub(crate) s2: Option<Arc<S2Switch>>,
}

struct Queue {
    outbound: Outbound,
    owner: Option<Waker>,
    /// The publishers that are waiting for the congestion to end.
    paused: Vec<Waker>,
    /// Whether the queue is listed in [`Backlogs`].
    is_listed: bool,
}

/// Whether the publisher that queued a batch must write to the socket, and whether it must pause.
pub(crate) struct PushResult {
    pub(crate) needs_writer: bool,
    pub(crate) congested: bool,
    /// Whether the publisher must call [`Backlogs::enforce`] once it has released the state lock.
    pub(crate) exceeds_total: bool,
}

/// A snapshot of the queue's state, for its owner.
pub(crate) struct QueueStatus {
    pub(crate) wants_write: bool,
    pub(crate) blocked: bool,
    pub(crate) deadline: Option<Time>,
    pub(crate) close_reason: Option<CloseReason>,
    pub(crate) finished: bool,
    pub(crate) has_signals: bool,
}

impl ConnectionHandle {
    /// `link` is `None` for a client.
    pub(crate) fn new(
        socket: Box<dyn Socket>,
        outbound: Outbound,
        link: Option<LinkKind>,
        backlogs: &Arc<Backlogs>,
    ) -> Self {
        let outbound = outbound.counted_in(backlogs.total.clone(), link);
        Self { backlogs: Some(backlogs.clone()), ..Self::with(Some(socket), outbound) }
    }

    pub(crate) fn with_s2(self, s2: Option<Arc<S2Switch>>) -> Self {
        Self { s2, ..self }
    }

    fn for_internal_client(pauses_links: bool) -> Self {
        Self { pauses_links, ..Self::with(None, Outbound::for_internal_client()) }
    }

    fn with(socket: Option<Box<dyn Socket>>, outbound: Outbound) -> Self {
        let queue = Queue { outbound, owner: None, paused: Vec::new(), is_listed: false };
        let (queue, is_input_paused) = (Mutex::new(queue), AtomicBool::new(false));
        Self { socket, backlogs: None, queue, is_input_paused, pauses_links: false, s2: None }
    }

    pub(crate) fn pauses_links(&self) -> bool {
        self.pauses_links
    }

    /// Stops or resumes the reading of this connection.
    pub(crate) fn set_input_paused(&self, is_paused: bool) {
        let queue = self.queue.lock();
        self.is_input_paused.store(is_paused, Relaxed);
        Self::release(queue, !is_paused);
    }

    /// Ready unless the reading of this connection is paused. Only the queue's owner may call this.
    #[inline]
    pub(crate) fn poll_input_resumed(&self, cx: &mut Context<'_>) -> Poll<()> {
        if !self.is_input_paused() {
            return Poll::Ready(());
        }
        let mut queue = self.queue.lock();
        queue.owner = Some(cx.waker().clone());
        if self.is_input_paused() { Poll::Pending } else { Poll::Ready(()) }
    }

    pub(crate) fn is_input_paused(&self) -> bool {
        self.is_input_paused.load(Relaxed)
    }

    /// Whether this is an internal client's queue, which publishers wait for without a time limit.
    pub(crate) fn is_internal(&self) -> bool {
        self.socket.is_none()
    }

    pub(crate) fn socket(&self) -> &dyn Socket {
        self.socket.as_deref().expect("only a connection's task and its publishers use the socket")
    }

    pub(crate) fn push(self: &Arc<Self>, batch: Batch, pool: &mut BufferPool) -> PushResult {
        let mut queue = self.queue.lock();
        let outbound = &mut queue.outbound;
        let was_idle = outbound.pending() == 0 && !outbound.is_blocked();
        let may_pause = batch.waits_for_subscriber() || self.is_internal();
        outbound.push(batch, pool);
        let queued = PushResult {
            needs_writer: !self.is_internal() && was_idle && outbound.wants_write(),
            congested: may_pause && outbound.is_congested(),
            exceeds_total: outbound.exceeds_total(),
        };
        let closing = outbound.close_reason().is_some();
        self.list_if_backed_up(&mut queue);
        Self::release(queue, closing || self.is_internal());
        queued
    }

    /// Writes as much as the socket accepts without blocking. Wakes the owner to write the rest.
    /// The state lock must not be held.
    pub(crate) fn write(self: &Arc<Self>, pool: &mut BufferPool, now: Time) {
        let Some(mut write) = self.queue.lock().outbound.start_write() else {
            return;
        };
        let outcome = match self.write_all(&mut write, pool) {
            Ok(()) => WriteOutcome::Flushed,
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                write.set_transport_bytes(self.socket().buffered_bytes());
                WriteOutcome::Blocked
            }
            Err(_) => WriteOutcome::Failed,
        };
        let mut queue = self.queue.lock();
        queue.outbound.finish_write(write, outcome, now);
        let more_to_do = queue.outbound.wants_write() || queue.outbound.close_reason().is_some();
        let exceeds_total = queue.outbound.exceeds_total();
        self.list_if_backed_up(&mut queue);
        Self::release(queue, more_to_do);
        if exceeds_total && let Some(backlogs) = &self.backlogs {
            backlogs.enforce(now);
        }
    }

    fn list_if_backed_up(self: &Arc<Self>, queue: &mut Queue) {
        if queue.outbound.is_backed_up()
            && !queue.is_listed
            && let Some(backlogs) = &self.backlogs
        {
            queue.is_listed = true;
            backlogs.list(self);
        }
    }

    /// How far the queue is behind. With `None`, the caller must drop it from [`Backlogs`].
    pub(crate) fn backlog_or_unlist(&self, now: Time) -> Option<Backlog> {
        let mut queue = self.queue.lock();
        let backlog = queue.outbound.backlog(now);
        queue.is_listed = backlog.is_some();
        backlog
    }

    /// Calls [`Outbound::evict`], and wakes the owner to close the connection.
    pub(crate) fn evict(&self) -> usize {
        let mut queue = self.queue.lock();
        let freed_soon = queue.outbound.evict();
        Self::release(queue, true);
        freed_soon
    }

    fn write_all(&self, write: &mut Write, pool: &mut BufferPool) -> io::Result<()> {
        while write.prepare(pool) {
            self.apply_s2_level(write)?;
            let mut slices = [IoSlice::new(&[]); MAX_SLICES];
            let filled = slices.iter_mut().zip(write.slices());
            let count = filled.map(|(slot, slice)| *slot = IoSlice::new(slice)).count();
            match self.socket().try_write(&slices[..count]) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(written) => write.advance(written, pool),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        self.apply_s2_level(write)?;
        self.socket().try_flush()
    }

    /// Starts the compression of WebSocket frames when `write` has reached that point, or changes
    /// its level.
    fn apply_s2_level(&self, write: &Write) -> io::Result<()> {
        if let Some(switch) = &self.s2
            && let level @ Some(_) = write.transport_level()
            && level != { *switch.level.lock() }
        {
            self.socket().try_flush()?;
            *switch.level.lock() = level;
        }
        Ok(())
    }

    /// Returns the queue's state, and registers the owner's waker for the next change.
    pub(crate) fn poll_status(&self, cx: &mut Context<'_>) -> QueueStatus {
        let mut queue = self.queue.lock();
        if !queue.owner.as_ref().is_some_and(|owner| owner.will_wake(cx.waker())) {
            queue.owner = Some(cx.waker().clone());
        }
        let outbound = &queue.outbound;
        QueueStatus {
            wants_write: outbound.wants_write(),
            blocked: outbound.is_blocked(),
            deadline: outbound.poll_timeout(),
            close_reason: outbound.close_reason(),
            finished: outbound.is_finished(),
            has_signals: outbound.has_signals(),
        }
    }

    /// Adds signals to the queue, and wakes its owner.
    pub(crate) fn signal(&self, signals: Signals) {
        let mut queue = self.queue.lock();
        queue.outbound.signal(signals);
        Self::release(queue, true);
    }

    /// Runs `change` on the queue, without waking the owner.
    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut Outbound) -> T) -> T {
        let mut queue = self.queue.lock();
        let result = change(&mut queue.outbound);
        Self::release(queue, false);
        result
    }

    /// Ready when none of `handles` is congested. Removes handles from the list as their congestion
    /// ends.
    pub(crate) fn poll_all_uncongested(
        handles: &mut Vec<Arc<Self>>,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        while let Some(handle) = handles.last() {
            ready!(handle.poll_uncongested(cx));
            handles.pop();
        }
        Poll::Ready(())
    }

    fn poll_uncongested(&self, cx: &mut Context<'_>) -> Poll<()> {
        let mut queue = self.queue.lock();
        if !queue.outbound.is_congested() {
            return Poll::Ready(());
        }
        if !queue.paused.iter().any(|paused| paused.will_wake(cx.waker())) {
            queue.paused.push(cx.waker().clone());
        }
        Poll::Pending
    }

    /// Unlocks the queue. Then wakes the owner if `wake_owner` is set, and the paused publishers if
    /// the congestion has ended.
    fn release(mut queue: MutexGuard<'_, Queue>, wake_owner: bool) {
        let owner = queue.owner.take_if(|_| wake_owner);
        let resumed = match queue.paused.is_empty() || queue.outbound.is_congested() {
            true => Vec::new(),
            false => std::mem::take(&mut queue.paused),
        };
        drop(queue);
        owner.into_iter().chain(resumed).for_each(Waker::wake);
    }
}

/// The handle of every connection in the router, indexed by connection id.
#[derive(Default)]
pub(crate) struct ConnectionTable(Vec<Option<Arc<ConnectionHandle>>>);

impl ConnectionTable {
    pub(crate) fn insert(&mut self, id: ConnectionId, handle: Arc<ConnectionHandle>) {
        if self.0.len() <= index_of(id) {
            self.0.resize(index_of(id) + 1, None);
        }
        self.0[index_of(id)] = Some(handle);
    }

    /// Takes the handle of each connection with a socket, and leaves a queue that discards output.
    pub(crate) fn disconnect_all(&mut self) -> Vec<Arc<ConnectionHandle>> {
        let closed = Arc::new(ConnectionHandle::for_internal_client(false));
        closed.update(|queue| queue.close(CloseReason::ServerShutdown));
        let connected = self.0.iter_mut().flatten().filter(|handle| !handle.is_internal());
        connected.map(|handle| std::mem::replace(handle, closed.clone())).collect()
    }

    pub(crate) fn get(&self, id: ConnectionId) -> &Arc<ConnectionHandle> {
        self.0[index_of(id)]
            .as_ref()
            .expect("the connection table and the router change under one lock")
    }
}

impl Queues for ConnectionTable {
    fn add_internal(&mut self, id: ConnectionId, pauses_links: bool) {
        self.insert(id, Arc::new(ConnectionHandle::for_internal_client(pauses_links)));
    }

    fn pending(&self, id: ConnectionId) -> usize {
        self.get(id).update(|queue| queue.pending())
    }

    fn update_all(&mut self, mut change: impl FnMut(&mut Outbound)) {
        self.0.iter().flatten().for_each(|handle| handle.update(&mut change));
    }

    fn remove(&mut self, id: ConnectionId) {
        self.0[index_of(id)] = None;
    }
}
