//! The route and gateway listeners, and TLS for their links. On both kinds, the TLS handshake
//! always precedes INFO.

use std::net::SocketAddr;
use std::sync::Arc;

use nats_core::config::Tls;
use nats_core::parts::{Dial, LinkKind, PinList, Transport};

use super::Connected;
use crate::accept::{self, BoundListener};
use crate::connection;
use crate::shared::Shared;
use crate::transport::peekable::UpgradableSocket;
use crate::transport::{self, NegotiationError};

/// The side of the TLS handshake that this server takes.
enum TlsRole {
    /// With the settings, and the names that the remote server's certificate may have.
    Client(Box<Tls>, Vec<String>),
    Server,
}

pub(crate) fn listen_for_routes(shared: &Arc<Shared>, bound: BoundListener) -> SocketAddr {
    let (target, name) = (&shared.log_target, shared.state.read().server.info().cluster);
    log::info!(target: target, "Cluster name is {name}");
    if shared.with_options(|it| it.cluster.name.is_none() && it.gateway.name.is_none()) {
        log::warn!(target: target, "Cluster name was dynamically generated, consider setting one");
    }
    log::info!(target: target, "Listening for route connections on {}", bound.0);
    listen(shared, LinkKind::Route, bound)
}

pub(crate) fn listen_for_gateways(shared: &Arc<Shared>, bound: BoundListener) -> SocketAddr {
    let (target, name) = (&shared.log_target, shared.state.read().server.info().cluster);
    log::info!(target: target, "Gateway name is {name}");
    log::info!(target: target, "Listening for gateways connections on {}", bound.0);
    listen(shared, LinkKind::Gateway, bound)
}

/// Accepts links until shutdown, also in lame duck mode, since the remaining clients need them.
fn listen(shared: &Arc<Shared>, kind: LinkKind, (address, listener): BoundListener) -> SocketAddr {
    shared.spawn_until_shutdown(accept::accept_loop(
        shared.clone(),
        move |cx| listener.poll_accept(cx),
        move |shared, accepted| serve(shared, accepted, kind, None),
    ));
    address
}

pub(super) fn serve(
    shared: &Arc<Shared>,
    connected: Connected,
    kind: LinkKind,
    dial: Option<&Dial>,
) {
    let role = match dial {
        Some(dial) => {
            let tls = shared.state.read().server.dial_tls(dial);
            tls.map(|(tls, names)| TlsRole::Client(Box::new(tls), names))
        }
        None => {
            let has_tls =
                shared.with_options(|options| transport::link_tls(options, kind).is_some());
            has_tls.then_some(TlsRole::Server)
        }
    };
    connection::serve_link(shared, connected, kind, dial, None, |socket, _| {
        negotiate_tls(shared.clone(), socket, kind, role)
    });
}

async fn negotiate_tls(
    shared: Arc<Shared>,
    socket: UpgradableSocket,
    kind: LinkKind,
    role: Option<TlsRole>,
) -> Result<Transport, NegotiationError> {
    let peekable = Box::new(socket.peekable().clone());
    let has_own_pins = matches!((kind, &role), (LinkKind::Gateway, Some(TlsRole::Client(..))));
    let secured = match role {
        None => return Ok(Transport::default()),
        Some(TlsRole::Client(tls, names)) => {
            transport::connect_tls(&shared, peekable, kind, *tls, names).await
        }
        Some(TlsRole::Server) => transport::accept_link_tls(&shared, peekable, kind).await,
    };
    let (layer, mut session) = secured.map_err(NegotiationError::from_tls_error)?;
    if has_own_pins {
        session.pinned_by = PinList::Remote;
    }
    socket.upgrade(layer);
    let mut transport = Transport::default();
    transport.tls = Some(session);
    Ok(transport)
}
