//! The leaf node listener, and transport setup for accepted and dialled leaf connections.

use std::net::SocketAddr;
use std::sync::Arc;
use std::{env, io};

use nats_core::config::{LeafRemote, TlsStart};
use nats_core::parts::{Dial, LinkKind, PinList, TlsSession, Transport};
use nats_core::protocol::{Info, Limits, Parsed, ServerOp};
use nats_core::{CloseReason, ConnectionId, Level};

use super::Connected;
use crate::accept::{self, BoundListener};
use crate::connection;
use crate::runtime::Socket;
use crate::shared::Shared;
use crate::transport::peekable::{PeekableSocket, UpgradableSocket};
use crate::transport::s2_switch::S2Switch;
use crate::transport::{self, Negotiation, NegotiationError};

/// The size limit for a hub's first INFO.
const INFO_LIMITS: Limits = Limits::new(64 << 10, 0);

/// Accepts leaf connections until lame duck mode, after which leaves should dial another server.
pub(crate) fn listen(shared: &Arc<Shared>, (address, listener): BoundListener) -> SocketAddr {
    log::info!(target: &shared.log_target, "Listening for leafnode connections on {address}");
    accept::spawn(shared, listener, |shared, socket, address| {
        connection::serve_link(
            shared,
            (socket, address),
            LinkKind::Leaf,
            None,
            None,
            |socket, id| negotiate_accepted(shared.clone(), socket, id),
        );
    });
    address
}

async fn negotiate_accepted(
    shared: Arc<Shared>,
    socket: UpgradableSocket,
    id: ConnectionId,
) -> Result<Transport, NegotiationError> {
    let Some(mut negotiation) = Negotiation::for_leaf(socket, &shared.transports) else {
        return Ok(Transport::default());
    };
    let send_info = || shared.write(|state, out, _| state.server.send_first_leaf_info(id, out));
    if negotiation.starts_after_info() {
        send_info();
    }
    negotiation.run(&shared, send_info).await?;
    Ok(negotiation.transport)
}

/// Serves a dialled connection to a hub, unless a reload has removed its remote in the meantime.
pub(super) fn serve_dialled(shared: &Arc<Shared>, connected: Connected, dial: &Dial) {
    let Some(remote) = shared.state.read().server.leaf_remote(dial).cloned() else { return };
    let connector =
        HubConnector { shared: shared.clone(), dial: dial.clone(), remote, s2: Arc::default() };
    let s2 = dial.url.is_websocket().then(|| connector.s2.clone());
    connection::serve_link(shared, connected, LinkKind::Leaf, Some(dial), s2, |socket, _| {
        connector.negotiate(socket)
    });
}

/// Sets up TLS and WebSocket on a TCP connection to a hub, up to the point where CONNECT can be
/// sent.
struct HubConnector {
    shared: Arc<Shared>,
    dial: Dial,
    remote: LeafRemote,
    s2: Arc<S2Switch>,
}

impl HubConnector {
    async fn negotiate(self, socket: UpgradableSocket) -> Result<Transport, NegotiationError> {
        self.read_credentials().await?;
        let (url, tls) = (&self.dial.url, self.remote.tls.as_ref());
        let uses_tls = tls.is_some() || url.is_secure();
        let tls_first =
            url.is_websocket() || tls.is_some_and(|tls| tls.start != TlsStart::AfterInfo);
        let mut transport = Transport::default();
        let mut layer: Box<dyn Socket> = Box::new(socket.peekable().clone());
        if uses_tls && tls_first {
            (layer, transport.tls) = self.connect_tls(layer, true).await?;
        }
        #[cfg(feature = "websocket")]
        if url.is_websocket() {
            (layer, transport.is_compressed) = self.upgrade(layer).await?;
            transport.kind = nats_core::parts::TransportKind::WebSocket;
        }
        let mut peekable = PeekableSocket::new(layer);
        let (line, info) = self.first_info(&peekable).await?;
        if info.tls_required && !tls_first {
            peekable.skip(line.len()).await.map_err(NegotiationError::from_tls_error)?;
            (layer, transport.tls) = self.connect_tls(Box::new(peekable), false).await?;
            // The hub does not send INFO again after the TLS handshake, so replay the line.
            peekable = PeekableSocket::starting_with(line, layer);
        } else if uses_tls && !tls_first {
            return Err(NegotiationError::from_tls_error(io::Error::other(
                "the hub does not offer TLS",
            )));
        }
        socket.upgrade(Box::new(peekable));
        Ok(transport)
    }

