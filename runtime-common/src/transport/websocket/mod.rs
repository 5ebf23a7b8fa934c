//! WebSocket, as a layer over any socket.

pub(crate) mod client;
mod close;
mod decoder;
mod deflate;
mod encoder;
mod extension;
mod frame;
mod s2;
mod socket;
#[cfg(test)]
mod tests;
mod upgrade;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use nats_core::Level;
use nats_core::config::WebSocket;
use nats_core::parts::{LinkKind, Transport};

use self::s2::S2Socket;
use self::socket::FramedSocket;
use self::upgrade::Upgrade;
use super::peekable::{PeekableSocket, write_all};
use super::s2_switch::S2Switch;
use super::{ClientAuth, log_level, with_timeout};
use crate::runtime::{Listener, Socket};
use crate::shared::Shared;
use crate::{accept, connection};

/// The suffix of the request path that identifies a leaf node connection.
pub(crate) const LEAF_PATH: &str = "/leafnode";

/// An upgraded connection.
struct UpgradedConnection {
    socket: Box<dyn Socket>,
    transport: Transport,
    /// Set for a leaf connection.
    s2: Option<Arc<S2Switch>>,
}

/// The framing options negotiated in the upgrade.
#[derive(Debug, Clone, Copy)]
struct Framing {
    input_is_masked: bool,
    masks_output: bool,
    compression: bool,
    /// The maximum inflated size of one compressed message.
    max_inflated: usize,
}

/// Serves WebSocket clients on `listener`.
pub(super) fn listen(shared: &Arc<Shared>, listener: Box<dyn Listener>) {
    let WebSocket { host, port, tls, .. } = options(shared);
    let scheme = if tls.is_some() { "wss" } else { "ws" };
    log::info!(target: &shared.log_target, "Listening for websocket clients on {scheme}://{host}:{port}");
    if tls.is_none() {
        log::warn!(target: &shared.log_target, "Websocket not configured with TLS. DO NOT USE IN PRODUCTION!");
    }
    accept::spawn(shared, listener, |shared, socket, address| {
        shared.spawn_until_lame_duck(serve(shared.clone(), socket, address));
    });
}

fn options(shared: &Shared) -> WebSocket {
    let options = shared.with_options(|options| options.websocket.clone());
    options.expect("a reload cannot turn the listener off")
}

/// Upgrades the connection on `socket`. The connection is registered, and counts toward
/// `max_connections`, only after the upgrade.
async fn serve(shared: Arc<Shared>, socket: Box<dyn Socket>, address: SocketAddr) {
    let options = options(&shared);
    match with_timeout(&shared, options.handshake_timeout, open(&shared, socket, &options)).await {
        Ok(UpgradedConnection { socket, transport, s2: None }) => {
            connection::serve(&shared, socket, Some(address), transport)
        }
        Ok(UpgradedConnection { socket, transport, s2: s2 @ Some(_) }) => {
            let negotiated = |_, _| async { Ok(transport) };
            connection::serve_link(
                &shared,
                (socket, address),
                LinkKind::Leaf,
                None,
                s2,
                negotiated,
            );
        }
        Err(error) if log_level(&error, Level::Error) == Level::Error => {
            log::error!(target: &shared.log_target, "{address} - websocket handshake error: {error}");
        }
        Err(_) => {}
    }
}

async fn open(
    shared: &Arc<Shared>,
    socket: Box<dyn Socket>,
    options: &WebSocket,
) -> io::Result<UpgradedConnection> {
    let acceptor = shared.transports.acceptors.read().websocket.clone();
    let (socket, tls) = match acceptor {
        Some(acceptor) => {
            let limit = options.handshake_timeout;
            let (socket, session) =
                acceptor.accept(shared, socket, ClientAuth::AsConfigured, limit).await?;
            (socket, Some(session))
        }
        None => (socket, None),
    };
    let (max_payload, accepts_leaf_nodes) =
        shared.with_options(|options| (options.max_payload, options.leafnodes.port.is_some()));
    let peekable = PeekableSocket::new(socket);
    match accept(&peekable, options, max_payload, accepts_leaf_nodes).await {
        Ok(mut upgraded) => {
            upgraded.transport.tls = tls;
            Ok(upgraded)
        }
        Err(error) => {
            peekable.shutdown_write();
            connection::linger(shared, &peekable).await;
            Err(error)
        }
    }
}

/// Reads the upgrade request and writes the response.
async fn accept(
    peekable: &PeekableSocket,
    options: &WebSocket,
    max_inflated: usize,
    accepts_leaf_nodes: bool,
) -> io::Result<UpgradedConnection> {
    match peekable
        .peek(|input| upgrade::handle_request(input, options, max_inflated, accepts_leaf_nodes))
        .await?
    {
        Ok(Upgrade { request_len, response, framing, mut transport, is_leaf }) => {
            transport.is_compressed = framing.compression;
            peekable.skip(request_len).await?;
            write_all(peekable, response.as_bytes()).await?;
            let s2 = is_leaf.then(Arc::<S2Switch>::default);
            let inner: Box<dyn Socket> = match &s2 {
                Some(switch) => Box::new(S2Socket::new(Box::new(peekable.clone()), switch.clone())),
                None => Box::new(peekable.clone()),
            };
            Ok(UpgradedConnection {
                socket: Box::new(FramedSocket::new(inner, framing)),
                transport,
                s2,
            })
        }
        Err(error) => {
            write_all(peekable, error.response().as_bytes()).await?;
            Err(io::Error::other(error))
        }
    }
}

/// Upgrades a client connection without a running server, for the fuzz target.
pub async fn accept_websocket(
    socket: Box<dyn Socket>,
    options: &WebSocket,
    max_inflated: usize,
) -> io::Result<Box<dyn Socket>> {
    Ok(accept(&PeekableSocket::new(socket), options, max_inflated, false).await?.socket)
}

/// Random bytes for a client's keys, which RFC 6455 requires to be unpredictable to proxies.
fn random<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::getrandom(&mut bytes).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(bytes)
}
