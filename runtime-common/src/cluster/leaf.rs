//! The leaf node listener, and the layers of a leaf connection in either direction.

use std::net::SocketAddr;
use std::sync::Arc;
use std::{env, fs, io};

use nats_core::config::{LeafRemote, TlsStart};
use nats_core::parts::{Dial, LinkKind, PinList, TlsSession, Transport};
use nats_core::protocol::{Info, Limits, Parsed, ServerOp};
use nats_core::{CloseReason, ConnectionId, Level};

use super::Connected;
use crate::accept::{self, Bound};
use crate::connection;
use crate::runtime::Socket;
use crate::shared::Shared;
use crate::transport::peekable::{PeekableSocket, UpgradableSocket};
use crate::transport::{self, Negotiation, NegotiationError};

/// The most that is read of a hub's first INFO.
const INFO_LIMITS: Limits = Limits::new(64 << 10, 0);

/// Accepts leaves until lame duck mode, when they had better dial another server.
pub(crate) fn listen(shared: &Arc<Shared>, (address, listener): Bound) -> SocketAddr {
    log::info!(target: "natsd", "Listening for leafnode connections on {address}");
    accept::spawn(shared, listener, |shared, socket, address| {
        connection::serve_link(shared, (socket, address), LinkKind::Leaf, None, |socket, id| {
            secure_accepted(shared.clone(), socket, id)
        });
    });
    address
}

async fn secure_accepted(
    shared: Arc<Shared>,
    socket: UpgradableSocket,
    id: ConnectionId,
) -> Result<Transport, NegotiationError> {
    let Some(mut negotiation) = Negotiation::for_leaf(socket, &shared.transports) else {
        return Ok(Transport::default());
    };
    let greet = || shared.write(|state, out, _| state.server.send_first_leaf_info(id, out));
    if negotiation.starts_after_info() {
        greet();
    }
    negotiation.run(&shared, greet).await?;
    Ok(negotiation.transport)
}

/// Serves the hub that `dial` has led to, unless a reload has removed its remote meanwhile.
pub(super) fn serve_dialled(shared: &Arc<Shared>, connected: Connected, dial: &Dial) {
    let Some(remote) = shared.state.read().server.leaf_remote(dial).cloned() else { return };
    let approach = Approach { shared: shared.clone(), dial: dial.clone(), remote };
    connection::serve_link(shared, connected, LinkKind::Leaf, Some(dial), |socket, _| {
        approach.negotiate(socket)
    });
}

/// The way from a TCP connection with a hub to the point where its INFO can be answered.
struct Approach {
    shared: Arc<Shared>,
    dial: Dial,
    remote: LeafRemote,
}

impl Approach {
    async fn negotiate(self, socket: UpgradableSocket) -> Result<Transport, NegotiationError> {
        self.read_credentials().await?;
        let (url, tls) = (&self.dial.url, self.remote.tls.as_ref());
        let wants_tls = tls.is_some() || url.is_secure();
        let comes_first =
            url.is_websocket() || tls.is_some_and(|tls| tls.start != TlsStart::AfterInfo);
        let mut transport = Transport::default();
        let mut layer: Box<dyn Socket> = Box::new(socket.peekable().clone());
        if wants_tls && comes_first {
            (layer, transport.tls) = self.secure(layer, true).await?;
        }
        #[cfg(feature = "websocket")]
        if url.is_websocket() {
            layer = self.upgrade(layer).await?;
            transport.kind = nats_core::parts::TransportKind::WebSocket;
        }
        let mut peekable = PeekableSocket::new(layer);
        let (line, info) = self.first_info(&peekable).await?;
        if info.tls_required && !comes_first {
            peekable.skip(line.len()).await.map_err(NegotiationError::from_tls_error)?;
            (layer, transport.tls) = self.secure(Box::new(peekable), false).await?;
            // The hub does not say it again.
            peekable = PeekableSocket::starting_with(line, layer);
        } else if wants_tls && !comes_first {
            return Err(NegotiationError::from_tls_error(io::Error::other(
                "the hub does not offer TLS",
            )));
        }
        socket.upgrade(Box::new(peekable));
        Ok(transport)
    }

