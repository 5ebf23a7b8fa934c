//! Starts the task of a connection to another server.

use std::net::SocketAddr;
use std::sync::Arc;

use nats_core::ConnectionId;
use nats_core::parts::{Dial, LinkKind, Transport, steps};

use super::ConnectionTask;
use super::timer::DeadlineTimer;
use crate::connection_handle::ConnectionHandle;
use crate::runtime::Socket;
use crate::shared::Shared;
use crate::transport::NegotiationError;
use crate::transport::peekable::UpgradableSocket;
use crate::transport::s2_switch::S2Switch;

/// Spawns a task that runs the transport setup from `negotiate`, and then serves the link on
/// `socket`.
///
/// The negotiation future is polled only while the outbound queue is empty.
pub(crate) fn serve_link<F>(
    shared: &Arc<Shared>,
    (socket, address): (Box<dyn Socket>, SocketAddr),
    kind: LinkKind,
    dial: Option<&Dial>,
    s2: Option<Arc<S2Switch>>,
    negotiate: impl FnOnce(UpgradableSocket, ConnectionId) -> F,
) where
    F: Future<Output = Result<Transport, NegotiationError>> + Send + 'static,
{
    let (thread, socket) = (socket.thread(), UpgradableSocket::new(socket));
    let (connection, handle) = shared.write(|state, out, now| {
        let (connection, outbound) =
            steps::register_link(&mut state.server, (kind, dial), address, out, now);
        let socket = Box::new(socket.clone());
        let handle = Arc::new(
            ConnectionHandle::new(socket, outbound, Some(kind), &shared.backlogs).with_s2(s2),
        );
        state.connections.insert(connection.id(), handle.clone());
        (connection, handle)
    });
    let mut task =
        ConnectionTask { shared: shared.clone(), handle, timer: DeadlineTimer::default() };
    let negotiation = negotiate(socket, connection.id());
    shared.spawn_on(thread, async move {
        let outcome = task.unless_closed(negotiation).await;
        let reader = task.end_negotiation(connection, Some(address), outcome);
        task.run(reader).await;
    });
}
