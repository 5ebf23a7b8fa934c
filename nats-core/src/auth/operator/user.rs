//! Authenticates a user JWT against the account that issued it.

use super::template::Subject;
use super::{Issued, Operators};
use crate::auth::applicant::{Applicant, Halt, Judgement, Question};
use crate::auth::callout::{self, Callout};
use crate::auth::login::{Standing, Vouched};
use crate::auth::refusal::Refusal;
use crate::config::Resolver;
use crate::config::claims::to_permissions;
use crate::jwt::{Claims, Terms, UserBody};
use crate::types::CloseReason;

impl Operators {
    /// Checks that `account` issued `user`. Returns the scope of the signing key, if it has one.
    fn scope<'a>(
        &self,
        account: &'a Issued,
        user: &Claims<UserBody>,
    ) -> Result<Option<&'a Terms>, Refusal> {
        let is_strict = self.signers.get(&account.claims.issuer) == Some(&true);
        match account.claims.nats.scope_of(&user.issuer) {
            Some(Some(_)) if !user.nats.terms.is_empty() => Err(Refusal::BeyondScope),
            Some(scope) => Ok(scope),
            None if user.issuer == account.claims.subject && !is_strict => Ok(None),
            None => Err(Refusal::UnknownIssuer),
        }
    }
}

impl Applicant<'_> {
    pub(in crate::auth) fn judge_by_operators(&self, operators: &Operators) -> Judgement {
        if let Some(vouched) = &self.login.vouched {
            return self.judge_vouched(operators, vouched);
        }
        let user = self.login.claims.as_deref().ok_or(Refusal::NoJwt)?;
        let account = self.account_of(operators, user)?;
        let Claims { subject: key, nats: body, .. } = &account.claims;
        let options = self.router.options();
        let pinned = &options.trust.pinned_accounts;
        let is_system = options.system_account.as_ref() == Some(key);
        Refusal::NotPinned.unless(pinned.is_empty() || pinned.contains(key) || is_system)?;

        let scope = operators.scope(account, user)?;
        match scope.unwrap_or(&user.nats.terms).bearer_token {
            true => Refusal::Bearer.unless(!body.limits.disallow_bearer)?,
            false => Refusal::WrongSignature.unless(self.login.holds_key)?,
        }
        let admission = self.admit_issued(account, user, scope)?;
        match &body.authorization.auth_users[..] {
            [] => Ok(admission),
            exempt if exempt.contains(&user.subject) => Ok(callout::shield(admission, key)),
            _ => Err(Halt::Ask(Question::Callout(Callout {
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
    ) -> Judgement<&'o Issued> {
        let key = user.account();
        operators.accounts.get(key).ok_or_else(|| {
            let may_be_on_disk =
                matches!(self.router.options().trust.resolver, Some(Resolver::Full(_)))
                    && self.login.standing == Standing::Waiting
                    && self.login.sought_account.as_deref() != Some(key);
            match may_be_on_disk {
                true => Halt::Ask(Question::Account(key.into())),
                false => Refusal::UnknownAccount.into(),
            }
        })
    }

    fn judge_vouched(
        &self,
        operators: &Operators,
        Vouched { by, claims: user }: &Vouched,
    ) -> Judgement {
        let service = operators.accounts.get(by).ok_or(Refusal::CalloutIssuer)?;
        let mut allowed = service.claims.nats.authorization.allowed_accounts.iter().chain([by]);
        Refusal::CalloutIssuer.unless(allowed.any(|key| key == "*" || key == user.account()))?;
        let account = self.account_of(operators, user)?;
        let admission = self.admit_issued(account, user, operators.scope(account, user)?)?;
        Ok(callout::shield(admission, by).under_name(user))
    }

    fn admit_issued(
        &self,
        account: &Issued,
        user: &Claims<UserBody>,
        scope: Option<&Terms>,
    ) -> Judgement {
        let account = &account.claims;
        Refusal::AccountExpired.unless(account.is_in_force(self.date))?;
        Refusal::Revoked.unless(!account.nats.revocations.covers(user))?;
        let permissions = match scope.and_then(|scope| to_permissions(&scope.permissions)) {
            Some(template) => {
                Some(Subject { user, account }.fill(template).ok_or(Refusal::Permissions)?)
            }
            None => to_permissions(&user.nats.terms.permissions),
        };
        let mut admission = self.admit_on_terms(&account.subject, user, scope, permissions)?;
        admission.end_by(account.expiry(), CloseReason::AccountExpired);
        Ok(admission)
    }
}