    /// The file is read for each link, so that one which has been renewed needs no reload.
    async fn read_credentials(&self) -> Result<(), NegotiationError> {
        let Some(path) = self.remote.credentials.clone() else { return Ok(()) };
        let file = path.strip_prefix("~/").zip(env::home_dir());
        let file = file.map_or_else(|| path.as_str().into(), |(rest, home)| home.join(rest));
        let taken = self.shared.blocking(move || fs::read_to_string(file)).await.and_then(|text| {
            let taken = self
                .shared
                .write(|state, _, _| state.server.handle_leaf_credentials(&self.dial, &text));
            taken.map_err(io::Error::other)
        });
        taken.map_err(|error| {
            failure(
                CloseReason::AuthenticationFailure,
                format!("Credentials file {path:?}: {error}"),
            )
        })
    }

    async fn secure(
        &self,
        socket: Box<dyn Socket>,
        first: bool,
    ) -> Result<(Box<dyn Socket>, Option<TlsSession>), NegotiationError> {
        let mut tls = self.remote.tls.clone().unwrap_or_default();
        let pinned_by =
            if tls.pinned_certs.is_empty() { PinList::Leafnodes } else { PinList::Remote };
        if pinned_by == PinList::Leafnodes {
            // That is where `nats-server` takes them from.
            let of_listener = self.shared.with_options(|options| options.leafnodes.tls.clone());
            tls.pinned_certs = of_listener.unwrap_or_default().pinned_certs;
        }
        let names = self.dial.tls_names(&self.remote.urls);
        let secured = transport::connect_tls(&self.shared, socket, tls, names).await;
        let (layer, mut session) = secured.map_err(NegotiationError::from_tls_error)?;
        (session.handshake_first, session.pinned_by) = (first, pinned_by);
        Ok((layer, Some(session)))
    }

    #[cfg(feature = "websocket")]
    async fn upgrade(&self, socket: Box<dyn Socket>) -> Result<Box<dyn Socket>, NegotiationError> {
        use crate::transport::websocket::{LEAF_PATH, client};

        let request = client::Request {
            host: &self.dial.url.address(),
            path: &[self.dial.url.path.trim_end_matches('/'), LEAF_PATH].concat(),
            compression: self.remote.ws_compression,
            no_masking: self.remote.ws_no_masking,
            max_inflated: usize::MAX,
        };
        let limit = self.remote.first_info_timeout;
        transport::with_timeout(&self.shared, limit, client::connect(socket, request))
            .await
            .map_err(|error| {
                failure(
                    CloseReason::ReadError,
                    format!("Error soliciting websocket connection: {error}"),
                )
            })
    }

    /// The hub's INFO and the line that it came in, which stays in the input.
    async fn first_info(
        &self,
        peekable: &PeekableSocket,
    ) -> Result<(Vec<u8>, Info), NegotiationError> {
        let peek = peekable.peek(|input| match ServerOp::parse(input, &INFO_LIMITS) {
            Ok(Parsed::Incomplete { .. }) => None,
            Ok(Parsed::Complete { op: ServerOp::Info(json), len }) => {
                Some(Info::from_json(json).ok().map(|info| (input[..len].into(), info)))
            }
            _ => Some(None),
        });
        let found =
            transport::with_timeout(&self.shared, self.remote.first_info_timeout, peek).await;
        found.and_then(|found| found.ok_or(io::ErrorKind::InvalidData.into())).map_err(|error| {
            let advice = "is that the right port, and TLS setting?";
            failure(CloseReason::ReadError, format!("No INFO from the hub ({error}): {advice}"))
        })
    }
}

fn failure(reason: CloseReason, cause: String) -> NegotiationError {
    NegotiationError { reason, level: Level::Error, cause }
}
