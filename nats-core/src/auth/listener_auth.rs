//! The authentication settings that differ between listeners.

use core::time::Duration;

use crate::config::{
    Account, Cluster, ConnectionType, Gateway, Options, RemoteGateway, Secret, ServerUrl, Tls,
};
use crate::router::Peer;
use crate::transport::TransportKind;
use crate::types::AuthSettings;

/// The authentication settings of one listener. Users and operators are not part of them, since
/// listeners share those.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ListenerAuth<'a> {
    pub(crate) timeout: Duration,
    pub(super) connection_type: ConnectionType,
    pub(super) token: Option<&'a Secret>,
    /// The single user name and password that all connections use.
    pub(super) shared_user: Option<(&'a str, Option<&'a Secret>)>,
    pub(super) no_auth_user: Option<&'a str>,
    /// Whether the user is taken from the client's certificate (`verify_and_map`).
    pub(super) maps_certificates: bool,
    /// The URLs whose hosts a certificate may name (`verify_cert_and_check_known_urls`).
    pub(super) known_urls: Option<KnownUrls<'a>>,
    /// Whether this is the route or gateway listener, which accepts only `shared_user`, and ignores
    /// users and operators.
    pub(super) is_for_servers: bool,
    /// Whether only the users in the `leafnodes` block are accepted.
    pub(super) has_leaf_users: bool,
    /// Whether the token, the shared user or the users in the `leafnodes` block need a trusted proxy.
    pub(super) requires_proxy: bool,
    /// The account that connections join if they need no credentials.
    pub(super) anonymous_account: &'a str,
}

/// The configured URLs of other servers.
#[derive(Debug, Clone, Copy)]
pub(super) enum KnownUrls<'a> {
    Routes(&'a [ServerUrl]),
    Gateways(&'a [RemoteGateway]),
}

impl KnownUrls<'_> {
    pub(super) fn any(self, matches: impl Fn(&ServerUrl) -> bool) -> bool {
        match self {
            Self::Routes(urls) => urls.iter().any(matches),
            Self::Gateways(remotes) => remotes.iter().flat_map(|it| &it.urls).any(matches),
        }
    }
}

impl<'a> ListenerAuth<'a> {
    /// The settings of the listener that accepted `peer`.
    pub(super) fn of(options: &'a Options, peer: &Peer) -> Self {
        match peer.kind.rules().auth_settings.expect("internal clients do not log in") {
            AuthSettings::Clients => Self::for_clients(options, peer.transport_kind()),
            AuthSettings::Routes => Self::for_routes(&options.cluster),
            AuthSettings::Gateways => Self::for_gateways(&options.gateway),
            AuthSettings::Leaves => Self::for_leaves(options, peer.transport_kind()),
        }
    }

    pub(crate) fn for_clients(options: &'a Options, kind: TransportKind) -> Self {
        let auth = &options.authorization;
        let maps = |tls: &Option<Tls>| tls.as_ref().is_some_and(|tls| tls.verify_and_map);
        let mut listener = Self {
            timeout: options.effective_auth_timeout(),
            connection_type: match kind {
                TransportKind::Tcp | TransportKind::Unix => ConnectionType::Standard,
                TransportKind::WebSocket => ConnectionType::WebSocket,
                TransportKind::Memory => ConnectionType::InProcess,
            },
            token: auth.token.as_ref(),
            shared_user: auth.user.as_deref().map(|user| (user, auth.password.as_ref())),
            no_auth_user: options.no_auth_user.as_deref(),
            maps_certificates: maps(&options.tls),
            known_urls: None,
            is_for_servers: false,
            has_leaf_users: false,
            requires_proxy: auth.proxy_required,
            anonymous_account: Account::GLOBAL,
        };
        if let (TransportKind::WebSocket, Some(websocket)) = (kind, &options.websocket) {
            let own = &websocket.authorization;
            listener.timeout = own.timeout.unwrap_or(listener.timeout);
            listener.maps_certificates = maps(&websocket.tls);
            if own.token.is_some() || own.user.is_some() || websocket.no_auth_user.is_some() {
                listener.token = own.token.as_ref();
                listener.shared_user =
                    own.user.as_deref().map(|user| (user, own.password.as_ref()));
                listener.no_auth_user = websocket.no_auth_user.as_deref();
            }
        }
        listener
    }

    fn for_routes(cluster: &'a Cluster) -> Self {
        let user = cluster.user.as_deref().map(|user| (user, cluster.password.as_ref()));
        let urls = KnownUrls::Routes(&cluster.routes);
        Self::for_servers(cluster.effective_auth_timeout(), user, cluster.tls.as_ref(), urls)
    }

    fn for_gateways(gateway: &'a Gateway) -> Self {
        let user = gateway.user.as_deref().map(|user| (user, gateway.password.as_ref()));
        let urls = KnownUrls::Gateways(&gateway.remotes);
        Self::for_servers(gateway.effective_auth_timeout(), user, gateway.tls.as_ref(), urls)
    }

    fn for_servers(
        timeout: Duration,
        shared_user: Option<(&'a str, Option<&'a Secret>)>,
        tls: Option<&Tls>,
        urls: KnownUrls<'a>,
    ) -> Self {
        Self {
            timeout,
            connection_type: ConnectionType::Standard,
            token: None,
            shared_user,
            no_auth_user: None,
            maps_certificates: tls.is_some_and(|tls| tls.verify_and_map),
            known_urls: tls.is_some_and(|tls| tls.check_known_urls).then_some(urls),
            is_for_servers: true,
            has_leaf_users: false,
            requires_proxy: false,
            anonymous_account: Account::GLOBAL,
        }
    }

    /// If `leafnodes` has no users, leaves authenticate like clients, except that `no_auth_user`
    /// does not apply.
    pub(super) fn for_leaves(options: &'a Options, kind: TransportKind) -> Self {
        let (own, clients) = (&options.leafnodes, Self::for_clients(options, TransportKind::Tcp));
        let has_leaf_users = !own.authorization.users.is_empty();
        Self {
            timeout: own.effective_auth_timeout(),
            connection_type: match kind {
                TransportKind::WebSocket => ConnectionType::LeafnodeWebSocket,
                _ => ConnectionType::Leafnode,
            },
            token: clients.token.filter(|_| !has_leaf_users),
            shared_user: clients.shared_user.filter(|_| !has_leaf_users),
            no_auth_user: None,
            maps_certificates: own.tls.as_ref().is_some_and(|tls| tls.verify_and_map),
            known_urls: None,
            is_for_servers: false,
            has_leaf_users,
            requires_proxy: match has_leaf_users {
                true => own.authorization.proxy_required,
                false => clients.requires_proxy,
            },
            anonymous_account: &own.authorization.account,
        }
    }

    pub(super) fn has_shared_secret(&self) -> bool {
        self.token.is_some() || self.shared_user.is_some()
    }
}
