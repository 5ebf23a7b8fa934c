//! Sends requests to an auth callout service, and validates its responses.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::wire::{AuthorizationRequest, AuthorizationResponse};
use super::{Turn, new_inbox};
use crate::auth::Authenticator;
use crate::auth::authenticator::AuthRequestId;
use crate::auth::callout::Callout;
use crate::auth::login::Vouched;
use crate::jwt::nkey::{KeyKind, KeyPair, PublicKey};
use crate::jwt::xkey::CurvePair;
use crate::jwt::{self, Claims, JwtError, UserBody, unix_seconds};
use crate::protocol::header::Builder;
use crate::protocol::{AUTH_CALLOUT_SUBJECT, Message};
use crate::router::Router;
use crate::types::{Level, Time};

#[derive(Default)]
pub(super) struct Callouts {
    /// Keyed by request number, which is also the tag of the reply subscription.
    pending: BTreeMap<u64, Pending>,
    /// The server's xkey, generated on first use.
    curve: Option<CurvePair>,
}

struct Pending {
    asker: AuthRequestId,
    callout: Callout,
    /// A key generated for this request. The response must have it as its subject, which prevents
    /// replay.
    user_key: String,
    deadline: Time,
}

#[derive(Debug, thiserror::Error)]
enum Violation {
    #[error("Auth callout violation: no reason supplied")]
    Empty,
    #[error("Error decrypting auth callout response")]
    Undecipherable,
    #[error("Auth callout response is not valid: {0}")]
    Jwt(#[from] JwtError),
    #[error("Auth callout violation: auth callout response is not for expected user")]
    OtherUser,
    #[error("Auth callout violation: auth callout response is not for server")]
    OtherServer,
    #[error("Auth callout response is expired or not yet valid")]
    Expired,
    #[error("Auth callout service returned an error: {}", .0.escape_debug())]
    Denied(String),
    #[error("Auth callout signing key is unknown")]
    UnknownSigner,
}

impl Callouts {
    pub(super) fn ask(&mut self, asker: AuthRequestId, callout: Callout, turn: &mut Turn<'_>) {
        let router = &*turn.cx.router;
        let (Some(account), true) =
            (router.account_id(&callout.account), turn.auth.is_pending(asker, router))
        else {
            return turn.give_up(asker);
        };
        let entropy = &mut turn.auth.entropy;
        let user_key = KeyPair::generate(KeyKind::User, entropy).public().into();
        let (reply, unique) = new_inbox(entropy);
        let sealing = callout.curve_key().map(|theirs| {
            (&*self.curve.get_or_insert_with(|| CurvePair::generate(entropy)), theirs)
        });
        let deadline = turn.cx.now + router.options().effective_auth_timeout();
        let pending = Pending { asker, callout, user_key, deadline };

        let own_xkey = sealing.map(|(own, _)| &*own.public);
        let mut payload = pending.request(turn.auth, router, &unique, own_xkey, turn.cx.now);
        let mut headers = Vec::new();
        if let Some((own, theirs)) = sealing {
            payload = own.seal(&payload, theirs, &mut turn.auth.entropy);
            Builder::extending(&mut headers, b"").add("Nats-Server-Xkey", &own.public).finish();
        }
        let (subject, reply, headers) =
            (AUTH_CALLOUT_SUBJECT.as_bytes(), reply.as_bytes(), &headers[..]);
        turn.mail.subscribe(account, reply, None, asker.number);
        turn.mail
            .publish(account, Message { subject, reply: Some(reply), headers, payload: &payload });
        self.pending.insert(asker.number, pending);
    }

    pub(super) fn handle_response(&mut self, number: u64, payload: &[u8], turn: &mut Turn<'_>) {
        let Some(pending) = self.pending.remove(&number) else {
            return;
        };
        turn.mail.unsubscribe(number);
        match pending.read_response(
            payload,
            self.curve.as_ref(),
            turn.auth,
            turn.cx.router,
            turn.cx.now,
        ) {
            Ok(claims) => {
                let vouched = Vouched { by: pending.callout.account, claims };
                turn.answer(pending.asker, |login| login.vouched = Some(Box::new(vouched)));
            }
            Err(violation) => {
                turn.cx.out.log(Level::Warn, format!("{violation}"));
                turn.give_up(pending.asker);
            }
        }
    }

    /// Fails the requests that have timed out. Returns the next deadline.
    pub(super) fn expire(&mut self, turn: &mut Turn<'_>) -> Option<Time> {
        loop {
            let oldest = self.pending.first_entry()?;
            if oldest.get().deadline > turn.cx.now {
                return Some(oldest.get().deadline);
            }
            let (number, pending) = oldest.remove_entry();
            turn.mail.unsubscribe(number);
            turn.give_up(pending.asker);
        }
    }
}

impl Callout {
    fn curve_key(&self) -> Option<PublicKey> {
        self.xkey
            .as_ref()
            .map(|key| PublicKey::parse(key, KeyKind::Curve).expect("it was validated"))
    }
}

impl Pending {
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
            issuer: router.id().into(),
            name: String::new(),
            not_before: 0,
            subject: self.callout.issuer.clone(),
            nats: AuthorizationRequest::new(
                router,
                router.peer(self.asker.connection),
                auth.login(self.asker.connection).expect("a pending check belongs to a login"),
                &self.user_key,
                xkey,
            ),
        };
        claims.encode(&auth.key).into()
    }

    /// Validates a response, and returns the user JWT in it. The issuer of that JWT is checked
    /// later, when the login is authenticated.
    fn read_response(
        &self,
        payload: &[u8],
        curve: Option<&CurvePair>,
        auth: &Authenticator,
        router: &Router,
        now: Time,
    ) -> Result<Claims<UserBody>, Violation> {
        let opened = match curve.zip(self.callout.curve_key()) {
            _ if payload.is_empty() => return Err(Violation::Empty),
            Some((own, theirs)) if !payload.starts_with(jwt::PREFIX.as_bytes()) => {
                Some(own.open(payload, theirs).ok_or(Violation::Undecipherable)?)
            }
            _ => None,
        };
        let text = String::from_utf8_lossy(opened.as_deref().unwrap_or(payload));
        let response = Claims::<AuthorizationResponse>::decode(&text)?;
        let is_stranger = auth.account_claims(&self.callout.account).is_some_and(|account| {
            response.issuer != account.claims.subject
                && account.claims.nats.scope_of(&response.issuer).is_none()
        });
        if response.subject != self.user_key {
            Err(Violation::OtherUser)
        } else if response.audience != router.id() {
            Err(Violation::OtherServer)
        } else if !response.is_in_force(router.date(now)) {
            Err(Violation::Expired)
        } else if !response.nats.error.is_empty() {
            Err(Violation::Denied(response.nats.error))
        } else if is_stranger && opened.is_none() {
            Err(Violation::UnknownSigner)
        } else {
            let user = Claims::<UserBody>::decode(&response.nats.jwt)?;
            (user.subject == self.user_key).then_some(user).ok_or(Violation::OtherUser)
        }
    }
}
