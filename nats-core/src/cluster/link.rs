//! The interface between a link's connection and the protocol of its kind.

use alloc::string::{String, ToString};
use core::fmt;
use core::time::Duration;

use super::gateway::GatewayProtocol;
use super::leaf::LeafProtocol;
use super::route::RouteProtocol;
use super::{ClusterState, Dial};
use crate::auth::{AuthContext, Authenticator, Credentials};
use crate::config::{Options, WriteTimeout};
use crate::events::EventPublisher;
use crate::output::Outbox;
use crate::protocol::{ClientOp, ParseError, ServerOp};
use crate::router::{Peer, Remote, Router};
use crate::types::{CloseReason, ConnectionId, Level, LinkKind, Time};

/// The protocol that links of `kind` follow.
pub(crate) fn protocol_of(kind: LinkKind) -> &'static dyn LinkProtocol {
    match kind {
        LinkKind::Route => &RouteProtocol,
        LinkKind::Leaf => &LeafProtocol,
        LinkKind::Gateway => &GatewayProtocol,
    }
}

/// The handshake of one kind of link, and its handling of later INFO and `-ERR` operations.
///
/// The methods are called in the order listed, except that operations are handled as they arrive.
/// The handshake ends when a method calls [`LinkContext::open_link`]. An error closes the link.
pub(crate) trait LinkProtocol: Sync {
    fn timeouts(&self, options: &Options) -> LinkTimeouts;

    /// Called when the socket has been dialled or accepted. Output from this call precedes TLS.
    fn handle_created(
        &self,
        cx: &mut LinkContext<'_>,
        dial: Option<&Dial>,
    ) -> Result<(), LinkError>;

    /// Called when the transport is established.
    fn begin(&self, cx: &mut LinkContext<'_>) -> Result<(), LinkError>;

    /// Whether an accepted link may send INFO before its CONNECT.
    fn expects_info(&self, _: &ClusterState, _: ConnectionId) -> bool {
        false
    }

    /// Handles CONNECT, the first operation of an accepted link. Must call [`LinkContext::log_in`].
    fn handle_connect(&self, cx: &mut LinkContext<'_>, json: &[u8]) -> Result<(), LinkError>;

    /// Called when the remote server has been authenticated.
    fn handle_admitted(&self, cx: &mut LinkContext<'_>) -> Result<(), LinkError>;

    fn handle_info(&self, cx: &mut LinkContext<'_>, json: &[u8]) -> Result<(), LinkError>;

    /// Called when a PONG has measured the round-trip time of a compressed link.
    fn handle_rtt(&self, _: &mut LinkContext<'_>) {}

    /// Handles an `-ERR` from the remote server.
    fn handle_error(&self, cx: &mut LinkContext<'_>, text: &str) -> Result<(), LinkError>;

    /// Checks an interest update from the remote server, before the update is applied.
    fn check_interest(
        &self,
        _: &mut LinkContext<'_>,
        _account_and_pattern: (Option<&[u8]>, &[u8]),
        _weight: u32,
    ) -> Result<(), LinkError> {
        Ok(())
    }

    /// Called after a reload, or another change to the content of INFO.
    fn handle_change(&self, cx: &mut LinkContext<'_>) -> Result<(), LinkError>;

    /// Called before the link is removed. For a dialled link, this must update the dial target.
    fn handle_close(&self, cx: &mut LinkContext<'_>, reason: CloseReason);
}

/// The timeouts and ping settings of one kind of link.
#[derive(Debug, Clone, Copy)]
pub(crate) struct LinkTimeouts {
    pub(crate) handshake_timeout: Duration,
    pub(crate) ping_interval: Duration,
    pub(crate) ping_max: u32,
    pub(crate) write_deadline: Duration,
    pub(crate) write_timeout: Option<WriteTimeout>,
}

/// A link's id, and the server state that its protocol borrows for one call.
pub(crate) struct LinkContext<'a> {
    pub(crate) id: ConnectionId,
    pub(crate) cluster: &'a mut ClusterState,
    pub(crate) auth: &'a mut Authenticator,
    pub(crate) events: &'a EventPublisher,
    pub(crate) router: &'a mut Router,
    pub(crate) out: &'a mut Outbox,
    pub(crate) now: Time,
}

impl LinkContext<'_> {
    pub(crate) fn peer(&self) -> &Peer {
        self.router.peer(self.id)
    }

    pub(crate) fn log(&mut self, level: Level, text: fmt::Arguments<'_>) {
        self.router.log(self.out, level, self.id, text);
    }

    /// Authenticates the remote server.
    pub(super) fn log_in(&mut self, credentials: Credentials) {
        let cx = &mut AuthContext {
            router: self.router,
            events: self.events,
            out: self.out,
            now: self.now,
        };
        self.auth.log_in(self.id, credentials, cx);
    }

    /// Ends the handshake: from here on, the link carries messages and interest.
    pub(super) fn open_link(&mut self, remote: Remote) {
        self.router.open_link(self.id, remote);
        self.router.announce_member(self.id, true, self.out);
        let peer = self.router.peer(self.id);
        if peer.kind.rules().spans_accounts || self.router.system_account() == Some(peer.account) {
            self.auth.handle_system_link_opened(self.id, self.out);
        }
    }

    pub(crate) fn send_connect(&mut self, json: &[u8]) {
        ClientOp::Connect(json).encode(self.out.batch(self.id).bytes());
    }

    pub(crate) fn send_info(&mut self, json: &[u8]) {
        self.out.send(self.id, ServerOp::Info(json));
    }
}

/// Why a link must close.
#[derive(Debug)]
pub(crate) struct LinkError {
    pub(crate) reason: CloseReason,
    pub(crate) level: Level,
    /// The text to log. Any text from the remote server in it must be escaped.
    pub(crate) cause: String,
    /// Whether `cause` is also sent to the remote server as an `-ERR`.
    pub(crate) is_sent_to_remote: bool,
}

impl LinkError {
    /// An error that is logged, and sent to the remote server.
    pub(crate) fn sent_to_remote(reason: CloseReason, cause: impl fmt::Display) -> Self {
        Self { is_sent_to_remote: true, ..Self::log_only(reason, Level::Error, cause) }
    }

    pub(crate) fn log_only(reason: CloseReason, level: Level, cause: impl fmt::Display) -> Self {
        Self { reason, level, cause: cause.to_string(), is_sent_to_remote: false }
    }
}

impl From<ParseError> for LinkError {
    fn from(error: ParseError) -> Self {
        Self::sent_to_remote(error.close_reason(), error)
    }
}
