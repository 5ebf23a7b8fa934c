//! Sends requests to an auth callout service, and validates its responses.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::wire::{AuthorizationRequest, AuthorizationResponse};
use super::{StepContext, new_inbox};
use crate::auth::Authenticator;
use crate::auth::authenticator::AuthRequestId;
use crate::auth::callout::Callout;
use crate::auth::login::CalloutUser;
use crate::jwt::nkey::{KeyKind, KeyPair, PublicKey};
use crate::jwt::xkey::CurveKeyPair;
use crate::jwt::{self, Claims, JwtError, UserBody, unix_seconds};
use crate::protocol::header::Builder;
use crate::protocol::{AUTH_CALLOUT_SUBJECT, Message};
use crate::router::Router;
use crate::types::{Level, Time};

#[derive(Default)]
pub(super) struct Callouts {
    /// Keyed by request number, which is also the tag of the reply subscription.
    pending: BTreeMap<u64, PendingCallout>,
    /// The server's xkey, generated on first use.
    curve: Option<CurveKeyPair>,
}

struct PendingCallout {
    request_id: AuthRequestId,
    callout: Callout,
    /// A key generated for this request. The response must have it as its subject, which prevents
    /// replay.
    user_key: String,
    deadline: Time,
}

#[derive(Debug, thiserror::Error)]
enum ResponseError {
    #[error("Auth callout violation: no reason supplied")]
    Empty,
    #[error("Error decrypting auth callout response")]
    Decrypt,
    #[error("Auth callout response is not valid: {0}")]
    Jwt(#[from] JwtError),
    #[error("Auth callout violation: auth callout response is not for expected user")]
    WrongUser,
    #[error("Auth callout violation: auth callout response is not for server")]
    WrongServer,
    #[error("Auth callout response is expired or not yet valid")]
    Expired,
    #[error("Auth callout service returned an error: {}", .0.escape_debug())]
    Denied(String),
    #[error("Auth callout signing key is unknown")]
    UnknownSigner,
}

impl Callouts {
    pub(super) fn start(
        &mut self,
        request_id: AuthRequestId,
        callout: Callout,
        step: &mut StepContext<'_>,
    ) {
        let router = &*step.cx.router;
        let (Some(account), true) =
            (router.account_id(&callout.account), step.auth.is_pending(request_id, router))
        else {
            return step.fail_check(request_id);
        };
        let entropy = &mut step.auth.entropy;
        let user_key = KeyPair::generate(KeyKind::User, entropy).public().into();
        let (reply, unique) = new_inbox(entropy);
        let encryption_keys = callout.curve_key().map(|service_key| {
            (&*self.curve.get_or_insert_with(|| CurveKeyPair::generate(entropy)), service_key)
        });
        let deadline = step.cx.now + router.options().effective_auth_timeout();
        let pending = PendingCallout { request_id, callout, user_key, deadline };

        let server_xkey = encryption_keys.map(|(server_key, _)| &*server_key.public);
        let mut payload = pending.request(step.auth, router, &unique, server_xkey, step.cx.now);
        let mut headers = Vec::new();
        if let Some((server_key, service_key)) = encryption_keys {
            payload = server_key.seal(&payload, service_key, &mut step.auth.entropy);
            Builder::extending(&mut headers, b"")
                .add("Nats-Server-Xkey", &server_key.public)
                .finish();
        }
        let (subject, reply, headers) =
            (AUTH_CALLOUT_SUBJECT.as_bytes(), reply.as_bytes(), &headers[..]);
        step.send_queue.subscribe(account, reply, None, request_id.number);
        step.send_queue
            .publish(account, Message { subject, reply: Some(reply), headers, payload: &payload });
        self.pending.insert(request_id.number, pending);
    }

