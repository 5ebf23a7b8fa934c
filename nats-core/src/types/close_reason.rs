use core::fmt;

/// Why a connection closed. `Display` gives the text that `nats-server` uses in monitoring.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CloseReason {
    /// The client closed the connection.
    ClientClosed,
    /// The client sent no credentials in time.
    AuthenticationTimeout,
    /// The client's credentials were refused.
    AuthenticationFailure,
    /// The user's JWT expired, or its allowed time of day ended.
    UserExpired,
    /// The JWT of the user's account expired, or the account was deleted.
    AccountExpired,
    /// The account revoked the user's JWT.
    CredentialsRevoked,
    /// The TLS handshake failed or took too long.
    TlsHandshakeFailure,
    /// More than `max_pending` bytes were queued for the client, or it was among the furthest
    /// behind when all connections together exceeded `max_pending_total`.
    SlowConsumerPendingBytes,
    /// The client took longer than `write_deadline` to read its queued bytes.
    SlowConsumerWriteDeadline,
    /// Writing to the socket failed.
    WriteError,
    /// Reading from the socket failed.
    ReadError,
    /// An operation was malformed, or is not one that a client may send.
    ParseError,
    /// The client left too many PINGs unanswered.
    StaleConnection,
    /// The input was not the NATS protocol.
    ProtocolViolation,
    /// CONNECT named an unknown protocol level.
    BadClientProtocolVersion,
    /// A message was larger than `max_payload`.
    MaxPayloadExceeded,
    /// A control line was longer than `max_control_line`.
    MaxControlLineExceeded,
    /// The server already had `max_connections` clients.
    MaxConnectionsExceeded,
    /// The client's account was at its connection limit.
    MaxAccountConnectionsExceeded,
    /// The client's user was at its connection limit.
    MaxUserConnectionsExceeded,
    /// The client held more subscriptions than a lowered limit allows.
    MaxSubscriptionsExceeded,
    /// The client sent headers without having declared them.
    MessageHeaderViolation,
    /// CONNECT asked for `no_responders` without `headers`.
    NoRespondersRequiresHeaders,
    /// A `KICK` request in the system account closed the connection.
    Kicked,
    /// Another route to the same server exists, or the route leads to this server itself.
    DuplicateRoute,
    /// A reload removed the route from the options.
    RouteRemoved,
    /// The remote server is in another cluster, or this server's cluster name has changed.
    ClusterNameConflict,
    /// The remote server has the same name as this server.
    DuplicateServerName,
    /// The connection was made to a port for another kind of connection.
    WrongPort,
    /// The same leaf has connected again.
    DuplicateLeafnode,
    /// A leaf's cluster has the same name as its hub's cluster.
    ClusterNamesIdentical,
    /// A leaf is older than `min_version`.
    MinimumVersionRequired,
    /// The account that a leaf remote names does not exist.
    MissingAccount,
    /// The server stopped.
    ServerShutdown,
    /// The proxy that signed for the connection is not trusted, or no longer.
    ProxyNotTrusted,
    /// The user must connect through a trusted proxy.
    ProxyRequired,
    /// The other end of a gateway link is in another cluster than expected, or in one that is refused.
    WrongGateway,
}

impl CloseReason {
    /// The reason's name, and the text of the `-ERR` that is sent to the client.
    fn texts(self) -> (&'static str, Option<&'static str>) {
        match self {
            Self::ClientClosed => ("Client Closed", None),
            Self::AuthenticationTimeout => {
                ("Authentication Timeout", Some("Authentication Timeout"))
            }
            Self::AuthenticationFailure => {
                ("Authentication Failure", Some("Authorization Violation"))
            }
            Self::UserExpired => ("Authentication Expired", Some("User Authentication Expired")),
            Self::AccountExpired => {
                ("Authentication Expired", Some("Account Authentication Expired"))
            }
            Self::CredentialsRevoked => {
                ("Credentials Revoked", Some("User Authentication Revoked"))
            }
            Self::TlsHandshakeFailure => ("TLS Handshake Failure", None),
            Self::SlowConsumerPendingBytes => {
                ("Slow Consumer (Pending Bytes)", Some("Slow Consumer"))
            }
            Self::SlowConsumerWriteDeadline => {
                ("Slow Consumer (Write Deadline)", Some("Slow Consumer"))
            }
            Self::WriteError => ("Write Error", None),
            Self::ReadError => ("Read Error", None),
            Self::ParseError => ("Parse Error", Some("Parser Error")),
            Self::StaleConnection => ("Stale Connection", Some("Stale Connection")),
            Self::ProtocolViolation => ("Protocol Violation", Some("Unknown Protocol Operation")),
            Self::BadClientProtocolVersion => {
                ("Bad Client Protocol Version", Some("invalid client protocol"))
            }
            Self::MaxPayloadExceeded => {
                ("Maximum Message Payload Exceeded", Some("Maximum Payload Violation"))
            }
            Self::MaxControlLineExceeded => {
                ("Maximum Control Line Exceeded", Some("maximum control line exceeded"))
            }
            Self::MaxConnectionsExceeded => {
                ("Maximum Connections Exceeded", Some("maximum connections exceeded"))
            }
            Self::MaxAccountConnectionsExceeded => (
                "Maximum Account Connections Exceeded",
                Some("maximum account active connections exceeded"),
            ),
            Self::MaxUserConnectionsExceeded => {
                ("Maximum User Connections Exceeded", Some("maximum user connections exceeded"))
            }
            Self::MaxSubscriptionsExceeded => {
                ("Maximum Subscriptions Exceeded", Some("maximum subscriptions exceeded"))
            }
            Self::MessageHeaderViolation => {
                ("Message Header Violation", Some("message headers not supported"))
            }
            Self::NoRespondersRequiresHeaders => {
                ("No Responders Requires Headers", Some("no responders requires headers support"))
            }
            Self::DuplicateRoute => ("Duplicate Route", None),
            Self::RouteRemoved => ("Route Removed", None),
            Self::ClusterNameConflict => ("Cluster Name Conflict", None),
            Self::DuplicateServerName => ("Duplicate Server Name", None),
            Self::WrongPort => ("Incorrect Port", None),
            Self::DuplicateLeafnode => {
                let name = "Duplicate Remote LeafNode Connection";
                (name, Some(name))
            }
            Self::ClusterNamesIdentical => ("Cluster Names Identical", None),
            Self::MinimumVersionRequired => ("Minimum Version Required", None),
            Self::MissingAccount => ("Missing Account", None),
            Self::ProxyNotTrusted => ("Proxy Not Trusted", Some("Authorization Violation")),
            Self::ProxyRequired => ("Proxy Required", Some("Authorization Violation")),
            Self::WrongGateway => ("Wrong Gateway", None),
            Self::Kicked => ("Kicked", None),
            Self::ServerShutdown => ("Server Shutdown", None),
        }
    }

    pub(crate) fn name(self) -> &'static str {
        self.texts().0
    }

    /// The text of the `-ERR` that is sent before the connection closes, if one is sent.
    pub(crate) fn error_text(self) -> Option<&'static str> {
        self.texts().1
    }

    pub(crate) fn is_authentication_failure(self) -> bool {
        matches!(self, Self::AuthenticationFailure | Self::ProxyNotTrusted | Self::ProxyRequired)
    }

    pub(crate) fn is_slow_consumer(self) -> bool {
        matches!(self, Self::SlowConsumerPendingBytes | Self::SlowConsumerWriteDeadline)
    }
}

impl fmt::Display for CloseReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
