//! The resolver's requests in the system account.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use serde::Deserialize;

use super::directory::{DirectoryOp, Origin};
use super::response::{ReplySubject, ResponseBody, respond, send};
use super::search::Waiter;
use super::{Resolver, full_resolver, has_directory, operators, sync};
use crate::auth::operator::{AccountJwtError, VerifiedAccount};
use crate::auth::service::{RESOLVER_TAGS, ReceivedMessage, StepContext};
use crate::config;
use crate::jwt::{AccountBody, Body, Claims, KeyKind};

#[derive(Debug, Clone, Copy)]
pub(super) enum Endpoint {
    Update,
    Lookup,
    List,
    Pack,
    Delete,
}

/// A `*` stands for the account key. Each type of resolver serves a prefix of this list.
pub(super) const ENDPOINTS: &[(&str, Endpoint)] = &[
    ("$SYS.REQ.ACCOUNT.*.CLAIMS.UPDATE", Endpoint::Update),
    ("$SYS.ACCOUNT.*.CLAIMS.UPDATE", Endpoint::Update),
    ("$SYS.REQ.CLAIMS.UPDATE", Endpoint::Update),
    ("$SYS.REQ.CLAIMS.LIST", Endpoint::List),
    ("$SYS.REQ.CLAIMS.DELETE", Endpoint::Delete),
    ("$SYS.REQ.ACCOUNT.*.CLAIMS.LOOKUP", Endpoint::Lookup),
    (sync::SUBJECT, Endpoint::Pack),
];

/// The texts of the responses to an update.
pub(super) struct UpdateTexts {
    pub(super) updated: &'static str,
    pub(super) failed: &'static str,
    skipped: &'static str,
    invalid: &'static str,
}

const TEXTS: UpdateTexts = UpdateTexts {
    updated: "jwt updated",
    failed: "jwt update resulted in error",
    skipped: "jwt update skipped",
    invalid: "jwt validation failed",
};

const CACHE_TEXTS: UpdateTexts = UpdateTexts {
    updated: "jwt updated cache",
    failed: "jwt update cache resulted in error",
    skipped: "jwt update cache skipped",
    invalid: "jwt update cache validation failed",
};

#[derive(Default, Deserialize)]
#[serde(default)]
struct DeleteBody {
    accounts: Option<Vec<String>>,
}

impl Body for DeleteBody {
    const TYPE: &str = "";
    const ISSUERS: &[KeyKind] = &[KeyKind::Operator];
}

pub(super) fn subscribe(settings: &config::Resolver, step: &mut StepContext<'_>) {
    let Some(system) = step.cx.router.system_account() else { return };
    let count = match settings {
        config::Resolver::Memory | config::Resolver::Url(_) => 2,
        config::Resolver::Cache(_) => 5,
        config::Resolver::Full(_) => ENDPOINTS.len(),
    };
    for (tag, (pattern, endpoint)) in (RESOLVER_TAGS..).zip(&ENDPOINTS[..count]) {
        let queue_group = matches!(endpoint, Endpoint::Pack).then_some(&b"responder"[..]);
        step.send_queue.subscribe(system, pattern.as_bytes(), queue_group, tag);
    }
}

impl Resolver {
    /// Handles a request to the endpoint at `index` of [`ENDPOINTS`].
    pub(super) fn serve(
        &mut self,
        index: usize,
        request: ReceivedMessage,
        step: &mut StepContext<'_>,
    ) {
        let (pattern, endpoint) = ENDPOINTS[index];
        let ReceivedMessage { account, sender, subject, reply, payload } = request;
        let reply = reply
            .filter(|reply| step.cx.router.may_respond_to(sender, account, reply, step.cx.now));
        let (subject, body) =
            (String::from_utf8_lossy(&subject), String::from_utf8_lossy(&payload));
        let key = pattern
            .split('.')
            .zip(subject.split('.'))
            .find(|(it, _)| *it == "*")
            .map(|(_, key)| key);
        let accounts = &operators(step.auth).accounts;
        match endpoint {
            Endpoint::Update => self.update(key, &body, reply, step),
            Endpoint::Delete => self.delete(&body, reply, step),
            Endpoint::Lookup => self.look_up(key.unwrap_or_default(), reply, step),
            Endpoint::List => {
                let keys = ResponseBody::Keys(match &self.cache {
                    Some(cache) => cache.keys().collect(),
                    None => accounts.keys().map(String::as_str).collect(),
                });
                respond(step.cx.router, step.send_queue, &reply, keys, step.cx.now);
            }
            Endpoint::Pack => {
                let differs = payload != operators(step.auth).digest();
                let to_send = accounts.iter().take_while(|_| differs);
                let lines = to_send.map(|(key, verified)| format!("{key}|{}", verified.jwt));
                for line in lines.chain([String::new()]) {
                    send(step.cx.router, step.send_queue, &reply, line.as_bytes());
                }
            }
        }
    }

