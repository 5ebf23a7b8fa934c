//! The reasons to refuse a login, and how each closes the connection.

use crate::types::CloseReason;

/// Why a login is refused. The reason goes only to the debug log, so that a client cannot learn
/// which part of its credentials was wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(super) enum Refusal {
    #[error("No credentials")]
    NoCredentials,
    #[error("Unknown user")]
    UnknownUser,
    #[error("User is now in another account")]
    AccountChanged,
    #[error("The permissions or limits of the leaf have changed")]
    GrantChanged,
    #[error("Wrong password or token")]
    WrongSecret,
    #[error("Signature not verified")]
    WrongSignature,
    #[error("No user for the client certificate")]
    UnknownCertificate,
    #[error("User requires a client certificate")]
    NeedsCertificate,
    #[error("Connection type not allowed")]
    ConnectionType,
    #[error("Authentication requires a valid user JWT")]
    NoJwt,
    #[error("User JWT is expired or not yet valid")]
    UserExpired,
    #[error("User JWT issuer is not known")]
    UnknownIssuer,
    #[error("Scoped users require no permissions or limits set")]
    ScopedUserHasLimits,
    #[error("The scope of the signing key has changed")]
    ScopeChanged,
    #[error("User JWT has invalid permissions")]
    InvalidPermissions,
    #[error("User authentication revoked")]
    Revoked,
    #[error("Account does not allow bearer tokens")]
    Bearer,
    #[error("proxy connection required")]
    NeedsProxy,
    #[error("proxy is not trusted")]
    UntrustedProxy,
    #[error("Bad src Ip")]
    SourceAddress,
    #[error("Outside connect times")]
    OutsideTimes,
    #[error("Account is missing")]
    UnknownAccount,
    #[error("Account JWT is expired or not yet valid")]
    AccountExpired,
    #[error("Account not listed as operator pinned account")]
    NotPinned,
    #[error("Auth callout may not issue this user")]
    CalloutIssuer,
    #[error("The check gave no answer that admits the client")]
    CheckFailed,
}

/// Whether a refused connection is sent an `-ERR` before it closes.
pub(super) enum CloseMode {
    WithError(CloseReason),
    /// No `-ERR` is sent. Some clients stop reconnecting after one, although a reconnect might
    /// succeed.
    Silent(CloseReason),
}

impl Refusal {
    /// Returns this refusal as an error unless `condition` is true.
    pub(super) fn unless(self, condition: bool) -> Result<(), Self> {
        if condition { Ok(()) } else { Err(self) }
    }

    /// The close reason of a connection that was never admitted.
    pub(super) fn close_reason(self) -> CloseReason {
        match self {
            Self::NeedsProxy => CloseReason::ProxyRequired,
            Self::UntrustedProxy => CloseReason::ProxyNotTrusted,
            _ => CloseReason::AuthenticationFailure,
        }
    }

    /// How to close a connection that was already admitted. Follows `nats-server`.
    pub(super) fn close_mode_if_admitted(self) -> CloseMode {
        match self {
            Self::UnknownUser | Self::AccountChanged | Self::GrantChanged => {
                CloseMode::Silent(CloseReason::ClientClosed)
            }
            Self::UnknownIssuer | Self::ScopeChanged => {
                CloseMode::Silent(CloseReason::AuthenticationFailure)
            }
            Self::Revoked => CloseMode::WithError(CloseReason::CredentialsRevoked),
            Self::UserExpired | Self::OutsideTimes => {
                CloseMode::WithError(CloseReason::UserExpired)
            }
            Self::AccountExpired | Self::UnknownAccount => {
                CloseMode::WithError(CloseReason::AccountExpired)
            }
            _ => CloseMode::WithError(self.close_reason()),
        }
    }
}
