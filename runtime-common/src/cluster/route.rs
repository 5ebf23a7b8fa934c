//! The route listener, and TLS for routes. On a route, the TLS handshake always precedes INFO.

use std::net::SocketAddr;
use std::sync::Arc;

use nats_core::parts::{Dial, LinkKind, Transport};

use super::Connected;
use crate::accept::{self, BoundListener};
use crate::connection;
use crate::shared::Shared;
use crate::transport::peekable::UpgradableSocket;
use crate::transport::{self, NegotiationError};

/// Accepts routes until shutdown, also in lame duck mode, since the remaining clients need them.
pub(crate) fn listen(shared: &Arc<Shared>, (address, listener): BoundListener) -> SocketAddr {
    let info = shared.state.read().server.info();
    log::info!(target: &shared.log_target, "Cluster name is {}", info.cluster);
    if shared.with_options(|options| options.cluster.name.is_none()) {
        log::warn!(target: &shared.log_target, "Cluster name was dynamically generated, consider setting one");
    }
    log::info!(target: &shared.log_target, "Listening for route connections on {address}");
    shared.spawn_until_shutdown(accept::accept_loop(
        shared.clone(),
        move |cx| listener.poll_accept(cx),
        |shared, accepted| serve(shared, accepted, None),
    ));
    address
}

pub(super) fn serve(shared: &Arc<Shared>, connected: Connected, dial: Option<&Dial>) {
    let names =
        dial.map(|dial| shared.with_options(|options| dial.tls_names(&options.cluster.routes)));
    connection::serve_link(shared, connected, LinkKind::Route, dial, None, |socket, _| {
        negotiate_tls(shared.clone(), socket, names)
    });
}

/// Runs the TLS handshake, if the cluster uses TLS. `names` are the server names to verify, and are
/// set only on the dialling side.
async fn negotiate_tls(
    shared: Arc<Shared>,
    socket: UpgradableSocket,
    names: Option<Vec<String>>,
) -> Result<Transport, NegotiationError> {
    let peekable = Box::new(socket.peekable().clone());
    let secured = match (names, shared.with_options(|options| options.cluster.tls.clone())) {
        (_, None) => return Ok(Transport::default()),
        (Some(names), Some(tls)) => {
            transport::connect_tls(&shared, peekable, LinkKind::Route, tls, names).await
        }
        (None, Some(_)) => transport::accept_route_tls(&shared, peekable).await,
    };
    let (layer, session) = secured.map_err(NegotiationError::from_tls_error)?;
    socket.upgrade(layer);
    let mut transport = Transport::default();
    transport.tls = Some(session);
    Ok(transport)
}