    pub(super) fn texts(&self) -> &'static UpdateTexts {
        if self.cache.is_some() { &CACHE_TEXTS } else { &TEXTS }
    }

    /// Answers from this server's directory alone, since the other servers receive the request too.
    fn look_up(&mut self, key: &str, reply: ReplySubject, step: &mut StepContext<'_>) {
        // An invalid key must not be used as a file name.
        let may_be_stored =
            step.auth.verified_account(key).is_none() && KeyKind::Account.is_public_key(key);
        match may_be_stored && self.has_room_for_search() {
            true => self.queue.push_back(DirectoryOp::Lookup { key: key.into(), reply }),
            false => step.send_jwt(key, &reply),
        }
    }

    fn update(
        &mut self,
        key: Option<&str>,
        jwt: &str,
        reply: ReplySubject,
        step: &mut StepContext<'_>,
    ) {
        match operators(step.auth).verify(jwt, key) {
            Ok(verified) => self.save(verified, reply, step),
            Err(error) => {
                let claimed =
                    Claims::<AccountBody>::decode(jwt).map_or("n/a".into(), |it| it.subject);
                let UpdateTexts { invalid, failed, .. } = self.texts();
                let summary =
                    if matches!(error, AccountJwtError::Invalid(_)) { invalid } else { failed };
                step.respond_error(&reply, key.unwrap_or(&claimed), summary, &error.to_string());
            }
        }
    }

    /// Stores and applies a JWT that was sent to this server. Only a full resolver takes an account
    /// that this server has no use for.
    pub(super) fn save(
        &mut self,
        verified: VerifiedAccount,
        reply: ReplySubject,
        step: &mut StepContext<'_>,
    ) {
        let key = &verified.claims.subject;
        self.misses.forget(key);
        // A search or a cached file may still yield an older JWT, which no update would replace.
        let is_wanted = full_resolver(step.cx.router).is_some()
            || step.auth.verified_account(key).is_some()
            || self.searches.contains_key(key)
            || self.retries.contains(key)
            || self.cache.as_ref().is_some_and(|cache| cache.contains(key));
        if !is_wanted {
            step.respond_ok(&reply, key, self.texts().skipped);
        } else if !has_directory(step.cx.router) {
            self.apply_update(verified, reply, step);
        } else if let Err(error) = self.check_room(key, step) {
            step.respond_error(&reply, key, self.texts().failed, error);
        } else {
            let origin = Origin::Update(reply);
            self.queue.push_back(DirectoryOp::Save { verified: verified.into(), origin });
        }
    }

    /// Applies an update, and acknowledges it once its imports work. A full resolver acknowledges
    /// at once, because `nsc` may push an importer before its exporter.
    pub(super) fn apply_update(
        &mut self,
        verified: VerifiedAccount,
        reply: ReplySubject,
        step: &mut StepContext<'_>,
    ) {
        let key = verified.claims.subject.clone();
        self.load_account(verified, step);
        match full_resolver(step.cx.router) {
            Some(_) => step.respond_ok(&reply, &key, self.texts().updated),
            None => self.resume(key, [Waiter::Update(reply)].into(), step),
        }
    }

    fn delete(&mut self, jwt: &str, reply: ReplySubject, step: &mut StepContext<'_>) {
        let request = Claims::<DeleteBody>::decode(jwt.trim());
        let signer = request.as_ref().map_or("", |it| &it.subject);
        let summary = format!("delete accounts request by {signer} failed");
        match request
            .map_err(|error| error.to_string())
            .and_then(|it| Ok(check_delete_request(it, step)?))
        {
            Ok(keys) if keys.is_empty() => step.respond_ok(&reply, "", "deleted 0 accounts"),
            Ok(keys) => self.queue.push_back(DirectoryOp::Delete { keys, deleted: 0, reply }),
            Err(error) => step.respond_error(&reply, "", &summary, &error),
        }
    }
}

/// The account keys in a delete request, if the request is authorized to delete all of them.
fn check_delete_request(
    request: Claims<DeleteBody>,
    step: &StepContext<'_>,
) -> Result<Vec<String>, &'static str> {
    let router = &*step.cx.router;
    let keys = request
        .nats
        .accounts
        .filter(|keys| keys.iter().all(|key| KeyKind::Account.is_public_key(key)));
    let is_system = |key: &String| router.options().system_account.as_ref() == Some(key);
    match keys {
        _ if full_resolver(router).is_some_and(|it| !it.allow_delete) => {
            Err("delete must be enabled in server config")
        }
        _ if request.subject != request.issuer => Err("not self signed"),
        _ if !operators(step.auth).is_operator(&request.issuer) => Err("not trusted"),
        None => Err("malformed request"),
        Some(keys) if keys.iter().any(is_system) => Err("not allowed to delete system account"),
        Some(keys) => Ok(keys),
    }
}
