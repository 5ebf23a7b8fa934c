//! Auth callout: an external service, itself a NATS client, authenticates the other clients.

use alloc::string::String;

use super::applicant::{Admission, Applicant, Halt, Judgement, Question};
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
pub(super) fn shield(mut admission: Admission, service_account: &str) -> Admission {
    if admission.account == service_account {
        admission
            .permissions
            .get_or_insert_default()
            .publish
            .deny
            .push(AUTH_CALLOUT_SUBJECT.into());
    }
    admission
}

impl Applicant<'_> {
    pub(super) fn judge_by_callout(&self, callout: &AuthCallout) -> Judgement {
        let admission = match &self.login.vouched {
            Some(vouched) => self.admit_vouched(callout, &vouched.claims)?,
            None => self.judge_or_call_out(callout)?,
        };
        Ok(shield(admission, &callout.account))
    }

    fn judge_or_call_out(&self, callout: &AuthCallout) -> Judgement {
        let AuthCallout { account, issuer, xkey, auth_users, allowed_accounts } = callout;
        let is_auth_user = |name: &str| auth_users.iter().any(|user| user == name);
        let is_left_to_service = |account: &String| {
            allowed_accounts.is_empty()
                || allowed_accounts.contains(account)
                || account == Account::GLOBAL
        };
        let own = self.judge_by_configuration();
        let stands = match &own {
            Ok(admission) => {
                is_auth_user(&admission.user) || !is_left_to_service(&admission.account)
            }
            Err(Halt::Refuse(_)) => is_auth_user(self.login.credentials.shown_name()),
            Err(Halt::Ask(_)) => true,
        };
        if stands {
            return own;
        }
        let (account, issuer, xkey) = (account.clone(), issuer.clone(), xkey.clone());
        Err(Halt::Ask(Question::Callout(Callout { account, issuer, xkey })))
    }

    fn admit_vouched(&self, callout: &AuthCallout, user: &Claims<UserBody>) -> Judgement {
        Refusal::CalloutIssuer
            .unless(user.issuer == callout.issuer && user.nats.issuer_account.is_empty())?;
        let permissions = to_permissions(&user.nats.terms.permissions);
        Ok(self.admit_on_terms(&user.audience, user, None, permissions)?.under_name(user))
    }
}
