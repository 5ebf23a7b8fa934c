//! Authenticates a user JWT against the account that issued it.

use super::template::TemplateContext;
use super::{Operators, VerifiedAccount};
use crate::auth::callout::{self, Callout};
use crate::auth::login::{CalloutUser, LoginState};
use crate::auth::login_attempt::{Admission, LoginAttempt, NotAdmitted, PendingCheck};
use crate::auth::refusal::Refusal;
use crate::config::claims::to_permissions;
use crate::jwt::{Claims, UserBody, UserPermissionLimits};
use crate::types::CloseReason;

impl Operators {
    /// Checks that `account` issued `user`. Returns the scope of the signing key, if it has one.
    fn scope<'a>(
        &self,
        account: &'a VerifiedAccount,
        user: &Claims<UserBody>,
    ) -> Result<Option<&'a UserPermissionLimits>, Refusal> {
        let is_strict = self.signers.get(&account.claims.issuer) == Some(&true);
        match account.claims.nats.scope_of(&user.issuer) {
            Some(Some(_)) if !user.nats.permission_limits.is_empty() => {
                Err(Refusal::ScopedUserHasLimits)
            }
            Some(scope) => Ok(scope),
            None if user.issuer == account.claims.subject && !is_strict => Ok(None),
            None => Err(Refusal::UnknownIssuer),
        }
    }
}

impl LoginAttempt<'_> {
    pub(in crate::auth) fn authenticate_with_operators(
        &self,
        operators: &Operators,
    ) -> Result<Admission, NotAdmitted> {
        if let Some(callout_user) = &self.login.callout_user {
            return self.authenticate_callout_user(operators, callout_user);
        }
        let user = self.login.claims.as_deref().ok_or(Refusal::NoJwt)?;
        let options = self.router.options();
        let pinned = &options.trust.pinned_accounts;
        let mut allowed = pinned.iter().chain(&options.system_account);
        Refusal::NotPinned.unless(pinned.is_empty() || allowed.any(|key| key == user.account()))?;
        let account = self.account_of(operators, user)?;
        let Claims { subject: key, nats: body, .. } = &account.claims;

        let scope = operators.scope(account, user)?;
        match scope.unwrap_or(&user.nats.permission_limits).bearer_token {
            true => Refusal::Bearer.unless(!body.limits.disallow_bearer)?,
            false => Refusal::WrongSignature.unless(self.login.has_signed_nonce)?,
        }
        let admission = self.admit_account_user(account, user, scope)?;
        match &body.authorization.auth_users[..] {
            [] => Ok(admission),
            exempt if exempt.contains(&user.subject) => {
                Ok(callout::deny_callout_subject(admission, key))
            }
            _ => Err(NotAdmitted::Pending(PendingCheck::Callout(Callout {
                account: key.clone(),
                issuer: key.clone(),
                xkey: Some(body.authorization.xkey.clone()).filter(|xkey| !xkey.is_empty()),
            }))),
        }
    }

    fn account_of<'o>(
        &self,
        operators: &'o Operators,
        user: &Claims<UserBody>,
    ) -> Result<&'o VerifiedAccount, NotAdmitted> {
        let key = user.account();
        let known = operators.accounts.get(key);
        let may_search = operators.can_fetch
            && self.login.state == LoginState::Pending
            && self.login.searched_account.as_deref() != Some(key);
        if may_search
            && (known.is_none_or(|it| it.claims.has_expired(self.date))
                || operators.awaited_account(key).is_some())
        {
            return Err(NotAdmitted::Pending(PendingCheck::Account(key.into())));
        }
        Ok(known.ok_or(Refusal::UnknownAccount)?)
    }

    fn authenticate_callout_user(
        &self,
        operators: &Operators,
        CalloutUser { callout_account, claims: user }: &CalloutUser,
    ) -> Result<Admission, NotAdmitted> {
        let service = operators.accounts.get(callout_account).ok_or(Refusal::CalloutIssuer)?;
        let mut allowed =
            service.claims.nats.authorization.allowed_accounts.iter().chain([callout_account]);
        Refusal::CalloutIssuer.unless(allowed.any(|key| key == "*" || key == user.account()))?;
        let account = self.account_of(operators, user)?;
        let admission = self.admit_account_user(account, user, operators.scope(account, user)?)?;
        Ok(callout::deny_callout_subject(admission, callout_account).with_name_from(user))
    }

    fn admit_account_user(
        &self,
        account: &VerifiedAccount,
        user: &Claims<UserBody>,
        scope: Option<&UserPermissionLimits>,
    ) -> Result<Admission, NotAdmitted> {
        let account = &account.claims;
        Refusal::AccountExpired.unless(account.is_valid_at(self.date))?;
        Refusal::Revoked.unless(!account.nats.revocations.is_revoked(user))?;
        let permissions = match scope.and_then(|scope| to_permissions(&scope.permissions)) {
            Some(template) => Some(
                TemplateContext { user, account }
                    .fill(template)
                    .ok_or(Refusal::InvalidPermissions)?,
            ),
            None => to_permissions(&user.nats.permission_limits.permissions),
        };
        let mut admission = self.admit_jwt_user(&account.subject, user, scope, permissions)?;
        admission.expire_by(account.expiry(), CloseReason::AccountExpired);
        Ok(admission)
    }
}
