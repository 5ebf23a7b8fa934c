//! The server's authentication state, and queries about a connection's login.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::time::Duration;

use data_encoding::BASE64URL_NOPAD;
use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::SeedableRng;

use super::listener_auth::ListenerAuth;
use super::login_attempt::PendingCheck;
use super::operator::Operators;
use super::server_key::{ServerIdSource, ServerKey};
use super::users::Users;
use super::{Login, LoginState};
use crate::config::Options;
use crate::events::EventPublisher;
use crate::jwt::nkey::random;
use crate::output::{Outbox, Signals};
use crate::router::{Grant, Peer, Router};
use crate::transport::TransportKind;
use crate::types::{AuthSettings, CloseReason, ConnectionId, Date, Time};
use alloc::string::String;

/// The users, the operators, the server's key and the login of each connection.
pub(crate) struct Authenticator {
    pub(super) key: ServerKey,
    /// The generator for nonces and keys, which must be unpredictable.
    pub(super) entropy: ChaCha20Rng,
    pub(super) users: Users,
    pub(super) leaf_users: Users,
    pub(super) operators: Option<Operators>,
    /// By connection index. An anonymous client of a server without authentication has no login.
    logins: Vec<Option<Box<Login>>>,
    /// The internal client of the [`AuthService`](super::AuthService).
    pub(super) service: Option<ConnectionId>,
    /// The commands that the `AuthService` has yet to take.
    pub(super) commands: VecDeque<AuthCommand>,
    /// The number of the last [`AuthRequestId`].
    pub(super) last_request: u64,
}

/// The lower layers that authentication acts on, for the length of one call.
pub(crate) struct AuthContext<'a> {
    pub(crate) router: &'a mut Router,
    pub(crate) events: &'a EventPublisher,
    pub(crate) out: &'a mut Outbox,
    pub(crate) now: Time,
}

/// Work for the [`AuthService`](super::AuthService).
#[derive(Debug)]
pub(super) enum AuthCommand {
    /// Run a check that a login waits for.
    Check(AuthRequestId, PendingCheck),
    /// The options were reloaded.
    Reloaded,
    /// A link that carries the system account has opened.
    SystemLinkOpened(ConnectionId),
    /// A link that was open has closed.
    LinkClosed(ConnectionId),
}

/// Identifies one pending check of one connection's login.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct AuthRequestId {
    pub(super) connection: ConnectionId,
    pub(super) number: u64,
}

impl Authenticator {
    /// Also returns the server's id.
    pub(crate) fn new(
        options: &Options,
        id_source: ServerIdSource,
        parent: &mut ChaCha20Rng,
    ) -> (Self, String) {
        let mut entropy = ChaCha20Rng::from_rng(parent);
        let (key, id) = ServerKey::generate(id_source, &mut entropy);
        let authenticator = Self {
            key,
            entropy,
            users: Users::new(options),
            leaf_users: Users::for_leaves(options),
            operators: Operators::new(&options.trust),
            logins: Vec::new(),
            service: None,
            commands: VecDeque::new(),
            last_request: 0,
        };
        (authenticator, id)
    }

    /// Whether `listener` requires authentication.
    pub(super) fn is_required(&self, options: &Options, listener: &ListenerAuth<'_>) -> bool {
        if listener.is_for_servers {
            return listener.has_shared_secret()
                || listener.maps_certificates
                || listener.known_urls.is_some();
        }
        listener.has_shared_secret()
            || listener.has_leaf_users
            || !self.users.is_empty()
            || self.operators.is_some()
            || options.authorization.callout.is_some()
    }

    /// The `auth_required` field of the INFO for clients that connect over `transport`.
    pub(crate) fn auth_required(&self, options: &Options, transport: TransportKind) -> bool {
        let listener = ListenerAuth::for_clients(options, transport);
        self.is_required(options, &listener) && listener.no_auth_user.is_none()
    }

    /// How long a new connection has to send credentials, if it needs any.
    pub(crate) fn auth_timeout(&self, options: &Options, peer: &Peer) -> Option<Duration> {
        let listener = ListenerAuth::of(options, peer);
        self.is_required(options, &listener).then_some(listener.timeout)
    }

