//! One connection's credentials and authentication state.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::sync::Arc;

use super::proxy::ProxyTrust;
use crate::config::Secret;
use crate::jwt::{Claims, UserBody};
use crate::protocol::Connect;
use crate::router::{Grant, Principal};
use crate::transport::Cookies;
use crate::types::{CloseReason, Date};

/// The credentials that a client sent. Missing fields are empty.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Credentials {
    pub(super) user: String,
    pub(super) password: Secret,
    pub(super) token: Secret,
    pub(super) nkey: String,
    pub(super) jwt: Secret,
    pub(super) signature: Secret,
    pub(super) proxy_signature: Secret,
}

impl Credentials {
    /// The credentials in a CONNECT. A WebSocket client's cookies fill in the missing fields.
    pub(crate) fn new(connect: &Connect, cookies: Option<&Cookies>) -> Self {
        let Cookies { jwt, user, password, token } = cookies.cloned().unwrap_or_default();
        Self {
            user: or_cookie(&connect.user, user),
            password: or_cookie(&connect.pass, password),
            token: or_cookie(&connect.auth_token, token),
            nkey: connect.nkey.clone(),
            jwt: or_cookie(&connect.jwt, jwt),
            signature: connect.sig.clone(),
            proxy_signature: connect.proxy_sig.clone(),
        }
    }

    /// Whether there is no user name, NKey, password or token.
    pub(super) fn is_anonymous(&self) -> bool {
        let parts = [&self.user, &self.nkey, self.password.expose(), self.token.expose()];
        parts.iter().all(|part| part.is_empty())
    }

    /// The claimed NKey or user name, for display. A token is redacted.
    pub(super) fn display_name(&self) -> &str {
        match (&*self.nkey, &*self.user, self.token.expose()) {
            ("", "", "") => "",
            ("", "", _) => "[REDACTED]",
            ("", user, _) => user,
            (nkey, ..) => nkey,
        }
    }
}

fn or_cookie<T: Clone + Default + PartialEq>(given: &T, cookie: Option<T>) -> T {
    cookie.filter(|_| *given == T::default()).unwrap_or_else(|| given.clone())
}

/// The progress of a login.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum LoginState {
    /// The connection has sent no credentials yet.
    #[default]
    AwaitingCredentials,
    /// The connection's input is paused until a pending check completes.
    Pending,
    /// The connection is authenticated, and remains so while a later check is pending.
    Admitted,
    Refused,
}

/// A connection's credentials, and the results of the checks on them. An anonymous client of a
/// server without authentication has no login.
#[derive(Debug, Default)]
pub(crate) struct Login {
    pub(crate) state: LoginState,
    /// The nonce that the client was sent in INFO.
    pub(crate) nonce: Option<Box<str>>,
    /// When the credentials expire, and the reason that the connection then closes with.
    pub(crate) expiry: Option<(Date, CloseReason)>,
    pub(crate) principal: Option<Arc<Principal>>,
    pub(super) credentials: Credentials,
    /// Until this is true, `claims` is `None` and `has_signed_nonce` is false.
    pub(super) are_signatures_checked: bool,
    /// The claims of `credentials.jwt`, if the JWT's signature is valid.
    pub(super) claims: Option<Box<Claims<UserBody>>>,
    /// Whether the client signed the nonce with the key that its JWT or NKey names.
    pub(super) has_signed_nonce: bool,
    pub(super) proxy: ProxyTrust,
    /// The request number of the pending check, or 0. The result of any other check is stale.
    pub(super) pending_request: u64,
    /// The last bcrypt hash that was checked, and whether the client's password or token matched
    /// it.
    pub(super) password_result: Option<(Secret, bool)>,
    /// The UTC offset, in seconds, of the time zone of the JWT's allowed connection times.
    pub(super) utc_offset: Option<i32>,
    /// The account that the resolver was last asked for.
    pub(super) searched_account: Option<Box<str>>,
    pub(super) callout_user: Option<Box<CalloutUser>>,
    /// The first grant of a leaf. The leaf enforces the permissions that it was sent, so those
    /// cannot change.
    pub(super) fixed_grant: Option<Box<Grant>>,
}

/// A user JWT from an auth callout.
#[derive(Debug)]
pub(super) struct CalloutUser {
    /// The account of the callout service that issued the JWT.
    pub(super) callout_account: String,
    pub(super) claims: Claims<UserBody>,
}

impl Login {
    pub(super) fn new(credentials: Credentials, nonce: Option<Box<str>>) -> Self {
        Self { state: LoginState::Pending, nonce, credentials, ..Self::default() }
    }

    /// The claims that the login is authenticated by: the callout's if there are any, else the
    /// client's.
    pub(super) fn effective_claims(&self) -> Option<&Claims<UserBody>> {
        self.callout_user
            .as_ref()
            .map(|callout_user| &callout_user.claims)
            .or(self.claims.as_deref())
    }

    /// The type of credential and the claimed user name, for logs and reports. Secrets are
    /// redacted.
    pub(super) fn claimed_user(&self) -> Option<(&'static str, &str)> {
        let Credentials { user, nkey, token, .. } = &self.credentials;
        let (kind, name) = match &self.claims {
            Some(claims) => ("JWT User", &*claims.subject),
            None if !nkey.is_empty() => ("Nkey", &**nkey),
            None if !user.is_empty() => ("User", &**user),
            None if !token.expose().is_empty() => ("Token", self.credentials.display_name()),
            None => return None,
        };
        // A misconfigured client may send its seed, which is two characters longer than a public
        // key.
        let is_seed = name.starts_with('S') && name.len() == 58;
        Some((kind, if is_seed { "[REDACTED]" } else { name }))
    }
}
