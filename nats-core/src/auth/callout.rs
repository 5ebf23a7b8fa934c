//! Auth callout: an external service, itself a NATS client, authenticates the other clients.

use alloc::string::String;

use super::login_attempt::{Admission, LoginAttempt, NotAdmitted, PendingCheck};
use super::refusal::Refusal;
use crate::config::claims::to_permissions;
use crate::config::{Account, AuthCallout};
use crate::jwt::{Claims, UserBody};
use crate::protocol::AUTH_CALLOUT_SUBJECT;

/// The auth callout service to send a login to.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Callout {
    pub(super) account: String,
    /// The public key that is expected to sign the response.
    pub(super) issuer: String,
    pub(super) xkey: Option<String>,
}

/// Denies the clients in the callout account publishing to the callout subject, so that they cannot
/// forge the server's requests.
pub(super) fn deny_callout_subject(mut admission: Admission, callout_account: &str) -> Admission {
    if admission.account == callout_account {
        admission
            .permissions
            .get_or_insert_default()
            .publish
            .deny
            .push(AUTH_CALLOUT_SUBJECT.into());
    }
    admission
}

impl LoginAttempt<'_> {
    pub(super) fn authenticate_with_callout(
        &self,
        callout: &AuthCallout,
    ) -> Result<Admission, NotAdmitted> {
        let admission = match &self.login.callout_user {
            Some(callout_user) => self.admit_callout_user(callout, &callout_user.claims)?,
            None => self.authenticate_locally_or_call_out(callout)?,
        };
        Ok(deny_callout_subject(admission, &callout.account))
    }

    fn authenticate_locally_or_call_out(
        &self,
        callout: &AuthCallout,
    ) -> Result<Admission, NotAdmitted> {
        let AuthCallout { account, issuer, xkey, auth_users, allowed_accounts } = callout;
        let is_auth_user = |name: &str| auth_users.iter().any(|user| user == name);
        let is_delegated = |account: &String| {
            allowed_accounts.is_empty()
                || allowed_accounts.contains(account)
                || account == Account::GLOBAL
        };
        let local_result = self.authenticate_with_config();
        let is_final = match &local_result {
            Ok(admission) => is_auth_user(&admission.user) || !is_delegated(&admission.account),
            Err(NotAdmitted::Refused(Refusal::NeedsProxy)) => true,
            Err(NotAdmitted::Refused(_)) => is_auth_user(self.login.credentials.display_name()),
            Err(NotAdmitted::Pending(_)) => true,
        };
        if is_final {
            return local_result;
        }
        let (account, issuer, xkey) = (account.clone(), issuer.clone(), xkey.clone());
        Err(NotAdmitted::Pending(PendingCheck::Callout(Callout { account, issuer, xkey })))
    }

    fn admit_callout_user(
        &self,
        callout: &AuthCallout,
        user: &Claims<UserBody>,
    ) -> Result<Admission, NotAdmitted> {
        Refusal::CalloutIssuer
            .unless(user.issuer == callout.issuer && user.nats.issuer_account.is_empty())?;
        let permissions = to_permissions(&user.nats.permission_limits.permissions);
        Ok(self.admit_jwt_user(&user.audience, user, None, permissions)?.with_name_from(user))
    }
}
