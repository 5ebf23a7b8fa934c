use core::fmt;

/// Why a connection ended. It displays as the Go server's monitoring spells it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CloseReason {
    /// The client hung up.
    ClientClosed,
    /// The client sent no credentials in time.
    AuthenticationTimeout,
    /// The client's credentials were refused.
    AuthenticationFailure,
    /// The user's JWT expired, or the time of day that it allows is over.
    UserExpired,
    /// The JWT of the user's account expired, or the account was deleted.
    AccountExpired,
    /// The account revoked the user's JWT.
    CredentialsRevoked,
    /// The TLS handshake failed or took too long.
    TlsHandshakeFailure,
    /// More than `max_pending` bytes waited for the client.
    SlowConsumerPendingBytes,
    /// The client took longer than `write_deadline` to accept what waited for it.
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
    /// The client's account already had all the connections that it may have.
    MaxAccountConnectionsExceeded,
    /// The client's user already had all the connections that it may have.
    MaxUserConnectionsExceeded,
    /// The client held more subscriptions than a lowered limit allows.
    MaxSubscriptionsExceeded,
    /// The client sent headers without having declared them.
    MessageHeaderViolation,
    /// CONNECT asked for `no_responders` without `headers`.
    NoRespondersRequiresHeaders,
    /// A request in the system account closed it.
    Kicked,
    /// There is another route to the same server, or it leads to this one.
    DuplicateRoute,
    /// A reload took the route out of the options.
    RouteRemoved,
    /// The other server is in another cluster, or this one has changed its name.
    ClusterNameConflict,
    /// The other server has the name of this one.
    DuplicateServerName,
    /// One end is not what that port is for.
    WrongPort,
    /// The same leaf has connected again.
    DuplicateLeafnode,
    /// A leaf is in a cluster with the name of its hub's.
    ClusterNamesIdentical,
    /// A leaf is older than `min_version`.
    MinimumVersionRequired,
    /// The account that a remote names does not exist.
    MissingAccount,
    /// The server stopped.
    ServerShutdown,
}

impl CloseReason {
    /// The reason's name, and the text of the `-ERR` that tells the client.
    fn wording(self) -> (&'static str, Option<&'static str>) {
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
            Self::Kicked => ("Kicked", None),
            Self::ServerShutdown => ("Server Shutdown", None),
        }
    }

    pub(crate) fn name(self) -> &'static str {
        self.wording().0
    }

    /// The text of the `-ERR` that is sent before the connection closes, if one is sent.
    pub(crate) fn error_text(self) -> Option<&'static str> {
        self.wording().1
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