    pub(super) fn handle_response(
        &mut self,
        number: u64,
        payload: &[u8],
        step: &mut StepContext<'_>,
    ) {
        let Some(pending) = self.pending.remove(&number) else {
            return;
        };
        step.send_queue.unsubscribe(number);
        match pending.read_response(
            payload,
            self.curve.as_ref(),
            step.auth,
            step.cx.router,
            step.cx.now,
        ) {
            Ok(claims) => {
                let callout_user = CalloutUser { callout_account: pending.callout.account, claims };
                step.complete_check(pending.request_id, |login| {
                    login.callout_user = Some(Box::new(callout_user))
                });
            }
            Err(error) => {
                step.cx.out.log(Level::Warn, format!("{error}"));
                step.fail_check(pending.request_id);
            }
        }
    }

    /// Fails the requests that have timed out. Returns the next deadline.
    pub(super) fn expire(&mut self, step: &mut StepContext<'_>) -> Option<Time> {
        loop {
            let oldest = self.pending.first_entry()?;
            if oldest.get().deadline > step.cx.now {
                return Some(oldest.get().deadline);
            }
            let (number, pending) = oldest.remove_entry();
            step.send_queue.unsubscribe(number);
            step.fail_check(pending.request_id);
        }
    }
}

impl Callout {
    fn curve_key(&self) -> Option<PublicKey> {
        self.xkey.as_ref().map(|key| {
            PublicKey::parse(key, KeyKind::Curve)
                .expect("the xkey is validated with the config or account JWT")
        })
    }
}

impl PendingCallout {
    fn request(
        &self,
        auth: &Authenticator,
        router: &Router,
        id: &str,
        xkey: Option<&str>,
        now: Time,
    ) -> Vec<u8> {
        let claims = Claims {
            audience: "nats-authorization-request".into(),
            expires: unix_seconds(router.date(self.deadline)),
            id: id.into(),
            issued_at: unix_seconds(router.date(now)),
            issuer: auth.key.pair().public().into(),
            name: String::new(),
            not_before: 0,
            subject: self.callout.issuer.clone(),
            nats: AuthorizationRequest::new(
                router,
                router.peer(self.request_id.connection),
                auth.login(self.request_id.connection).expect("a pending check belongs to a login"),
                &self.user_key,
                xkey,
            ),
        };
        claims.encode(auth.key.pair()).into()
    }

    /// Validates a response, and returns the user JWT in it. The issuer of that JWT is checked
    /// later, when the login is authenticated.
    fn read_response(
        &self,
        payload: &[u8],
        curve: Option<&CurveKeyPair>,
        auth: &Authenticator,
        router: &Router,
        now: Time,
    ) -> Result<Claims<UserBody>, ResponseError> {
        let decrypted = match curve.zip(self.callout.curve_key()) {
            _ if payload.is_empty() => return Err(ResponseError::Empty),
            Some((server_key, service_key)) if !payload.starts_with(jwt::PREFIX.as_bytes()) => {
                Some(server_key.open(payload, service_key).ok_or(ResponseError::Decrypt)?)
            }
            _ => None,
        };
        let text = String::from_utf8_lossy(decrypted.as_deref().unwrap_or(payload));
        let response = Claims::<AuthorizationResponse>::decode(&text)?;
        let is_unknown_signer =
            auth.verified_account(&self.callout.account).is_some_and(|account| {
                response.issuer != account.claims.subject
                    && account.claims.nats.scope_of(&response.issuer).is_none()
            });
        if response.subject != self.user_key {
            Err(ResponseError::WrongUser)
        } else if response.audience != router.id() {
            Err(ResponseError::WrongServer)
        } else if !response.is_valid_at(router.date(now)) {
            Err(ResponseError::Expired)
        } else if !response.nats.error.is_empty() {
            Err(ResponseError::Denied(response.nats.error))
        } else if is_unknown_signer && decrypted.is_none() {
            Err(ResponseError::UnknownSigner)
        } else {
            let user = Claims::<UserBody>::decode(&response.nats.jwt)?;
            (user.subject == self.user_key).then_some(user).ok_or(ResponseError::WrongUser)
        }
    }
}
