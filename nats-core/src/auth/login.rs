//! What is known of who a connection is.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::sync::Arc;

use crate::config::Secret;
use crate::jwt::{Claims, UserBody};
use crate::protocol::Connect;
use crate::router::{Grant, Principal};
use crate::transport::Cookies;
use crate::types::{CloseReason, Date};

/// What a client presents. Whatever it leaves out is empty.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Credentials {
    pub(super) user: String,
    pub(super) password: Secret,
    pub(super) token: Secret,
    pub(super) nkey: String,
    pub(super) jwt: Secret,
    pub(super) signature: Secret,
}

impl Credentials {
    /// Those in a CONNECT, with a WebSocket client's cookies for what it lacks.
    pub(crate) fn new(connect: &Connect, cookies: Option<&Cookies>) -> Self {
        let Cookies { jwt, user, password, token } = cookies.cloned().unwrap_or_default();
        Self {
            user: or_cookie(&connect.user, user),
            password: or_cookie(&connect.pass, password),
            token: or_cookie(&connect.auth_token, token),
            nkey: connect.nkey.clone(),
            jwt: or_cookie(&connect.jwt, jwt),
            signature: connect.sig.clone(),
        }
    }

    /// Whether it claims to be nobody in particular.
    pub(super) fn is_anonymous(&self) -> bool {
        let parts = [&self.user, &self.nkey, self.password.expose(), self.token.expose()];
        parts.iter().all(|part| part.is_empty())
    }

    /// Who it claims to be, in a form that may be shown.
    pub(super) fn shown_name(&self) -> &str {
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

/// How far a login has come.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Standing {
    /// It has presented nothing yet.
    #[default]
    Greeted,
    /// Its input waits for the answer to a question.
    Waiting,
    /// It stays so while a later question about it is open.
    Admitted,
    Refused,
}

/// A connection's credentials, and all that has been found out about them. Anonymous clients of
/// an open server have none.
#[derive(Debug, Default)]
pub(crate) struct Login {
    pub(crate) standing: Standing,
    /// What the client was given to sign.
    pub(crate) nonce: Option<Box<str>>,
    /// When its admission ends, and why.
    pub(crate) expiry: Option<(Date, CloseReason)>,
    pub(crate) principal: Option<Arc<Principal>>,
    pub(super) credentials: Credentials,
    /// Until they are, it has no `claims` and holds no key.
    pub(super) are_signatures_checked: bool,
    /// The content of `credentials.jwt`, if its issuer did sign it.
    pub(super) claims: Option<Box<Claims<UserBody>>>,
    /// Whether it signed the nonce with the key that its JWT or NKey names.
    pub(super) holds_key: bool,
    /// The number of the open question. An answer to any other comes too late.
    pub(super) question: u64,
    /// A bcrypt hash, and whether its secret matches that.
    pub(super) checked: Option<(Secret, bool)>,
    /// Of the zone that its allowed times are in, in seconds.
    pub(super) utc_offset: Option<i32>,
    /// The account that the resolver's directory was last searched for.
    pub(super) sought_account: Option<Box<str>>,
    pub(super) vouched: Option<Box<Vouched>>,
    /// The first grant of a leaf. The leaf enforces the permissions that it was sent, so they cannot change.
    pub(super) fixed_grant: Option<Box<Grant>>,
}

/// A user JWT from an auth callout.
#[derive(Debug)]
pub(super) struct Vouched {
    /// The account of the service that answered.
    pub(super) by: String,
    pub(super) claims: Claims<UserBody>,
}

impl Login {
    pub(super) fn new(credentials: Credentials, nonce: Option<Box<str>>) -> Self {
        Self { standing: Standing::Waiting, nonce, credentials, ..Self::default() }
    }

    /// The JWT that its admission rests on.
    pub(super) fn deciding_claims(&self) -> Option<&Claims<UserBody>> {
        self.vouched.as_ref().map(|vouched| &vouched.claims).or(self.claims.as_deref())
    }

    /// What kind of user it claims to be, and which, in a form that may be shown.
    pub(super) fn claim(&self) -> Option<(&'static str, &str)> {
        let Credentials { user, nkey, token, .. } = &self.credentials;
        let (kind, name) = match &self.claims {
            Some(claims) => ("JWT User", &*claims.subject),
            None if !nkey.is_empty() => ("Nkey", &**nkey),
            None if !user.is_empty() => ("User", &**user),
            None if !token.expose().is_empty() => ("Token", self.credentials.shown_name()),
            None => return None,
        };
        // A client that mixes up its keys sends the seed, which is two characters longer.
        let is_seed = name.starts_with('S') && name.len() == 58;
        Some((kind, if is_seed { "[REDACTED]" } else { name }))
    }
}
