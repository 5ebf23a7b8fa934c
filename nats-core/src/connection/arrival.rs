//! From a connection's accept to the point where its input is the NATS protocol.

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
    /// Registers a client that connected from `address` by plain TCP, and greets it.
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
        // Even a client that is refused waits for INFO before it reads an error.
        connection.send_info(connection.info(state), out);
        if connection.find_room(&state.router, out) {
            connection.begin(state, out, now);
        }
        state.router.finish_call(connection.id, out, now);
        connection
    }

    /// Registers a client that may yet send a PROXY header or start TLS, and greets it unless the
    /// handshake comes first.
    ///
    /// It counts as a connection, but takes no input and has no timeout until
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
            connection.greet(state, out);
        }
        connection.find_room(&state.router, out);
        state.router.finish_call(connection.id, out, now);
        connection
    }

    /// Sends the INFO that was held back for a handshake which the client did not start.
    pub fn greet(&self, state: &ServerState, out: &mut Outbox) {
        let mut info = self.info(state);
        if state.router.options().proxy_protocol {
            // So far it is the address of the proxy.
            info.client_ip.clear();
        }
        self.send_info(info, out);
    }

    /// Ends the negotiation with what it found. INFO follows a handshake that came first.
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
        let owes_info = transport.tls.as_ref().is_some_and(|tls| tls.handshake_first);
        state.router.peer_mut(self.id).address = address;
        self.set_transport(&mut state.router, transport, out);
        if owes_info && self.link.is_none() {
            self.send_info(self.info(state), out);
        }
        self.begin(state, out, now);
        state.router.finish_call(self.id, out, now);
    }

    /// Ends a connection whose transport has failed, and logs `cause`. It sends no `-ERR`.
    pub fn handle_transport_error(
        &mut self,
        router: &Router,
        reason: CloseReason,
        level: Level,
        cause: &dyn fmt::Display,
        out: &mut Outbox,
    ) {
        router.log(out, level, self.id, format_args!("{cause}"));
        self.end(reason, out);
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
        state.auth.issue_nonce(state.router.peer(connection.id));
        state.router.log(
            out,
            Level::Debug,
            connection.id,
            format_args!("Client connection created"),
        );
        connection
    }

    /// Whether the server takes another connection. If not, this one is closed.
    fn find_room(&mut self, router: &Router, out: &mut Outbox) -> bool {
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

    /// Fits `info`, which is about the client port, to the way that this connection came in.
    pub(super) fn fit_to_transport(&self, state: &ServerState, mut info: Info) -> Info {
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
