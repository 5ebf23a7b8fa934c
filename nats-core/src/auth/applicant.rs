//! Authenticates a login: chooses the method, and has the checks that the methods share.

use alloc::string::String;
use alloc::sync::Arc;

use super::callout::Callout;
use super::computation::Check;
use super::entrance::Entrance;
use super::password::PasswordCheck;
use super::refusal::Refusal;
use super::{Authenticator, Login};
use crate::config::claims::allows_connection_type;
use crate::config::{Permissions, Secret};
use crate::jwt::{Claims, Terms, UserBody};
use crate::router::{Peer, Principal, Router, UserLimits};
use crate::types::{CloseReason, Date};

/// A login, and the settings and state that it is authenticated against.
pub(super) struct Applicant<'a> {
    pub(super) router: &'a Router,
    pub(super) gate: &'a Authenticator,
    pub(super) peer: &'a Peer,
    pub(super) login: &'a Login,
    pub(super) entrance: Entrance<'a>,
    pub(super) date: Date,
}

pub(super) type Judgement<T = Admission> = Result<T, Halt>;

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
pub(super) enum Halt {
    Refuse(Refusal),
    Ask(Question),
}

/// A check that takes time, and so is run by the [`AuthService`](super::AuthService).
#[derive(Debug, Clone, PartialEq)]
pub(super) enum Question {
    Check(Check),
    /// Find the UTC offset of this time zone. An empty name means the server's local zone.
    UtcOffset(String),
    Callout(Callout),
    /// Look for the account with this key in the resolver's directory, where its file may have been
    /// added by hand.
    Account(String),
}

impl From<Refusal> for Halt {
    fn from(refusal: Refusal) -> Self {
        Self::Refuse(refusal)
    }
}

impl Admission {
    pub(super) fn new(account: &str, user: &str) -> Self {
        Self { account: account.into(), user: user.into(), ..Self::default() }
    }

    /// Uses the JWT's `name`, if any, as the user name. The subject of a callout's JWT is only a
    /// temporary key.
    pub(super) fn under_name(mut self, claims: &Claims<UserBody>) -> Self {
        if !claims.name.is_empty() {
            self.user.clone_from(&claims.name);
        }
        self
    }

    /// Sets the expiry to `time`, unless the current expiry is earlier.
    pub(super) fn end_by(&mut self, time: Option<Date>, reason: CloseReason) {
        let ends = self.expiry.into_iter().chain(time.map(|time| (time, reason)));
        self.expiry = ends.min_by_key(|(time, _)| *time);
    }
}

impl Applicant<'_> {
    /// Authenticates the login by the method that the options select. Changes no state.
    pub(super) fn judge(&self) -> Judgement {
        if !self.gate.is_required(self.router.options(), &self.entrance) {
            return Ok(Admission::new(self.entrance.open_account, ""));
        }
        if self.entrance.is_for_routes {
            return self.judge_route();
        }
        if let Some(check) = self.login.unchecked_signatures(&self.router.options().trust) {
            return Err(Halt::Ask(Question::Check(Check::Signatures(check))));
        }
        match (&self.gate.operators, &self.router.options().authorization.callout) {
            _ if self.entrance.has_leaf_users => self.judge_by_configuration(),
            (Some(operators), _) => self.judge_by_operators(operators),
            (None, Some(callout)) => self.judge_by_callout(callout),
            (None, None) => self.judge_by_configuration(),
        }
    }

    /// Compares a password or token with the configured one, which may be a bcrypt hash.
    pub(super) fn compare(&self, expected: &Secret, given: &Secret) -> Judgement<()> {
        let matches = match &self.login.checked {
            _ if !expected.is_hashed() => expected == given,
            Some((hash, matches)) if hash == expected => *matches,
            _ => {
                let check = PasswordCheck { hash: expected.clone(), password: given.clone() };
                return Err(Halt::Ask(Question::Check(Check::Password(check))));
            }
        };
        Ok(Refusal::WrongSecret.unless(matches)?)
    }

    /// Admits the user of a trusted JWT, if the connection meets the JWT's restrictions. A signing
    /// key's `scope` replaces the JWT's own restrictions and limits.
    pub(super) fn admit_on_terms(
        &self,
        account: &str,
        claims: &Claims<UserBody>,
        scope: Option<&Terms>,
        permissions: Option<Permissions>,
    ) -> Judgement {
        let terms = scope.unwrap_or(&claims.nats.terms);
        let id = self.router.account_id(account);
        let settings = id.and_then(|id| self.router.account(id)).ok_or(Refusal::UnknownAccount)?;
        Refusal::UserExpired.unless(claims.is_in_force(self.date))?;
        Refusal::NeedsProxy.unless(!terms.proxy_required)?;
        Refusal::ConnectionType
            .unless(allows_connection_type(terms, self.entrance.connection_type))?;
        Refusal::Source.unless(terms.allows_source(self.peer.address.map(|it| it.ip())))?;
        Refusal::Permissions.unless(permissions.iter().all(|it| it.check().is_ok()))?;

        let mut admission = Admission::new(account, &claims.subject);
        admission.permissions = permissions.or_else(|| settings.default_permissions.clone());
        admission.end_by(claims.expiry(), CloseReason::UserExpired);
        admission.end_by(self.end_of_allowed_times(terms)?, CloseReason::UserExpired);
        let is_own = self.login.vouched.is_none();
        admission.principal = Some(Arc::new(Principal {
            jwt: (is_own && !terms.bearer_token)
                .then(|| self.login.credentials.jwt.expose().into()),
            issuer_key: claims.issuer.clone(),
            name: claims.name.clone(),
            tags: claims.nats.tags.clone(),
        }));
        // Go omits a zero limit, so a missing limit in a user's own JWT means zero. A missing limit
        // means unlimited in a scope, and in a callout's JWT, whose limits nats-server ignores.
        let absent = (is_own && scope.is_none()).then_some(0);
        let limit =
            |given: Option<i64>| given.filter(|&it| is_own || it != 0).or(absent)?.try_into().ok();
        admission.limits.max_subscriptions = limit(terms.subs);
        admission.limits.max_payload = limit(terms.payload);
        Ok(admission)
    }

    fn end_of_allowed_times(&self, terms: &Terms) -> Judgement<Option<Date>> {
        let Some(zone) = terms.time_zone() else {
            return Ok(None);
        };
        let offset = match self.login.utc_offset {
            _ if zone == "UTC" => 0,
            Some(offset) => offset,
            None => return Err(Halt::Ask(Question::UtcOffset(zone.into()))),
        };
        Ok(Some(terms.allowed_until(self.date, offset).ok_or(Refusal::OutsideTimes)?))
    }
}