    /// Reads the credentials file. The file is read for each connection, so that renewed
    /// credentials need no reload.
    async fn read_credentials(&self) -> Result<(), NegotiationError> {
        let Some(path) = self.remote.credentials.clone() else { return Ok(()) };
        let file = path.strip_prefix("~/").zip(env::home_dir());
        let file = file.map_or_else(|| path.as_str().into(), |(rest, home)| home.join(rest));
        let shared = self.shared.clone();
        let contents = self.shared.blocking(move || shared.runtime.read_file(&file)).await;
        let result = contents.and_then(|contents| {
            let text = String::from_utf8(contents).map_err(io::Error::other)?;
            let result = self
                .shared
                .write(|state, _, _| state.server.handle_leaf_credentials(&self.dial, &text));
            result.map_err(io::Error::other)
        });
        result.map_err(|error| {
            negotiation_error(
                CloseReason::AuthenticationFailure,
                format!("Credentials file {path:?}: {error}"),
            )
        })
    }

    async fn connect_tls(
        &self,
        socket: Box<dyn Socket>,
        first: bool,
    ) -> Result<(Box<dyn Socket>, Option<TlsSession>), NegotiationError> {
        let mut tls = self.remote.tls.clone().unwrap_or_default();
        let pinned_by =
            if tls.pinned_certs.is_empty() { PinList::Leafnodes } else { PinList::Remote };
        if pinned_by == PinList::Leafnodes {
            // `nats-server` takes the pinned certificates from the leaf listener's TLS options.
            let listener_tls = self.shared.with_options(|options| options.leafnodes.tls.clone());
            tls.pinned_certs = listener_tls.unwrap_or_default().pinned_certs;
        }
        let names = self.dial.tls_names(&self.remote.urls);
        let secured =
            transport::connect_tls(&self.shared, socket, LinkKind::Leaf, tls, names).await;
        let (layer, mut session) = secured.map_err(NegotiationError::from_tls_error)?;
        (session.handshake_first, session.pinned_by) = (first, pinned_by);
        Ok((layer, Some(session)))
    }

    #[cfg(feature = "websocket")]
    async fn upgrade(
        &self,
        socket: Box<dyn Socket>,
    ) -> Result<(Box<dyn Socket>, bool), NegotiationError> {
        use crate::transport::websocket::{LEAF_PATH, client};

        let request = client::Request {
            host: &self.dial.url.address(),
            path: &[self.dial.url.path.trim_end_matches('/'), LEAF_PATH].concat(),
            compression: self.remote.ws_compression,
            no_masking: self.remote.ws_no_masking,
            max_inflated: usize::MAX,
        };
        let limit = self.remote.first_info_timeout;
        transport::with_timeout(
            &self.shared,
            limit,
            client::connect(socket, request, self.s2.clone()),
        )
        .await
        .map_err(|error| {
            negotiation_error(
                CloseReason::ReadError,
                format!("Error soliciting websocket connection: {error}"),
            )
        })
    }

    /// Peeks at the hub's first INFO. Returns the raw line, which stays in the input, and the
    /// parsed INFO.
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
            negotiation_error(
                CloseReason::ReadError,
                format!("No INFO from the hub ({error}): {advice}"),
            )
        })
    }
}

fn negotiation_error(reason: CloseReason, cause: String) -> NegotiationError {
    NegotiationError { reason, level: Level::Error, cause }
}
