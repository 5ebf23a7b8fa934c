//! The start of a connection to another server.

use std::net::SocketAddr;
use std::sync::Arc;

use nats_core::ConnectionId;
use nats_core::parts::{Connection, Dial, LinkKind, Outbound, Transport};

use super::Driver;
use super::alarm::Alarm;
use crate::connection_handle::Link;
use crate::runtime::Socket;
use crate::shared::Shared;
use crate::transport::NegotiationError;
use crate::transport::peekable::UpgradableSocket;

/// Serves the server on `socket` in a task of its own, once `negotiate` has put the layers on it.
///
/// That future is polled only when what the machine has queued so far is written.
pub(crate) fn serve_link<F>(
    shared: &Arc<Shared>,
    (socket, address): (Box<dyn Socket>, SocketAddr),
    kind: LinkKind,
    dial: Option<&Dial>,
    negotiate: impl FnOnce(UpgradableSocket, ConnectionId) -> F,
) where
    F: Future<Output = Result<Transport, NegotiationError>> + Send + 'static,
{
    let socket = UpgradableSocket::new(socket);
    let (connection, link) = shared.write(|state, out, now| {
        let connection =
            Connection::register_link(&mut state.server, kind, dial, address, out, now);
        let mut outbound = Outbound::new(state.server.router.options());
        outbound.set_write_deadline(connection.write_deadline(&state.server.router));
        let link = Arc::new(Link::new(Box::new(socket.clone()), outbound));
        state.links.insert(connection.id(), link.clone());
        (connection, link)
    });
    let mut driver = Driver { shared: shared.clone(), link, alarm: Alarm::default() };
    let negotiation = negotiate(socket, connection.id());
    shared.spawn(async move {
        let outcome = driver.unless_closed(negotiation).await;
        let reader = driver.end_negotiation(connection, Some(address), outcome);
        driver.run(reader).await;
    });
}
