use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use super::{Account, Permissions, User};
use crate::config::Secret;
use crate::config::validate::{CheckResult, require};
use crate::jwt::KeyKind;

/// The top-level `authorization` block: the credentials for the global account. If neither this
/// block nor any account sets credentials, clients need none.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Authorization {
    /// A token shared by all clients, or its bcrypt hash.
    pub token: Option<Secret>,
    /// A user name shared by all clients.
    pub user: Option<String>,
    /// The password of `user`, or its bcrypt hash.
    pub password: Option<Secret>,
    /// Users with credentials of their own.
    pub users: Vec<User>,
    /// The permissions of `users` that have none of their own.
    pub default_permissions: Option<Permissions>,
    /// How long a client has to authenticate. The default is two seconds or, with TLS, the TLS
    /// timeout plus one second.
    pub timeout: Option<Duration>,
    /// The auth callout service, which authenticates every client except its `auth_users`.
    pub callout: Option<AuthCallout>,
    /// Whether the clients with `token` or `user` must connect through a
    /// [trusted proxy](crate::config::Options::trusted_proxies). Each of `users` has its own setting.
    pub proxy_required: bool,
    /// Whether the configuration has an `authorization` block that sets no credentials.
    pub(crate) is_bare_block: bool,
}

impl Authorization {
    /// Whether the configuration has an `authorization` block, even an empty one, or sets
    /// credentials or a callout in code.
    pub(crate) fn is_declared(&self) -> bool {
        let has_secret = self.token.is_some() || self.user.is_some();
        self.is_bare_block || has_secret || !self.users.is_empty() || self.callout.is_some()
    }
}

/// The `auth_callout` block: an external service that authenticates clients.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct AuthCallout {
    /// The public account key that signs the service's user JWTs.
    pub issuer: String,
    /// The account in which the service receives requests.
    pub account: String,
    /// The users that bypass the callout, so that the service itself can connect.
    pub auth_users: Vec<String>,
    /// The public curve key that requests are encrypted for.
    pub xkey: Option<String>,
    /// If not empty, configured users of accounts that are not in this list bypass the callout.
    pub allowed_accounts: Vec<String>,
}

impl AuthCallout {
    /// A service in the global account, with no encryption.
    pub fn new(issuer: impl Into<String>, auth_users: Vec<String>) -> Self {
        let (issuer, account) = (issuer.into(), Account::GLOBAL.into());
        Self { issuer, account, auth_users, xkey: None, allowed_accounts: Vec::new() }
    }

    pub(in crate::config) fn check(&self) -> CheckResult {
        require(
            KeyKind::Account.is_public_key(&self.issuer),
            "the issuer must be a valid public account nkey",
        )?;
        require(!self.auth_users.is_empty(), "callouts require authorized users to be specified")?;
        require(
            self.xkey.iter().all(|key| KeyKind::Curve.is_public_key(key)),
            "the xkey must be a valid public xkey",
        )
    }
}