    /// Whether a connection may leave out CONNECT, and authenticate with no credentials.
    pub(crate) fn may_skip_connect(&self, options: &Options, peer: &Peer) -> bool {
        ListenerAuth::of(options, peer).no_auth_user.is_some() || self.users.allows_anonymous
    }

    /// Gives a new connection a nonce to sign. A client gets one only if a user or a proxy could have
    /// a key.
    pub(crate) fn issue_nonce(&mut self, options: &Options, peer: &Peer) {
        let is_needed = match peer.kind.rules().auth_settings {
            Some(AuthSettings::Clients) => {
                self.users.any_nkeys
                    || self.operators.is_some()
                    || !options.trusted_proxies.is_empty()
            }
            Some(AuthSettings::Leaves) => true,
            Some(AuthSettings::Routes | AuthSettings::Gateways) | None => false,
        };
        if is_needed {
            let nonce = Some(BASE64URL_NOPAD.encode(&random::<11>(&mut self.entropy)).into());
            *self.login_slot(peer.id) = Some(Box::new(Login { nonce, ..Login::default() }));
        }
    }

    /// The nonce for INFO. Empty if the connection has none, or has already sent credentials.
    pub(crate) fn nonce_to_sign(&self, id: ConnectionId) -> &str {
        let login = self.login(id).filter(|login| login.state == LoginState::AwaitingCredentials);
        login.and_then(|login| login.nonce.as_deref()).unwrap_or_default()
    }

    #[inline]
    pub(crate) fn login_state(&self, id: ConnectionId) -> LoginState {
        self.login(id).map_or(LoginState::Admitted, |login| login.state)
    }

    /// When a connection's credentials expire, and the reason that it then closes with.
    #[inline]
    pub(crate) fn expiry(&self, id: ConnectionId) -> Option<(Date, CloseReason)> {
        self.login(id)?.expiry
    }

    /// The first grant of an authenticated connection whose kind has a fixed one.
    pub(crate) fn fixed_grant(&self, id: ConnectionId) -> Option<&Grant> {
        self.login(id)?.fixed_grant.as_deref()
    }

    /// The login of an open connection.
    #[inline]
    pub(crate) fn login(&self, id: ConnectionId) -> Option<&Login> {
        self.logins.get(id.index())?.as_deref()
    }

    /// The login of an open connection. One without a login gets one that counts as authenticated.
    pub(super) fn login_mut(&mut self, id: ConnectionId) -> &mut Login {
        let implied = || Box::new(Login { state: LoginState::Admitted, ..Login::default() });
        self.login_slot(id).get_or_insert_with(implied)
    }

    /// Removes a connection's login. Call this when the connection closes, since a later connection
    /// reuses its index.
    pub(crate) fn remove_login(&mut self, id: ConnectionId) -> Option<Box<Login>> {
        self.logins.get_mut(id.index())?.take()
    }

    pub(super) fn login_slot(&mut self, id: ConnectionId) -> &mut Option<Box<Login>> {
        if self.logins.len() <= id.index() {
            self.logins.resize_with(id.index() + 1, || None);
        }
        &mut self.logins[id.index()]
    }

    /// Whether the connection that made `request` is still open, and still waits for its result.
    pub(super) fn is_pending(&self, request: AuthRequestId, router: &Router) -> bool {
        router.peer_if_open(request.connection).is_some()
            && self
                .login(request.connection)
                .is_some_and(|login| login.pending_request == request.number)
    }

    /// Exchanges accounts and connection counts with the servers behind a new link, which carries
    /// the system account.
    pub(crate) fn handle_system_link_opened(&mut self, link: ConnectionId, out: &mut Outbox) {
        self.send(AuthCommand::SystemLinkOpened(link), out);
    }

    /// Stops counting the connections of the servers behind a link that has closed.
    pub(crate) fn handle_link_closed(&mut self, link: ConnectionId, out: &mut Outbox) {
        self.send(AuthCommand::LinkClosed(link), out);
    }

    /// Queues `command` and signals the `AuthService`. Returns false if the server has none.
    pub(super) fn send(&mut self, command: AuthCommand, out: &mut Outbox) -> bool {
        if let Some(id) = self.service {
            self.commands.push_back(command);
            out.signal(id, Signals::COMMAND);
        }
        self.service.is_some()
    }
}
