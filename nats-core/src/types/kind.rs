//! The kinds of connection, and the table of what each may do.
//!
//! To add a kind, add a variant and its [`KindRules`]. No rule has a default and
//! every match on a kind is exhaustive, so the compiler then lists the decisions to make. See
//! "Kinds of connection" in `docs/architecture.md` for the steps that the compiler does not list.

/// The kind of a connection. `Kind` has no `PartialEq`, since a comparison with one kind would put
/// every later kind in the `else` branch unnoticed.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Kind {
    Client,
    /// A connection to another server.
    Link(LinkKind),
    /// A client inside this server, such as JetStream.
    Internal,
}

/// The kind of a connection to another server. A driver must know how to set up each kind.
/// `LinkKind` has no `PartialEq`, so that every decision is an exhaustive match.
#[derive(Debug, Clone, Copy)]
pub enum LinkKind {
    /// Joins two members of a cluster.
    Route,
    /// Joins an account of a leaf node to an account of its hub.
    Leaf,
    /// Carries messages in one direction between two clusters.
    Gateway,
}

impl LinkKind {
    /// The name of this kind in OCSP events and errors.
    pub fn ocsp_name(self) -> &'static str {
        match self {
            Self::Route => "Router",
            Self::Leaf => "Leafnode",
            Self::Gateway => "Gateway",
        }
    }

    /// The name of this kind in log lines.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Route => "route",
            Self::Leaf => "leafnode",
            Self::Gateway => "gateway",
        }
    }
}

/// How the server treats one kind of connection.
#[derive(Debug)]
pub(crate) struct KindRules {
    /// The settings that the connection authenticates against, unless it never logs in.
    pub(crate) auth_settings: Option<AuthSettings>,
    pub(crate) after_auth: AfterAuth,
    pub(crate) recheck: Recheck,
    /// Whether the connection counts toward `max_connections`, and is listed in `/connz`.
    pub(crate) is_client: bool,
    /// Whether a close adds the connection to the closed list, and publishes a disconnect event.
    pub(crate) reports_close: bool,
    /// The counters that the connection's messages are added to, if any.
    pub(crate) traffic: Option<TrafficCounter>,
    /// Whether the connection carries the subjects of all accounts, rather than of one.
    pub(crate) spans_accounts: bool,
    /// Whether a request may ask for replies on the inboxes that servers use among themselves.
    pub(crate) may_use_server_inboxes: bool,
    /// Whether PINGs are sent while input arrives too, to keep the round-trip time current.
    pub(crate) pings_while_busy: bool,
    /// Whether an error that repeats in each handshake from one address is logged once a minute.
    pub(crate) limits_handshake_log: bool,
    /// The label of the connection's number in log lines, as in `cid:5`.
    pub(crate) log_label: &'static str,
    pub(crate) websocket_log_label: &'static str,
    /// The `kind` field in `$SYS` events, auth callout requests and `Nats-Request-Info`.
    pub(crate) event_name: &'static str,
    /// The `kind` field in message traces.
    pub(crate) trace_kind: u8,
}

/// The block of the configuration that holds a connection's authentication settings.
#[derive(Debug, Clone, Copy)]
pub(crate) enum AuthSettings {
    Clients,
    Routes,
    Leaves,
    Gateways,
}

/// The effect of a successful authentication.
#[derive(Debug, Clone, Copy)]
pub(crate) enum AfterAuth {
    /// The connection joins its user's account, and follows changes of permissions and limits.
    JoinAccount,
    /// The connection keeps its first account, permissions and limits, and closes if they change.
    FixedGrant,
    /// The connection is in no account, and authentication gives it no permissions.
    NoAccount,
}

/// When an authenticated connection is authenticated again.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Recheck {
    pub(crate) on_reload: bool,
    /// When the JWT of the connection's account is updated or deleted.
    pub(crate) on_account_change: bool,
}

/// A set of counters for messages sent and received.
#[derive(Debug, Clone, Copy)]
pub(crate) enum TrafficCounter {
    /// The counters for the clients of the connection's account.
    Account,
    /// The counters for the leaf connections of the connection's account.
    AccountLeaves,
    /// The counters that belong to no account.
    Server,
}

const CLIENT: KindRules = KindRules {
    auth_settings: Some(AuthSettings::Clients),
    after_auth: AfterAuth::JoinAccount,
    recheck: Recheck { on_reload: true, on_account_change: true },
    is_client: true,
    reports_close: true,
    traffic: Some(TrafficCounter::Account),
    spans_accounts: false,
    may_use_server_inboxes: false,
    pings_while_busy: false,
    limits_handshake_log: false,
    log_label: "cid",
    websocket_log_label: "wid",
    event_name: "Client",
    trace_kind: 0,
};

const ROUTE: KindRules = KindRules {
    auth_settings: Some(AuthSettings::Routes),
    after_auth: AfterAuth::NoAccount,
    recheck: Recheck { on_reload: true, on_account_change: false },
    is_client: false,
    reports_close: false,
    traffic: Some(TrafficCounter::Server),
    spans_accounts: true,
    may_use_server_inboxes: true,
    pings_while_busy: false,
    limits_handshake_log: false,
    log_label: "rid",
    websocket_log_label: "rid",
    event_name: "Client",
    trace_kind: 1,
};

const LEAF: KindRules = KindRules {
    auth_settings: Some(AuthSettings::Leaves),
    after_auth: AfterAuth::FixedGrant,
    recheck: Recheck { on_reload: true, on_account_change: true },
    is_client: false,
    reports_close: true,
    traffic: Some(TrafficCounter::AccountLeaves),
    spans_accounts: false,
    may_use_server_inboxes: true,
    pings_while_busy: false,
    limits_handshake_log: false,
    log_label: "lid",
    websocket_log_label: "lid",
    event_name: "Leafnode",
    trace_kind: 4,
};

const GATEWAY: KindRules = KindRules {
    auth_settings: Some(AuthSettings::Gateways),
    after_auth: AfterAuth::NoAccount,
    recheck: Recheck { on_reload: true, on_account_change: false },
    is_client: false,
    reports_close: false,
    traffic: Some(TrafficCounter::Server),
    spans_accounts: true,
    may_use_server_inboxes: true,
    pings_while_busy: true,
    limits_handshake_log: true,
    log_label: "gid",
    websocket_log_label: "gid",
    event_name: "Gateway",
    trace_kind: 2,
};

const INTERNAL: KindRules = KindRules {
    auth_settings: None,
    after_auth: AfterAuth::NoAccount,
    recheck: Recheck { on_reload: false, on_account_change: false },
    is_client: false,
    reports_close: false,
    traffic: None,
    spans_accounts: true,
    may_use_server_inboxes: true,
    pings_while_busy: false,
    limits_handshake_log: false,
    log_label: "cid",
    websocket_log_label: "cid",
    event_name: "Client",
    trace_kind: 0,
};

impl Kind {
    #[inline]
    pub(crate) fn rules(self) -> &'static KindRules {
        match self {
            Self::Client => &CLIENT,
            Self::Link(LinkKind::Route) => &ROUTE,
            Self::Link(LinkKind::Leaf) => &LEAF,
            Self::Link(LinkKind::Gateway) => &GATEWAY,
            Self::Internal => &INTERNAL,
        }
    }

    /// The kind of link, if the connection is to another server.
    pub(crate) fn link(self) -> Option<LinkKind> {
        match self {
            Self::Link(kind) => Some(kind),
            Self::Client | Self::Internal => None,
        }
    }
}
