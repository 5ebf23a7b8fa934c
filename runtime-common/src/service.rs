//! Driving the machines inside the server.

use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice};
use std::mem;
use std::sync::Arc;
use std::task::{Context, Poll};

use nats_core::parts::{
    Flow, Inbound, InboundIter, InternalClient, MAX_PAUSE, Outbound, SendQueue, Write, WriteOutcome,
};

use crate::link::Link;
use crate::runtime::Socket;
use crate::shared::Shared;
use crate::workspace::Workspace;

/// A service's way to and from the router. It may move between threads.
pub(crate) struct Mailbox {
    shared: Arc<Shared>,
    port: InternalClient,
    link: Arc<Link>,
    /// Subscribers that the last mail found far behind.
    congested: Vec<Arc<Link>>,
}

impl Mailbox {
    /// Adds a service to the router.
    pub(crate) fn open(shared: &Arc<Shared>) -> Self {
        let link = Arc::new(Link::new(Box::new(NoSocket), Outbound::for_service()));
        let port = shared.write(|state, out, now| {
            let port = InternalClient::open(&mut state.router, out, now);
            state.links.insert(port.id(), link.clone());
            port
        });
        Self { shared: shared.clone(), port, link, congested: Vec::new() }
    }

    pub(crate) fn port(&self) -> &InternalClient {
        &self.port
    }

    pub(crate) fn id(&self) -> nats_core::ConnectionId {
        self.port.id()
    }

    /// Ready when there are notices.
    pub(crate) fn poll_notices(&self, cx: &mut Context<'_>) -> Poll<()> {
        if self.link.poll_status(cx).wants_write { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Takes all the notices that wait, which may be none. The router is not borrowed meanwhile.
    pub(crate) fn receive(&self, mut handle: impl FnMut(Inbound<'_>)) {
        if let Some(notices) = self.take() {
            notices.slices().flat_map(InboundIter::new).for_each(&mut handle);
            self.release(notices);
        }
    }

    /// The same in two parts, for a service that sends mail in between.
    pub(crate) fn take(&self) -> Option<Write> {
        self.link.update(Outbound::start_write)
    }

    pub(crate) fn release(&self, mut notices: Write) {
        let size = notices.slices().map(<[u8]>::len).sum();
        Workspace::with(|workspace| notices.advance(size, workspace.courier.out.pool()));
        let now = self.shared.now();
        self.link.update(|queue| queue.finish_write(notices, WriteOutcome::Flushed, now));
    }

    /// Carries out `mail` and leaves it empty. It never waits for a subscriber.
    pub(crate) fn send(&mut self, mail: &mut SendQueue) {
        let Self { shared, port, .. } = self;
        self.congested = Workspace::with(|Workspace { courier, .. }| {
            let now = shared.now();
            while courier.step(shared, now, |access, out| port.send(mail, access, out, now))
                != Flow::Done
            {}
            mem::take(&mut courier.congested)
        });
    }

    /// Whether [`pause`](Self::pause) has anyone to wait for.
    #[cfg(feature = "jetstream")]
    pub(crate) fn is_congested(&self) -> bool {
        self.congested.iter().any(|link| !link.is_service)
    }

    /// Gives the subscribers that the last mail found congested a moment, as a publisher does.
    pub(crate) async fn pause(&mut self) {
        self.congested.retain(|link| !link.is_service);
        if !self.congested.is_empty() {
            let relieved = poll_fn(|cx| Link::poll_all_relieved(&mut self.congested, cx));
            self.shared.within(MAX_PAUSE, relieved).await;
        }
    }
}

/// A service that has ended must not keep publishers waiting.
impl Drop for Mailbox {
    fn drop(&mut self) {
        self.link.update(|queue| queue.close(nats_core::CloseReason::ServerShutdown));
    }
}

/// Stands where a connection's link has its socket.
struct NoSocket;

impl Socket for NoSocket {
    fn poll_read(&self, _: &mut Context<'_>, _: &mut [u8]) -> Poll<io::Result<usize>> {
        Poll::Ready(Err(ErrorKind::NotConnected.into()))
    }

    fn try_write(&self, _: &[IoSlice<'_>]) -> io::Result<usize> {
        Err(ErrorKind::NotConnected.into())
    }

    fn poll_writable(&self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Err(ErrorKind::NotConnected.into()))
    }

    fn shutdown_write(&self) {}
}
