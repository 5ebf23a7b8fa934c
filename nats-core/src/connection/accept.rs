//! Accepts a connection, and sets up its transport until its input is the NATS protocol.

use alloc::sync::Arc;
use core::fmt;
use core::net::SocketAddr;

use super::{Connection, Phase};
use crate::config::TlsStart;
use crate::output::Outbox;
use crate::protocol::Info;
use crate::router::Router;
use crate::state::ServerState;
use crate::transport::{Transport, TransportKind};
use crate::types::{CloseReason, Kind, Level, Time};

impl Connection {
    /// Registers a client that connected from `address` by plain TCP, and sends INFO.
    pub fn accept(
        state: &mut ServerState,
        address: Option<SocketAddr>,
        out: &mut Outbox,
        now: Time,
    ) -> Self {
        Self::accept_over(state, address, Transport::default(), out, now)
    }

    /// Like [`accept`](Self::accept), for a client whose `transport` is established.
    pub fn accept_over(
        state: &mut ServerState,
        address: Option<SocketAddr>,
        transport: Transport,
        out: &mut Outbox,
        now: Time,
    ) -> Self {
        let mut connection = Self::register_client(state, address, transport, out, now);
        // A client waits for INFO before it reads an error, so a refused client is sent INFO too.
        connection.send_info(connection.info(state), out);
        if connection.check_server_accepts(&state.router, out) {
            connection.begin(state, out, now);
        }
        state.router.finish_call(connection.id, out, now);
        connection
    }

    /// Registers a client that may still send a PROXY header or start TLS. Sends INFO, unless the
    /// TLS handshake comes first.
    ///
    /// The client counts as a connection, but takes no input and has no timeout until
    /// [`handle_negotiated`](Self::handle_negotiated).
    pub fn accept_to_negotiate(
        state: &mut ServerState,
        address: Option<SocketAddr>,
        kind: TransportKind,
        out: &mut Outbox,
        now: Time,
    ) -> Self {
        let mut connection = Self::register_client(state, address, kind.into(), out, now);
        if kind.tls_start(state.router.options()) == TlsStart::AfterInfo {
            connection.send_first_info(state, out);
        }
        connection.check_server_accepts(&state.router, out);
        state.router.finish_call(connection.id, out, now);
        connection
    }

    /// Sends INFO during negotiation. The driver calls this when a client does not start a
    /// TLS-first handshake in time.
    pub fn send_first_info(&self, state: &ServerState, out: &mut Outbox) {
        let mut info = self.info(state);
        if state.router.options().proxy_protocol {
            // The PROXY header has not been read yet, so this is the proxy's address.
            info.client_ip.clear();
        }
        self.send_info(info, out);
    }

    /// Ends the negotiation with the resulting address and transport. Sends INFO if the TLS
    /// handshake came first.
    pub fn handle_negotiated(
        &mut self,
        state: &mut ServerState,
        address: Option<SocketAddr>,
        transport: Transport,
        out: &mut Outbox,
        now: Time,
    ) {
        if self.phase != Phase::Negotiating {
            return;
        }
        let is_info_due = transport.tls.as_ref().is_some_and(|tls| tls.handshake_first);
        state.router.peer_mut(self.id).address = address;
        self.set_transport(&mut state.router, transport, out);
        if is_info_due && self.link.is_none() {
            self.send_info(self.info(state), out);
        }
        self.begin(state, out, now);
        state.router.finish_call(self.id, out, now);
    }

    /// Closes a connection whose transport has failed, and logs `cause`. Sends no `-ERR`.
    pub fn handle_transport_error(
        &mut self,
        router: &Router,
        reason: CloseReason,
        level: Level,
        cause: &dyn fmt::Display,
        out: &mut Outbox,
    ) {
        router.log(out, level, self.id, format_args!("{cause}"));
        self.close_without_error(reason, out);
    }

    fn register_client(
        state: &mut ServerState,
        address: Option<SocketAddr>,
        transport: Transport,
        out: &mut Outbox,
        now: Time,
    ) -> Self {
        let connection = Self::register(&mut state.router, Kind::Client, address, now);
        connection.set_transport(&mut state.router, transport, out);
        state.auth.issue_nonce(state.router.options(), state.router.peer(connection.id));
        state.router.log(
            out,
            Level::Debug,
            connection.id,
            format_args!("Client connection created"),
        );
        connection
    }

    /// Closes the connection and returns false if the server is full, or no longer accepts clients.
    fn check_server_accepts(&mut self, router: &Router, out: &mut Outbox) -> bool {
        let refusal = router.rejection_reason();
        if let Some(reason) = refusal {
            self.fail(router, out, reason, format_args!("{reason}"));
        }
        refusal.is_none()
    }

    pub(super) fn set_transport(
        &self,
        router: &mut Router,
        transport: Transport,
        out: &mut Outbox,
    ) {
        if let Some(tls) = &transport.tls {
            let text =
                format_args!("TLS version {}, cipher suite {}", tls.version, tls.cipher_suite);
            router.log(out, Level::Debug, self.id, format_args!("TLS handshake complete"));
            router.log(out, Level::Debug, self.id, text);
        }
        let is_plain = transport == Transport::default();
        router.peer_mut(self.id).transport = (!is_plain).then(|| Arc::new(transport));
    }

    /// Adapts `info`, which describes the client port, to this connection's transport.
    pub(super) fn adapt_info_to_transport(&self, state: &ServerState, mut info: Info) -> Info {
        let (options, peer) = (state.router.options(), state.router.peer(self.id));
        let kind = peer.transport_kind();
        info.tls_required = kind.requires_tls(options);
        info.tls_available = options.tls.is_some() && !info.tls_required;
        info.tls_required |= peer.tls().is_some_and(|tls| tls.handshake_first);
        if let (TransportKind::WebSocket, Some(websocket)) = (kind, &options.websocket) {
            info.tls_available = info.tls_required;
            info.tls_verify = websocket.tls.as_ref().is_some_and(|tls| tls.verifies());
            info.connect_urls.clone_from(&state.cluster.mesh.urls().websocket);
            (info.host, info.port) = (websocket.host.clone(), websocket.port);
        }
        info
    }
}
