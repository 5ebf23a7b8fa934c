//! Authenticates a login: chooses the method, and has the checks that the methods share.

use alloc::string::String;
use alloc::sync::Arc;

use super::callout::Callout;
use super::computation::Check;
use super::listener_auth::ListenerAuth;
use super::password::PasswordCheck;
use super::refusal::Refusal;
use super::{Authenticator, Login};
use crate::config::claims::allows_connection_type;
use crate::config::{Permissions, Secret};
use crate::jwt::{Claims, UserBody, UserPermissionLimits};
use crate::router::{Peer, Principal, Router, UserLimits};
use crate::types::{CloseReason, Date};

/// A login, and the settings and state that it is authenticated against.
pub(super) struct LoginAttempt<'a> {
    pub(super) router: &'a Router,
    pub(super) auth: &'a Authenticator,
    pub(super) peer: &'a Peer,
    pub(super) login: &'a Login,
    pub(super) listener: ListenerAuth<'a>,
    pub(super) date: Date,
}

/// The result of a successful authentication: the connection's account, user, permissions, limits
/// and expiry.
#[derive(Debug, Default)]
pub(super) struct Admission {
    pub(super) account: String,
    pub(super) user: String,
    pub(super) permissions: Option<Permissions>,
    pub(super) limits: UserLimits,
    pub(super) expiry: Option<(Date, CloseReason)>,
    pub(super) principal: Option<Arc<Principal>>,
}

/// Why a login is not admitted: it is refused, or waits for a check.
#[derive(Debug)]
pub(super) enum NotAdmitted {
    Refused(Refusal),
    Pending(PendingCheck),
}

/// A check that takes time, and so is run by the [`AuthService`](super::AuthService).
#[derive(Debug, Clone, PartialEq)]
pub(super) enum PendingCheck {
    Compute(Check),
    /// Find the UTC offset of this time zone. An empty name means the server's local zone.
    UtcOffset(String),
    Callout(Callout),
    /// Have the resolver load the account with this key, and the accounts that it imports from.
    Account(String),
}

impl From<Refusal> for NotAdmitted {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl Admission {
    pub(super) fn new(account: &str, user: &str) -> Self {
        Self { account: account.into(), user: user.into(), ..Self::default() }
    }

    /// Uses the JWT's `name`, if any, as the user name. The subject of a callout's JWT is only a
    /// temporary key.
    pub(super) fn with_name_from(mut self, claims: &Claims<UserBody>) -> Self {
        if !claims.name.is_empty() {
            self.user.clone_from(&claims.name);
        }
        self
    }

    /// Sets the expiry to `time`, unless the current expiry is earlier.
    pub(super) fn expire_by(&mut self, time: Option<Date>, reason: CloseReason) {
        let expiries = self.expiry.into_iter().chain(time.map(|time| (time, reason)));
        self.expiry = expiries.min_by_key(|(time, _)| *time);
    }
}

impl LoginAttempt<'_> {
    /// Authenticates the login by the method that the options select. Changes no state.
    pub(super) fn authenticate(&self) -> Result<Admission, NotAdmitted> {
        let options = self.router.options();
        let is_required = self.auth.is_required(options, &self.listener);
        if !self.listener.is_for_servers
            && (is_required || !options.trusted_proxies.is_empty())
            && let Some(check) = self.login.unchecked_signatures(options)
        {
            return Err(NotAdmitted::Pending(PendingCheck::Compute(Check::Signatures(check))));
        }
        self.check_proxy_is_trusted()?;
        if !is_required {
            return Ok(Admission::new(self.listener.anonymous_account, ""));
        }
        if self.listener.is_for_servers {
            return self.authenticate_server();
        }
        match (&self.auth.operators, &options.authorization.callout) {
            _ if self.listener.has_leaf_users => self.authenticate_with_config(),
            (Some(operators), _) => self.authenticate_with_operators(operators),
            (None, Some(callout)) => self.authenticate_with_callout(callout),
            (None, None) => self.authenticate_with_config(),
        }
    }

    /// Compares a password or token with the configured one, which may be a bcrypt hash.
    pub(super) fn check_secret(
        &self,
        expected: &Secret,
        given: &Secret,
    ) -> Result<(), NotAdmitted> {
        let matches = match &self.login.password_result {
            _ if !expected.is_hashed() => expected == given,
            Some((hash, matches)) if hash == expected => *matches,
            _ => {
                let check = PasswordCheck { hash: expected.clone(), password: given.clone() };
                return Err(NotAdmitted::Pending(PendingCheck::Compute(Check::Password(check))));
            }
        };
        Ok(Refusal::WrongSecret.unless(matches)?)
    }

    /// Admits the user of a trusted JWT, if the connection meets the JWT's restrictions. A signing
    /// key's `scope` replaces the JWT's own restrictions and limits.
    pub(super) fn admit_jwt_user(
        &self,
        account: &str,
        claims: &Claims<UserBody>,
        scope: Option<&UserPermissionLimits>,
        permissions: Option<Permissions>,
    ) -> Result<Admission, NotAdmitted> {
        let permission_limits = scope.unwrap_or(&claims.nats.permission_limits);
        let id = self.router.account_id(account);
        let settings = id.and_then(|id| self.router.account(id)).ok_or(Refusal::UnknownAccount)?;
        Refusal::UserExpired.unless(claims.is_valid_at(self.date))?;
        self.require_proxy(permission_limits.proxy_required)?;
        Refusal::ConnectionType
            .unless(allows_connection_type(permission_limits, self.listener.connection_type))?;
        Refusal::SourceAddress
            .unless(permission_limits.allows_source(self.peer.address.map(|it| it.ip())))?;
        Refusal::InvalidPermissions.unless(permissions.iter().all(|it| it.check().is_ok()))?;

        let mut admission = Admission::new(account, &claims.subject);
        admission.permissions = permissions.or_else(|| settings.default_permissions.clone());
        admission.expire_by(claims.expiry(), CloseReason::UserExpired);
        admission
            .expire_by(self.end_of_allowed_times(permission_limits)?, CloseReason::UserExpired);
        let is_client_jwt = self.login.callout_user.is_none();
        admission.principal = Some(Arc::new(Principal {
            jwt: (is_client_jwt && !permission_limits.bearer_token)
                .then(|| self.login.credentials.jwt.expose().into()),
            issuer_key: claims.issuer.clone(),
            name: claims.name.clone(),
            tags: claims.nats.tags.clone(),
        }));
        // Go omits a zero limit, so a missing limit in a user's own JWT means zero. A missing limit
        // means unlimited in a scope, and in a callout's JWT, whose limits nats-server ignores.
        let default_limit = (is_client_jwt && scope.is_none()).then_some(0);
        let limit = |given: Option<i64>| {
            given.filter(|&it| is_client_jwt || it != 0).or(default_limit)?.try_into().ok()
        };
        admission.limits.max_subscriptions = limit(permission_limits.subs);
        admission.limits.max_payload = limit(permission_limits.payload);
        Ok(admission)
    }

    fn end_of_allowed_times(
        &self,
        permission_limits: &UserPermissionLimits,
    ) -> Result<Option<Date>, NotAdmitted> {
        let Some(zone) = permission_limits.time_zone() else {
            return Ok(None);
        };
        let offset = match self.login.utc_offset {
            _ if zone == "UTC" => 0,
            Some(offset) => offset,
            None => return Err(NotAdmitted::Pending(PendingCheck::UtcOffset(zone.into()))),
        };
        Ok(Some(permission_limits.allowed_until(self.date, offset).ok_or(Refusal::OutsideTimes)?))
    }
}
